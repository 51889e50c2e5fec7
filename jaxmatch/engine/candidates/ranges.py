"""What every source of candidates returns, and how places in the stream become ranges to scan."""

import abc
import collections
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxmatch.engine.causes import Cause
from jaxmatch.engine.scan import RecordRange, joined
from jaxmatch.engine.view import IndexView
from jaxmatch.index.segment import Segment
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.metrics.prepared import Found

IsWanted = Callable[[int, int], bool]
"""Takes a record's number and a position in it. Returns whether a match there is of interest."""


class Candidates(NamedTuple):
    """Where one pattern may match in one segment.

    Attributes:
        ranges: Where the data must be compared with the pattern.
        estimates: Matches that cannot be verified, each lot with its record's number.
        scanned: For each block that is scanned whole, the reason.
        unanswered: For each block that should be, but whose data is not available, the reason.
    """

    ranges: list[RecordRange]
    estimates: list[tuple[int, Found]]
    scanned: dict[int, Cause]
    unanswered: dict[int, Cause]


class Proposal(abc.ABC):
    """What a source has found out about one pattern in one segment, before any scan.

    Attributes:
        pattern: What is sought.
        is_dense: Whether its candidates are the whole segment.
    """

    pattern: Pattern
    is_dense: bool

    @abc.abstractmethod
    def candidates(self, is_wanted: IsWanted | None) -> Candidates:
        """Return the ranges to scan. A single place may be left out if it is not wanted."""


class UncoveredBlock(NamedTuple):
    """A block that must be scanned, because a source could have missed a match in it.

    Attributes:
        number: The block's number in its segment.
        cause: Why the source does not cover it.
        offset: If only one piece of the query could have been missed there, where that piece
            starts in the query, in values of the stream.
    """

    number: int
    cause: Cause
    offset: int = 0


class RangeFinder:
    """Turns places in a segment's stream into ranges of its records, within the call's scope.

    Args:
        view: What the call searches.
        segment: The segment.
        pattern: What is sought.
        radius: How far a match may lie from a proposed start, in values of the stream.
    """

    def __init__(self, view: IndexView, segment: Segment, pattern: Pattern, radius: int) -> None:
        self._view = view
        self._segment = segment
        self._entries = segment.stream.entries
        self._pattern = pattern
        self._length = pattern.prepared.stream_length
        self._radius = radius

    def candidates(
        self,
        blocks: Iterable[UncoveredBlock],
        starts: Iterable[int] = (),
        is_wanted: IsWanted | None = None,
    ) -> Candidates:
        """Return the ranges that cover these blocks, and surround these starts in the stream.

        Only records whose data is available get ranges. The result has no estimates.
        """
        ranges, scanned, unanswered = [], {}, {}
        for block in blocks:
            for span in self._ranges_of_block(block):
                if self._is_available(span.number):
                    ranges.append(span)
                    scanned[block.number] = block.cause
                else:
                    unanswered[block.number] = block.cause
        for start, number in self._records_of(starts).items():
            if self._is_available(number):
                span = self._record_range(number, start, start + 1)
                if is_wanted is None or is_wanted(number, (span.start + span.stop) // 2):
                    ranges.append(span)
        return Candidates(
            joined(ranges, self._window if self._radius else None), [], scanned, unanswered
        )

    def unverifiable(self, starts: Iterable[int]) -> list[int]:
        """Return those of these starts in the stream whose records' data is not available."""
        return [
            start
            for start, number in self._records_of(starts).items()
            if not self._is_available(number)
        ]

    def estimates(self, heights: Mapping[int, float]) -> list[tuple[int, Found]]:
        """Return unverified matches by record, from the height at each start in the stream."""
        starts_by_record = collections.defaultdict(list)
        for start, number in self._records_of(heights).items():
            starts_by_record[number].append(start)
        estimates = []
        for number, starts in starts_by_record.items():
            offsets = np.array(starts) - self._segment.stream.starts[number]
            positions = np.rint(offsets * self._scale(number)).astype(np.int64)
            scores = self._pattern.prepared.estimates(
                np.array([heights[start] for start in starts])
            )
            low, high = self._valid_starts(number)
            is_valid = (positions >= low) & (positions < high)
            estimates.append((number, Found.scored(positions[is_valid], scores[is_valid])))
        return estimates

    def _records_of(self, starts: Iterable[int]) -> dict[int, int]:
        """Return, for each start in the stream, the record that holds the middle of its window."""
        listed = list(starts)
        middles = np.array(listed, np.int64) + self._length // 2
        return dict(zip(listed, self._segment.stream.record_at(middles).tolist(), strict=True))

    def _ranges_of_block(self, block: UncoveredBlock) -> Iterator[RecordRange]:
        """Yield, for each record, the starts of the matches that this block answers for."""
        stream = self._segment.stream
        low, high = self._segment.layout.owned(block.number)
        start, stop = low - block.offset, high - block.offset
        last_record = stream.record_at(max(stop + self._length // 2, high))
        for number in range(stream.record_at(start), last_record + 1):
            # A clip may overhang a record by more than blocks overlap. The block that holds that
            # end of the record answers for such matches too.
            origin, end = stream.starts[number : number + 2].tolist()
            own_start = min(start, origin - self._length) if low <= origin < high else start
            own_stop = max(stop, end) if low < end <= high else stop
            span = self._record_range(number, own_start, own_stop)
            if span.start < span.stop:
                yield span

    def _record_range(self, number: int, start: int, stop: int) -> RecordRange:
        """Return a range of the stream, widened by the radius, as valid starts in one record."""
        origin, scale = int(self._segment.stream.starts[number]), self._scale(number)
        low, high = self._valid_starts(number)
        return RecordRange(
            number,
            max(low, math.floor((start - origin - self._radius) * scale)),
            min(high, math.ceil((stop - origin + self._radius) * scale)),
        )

    def _valid_starts(self, number: int) -> tuple[int, int]:
        """Return the half-open range of a record's samples at which a match in scope can begin."""
        entry, scope = self._entries[number], self._view.scope
        if not scope.holds(entry):
            return 0, 0
        low, high = self._pattern.valid_starts(entry.length, entry.sample_rate)
        start, stop = scope.bounds(entry)
        return max(low, start), min(high, stop - self._window(number) + 1)

    def _is_available(self, number: int) -> bool:
        return self._view.is_available(self._entries[number])

    def _scale(self, number: int) -> float:
        return self._segment.encoder.samples_per_step(self._entries[number].sample_rate)

    def _window(self, number: int) -> int:
        return self._pattern.window(self._entries[number].sample_rate)


def blocks_under(segment: Segment, ranges: Iterable[RecordRange]) -> set[int]:
    """Return the blocks in which the windows of these ranges begin."""
    stream, hop = segment.stream, segment.layout.hop
    blocks: set[int] = set()
    for number, start, stop in ranges:
        scale = segment.encoder.samples_per_step(stream.entries[number].sample_rate)
        first, last = (
            min(int(stream.starts[number] + position / scale) // hop, segment.layout.blocks - 1)
            for position in (start, stop - 1)
        )
        blocks.update(range(first, last + 1))
    return blocks
