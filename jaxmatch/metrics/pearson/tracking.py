"""Comparing two waves within one window.

`line_fitting` corrects the line that is predicted, and `significance` finds how far the copy goes
on it, and whether chance could explain that.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.metrics.alignment import Ranges, Run, holes_in
from jaxmatch.metrics.pearson import line_fitting, significance
from jaxmatch.metrics.tracking import WANDER, Tracker

_SHORTEST_WINDOW = 32
"""Samples: two for each frame that `line_fitting` cuts a window into."""

_FINEST_CELLS = 4
"""How many times shorter a short window's cells may be than a piece's. Finer ones would let one
click fill enough of them to pass for a copy."""

_LEAST_TURN = 0.1
"""Cycles over a window, under which a frequency offset that was not asked for is a fit's error."""

_QUIET = 0.1
"""A stretch's power over that of the runs beside it, below which it is a pause: 10 dB."""


class Wave(NamedTuple):
    """One side: a white stream, and the power that a range had before it was whitened."""

    stream: TiledSequence
    power: Callable[[int, int], float]


class WaveComparison(Tracker):
    """Compares two waves of one channel each, which were whitened in frames of this length."""

    line_tolerance = 3.0
    """Samples: under a millisecond of audio, and three times what a faint run's ends are off by."""

    def __init__(
        self, query: Wave, record: Wave, ranges: Ranges, windows: tuple[int, int], frame: int
    ) -> None:
        super().__init__((query.stream.length, record.stream.length), ranges, windows)
        self._query, self._record, self._frame = query, record, frame
        self._is_complex = np.iscomplexobj(query.stream(0, 1))

    def _copy_within(self, run: Run, lag: float, drift: float, needed: float) -> Run | None:
        window, run = run, run.within(*self._lengths)
        if run.length < _SHORTEST_WINDOW:
            return None
        record, ranges = self._record.stream, self._ranges
        # A short window holds a copy that is off its carrier, though none was asked for.
        may_turn = ranges.frequency or (self._is_complex and 2 * window.length <= self._piece)
        leeway = line_fitting.Leeway(lag, drift * bool(ranges.speed), bool(may_turn))
        fitted, band = line_fitting.fit(self._query_part(run), record, run, leeway)
        # A large correction means that the first fit's frames were blurred, so fit again.
        if abs(fitted.speed - run.speed) * run.length > WANDER:
            leeway = leeway._replace(lag=WANDER, drift=WANDER)
            fitted, band = line_fitting.fit(self._query_part(run), record, fitted, leeway)
        if not ranges.frequency and abs(fitted.frequency_offset) * run.length < _LEAST_TURN:
            fitted = fitted._replace(frequency_offset=0.0)
        run = fitted.over(window.query_start, window.query_end).within(*self._lengths)
        if run.length < _SHORTEST_WINDOW:
            return None
        size = min(max(window.length, self._piece // _FINEST_CELLS), self._piece)
        cell, pair = max(size // significance.CELLS, 1), self._pair(run)
        # The first and last samples of a stream are whitened without their context.
        edge = min(max(self._frame // 2, 2 * cell), size // 16)
        first, stop, gains = significance.extent(pair, band, cell, edge)
        pair = pair[:, first:stop]
        if pair.size < _SHORTEST_WINDOW:
            return None
        if (surprise := significance.surprise(pair, band, cell)) < needed:
            return None
        score, reals = significance.correlation(pair), (stop - first) * (1 + np.iscomplexobj(pair))
        # The log likelihood ratio of correlated normal samples, kept finite for an exact copy.
        evidence = max(-reals / 2 * math.log(1 - 0.99 * score**2), surprise)
        run = run.over(run.query_start + first, run.query_start + stop)
        holes = holes_in(gains[first:stop], self._tolerance(score), run.query_start)
        return run._replace(score=score, evidence=evidence, holes=holes)

    def _score(self, run: Run) -> float:
        return significance.correlation(self._pair(run))

    def _is_hidden(self, before: Run, after: Run) -> bool:
        """One side is missing there, or pauses while the other has only the copy's noise."""
        before = before.over(
            max(before.query_start, before.query_end - self._piece), before.query_end
        )
        after = after.over(after.query_start, min(after.query_end, after.query_start + self._piece))
        gap = before.over(before.query_end, after.query_start)
        if np.isnan(powers := self._powers(gap)).any():
            return True
        usual = np.fmax(self._powers(before), self._powers(after))
        quieter, louder = sorted(powers / (usual + 1e-300))
        noise = 1 - min(abs(before.score), abs(after.score))
        # Where both have noise, a lull leaves that on both. A long stretch of it may be anything.
        is_brief = gap.length < self._tolerance(0)
        return quieter < _QUIET + noise * is_brief and louder < _QUIET + 2 * noise

    def _powers(self, run: Run) -> np.ndarray:
        own = self._query.power(run.query_start, run.query_end)
        return np.array([own, self._record.power(round(run.start), round(run.end))])

    def _pair(self, run: Run) -> np.ndarray:
        return np.stack([self._query_part(run), line_fitting.along(self._record.stream, run, 0)])

    def _query_part(self, run: Run) -> np.ndarray:
        return self._query.stream(run.query_start, run.query_end)
