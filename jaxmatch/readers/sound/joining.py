"""Join sounds end to end, though their rates and numbers of channels differ.

The result has the "form", a rate and a number of channels, that lasts longest among them. Sounds of
another rate are resampled, and those with other channels are mixed down.
"""

import collections
import itertools
import math
from collections.abc import Iterable

import numpy as np

from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Track
from jaxmatch.readers.views import Placed, Resampled


def commonest_form(forms: Iterable[tuple[int, int, float]]) -> tuple[int, int]:
    """Return the `(rate, channels)` that lasts longest, given `(rate, channels, seconds)`."""
    totals: dict[tuple[int, int], float] = collections.defaultdict(float)
    for rate, channels, seconds in forms:
        totals[rate, channels] += seconds
    return max(totals, key=totals.__getitem__)


def at_one_rate(sounds: list[tuple[RangedArray, int]], rate: int) -> Track:
    """Join float32 sounds that have the same channels, each given with its own rate."""
    arrays = [
        sound if own_rate == rate else Resampled(sound, own_rate, rate)
        for sound, own_rate in sounds
    ]
    starts = [0, *itertools.accumulate(map(len, arrays[:-1]))]
    return Track(arrays[0] if len(arrays) == 1 else Placed(starts, arrays, np.float32(0)), rate)


def end_to_end(tracks: list[Track]) -> Track:
    """Join float32 tracks, at the rate and with the channels that most of the sound has."""
    sounds = [(track.data, int(track.sample_rate or 1)) for track in tracks]
    rate, channels = commonest_form(
        (own_rate, math.prod(sound.shape[1:]), len(sound) / own_rate) for sound, own_rate in sounds
    )
    row_shape = (channels,) if channels > 1 else ()
    mixed = [
        (sound if sound.shape[1:] == row_shape else _Mixed(sound, row_shape), own_rate)
        for sound, own_rate in sounds
    ]
    return at_one_rate(mixed, rate)


class _Mixed(RangedArray):
    """The mean of a sound's channels, in each channel of `(n, *row_shape)`."""

    def __init__(self, sound: RangedArray, row_shape: tuple[int, ...]) -> None:
        super().__init__((len(sound), *row_shape), sound.dtype)
        self._sound = sound

    def _read(self, start: int, stop: int) -> np.ndarray:
        mean = self._sound[start:stop].reshape(stop - start, -1).mean(axis=1)
        return np.repeat(mean[:, None], self.shape[1], axis=1) if self.shape[1:] else mean
