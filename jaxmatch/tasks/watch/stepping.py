"""Advance a watch: a pure function from a state and a chunk to the next state and its matches.

Whether a window matches depends on `watch.context` samples after it. So the step that takes the
stream from length `a` to length `b` looks for the matches with

    a - context < end <= b - context.

Steps lie at fixed multiples of `watch.step`, so the result does not depend on how the stream is cut
into chunks. Each step finds candidate ranges for each length group, and scans them. `settling` then
decides which matches can be reported yet.
"""

import collections
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.backend.runner import NUMPY
from jaxmatch.data.sources import Span
from jaxmatch.engine import scan as scanning
from jaxmatch.engine.scan import RecordRange
from jaxmatch.index.sources import Entry
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.tasks.watch.planning import LengthGroup, Watch, WatchedStrand
from jaxmatch.tasks.watch.recent import Recent
from jaxmatch.tasks.watch.settling import Candidate, settle


class WatchState(NamedTuple):
    """Where a watch has got to.

    Attributes:
        recent: The stream so far, of which only the latest samples are held.
        searched: The position up to which the stream has been searched.
        candidates: Matches that are not settled, or that may displace others.
    """

    recent: Recent
    searched: int = 0
    candidates: tuple[Candidate, ...] = ()


def advance(
    watch: Watch, state: WatchState, chunk: np.ndarray
) -> tuple[WatchState, list[Candidate]]:
    """Append `(n, ...)` samples to the stream, and search each whole step that they complete.

    Returns the next state, and the matches that can now be reported.
    """
    longest = watch.groups[-1].longest
    context_before, _ = watch.groups[0].encoder.kind.front_end.margins(watch.sample_rate)
    # The earliest sample that a match of the next step can depend on.
    kept_from = state.searched - watch.context - longest - 1 - context_before
    state = state._replace(recent=state.recent.extended(chunk, kept_from))
    stop = len(state.recent) // watch.step * watch.step
    if stop == state.searched:
        return state, []
    return _search(watch, state, stop, stop - watch.context)


def finish(watch: Watch, state: WatchState) -> list[Candidate]:
    """Search what is left of a stream that has ended, and return all unreported matches."""
    return _search(watch, state, len(state.recent), math.inf)[1] if len(state.recent) else []


def _search(
    watch: Watch, state: WatchState, stop: int, horizon: float
) -> tuple[WatchState, list[Candidate]]:
    """Search the stream up to `stop`, for the new matches that end at or before `horizon`.

    `horizon` is infinite if the stream has ended. Returns the same as `advance`.
    """
    stream = Entry("", len(state.recent), watch.sample_rate, array=state.recent)
    # At the stream's end there is always a last step, even with no new samples, for the matches
    # that were waiting for their context.
    step_starts = range(state.searched, stop + 1 if horizon > stop else stop, watch.step)
    found = list(state.candidates)
    for group in watch.groups:
        # A sketch holds one step, but a scan can take all the steps at once.
        starts = step_starts if group.probes else step_starts[:1]
        for start in starts:
            step_stop = start + watch.step
            # The first step has no lower limit, as no step came before it.
            ends_after = start - watch.context if start else -math.inf
            ends_by = horizon if start == starts[-1] else step_stop - watch.context
            ranges = _candidate_ranges(group, stream, start - watch.context, min(step_stop, stop))
            found += _verified(group, stream, ranges, ends_after, ends_by)
    exclusion = watch.groups[0].encoder.kind.defaults.exclusion
    to_report, kept = settle(found, exclusion, watch.lookahead, horizon)
    return WatchState(state.recent, stop, tuple(kept)), to_report


def _candidate_ranges(
    group: LengthGroup, stream: Entry, first_end: int, last_end: int
) -> dict[WatchedStrand, list[RecordRange]]:
    """Return where each member's matches may begin, if they end between these two samples.

    For a group that has no probes, that is anywhere in the stream.
    """
    if group.probes is None:
        return {member: [RecordRange(0, -member.window, stream.length)] for member in group.members}
    # The sketch counts encoded values, of which each stands for `scale` of the stream's samples.
    scale = group.encoder.samples_per_step(stream.sample_rate)
    start = group.encoder.stream_length(max(first_end - group.longest, 0), stream.sample_rate)
    stop = group.encoder.stream_length(last_end, stream.sample_rate)
    ranges = collections.defaultdict(list)
    for number, low, high in group.probes.candidate_ranges(Span(stream, start, stop)):
        span = RecordRange(0, math.floor((start + low) * scale), math.ceil((start + high) * scale))
        ranges[group.members[number]].append(span)
    return ranges


def _verified(
    group: LengthGroup,
    stream: Entry,
    ranges: dict[WatchedStrand, list[RecordRange]],
    ends_after: float,
    ends_by: float,
) -> Iterator[Candidate]:
    """Scan these ranges of starts, and yield the matches with `ends_after < end <= ends_by`."""
    wanted = []
    for member, spans in ranges.items():
        low, high = ends_after - member.window + 1, ends_by - member.window + 1
        clipped = (_clipped(span, low, high) for span in spans)
        if spans := [span for span in clipped if span.start < span.stop]:
            wanted.append((member, spans))
    # Patterns are as large as their queries, so only a batch of them is made at a time.
    for first in range(0, len(wanted), scanning.MAX_BATCH):
        batch = wanted[first : first + scanning.MAX_BATCH]
        work = [_scan_job(group.pattern(member), spans, stream) for member, spans in batch]
        for index, _, found in scanning.scan(NUMPY, [stream], work):
            member, _ = batch[index]
            strand = work[index][0].variant.strand
            columns = (column.tolist() for column in found)
            for position, score, mismatches in zip(*columns, strict=True):
                end = position + member.window
                yield Candidate(member.query, strand, position, end, score, mismatches)


def _scan_job(
    pattern: Pattern, spans: list[RecordRange], stream: Entry
) -> tuple[Pattern, list[RecordRange]]:
    """Return a pattern with its ranges as `scan` takes them: in order, and joined where near."""
    return pattern, scanning.joined(spans, lambda _: pattern.window(stream.sample_rate))


def _clipped(span: RecordRange, low: float, high: float) -> RecordRange:
    """Return the part of a range that lies in `[low, high)`. It may be empty."""
    return RecordRange(0, int(max(span.start, low)), int(min(span.stop, high)))
