"""Short-time spectral whitening: each frame is divided by its own smoothed spectrum.

Frames lie half a frame apart, under a sine window. With X for a frame's spectrum,

    white = X / sqrt(2 * (local mean of |X|**2 + a small part of the frame's mean power))

and overlap-add turns those spectra back into a stream.

That needs no knowledge of the data, and whatever is local stays local: a spike, a gap or a change
of level spoils only the frames that hold it. The input is differenced first, in its own precision,
so that an offset or a drift cannot swamp the rest.

These functions take JAX or NumPy arrays. Blocks have one shape and are jitted; queries have any
length, and run in NumPy so that they compile nothing.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmatch.backend.arrays import Array, constant, fft_for

_SMOOTHING_BINS = 9
"""Frequency bins averaged to estimate a frame's spectrum. Fewer give a noisy divisor, and more
leave narrow peaks unflattened. Stored sketches depend on it, so it is part of the format."""

_DYNAMIC_RANGE = 1e-4
"""A fraction of a frame's mean power (-40 dB). Weaker bins hold leakage, not signal, and are not
raised to unit power. Stored sketches depend on it too."""


class Cells(NamedTuple):
    """A signal in time and frequency, with frames half a frame apart.

    Attributes:
        white: complex `(frames, bins)`, of about unit power.
        power: float `(frames, bins)`: what was divided out, relative to `peaks**2`.
        peaks: `(frames, 1)`: each frame's largest difference between successive samples.
    """

    white: Array
    power: Array
    peaks: Array


def margins(frame: int, count: int) -> tuple[int, int]:
    """Return how many samples are needed before and after `count` others, to whiten those."""
    hop = frame // 2
    return hop + 1, hop + -count % hop


def analyse(samples: Array, frame: int) -> Cells:
    """Return the whitened short-time spectra of float or complex `(n,)` samples.

    The samples must include their `margins`. NaN marks a gap.
    """
    xp = samples.__array_namespace__()
    is_complex = np.iscomplexobj(samples)
    with np.errstate(invalid="ignore", over="ignore"):
        differences = samples[1:] - samples[:-1]
    halves = xp.where(xp.isfinite(differences), differences, 0).reshape(-1, frame // 2)
    # The frames' scales cancel, and need no gradient.
    half_peaks = xp.abs(constant(halves)).max(axis=1)
    peaks = xp.maximum(half_peaks[:-1], half_peaks[1:])[:, None]
    frames = xp.concatenate([halves[:-1], halves[1:]], axis=1) / xp.where(peaks > 0, peaks, 1)
    if xp is np:
        frames = frames.astype(np.complex64 if is_complex else np.float32, copy=False)
    spectra = spectra_of(frames)
    power = smooth(spectra.real**2 + spectra.imag**2, _SMOOTHING_BINS, is_complex)
    divisor = power + _DYNAMIC_RANGE * power.mean(axis=1, keepdims=True) + 1e-12
    return Cells(spectra * xp.sqrt(0.5 / divisor), power, peaks)


def spectra_of(frames: Array) -> Array:
    """Return the windowed transforms of `(frames, frame)` samples: one-sided if they are real."""
    fft = fft_for(frames)
    forward = fft.fft if np.iscomplexobj(frames) else fft.rfft
    return forward(frames * _window(frames.shape[1]), norm="ortho")


def synthesise(spectra: Array, frame: int, count: int) -> Array:
    """Overlap-add `(frames, bins)` spectra into the `(count,)` samples between the margins."""
    fft = fft_for(spectra)
    is_two_sided = spectra.shape[1] == frame
    inverse = fft.ifft if is_two_sided else fft.irfft
    frames = inverse(spectra, frame, norm="ortho") * _window(frame)
    return (frames[:-1, frame // 2 :] + frames[1:, : frame // 2]).ravel()[:count]


def frequencies(frame: int, is_complex: bool) -> np.ndarray:
    """Return each bin's frequency, in radians a sample."""
    cycles = np.fft.fftfreq(frame) if is_complex else np.fft.rfftfreq(frame)
    return 2 * np.pi * cycles


@functools.lru_cache(maxsize=16)
def white_noise_power(frame: int, is_complex: bool) -> np.ndarray:
    """Return the power that `analyse` measures in white noise of unit variance, `(1, bins)`.

    It is not flat, because the samples are differenced.
    """
    response = 1 - np.cos(frequencies(frame, is_complex))
    return smooth(response[None], _SMOOTHING_BINS, is_complex).astype("f4")


def smooth(power: Array, width: int, wraps: bool) -> Array:
    """Return the mean of the `width` bins around each bin of `(frames, bins)`.

    `width` must be one more than a power of two. If `wraps`, the spectrum is two-sided and wraps
    round at its ends. Otherwise it is mirrored there.
    """
    xp = power.__array_namespace__()
    reach = width // 2
    if wraps:
        before, after = power[:, -reach:], power[:, :reach]
    else:
        before, after = power[:, reach:0:-1], power[:, -2 : -reach - 2 : -1]
    padded = xp.concatenate([before, power, after], axis=1)
    # Each pass doubles the number of bins in a sum, until they cover all but the last of `width`.
    sums = padded
    for octave in range(reach.bit_length()):
        step = 1 << octave
        sums = sums[:, :-step] + sums[:, step:]
    return (sums[:, : power.shape[1]] + padded[:, width - 1 :]) / width


@functools.lru_cache(maxsize=16)
def _window(frame: int) -> np.ndarray:
    """Return the sine window, whose squares add up to 1 when frames overlap by half."""
    return np.sin(np.pi * (np.arange(frame, dtype=np.float32) + 0.5) / frame)
