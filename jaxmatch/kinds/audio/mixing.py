"""Mixing channels into one, and resampling."""

import math

import numpy as np

from jaxmatch.extras import require


def resample(samples: np.ndarray, old_rate: int, new_rate: int) -> np.ndarray:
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
    return middle(samples) + 0.25 * samples[:, 0]


def middle(samples: np.ndarray) -> np.ndarray:
    # A sum of columns is many times faster than a reduction along the short axis.
    with np.errstate(invalid="ignore"):
        return (
            sum(samples.T[1:], samples[:, 0]) / samples.shape[1]
            if samples.shape[1] > 1
            else samples[:, 0]
        )


def side(samples: np.ndarray) -> np.ndarray:
    return (samples[:, 0] - samples[:, 1]) / 2


def side_dominates(samples: np.ndarray, ratio: float) -> bool:
    """Whether the first two channels are mostly in opposite phase, judged on every 61st sample."""
    if samples.shape[1] < 2:
        return False
    steps = np.nan_to_num(np.diff(samples[::61, :2], axis=0), posinf=0, neginf=0)
    return bool(np.abs(side(steps)).sum() > math.sqrt(ratio) * np.abs(middle(steps)).sum())
