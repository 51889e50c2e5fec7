"""Following a copy of a wave, a piece at a time."""

import math

import numpy as np

from jaxmatch.kinds.aligner import Comparison, Ranges, Run
from jaxmatch.kinds.signals import line_fitting, significance
from jaxmatch.kinds.tiled_sequence import TiledSequence

_SHORTEST_WINDOW = 32
_STEPS_A_PIECE, _SMALLEST_STEP = 100, 16
_FOLLOWING_SURPRISE = 20.0
_WANDER = 4.0
"""Samples by which a copy may leave its line from one piece to the next, as a clock wanders."""


def largest_step(piece: int) -> int:
    """The longest insertion or deletion that is followed."""
    return max(piece // _STEPS_A_PIECE, _SMALLEST_STEP)


class WaveComparison(Comparison):
    """Two whitened streams of one channel each."""

    def __init__(
        self, query: TiledSequence, record: TiledSequence, ranges: Ranges, piece: int, frame: int
    ) -> None:
        self._query, self._record, self._piece = query, record, piece
        self._ranges, self._step = ranges, largest_step(piece)
        self._cell = max(piece // significance.CELLS, 1)
        # The first and last samples of a stream are whitened without their context.
        self._edge = min(max(frame // 2, 2 * self._cell), piece // 16)

    def confirm(self, near: Run, blur: float, needed: float) -> Run | None:
        return self._examine(near, 4 * blur, 6 * blur, needed)

    def follow(self, run: Run, direction: int) -> Run | None:
        here = run.query_end if direction > 0 else run.query_start
        limits = run.over(0, self._query.length).within(self._query.length, self._record.length)
        limit = limits.query_end if direction > 0 else limits.query_start
        if direction * (limit - here) <= 0:
            return None
        # With some of the run in the window, what follows need not stand on its own.
        back = max(self._piece // 4, self._piece - abs(limit - here))
        for behind, lag in ((min(back, run.length), _WANDER), (0, self._step)):
            ends = sorted((here - direction * behind, here + direction * (self._piece - behind)))
            found = self._examine(run.over(*ends), lag, 2 * _WANDER, _FOLLOWING_SURPRISE)
            if found is None:
                continue
            reached = found.query_end if direction > 0 else found.query_start
            if reached == limit or direction * (reached - here) > 8 * self._cell:
                new = found.over(max(found.query_start, min(here, reached)), reached)
                new = new if direction > 0 else found.over(reached, min(found.query_end, here))
                return new._replace(evidence=found.evidence * new.length / found.length)
        return None

    def _examine(self, run: Run, lag: float, drift: float, needed: float) -> Run | None:
        """The copy within a window of the query, near its line."""
        lengths = self._query.length, self._record.length
        window, run = run, run.within(*lengths)
        if run.length < _SHORTEST_WINDOW:
            return None
        leeway = line_fitting.Leeway(
            lag, drift * bool(self._ranges.speed), bool(self._ranges.frequency)
        )
        fitted, band = line_fitting.fit(self._part(run), self._record, run, leeway)
        if abs(fitted.speed - run.speed) * run.length > _WANDER:
            leeway = leeway._replace(lag=_WANDER, drift=_WANDER)
            fitted, band = line_fitting.fit(self._part(run), self._record, fitted, leeway)
        run = fitted.over(window.query_start, window.query_end).within(*lengths)
        if run.length < _SHORTEST_WINDOW:
            return None
        pair = np.stack([self._part(run), line_fitting.along(self._record, run, 0)])
        first, stop = significance.extent(pair, band, self._cell, self._edge)
        pair = pair[:, first:stop]
        surprise = (
            significance.surprise(pair, band, self._cell) if pair.size >= _SHORTEST_WINDOW else 0
        )
        if surprise < needed:
            return None
        score, reals = significance.correlation(pair), (stop - first) * (1 + np.iscomplexobj(pair))
        evidence = max(-reals / 2 * math.log(1 - 0.99 * score**2), surprise)
        run = run.over(run.query_start + first, run.query_start + stop)
        return run._replace(score=score, evidence=evidence)

    def _part(self, run: Run) -> np.ndarray:
        return self._query(run.query_start, run.query_end)


class InterleavedComparison(Comparison):
    """A comparison of mixed channels, in the positions of a stream that interleaves them."""

    def __init__(self, mixed: Comparison, channels: int) -> None:
        self._mixed, self._channels = mixed, channels

    def confirm(self, near: Run, blur: float, needed: float) -> Run | None:
        return self._widened(self._mixed.confirm(self._narrowed(near), blur, needed))

    def follow(self, run: Run, direction: int) -> Run | None:
        return self._widened(self._mixed.follow(self._narrowed(run), direction))

    def _narrowed(self, run: Run) -> Run:
        count = self._channels
        return Run(run.query_start // count, run.query_end // count, run.start / count, *run[3:])

    def _widened(self, run: Run | None) -> Run | None:
        count = self._channels
        return run and Run(
            run.query_start * count, run.query_end * count, run.start * count, *run[3:]
        )
