"""The data's part of a search: which ranges check the anchors, and cover the doubts."""

import collections
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.kinds.patterns import Found
from jaxmatch.search.anchors import Doubt, Findings, ProbedPattern, rescore
from jaxmatch.search.causes import Cause
from jaxmatch.search.scanning import RecordRange
from jaxmatch.search.view import IndexView
from jaxmatch.segments.segment import Segment


class Outcome(NamedTuple):
    """What becomes of one pattern's findings in one segment.

    Attributes:
        estimates: A record's number within the segment, and unverified matches in it.
        ranges: Where the data must be compared with the pattern.
        scanned: For each doubtful block that is scanned, the cause.
        unanswered: For each doubtful block whose data is not at hand, the cause.
    """

    estimates: Iterable[tuple[int, Found]]
    ranges: list[RecordRange]
    scanned: dict[int, Cause]
    unanswered: dict[int, Cause]


class Verifier:
    """Turns findings into ranges to scan where the data is at hand, else into matches."""

    def __init__(self, view: IndexView, segment: Segment, probed: ProbedPattern) -> None:
        self._view, self._segment, self._probed = view, segment, probed
        self._pattern, self._entries = probed.pattern, segment.stream.entries
        self._radius = probed.radius

    def verify(self, findings: Findings) -> Outcome:
        """Anchors and doubted blocks are to be scanned, wherever the data is at hand."""
        ranges, scanned, unanswered = [], {}, {}
        for doubt in findings.doubts:
            for span in self._doubtful_ranges(doubt):
                if self._view.at_hand(self._entries[span.number]):
                    ranges.append(span)
                    scanned[doubt.block] = doubt.cause
                else:
                    unanswered[doubt.block] = doubt.cause

        scores: dict[int, float] = {}
        for anchor in findings.anchors:
            start = anchor.position - self._probed.probes[anchor.piece].offset
            scores[start] = max(scores.get(start, 0.0), anchor.score, key=abs)
        middles = np.array(list(scores), np.int64) + self._pattern.stream_length // 2
        unchecked: dict[int, int] = {}
        for start, number in zip(
            scores, self._segment.stream.record_at(middles).tolist(), strict=True
        ):
            if self._view.at_hand(self._entries[number]):
                ranges.append(self._record_range(number, start, start + 1))
            else:
                unchecked[start] = number
        if len(self._probed.probes) > 1 and not self._view.verified:
            scores = rescore(self._segment, self._probed, list(unchecked), self._view.devices)
        return Outcome(
            self._estimates(unchecked, scores), self._joined(ranges), scanned, unanswered
        )

    def _doubtful_ranges(self, doubt: Doubt) -> Iterator[RecordRange]:
        """For each record, the starts of the matches whose doubted piece would lie in the block."""
        stream = self._segment.stream
        offset = 0 if doubt.piece is None else self._probed.probes[doubt.piece].offset
        low, high = self._segment.layout.owned(doubt.block)
        start, stop = low - offset, high - offset
        last = stream.record_at(max(stop + self._pattern.stream_length // 2, high))
        for number in range(stream.record_at(start), last + 1):
            # A clip may overhang a record by more than blocks overlap. The block that holds the
            # record's end answers for those too.
            origin, end = stream.starts[number : number + 2].tolist()
            span = self._record_range(
                number,
                min(start, origin - self._pattern.stream_length) if low <= origin < high else start,
                max(stop, end) if low < end <= high else stop,
            )
            if span.start < span.stop:
                yield span

    def _valid_starts(self, number: int) -> tuple[int, int]:
        """The half-open range of a record's own samples at which a match in scope can begin."""
        entry, scope = self._entries[number], self._view.scope
        if not scope.holds(entry):
            return 0, 0
        low, high = self._pattern.valid_starts(entry.length, entry.sample_rate)
        start, stop = scope.bounds(entry)
        return max(low, start), min(high, stop - self._pattern.window(entry.sample_rate) + 1)

    def _record_range(self, number: int, start: int, stop: int) -> RecordRange:
        """A range of the stream, widened by a peak's radius, as valid starts within one record."""
        origin, radius = int(self._segment.stream.starts[number]), self._radius
        scale = self._segment.encoder.samples_per_step(self._entries[number].sample_rate)
        low, high = self._valid_starts(number)
        return RecordRange(
            number,
            max(low, math.floor((start - origin - radius) * scale)),
            min(high, math.ceil((stop - origin + radius) * scale)),
        )

    def _window(self, number: int) -> int:
        return self._pattern.window(self._entries[number].sample_rate)

    def _joined(self, ranges: list[RecordRange]) -> list[RecordRange]:
        """`ranges` in order, and joined where that saves work."""
        joined: list[RecordRange] = []
        for span in sorted(span for span in ranges if span.start < span.stop):
            # A signal's scan is a transform as long as the query anyway, so near ones may share it.
            gap = self._window(span.number) // 2 if self._radius else 0
            if joined and joined[-1].number == span.number and span.start <= joined[-1].stop + gap:
                joined[-1] = joined[-1]._replace(stop=max(joined[-1].stop, span.stop))
            else:
                joined.append(span)
        return joined

    def _estimates(
        self, numbers: dict[int, int], scores: dict[int, float]
    ) -> Iterator[tuple[int, Found]]:
        """Unverified matches. Both maps are keyed by stream position: to a record, and a score."""
        by_record: dict[int, list[int]] = collections.defaultdict(list)
        for start, number in numbers.items():
            if start in scores:
                by_record[number].append(start)
        for number, starts in by_record.items():
            steps = np.array(starts) - self._segment.stream.starts[number]
            scale = self._segment.encoder.samples_per_step(self._entries[number].sample_rate)
            positions = np.rint(steps * scale).astype(np.int64)
            low, high = self._valid_starts(number)
            inside = (positions >= low) & (positions < high)
            estimates = self._pattern.estimates(np.array([scores[start] for start in starts]))
            yield number, Found(positions[inside], estimates[inside], np.full(inside.sum(), -1))
