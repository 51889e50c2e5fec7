"""Spectral lines, which make unrelated streams correlate: a held note, a hum, a repeated byte."""

import numpy as np
import scipy.ndimage

_LINE_WIDTH = 17


def line_gains(spectra: np.ndarray, oversampling: int = 1) -> np.ndarray:
    """float32 gains that bring the loud parts of `(..., bins)` spectra down to their mean power.

    `oversampling` is how many times longer than the signal the transform was.
    """
    power = spectra.real**2 + spectra.imag**2
    mean = power.mean(axis=-1, keepdims=True) + np.float32(1e-20)
    smooth = scipy.ndimage.uniform_filter1d(
        power / mean, _LINE_WIDTH * oversampling, mode="nearest"
    )
    return 1 / np.sqrt(np.maximum(smooth, 1))
