"""From links to groups of occurrences.

A link is a pair of stretches that are copies: its source and its target. `Roots` gives every later
occurrence as a link from its root, the earliest copy. Those links may cover different parts of one
root, so the root is cut wherever the set of its occurrences changes:

    root          |---------------------|
    occurrence A  |---------------------|
    occurrence B            |-----------|
    groups        | root, A | root, A, B|

Each part that is at least `min_length` long is one group. All positions and lengths are in places,
the unit of the one axis on which `timeline` lays the records.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.tasks.repeats.roots import Link, Roots

_END_TOLERANCE_DIVISOR = 50
"""Ends within `min_length` divided by this of each other are merged, at their median: 0.3 s for
15 s. Extension finds an end of lossy sound to about a third of that."""

_LOOP_GAP_DIVISOR = 10
"""Two occurrences are turns of one loop if their gap is under `min_length` divided by this."""

Trim = Callable[[float, float], tuple[float, float]]
"""Takes a range's start and stop, and returns the range without the pauses at its ends."""


class GroupMember(NamedTuple):
    """One occurrence in a group: its range, whether it is on the other strand, and its score."""

    start: float
    stop: float
    is_reversed: bool
    score: float


def groups(
    roots: Roots, links: list[Link], min_length: float, trim: Trim
) -> list[list[GroupMember]]:
    """Return the groups whose occurrences are at least `min_length` long once they are trimmed.

    All the `links` must have been added to `roots`.
    """
    found = list(_cut_at_ends(list(roots.occurrences()), min_length, trim))
    # Many cuts can leave nothing long enough. A repeat that is long enough itself must not vanish.
    while True:
        links = _ungrouped_parts(links, found, min_length)
        more = list(_largest_groups(links, min_length, trim))
        if not more:
            return found
        found += more


def _ungrouped_parts(
    links: list[Link], found: list[list[GroupMember]], min_length: float
) -> list[Link]:
    """Return the parts of the links, at least `min_length` long, whose targets lie in no group."""
    spans = sorted((member.start, member.stop) for group in found for member in group)
    ends = np.maximum.accumulate([-np.inf, *(end for span in spans for end in span), np.inf])
    gaps = ends.reshape(-1, 2)
    gaps = gaps[gaps[:, 1] - gaps[:, 0] >= min_length]
    return [part for link in links for part in _parts_in(link, gaps) if part.length >= min_length]


def _parts_in(link: Link, ranges: np.ndarray) -> Iterator[Link]:
    """Yield each part of a link whose target lies in one of `(n, 2)` sorted, disjoint ranges."""
    source, target = link.source, link.target
    if link.direction < 0:  # Interpolation needs the target to rise.
        source, target = source[::-1], target[::-1]
    first = ranges[:, 1].searchsorted(target[0])
    stop = ranges[:, 0].searchsorted(target[-1])
    for ends in ranges[first:stop]:
        yield link.part(*np.sort(np.interp(ends, target, source)))


def _cut_at_ends(
    occurrences: list[Link], min_length: float, trim: Trim
) -> Iterator[list[GroupMember]]:
    """Cut the roots at their occurrences' ends, and yield a group for each part that is long.

    The occurrences must be in order of their targets.
    """
    occurrences = [link for link in occurrences if link.length >= min_length]
    is_partial = _are_partial_turns(occurrences, min_length)
    spans = _source_spans(occurrences)
    starts, stops = spans.T
    ends = np.sort(spans[~is_partial], axis=None)
    tolerance = min_length / _END_TOLERANCE_DIVISOR
    clusters = np.split(ends, np.flatnonzero(np.diff(ends) > tolerance) + 1)
    for before, after in itertools.pairwise(clusters):
        start, stop = np.median(before), np.median(after)
        overlaps = np.minimum(stops, stop) - np.maximum(starts, start)
        spans_part = (starts <= before[-1]) & (stops >= after[0])
        if stop - start >= min_length and spans_part.any():
            numbers = np.flatnonzero(spans_part | (is_partial & (overlaps >= min_length)))
            if group := _group([occurrences[n] for n in numbers], start, stop, min_length, trim):
                yield group


def _are_partial_turns(occurrences: list[Link], min_length: float) -> np.ndarray:
    """Return which occurrences are an incomplete turn at the end of a loop, as bool `(n,)`.

    Such a turn adjoins a longer occurrence of the same root. Its ends must not cut the others.
    """
    is_partial = np.zeros(len(occurrences), bool)
    for number, (one, other) in enumerate(itertools.pairwise(occurrences)):
        gap = other.target.min() - one.target.max()
        shared = min(one.source[-1], other.source[-1]) - max(one.source[0], other.source[0])
        is_loop = gap < min_length / _LOOP_GAP_DIVISOR and shared > min_length / 2
        if is_loop and abs(one.length - other.length) > min_length / _END_TOLERANCE_DIVISOR:
            shorter = number + 1 if other.length < one.length else number
            is_partial[shorter] = True
    return is_partial


def _largest_groups(
    links: list[Link], min_length: float, trim: Trim
) -> Iterator[list[GroupMember]]:
    """Yield groups greedily, until each link has been tried in one.

    Each step looks at the links whose sources overlap the earliest that is left, and takes as many
    of them as share a stretch of `min_length`.
    """
    links = sorted(links, key=lambda link: link.source[0])
    starts, stops = _source_spans(links).T
    is_left = np.ones(len(links), bool)
    while is_left.any():
        near = np.flatnonzero(is_left & (starts < stops[np.argmax(is_left)]))
        # holds[i, j] says whether link j spans `min_length` from the start of link i.
        origins = starts[near, None]
        holds = (starts[near] <= origins) & (stops[near] - origins >= min_length)
        best = near[holds[np.argmax(holds.sum(axis=1))]]
        is_left[best] = False
        chosen = [links[n] for n in best]
        if group := _group(chosen, starts[best].max(), stops[best].min(), min_length, trim):
            yield group


def _source_spans(links: list[Link]) -> np.ndarray:
    """Return the start and stop of each link's source, as `(n, 2)`."""
    return np.array([link.source[[0, -1]] for link in links]).reshape(-1, 2)


def _group(
    links: list[Link], start: float, stop: float, min_length: float, trim: Trim
) -> list[GroupMember] | None:
    """Return a range of the links' common source and its copy in each target, in order of place.

    Return None if the range is too short once it is trimmed.
    """
    start, stop = trim(start, stop)
    if stop - start < min_length:
        return None
    members = [GroupMember(start, stop, is_reversed=False, score=max(link.score for link in links))]
    tolerance = min_length / _END_TOLERANCE_DIVISOR
    for link in links:
        # Only a loop's incomplete turn stops short of the range.
        first = link.source[0] if link.source[0] > start + tolerance else start
        last = link.source[-1] if link.source[-1] < stop - tolerance else stop
        members.append(GroupMember(*link.image(first, last), link.direction < 0, link.score))
    return sorted(members)
