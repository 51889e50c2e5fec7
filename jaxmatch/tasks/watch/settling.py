"""Exclusion in a stream: a match is given once no better neighbour can still displace it."""

import bisect
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple


class Candidate(NamedTuple):
    """A verified match. `query` is its number, and `is_given` whether it has been reported."""

    query: int
    strand: str
    position: int
    end: int
    score: float
    mismatches: int
    is_given: bool = False


def settle(
    candidates: Iterable[Candidate], exclusion: float, ahead: int, horizon: float
) -> tuple[list[Candidate], list[Candidate]]:
    """The matches to give now, by end and query; and those that must be kept for later.

    Args:
        candidates: Those that were kept, and the new ones.
        exclusion: The share of a match's length within which only the best counts.
        ahead: A match is displaced by none that lies more than this after it.
        horizon: Every match that ends here or before is known.
    """
    given, kept = [], []
    for _, group in itertools.groupby(sorted(candidates), lambda candidate: candidate[:2]):
        track = list({candidate.position: candidate for candidate in group}.values())
        distance = int(exclusion * (track[0].end - track[0].position))
        fates = _fates(track, distance, ahead, horizon)
        waiting = (one.end for one, fate in zip(track, fates, strict=True) if fate is None)
        earliest = min(next(waiting, horizon), horizon)
        for candidate, fate in zip(track, fates, strict=True):
            given += [candidate] * bool(fate and not candidate.is_given)
            if fate is None or (fate and candidate.end + distance > earliest):
                kept.append(candidate._replace(is_given=bool(fate)))
    return sorted(given, key=lambda one: (one.end, one.query, one.strand)), kept


def _fates(track: list[Candidate], distance: int, ahead: int, horizon: float) -> list[bool | None]:
    """For each of one strand's sorted matches: whether it stands, or None if that is not known."""
    ends, fates = [candidate.end for candidate in track], dict[int, bool | None]()

    def better_neighbours(end: int) -> Iterator[bool | None]:
        first = bisect.bisect(ends, end - distance)
        stop = bisect.bisect(ends, end + min(distance - 1, ahead))
        return (fates[number] for number in range(first, stop) if number in fates)

    for number in sorted(range(len(track)), key=lambda number: -abs(track[number].score)):
        others = set(better_neighbours(ends[number]))
        if track[number].is_given or True in others:
            fates[number] = track[number].is_given
        else:
            fates[number] = None if None in others or ends[number] + ahead > horizon else True
    return [fates[number] for number in range(len(track))]
