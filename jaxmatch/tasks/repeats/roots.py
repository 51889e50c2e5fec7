"""Which places are copies of which: a union-find over ranges, in which the earliest is the root."""

import bisect
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_TINY = 0.01
"""Places. A shorter range is an error of rounding."""

_BENDS_A_LENGTH = 200
"""Neighbouring ranges are made one if that moves no place by more than the least length over this.
It bounds their number in a long array with many insertions."""

_GAPS_A_LENGTH = 10
"""One occurrence goes on over a gap or a step of up to the least length over this, as may lie
between two links that each found part of it."""


class Link(NamedTuple):
    """Two stretches that are copies, as places that correspond.

    Attributes:
        source: float64 `(n,)`, rising.
        target: float64 `(n,)`, falling if that copy is on the other strand.
        score: Of the hit that it grew from.
    """

    source: np.ndarray
    target: np.ndarray
    score: float

    @property
    def length(self) -> float:
        return float(self.source[-1] - self.source[0])

    @property
    def direction(self) -> int:
        return 1 if self.target[-1] > self.target[0] else -1

    def image(self, start: float, stop: float) -> tuple[float, float]:
        """The rising range of the target for a range of the source, which may stick out."""
        ends = np.array([start, stop])
        beyond = ends - np.clip(ends, self.source[0], self.source[-1])
        low, high = sorted(np.interp(ends, self.source, self.target) + self.direction * beyond)
        return float(low), float(high)

    def part(self, start: float, stop: float) -> "Link":
        """The link over a range within its source."""
        inside = (self.source > start) & (self.source < stop)
        first, last = np.interp([start, stop], self.source, self.target)
        source, target = self.source[inside], self.target[inside]
        return Link(np.r_[start, source, stop], np.r_[first, target, last], self.score)


class _Copy(NamedTuple):
    """A range, and where its two ends lie in an earlier one."""

    start: float
    stop: float
    from_start: float
    from_stop: float
    score: float

    def at(self, place: float) -> float:
        share = (place - self.start) / (self.stop - self.start)
        return self.from_start + share * (self.from_stop - self.from_start)


