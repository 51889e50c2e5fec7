"""A record's samples, wherever they are kept, and reading them by range.

A record is one sequence that is searched. Its `data` need not be an array: anything with a length,
a `dtype` and slices will do, such as a reader that decodes a file on demand.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array, namespace
from jaxmatch.backend.runner import TRACING, Runner
from jaxmatch.errors import DeletedArrayError, InputError

_ALIGNMENT = 64
"""Bytes. XLA's CPU backend may copy a host buffer that does not start at a multiple of this."""


class Source(Protocol):
    """Anything that has a record's samples, and their rate in hertz if that is known."""

    @property
    def data(self) -> Any: ...

    @property
    def sample_rate(self) -> float | None: ...


class Span(NamedTuple):
    """The range `[start, stop)` of a record's stream, which is the record once it is encoded."""

    source: Source
    start: int
    stop: int


@dataclasses.dataclass(frozen=True, eq=False)
class BareSource:
    """Samples that belong to no index, as a `Source`."""

    data: Any
    sample_rate: float | None = None


class LazyArray:
    """An array whose rows are made only when it is sliced. It is pickled as its values.

    Args:
        shape: The shape of all of it.
        dtype: The type of its values.
        make: Returns rows `[start, stop)`, for `0 <= start < stop <= shape[0]`.
    """

    def __init__(
        self, shape: tuple[int, ...], dtype: Any, make: Callable[[int, int], np.ndarray]
    ) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._make = make

    def __reduce__(self) -> tuple[Any, tuple[np.ndarray]]:
        return np.asarray, (self[:],)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, _ = span.indices(len(self))
        if start >= stop:
            return np.empty((0, *self.shape[1:]), self.dtype)
        return self._make(start, stop)


def lazy_excerpt(data: Any, start: int, stop: int) -> LazyArray:
    """Return `data[start:stop]`, to be read only when it is sliced."""
    shape = (stop - start, *getattr(data, "shape", ())[1:])
    return LazyArray(shape, data.dtype, lambda low, high: read(data, start + low, start + high))


def channels_of(data: Any) -> int:
    """Return the channels of `(n, channels)` data, or 1 for `(n,)` data."""
    shape: tuple[int, ...] = getattr(data, "shape", ())
    return shape[1] if len(shape) > 1 else 1


class DeviceArray:
    """A JAX array that stays on its one device, wrapped to serve as a record's data.

    Slicing it gives a NumPy array of `dtype`, and fetches only about that range. It is pickled as
    its values.
    """

    is_thread_safe = True

    def __init__(self, array: Array, dtype: np.dtype) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = dtype
        (self.device,) = array.devices()
        self._view = _host_view(array)

    def __reduce__(self) -> tuple[Any, tuple[np.ndarray]]:
        return np.asarray, (self[:],)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, span: slice) -> np.ndarray:
        if self._view is not None:
            return self._view[span].astype(self.dtype, copy=False)
        if self.array.is_deleted():
            raise DeletedArrayError
        start, stop, _ = span.indices(len(self))
        count = max(stop - start, 0)
        runner = Runner(self.device)
        # A padded length is cut, so that slices of many lengths share a few compiled programs.
        rows = runner.cut(self.array, start, runner.padded_length(max(count, 1)), 0)
        return np.asarray(rows, self.dtype)[:count]


def _host_view(array: Array) -> np.ndarray | None:
    """Return a NumPy view of a JAX array that is on a CPU, or None for any other device.

    The view costs nothing, and stays valid if the array is deleted or donated.
    """
    return np.asarray(array) if next(iter(array.devices())).platform == "cpu" else None


def on_device(
    data: Any, runner: Runner, suits: Callable[[np.dtype], bool] = lambda _: True
) -> Array | None:
    """Return the JAX array behind `data`, or None if the runner cannot use it where it lies.

    It must be on the runner's device, have a dtype that `suits` accepts, and not have been deleted.
    Inside a trace, `data` is itself the array.
    """
    if runner is TRACING:
        return data
    is_there = isinstance(data, DeviceArray) and data.device == runner.device
    return data.array if is_there and suits(data.dtype) and not data.array.is_deleted() else None


