"""Tracking: follow a copy whose speed may differ, a window at a time, in signals and in vectors.

A run is a gapless part of an alignment. It lies on a line,

    record position = start + speed * (query position - query_start)

To extend a run, its line is carried on over the next window of the query. A subclass corrects that
prediction within a given lag (a shift, in samples) and drift (a change of that shift from one end
of the window to the other), and finds how far the copy goes on the corrected line. If that fails,
windows that allow a larger lag or drift are tried, which cross an insertion, a deletion or a change
of speed. Windows are as long as the copy has lately kept to one line, and at most a piece: the
length of the parts in which the query was probed.

Significance is minus the log of a false-alarm probability, in nats.
"""

import abc
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.metrics.alignment import Comparison, Ranges, Run

_MAX_INDEL_FRACTION = 0.01
"""The longest insertion or deletion that is followed, as a fraction of a piece: 0.1 s for audio's
usual piece."""

_MIN_INDEL_LIMIT = 16
"""Samples of insertion or deletion that are followed however short the piece: four times
`MAX_WANDER`."""

_GAP_TOLERANCE_DIVISOR = 20
"""A row of the result ends at an unshared stretch of a piece's length divided by this: 0.5 s for
audio's usual piece."""

_MIN_GAP_TOLERANCE = 16
"""Samples in the shortest unshared stretch that can end a row: about how exactly a run's end is
known."""

_CLEAR_SCORE = 0.5
"""The score from which a copy is clear. One that scores less can be drowned for a while."""

_MAX_TOLERANCE_FACTOR = 5
"""Below `_CLEAR_SCORE`, the tolerance for unshared stretches grows as the inverse square of the
score, as the time to tell a copy from noise does. It grows by at most this factor."""

_MIN_SCORE_RATIO = 0.7
"""The fraction of a clear run's score at which the next window is accepted without trying the
others. A window that straddles a step, or a change of sign, keeps about half."""

_MIN_WINDOW_SIGNIFICANCE = 20.0
"""Nats that the next window needs, for a chance of 2e-9 on each line tried. Only lines near the
last run are tried, so it need not grow with the data."""

MAX_WANDER = 4.0
"""Samples by which a copy may leave its line from one piece to the next, as a clock wanders. More
widens the grid of every fit."""

_MAX_SPEED_JUMP = 0.004
"""The change of speed from one short window to the next that is followed: a microphone that turns
round at walking pace."""

_LAG_PER_BLUR = 4
"""How far in lag an anchor's line is searched, as a multiple of how far it may be off. Too little
loses copies."""

_DRIFT_PER_BLUR = 6
"""How far in drift an anchor's line is searched, as a multiple of how far it may be off. Too little
loses copies, and a check costs about the product of this and `_LAG_PER_BLUR`."""

_ADVANCE_DIVISOR = 32
"""A window must extend a run by more than its own length divided by this. Less may be only the
uncertainty in where the run ends."""

_MIN_ADVANCE = 8
"""Samples to which that requirement is raised in a short window, though it is at most doubled."""


def largest_step(piece: int) -> int:
    """Return the longest insertion or deletion that is followed, for pieces of this length."""
    return max(int(piece * _MAX_INDEL_FRACTION), _MIN_INDEL_LIMIT)


class _TrackingWindow(NamedTuple):
    """A range of the query in which a run's continuation is sought. All fields count samples.

    Attributes:
        overlap: How much of it lies over the run.
        size: Its whole length.
        lag: How far the copy may lie off the run's line, at the window's middle.
        drift: By how much that lag may change from one end of the window to the other.
    """

    overlap: int
    size: int
    lag: float
    drift: float


