"""The colour of a signal: its mean power spectrum, once each frame has been normalised.

An index stores the colour, so that a query can be filtered to suit the data. It is stored as text,
with two hex digits for each bin of a frame's transform. They give the bin's depth, in decibels:

    depth = round(-10 * log10(power / highest power))

So white data is all zeros. This module measures a colour, reads one, and applies a filter that is
given on the same bins.
"""

import re
from collections.abc import Iterable

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array, fft_for

_MAX_DEPTH = 60
"""Decibels below the strongest bin that are told apart. Normalising leaks about as much."""

_MAX_WHITE_RATIO = 1.5
"""The strongest bin's power over the weakest's, below which the colour is stored as white: 1.8 dB.
A filter would gain little there, and white data then shares one encoder."""

_SMOOTHING_SIGMAS = 4
"""Standard errors by which a wider mean may differ from a bin's power and still replace it. With
fewer, noise passes for colour; with more, faint lines are smoothed away."""

_FILTER_TILES = 4
"""A long stream is filtered in this many tiles, since transforms vectorise across 4."""

_FILTER_MARGIN_FRAMES = 2
"""Frames of its neighbours that a tile holds at each end. The filter's response is negligible
beyond them."""


class ValidColours:
    """The set of all valid colour strings, against which `in` checks a stored one."""

    def __contains__(self, text: object) -> bool:
        return bool(re.fullmatch("([0-3][0-9a-f])*", str(text)))


def spectra(frames: np.ndarray) -> np.ndarray:
    """Return the transforms of `(..., frame)` samples: one-sided if they are real."""
    fft = fft_for(frames)
    return fft.fft(frames) if np.iscomplexobj(frames) else fft.rfft(frames)


def bin_weights(frame: int, is_complex: bool) -> np.ndarray:
    """Return the fraction of all frequencies that each bin stands for, `(bins,)`.

    In a one-sided spectrum, each bin but the first and last also stands for its mirror image.
    """
    if is_complex:
        return np.full(frame, 1 / frame)
    return np.concatenate([[1], np.full(frame // 2 - 1, 2), [1]]) / frame


def measure(stretches: Iterable[np.ndarray], frame: int, is_complex: bool) -> str:
    """Return the colour of normalised `(frames, frame)` stretches: white, unless plainly not."""
    power = np.zeros(len(bin_weights(frame, is_complex)))
    count = 0
    for frames in stretches:
        power += np.square(np.abs(spectra(frames))).sum(axis=0)
        count += int(np.count_nonzero(frames.any(axis=1)))
    # Normalising empties the lowest bin, so the data's own power there is taken from the next.
    power[0] = (power[1] + power[-1]) / 2 if is_complex else power[1]
    white = "00" * len(power)
    if not count:
        return white
    power = _smoothed(power, count)
    if power.max() < _MAX_WHITE_RATIO * power.min():
        return white
    decibels = -10 * np.log10(np.maximum(power / power.max(), 10 ** (-_MAX_DEPTH / 10)))
    return np.rint(decibels).astype(np.uint8).tobytes().hex()


def depths(colour: str) -> np.ndarray:
    """Return each bin's decibels below the strongest, as uint8 `(bins,)`."""
    return np.frombuffer(bytes.fromhex(colour), np.uint8)


def power(colour: str, frame: int) -> np.ndarray:
    """Return each bin's power over the mean power, `(bins,)`."""
    levels = 10 ** (depths(colour) / -10)
    return levels / (levels * bin_weights(frame, is_complex=len(levels) == frame)).sum()


def _smoothed(power: np.ndarray, count: int) -> np.ndarray:
    """Smooth a `(bins,)` spectrum, summed over `count` frames, as far as its own noise allows.

    Each bin takes ever wider local means, until one differs significantly from the one before.
    """
    sums = np.concatenate([[0], np.cumsum(power)])
    bins = np.arange(len(power))
    result = power
    measurements = np.full(len(power), count)
    is_widening = np.ones(len(power), bool)
    for reach in (1, 4, 16, 64):
        low = np.maximum(bins - reach, 0)
        high = np.minimum(bins + reach + 1, len(power))
        means = (sums[high] - sums[low]) / (high - low)
        tolerance = _SMOOTHING_SIGMAS * np.minimum(means, result) / np.sqrt(measurements)
        is_widening &= np.abs(means - result) <= tolerance
        result = np.where(is_widening, means, result)
        measurements = count * (high - low)
    return result


def filtered(stream: Array, gains: Array, frame: int) -> Array:
    """Return `(n,)` interleaved samples after a time-invariant filter of zero phase.

    `gains` is `(channels, bins)`: each channel's response at the bins of a frame's transform. Both
    arrays may be JAX's or NumPy's.
    """
    channels = len(gains)
    samples = arrays.padded(stream, 0, -len(stream) % channels).reshape(-1, channels).T
    gains = gains.astype(np.float32)
    is_flat = (gains == gains[:, :1]).all()
    result = arrays.branch(
        is_flat, lambda: samples * gains[:, :1], lambda: _overlap_save(samples, gains, frame)
    )
    return result.T.ravel()[: len(stream)]


def _overlap_save(samples: Array, gains: Array, frame: int) -> Array:
    """Filter `(channels, n)` samples a tile at a time, with the gains interpolated linearly."""
    xp = arrays.namespace(samples, gains)
    forward, inverse = arrays.transforms_for(samples, np.iscomplexobj(samples))
    channels, count = samples.shape
    margin = _FILTER_MARGIN_FRAMES * frame
    tiles = _FILTER_TILES if count > 2 * _FILTER_TILES * margin else 1
    # A tile is a whole number of frames, so that as many bins lie between each two of the gains.
    frames = arrays.fast_length(-(-count // (tiles * frame)) + 2 * _FILTER_MARGIN_FRAMES)
    size = frames * frame
    hop = size - 2 * margin
    fractions = np.arange(frames, dtype=np.float32) / frames
    fine_gains = gains[..., None] + (xp.roll(gains, -1, axis=1) - gains)[..., None] * fractions
    padded = arrays.padded(samples.T, margin, tiles * hop + margin - count)
    tile_spectra = forward(arrays.overlapping(padded, tiles, size, hop).swapaxes(1, 2))
    tile_spectra *= fine_gains.reshape(channels, -1)[:, : tile_spectra.shape[2]]
    kept = inverse(tile_spectra, size)[..., margin:-margin]
    return kept.swapaxes(0, 1).reshape(channels, -1)[:, :count]
