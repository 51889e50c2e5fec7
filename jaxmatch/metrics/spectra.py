"""Spectra of streams, on the host."""

import numpy as np
import scipy.fft
import scipy.ndimage

from jaxmatch.backend.magnitude import squared

_LINE_WIDTH = 17
"""Bins over which power is averaged to find lines. Noise then varies by `1 / sqrt(17)`, a quarter.
Fewer would turn down noise, and more would dilute a line."""

_LOUDEST_BIN = 4
"""Times the mean power, above which a single bin is turned down. Noise exceeds it in e^-4 of its
bins, which is 2 %."""


def line_gains(spectra: np.ndarray, oversampling: int = 1, usual: float = np.inf) -> np.ndarray:
    """float32 gains for `(..., bins)` spectra that turn each loud part down by its excess power.

    Lines make unrelated streams correlate: a held note, a hum, a repeated byte. `oversampling` is
    how many times longer than the signal the transform was. Excess is over the mean power, or over
    `usual` if that is less.
    """
    levels = squared(spectra)
    levels /= np.minimum(levels.mean(axis=-1, keepdims=True), usual) + np.float32(1e-20)
    smooth = scipy.ndimage.uniform_filter1d(levels, _LINE_WIDTH * oversampling, mode="nearest")
    # A faint line is lost in the smoothing, but stands out in its own bin.
    return 1 / np.maximum(np.maximum(smooth, 1), levels / _LOUDEST_BIN)


def transform(streams: np.ndarray) -> tuple[np.ndarray, int]:
    """The spectra of `(..., n)` streams, one-sided if real, and the fast length they were given."""
    size = scipy.fft.next_fast_len(streams.shape[-1], real=True)
    return (scipy.fft.fft if np.iscomplexobj(streams) else scipy.fft.rfft)(streams, size), size


def frequencies(size: int, is_complex: bool) -> np.ndarray:
    """Those of a `transform`'s bins, in cycles a sample."""
    return (np.fft.fftfreq if is_complex else np.fft.rfftfreq)(size)


def within_band(spectra: np.ndarray, size: int, is_complex: bool, band: float) -> np.ndarray:
    """The bins of a `transform` in this share of the frequencies, from zero outwards, in order."""
    reach = int(band * size / 2)
    if band == 1 or not is_complex:
        return spectra if band == 1 else spectra[..., : reach + 1]
    return np.concatenate([spectra[..., : reach + 1], spectra[..., size - reach :]], axis=-1)


def turned(angles: np.ndarray) -> np.ndarray:
    """complex64 `exp(1j * angles)`, in a tenth of the time, for angles of a few radians."""
    angles, turns = angles.astype(np.float32), np.empty(angles.shape, np.complex64)
    np.cos(angles, out=turns.real)
    np.sin(angles, out=turns.imag)
    return turns
