"""A watch's step: a pure function from a state and a chunk to the next state and its matches."""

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
from jaxmatch.tasks.watch.planning import Squad, Watch, Watched
from jaxmatch.tasks.watch.recent import Recent
from jaxmatch.tasks.watch.settling import Candidate, settle


class WatchState(NamedTuple):
    """Where a watch has got to.

    Attributes:
        recent: The stream.
        searched: Its length at the last step.
        candidates: Matches that are not settled, or that may displace others.
    """

    recent: Recent
    searched: int = 0
    candidates: tuple[Candidate, ...] = ()


def advance(
    watch: Watch, state: WatchState, chunk: np.ndarray
) -> tuple[WatchState, list[Candidate]]:
    """Take in `(n, ...)` samples, and search each whole step that they complete."""
    longest = watch.squads[-1].longest
    behind, _ = watch.squads[0].encoder.kind.front_end.margins(watch.sample_rate)
    kept_from = state.searched - watch.context - longest - 1 - behind
    state = state._replace(recent=state.recent.extended(chunk, kept_from))
    stop = len(state.recent) // watch.step * watch.step
    if stop == state.searched:
        return state, []
    return _search(watch, state, stop, stop - watch.context)


def finish(watch: Watch, state: WatchState) -> list[Candidate]:
    """The matches that are left when the stream ends."""
    return _search(watch, state, len(state.recent), math.inf)[1] if len(state.recent) else []


def _search(
    watch: Watch, state: WatchState, stop: int, horizon: float
) -> tuple[WatchState, list[Candidate]]:
    """Search the stream up to `stop`, for the matches that end at or before `horizon`."""
    stream = Entry("", len(state.recent), watch.sample_rate, array=state.recent)
    steps = range(state.searched, stop + (horizon > stop), watch.step)
    found = list(state.candidates)
    for squad in watch.squads:
        for first in steps if squad.bank else steps[:1]:
            last = (
                horizon
                if first == steps[-1] or not squad.bank
                else first + watch.step - watch.context
            )
            ends = first - watch.context if first else -math.inf, last
            ranges = _suspects(squad, stream, first - watch.context, min(first + watch.step, stop))
            found += _verified(squad, stream, ranges, ends)
    given, kept = settle(
        found, watch.squads[0].encoder.kind.defaults.exclusion, watch.ahead, horizon
    )
    return WatchState(state.recent, stop, tuple(kept)), given


def _suspects(
    squad: Squad, stream: Entry, first: int, stop: int
) -> dict[Watched, list[RecordRange]]:
    """Where the matches that end between these two positions may begin."""
    if squad.bank is None:
        return {member: [RecordRange(0, -member.window, stream.length)] for member in squad.members}
    encoder, ranges = squad.encoder, collections.defaultdict(list)
    start, stop = (
        encoder.stream_length(end, stream.sample_rate)
        for end in (max(first - squad.longest, 0), stop)
    )
    scale = encoder.samples_per_step(stream.sample_rate)
    for number, low, high in squad.bank.suspects(Span(stream, start, stop)):
        span = math.floor((start + low) * scale), math.ceil((start + high) * scale)
        ranges[squad.members[number]].append(RecordRange(0, *span))
    return ranges


def _verified(
    squad: Squad, stream: Entry, ranges: dict[Watched, list[RecordRange]], ends: tuple[float, float]
) -> Iterator[Candidate]:
    """The matches in these ranges that end after the first of `ends`, and not after the second."""
    wanted = []
    for member, spans in ranges.items():
        low, high = (end - member.window + 1 for end in ends)
        if spans := [s for span in spans if (s := _within(span, low, high)).start < s.stop]:
            wanted.append((member, spans))
    for first in range(0, len(wanted), scanning.MAX_BATCH):
        some = wanted[first : first + scanning.MAX_BATCH]
        work = [_work(squad.pattern(member), spans, stream) for member, spans in some]
        for place, _, found in scanning.scan(NUMPY, [stream], work):
            (query, _, window), strand = some[place][0], work[place][0].variant.strand
            for position, score, mismatches in zip(*(c.tolist() for c in found), strict=True):
                yield Candidate(query, strand, position, position + window, score, mismatches)


def _work(
    pattern: Pattern, spans: list[RecordRange], stream: Entry
) -> tuple[Pattern, list[RecordRange]]:
    return pattern, scanning.joined(spans, lambda _: pattern.window(stream.sample_rate))


def _within(span: RecordRange, low: float, high: float) -> RecordRange:
    return RecordRange(0, int(max(span.start, low)), int(min(span.stop, high)))
