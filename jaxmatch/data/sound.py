"""Mixing channels into one, and resampling."""

import math

import numpy as np

from jaxmatch.extras import require

_FIRST_CHANNEL_EXTRA = 0.25
"""The first channel's weight in the mix, beyond its part of the mean. A pair in opposite phase is
left at this amplitude. Stored sketches depend on it."""


def resample(samples: np.ndarray, old_rate: int, new_rate: int) -> np.ndarray:
    """Float `(n,)` samples at another rate."""
    if old_rate == new_rate:
        return samples
    # The resampler works in single precision, so extreme levels are brought into range for it.
    peak = max(samples.max(), -samples.min())
    if samples.dtype == np.float32 and 1e-10 < peak < 1e10:
        return require("soxr", "audio").resample(samples, old_rate, new_rate)
    peak = peak or 1
    return require("soxr", "audio").resample(samples / peak, old_rate, new_rate) * peak


def lopsided_mix(samples: np.ndarray) -> np.ndarray:
    """One channel of `(n,)` or `(n, channels)`. The first counts extra, so a pair never cancels."""
    if samples.ndim == 1:
        return samples
    mean, first = middle(samples), samples[:, 0]
    if not (is_known := np.isfinite(first)).all():
        first = np.where(is_known, first, mean)
    return mean + _FIRST_CHANNEL_EXTRA * first


def middle(samples: np.ndarray) -> np.ndarray:
    """The `(n,)` mean of `(n, channels)` samples, over the channels that are not missing."""
    if samples.shape[1] == 1:
        return samples[:, 0]
    with np.errstate(invalid="ignore"):
        # A sum of columns is many times faster than a reduction along the short axis.
        mean = sum(samples.T[1:], samples[:, 0]) / samples.shape[1]
        if not (is_whole := np.isfinite(mean)).all():
            is_known = np.isfinite(rows := samples[~is_whole])
            mean[~is_whole] = rows.sum(axis=1, where=is_known) / is_known.sum(axis=1)
    return mean


def side(samples: np.ndarray) -> np.ndarray:
    """Half the difference of the first two of `(n, channels)` samples, `(n,)`."""
    return (samples[:, 0] - samples[:, 1]) / 2


def side_dominates(samples: np.ndarray, ratio: float) -> bool:
    """Whether the side has over about `ratio` times the middle's power.

    It is judged on the steps between every 61st sample, which is quick and ignores an offset.
    """
    if samples.shape[1] < 2:
        return False
    steps = np.nan_to_num(np.diff(samples[::61, :2], axis=0), posinf=0, neginf=0)
    return bool(np.abs(side(steps)).sum() > math.sqrt(ratio) * np.abs(middle(steps)).sum())
