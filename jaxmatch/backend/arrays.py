"""Array operations that NumPy and JAX spell differently, so that other code is written once.

Each function looks at its arguments. If they are "on the host", which here means NumPy arrays or
plain numbers, it runs at once in NumPy, with nothing to compile. If they are JAX arrays or tracers,
it uses JAX and can be traced. Importing this module does not import JAX.
"""

import importlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxmatch.backend.magnitude import squared

Array = Any
State = TypeVar("State")

_HOST_TYPES = (np.ndarray, np.generic, int, float)

MAX_DOT_SIZE = 4096
"""The most values in one call of BLAS's dot product. A longer call would wake BLAS's threads, which
then spin beside ours."""


def is_on_host(*values: Any) -> bool:
    """Return whether all the values are NumPy arrays or plain numbers."""
    for value in values:  # noqa: SIM110 (a generator would double the cost of every small step)
        if not isinstance(value, _HOST_TYPES):
            return False
    return True


def namespace(*values: Any) -> Any:
    """Return `numpy`, or `jax.numpy` if any of the values is a JAX array."""
    return np if is_on_host(*values) else importlib.import_module("jax.numpy")


def fft_for(array: Array) -> Any:
    """Return an array's FFT module. On the host it is SciPy's, which beats NumPy's on a batch."""
    return importlib.import_module("scipy.fft") if is_on_host(array) else namespace(array).fft


def transforms_for(array: Array, is_complex: bool) -> tuple[Any, Any]:
    """Return the forward and inverse FFT functions, which are one-sided unless `is_complex`."""
    fft = fft_for(array)
    return (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)


def batched(transform: Callable[[Array], Array], rows: Array) -> Array:
    """Return `transform(rows)`, for an FFT that treats each row separately.

    SciPy transforms four rows at once in less time than three. So on the host, a row of zeros is
    added where that completes a set of four, and its result is dropped.
    """
    is_one_short = is_on_host(rows) and len(rows) % 4 == 3
    return transform(padded(rows, 0, 1))[:-1] if is_one_short else transform(rows)


