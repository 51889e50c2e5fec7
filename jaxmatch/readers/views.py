"""Lazy arrays that slice, interleave, stack or resample other lazy arrays.

A view holds no samples. When a range of it is read, it reads only what it needs of its sources.
"""

import bisect
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.ranged import RangedArray

MAX_CHANNELS = 64
"""The most channels in a signal. An array that is wider both ways is likely an image or matrix."""


_FILTER_MARGIN = 512
"""Samples, at the new rate, resampled beyond each end of a range and then dropped.

They take the filter's edge effects, so that a sample does not depend on the range it is read in.
"""


class Slice(RangedArray):
    """`length` rows of an array, from row `first`."""

    def __init__(self, whole: RangedArray, first: int, length: int) -> None:
        super().__init__((length, *whole.shape[1:]), whole.dtype)
        self._whole = whole
        self._first = first

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self._whole[self._first + start : self._first + stop]


class Interleaved(RangedArray):
    """A flat array of `(n * channels,)` interleaved values, seen as `(n, channels)`."""

    def __init__(self, flat: RangedArray, channels: int) -> None:
        super().__init__((len(flat) // channels, channels), flat.dtype)
        self._flat = flat

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self._flat[start * self.shape[1] : stop * self.shape[1]].reshape(stop - start, -1)


class Channel(RangedArray):
    """One column of an `(n, channels)` array."""

    def __init__(self, whole: RangedArray, number: int) -> None:
        super().__init__((len(whole),), whole.dtype)
        self._whole = whole
        self._number = number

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
    """An `(n, 2)` real array of in-phase (I) and quadrature (Q) parts, seen as `(n,)` I + jQ."""

    def __init__(self, pair: RangedArray) -> None:
        super().__init__((len(pair),), np.result_type(pair.dtype, np.complex64))
        self._pair = pair

    def _read(self, start: int, stop: int) -> np.ndarray:
        parts = np.ascontiguousarray(self._pair[start:stop], np.finfo(self.dtype).dtype)
        return parts.view(self.dtype)[:, 0]


class Placed(RangedArray):
    """Arrays placed at the rising rows `starts`, with `fill` between. They must not overlap."""

    def __init__(self, starts: Sequence[int], parts: Sequence[RangedArray], fill: Any) -> None:
        dtype = np.result_type(fill, *{part.dtype for part in parts})
        super().__init__((starts[-1] + len(parts[-1]), *parts[0].shape[1:]), dtype)
        self._starts = starts
        self._parts = parts
        self._fill = fill

    def _read(self, start: int, stop: int) -> np.ndarray:
        out = np.full((stop - start, *self.shape[1:]), self._fill, self.dtype)
        first = max(bisect.bisect_right(self._starts, start) - 1, 0)
        for number in range(first, bisect.bisect_left(self._starts, stop)):
            origin = self._starts[number]
            values = self._parts[number][max(start - origin, 0) : stop - origin]
            out_start = max(origin - start, 0)
            out[out_start : out_start + len(values)] = values
        return out


class Resampled(RangedArray):
    """float32 sound at another sample rate."""

    def __init__(self, sound: RangedArray, old_rate: int, new_rate: int) -> None:
        super().__init__((len(sound) * new_rate // old_rate, *sound.shape[1:]), sound.dtype)
        self._sound = sound
        self._old_rate = old_rate
        self._new_rate = new_rate

    def _read(self, start: int, stop: int) -> np.ndarray:
        # The two rates sample the same instant once in each period. Reading whole periods keeps
        # every range on one grid.
        periods_per_second = math.gcd(self._old_rate, self._new_rate)
        old_per_period = self._old_rate // periods_per_second
        new_per_period = self._new_rate // periods_per_second
        first_period = max(start - _FILTER_MARGIN, 0) // new_per_period
        stop_period = (stop + _FILTER_MARGIN) // new_per_period + 1
        samples = self._sound[first_period * old_per_period : stop_period * old_per_period]
        samples = np.ascontiguousarray(samples)
        resampled = require("soxr", "audio").resample(samples, self._old_rate, self._new_rate)
        origin = first_period * new_per_period
        return resampled[start - origin : stop - origin]


def side_by_side(parts: Sequence[RangedArray]) -> RangedArray:
    """Return arrays of one length as the channels of one array, or a single array as it is."""
    if len({len(part) for part in parts}) > 1:
        lengths = ", ".join(f"{len(part):,}" for part in parts)
        raise InputError(
            f"the columns cannot be channels of one signal: they hold {lengths} values"
        )
    return parts[0] if len(parts) == 1 else Stacked(parts)


class SignalShape(NamedTuple):
    """How an array is read as a signal. `is_planar` is true if the channels' axis comes first."""

    length: int
    channels: int
    is_planar: bool = False


def signal_shape(shape: tuple[int, ...], as_rows: bool = False) -> SignalShape:
    """Decide which axis of an array is time and which is channels, ignoring axes of length 1.

    Time is the longer axis. If the array holds vectors (`as_rows`), it is the first axis, and a
    vector's components count as channels.

    Raises:
        InputError: The array has more than two axes, or too many channels for a signal.
    """
    if as_rows and len(shape) == 2:
        return SignalShape(length=shape[0], channels=shape[1])
    extents = [extent for extent in shape if extent != 1]
    if len(extents) < 2 or 0 in shape:
        return SignalShape(length=math.prod(shape), channels=1)
    if as_rows:
        if len(extents) > 2:
            raise InputError(f"the array has shape {shape}: save vectors as (rows, d)")
        return SignalShape(length=extents[0], channels=extents[1])
    if len(extents) > 2 or min(extents) > MAX_CHANNELS:
        message = (
            f"the array has shape {shape}: save one row or column, "
            f"or (samples, channels) with at most {MAX_CHANNELS} channels"
        )
        if len(extents) == 2:
            message += "; for embeddings use kind 'vectors'"
        raise InputError(message)
    return SignalShape(max(extents), min(extents), is_planar=extents[0] < extents[1])


def shaped(
    flat: RangedArray, shape: tuple[int, ...], is_fortran: bool, as_rows: bool
) -> RangedArray:
    """View the flat values of a stored array as a signal, `(n,)` or `(n, channels)`.

    Args:
        flat: The values in the order in which they are stored.
        shape: The stored array's shape.
        is_fortran: Whether its first axis varies fastest.
        as_rows: Whether it holds vectors, one for each index of its first axis.
    """
    length, channels, is_planar = signal_shape(shape, as_rows)
    if channels <= 1:
        return flat
    channels_vary_fastest = is_planar == is_fortran
    if channels_vary_fastest:
        return Interleaved(flat, channels)
    return Stacked([Slice(flat, number * length, length) for number in range(channels)])
