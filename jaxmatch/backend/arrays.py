"""The few steps that NumPy and JAX spell differently, so that the rest is written once.

A function that is built on these runs at once on NumPy arrays, with nothing to compile, and is
traced on JAX arrays. Importing this does not import JAX.
"""

import importlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxmatch.backend.magnitude import squared

Array = Any
State = TypeVar("State")

_HOST_TYPES = (np.ndarray, np.generic, int, float)

DOT_PIECE = 4096
"""Samples. A longer dot product would wake BLAS's threads, which then spin beside ours."""


def is_on_host(*values: Any) -> bool:
    """Whether all are NumPy arrays or plain numbers."""
    for value in values:  # noqa: SIM110 (a generator would double the cost of every small step)
        if not isinstance(value, _HOST_TYPES):
            return False
    return True


def namespace(*values: Any) -> Any:
    """`numpy`, or `jax.numpy` if any of these is a JAX array."""
    return np if is_on_host(*values) else importlib.import_module("jax.numpy")


def fft_for(array: Array) -> Any:
    """The FFT module for an array. On the host it is SciPy's, which beats NumPy's on a batch."""
    return importlib.import_module("scipy.fft") if is_on_host(array) else namespace(array).fft


def transforms_for(array: Array, is_complex: bool) -> tuple[Any, Any]:
    """The forward and inverse transforms, which are one-sided unless `is_complex`."""
    fft = fft_for(array)
    return (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)


def batched(transform: Callable[[Array], Array], rows: Array) -> Array:
    """`transform(rows)`. SciPy transforms four rows at once in less time than three."""
    is_short = is_on_host(rows) and len(rows) % 4 == 3
    return transform(padded(rows, 0, 1))[:-1] if is_short else transform(rows)


