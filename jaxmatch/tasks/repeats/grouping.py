"""From links to groups: a stretch is cut wherever the set of its occurrences changes."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.tasks.repeats.roots import Link, Roots

_ENDS_A_LENGTH = 50
"""Ends that lie within the least length over this of each other are one end, at their median: 0.3 s
for 15 s. Extension finds an end of lossy sound to about a third of that."""

_JOINTS_A_LENGTH = 10
"""Two occurrences are turns of one loop if they lie within the least length over this."""

Trim = Callable[[float, float], tuple[float, float]]


class GroupMember(NamedTuple):
    """One occurrence in a group: its places, whether it is on the other strand, and its score."""

    start: float
    stop: float
    is_reversed: bool
    score: float


def groups(roots: Roots, links: list[Link], least: float, trim: Trim) -> list[list[GroupMember]]:
    """The groups of occurrences that are at least `least` long once `trim` has cut their pauses.

    `roots` has joined the `links`.
    """
    found = list(_cut_apart(list(roots.occurrences()), least, trim))
    # Many cuts can leave nothing long enough. A repeat that is long enough itself must not vanish.
    while more := list(_most_shared(links := _uncovered(links, found, least), least, trim)):
        found += more
    return found


def _uncovered(links: list[Link], found: list[list[GroupMember]], least: float) -> list[Link]:
    """The long parts of the links whose targets lie in no group."""
    spans = sorted(member[:2] for group in found for member in group)
    ends = np.maximum.accumulate([-np.inf, *(end for span in spans for end in span), np.inf])
    gaps = ends.reshape(-1, 2)
    gaps = gaps[gaps[:, 1] - gaps[:, 0] >= least]
    return [part for link in links for part in _parts_in(link, gaps) if part.length >= least]


def _parts_in(link: Link, gaps: np.ndarray) -> Iterator[Link]:
    """The parts of a link whose target lies in one of `(n, 2)` sorted ranges."""
    source, target = link.source[:: link.direction], link.target[:: link.direction]
    for gap in gaps[gaps[:, 1].searchsorted(target[0]) : gaps[:, 0].searchsorted(target[-1])]:
        yield link.part(*np.sort(np.interp(gap, target, source)))


def _cut_apart(occurrences: list[Link], least: float, trim: Trim) -> Iterator[list[GroupMember]]:
    """The groups between the occurrences' ends. They must be in order of place."""
    occurrences = [link for link in occurrences if link.length >= least]
    is_rest = _are_rests_of_loops(occurrences, least)
    spans = np.array([link.source[[0, -1]] for link in occurrences]).reshape(-1, 2)
    ends = np.sort(spans[~is_rest], axis=None)
    clusters = np.split(ends, np.flatnonzero(np.diff(ends) > least / _ENDS_A_LENGTH) + 1)
    for before, after in itertools.pairwise(clusters):
        start, stop = np.median(before), np.median(after)
        overlaps = np.minimum(spans[:, 1], stop) - np.maximum(spans[:, 0], start)
        holds = (spans[:, 0] <= before[-1]) & (spans[:, 1] >= after[0])
        if stop - start >= least and holds.any():
            numbers = np.flatnonzero(holds | (is_rest & (overlaps >= least)))
            yield from _group([occurrences[n] for n in numbers], start, stop, least, trim)


def _are_rests_of_loops(occurrences: list[Link], least: float) -> np.ndarray:
    """bool `(n,)`: those that are part of a turn, at a loop's end. They cut nothing."""
    is_rest = np.zeros(len(occurrences), bool)
    for number, (one, other) in enumerate(itertools.pairwise(occurrences)):
        gap = other.target.min() - one.target.max()
        shared = min(one.source[-1], other.source[-1]) - max(one.source[0], other.source[0])
        if gap < least / _JOINTS_A_LENGTH and shared > least / 2:
            is_rest[number + (other.length < one.length)] |= (
                abs(one.length - other.length) > least / _ENDS_A_LENGTH
            )
    return is_rest


def _most_shared(links: list[Link], least: float, trim: Trim) -> Iterator[list[GroupMember]]:
    """Groups that hold a part of every link, each of as many as share a long enough stretch."""
    links = sorted(links, key=lambda link: link.source[0])
    starts, stops = np.array([link.source[[0, -1]] for link in links]).reshape(-1, 2).T
    is_left = np.ones(len(links), bool)
    while is_left.any():
        near = np.flatnonzero(is_left & (starts < stops[np.argmax(is_left)]))
        holds = (starts[near] <= starts[near, None]) & (stops[near] - starts[near, None] >= least)
        best = near[holds[np.argmax(holds.sum(axis=1))]]
        is_left[best] = False
        yield from _group(
            [links[n] for n in best], starts[best].max(), stops[best].min(), least, trim
        )


def _group(
    links: list[Link], start: float, stop: float, least: float, trim: Trim
) -> Iterator[list[GroupMember]]:
    """A range of the links' source and its images, unless it is too short once trimmed."""
    start, stop = trim(start, stop)
    if stop - start < least:
        return
    members = [GroupMember(start, stop, False, max(link.score for link in links))]
    slack = least / _ENDS_A_LENGTH
    for link in links:
        # Only the rest of a loop stops short.
        first, last = link.source[[0, -1]]
        ends = first if first > start + slack else start, last if last < stop - slack else stop
        members.append(GroupMember(*link.image(*ends), link.direction < 0, link.score))
    yield sorted(members)