class Roots:
    """Places on one strand are not joined if they are nearer than `least`, the shortest repeat."""

    def __init__(self, least: float) -> None:
        self._least, self._copies, self._starts = least, list[_Copy](), list[float]()
        self._arrays: list[tuple[float, float]] = []

    def add(self, link: Link) -> Link:
        """Join a link's two stretches. Returns the link as it was joined."""
        (first, last), shift = link.source[[0, -1]], float(link.target[0] - link.source[0])
        array = None
        if link.direction < 0 and link.target[-1] < last:
            # A hairpin's two arms end where they meet.
            link = link.part(first, float(np.interp(0, link.source - link.target, link.source)))
        elif link.direction > 0 and 0 < shift < min(self._least, link.length + 1):
            # An array of short period is joined at a shift of several.
            extra, array = shift * (np.ceil(self._least / shift) - 1), (first, link.target[-1])
            link = link.part(first, max(last - extra, first + _TINY))
            link = link._replace(target=link.target + extra)
        self._join(link)
        if array:
            bisect.insort(self._arrays, array)
        return link

    def root(self, place: float) -> float:
        while (copy := self._holding(place)) is not None:
            place = copy.at(place)
        return place

    def are_joined(self, one: float, other: float) -> bool:
        """Whether two places have about the same root."""
        return self._are_alike(self.root(one), self.root(other))

    def copied(self, start: float, stop: float) -> float:
        """How much of a range is a later occurrence."""
        first = max(bisect.bisect(self._starts, start) - 1, 0)
        near = self._copies[first : bisect.bisect(self._starts, stop)]
        return sum(max(min(copy.stop, stop) - max(copy.start, start), 0) for copy in near)

    def occurrences(self) -> Iterator[Link]:
        """Each later stretch that runs along its root without a break, in order of place."""
        tolerance = self._least / _GAPS_A_LENGTH
        chains = self._chains(itertools.chain.from_iterable(map(self._rooted, self._copies)))
        # An insertion has a root of its own, and must not break the stretch that it lies in.
        long = (chain for chain in chains if chain[-1].stop - chain[0].start > tolerance)
        return map(_as_link, self._chains(itertools.chain.from_iterable(long)))

    def _chains(self, copies: Iterator[_Copy]) -> Iterator[list[_Copy]]:
        chain: list[_Copy] = []
        for copy in copies:
            if copy.stop - copy.start < 1:
                continue
            if chain and not self._continues(chain[-1], copy, self._least / _GAPS_A_LENGTH):
                yield chain
                chain = []
            chain.append(copy)
        if chain:
            yield chain

    def _are_alike(self, root: float, other: float) -> bool:
        """Whether they are too near to be two occurrences, or lie in one array of short period."""
        low, high = sorted((root, other))
        number = bisect.bisect(self._arrays, (low + self._least, np.inf)) - 1
        return high - low < self._least or (number >= 0 and high <= self._arrays[number][1])

    def _holding(self, place: float) -> _Copy | None:
        number = bisect.bisect(self._starts, place) - 1
        return self._copies[number] if number >= 0 and place < self._copies[number].stop else None

    def _edge_within(self, one: float, other: float) -> float | None:
        """A place strictly between these two at which some copy begins or ends."""
        low, high = min(one, other) + _TINY, max(one, other) - _TINY
        number = bisect.bisect(self._starts, low)
        if number and low < self._copies[number - 1].stop < high:
            return self._copies[number - 1].stop
        is_inside = number < len(self._starts) and self._starts[number] < high
        return self._starts[number] if is_inside else None

    def _join(self, link: Link) -> None:
        knots = np.stack([link.source, link.target], axis=1).tolist()
        # Each is a pair of ranges, as their starts and their stops. The first to join is last.
        pending = list(itertools.pairwise(knots))[::-1]
        while pending:
            starts, stops = pending.pop()
            lengths = [abs(stop - start) for start, stop in zip(starts, stops, strict=True)]
            if min(lengths) < _TINY:
                continue
            shares = [
                abs(edge - start) / length
                for start, stop, length in zip(starts, stops, lengths, strict=True)
                if (edge := self._edge_within(start, stop)) is not None
            ]
            middles = [(start + stop) / 2 for start, stop in zip(starts, stops, strict=True)]
            copies = [self._holding(middle) for middle in middles]
            if not shares and any(copies):
                starts, stops = (
                    [copy.at(end) if copy else end for copy, end in zip(copies, ends, strict=True)]
                    for ends in (starts, stops)
                )
                pending.append((starts, stops))
            elif shares or max(lengths) > self._least:
                # A range that overlaps its own copy is joined a part at a time.
                share = min(shares, default=min(self._least / max(lengths), 0.5))
                cut = [a + share * (b - a) for a, b in zip(starts, stops, strict=True)]
                pending += [(cut, stops), (starts, cut)]
            else:
                earlier, later = sorted(zip(starts, stops, strict=True))
                way = 1 if later[0] < later[1] else -1
                is_hairpin = way * (earlier[1] - earlier[0]) < 0 <= min(later) - max(earlier) + 1
                if is_hairpin or not self._are_alike(*middles):
                    self._insert(_Copy._make([*later[::way], *earlier[::way], link.score]))

    def _insert(self, copy: _Copy) -> None:
        number, bend = bisect.bisect(self._starts, copy.start), self._least / _BENDS_A_LENGTH
        last = self._copies[number - 1] if number else None
        if last and copy.start - last.stop < _TINY and self._continues(last, copy, bend):
            whole = last._replace(stop=copy.stop, from_stop=copy.from_stop)
            if abs(whole.at(copy.start) - copy.from_start) < bend:
                self._copies[number - 1] = whole
                return
        self._copies.insert(number, copy)
        self._starts.insert(number, copy.start)

    def _rooted(self, copy: _Copy) -> Iterator[_Copy]:
        """A copy's parts, in order, each with the range that it has in its root."""
        pending = [copy]
        while pending:
            start, stop, first, last, score = copy = pending.pop()
            if (edge := self._edge_within(first, last)) is not None:
                cut = start + (stop - start) * (edge - first) / (last - first)
                pending += (
                    _Copy(cut, stop, edge, last, score),
                    _Copy(start, cut, first, edge, score),
                )
            elif earlier := self._holding((first + last) / 2):
                pending.append(_Copy(start, stop, earlier.at(first), earlier.at(last), score))
            else:
                yield copy

    @staticmethod
    def _continues(before: _Copy, after: _Copy, tolerance: float) -> bool:
        gaps = after.start - before.stop, abs(after.from_start - before.from_stop)
        is_alike = (before.from_stop > before.from_start) == (after.from_stop > after.from_start)
        return is_alike and max(gaps) <= tolerance


def _as_link(chain: list[_Copy]) -> Link:
    """From the root to these consecutive ranges."""
    target = np.array([end for copy in chain for end in copy[:2]])
    source = np.array([end for copy in chain for end in copy[2:4]])
    way = 1 if chain[0].from_stop > chain[0].from_start else -1
    score = max(chain, key=lambda copy: copy.stop - copy.start).score
    return Link(np.maximum.accumulate(source[::way]), target[::way], score)
