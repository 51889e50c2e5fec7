"""Turn sound into a sequence of vectors: how each frame's spectrum differs from its surroundings.

Each frame's power is summed in a few bands, evenly spaced in pitch. Then

    level  = log(band's power / frame's mean power + a floor)
    shape  = level - its mean over the neighbouring bands
    vector = shape - its mean over the neighbouring frames

The first subtraction removes the loudness, and the second removes any steady filter. What is left
survives changes of tempo and pitch, and codecs, that leave nothing of the waveform. Stored sketches
depend on every constant here. The code takes JAX or NumPy arrays.
"""

import functools

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.magnitude import squared

RATE = 8000
"""The sample rate at which sound is analysed, in hertz."""

FRAME = 1024
"""Samples in one frame."""

HOP = 256
"""Samples from one frame to the next. A copy that lies half a hop off the frames keeps a cosine of
over 0.8 with the original."""

BANDS = 32
"""Bands in a frame, and so numbers in a vector. With 48, clips that went through Opus at 8 kbit/s
keep only two thirds of the cosine that they keep with 32."""

_LOWEST_BAND_HERTZ = 150
"""The centre of the lowest band."""

_HIGHEST_BAND_HERTZ = 3700
"""The centre of the highest band."""

_NEIGHBOUR_BANDS = 2
"""Bands to each side in the local mean over frequency."""

_NEIGHBOUR_FRAMES = 4
"""Frames to each side in the local mean over time. With fewer, a copy that lies off the frames
keeps a lower cosine."""

_POWER_FLOOR = 1e-2
"""Added to a band's power, as a fraction of the frame's mean, so that quieter bands hardly count.
At 1e-4, clips recorded across a room keep a sixth less of their cosine."""

_MIN_VECTOR_ENERGY = 0.05
"""The energy of a vector below which the sound counts as silent or steady. A mains hum leaks up to
0.014 into the bands, while music and speech have over 0.25."""

MARGIN = (FRAME - HOP) // 2 + _NEIGHBOUR_FRAMES * HOP
"""Samples that are needed before the first frame's hop, and after the last frame's."""


def features(static: None, samples: Array) -> Array:
    """Return float32 `(frames, BANDS)` vectors, from `(frames * HOP + 2 * MARGIN,)` samples.

    The samples are at `RATE`. A frame of silent or steady sound gives a vector of zeros. `static`
    is unused, and is there because a runner passes one to every function.
    """
    xp = arrays.namespace(samples)
    count = (len(samples) - 2 * MARGIN) // HOP
    window, filters, centring = _tables()

    # Scale each frame to a peak of 1, and take the power in its bands.
    frames = arrays.overlapping(samples, count + 2 * _NEIGHBOUR_FRAMES, FRAME, HOP)
    frames = frames - frames[:, FRAME // 2, None]  # A constant offset must not set the scale.
    peaks = xp.abs(frames).max(axis=1, keepdims=True)
    frames = (frames / xp.where(peaks > 0, peaks, 1)).astype(np.float32) * window
    power = arrays.matmul(squared(arrays.fft_for(frames).rfft(frames)), filters)

    # The 1e-3 keeps rounding, and what lies outside the bands, from counting as sound.
    levels = xp.log(power / (power.mean(axis=1, keepdims=True) + 1e-3) + _POWER_FLOOR)
    shapes = arrays.matmul(levels, centring)
    shifted = [shapes[first : first + count] for first in range(2 * _NEIGHBOUR_FRAMES + 1)]
    vectors = shifted[_NEIGHBOUR_FRAMES] - sum(shifted) / len(shifted)

    has_signal = peaks[_NEIGHBOUR_FRAMES:-_NEIGHBOUR_FRAMES, 0] > 0
    is_sound = has_signal & (arrays.row_energies(vectors) > _MIN_VECTOR_ENERGY)
    return xp.where(is_sound[:, None], vectors, 0)


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the constant float32 arrays that `features` multiplies by.

    They are a `(FRAME,)` Hann window, `(frequencies, BANDS)` triangular filters, and the
    `(BANDS, BANDS)` matrix that subtracts from each band the mean of the bands around it.
    """
    window = np.sin(np.pi * (np.arange(FRAME) + 0.5) / FRAME) ** 2
    bands = np.arange(BANDS)
    hertz = np.maximum(np.fft.rfftfreq(FRAME, 1 / RATE), 1)  # At least 1, for the logarithm.
    log_range = np.log(_HIGHEST_BAND_HERTZ / _LOWEST_BAND_HERTZ)
    fractional_bands = np.log(hertz / _LOWEST_BAND_HERTZ) / log_range * (BANDS - 1)
    filters = np.maximum(1 - np.abs(fractional_bands[:, None] - bands), 0)
    is_near = np.abs(bands[:, None] - bands) <= _NEIGHBOUR_BANDS
    centring = np.eye(BANDS) - is_near / is_near.sum(axis=0)
    return window.astype(np.float32), filters.astype(np.float32), centring.astype(np.float32)
