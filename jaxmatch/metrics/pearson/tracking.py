"""Comparing two whitened signals within one window of the query.

`Tracker` predicts a line from query positions to record positions. `line_fitting` corrects that
line, and `significance` finds how far the copy goes on it, and whether chance could explain that.
The result is a run, a gapless part of an alignment. If its n real samples have the correlation r,
its evidence is the log-likelihood ratio of correlated normal samples, `-n / 2 * log(1 - r**2)`.

A piece is the length of the parts in which the query was probed, and so of the longest window.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.metrics.alignment import Ranges, Run, holes_in
from jaxmatch.metrics.pearson import line_fitting, significance
from jaxmatch.metrics.tracking import MAX_WANDER, Tracker

_MIN_WINDOW = 32
"""Samples: two for each frame that `line_fitting` cuts a window into."""

_MAX_CELL_SHRINKAGE = 4
"""Agreement is judged in cells of time. A short window's may be this many times shorter than a
piece's. Finer ones would let one click fill enough of them to pass for a copy."""

_MIN_OFFSET_CYCLES = 0.1
"""Cycles over a window, under which a frequency offset that was not asked for is a fit's error."""

_MAX_PAUSE_POWER = 0.1
"""A stretch's power over that of the runs beside it, below which it is a pause: 10 dB."""


class Wave(NamedTuple):
    """The query or the record.

    Attributes:
        stream: Its whitened samples.
        power: Returns the power that a range had before it was whitened, or NaN if it is missing.
    """

    stream: TiledSequence
    power: Callable[[int, int], float]


class WaveComparison(Tracker):
    """Compares two signals of one channel each.

    Args:
        query: One side.
        record: The other.
        ranges: How far a copy may be altered.
        windows: The samples in the longest window, and in the shortest.
        frame: The samples in each frame that the two were whitened in.
    """

    line_tolerance = 3.0
    """Samples: under a millisecond of audio, and three times what a faint run's ends are off by."""

    def __init__(
        self, query: Wave, record: Wave, ranges: Ranges, windows: tuple[int, int], frame: int
    ) -> None:
        super().__init__((query.stream.length, record.stream.length), ranges, windows)
        self._query = query
        self._record = record
        self._frame = frame
        self._is_complex = np.iscomplexobj(query.stream(0, 1))

    def _copy_within(self, run: Run, lag: float, drift: float, needed: float) -> Run | None:
        """Fit a line near `run`, and return the range that agrees on it, if that is significant."""
        if self._clipped(run).length < _MIN_WINDOW:
            return None
        line, band = self._fit_line(run, lag, drift)
        if line.length < _MIN_WINDOW:
            return None
        size = min(max(run.length, self._piece // _MAX_CELL_SHRINKAGE), self._piece)
        cell = max(size // significance.CELLS, 1)
        # The first and last samples of a stream are whitened without their context.
        edge = min(max(self._frame // 2, 2 * cell), size // 16)
        pair = self._pair(line)
        agreeing, gains = significance.agreeing_range(pair, band, cell, edge)
        pair = pair[:, agreeing]
        if pair.size < _MIN_WINDOW:
            return None
        nats = significance.of_agreement(pair, band, cell)
        if nats < needed:
            return None
        copy = line.over(line.query_start + agreeing.start, line.query_start + agreeing.stop)
        score = significance.correlation(pair)
        real_samples = 2 * copy.length if np.iscomplexobj(pair) else copy.length
        # The factor of 0.99 keeps the ratio finite for an exact copy.
        evidence = max(-real_samples / 2 * math.log(1 - 0.99 * score**2), nats)
        holes = holes_in(gains[agreeing], self._gap_tolerance(score), copy.query_start)
        return copy._replace(score=score, evidence=evidence, holes=holes)

    def _fit_line(self, window: Run, lag: float, drift: float) -> tuple[Run, float]:
        """Return the best line near a window's own, and the fraction of the band that it fits in.

        The line covers as much of the window as lies in both the query and the record.
        """
        run = self._clipped(window)
        query, record = self._query_part(run), self._record.stream
        # A short window holds a copy that is off its carrier, though no offset was asked for.
        is_short = 2 * window.length <= self._piece
        may_be_offset = self._ranges.frequency or (self._is_complex and is_short)
        leeway = line_fitting.Leeway(
            lag, drift=drift if self._ranges.speed else 0.0, cycles=1 if may_be_offset else 0
        )
        fitted, band = line_fitting.fit(query, record, run, leeway)
        # A large correction means that the first fit's frames were blurred, so fit again.
        if abs(fitted.speed - run.speed) * run.length > MAX_WANDER:
            leeway = leeway._replace(lag=MAX_WANDER, drift=MAX_WANDER)
            fitted, band = line_fitting.fit(query, record, fitted, leeway)
        offset_cycles = abs(fitted.frequency_offset) * run.length
        if not self._ranges.frequency and offset_cycles < _MIN_OFFSET_CYCLES:
            fitted = fitted._replace(frequency_offset=0.0)
        return self._clipped(fitted.over(window.query_start, window.query_end)), band

    def _score(self, run: Run) -> float:
        return significance.correlation(self._pair(run))

    def _is_hidden(self, before: Run, after: Run) -> bool:
        """Return whether a copy could go on between two runs and yet not show.

        It could if one side is missing there, or pauses while the other has only the copy's noise.
        """
        # The power in the gap is compared with that of up to a piece on each side.
        first = max(before.query_start, before.query_end - self._piece)
        stop = min(after.query_end, after.query_start + self._piece)
        before = before.over(first, before.query_end)
        after = after.over(after.query_start, stop)
        gap = before.over(before.query_end, after.query_start)
        powers = self._powers(gap)
        if np.isnan(powers).any():
            return True
        usual = np.fmax(self._powers(before), self._powers(after))
        weaker, stronger = sorted(powers / (usual + 1e-300))
        noise = 1 - min(abs(before.score), abs(after.score))
        # Where both have noise, a lull leaves that on both. A long stretch of it may be anything.
        is_brief = gap.length < self._gap_tolerance(0)
        pause_limit = _MAX_PAUSE_POWER + noise if is_brief else _MAX_PAUSE_POWER
        return weaker < pause_limit and stronger < _MAX_PAUSE_POWER + 2 * noise

    def _powers(self, run: Run) -> np.ndarray:
        """Return the query's power and the record's along a run, before whitening: `(2,)`."""
        in_query = self._query.power(run.query_start, run.query_end)
        return np.array([in_query, self._record.power(round(run.start), round(run.end))])

    def _pair(self, run: Run) -> np.ndarray:
        """Return the query's samples and the record's along a run, as `(2, run.length)`."""
        record = line_fitting.resample_along(self._record.stream, run, margin=0)
        return np.stack([self._query_part(run), record])

    def _query_part(self, run: Run) -> np.ndarray:
        return self._query.stream(run.query_start, run.query_end)
