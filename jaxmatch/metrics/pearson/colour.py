"""The colour of a normalised stream: its mean power in each bin of a frame, in whole decibels."""

import re
from collections.abc import Iterable

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array, fft_for

_DEEPEST = 60
"""Decibels below the loudest bin that are told apart. Normalising leaks about as much."""

_NEARLY_WHITE = 1.5
"""The loudest bin's power over the quietest's, below which the colour is stored as white: 1.8 dB. A
filter would gain little there, and white data then shares one encoder."""

_SMOOTHING_SIGMAS = 4
"""Standard errors by which a wider mean may differ from a bin's power and still replace it. With
fewer, noise passes for colour; with more, faint lines are smoothed away."""


_FILTER_PARTS, _FILTER_FRAMES = 4, 2
"""A long stream is filtered in this many parts, since transforms vectorise across 4. Each has this
many frames of its neighbours, beyond which the filter's response is negligible."""


class Spelled:
    """The set of all valid colour strings: two hex digits a bin, its decibels below the peak."""

    def __contains__(self, text: object) -> bool:
        return bool(re.fullmatch("([0-3][0-9a-f])*", str(text)))


def spectra(frames: np.ndarray) -> np.ndarray:
    """The transforms of `(..., frame)` samples: one-sided if they are real."""
    fft = fft_for(frames)
    return (fft.fft if np.iscomplexobj(frames) else fft.rfft)(frames)


def bin_weights(frame: int, is_complex: bool) -> np.ndarray:
    """The share of all frequencies that each bin stands for, `(bins,)`."""
    if is_complex:
        return np.full(frame, 1 / frame)
    return np.concatenate([[1], np.full(frame // 2 - 1, 2), [1]]) / frame


def measure(stretches: Iterable[np.ndarray], frame: int, is_complex: bool) -> str:
    """The colour of normalised `(frames, frame)` stretches. White, unless it plainly differs."""
    power, count = np.zeros(len(bin_weights(frame, is_complex))), 0
    for frames in stretches:
        power += np.square(np.abs(spectra(frames))).sum(axis=0)
        count += int(np.count_nonzero(frames.any(axis=1)))
    # Normalising empties the lowest bin, so the data's own power there is taken from the next.
    power[0] = (power[1] + power[-1]) / 2 if is_complex else power[1]
    if not count:
        return "00" * len(power)
    power = _smoothed(power, count)
    if power.max() < _NEARLY_WHITE * power.min():
        return "00" * len(power)
    depths = -10 * np.log10(np.maximum(power / power.max(), 10 ** (-_DEEPEST / 10)))
    return np.rint(depths).astype(np.uint8).tobytes().hex()


def depths(colour: str) -> np.ndarray:
    """Each bin's decibels below the loudest, uint8 `(bins,)`."""
    return np.frombuffer(bytes.fromhex(colour), np.uint8)


def power(colour: str, frame: int) -> np.ndarray:
    """Each bin's power over the mean, `(bins,)`."""
    levels = 10 ** (depths(colour) / -10)
    return levels / (levels * bin_weights(frame, len(levels) == frame)).sum()


def _smoothed(power: np.ndarray, count: int) -> np.ndarray:
    """The widest local mean of each bin that its own `count` measurements do not contradict."""
    sums, places = np.concatenate([[0], np.cumsum(power)]), np.arange(len(power))
    result, measurements = power, np.full(len(power), count)
    is_open = np.ones(len(power), bool)
    for reach in (1, 4, 16, 64):
        low, high = np.maximum(places - reach, 0), np.minimum(places + reach + 1, len(power))
        means = (sums[high] - sums[low]) / (high - low)
        tolerance = _SMOOTHING_SIGMAS * np.minimum(means, result) / np.sqrt(measurements)
        is_open &= np.abs(means - result) <= tolerance
        result = np.where(is_open, means, result)
        measurements = count * (high - low)
    return result


def filtered(stream: Array, gains: Array, frame: int) -> Array:
    """`(n,)` interleaved samples through a steady filter of `(channels, bins)` gains."""
    xp, channels = arrays.namespace(stream, gains), len(gains)
    rows = arrays.padded(stream, 0, -len(stream) % channels).reshape(-1, channels).T
    gains = gains.astype(np.float32)

    def by_transform() -> Array:
        forward, inverse = arrays.transforms_for(rows, np.iscomplexobj(rows))
        count, margin = rows.shape[1], _FILTER_FRAMES * frame
        parts = _FILTER_PARTS if count > 2 * _FILTER_PARTS * margin else 1
        # A whole number of frames, so that as many bins lie between each two of the gains.
        steps = arrays.fast_length(-(-count // (parts * frame)) + 2 * _FILTER_FRAMES)
        hop, between = steps * frame - 2 * margin, np.arange(steps, dtype=np.float32) / steps
        fine = gains[..., None] + (xp.roll(gains, -1, axis=1) - gains)[..., None] * between
        padded = arrays.padded(rows.T, margin, parts * hop + margin - count)
        cut = forward(arrays.overlapping(padded, parts, steps * frame, hop).swapaxes(1, 2))
        cut *= fine.reshape(channels, -1)[:, : cut.shape[2]]
        kept = inverse(cut, steps * frame)[..., margin:-margin]
        return kept.swapaxes(0, 1).reshape(channels, -1)[:, :count]

    is_flat = (gains == gains[:, :1]).all()
    return arrays.branch(is_flat, lambda: rows * gains[:, :1], by_transform).T.ravel()[
        : len(stream)
    ]