def fast_length(count: int, odd_factors: Sequence[int] = (1, 3, 5, 9, 15)) -> int:
    """Return a quick FFT length: the least from `count` up that is 2^k times an odd factor."""
    # The shift is ceil(log2(count / odd)), in integers.
    return min(odd << (-(-count // odd) - 1).bit_length() for odd in odd_factors)


def cut(array: Array, start: Any, count: int) -> Array:
    """Return `array[start : start + count]`, where `start` may be traced.

    As in `lax.dynamic_slice`, `start` is clamped so that the slice lies within the array.
    """
    if is_on_host(array, start):
        start = min(max(int(start), 0), len(array) - count)
        return array[start : start + count]
    return _lax().dynamic_slice_in_dim(array, start, count, allow_negative_indices=False)


def cut_beyond(array: Array, start: Any, count: int, fill: Any) -> Array:
    """Return `count` items from `start` on the first axis, with `fill` for those out of bounds.

    Unlike in `cut`, `start` is not clamped: it may be negative or past the end.
    """
    if is_on_host(array, start):
        before = min(max(-start, 0), count)
        inside = array[max(start, 0) : max(start + count, 0)]
        return padded(inside, before, count - before - len(inside), fill)
    array = padded(array, 0, max(count - len(array), 0), fill)
    clamped_start = namespace(start, array).clip(start, 0, len(array) - count)
    nearest = cut(array, clamped_start, count)
    shift = namespace(array).clip(start - clamped_start, -count, count)
    # The array may be huge, so only the nearest slice is padded, and only if the range overhangs.
    return branch(
        shift == 0,
        lambda: nearest,
        lambda: cut(padded(nearest, count, count, fill), count + shift, count),
    )


def padded(array: Array, before: int, after: int, value: Any = 0) -> Array:
    """Return the array with `before` and `after` copies of `value` at the ends of its first axis.

    `value` is a scalar, or has the shape of one item. With nothing to add, no copy is made.
    """
    if not before and not after:
        return array
    if not is_on_host(array):
        widths = ((before, after), *[(0, 0)] * (array.ndim - 1))
        if np.ndim(value) == 0:
            return namespace(array).pad(array, widths, constant_values=value)
        ends = [namespace(array).broadcast_to(value, (n, *value.shape)) for n in (before, after)]
        return namespace(array).concatenate([ends[0], array, ends[1]])
    result = np.empty((before + len(array) + after, *array.shape[1:]), array.dtype)
    result[:before] = result[before + len(array) :] = value
    result[before : before + len(array)] = array
    return result


def overlapping(array: Array, count: int, size: int, hop: Any) -> Array:
    """Return `count` frames of `size` items that start `hop` apart, as `(count, size, ...)`.

    The frames must lie within the `(n, ...)` array. On the host the result is a read-only view.
    """
    if is_on_host(array):
        assert (count - 1) * hop + size <= len(array)
        shape = (count, size, *array.shape[1:])
        strides = (hop * array.strides[0], *array.strides)
        return np.lib.stride_tricks.as_strided(array, shape, strides, writeable=False)
    if not is_on_host(hop):
        starts = namespace(array).arange(count, dtype=np.int32) * hop
        return vmap(array, lambda start: cut(array, start, size), starts)
    # With the array cut into rows of `hop` items, frame i is rows i, i + 1, ... side by side.
    # Slices of one reshaped array fuse into a copy. On CPU, a gather is many times slower.
    rows_per_frame = -(-size // hop)
    length = (count + rows_per_frame - 1) * hop
    rows = padded(array[:length], 0, max(length - len(array), 0)).reshape(-1, hop, *array.shape[1:])
    slices = [rows[row : row + count, : size - row * hop] for row in range(rows_per_frame)]
    return namespace(array).concatenate(slices, axis=1)


def zeros(like: Array, shape: Any, dtype: Any) -> Array:
    """Return NumPy zeros if `like` is on the host, or else JAX zeros on `like`'s mesh axes."""
    if is_on_host(like):
        return np.zeros(shape, dtype)
    return namespace(like).zeros_like(like, dtype=dtype, shape=shape)


def added_if(flag: Any, total: Array, term: Callable[[], Array]) -> Array:
    """Return `total + term()` if the scalar `flag` is true, or else `total`.

    JAX always computes the term and masks it, to avoid a branch. NumPy adds into `total` in place.
    """
    if not is_on_host(flag, total):
        return total + namespace(total).where(flag, term(), 0).astype(total.dtype)
    return np.add(total, term(), out=total) if flag else total


def dot(first: Array, second: Array) -> Array:
    """Return the real part of the inner product of two arrays of one shape, as a scalar."""
    first, second = first.ravel(), second.ravel()
    if not is_on_host(first, second):
        return (first * second.conj()).real.sum()
    # The host takes whole pieces of `MAX_DOT_SIZE` values up to `split`, and then the remainder.
    split = first.size // MAX_DOT_SIZE * MAX_DOT_SIZE
    if not split:
        return np.vecdot(second, first).real
    pieces = np.vecdot(
        second[:split].reshape(-1, MAX_DOT_SIZE), first[:split].reshape(-1, MAX_DOT_SIZE)
    )
    return (pieces.sum() + np.vecdot(second[split:], first[split:])).real


def matmul(first: Array, second: Array) -> Array:
    """Return the matrix product in full precision, which is not the default on a GPU or TPU."""
    if is_on_host(first, second):
        return first @ second
    return namespace(first, second).matmul(first, second, precision="highest")


def row_sums(array: Array) -> Array:
    """Return `array.sum(axis=-1)`. The host uses `einsum`, since `sum` is slow for short rows."""
    return np.einsum("...i->...", array) if is_on_host(array) else array.sum(axis=-1)


def row_energies(array: Array) -> Array:
    """Return the sum of squared magnitudes along the last axis. The host squares as it sums."""
    if not is_on_host(array):
        return squared(array).sum(axis=-1)
    parts = np.ascontiguousarray(array).view(array.real.dtype) if np.iscomplexobj(array) else array
    return np.einsum("...i,...i->...", parts, parts)


def row_dots(first: Array, second: Array) -> Array:
    """Return `(first * second.conj()).sum(axis=-1)`, with no temporary on the host."""
    if is_on_host(first, second):
        return np.vecdot(second, first)
    return (first * second.conj()).sum(axis=-1)


def row_maxima(array: Array) -> Array:
    """Return `array.max(axis=-1)`, for float32 values that are not negative.

    Such floats are in the same order as their bits read as int32, which NumPy compares faster.
    """
    if not is_on_host(array):
        return array.max(axis=-1)
    bits = array.view(np.int32).reshape(-1)
    row_starts = np.arange(0, array.size, array.shape[-1])
    return np.maximum.reduceat(bits, row_starts).view(np.float32).reshape(array.shape[:-1])


def sums_by(labels: Array, values: Array, count: int) -> Array:
    """Return `(count, ...)` sums, of which the k-th adds up the `values` whose label is k.

    `labels` is `(n,)`, with integers from 0 to `count - 1`, and `values` is `(n, ...)`.
    """
    if not is_on_host(labels, values):
        return zeros(values, (count, *values.shape[1:]), values.dtype).at[labels].add(values)
    if values.ndim == 1:
        return np.bincount(labels, values, count).astype(values.dtype)
    sums = np.zeros((count, *values.shape[1:]), values.dtype)
    sizes = np.bincount(labels)
    if (labels[1:] < labels[:-1]).any():
        values = values[np.argsort(labels, kind="stable")]
    # Several times faster than `add.reduceat`, which takes a column at a time.
    for label, (size, stop) in enumerate(zip(sizes.tolist(), sizes.cumsum().tolist(), strict=True)):
        np.add.reduce(values[stop - size : stop], out=sums[label])
    return sums


def switch(number: Any, cases: Sequence[Callable[[], State]]) -> State:
    """Return `cases[number]()`. Under JAX, all the cases must give the same shapes and dtypes."""
    if is_on_host(number):
        return cases[int(number)]()
    return _meshes().switch(number.astype(np.int32), cases)


def branch(flag: Any, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """Return `if_true()` or `if_false()`, by a bool scalar that may be traced; see `switch`."""
    return switch(flag, [if_false, if_true])


def loop_while(
    is_unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """Apply `step` to the state while `is_unfinished(state)`, and return the last state.

    The loop runs in Python while the condition is a host value, and otherwise as `lax.while_loop`.
    """
    while is_on_host(flag := is_unfinished(state)):
        if not flag:
            return state
        state = step(state)
    return _meshes().while_loop(is_unfinished, step, state)


def loop(count: Any, step: Callable[[Any, State], State], state: State) -> State:
    """Apply `state = step(number, state)` for each number below `count`, and return the state.

    The state is an array or a tuple of arrays. If any is a JAX array, this is `lax.fori_loop`.
    """
    if not is_on_host(*(state if isinstance(state, tuple) else [state])):
        return _meshes().fori_loop(count, step, state)
    for number in range(count):
        state = step(number, state)
    return state


def vmap(like: Array, function: Callable[..., Any], *arrays: Array) -> Any:
    """Map `function` over the first axis of `arrays`, and return the stacked results.

    `like` only chooses the method: a Python loop if it is on the host, and otherwise `jax.vmap`.
    """
    if is_on_host(like):
        return _stacked([function(*row) for row in zip(*arrays, strict=True)])
    return importlib.import_module("jax").vmap(function)(*arrays)


def in_turn(function: Callable[..., Any], *arrays: Array) -> Any:
    """Map `function` as `vmap` does, but one item at a time, so that temporaries stay in cache."""
    if is_on_host(*arrays):
        return vmap(arrays[0], function, *arrays)
    if len(arrays[0]) == 1:
        results = function(*(array[0] for array in arrays))
        return importlib.import_module("jax").tree.map(lambda result: result[None], results)
    return _lax().map(lambda row: function(*row), arrays)


def for_each(function: Callable[[Any], Any], batch: Sequence[Any]) -> Any:
    """Apply `function` to each member of a batch in turn, and return the stacked results.

    Each member is a tuple of arrays, and the members agree in their shapes.
    """
    if isinstance(batch[0][0], np.ndarray):
        return _stacked([function(member) for member in batch])
    jax = importlib.import_module("jax")
    return _lax().map(function, jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *batch))


def constant(array: Array) -> Array:
    """Return the array with no gradient flowing through it, as `lax.stop_gradient` does."""
    return array if is_on_host(array) else _lax().stop_gradient(array)


def _stacked(rows: list[Any]) -> Any:
    """Stack a list of arrays into one array, or a list of tuples into one tuple of arrays."""
    if not isinstance(rows[0], tuple):
        return np.asarray(rows[0])[None] if len(rows) == 1 else np.stack(rows)
    columns = [_stacked(list(column)) for column in zip(*rows, strict=True)]
    # `_make` keeps the type of a named tuple.
    return getattr(type(rows[0]), "_make", tuple)(columns)


def _lax() -> Any:
    return importlib.import_module("jax.lax")


def _meshes() -> Any:
    return importlib.import_module("jaxmatch.backend.meshes")


def in_native_order(values: np.ndarray) -> np.ndarray:
    """Return the values in this machine's byte order, which is the only one that JAX takes."""
    return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))
