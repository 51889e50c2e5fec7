"""The data's part of a search: checking candidates, and scanning where the sketch cannot tell."""

import collections
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.kinds.base import Found
from jaxmatch.progress import tracked
from jaxmatch.search.candidates import Leads, rescore
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.sources import Entry

_SHORTEST_SCAN = 2**19


class Outcome(NamedTuple):
    """The matches of one pattern in one segment.

    Attributes:
        found: The record's number within the segment, and matches in it.
        scanned: For each doubtful block that was scanned, the cause.
        unanswered: For each doubtful block whose data was not at hand, the cause.
    """

    found: list[tuple[int, Found]]
    scanned: dict[int, str]
    unanswered: dict[int, str]


def settle(
    segment: Segment, leads: Leads, at_hand: Callable[[Entry], bool], lanes: Lanes
) -> Outcome:
    """Turn leads into matches: true ones where the data is at hand, the sketch's own elsewhere."""
    entries, pattern = segment.stream.entries, leads.pattern
    ranges: dict[int, list[tuple[int, int]]] = collections.defaultdict(list)
    outcome = Outcome([], {}, {})
    for block, offset, cause in leads.doubts:
        low, high = segment.layout.owned(block)
        for number, start, stop in _in_records(segment, leads, low - offset, high - offset):
            if at_hand(entries[number]):
                ranges[number].append((start, stop))
                outcome.scanned[block] = cause
            else:
                outcome.unanswered[block] = cause

    unchecked: dict[int, int] = {}
    starts = np.array(list(leads.scores), np.int64)
    numbers = segment.stream.record_at(starts + pattern.stream_length // 2)
    for start, number in zip(starts.tolist(), numbers.tolist(), strict=True):
        if at_hand(entries[number]):
            ranges[number].append(_own_range(segment, leads, number, start, start + 1))
        else:
            unchecked[start] = number
    scores = leads.scores
    if len(leads.probes) > 1:
        scores = rescore(segment, leads, list(unchecked), lanes)
    outcome.found.extend(_estimates(segment, leads, unchecked, scores))

    scans = [
        (number, *span)
        for number in sorted(ranges)
        for span in _scans(segment, pattern.window(entries[number].sample_rate), ranges[number])
    ]
    for number, start, stop in tracked(scans, "verifying", len(scans)):
        outcome.found.append((number, pattern.scan(entries[number], start, stop)))
    return outcome


def _in_records(
    segment: Segment, leads: Leads, start: int, stop: int
) -> Iterator[tuple[int, int, int]]:
    """Each record in which a match can begin within this range of the stream, and where."""
    last = segment.stream.record_at(stop + leads.pattern.stream_length // 2)
    for number in range(segment.stream.record_at(start), last + 1):
        low, high = _own_range(segment, leads, number, start, stop)
        if low < high:
            yield number, low, high


def _own_range(
    segment: Segment, leads: Leads, number: int, start: int, stop: int
) -> tuple[int, int]:
    """A range of the stream, widened by a peak's spread, as valid starts within one record."""
    entry, origin = segment.stream.entries[number], int(segment.stream.starts[number])
    scale, spread = segment.encoder.samples_per_step(entry.sample_rate), segment.encoder.spread
    low, high = leads.pattern.valid_starts(entry.length, entry.sample_rate)
    return (
        max(low, math.floor((start - origin - spread) * scale)),
        min(high, math.ceil((stop - origin + spread) * scale)),
    )


def _scans(
    segment: Segment, window: int, ranges: Iterable[tuple[int, int]]
) -> Iterator[tuple[int, int]]:
    """`ranges` joined where that saves work, and cut so that each fits in memory."""
    # A signal's scan is a transform as long as the query anyway, so near ones may share it.
    gap = window // 2 if segment.encoder.spread else 0
    joined: list[list[int]] = []
    for start, stop in sorted(span for span in ranges if span[0] < span[1]):
        if joined and start <= joined[-1][1] + gap:
            joined[-1][1] = max(joined[-1][1], stop)
        else:
            joined.append([start, stop])
    step = max(_SHORTEST_SCAN, 3 * window)
    for start, stop in joined:
        yield from ((first, min(first + step, stop)) for first in range(start, stop, step))


def _estimates(
    segment: Segment, leads: Leads, numbers: dict[int, int], scores: dict[int, float]
) -> Iterator[tuple[int, Found]]:
    """The sketch's own matches, at the stream positions that `numbers` maps to their records."""
    by_record: dict[int, list[int]] = collections.defaultdict(list)
    for start, number in numbers.items():
        if start in scores:
            by_record[number].append(start)
    for number, starts in by_record.items():
        entry = segment.stream.entries[number]
        steps = np.array(starts) - segment.stream.starts[number]
        scale = segment.encoder.samples_per_step(entry.sample_rate)
        positions = np.rint(steps * scale).astype(np.int64)
        low, high = leads.pattern.valid_starts(entry.length, entry.sample_rate)
        inside = (positions >= low) & (positions < high)
        estimates = np.clip([scores[start] for start in starts], 0, 1)[inside]
        yield number, Found(positions[inside], estimates, np.full(len(estimates), -1))
