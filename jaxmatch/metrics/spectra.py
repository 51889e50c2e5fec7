"""NumPy helpers for spectra: transforms of real or complex streams, bands, and spectral lines."""

import numpy as np
import scipy.fft
import scipy.ndimage

from jaxmatch.backend.magnitude import squared

_SMOOTHING_BINS = 17
"""Bins over which power is averaged to find lines. Noise then varies by `1 / sqrt(17)`, a quarter.
Fewer would attenuate noise, and more would dilute a line."""

_MAX_BIN_POWER = 4
"""Times the mean power, above which a single bin is attenuated. Noise exceeds it in e^-4 of its
bins, which is 2 %."""


def line_gains(spectra: np.ndarray, oversampling: int = 1, usual: float = np.inf) -> np.ndarray:
    """Return float32 gains that attenuate each spectral line by its power over the mean power.

    Lines make unrelated streams correlate: a held note, a hum, a repeated byte. Elsewhere the gain
    is 1.

    Args:
        spectra: `(..., bins)`. The gains have the same shape.
        oversampling: How many times longer than the signal the transform was.
        usual: A power that stands in for the mean power, if it is lower.
    """
    levels = squared(spectra)
    levels /= np.minimum(levels.mean(axis=-1, keepdims=True), usual) + np.float32(1e-20)
    smooth = scipy.ndimage.uniform_filter1d(levels, _SMOOTHING_BINS * oversampling, mode="nearest")
    # A faint line is lost in the smoothing, but stands out in its own bin.
    return 1 / np.maximum(np.maximum(smooth, 1), levels / _MAX_BIN_POWER)


def transform(streams: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the spectra of `(..., n)` streams, one-sided if real, and the transform's length.

    The streams are padded with zeros to a length that is fast.
    """
    size = scipy.fft.next_fast_len(streams.shape[-1], real=True)
    forward = scipy.fft.fft if np.iscomplexobj(streams) else scipy.fft.rfft
    return forward(streams, size), size


def frequencies(size: int, is_complex: bool) -> np.ndarray:
    """Return the frequency of each bin of a `transform` of this length, in cycles a sample."""
    return np.fft.fftfreq(size) if is_complex else np.fft.rfftfreq(size)


def within_band(spectra: np.ndarray, size: int, is_complex: bool, band: float) -> np.ndarray:
    """Return the bins of a `transform` that lie in the lowest fraction `band` of the frequencies.

    They keep their order, so a complex stream's negative frequencies come last.
    """
    if band == 1:
        return spectra
    reach = int(band * size / 2)
    if not is_complex:
        return spectra[..., : reach + 1]
    return np.concatenate([spectra[..., : reach + 1], spectra[..., size - reach :]], axis=-1)


def phasors(angles: np.ndarray) -> np.ndarray:
    """Return `exp(1j * angles)` as complex64, in a tenth of the time that `np.exp` takes.

    The angles are rounded to float32, so they should be at most a few radians.
    """
    angles = angles.astype(np.float32)
    result = np.empty(angles.shape, np.complex64)
    np.cos(angles, out=result.real)
    np.sin(angles, out=result.imag)
    return result
