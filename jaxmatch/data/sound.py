"""Resampling sound, and mixing its channels into one.

A sample that is not finite is a gap. As in mid/side stereo, the *middle* is the mean of the
channels, and the *side* is half the difference of the first two.
"""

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

_MIN_PART_SAMPLES = 16 * _FILTER_MARGIN
"""The lowest limit on the resampled samples in one part, so that its margins stay a small share."""

_LOOKBACK_SECONDS = 3
"""How far before a range `read_mono` may read. It starts at an instant that both rates sample,
which may be a second earlier, and it adds margins."""

_FIRST_CHANNEL_EXTRA_WEIGHT = 0.25
"""The first channel's weight in the mix, beyond its part of the mean. A pair in opposite phase is
left at this amplitude. Stored sketches depend on it."""

_SIDE_TEST_STRIDE = 61
"""`side_dominates` looks at one sample in this many, to be quick."""


def resampled_length(length: int, sample_rate: float | None, new_rate: int) -> int:
    """Return how many samples at `new_rate` last as long as `length` samples at `sample_rate`."""
    return round(length / ((sample_rate or new_rate) / new_rate))


def resampling_lookback(sample_rate: float | None) -> int:
    """Return the most samples before a range that are read in order to resample it."""
    return math.ceil(_LOOKBACK_SECONDS * (sample_rate or 0))


def read_mono(source: Source, rate: int, start: int, stop: int) -> np.ndarray:
    """Return samples `[start, stop)` of a recording that is mixed to one channel and resampled.

    The range counts samples at the new `rate`. Gaps, and all that lies outside the recording, are
    silence.
    """
    # A block at the record's own rate and channels is hundreds of megabytes, so read it in parts.
    values_per_sample = (source.sample_rate or rate) / rate * channels_of(source.data)
    longest = max(int(_MAX_VALUES_READ / values_per_sample), _MIN_PART_SAMPLES)
    spans = pieces(max(stop - start, 1), longest)
    parts = [_read_mono_part(source, rate, start + span.start, start + span.stop) for span in spans]
    return np.concatenate(parts)[: stop - start]


def _read_mono_part(source: Source, rate: int, start: int, stop: int) -> np.ndarray:
    """Compute `read_mono` for a range that is short enough to be read at once."""
    own_rate = int(source.sample_rate or rate)
    # The two rates sample the same instant once a period: `period` new samples, or `own_period` of
    # the record's. Reading whole periods keeps every part on the same grid of new samples.
    period = rate // math.gcd(own_rate, rate)
    own_period = own_rate // math.gcd(own_rate, rate)
    first_period = (start - _FILTER_MARGIN) // period
    stop_period = (stop + _FILTER_MARGIN) // period + 1
    dtype = np.result_type(source.data.dtype, np.float32)
    own_range = (first_period * own_period, stop_period * own_period)
    mixed = lopsided_mix(read_padded(source.data, *own_range, dtype))
    if not (is_known := np.isfinite(mixed)).all():
        mixed = np.where(is_known, mixed, 0)
    origin = first_period * period
    return resample(mixed, own_rate, rate)[start - origin : stop - origin]


def resample(samples: np.ndarray, old_rate: int, new_rate: int) -> np.ndarray:
    """Return float `(n,)` samples resampled from `old_rate` to `new_rate`, in hertz."""
    if old_rate == new_rate:
        return samples
    # The resampler works in single precision, so extreme levels are brought into range for it.
    peak = max(samples.max(), -samples.min())
    if samples.dtype == np.float32 and 1e-10 < peak < 1e10:
        return require("soxr", "audio").resample(samples, old_rate, new_rate)
    peak = peak or 1
    return require("soxr", "audio").resample(samples / peak, old_rate, new_rate) * peak


def lopsided_mix(samples: np.ndarray) -> np.ndarray:
    """Mix `(n, channels)` samples into `(n,)`: their mean, plus a little more of the first channel.

    The plain mean would cancel a pair of channels in opposite phase. `(n,)` samples are unchanged.
    """
    if samples.ndim == 1:
        return samples
    mean, first = middle(samples), samples[:, 0]
    if not (is_known := np.isfinite(first)).all():
        first = np.where(is_known, first, mean)
    return mean + _FIRST_CHANNEL_EXTRA_WEIGHT * first


def middle(samples: np.ndarray) -> np.ndarray:
    """Return the `(n,)` mean of `(n, channels)` samples, leaving out those that are not finite."""
    if samples.shape[1] == 1:
        return samples[:, 0]
    with np.errstate(invalid="ignore"):
        # A sum of columns is many times faster than a reduction along the short axis.
        mean = sum(samples.T[1:], samples[:, 0]) / samples.shape[1]
        if not (is_complete := np.isfinite(mean)).all():
            gapped = samples[~is_complete]
            is_known = np.isfinite(gapped)
            mean[~is_complete] = gapped.sum(axis=1, where=is_known) / is_known.sum(axis=1)
    return mean


def side(samples: np.ndarray) -> np.ndarray:
    """Return half the difference of the first two channels of `(n, channels)` samples."""
    return (samples[:, 0] - samples[:, 1]) / 2


def side_dominates(samples: np.ndarray, ratio: float) -> bool:
    """Return whether the side of `(n, channels)` samples has over `ratio` times the middle's power.

    This is a rough test. It compares the summed magnitudes of the differences between widely spaced
    samples, which is quick and ignores a constant offset.
    """
    if samples.shape[1] < 2:
        return False
    steps = np.nan_to_num(np.diff(samples[::_SIDE_TEST_STRIDE, :2], axis=0), posinf=0, neginf=0)
    return bool(np.abs(side(steps)).sum() > math.sqrt(ratio) * np.abs(middle(steps)).sum())