def check_same_channels(counts: Iterable[int]) -> None:
    """Raise InputError unless these channel counts, one for each record, are all the same."""
    if len(distinct := sorted(set(counts))) > 1:
        raise InputError(f"the records must have as many channels each, not {distinct}")


def is_single(dtype: np.dtype) -> bool:
    """Return whether single precision holds every value of this type."""
    return np.result_type(dtype, np.float32) in (np.float32, np.complex64)


class Passage(NamedTuple):
    """Part of a record that has been read; or all of one that lies on a device.

    Attributes:
        samples: `(n,)` or `(n, channels)`.
        origin: The position of the first sample in the record.
    """

    samples: Array
    origin: int

    @classmethod
    def of(cls, runner: Runner, data: Any, start: int, stop: int) -> "Passage":
        """Return a passage that holds whatever part of `[start, stop)` lies within the data.

        Data on the runner's device is used whole, with no copy. Any other is read into NumPy.
        """
        if (array := on_device(data, runner)) is not None:
            return cls(array, 0)
        return cls(read(data, max(start, 0), min(stop, len(data))), max(start, 0))

    def cut(self, runner: Runner, start: int, count: int) -> Array:
        """Return `count` samples from position `start` of the record, where the runner works.

        Positions beyond either end of the passage get its last sample.
        """
        return runner.cut(self.samples, start - self.origin, count, None)


def aligned_empty(length: int, dtype: np.dtype, make: Any = np.empty) -> np.ndarray:
    """Return a `(length,)` buffer that XLA's CPU backend can use without copying it.

    `make` allocates the memory: pass `np.zeros` to have it cleared.
    """
    size = length * dtype.itemsize
    memory = make(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype)


def read(data: Any, start: int, stop: int) -> np.ndarray:
    """Return `data[start:stop]` in NumPy, in native byte order. The range must lie in the data."""
    values = np.asarray(data[start:stop])
    if len(values) != stop - start:
        raise InputError(
            f"data[{start}:{stop}] gave {len(values)} items, though len(data) is {len(data)}"
        )
    return arrays.in_native_order(values)


def read_padded(data: Any, start: int, stop: int, dtype: np.dtype | type) -> np.ndarray:
    """Return `data[start:stop]` as a float `dtype`, with NaN outside the data. It may be a view."""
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
    """Split `length` into the fewest nearly equal slices that are at most `longest` each."""
    edges = piece_edges(np.int64(length), -(-length // longest)).tolist()
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def piece_edges(length: Array, count: int) -> Array:
    """Return the `(count + 1,)` edges that split `length` into `count` nearly equal pieces.

    The first `length % count` pieces are longer by one. `length` is a NumPy or JAX integer scalar.
    """
    numbers = namespace(length).arange(count + 1, dtype=length.dtype)
    return length // count * numbers + namespace(length).minimum(numbers, length % count)


def cut_into_pieces(values: Array, length: Array, count: int, row: int = 1) -> Array:
    """Split the first `length` of `(n,)` values into `count` nearly equal, zero-padded pieces.

    The result is `(count, longest)`, where `longest` depends on n alone, so `length` may be traced.
    Cuts fall only at multiples of `row`, the values in one vector of a sequence. A single piece is
    `values` as it is, so whatever lies past `length` should already be zero.
    """
    if count == 1:
        return values[None]
    edges = row * piece_edges(length // row, count)
    longest = row * -(-len(values) // (row * count))
    values = arrays.padded(values, 0, longest)  # Otherwise `cut` could clamp a piece's start.
    places = np.arange(longest, dtype=np.int32)

    def piece(start: Array, stop: Array) -> Array:
        return arrays.cut(values, start, longest) * (places < stop - start)

    return arrays.in_turn(piece, edges[:-1], edges[1:])
