"""Sound as a sequence of vectors: how its spectrum differs from its surroundings, frame by frame.

A frame's log power in a few bands loses its local mean over frequency, which removes the level,
and then over time, which removes any steady filter. What is left survives changes of tempo and
pitch, and codecs, that leave nothing of the waveform. Stored sketches depend on every constant
here. It takes JAX or NumPy arrays.
"""

import functools

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.magnitude import squared

RATE, FRAME, HOP = 8000, 1024, 256
"""Hertz; and samples in a frame, and from one to the next. A copy that lies half a hop off the
frames keeps a cosine of over 0.8."""

BANDS, _LOWEST, _HIGHEST = 32, 150, 3700
"""Bands, evenly spaced in pitch between these hertz. With 48, clips through Opus at 8 kbit/s keep
two thirds of the cosine that they keep with these."""

_NEIGHBOUR_BANDS, _NEIGHBOUR_FRAMES = 2, 4
"""To each side, in the local means. With fewer frames, a copy off the frames keeps less."""

_QUIETEST = 1e-2
"""A band's power over the frame's mean, below which it hardly counts. At 1e-4, clips from across a
room keep a sixth less."""

_LEAST_CHANGE = 0.05
"""A row's energy, below which the sound is silent or steady. A mains hum leaks up to 0.014 into the
bands, and music and speech have over 0.25."""

MARGIN = (FRAME - HOP) // 2 + _NEIGHBOUR_FRAMES * HOP
"""Samples that are needed before the first frame's hop, and after the last."""


def features(static: None, samples: Array) -> Array:
    """float32 `(frames, BANDS)`, from `(frames * HOP + 2 * MARGIN,)` samples. Gaps are zeros."""
    xp, count = arrays.namespace(samples), (len(samples) - 2 * MARGIN) // HOP
    window, filters, centring = _tables()
    frames = arrays.overlapping(samples, count + 2 * _NEIGHBOUR_FRAMES, FRAME, HOP)
    frames = frames - frames[:, FRAME // 2, None]  # An offset must not set a frame's scale.
    peaks = xp.abs(frames).max(axis=1, keepdims=True)
    frames = (frames / xp.where(peaks > 0, peaks, 1)).astype(np.float32) * window
    power = arrays.matmul(squared(arrays.fft_for(frames).rfft(frames)), filters)
    # The small number keeps rounding, and what lies outside the bands, from counting as sound.
    levels = xp.log(power / (power.mean(axis=1, keepdims=True) + 1e-3) + _QUIETEST)
    levels = arrays.matmul(levels, centring)
    around = [levels[first : first + count] for first in range(2 * _NEIGHBOUR_FRAMES + 1)]
    rows = around[_NEIGHBOUR_FRAMES] - sum(around) / len(around)
    is_sound = (peaks[_NEIGHBOUR_FRAMES:-_NEIGHBOUR_FRAMES, 0] > 0) & (
        arrays.row_energies(rows) > _LEAST_CHANGE
    )
    return xp.where(is_sound[:, None], rows, 0)


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Hann window, `(bins, BANDS)` triangular filters, and what takes each band's local mean."""
    window, bands = np.sin(np.pi * (np.arange(FRAME) + 0.5) / FRAME) ** 2, np.arange(BANDS)
    hertz = np.maximum(np.fft.rfftfreq(FRAME, 1 / RATE), 1)
    places = np.log(hertz / _LOWEST) / np.log(_HIGHEST / _LOWEST) * (BANDS - 1)
    filters = np.maximum(1 - np.abs(places[:, None] - bands), 0)
    is_near = np.abs(bands[:, None] - bands) <= _NEIGHBOUR_BANDS
    centring = np.eye(BANDS) - is_near / is_near.sum(axis=0)
    return window.astype(np.float32), filters.astype(np.float32), centring.astype(np.float32)
