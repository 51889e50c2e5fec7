"""Following a copy whose speed may differ, a window at a time, for waves and for rows.

In each window of the query, a subclass corrects the line that the last run predicts, and finds how
far the copy goes on it. Windows are as long as the copy has lately kept to one line.
"""

import abc
import itertools
from collections.abc import Iterator

import numpy as np

from jaxmatch.metrics.alignment import Comparison, Ranges, Run

_STEPS_A_PIECE, _SMALLEST_STEP = 100, 16
"""An insertion or deletion of up to a piece over the first is followed: 0.1 s for audio's usual
piece. So is one of the second, in samples, however short the piece: four times `WANDER`."""

_TOLERANCES_A_PIECE, _LEAST_TOLERANCE = 20, 16
"""A row ends at an unshared stretch of a piece over the first: 0.5 s for audio's usual piece. The
second, in samples, is about how exactly a run's end is known."""

_CLEAR_SCORE, _MOST_LENIENCE = 0.5, 5
"""A copy that scores less can be drowned for a while. Its tolerance grows as the inverse square of
its score, as the time to tell it from noise does, by at most this factor."""

_KEPT = 0.7
"""The share of a clear run's score at which the next window is believed without trying the others.
A window that straddles a step, or a change of sign, keeps about half."""

_FOLLOWING_SURPRISE = 20.0
"""Nats that the next window needs, for a chance of 2e-9 on each line tried. Only lines near the
last run are tried, so it need not grow with the data."""

WANDER = 4.0
"""Samples by which a copy may leave its line from one piece to the next, as a clock wanders. More
widens the grid of every fit."""

_SWERVE = 0.004
"""The change of speed from one short window to the next that is followed: a microphone that turns
round at walking pace."""

_BLUR_LAGS, _BLUR_DRIFTS = 4, 6
"""How far in lag and in drift an anchor's line is searched, as multiples of its blur. Too little of
either loses copies, and a check costs about their product."""

_ADVANCES_A_WINDOW, _LEAST_ADVANCE = 32, 8
"""A window must extend a run by its length over the first, or by up to twice that to make the
second in samples. Less may be only the uncertainty in where the run ends."""


