"""Which places are copies of which: a union-find over ranges, in which the earliest is the root.

A place is a position on the one axis on which `timeline` lays all the records. An ordinary
union-find gives each element a parent. Here a whole range has one: it maps linearly onto an earlier
range, of which it is a copy,

    parent(x) = parent_start + (x - start) / (stop - start) * (parent_stop - parent_start)

The ranges that have parents are disjoint, and are kept sorted. Following parents from any place
ends at its root, the earliest place that it is a copy of. To join two stretches, both are followed
to their roots, being split wherever a known range begins or ends, and the earlier root becomes the
parent of the later.
"""

import bisect
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_EPSILON = 0.01
"""Places. A shorter range is an error of rounding."""

_MERGE_TOLERANCE_DIVISOR = 200
"""Neighbouring ranges are merged if that moves no place by more than `min_length` divided by this.
It bounds their number in a long tandem array with many insertions."""

_MAX_GAP_DIVISOR = 10
"""One occurrence goes on over a gap or a step of up to `min_length` divided by this, as may lie
between two links that each found part of it."""


class Link(NamedTuple):
    """Two stretches that are copies, as pairs of places that correspond, with lines between them.

    Attributes:
        source: float64 `(n,)`, rising.
        target: float64 `(n,)`, rising, or falling if that copy is on the other strand.
        score: The score of the hit that the link grew from.
    """

    source: np.ndarray
    target: np.ndarray
    score: float

    @property
    def length(self) -> float:
        """Return the length of the source."""
        return float(self.source[-1] - self.source[0])

    @property
    def direction(self) -> int:
        """Return 1 if the two stretches are on one strand, and -1 if the target is reversed."""
        return 1 if self.target[-1] > self.target[0] else -1

    def image(self, start: float, stop: float) -> tuple[float, float]:
        """Map a range of the source to the target, and return its ends in rising order.

        Beyond the link's ends, the map goes on with a slope of `direction`.
        """
        ends = np.array([start, stop])
        beyond = ends - np.clip(ends, self.source[0], self.source[-1])
        low, high = sorted(np.interp(ends, self.source, self.target) + self.direction * beyond)
        return float(low), float(high)

    def part(self, start: float, stop: float) -> "Link":
        """Return the link cut down to a range within its source."""
        inside = (self.source > start) & (self.source < stop)
        first, last = np.interp([start, stop], self.source, self.target)
        source = np.r_[start, self.source[inside], stop]
        target = np.r_[first, self.target[inside], last]
        return Link(source, target, self.score)


class _DirectedRange(NamedTuple):
    """A range of places, whose stop lies before its start if it is read backwards."""

    start: float
    stop: float

    @property
    def length(self) -> float:
        return abs(self.stop - self.start)

    @property
    def middle(self) -> float:
        return (self.start + self.stop) / 2

    def split(self, fraction: float) -> tuple["_DirectedRange", "_DirectedRange"]:
        """Return the parts before and after a cut, which lies this fraction of the way along."""
        cut = self.start + fraction * (self.stop - self.start)
        return _DirectedRange(self.start, cut), _DirectedRange(cut, self.stop)

    def flipped(self) -> "_DirectedRange":
        return _DirectedRange(self.stop, self.start)


class _Copy(NamedTuple):
    """A rising range, and where its two ends lie in its parent: an earlier range that it copies."""

    start: float
    stop: float
    parent_start: float
    parent_stop: float
    score: float

    @property
    def is_forward(self) -> bool:
        """Return whether the range is on the same strand as its parent."""
        return self.parent_stop > self.parent_start

    def in_parent(self, place: float) -> float:
        """Return where a place of this range lies in the parent."""
        fraction = (place - self.start) / (self.stop - self.start)
        return self.parent_start + fraction * (self.parent_stop - self.parent_start)

    def leads_earlier(self, place: float) -> bool:
        """Return whether a place of this range lies earlier in the parent.

        That fails only at a hairpin's centre, where the arms touch or overlap by up to one place.
        Following parents from there would go back and forth for ever.
        """
        return self.in_parent(place) < place

    def is_continued_by(self, after: "_Copy", tolerance: float) -> bool:
        """Return whether a later range carries on from this one, and its parent from this one's."""
        gap = max(after.start - self.stop, abs(after.parent_start - self.parent_stop))
        return self.is_forward == after.is_forward and gap <= tolerance


