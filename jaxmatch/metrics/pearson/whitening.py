"""Short-time spectral whitening: each frame is divided by its own smoothed spectrum.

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
"""A share of a frame's mean power (-40 dB). Weaker cells hold leakage, not signal, and are not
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
    """The samples needed before and after `count` others, to whiten those."""
    hop = frame // 2
    return hop + 1, hop + -count % hop


def analyse(samples: Array, frame: int) -> Cells:
    """Whiten float or complex `(n,)` samples that include their `margins`. NaN is a gap."""
    xp, is_complex = samples.__array_namespace__(), np.iscomplexobj(samples)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = samples[1:] - samples[:-1]
    halves = xp.where(xp.isfinite(steps), steps, 0).reshape(-1, frame // 2)
    # The frames' scales cancel, and need no gradient.
    peaks = xp.abs(constant(halves)).max(axis=1)
    peaks = xp.maximum(peaks[:-1], peaks[1:])[:, None]
    frames = xp.concatenate([halves[:-1], halves[1:]], axis=1) / xp.where(peaks > 0, peaks, 1)
    if xp is np:
        frames = frames.astype(np.complex64 if is_complex else np.float32, copy=False)
    spectra = spectra_of(frames)
    power = smooth(spectra.real**2 + spectra.imag**2, _SMOOTHING_BINS, is_complex)
    divisor = power + _DYNAMIC_RANGE * power.mean(axis=1, keepdims=True) + 1e-12
    return Cells(spectra * xp.sqrt(0.5 / divisor), power, peaks)


def spectra_of(frames: Array) -> Array:
    """The windowed transforms of `(frames, frame)` samples: one-sided if they are real."""
    fft = fft_for(frames)
    forward = fft.fft if np.iscomplexobj(frames) else fft.rfft
    return forward(frames * _window(frames.shape[1]), norm="ortho")


def synthesise(spectra: Array, frame: int, count: int) -> Array:
    """Overlap-add `(frames, bins)` spectra into the `(count,)` samples between the margins."""
    fft = fft_for(spectra)
    inverse = fft.ifft if spectra.shape[1] == frame else fft.irfft
    frames = inverse(spectra, frame, norm="ortho") * _window(frame)
    return (frames[:-1, frame // 2 :] + frames[1:, : frame // 2]).ravel()[:count]


def frequencies(frame: int, is_complex: bool) -> np.ndarray:
    """Each bin's frequency, in radians a sample."""
    return 2 * np.pi * (np.fft.fftfreq if is_complex else np.fft.rfftfreq)(frame)


@functools.lru_cache(maxsize=16)
def white_noise_power(frame: int, is_complex: bool) -> np.ndarray:
    """The power that white noise of unit variance has in each bin, `(1, bins)`."""
    return smooth(
        1 - np.cos(frequencies(frame, is_complex))[None], _SMOOTHING_BINS, is_complex
    ).astype("f4")


def smooth(power: Array, width: int, wraps: bool) -> Array:
    """The mean of `width` neighbouring bins in `(frames, bins)`. A two-sided spectrum wraps.

    `width` is one more than a power of two, so that sums of pairs of sums cover all but one.
    """
    xp, reach, bins = power.__array_namespace__(), width // 2, power.shape[1]
    ends = (
        (power[:, -reach:], power[:, :reach])
        if wraps
        else (power[:, reach:0:-1], power[:, -2 : -reach - 2 : -1])
    )
    total = padded = xp.concatenate([ends[0], power, ends[1]], axis=1)
    for step in (1 << octave for octave in range(reach.bit_length())):
        total = total[:, :-step] + total[:, step:]
    return (total[:, :bins] + padded[:, width - 1 :]) / width


@functools.lru_cache(maxsize=16)
def _window(frame: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(frame, dtype=np.float32) + 0.5) / frame)
