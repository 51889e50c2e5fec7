"""Put a channel's traces, which are gapless series of samples, in order of time.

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
        start: The time of the first sample, in nanoseconds since 1970.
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
        """Add a trace's new samples if it agrees where it overlaps, and return whether it does.

        The trace must start no earlier than any that was added before.
        """
        held = self._last.data
        first = self._last.sample_at(trace.start, rate)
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
    """Arrange traces as one timeline, and another for each that conflicts with earlier ones."""
    timelines: list[Timeline] = []
    # The timelines that a later trace could still overlap or continue.
    unfinished: list[Timeline] = []
    half_sample = 0.5e9 / rate
    for trace in sorted(traces, key=lambda trace: (trace.start, -trace.end)):
        overlapped = [
            timeline for timeline in unfinished if timeline[-1].end - trace.start > half_sample
        ]
        if unfinished and not overlapped:
            latest = max(unfinished, key=lambda timeline: timeline[-1].end)
            latest.append(Stretch(trace))
            unfinished = [latest]
        elif any(timeline[-1].absorb(trace, rate) for timeline in overlapped):
            unfinished = overlapped
        else:
            timelines.append([Stretch(trace)])
            unfinished = [*overlapped, timelines[-1]]
    return timelines