class Tracker(Comparison):
    """Follows a copy through a query and a record. A subclass compares them within one window.

    Args:
        lengths: The query's length and the record's.
        ranges: How far a copy may be altered.
        windows: The length of the longest window, which is a piece, and of the shortest.
    """

    def __init__(self, lengths: tuple[int, int], ranges: Ranges, windows: tuple[int, int]) -> None:
        self._query_length, self._record_length = lengths
        self._ranges = ranges
        self._piece = windows[0]
        self._shortest_window = min(windows)

    def confirm(self, near: Run, blur: float, needed: float) -> Run | None:
        """Return the copy near an anchor's line, or None if it is less significant than needed."""
        return self._copy_within(near, _LAG_PER_BLUR * blur, _DRIFT_PER_BLUR * blur, needed)

    def follow(self, run: Run, direction: int) -> Run | None:
        """Return the next run after this one (direction 1) or before it (-1), or None."""
        here = _leading_end(run, direction)
        limit = _leading_end(self._clipped(run.over(0, self._query_length)), direction)
        if direction * (limit - here) <= 0:
            return None
        best = self._best_continuation(run, direction, limit)
        if abs(run.score) < _CLEAR_SCORE:
            return best
        if best is None:
            gap = self._shortest_window // 2
        else:
            gap = best.query_start - here if direction > 0 else here - best.query_end
            if gap <= _MIN_GAP_TOLERANCE:
                return best
        # The run's own line may go on into the gap, for a stretch too short to be believed alone.
        overlap = min(max(gap, self._shortest_window), run.length)
        window = _TrackingWindow(overlap, size=overlap + gap + _MIN_ADVANCE, lag=1, drift=0)
        rest = self._continuation(run, direction, limit, window)
        # That window holds a little of the copy on each side of the gap. Together those can pass
        # for one faint copy, which would take in the unshared stretch between them.
        if rest and best and rest.holes and abs(rest.score) < _CLEAR_SCORE <= abs(best.score):
            return best
        return rest or best

    def bridges(self, before: Run, after: Run) -> bool:
        """Return whether one row of the result may span the gap between two runs."""
        score = min(abs(before.score), abs(after.score))
        if score >= _CLEAR_SCORE and self._is_break(before, after):
            return False
        gap = after.query_start - before.query_end
        return gap < self._gap_tolerance(score) or self._is_hidden(before, after)

    def finish(self, runs: list[Run], bounds: tuple[int, int]) -> tuple[list[Run], float, int]:
        """Return the runs unchanged, their mean score, and -1, since edits are not counted."""
        scores = np.array([self._score(run) if run.holes else run.score for run in runs])
        lengths = np.array([run.length for run in runs])
        # A short gap counts as unshared. A longer one is within a row only if it is hidden.
        gaps = (after.query_start - run.query_end for run, after in itertools.pairwise(runs))
        span = lengths.sum() + sum(gap for gap in gaps if 0 < gap < self._gap_tolerance(0))
        score = np.copysign(np.abs(scores) @ lengths / span, scores @ lengths)
        return runs, float(score), -1

    def _clipped(self, run: Run) -> Run:
        """Return the part of a run that lies within both the query and the record."""
        return run.within(self._query_length, self._record_length)

    def _best_continuation(self, run: Run, direction: int, limit: int) -> Run | None:
        """Try windows beyond a run until one is convincing, and return the best that any found."""
        best = None
        for window in self._windows(run, room=abs(limit - _leading_end(run, direction))):
            found = self._continuation(run, direction, limit, window)
            if found and (best is None or abs(found.score) > abs(best.score)):
                best = found
            # A wrong line can pass near where it crosses the right one, but it scores far less.
            is_faint = abs(run.score) < _CLEAR_SCORE
            if best and (is_faint or abs(best.score / run.score) > _MIN_SCORE_RATIO):
                break
        return best

    def _continuation(
        self, run: Run, direction: int, limit: int, window: _TrackingWindow
    ) -> Run | None:
        """Return the part of the copy that one window adds to a run, or None if it adds too little.

        `limit` is the query position at which the run's line leaves the query or the record.
        """
        here = _leading_end(run, direction)
        behind = here - direction * window.overlap
        predicted = run.over(*sorted((behind, behind + direction * window.size)))
        found = self._copy_within(predicted, window.lag, window.drift, _MIN_WINDOW_SIGNIFICANCE)
        if found is None:
            return None
        reached = _leading_end(found, direction)
        min_advance = max(
            window.size // _ADVANCE_DIVISOR, min(_MIN_ADVANCE, 2 * window.size // _ADVANCE_DIVISOR)
        )
        if reached != limit and direction * (reached - here) <= min_advance:
            return None
        if direction > 0:
            added = found.over(max(found.query_start, min(here, reached)), reached)
        else:
            added = found.over(reached, min(found.query_end, here))
        return added._replace(evidence=found.evidence * added.length / found.length)

    def _is_break(self, before: Run, after: Run) -> bool:
        """Return whether two runs differ in sign, or by a step that a line would take for speed."""
        middle = (before.query_end + after.query_start) / 2
        gap = after.query_start - before.query_end
        slack = self.line_tolerance / 2 * (1 + max(gap, 0) / min(before.length, after.length))
        return before.score * after.score < 0 or abs(after.at(middle) - before.at(middle)) > slack

    def _windows(self, run: Run, room: int) -> Iterator[_TrackingWindow]:
        """Yield the windows to try beyond a run, cheapest first. `room` samples are left there."""
        piece, shortest = self._piece, self._shortest_window
        step = largest_step(piece)
        # The first overlaps the run, so that a short remainder need not be significant by itself.
        size = min(max(2 * run.length, shortest), piece)
        overlap = min(max(size // 4, size - room), run.length)
        yield _TrackingWindow(overlap, size, lag=MAX_WANDER, drift=2 * MAX_WANDER)
        if shortest < piece:
            jump = _MAX_SPEED_JUMP * shortest
            if jump > 2 * MAX_WANDER and self._ranges.speed:
                yield _TrackingWindow(overlap=0, size=shortest // 2, lag=MAX_WANDER, drift=jump / 2)
            yield _TrackingWindow(overlap=0, size=shortest, lag=step, drift=MAX_WANDER / 2)
        if room > shortest or shortest == piece:
            yield _TrackingWindow(overlap=0, size=piece, lag=step, drift=MAX_WANDER)

    def _gap_tolerance(self, score: float) -> float:
        """Return the length of the unshared stretch that ends a row of this score, in samples."""
        factor = min(max(_CLEAR_SCORE / max(abs(score), 1e-3), 1) ** 2, _MAX_TOLERANCE_FACTOR)
        return max(factor * self._piece / _GAP_TOLERANCE_DIVISOR, _MIN_GAP_TOLERANCE)

    @abc.abstractmethod
    def _copy_within(self, run: Run, lag: float, drift: float, needed: float) -> Run | None:
        """Return the copy in the query's range of `run`, within `lag` and `drift` of its line.

        Return None if its significance is under `needed`.
        """

    @abc.abstractmethod
    def _score(self, run: Run) -> float:
        """Measure a run's score afresh, from the data."""

    @abc.abstractmethod
    def _is_hidden(self, before: Run, after: Run) -> bool:
        """Return whether a copy could go on between two runs and yet not show, as in a pause."""


def _leading_end(run: Run, direction: int) -> int:
    """Return the query position of a run's end (direction 1) or of its start (-1)."""
    return run.query_end if direction > 0 else run.query_start


class InterleavedComparison(Comparison):
    """Adapts a comparison that counts time steps to a stream that interleaves several channels.

    Positions are divided by `channels` on the way in, and multiplied by it on the way out.
    """

    def __init__(self, inner: Comparison, channels: int) -> None:
        self._inner = inner
        self._channels = channels
        self.line_tolerance = inner.line_tolerance * channels

    def confirm(self, near: Run, blur: float, needed: float) -> Run | None:
        found = self._inner.confirm(self._to_inner(near), blur, needed)
        return None if found is None else self._to_stream(found)

    def follow(self, run: Run, direction: int) -> Run | None:
        found = self._inner.follow(self._to_inner(run), direction)
        return None if found is None else self._to_stream(found)

    def bridges(self, before: Run, after: Run) -> bool:
        return self._inner.bridges(self._to_inner(before), self._to_inner(after))

    def finish(self, runs: list[Run], bounds: tuple[int, int]) -> tuple[list[Run], float, int]:
        _, score, edits = self._inner.finish([self._to_inner(run) for run in runs], bounds)
        return runs, score, edits

    def _to_inner(self, run: Run) -> Run:
        """Return a run in time steps. Its holes are not converted: only their presence is read."""
        return run._replace(
            query_start=run.query_start // self._channels,
            query_end=run.query_end // self._channels,
            start=run.start / self._channels,
        )

    def _to_stream(self, run: Run) -> Run:
        """Return a run in the positions of the interleaved stream."""
        channels = self._channels
        return run._replace(
            query_start=run.query_start * channels,
            query_end=run.query_end * channels,
            start=run.start * channels,
            holes=tuple((first * channels, stop * channels) for first, stop in run.holes),
        )
