"""Folding: sampling a spectrum at every g-th frequency is aliasing the signal.

Cut the signal into rows of one stage length `f`, weight each sample by its branch's phase, and add
the rows:

    folded[k] = sum over r of signal[r * f + k] * row_phase[r] * column_phase[k]

The `f`-point transform of `folded` is that branch's comb of the signal's spectrum.

Rows a period apart have the same phase, so they are added first, with no multiplication. The
distance between them in samples is the stage's span, and each span of the signal is one "repeat".
That leaves a small matrix product over the rows of one period. The work goes a tile of rows at a
time, so that no temporary is as large as the block in floats.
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

_MAX_REPEATS_PER_STEP = 8
"""Slices, a span apart, that one loop step adds. More make fewer passes over the sum, and a larger
program to compile."""

_HOST_TILE_SAMPLES = 2**17
"""Samples in a tile when NumPy folds, which usually holds a query's whole span. The matrix products
then stay under the size at which BLAS wakes its threads."""


def float_dtype(dtype: jnp.dtype) -> np.dtype:
    """Return the dtype in which to sum `dtype`: itself if at least single precision, or float32."""
    is_wide = jnp.issubdtype(dtype, jnp.inexact) and np.dtype(dtype).itemsize >= 4
    return np.dtype(dtype if is_wide else np.float32)


def fold(plan: Plan, signal: Array) -> Array:
    """Fold a JAX or NumPy `signal`, `(n,)` of any numeric dtype, once for each stage and branch.

    A signal of shape `(stages, n)` gives each stage a different signal to fold.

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
        stage_signal = signal[stage] if signal.ndim == 2 else signal
        stage_plan = _single_stage_plan(plan, stage)
        folds[stage, :, :size] = _fold_stages(stage_plan, stage_signal, _HOST_TILE_SAMPLES)[0]
    return folds


@functools.lru_cache(maxsize=32)
def _single_stage_plan(plan: Plan, stage: int) -> Plan:
    """Return the plan with all stages but one removed."""
    return dataclasses.replace(
        plan,
        stage_lengths=(plan.stage_lengths[stage],),
        periods=(plan.periods[stage],),
        shifts=(plan.shifts[stage],),
    )