class Roots:
    """The union-find. It does not join places on one strand that are under `min_length` apart."""

    def __init__(self, min_length: float) -> None:
        self._min_length = min_length
        self._copies: list[_Copy] = []
        self._starts: list[float] = []  # The starts of `_copies`, for bisection.
        self._tandem_arrays: list[_DirectedRange] = []  # Sorted; periods under `min_length`.

    def add(self, link: Link) -> Link:
        """Join a link's two stretches, and return the link as it was joined.

        A link whose stretches overlap may be shortened or shifted first.
        """
        first, last = link.source[[0, -1]]
        shift = float(link.target[0] - link.source[0])
        tandem_array = None
        if link.direction < 0 and link.target[-1] < last:
            # This is a hairpin, a stretch and then its reverse complement. Its arms end where they
            # meet.
            link = link.part(first, float(np.interp(0, link.source - link.target, link.source)))
        elif link.direction > 0 and 0 < shift < min(self._min_length, link.length + 1):
            # A tandem array of short period is joined at a shift of several periods.
            tandem_array = _DirectedRange(first, link.target[-1])
            extra_shift = shift * (np.ceil(self._min_length / shift) - 1)
            link = link.part(first, max(last - extra_shift, first + _EPSILON))
            link = link._replace(target=link.target + extra_shift)
        self._join(link)
        if tandem_array:
            bisect.insort(self._tandem_arrays, tandem_array)
        return link

    def root(self, place: float) -> float:
        """Return the earliest place that this one is a copy of, which may be itself."""
        while (copy := self._copy_at(place)) and copy.leads_earlier(place):
            place = copy.in_parent(place)
        return place

    def are_joined(self, one: float, other: float) -> bool:
        """Return whether two places have about the same root."""
        return self._are_one_occurrence(self.root(one), self.root(other))

    def copied(self, start: float, stop: float) -> float:
        """Return how many places of a range are copies of earlier ones."""
        first = max(bisect.bisect(self._starts, start) - 1, 0)
        near = self._copies[first : bisect.bisect(self._starts, stop)]
        return sum(max(min(copy.stop, stop) - max(copy.start, start), 0) for copy in near)

    def occurrences(self) -> Iterator[Link]:
        """Return a link from its root to each unbroken later occurrence, in order of place."""
        max_gap = self._min_length / _MAX_GAP_DIVISOR
        rooted = (part for copy in self._copies for part in self._parts_with_roots(copy))
        # An insertion has a root of its own, and must not break the stretch that it lies in. So
        # the short stretches are dropped, and the others are put together again.
        without_insertions = (
            copy
            for stretch in _unbroken_stretches(rooted, max_gap)
            if stretch[-1].stop - stretch[0].start > max_gap
            for copy in stretch
        )
        return map(_as_link, _unbroken_stretches(without_insertions, max_gap))

    def _are_one_occurrence(self, root: float, other: float) -> bool:
        """Return whether two roots are too near to count twice, or lie in one tandem array."""
        low, high = sorted((root, other))
        if high - low < self._min_length:
            return True
        number = bisect.bisect(self._tandem_arrays, (low + self._min_length, np.inf)) - 1
        return number >= 0 and high <= self._tandem_arrays[number].stop

    def _copy_at(self, place: float) -> _Copy | None:
        """Return the range that holds a place, or None if the place is a root."""
        number = bisect.bisect(self._starts, place) - 1
        return self._copies[number] if number >= 0 and place < self._copies[number].stop else None

    def _edge_within(self, one: float, other: float) -> float | None:
        """Return a place strictly between these two at which some copy begins or ends, or None."""
        low = min(one, other) + _EPSILON
        high = max(one, other) - _EPSILON
        number = bisect.bisect(self._starts, low)
        if number and low < self._copies[number - 1].stop < high:
            return self._copies[number - 1].stop
        is_inside = number < len(self._starts) and self._starts[number] < high
        return self._starts[number] if is_inside else None

    def _join(self, link: Link) -> None:
        """Make the union of a link's two stretches, one straight part of the link at a time."""
        sources = map(_DirectedRange._make, itertools.pairwise(link.source.tolist()))
        targets = map(_DirectedRange._make, itertools.pairwise(link.target.tolist()))
        # This is a stack of pairs of ranges that are copies, with the first to join on top.
        pending = list(zip(sources, targets, strict=True))[::-1]
        while pending:
            one, other = pending.pop()
            if min(one.length, other.length) < _EPSILON:
                continue
            edge_fractions = [
                abs(edge - side.start) / side.length
                for side in (one, other)
                if (edge := self._edge_within(side.start, side.stop)) is not None
            ]
            longest = max(one.length, other.length)
            if edge_fractions:
                fraction = min(edge_fractions)
            elif self._copy_at(one.middle) or self._copy_at(other.middle):
                if not (self._is_hairpin_centre(one) or self._is_hairpin_centre(other)):
                    pending.append((self._parent_or_self(one), self._parent_or_self(other)))
                continue
            elif longest > self._min_length:
                # A range that overlaps its own copy is joined a part at a time.
                fraction = min(self._min_length / longest, 0.5)
            else:
                self._join_roots(one, other, link.score)
                continue
            one_head, one_tail = one.split(fraction)
            other_head, other_tail = other.split(fraction)
            pending += [(one_tail, other_tail), (one_head, other_head)]

    def _is_hairpin_centre(self, side: _DirectedRange) -> bool:
        """Return whether a range is the sliver at a hairpin's centre, which mirrors itself."""
        copy = self._copy_at(side.middle)
        return copy is not None and not copy.leads_earlier(side.middle)

    def _parent_or_self(self, side: _DirectedRange) -> _DirectedRange:
        """Map a range with no edge inside it to its parent. A root is returned as it is."""
        copy = self._copy_at(side.middle)
        if copy is None:
            return side
        return _DirectedRange(copy.in_parent(side.start), copy.in_parent(side.stop))

    def _join_roots(self, one: _DirectedRange, other: _DirectedRange, score: float) -> None:
        """Make the earlier of two roots the parent of the later, unless they are one occurrence."""
        earlier, later = sorted((one, other))
        if later.start >= later.stop:
            earlier, later = earlier.flipped(), later.flipped()
        # A hairpin's arms are two occurrences, however near they are.
        is_hairpin = earlier.stop < earlier.start and later.start - earlier.start + 1 >= 0
        if is_hairpin or not self._are_one_occurrence(one.middle, other.middle):
            self._insert(_Copy(later.start, later.stop, earlier.start, earlier.stop, score))

    def _insert(self, copy: _Copy) -> None:
        """Store a range in order, merged with the one before it if the two lie on one line."""
        number = bisect.bisect(self._starts, copy.start)
        tolerance = self._min_length / _MERGE_TOLERANCE_DIVISOR
        last = self._copies[number - 1] if number else None
        if last and copy.start - last.stop < _EPSILON and last.is_continued_by(copy, tolerance):
            merged = last._replace(stop=copy.stop, parent_stop=copy.parent_stop)
            if abs(merged.in_parent(copy.start) - copy.parent_start) < tolerance:
                self._copies[number - 1] = merged
                return
        self._copies.insert(number, copy)
        self._starts.insert(number, copy.start)

    def _parts_with_roots(self, copy: _Copy) -> Iterator[_Copy]:
        """Yield the parts of a copy in order, each with its root in place of its parent.

        Parts under one place long are left out, since such slivers can split without end.
        """
        pending = [copy]
        while pending:
            part = pending.pop()
            if part.stop - part.start < 1:
                continue
            first, last = part.parent_start, part.parent_stop
            middle = (first + last) / 2
            if (edge := self._edge_within(first, last)) is not None:
                cut = part.start + (part.stop - part.start) * (edge - first) / (last - first)
                pending.append(part._replace(start=cut, parent_start=edge))
                pending.append(part._replace(stop=cut, parent_stop=edge))
            elif (parent := self._copy_at(middle)) and parent.leads_earlier(middle):
                first, last = parent.in_parent(first), parent.in_parent(last)
                pending.append(part._replace(parent_start=first, parent_stop=last))
            else:
                yield part


def _unbroken_stretches(copies: Iterator[_Copy], max_gap: float) -> Iterator[list[_Copy]]:
    """Yield lists of consecutive copies that continue each other, to within `max_gap`."""
    stretch: list[_Copy] = []
    for copy in copies:
        if stretch and not stretch[-1].is_continued_by(copy, max_gap):
            yield stretch
            stretch = []
        stretch.append(copy)
    if stretch:
        yield stretch


def _as_link(stretch: list[_Copy]) -> Link:
    """Return the link from their parents to consecutive copies, with the longest one's score."""
    target = np.array([end for copy in stretch for end in (copy.start, copy.stop)])
    source = np.array([end for copy in stretch for end in (copy.parent_start, copy.parent_stop)])
    if not stretch[0].is_forward:
        source, target = source[::-1], target[::-1]
    score = max(stretch, key=lambda copy: copy.stop - copy.start).score
    return Link(np.maximum.accumulate(source), target, score)
