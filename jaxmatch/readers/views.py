"""Lazy arrays that rearrange other lazy arrays."""

import bisect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.ranged import RangedArray

MAX_CHANNELS = 64
"""Channels in one array. One that is wider both ways is more likely an image or a matrix."""


_FILTER_MARGIN = 512
"""Samples, at the new rate, resampled beyond each end of a range and then dropped.

They take the filter's edge effects, so that a sample does not depend on the range it is read in.
"""


class Slice(RangedArray):
    """`length` rows of an array, from row `first`."""

    def __init__(self, whole: RangedArray, first: int, length: int) -> None:
        super().__init__((length, *whole.shape[1:]), whole.dtype)
        self._whole, self._first = whole, first

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self._whole[self._first + start : self._first + stop]


class Interleaved(RangedArray):
    """`(n * channels,)` values as `(n, channels)`."""

    def __init__(self, flat: RangedArray, channels: int) -> None:
        super().__init__((len(flat) // channels, channels), flat.dtype)
        self._flat = flat

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self._flat[start * self.shape[1] : stop * self.shape[1]].reshape(stop - start, -1)


class Channel(RangedArray):
    """One column of an `(n, channels)` array."""

    def __init__(self, whole: RangedArray, number: int) -> None:
        super().__init__((len(whole),), whole.dtype)
        self._whole, self._number = whole, number

    def _read(self, start: int, stop: int) -> np.ndarray:
        return np.ascontiguousarray(self._whole[start:stop][:, self._number])


class Stacked(RangedArray):
    """Arrays of one length, side by side as channels."""

    def __init__(self, parts: Sequence[RangedArray]) -> None:
        channels = sum(math.prod(part.shape[1:]) for part in parts)
        super().__init__((len(parts[0]), channels), np.result_type(*(part.dtype for part in parts)))
        self._parts = parts

    def _read(self, start: int, stop: int) -> np.ndarray:
        return np.column_stack([part[start:stop] for part in self._parts])


class Quadrature(RangedArray):
    """Two real channels, I and Q, as one complex one."""

    def __init__(self, pair: RangedArray) -> None:
        super().__init__((len(pair),), np.result_type(pair.dtype, np.complex64))
        self._pair = pair

    def _read(self, start: int, stop: int) -> np.ndarray:
        parts = np.ascontiguousarray(self._pair[start:stop], np.finfo(self.dtype).dtype)
        return parts.view(self.dtype)[:, 0]


class Placed(RangedArray):
    """Arrays that begin at the rows `starts`, with `fill` between. They must not overlap."""

    def __init__(self, starts: Sequence[int], parts: Sequence[RangedArray], fill: Any) -> None:
        dtype = np.result_type(fill, *{part.dtype for part in parts})
        super().__init__((starts[-1] + len(parts[-1]), *parts[0].shape[1:]), dtype)
        self._starts, self._parts, self._fill = starts, parts, fill

    def _read(self, start: int, stop: int) -> np.ndarray:
        out = np.full((stop - start, *self.shape[1:]), self._fill, self.dtype)
        first = max(bisect.bisect_right(self._starts, start) - 1, 0)
        for number in range(first, bisect.bisect_left(self._starts, stop)):
            origin = self._starts[number]
            values = self._parts[number][max(start - origin, 0) : stop - origin]
            out[max(origin - start, 0) :][: len(values)] = values
        return out


class Resampled(RangedArray):
    """float32 sound at another sample rate."""

    def __init__(self, sound: RangedArray, old_rate: int, new_rate: int) -> None:
        super().__init__((len(sound) * new_rate // old_rate, *sound.shape[1:]), sound.dtype)
        self._sound, self._rates = sound, (old_rate, new_rate)

    def _read(self, start: int, stop: int) -> np.ndarray:
        # Reading from an instant that both rates sample keeps every range on one grid.
        old, new = (rate // math.gcd(*self._rates) for rate in self._rates)
        first, last = max(start - _FILTER_MARGIN, 0) // new, (stop + _FILTER_MARGIN) // new + 1
        samples = np.ascontiguousarray(self._sound[first * old : last * old])
        resampled = require("soxr", "audio").resample(samples, *self._rates)
        return resampled[start - first * new : stop - first * new]


def side_by_side(parts: Sequence[RangedArray]) -> RangedArray:
    """One array as it is, or several as channels."""
    if len({len(part) for part in parts}) > 1:
        lengths = ", ".join(f"{len(part):,}" for part in parts)
        raise InputError(
            f"the columns cannot be channels of one signal: they hold {lengths} values"
        )
    return parts[0] if len(parts) == 1 else Stacked(parts)


def signal_shape(shape: tuple[int, ...], as_rows: bool = False) -> tuple[int, int, bool]:
    """Return the samples, the channels, and whether the channels' axis comes first."""
    if as_rows and len(shape) == 2:
        return shape[0], shape[1], False
    extents = [extent for extent in shape if extent != 1]
    if len(extents) < 2 or 0 in shape:
        return math.prod(shape), 1, False
    if as_rows:
        if len(extents) > 2:
            raise InputError(f"the array has shape {shape}: save vectors as (rows, d)")
        return extents[0], extents[1], False
    if len(extents) > 2 or min(extents) > MAX_CHANNELS:
        raise InputError(
            f"the array has shape {shape}: save one row or column, "
            f"or (samples, channels) with at most {MAX_CHANNELS} channels"
            + "; for embeddings use kind 'vectors'"
            * (len(extents) == 2)
        )
    return max(extents), min(extents), extents[0] < extents[1]


def shaped(
    flat: RangedArray, shape: tuple[int, ...], is_fortran: bool, as_rows: bool
) -> RangedArray:
    """The values of an array as they lie in memory, as `(n,)` or `(n, channels)`."""
    length, channels, is_planar = signal_shape(shape, as_rows)
    if channels <= 1:
        return flat
    if is_planar == is_fortran:
        return Interleaved(flat, channels)
    return Stacked([Slice(flat, number * length, length) for number in range(channels)])