def _fold_stages(plan: Plan, signal: Array, tile_samples: int) -> Array:
    """Compute `fold` for all stages at once, in tiles of at most about `tile_samples` samples.

    The stages share one vmapped program, so every array is sized for the stage that needs most.
    """
    xp = arrays.namespace(signal)
    size = signal.shape[-1]
    dtype = float_dtype(signal.dtype)
    width = max(plan.stage_lengths)
    shortest_span = min(phases.spans(plan))
    # The rows of one period are divided evenly among tiles, and the repeats among loop steps.
    rows = min(max(plan.periods), -(-size // min(plan.stage_lengths)))
    tiles = -(-rows // max(1, tile_samples // width))
    tile_rows = -(-rows // tiles)
    tile_size = tile_rows * width
    repeats = -(-size // shortest_span)
    steps = -(-repeats // _MAX_REPEATS_PER_STEP)
    repeats_per_step = -(-repeats // steps)
    tail_start = max(size - tile_size, 0)

    def with_tail(signal: Array) -> tuple[Array, Array]:
        """Return the signal, at least a tile long, and its last tile followed by as many zeros."""
        # Only the end is padded: on CPU, padding the whole block takes longer than all the sums.
        signal = arrays.padded(signal, 0, max(0, tile_size - size))
        return signal, arrays.padded(signal[tail_start:], 0, tile_size)

    def add_repeats(signal: Array, tail: Array, start: Array, span: Array) -> Array:
        """Sum the tiles at `start`, `start + span` and so on, to the end of the signal.

        Whole tiles are cut from `signal`, and those that overhang its end from the padded `tail`.
        """
        whole_repeats = xp.maximum((tail_start - start) // span + 1, 0)

        def step(number: Array, total: Array) -> Array:
            # Separate slices fuse into one vectorised sum; on CPU, one gather is 20 times slower.
            for offset in range(repeats_per_step):
                repeat = xp.minimum(number * repeats_per_step + offset, whole_repeats)
                piece = functools.partial(cut, signal, start + repeat * span, tile_size)
                total = arrays.added_if(repeat < whole_repeats, total, piece)
            return total

        # A slice that starts past the end is clamped into the tail's zeros, so it adds nothing.
        first, *others = (
            cut(tail, start - tail_start + (whole_repeats + offset) * span, tile_size).astype(dtype)
            for offset in range(min(repeats, -(-tile_size // shortest_span)))
        )
        return arrays.loop(steps, step, sum(others, first))

    def fold_stage(
        stage_length: Array, span: Array, weights: Array, stage_signal: Array | None = None
    ) -> Array:
        """Return the real and imaginary parts of the phase-weighted sum of one stage's rows.

        The shape is `(branches, 2, width)`. Without `stage_signal`, the shared signal is folded.
        """
        padded, tail = shared_signal if stage_signal is None else with_tail(stage_signal)

        def add_tile(tile: Array, total: Array) -> Array:
            summed = add_repeats(padded, tail, tile * tile_rows * stage_length, span)
            matrix = arrays.overlapping(summed, tile_rows, width, stage_length)
            tile_weights = cut(weights, tile, 1)[0]
            return total + arrays.vmap(summed, lambda row: arrays.matmul(row, matrix), tile_weights)

        return arrays.loop(tiles, add_tile, arrays.zeros(signal, (plan.branches, 2, width), dtype))

    shared_signal: Any = with_tail(signal) if signal.ndim == 1 else None
    per_stage = [
        xp.array(plan.stage_lengths, np.int32),
        xp.array(phases.spans(plan), np.int32),
        xp.asarray(_tiled_weights(plan, tiles, tile_rows, dtype)),
    ]
    if signal.ndim == 2:
        per_stage.append(signal)
    parts = arrays.vmap(signal, fold_stage, *per_stage).astype(np.result_type(dtype, np.complex64))
    # Column phases are zero past a stage's length, which also clears the columns that it overran.
    return (parts[:, :, 0] + 1j * parts[:, :, 1]) * phases.column_phases(plan, parts.dtype)


def delayed_folds(plan: Plan, folds: Array, offset: Array) -> Array:
    """Return the folds of a signal delayed by `offset` samples, given its JAX `folds`.

    A delay rotates the columns, and multiplies each branch by its phase at `offset`, which is an
    int32 scalar of 0 or more.
    """

    def delay_stage(
        folded: Array, size: Array, period: Array, row_phases: Array, column_phases: Array
    ) -> Array:
        columns = jnp.arange(folded.shape[1], dtype=jnp.int32)
        rolled = jnp.where((columns < size)[None], folded[:, (columns - offset) % size], 0)
        phase = row_phases[:, offset // size % period] * column_phases[:, offset % size]
        return rolled * phase[:, None]

    return arrays.vmap(
        folds,
        delay_stage,
        folds,
        np.array(plan.stage_lengths, np.int32),
        np.array(plan.periods, np.int32),
        phases.row_phases(plan, folds.dtype),
        phases.column_phases(plan, folds.dtype),
    )


@functools.lru_cache(maxsize=32)
def _tiled_weights(plan: Plan, tiles: int, tile_rows: int, dtype: np.dtype) -> np.ndarray:
    """Return row phases as real and imaginary parts: `(stages, tiles, branches, 2, tile_rows)`."""
    table = np.zeros((plan.stages, plan.branches, tiles * tile_rows), complex)
    table[..., : max(plan.periods)] = phases.row_phases(plan)[..., : tiles * tile_rows]
    tiled = table.reshape(plan.stages, plan.branches, tiles, tile_rows).swapaxes(1, 2)
    return np.stack([tiled.real, tiled.imag], axis=3).astype(dtype)