def largest_step(piece: int) -> int:
    """The longest insertion or deletion that is followed."""
    return max(piece // _STEPS_A_PIECE, _SMALLEST_STEP)


class Tracker(Comparison):
    """Follows a copy in a query and a record.

    Args:
        lengths: Theirs.
        ranges: How far a copy may be altered.
        windows: The longest, which is a piece, and the shortest.
    """

    def __init__(self, lengths: tuple[int, int], ranges: Ranges, windows: tuple[int, int]) -> None:
        self._lengths, self._ranges = lengths, ranges
        self._piece, self._finest = windows[0], min(windows)

    def confirm(self, near: Run, blur: float, needed: float) -> Run | None:
        return self._copy_within(near, _BLUR_LAGS * blur, _BLUR_DRIFTS * blur, needed)

    def follow(self, run: Run, direction: int) -> Run | None:
        here = run.query_end if direction > 0 else run.query_start
        limits = run.over(0, self._lengths[0]).within(*self._lengths)
        limit = limits.query_end if direction > 0 else limits.query_start
        if direction * (limit - here) <= 0:
            return None
        best = None
        for attempt in self._attempts(run, abs(limit - here)):
            found = self._beyond(run, direction, limit, *attempt)
            if found and (best is None or abs(found.score) > abs(best.score)):
                best = found
            # A wrong line can pass near where it crosses the right one, but it scores far less.
            if best and (abs(run.score) < _CLEAR_SCORE or abs(best.score / run.score) > _KEPT):
                break
        # The run's own line may go on for a rest that is too short to be believed alone.
        gap = self._finest // 2
        if best:
            gap = best.query_start - here if direction > 0 else here - best.query_end
        if abs(run.score) < _CLEAR_SCORE or (best and gap <= _LEAST_TOLERANCE):
            return best
        behind = min(max(gap, self._finest), run.length)
        size = behind + gap + _LEAST_ADVANCE
        rest = self._beyond(run, direction, limit, behind, size, 1, 0)
        # That window holds a little of the copy on each side of the gap. Together those can pass
        # for one faint copy, which would take in the unshared stretch between them.
        if rest and best and rest.holes and abs(rest.score) < _CLEAR_SCORE <= abs(best.score):
            return best
        return rest or best

    def bridges(self, before: Run, after: Run) -> bool:
        gap, score = after.query_start - before.query_end, min(abs(before.score), abs(after.score))
        if score >= _CLEAR_SCORE and self._breaks(before, after):
            return False
        return gap < self._tolerance(score) or self._is_hidden(before, after)

    def finish(self, runs: list[Run], bounds: tuple[int, int]) -> tuple[list[Run], float, int]:
        scores = np.array([self._score(run) if run.holes else run.score for run in runs])
        lengths = np.array([run.length for run in runs])
        # A short gap counts as unshared. A longer one is within a row only if it is hidden.
        gaps = (after.query_start - run.query_end for run, after in itertools.pairwise(runs))
        span = lengths.sum() + sum(gap for gap in gaps if 0 < gap < self._tolerance(0))
        return runs, float(np.copysign(np.abs(scores) @ lengths / span, scores @ lengths)), -1

    def _beyond(
        self, run: Run, direction: int, limit: int, behind: int, size: int, lag: float, drift: float
    ) -> Run | None:
        """What one of `_attempts` adds to a run, whose line ends at `limit` in the query."""
        here = run.query_end if direction > 0 else run.query_start
        ends = sorted((here - direction * behind, here + direction * (size - behind)))
        if (found := self._copy_within(run.over(*ends), lag, drift, _FOLLOWING_SURPRISE)) is None:
            return None
        reached = found.query_end if direction > 0 else found.query_start
        least = max(size // _ADVANCES_A_WINDOW, min(_LEAST_ADVANCE, 2 * size // _ADVANCES_A_WINDOW))
        if reached != limit and direction * (reached - here) <= least:
            return None
        new = found.over(max(found.query_start, min(here, reached)), reached)
        new = new if direction > 0 else found.over(reached, min(found.query_end, here))
        return new._replace(evidence=found.evidence * new.length / found.length)

    def _breaks(self, before: Run, after: Run) -> bool:
        """Whether two clear runs differ in sign, or by a step that a line would take for speed."""
        middle = (before.query_end + after.query_start) / 2
        gap = after.query_start - before.query_end
        slack = self.line_tolerance / 2 * (1 + max(gap, 0) / min(before.length, after.length))
        return before.score * after.score < 0 or abs(after.at(middle) - before.at(middle)) > slack

    def _attempts(self, run: Run, rest: int) -> Iterator[tuple[int, int, float, float]]:
        """Windows beyond a run, cheapest first: the overlap, size, lag and drift of each."""
        piece, finest, step = self._piece, self._finest, largest_step(self._piece)
        # The first overlaps the run, so that a short rest need not be significant by itself.
        size = min(max(2 * run.length, finest), piece)
        yield min(max(size // 4, size - rest), run.length), size, WANDER, 2 * WANDER
        if finest < piece:
            if _SWERVE * finest > 2 * WANDER and self._ranges.speed:
                yield 0, finest // 2, WANDER, _SWERVE * finest / 2
            yield 0, finest, step, WANDER / 2
        if rest > finest or finest == piece:
            yield 0, piece, step, WANDER

    def _tolerance(self, score: float) -> float:
        """The longest unshared stretch within a row of this score."""
        lenience = min(max(_CLEAR_SCORE / max(abs(score), 1e-3), 1) ** 2, _MOST_LENIENCE)
        return max(lenience * self._piece / _TOLERANCES_A_PIECE, _LEAST_TOLERANCE)

    @abc.abstractmethod
    def _copy_within(self, run: Run, lag: float, drift: float, needed: float) -> Run | None:
        """The copy in the query's range of `run`, within `lag` and `drift` samples of its line."""

    @abc.abstractmethod
    def _score(self, run: Run) -> float:
        """A run's, measured afresh."""

    @abc.abstractmethod
    def _is_hidden(self, before: Run, after: Run) -> bool:
        """Whether a copy could go on between two runs and yet not show, as in a pause."""


class InterleavedComparison(Comparison):
    """A comparison of mixed channels, in the positions of a stream that interleaves them."""

    def __init__(self, mixed: Comparison, channels: int) -> None:
        self._mixed, self._channels = mixed, channels
        self.line_tolerance = mixed.line_tolerance * channels

    def confirm(self, near: Run, blur: float, needed: float) -> Run | None:
        found = self._mixed.confirm(self._narrowed(near), blur, needed)
        return found and self._widened(found)

    def follow(self, run: Run, direction: int) -> Run | None:
        found = self._mixed.follow(self._narrowed(run), direction)
        return found and self._widened(found)

    def bridges(self, before: Run, after: Run) -> bool:
        return self._mixed.bridges(self._narrowed(before), self._narrowed(after))

    def finish(self, runs: list[Run], bounds: tuple[int, int]) -> tuple[list[Run], float, int]:
        return runs, *self._mixed.finish([*map(self._narrowed, runs)], bounds)[1:]

    def _narrowed(self, run: Run) -> Run:
        count = self._channels
        return Run(run.query_start // count, run.query_end // count, run.start / count, *run[3:])

    def _widened(self, run: Run) -> Run:
        count = self._channels
        wide = Run(run.query_start * count, run.query_end * count, run.start * count, *run[3:])
        return wide._replace(holes=tuple((a * count, b * count) for a, b in run.holes))
