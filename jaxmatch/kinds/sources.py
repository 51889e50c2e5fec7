"""A record's samples, and reading them by range."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxmatch.errors import InputError

_ALIGNMENT = 64
"""Bytes. XLA's CPU backend may copy a host buffer that does not start at a multiple of this."""


class Source(Protocol):
    """A record's samples."""

    @property
    def data(self) -> Any: ...

    @property
    def sample_rate(self) -> float | None: ...


class Span(NamedTuple):
    """A range of a record's stream."""

    source: Source
    start: int
    stop: int


def aligned_empty(length: int, dtype: np.dtype) -> np.ndarray:
    """A `(length,)` buffer that XLA's CPU backend can use without copying it."""
    size = length * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype)


def read(data: Any, start: int, stop: int) -> np.ndarray:
    """`data[start:stop]` as an array. The range must lie within the data."""
    values = np.asarray(data[start:stop])
    if len(values) != stop - start:
        raise InputError(
            f"data[{start}:{stop}] gave {len(values)} items, though len(data) is {len(data)}"
        )
    return values


def read_padded(data: Any, start: int, stop: int, dtype: np.dtype | type) -> np.ndarray:
    """`data[start:stop]` as a float `dtype`, with NaN outside the data. It may be a view."""
    low, high = (min(max(bound, 0), len(data)) for bound in (start, stop))
    inside = read(data, low, high)
    if len(inside) == stop - start:
        return inside.astype(dtype, copy=False)
    values = np.empty((stop - start, *inside.shape[1:]), dtype)
    before = min(max(low - start, 0), len(values))
    values[:before] = values[before + len(inside) :] = np.nan
    values[before : before + len(inside)] = inside
    return values


def pieces(length: int, longest: int) -> list[slice]:
    """The fewest equal pieces of at most `longest` that make up `length`."""
    count = -(-length // longest)
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]
