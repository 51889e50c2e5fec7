"""The data's part of a search: which ranges check the anchors, and cover the doubts."""

import collections
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.engine.candidates.anchors import Doubt, Findings, ProbedPattern, rescore
from jaxmatch.engine.causes import Cause
from jaxmatch.engine.scan import RecordRange, joined
from jaxmatch.engine.view import IndexView
from jaxmatch.index.segment import Segment
from jaxmatch.metrics.prepared import Found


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

    def verify(self, findings: Findings, keeps: Callable[[int, int], bool] | None) -> Outcome:
        """Anchors and doubted blocks are to be scanned, wherever the data is at hand.

        An anchor is left out unless `keeps(record's number, position in it)`.
        """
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
                span = self._record_range(number, start, start + 1)
                if keeps is None or keeps(number, (span.start + span.stop) // 2):
                    ranges.append(span)
            else:
                unchecked[start] = number
        if len(self._probed.probes) > 1 and not self._view.verified:
            scores = rescore(self._segment, self._probed, list(unchecked), self._view.devices)
        ranges = joined(ranges, self._window if self._radius else None)
        return Outcome(self._estimates(unchecked, scores), ranges, scanned, unanswered)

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
