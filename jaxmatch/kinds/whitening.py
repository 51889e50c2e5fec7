"""Short-time spectral whitening: each frame is divided by its own smoothed spectrum.

That needs no knowledge of the data, and whatever is local stays local: a spike, a gap or a change
of level spoils only the frames that hold it. The input is differenced first, in its own precision,
so that an offset or a drift cannot swamp the rest.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_SMOOTHING_BINS = 9
_DYNAMIC_RANGE = 1e-4
"""Cells this far below their frame's mean power hold leakage, not signal, and are not raised."""


class Cells(NamedTuple):
    """A signal in time and frequency, with frames half a frame apart.

    Attributes:
        white: complex64 `(frames, bins)`, of about unit power.
        power: float32 `(frames, bins)`: what was divided out, relative to `peaks**2`.
        peaks: `(frames, 1)`: each frame's largest step.
    """

    white: np.ndarray
    power: np.ndarray
    peaks: np.ndarray


def margins(frame: int, count: int) -> tuple[int, int]:
    """The samples needed before and after `count` others, to whiten those."""
    hop = frame // 2
    return hop + 1, hop + -count % hop


def analyse(samples: np.ndarray, frame: int) -> Cells:
    """Whiten float or complex `(n,)` samples that include their `margins`. NaN is a gap."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(samples)
    steps[~np.isfinite(steps)] = 0
    hop, is_complex = frame // 2, np.iscomplexobj(samples)
    peaks = np.abs(steps).reshape(-1, hop).max(axis=1)
    peaks = np.maximum(np.maximum(peaks[:-1], peaks[1:]), np.finfo(peaks.dtype).tiny)[:, None]
    frames = sliding_window_view(steps, frame)[::hop] / peaks
    frames = frames.astype(np.complex64 if is_complex else np.float32, copy=False) * _window(frame)
    spectra = (np.fft.fft if is_complex else np.fft.rfft)(frames, norm="ortho")
    power = smooth(spectra.real**2 + spectra.imag**2, _SMOOTHING_BINS, is_complex)
    divisor = power + _DYNAMIC_RANGE * power.mean(axis=1, keepdims=True) + np.float32(1e-20)
    return Cells(spectra * (0.5 / divisor) ** 0.5, power, peaks)


def synthesise(spectra: np.ndarray, frame: int, count: int) -> np.ndarray:
    """The `count` samples between the margins, float32 or complex64."""
    is_complex = spectra.shape[1] == frame
    inverse = np.fft.ifft if is_complex else np.fft.irfft
    frames = inverse(spectra, frame, norm="ortho") * _window(frame)
    return (frames[:-1, frame // 2 :] + frames[1:, : frame // 2]).ravel()[:count]


def frequencies(frame: int, is_complex: bool) -> np.ndarray:
    """Each bin's frequency, in radians a sample."""
    return 2 * np.pi * (np.fft.fftfreq if is_complex else np.fft.rfftfreq)(frame)


def white_noise_power(frame: int, is_complex: bool) -> np.ndarray:
    """The power that white noise of unit variance has in each bin, `(1, bins)`."""
    return smooth(1 - np.cos(frequencies(frame, is_complex))[None], _SMOOTHING_BINS, is_complex)


def smooth(power: np.ndarray, width: int, wraps: bool) -> np.ndarray:
    """The mean of `width` neighbouring bins in `(frames, bins)`. A two-sided spectrum wraps."""
    reach, bins = width // 2, power.shape[1]
    padded = np.pad(power, ((0, 0), (reach, reach)), mode="wrap" if wraps else "reflect")
    total = padded[:, :bins].copy()
    for shift in range(1, width):
        total += padded[:, shift : shift + bins]
    return total / width


def _window(frame: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(frame, dtype=np.float32) + 0.5) / frame)
