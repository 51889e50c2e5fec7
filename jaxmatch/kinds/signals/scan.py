"""The dense scan of a signal: a cheap bound rules out most windows, and the rest are scored.

The bound costs one correlation in single precision. It holds for a group of neighbouring windows at
once, allows for its own rounding, and so never rules out a match. Scores are in double precision.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from jaxmatch.kinds.correlate import DIRECT_UP_TO, FEW_WINDOWS_A_WIDTH
from jaxmatch.kinds.patterns import Found
from jaxmatch.kinds.signals.pearson import FULL_OVERLAP, Pearson, runs
from jaxmatch.kinds.signals.scan_bounds import Bounds

Combine = Callable[[list[np.ndarray], np.ndarray], np.ndarray]
"""Real `(n,)` scores, from each channel's and from how many channels are not dead in each window.
No score's magnitude may exceed the largest of its channels'."""


class Scorer(Pearson):
    """One channel of a query, with the bounds that a long scan needs."""

    @functools.cached_property
    def bounds(self) -> Bounds:
        return Bounds(self.query, self.cares)


def scan_channels(
    channels: list[tuple[Scorer, np.ndarray]],
    combine: Combine,
    min_score: float,
    either_sign: bool,
    origin: int,
    start: int,
    stop: int,
) -> Found:
    """The local maxima of the score that reach `min_score` and begin in `[start, stop)`.

    A window that is partly missing must score higher, as if its missing part held noise.

    Args:
        channels: For each, the query, and `(n,)` data of any numeric dtype.
        combine: Makes one score of the channels'.
        min_score: The threshold.
        either_sign: Whether the score's magnitude counts.
        origin: The position of the data's first sample.
        start: The first position to report.
        stop: One past the last.
    """
    width = channels[0][0].width
    positions, scores = [np.empty(0, np.int64)], [np.empty(0)]
    for first, last in _candidate_ranges(channels, min_score):
        scored = [query.scores(data[first : last + width - 1]) for query, data in channels]
        live = np.count_nonzero([share for _, share in scored], axis=0)
        score = combine([part for part, _ in scored], live)
        weighed = combine(
            [part * np.sqrt(np.minimum(share / FULL_OVERLAP, 1)) for part, share in scored], live
        )
        # Windows beyond the range are below the threshold, so zero can stand for them.
        evidence = np.zeros(len(score) + 2)
        evidence[1:-1] = np.abs(weighed) if either_sign else weighed
        middle = evidence[1:-1]
        is_peak = (middle >= min_score - 1e-9) & (middle > evidence[:-2]) & (middle >= evidence[2:])
        places = np.flatnonzero(is_peak)
        places = places[(places >= start - origin - first) & (places < stop - origin - first)]
        positions.append(origin + first + places)
        scores.append(np.clip(score[places], -1, 1))
    found = np.concatenate(positions)
    return Found(found, np.concatenate(scores), np.full(len(found), -1))


def _candidate_ranges(
    channels: list[tuple[Scorer, np.ndarray]], min_score: float
) -> list[tuple[int, int]]:
    """Ranges of windows outside which none can reach `min_score`."""
    width = channels[0][0].width
    count = len(channels[0][1]) - width + 1
    is_few = count <= max(DIRECT_UP_TO, width // FEW_WINDOWS_A_WIDTH)
    if is_few or not all(query.bounds.is_useful for query, _ in channels):
        return [(0, count)] if count > 0 else []
    step = channels[0][0].bounds.step
    bounds = functools.reduce(np.maximum, (query.bounds.over(data) for query, data in channels))
    ranges = [(a * step, min(b * step, count)) for a, b in runs(bounds >= min_score - 1e-6)]
    # Scoring many windows costs a transform as long as the query, so near ranges share one.
    if sum(last - first for first, last in ranges) <= DIRECT_UP_TO * (1 + count // width):
        return ranges
    cuts = [i + 1 for i, (a, b) in enumerate(itertools.pairwise(ranges)) if b[0] - a[1] > width]
    return [
        (ranges[i][0], ranges[j - 1][1]) for i, j in itertools.pairwise([0, *cuts, len(ranges)])
    ]
