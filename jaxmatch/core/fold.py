"""Folding: sampling a spectrum at every g-th frequency is aliasing the signal.

Cut the signal into rows of one stage length, weight each row by its branch's phase, and add them.
Rows a period apart have the same phase, so they are added first, with no multiplication. That
leaves a small matrix product. The work goes a tile of rows at a time, so that no temporary is as
large as the block in floats.
"""

import dataclasses
import functools
from typing import Any

import chex
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend import arrays, platforms
from jaxmatch.backend.arrays import Array, cut
from jaxmatch.core import phases
from jaxmatch.core.plan import Plan

_REPEATS_A_STEP = 8
"""The most slices, a span apart, added in one loop step. More make fewer passes over the sum, and a
larger program to compile."""


_HOST_TILE = 2**17
"""Samples in NumPy's tiles, which usually hold a query's whole span. Its products then stay under
the size at which BLAS wakes its threads."""


def float_dtype(dtype: jnp.dtype) -> np.dtype:
    """The dtype that sums of `dtype` are kept in: single precision, unless it is wider."""
    is_wide = jnp.issubdtype(dtype, jnp.inexact) and np.dtype(dtype).itemsize >= 4
    return np.dtype(dtype if is_wide else np.float32)


def fold(plan: Plan, signal: Array) -> Array:
    """Fold a JAX or NumPy `signal`, `(n,)` of any numeric dtype, once for each stage and branch.

    With shape `(stages, n)`, each stage folds its own.

    Returns:
        complex `(stages, branches, longest stage)`, zero past each stage's own length.
    """
    if not arrays.is_on_host(signal):
        chex.assert_rank(signal, {1, 2})
        return _fold_stages(plan, signal, 2 * platforms.current().tile_samples)
    # NumPy takes the stages in turn, so none need be padded to the longest until it is folded.
    folds = np.zeros_like(
        phases.column_phases(plan, np.result_type(float_dtype(signal.dtype), "c8"))
    )
    for stage, size in enumerate(plan.stage_lengths):
        own = signal[stage] if signal.ndim == 2 else signal
        folds[stage, :, :size] = _fold_stages(_one_stage(plan, stage), own, _HOST_TILE)[0]
    return folds


@functools.lru_cache(maxsize=32)
def _one_stage(plan: Plan, stage: int) -> Plan:
    fields = ("stage_lengths", "periods", "shifts")
    return dataclasses.replace(
        plan, **{name: getattr(plan, name)[stage : stage + 1] for name in fields}
    )


def _fold_stages(plan: Plan, signal: Array, tile_samples: int) -> Array:
    xp, size, dtype = arrays.namespace(signal), signal.shape[-1], float_dtype(signal.dtype)
    width, shortest = max(plan.stage_lengths), min(plan.stage_lengths)
    rows = min(max(plan.periods), -(-size // shortest))
    tiles = -(-rows // max(1, tile_samples // width))
    tile_rows = -(-rows // tiles)
    tile_size = tile_rows * width
    repeats = -(-size // min(phases.spans(plan)))
    steps = -(-repeats // _REPEATS_A_STEP)
    repeats_a_step = -(-repeats // steps)
    tail_start = max(size - tile_size, 0)

    def with_tail(signal: Array) -> tuple[Array, Array]:
        # Only the end is padded: on CPU, padding the whole block takes longer than all the sums.
        signal = arrays.padded(signal, 0, max(0, tile_size - size))
        return signal, arrays.padded(signal[tail_start:], 0, tile_size)

    def add_repeats(signal: Array, tail: Array, start: Array, span: Array) -> Array:
        """The sum of the tiles at `start`, `start + span` and so on. `tail` is the padded end."""
        whole_repeats = xp.maximum((tail_start - start) // span + 1, 0)

        def step(number: Array, total: Array) -> Array:
            # Separate slices fuse into one vectorised sum; on CPU, one gather is 20 times slower.
            for offset in range(repeats_a_step):
                repeat = xp.minimum(number * repeats_a_step + offset, whole_repeats)
                piece = functools.partial(cut, signal, start + repeat * span, tile_size)
                total = arrays.added_if(repeat < whole_repeats, total, piece)
            return total

        # A slice that starts past the end is clamped into the tail's zeros, so it adds nothing.
        first, *others = (
            cut(tail, start - tail_start + (whole_repeats + offset) * span, tile_size).astype(dtype)
            for offset in range(min(repeats, -(-tile_size // min(phases.spans(plan)))))
        )
        return arrays.loop(steps, step, sum(others, first))

    def fold_stage(stage_length: Array, span: Array, weights: Array, *own: Array) -> Array:
        padded, tail = with_tail(*own) if own else shared

        def add_tile(tile: Array, total: Array) -> Array:
            summed = add_repeats(padded, tail, tile * tile_rows * stage_length, span)
            matrix = arrays.overlapping(summed, tile_rows, width, stage_length)
            of_tile = cut(weights, tile, 1)[0]
            return total + arrays.vmap(summed, lambda row: arrays.matmul(row, matrix), of_tile)

        return arrays.loop(tiles, add_tile, arrays.zeros(signal, (plan.branches, 2, width), dtype))

    shared: Any = with_tail(signal) if signal.ndim == 1 else None
    parts = arrays.vmap(
        signal,
        fold_stage,
        xp.array(plan.stage_lengths, np.int32),
        xp.array(phases.spans(plan), np.int32),
        xp.asarray(_tiled_weights(plan, tiles, tile_rows, dtype)),
        *[signal] * (signal.ndim == 2),
    ).astype(np.result_type(dtype, np.complex64))
    return (parts[:, :, 0] + 1j * parts[:, :, 1]) * phases.column_phases(plan, parts.dtype)


def moved(plan: Plan, folds: Array, offset: Array) -> Array:
    """`fold`'s JAX result for the same signal, if it began at an int32 `offset` of 0 or more."""
    turns = phases.row_phases(plan, folds.dtype), phases.column_phases(plan, folds.dtype)

    def move_stage(folded: Array, size: Array, period: Array, rows: Array, columns: Array) -> Array:
        places = jnp.arange(folded.shape[1], dtype=jnp.int32)
        rolled = jnp.where((places < size)[None], folded[:, (places - offset) % size], 0)
        return rolled * (rows[:, offset // size % period] * columns[:, offset % size])[:, None]

    sizes = (np.array(values, np.int32) for values in (plan.stage_lengths, plan.periods))
    return arrays.vmap(folds, move_stage, folds, *sizes, *turns)


@functools.lru_cache(maxsize=32)
def _tiled_weights(plan: Plan, tiles: int, tile_rows: int, dtype: np.dtype) -> np.ndarray:
    """Row phases as real and imaginary parts: `(stages, tiles, branches, 2, tile_rows)`."""
    table = np.zeros((plan.stages, plan.branches, tiles * tile_rows), complex)
    table[..., : max(plan.periods)] = phases.row_phases(plan)[..., : tiles * tile_rows]
    tiled = table.reshape(plan.stages, plan.branches, tiles, tile_rows).swapaxes(1, 2)
    return np.stack([tiled.real, tiled.imag], axis=3).astype(dtype)
