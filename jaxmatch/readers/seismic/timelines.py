"""A channel's traces in order of time.

Traces may overlap. Where they agree, the samples are kept once. Where they conflict, neither can
be preferred, so the later trace starts another timeline, and both are searched.
"""

import numpy as np

from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.seismic.traces import JoinedTrace
from jaxmatch.readers.sizes import PIECE_ROWS
from jaxmatch.readers.views import Slice


class Stretch:
    """Samples without a gap: a trace, and what later ones that agree with it add.

    Attributes:
        start: Of the first sample, in nanoseconds.
        parts: `(n,)` float64 arrays, end to end.
    """

    def __init__(self, trace: JoinedTrace) -> None:
        self.start = trace.start
        self.parts: list[RangedArray] = [trace.data]
        self._last = trace

    @property
    def end(self) -> int:
        """When the next sample is due, in nanoseconds."""
        return self._last.end

    def absorb(self, trace: JoinedTrace, rate: float) -> bool:
        """Take in a trace that starts no earlier than any so far, if it repeats their samples."""
        held, first = self._last.data, self._last.row_at(trace.start, rate)
        shared = max(min(len(held) - first, len(trace.data)), 0)
        for start in range(0, shared, PIECE_ROWS):
            stop = min(start + PIECE_ROWS, shared)
            ours, theirs = held[first + start : first + stop], trace.data[start:stop]
            if not np.array_equal(ours, theirs, equal_nan=True):
                return False
        if shared < len(trace.data):
            self.parts.append(Slice(trace.data, shared, len(trace.data) - shared))
            self._last = trace
        return True


Timeline = list[Stretch]
"""Stretches in order of time, with gaps between them."""


def timelines_of(traces: list[JoinedTrace], rate: float) -> list[Timeline]:
    """One timeline, and another for each trace that conflicts with those before it."""
    timelines: list[Timeline] = []
    unfinished: list[Timeline] = []
    half_sample = 0.5e9 / rate
    for trace in sorted(traces, key=lambda trace: (trace.start, -trace.end)):
        overlapped = [s for s in unfinished if s[-1].end - trace.start > half_sample]
        if unfinished and not overlapped:
            overlapped = [max(unfinished, key=lambda timeline: timeline[-1].end)]
            overlapped[0].append(Stretch(trace))
        elif not any(timeline[-1].absorb(trace, rate) for timeline in overlapped):
            timelines.append([Stretch(trace)])
            overlapped.append(timelines[-1])
        unfinished = overlapped
    return timelines
