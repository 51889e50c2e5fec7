"""Non-maximum suppression in a stream: report a match once no better one can displace it.

Of matches of one query and strand that lie close together, only the best counts. In a stream, a
better neighbour may not have arrived yet. The *horizon* is the position up to which the ends of all
matches are known, and a match waits until

    end + lookahead <= horizon.

It also waits while a better neighbour is itself waiting, since that one may yet be displaced.
"""

import bisect
import itertools
from collections.abc import Iterable
from typing import NamedTuple


class Candidate(NamedTuple):
    """A verified match. A watcher's pickle holds these fields by position, so keep their order.

    `query` is the query's number. `is_reported` is set on a match that has been returned already,
    and is kept only because it may displace later ones.
    """

    query: int
    strand: str
    position: int
    end: int
    score: float
    mismatches: int
    is_reported: bool = False


def settle(
    candidates: Iterable[Candidate], exclusion: float, lookahead: int, horizon: float
) -> tuple[list[Candidate], list[Candidate]]:
    """Return the matches to report now, sorted by end and query; and those to keep for later.

    Args:
        candidates: Those that the last call kept, and the new ones.
        exclusion: The distance within which only the best counts, as a fraction of a match's
            length.
        lookahead: The farthest after a match that one can lie and still displace it, in samples.
        horizon: Every match that ends here or before is known.
    """
    to_report, kept = [], []
    for _, group in itertools.groupby(sorted(candidates), lambda one: (one.query, one.strand)):
        matches = list({one.position: one for one in group}.values())  # Each position once.
        distance = int(exclusion * (matches[0].end - matches[0].position))
        verdicts = _verdicts(matches, distance, lookahead, horizon)
        waiting = (one.end for one, stands in zip(matches, verdicts, strict=True) if stands is None)
        # Every match that is undecided, or still to come, ends here or later.
        earliest_open = min(next(waiting, horizon), horizon)
        for match, stands in zip(matches, verdicts, strict=True):
            if stands and not match.is_reported:
                to_report.append(match)
            if stands is None or (stands and match.end + distance > earliest_open):
                kept.append(match._replace(is_reported=bool(stands)))
    return sorted(to_report, key=lambda one: (one.end, one.query, one.strand)), kept


def _verdicts(
    matches: list[Candidate], distance: int, lookahead: int, horizon: float
) -> list[bool | None]:
    """Return, for each match, True if it stands, False if it is displaced, or None if it must wait.

    The matches are of one query and strand, sorted by position. They are judged from the strongest
    down, so the neighbours that already have a verdict are the better ones.
    """
    ends = [match.end for match in matches]
    verdicts: dict[int, bool | None] = {}
    for number in sorted(range(len(matches)), key=lambda number: -abs(matches[number].score)):
        end = ends[number]
        first = bisect.bisect(ends, end - distance)
        stop = bisect.bisect(ends, end + min(distance - 1, lookahead))
        of_better = {verdicts[other] for other in range(first, stop) if other in verdicts}
        if matches[number].is_reported:
            verdicts[number] = True  # A report cannot be taken back.
        elif True in of_better:
            verdicts[number] = False
        elif None in of_better or end + lookahead > horizon:
            verdicts[number] = None
        else:
            verdicts[number] = True
    return [verdicts[number] for number in range(len(matches))]
