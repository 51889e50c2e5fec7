"""Following a copy of a wave, a piece at a time.

In each window of the query, `line_fitting` corrects the line that the last run predicts, and
`significance` finds how far the copy goes on it, and whether chance could explain that.
"""

import abc
import math

import numpy as np

from jaxmatch.kinds.aligner import Comparison, Ranges, Run
from jaxmatch.kinds.signals import line_fitting, significance
from jaxmatch.kinds.tiled_sequence import TiledSequence

_SHORTEST_WINDOW = 32
"""Samples: two for each frame that `line_fitting` cuts a window into."""

_STEPS_A_PIECE = 100
"""An insertion or deletion of up to a piece over this is followed: 0.1 s for audio's usual piece.
So a dropped buffer stays within an alignment, and a splice starts a new one."""

_SMALLEST_STEP = 16
"""Samples of insertion or deletion that are followed however short the piece: four times
`_WANDER`."""

_FOLLOWING_SURPRISE = 20.0
"""Nats that the next window needs, for a chance of 2e-9 on each line tried. Only lines near the
last run are tried, so it need not grow with the data."""

_WANDER = 4.0
"""Samples by which a copy may leave its line from one piece to the next, as a clock wanders. More
widens the grid of every fit."""

_BLUR_LAGS = 4
"""How far in lag an anchor's line is searched, as a multiple of its blur."""

_BLUR_DRIFTS = 6
"""The same for drift. Too little of either loses copies, and a check costs about their product."""

_LEAST_ADVANCE = 8
"""Cells, of a piece's 256, by which a window must extend a run. Fewer may be only the uncertainty
in where the run ends."""


def largest_step(piece: int) -> int:
    """The longest insertion or deletion that is followed."""
    return max(piece // _STEPS_A_PIECE, _SMALLEST_STEP)


class Tracker(Comparison):
    """Follows a copy from window to window, in a query and a record of these lengths."""

    def __init__(self, lengths: tuple[int, int], ranges: Ranges, piece: int) -> None:
        self._lengths, self._ranges, self._piece = lengths, ranges, piece
        self._step, self._cell = largest_step(piece), max(piece // significance.CELLS, 1)

    def confirm(self, near: Run, blur: float, needed: float) -> Run | None:
        return self._copy_within(near, _BLUR_LAGS * blur, _BLUR_DRIFTS * blur, needed)

    def follow(self, run: Run, direction: int) -> Run | None:
        here = run.query_end if direction > 0 else run.query_start
        limits = run.over(0, self._lengths[0]).within(*self._lengths)
        limit = limits.query_end if direction > 0 else limits.query_start
        if direction * (limit - here) <= 0:
            return None
        # First overlap the run, so that a short rest need not be significant by itself. Then look
        # only beyond it, over lags wide enough for an insertion or deletion.
        back = max(self._piece // 4, self._piece - abs(limit - here))
        for behind, lag in ((min(back, run.length), _WANDER), (0, self._step)):
            ends = sorted((here - direction * behind, here + direction * (self._piece - behind)))
            found = self._copy_within(run.over(*ends), lag, 2 * _WANDER, _FOLLOWING_SURPRISE)
            if found is None:
                continue
            reached = found.query_end if direction > 0 else found.query_start
            if reached == limit or direction * (reached - here) > _LEAST_ADVANCE * self._cell:
                new = found.over(max(found.query_start, min(here, reached)), reached)
                new = new if direction > 0 else found.over(reached, min(found.query_end, here))
                return new._replace(evidence=found.evidence * new.length / found.length)
        return None

    @abc.abstractmethod
    def _copy_within(self, run: Run, lag: float, drift: float, needed: float) -> Run | None:
        """The copy in the query's range of `run`, within `lag` and `drift` samples of its line."""


class WaveComparison(Tracker):
    """Compares two whitened streams of one channel each."""

    def __init__(
        self, query: TiledSequence, record: TiledSequence, ranges: Ranges, piece: int, frame: int
    ) -> None:
        super().__init__((query.length, record.length), ranges, piece)
        self._query, self._record = query, record
        # The first and last samples of a stream are whitened without their context.
        self._edge = min(max(frame // 2, 2 * self._cell), piece // 16)

    def _copy_within(self, run: Run, lag: float, drift: float, needed: float) -> Run | None:
        window, run = run, run.within(*self._lengths)
        if run.length < _SHORTEST_WINDOW:
            return None
        leeway = line_fitting.Leeway(
            lag, drift * bool(self._ranges.speed), bool(self._ranges.frequency)
        )
        fitted, band = line_fitting.fit(self._query_part(run), self._record, run, leeway)
        # A large correction means that the first fit's frames were blurred, so fit again.
        if abs(fitted.speed - run.speed) * run.length > _WANDER:
            leeway = leeway._replace(lag=_WANDER, drift=_WANDER)
            fitted, band = line_fitting.fit(self._query_part(run), self._record, fitted, leeway)
        run = fitted.over(window.query_start, window.query_end).within(*self._lengths)
        if run.length < _SHORTEST_WINDOW:
            return None
        pair = np.stack([self._query_part(run), line_fitting.along(self._record, run, 0)])
        first, stop = significance.extent(pair, band, self._cell, self._edge)
        pair = pair[:, first:stop]
        surprise = (
            significance.surprise(pair, band, self._cell) if pair.size >= _SHORTEST_WINDOW else 0
        )
        if surprise < needed:
            return None
        score, reals = significance.correlation(pair), (stop - first) * (1 + np.iscomplexobj(pair))
        # The log likelihood ratio of correlated normal samples, kept finite for an exact copy.
        evidence = max(-reals / 2 * math.log(1 - 0.99 * score**2), surprise)
        run = run.over(run.query_start + first, run.query_start + stop)
        return run._replace(score=score, evidence=evidence)

    def _query_part(self, run: Run) -> np.ndarray:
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