def fast_length(count: int) -> int:
    """The least length from `count` up that is a power of two times 1, 3, 5, 9 or 15."""
    return min(odd << (-(-count // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))


def cut(array: Array, start: Any, count: int) -> Array:
    """`count` rows of `(n, ...)` from `start`, which is clamped so that they lie within it."""
    if is_on_host(array, start):
        start = min(max(int(start), 0), len(array) - count)
        return array[start : start + count]
    return _lax().dynamic_slice_in_dim(array, start, count, allow_negative_indices=False)


def cut_beyond(array: Array, start: Any, count: int, fill: Any) -> Array:
    """`cut` from any `start`, with `fill` for the rows that lie outside `(n, ...)`."""
    if is_on_host(array, start):
        before, inside = min(max(-start, 0), count), array[max(start, 0) : max(start + count, 0)]
        return padded(inside, before, count - before - len(inside), fill)
    array = padded(array, 0, max(count - len(array), 0), fill)
    inside = namespace(start, array).clip(start, 0, len(array) - count)
    rows, shift = cut(array, inside, count), namespace(array).clip(start - inside, -count, count)
    # Only these rows are padded, and only at an end: the array may be huge.
    return branch(
        shift == 0,
        lambda: rows,
        lambda: cut(padded(rows, count, count, fill), count + shift, count),
    )


def padded(array: Array, before: int, after: int, value: Any = 0) -> Array:
    """`(n, ...)` with more rows at each end. It is the same array if there are none to add."""
    if not before and not after:
        return array
    if not is_on_host(array):
        widths = ((before, after), *[(0, 0)] * (array.ndim - 1))
        if np.ndim(value) == 0:
            return namespace(array).pad(array, widths, constant_values=value)
        ends = [namespace(array).broadcast_to(value, (n, *value.shape)) for n in (before, after)]
        return namespace(array).concatenate([ends[0], array, ends[1]])
    result = np.empty((before + len(array) + after, *array.shape[1:]), array.dtype)
    result[:before], result[before + len(array) :] = value, value
    result[before : before + len(array)] = array
    return result


def overlapping(array: Array, count: int, size: int, hop: Any) -> Array:
    """`(count, size, ...)`: rows of `(n, ...)` that start `hop` apart. They must lie within it."""
    if is_on_host(array):
        assert (count - 1) * hop + size <= len(array)
        shape, strides = (count, size, *array.shape[1:]), (hop * array.strides[0], *array.strides)
        return np.lib.stride_tricks.as_strided(array, shape, strides, writeable=False)
    if not is_on_host(hop):
        starts = namespace(array).arange(count, dtype=np.int32) * hop
        return vmap(array, lambda start: cut(array, start, size), starts)
    # Slices of one reshaped array fuse into a copy. On CPU, a gather is many times slower.
    parts = -(-size // hop)
    length = (count + parts - 1) * hop
    rows = padded(array[:length], 0, max(length - len(array), 0)).reshape(-1, hop, *array.shape[1:])
    slices = [rows[part : part + count, : size - part * hop] for part in range(parts)]
    return namespace(array).concatenate(slices, axis=1)


def zeros(like: Array, shape: Any, dtype: Any) -> Array:
    """Zeros of `like`'s sort: on the host, or on the devices that `like` varies over."""
    if is_on_host(like):
        return np.zeros(shape, dtype)
    return namespace(like).zeros_like(like, dtype=dtype, shape=shape)


def added_if(flag: Any, total: Array, term: Callable[[], Array]) -> Array:
    """`total + term()` if a scalar flag is true, with no branch. The host adds in place."""
    if not is_on_host(flag, total):
        return total + namespace(total).where(flag, term(), 0).astype(total.dtype)
    return np.add(total, term(), out=total) if flag else total


def dot(first: Array, second: Array) -> Array:
    """The real part of the inner product of two arrays of one shape, as a scalar."""
    first, second, whole = first.ravel(), second.ravel(), first.size // DOT_PIECE * DOT_PIECE
    if not is_on_host(first, second):
        return (first * second.conj()).real.sum()
    if not whole:
        return np.vecdot(second, first).real
    heads = np.vecdot(second[:whole].reshape(-1, DOT_PIECE), first[:whole].reshape(-1, DOT_PIECE))
    return (heads.sum() + np.vecdot(second[whole:], first[whole:])).real


def matmul(first: Array, second: Array) -> Array:
    """The matrix product in full precision, which is not the default on a GPU or TPU."""
    if is_on_host(first, second):
        return first @ second
    return namespace(first, second).matmul(first, second, precision="highest")


def row_sums(array: Array) -> Array:
    """`array.sum(axis=-1)`, which NumPy does slowly for short rows."""
    return np.einsum("...i->...", array) if is_on_host(array) else array.sum(axis=-1)


def row_energies(array: Array) -> Array:
    """`row_sums` of the squared magnitudes, for which the host needs no temporary."""
    if not is_on_host(array):
        return squared(array).sum(axis=-1)
    parts = np.ascontiguousarray(array).view(array.real.dtype) if np.iscomplexobj(array) else array
    return np.einsum("...i,...i->...", parts, parts)


def row_dots(first: Array, second: Array) -> Array:
    """`row_sums(first * second.conj())`, for which the host needs no temporary."""
    if is_on_host(first, second):
        return np.vecdot(second, first)
    return (first * second.conj()).sum(axis=-1)


def row_maxima(array: Array) -> Array:
    """`array.max(axis=-1)` for float32 with no sign bit. NumPy compares integers faster."""
    if not is_on_host(array):
        return array.max(axis=-1)
    bits, starts = array.view(np.int32).reshape(-1), np.arange(0, array.size, array.shape[-1])
    return np.maximum.reduceat(bits, starts).view(np.float32).reshape(array.shape[:-1])


def sums_by(labels: Array, values: Array, count: int) -> Array:
    """`(count, ...)`: the sum of the rows of `(n, ...)` that have each of the `(n,)` labels."""
    if not is_on_host(labels, values):
        return zeros(values, (count, *values.shape[1:]), values.dtype).at[labels].add(values)
    if values.ndim == 1:
        return np.bincount(labels, values, count).astype(values.dtype)
    sums, sizes = np.zeros((count, *values.shape[1:]), values.dtype), np.bincount(labels)
    if (labels[1:] < labels[:-1]).any():
        values = values[np.argsort(labels, kind="stable")]
    # Several times faster than `add.reduceat`, which takes a column at a time.
    for label, (size, stop) in enumerate(zip(sizes.tolist(), sizes.cumsum().tolist(), strict=True)):
        np.add.reduce(values[stop - size : stop], out=sums[label])
    return sums


def switch(number: Any, cases: Sequence[Callable[[], State]]) -> State:
    """The result of one of these functions. Under JAX they must agree in shapes and dtypes."""
    if is_on_host(number):
        return cases[int(number)]()
    return _meshes().switch(number.astype(np.int32), cases)


def branch(flag: Any, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """`switch` on a bool scalar."""
    return switch(flag, [if_false, if_true])


def loop_while(
    is_unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`."""
    while is_on_host(flag := is_unfinished(state)):
        if not flag:
            return state
        state = step(state)
    return _meshes().while_loop(is_unfinished, step, state)


def loop(count: Any, step: Callable[[Any, State], State], state: State) -> State:
    """`lax.fori_loop` from 0, over an array or a tuple of them."""
    if not is_on_host(*(state if isinstance(state, tuple) else [state])):
        return _meshes().fori_loop(count, step, state)
    for number in range(count):
        state = step(number, state)
    return state


def vmap(like: Array, function: Callable[..., Any], *arrays: Array) -> Any:
    """`function` over the first axis of `arrays`: by `jax.vmap`, unless `like` is on the host."""
    if is_on_host(like):
        return _stacked([function(*row) for row in zip(*arrays, strict=True)])
    return importlib.import_module("jax").vmap(function)(*arrays)


def in_turn(function: Callable[..., Any], *arrays: Array) -> Any:
    """`vmap`, but a row at a time, so that a row's temporaries stay in the cache."""
    if is_on_host(*arrays):
        return vmap(arrays[0], function, *arrays)
    if len(arrays[0]) == 1:
        results = function(*(array[0] for array in arrays))
        return importlib.import_module("jax").tree.map(lambda result: result[None], results)
    return _lax().map(lambda row: function(*row), arrays)


def for_each(function: Callable[[Any], Any], bank: Sequence[Any]) -> Any:
    """`in_turn`, over a list of tuples of arrays."""
    if isinstance(bank[0][0], np.ndarray):
        return _stacked([function(member) for member in bank])
    jax = importlib.import_module("jax")
    return _lax().map(function, jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *bank))


def constant(array: Array) -> Array:
    """`lax.stop_gradient`."""
    return array if is_on_host(array) else _lax().stop_gradient(array)


def _stacked(rows: list[Any]) -> Any:
    """One array, or one tuple of arrays, from a list of them."""
    if not isinstance(rows[0], tuple):
        return np.asarray(rows[0])[None] if len(rows) == 1 else np.stack(rows)
    columns = [_stacked(list(column)) for column in zip(*rows, strict=True)]
    return getattr(type(rows[0]), "_make", tuple)(columns)


def _lax() -> Any:
    return importlib.import_module("jax.lax")


def _meshes() -> Any:
    return importlib.import_module("jaxmatch.backend.meshes")


def in_native_order(values: np.ndarray) -> np.ndarray:
    """Return the values in this machine's byte order, which is the only one that JAX takes."""
    return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))
