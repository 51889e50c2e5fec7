"""Sound at another sample rate, and with its channels mixed into one."""

import math

import numpy as np

from jaxmatch.data.sources import Source, channels_of, pieces, read_padded
from jaxmatch.extras import require

NOMINAL_RATE = 8000
"""Hertz. An index of sound counts its query length at this rate. Stored indexes depend on it."""

MAX_SAMPLE_RATE = 10**7
"""Hertz. It is far above any recorder's rate, and only catches a mistaken value."""

_MAX_VALUES_READ = 2**23
"""Values of a record, over all its channels, that are resampled at once: 32 MB of float32."""

_FILTER_MARGIN = 256
"""Resampled samples at each end of a stretch that the resampler's filter may spoil.

They are made and dropped, so that stretches join without a seam.
"""

_LOOKBACK_SECONDS = 3
"""How far before a range `read_mono` may read. It starts at an instant that both rates sample,
which may be a second earlier, and it adds margins."""

_FIRST_CHANNEL_EXTRA = 0.25
"""The first channel's weight in the mix, beyond its part of the mean. A pair in opposite phase is
left at this amplitude. Stored sketches depend on it."""


def resampled_length(length: int, sample_rate: float | None, new_rate: int) -> int:
    """Return how many samples at `new_rate` last as long as `length` samples at `sample_rate`."""
    return round(length / ((sample_rate or new_rate) / new_rate))


def resampling_lookback(sample_rate: float | None) -> int:
    """Return the most samples before a range that are read in order to resample it."""
    return math.ceil(_LOOKBACK_SECONDS * (sample_rate or 0))


def read_mono(source: Source, rate: int, start: int, stop: int) -> np.ndarray:
    """Return samples `[start, stop)` of a recording that is mixed to one channel and resampled.

    Gaps, and all that lies outside the recording, are silence.
    """
    # A block at the record's own rate and channels is hundreds of megabytes, so read it in parts.
    values_per_sample = (source.sample_rate or rate) / rate * channels_of(source.data)
    longest = max(int(_MAX_VALUES_READ / values_per_sample), 16 * _FILTER_MARGIN)
    spans = pieces(max(stop - start, 1), longest)
    parts = [_read_mono_part(source, rate, start + span.start, start + span.stop) for span in spans]
    return np.concatenate(parts)[: stop - start]


def _read_mono_part(source: Source, rate: int, start: int, stop: int) -> np.ndarray:
    own_rate = int(source.sample_rate or rate)
    # Reading from an instant that both rates sample keeps every stretch on one grid.
    new_period = rate // math.gcd(own_rate, rate)
    own_period = own_rate // math.gcd(own_rate, rate)
    first = (start - _FILTER_MARGIN) // new_period
    last = (stop + _FILTER_MARGIN) // new_period + 1
    dtype = np.result_type(source.data.dtype, np.float32)
    mixed = lopsided_mix(read_padded(source.data, first * own_period, last * own_period, dtype))
    if not (is_known := np.isfinite(mixed)).all():
        mixed = np.where(is_known, mixed, 0)
    return resample(mixed, own_rate, rate)[start - first * new_period : stop - first * new_period]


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
