"""Folding: sampling a spectrum at every g-th frequency is aliasing the signal.

Cut the signal into rows of one stage length, weight each row by its branch's phase, and add them.
Rows a period apart have the same phase, so they are added first, with no multiplication. That
leaves a small matrix product. The work goes a tile of rows at a time, so that no temporary is as
large as the block in floats.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmatch.core import phases
from jaxmatch.core.plan import Plan

_TILE_SYMBOLS = 2**16
"""Samples in a tile of rows: 256 KiB of float32, to stay in a CPU's cache. Smaller tiles mean more
loop steps. benchmarks/speed.py times a build."""

_REPEATS_A_STEP = 8
"""The most slices, a span apart, added in one loop step. More make fewer passes over the sum, and a
larger program to compile."""


def float_dtype(dtype: jnp.dtype) -> np.dtype:
    """The dtype that sums of `dtype` are kept in: single precision, unless it is wider."""
    is_wide = jnp.issubdtype(dtype, jnp.inexact) and np.dtype(dtype).itemsize >= 4
    return np.dtype(dtype if is_wide else np.float32)


def cut(source: jax.Array, start: jax.Array, count: int) -> jax.Array:
    """`count` values of `(n,)` from `start`, which is clamped so that they lie within it."""
    return lax.dynamic_slice(source, (start,), (count,), allow_negative_indices=False)


def fold(plan: Plan, signal: jax.Array) -> jax.Array:
    """Fold `signal`, of shape `(n,)` and any numeric dtype, once for each stage and branch.

    With shape `(stages, n)`, each stage folds its own.

    Returns:
        complex `(stages, branches, longest stage)`, zero past each stage's own length.
    """
    chex.assert_rank(signal, {1, 2})
    size, dtype = signal.shape[-1], float_dtype(signal.dtype)
    width, shortest = max(plan.stage_lengths), min(plan.stage_lengths)
    rows = min(max(plan.periods), -(-size // shortest))
    tiles = -(-rows // max(1, _TILE_SYMBOLS // width))
    tile_rows = -(-rows // tiles)
    tile_size = tile_rows * width
    repeats = -(-size // min(phases.spans(plan)))
    steps = -(-repeats // _REPEATS_A_STEP)
    repeats_a_step = -(-repeats // steps)
    tail_start = max(size - tile_size, 0)

    def add_repeats(
        signal: jax.Array, tail: jax.Array, start: jax.Array, span: jax.Array
    ) -> jax.Array:
        """The sum of the tiles at `start`, `start + span` and so on. `tail` is the padded end."""
        whole_repeats = jnp.maximum((tail_start - start) // span + 1, 0)

        def step(total: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
            # Separate slices fuse into one vectorised sum; on CPU, one gather is 20 times slower.
            for offset in range(repeats_a_step):
                repeat = jnp.minimum(first + offset, whole_repeats)
                piece = cut(signal, start + repeat * span, tile_size).astype(dtype)
                total += piece * (repeat < whole_repeats).astype(dtype)
            return total, None

        total = jnp.zeros(tile_size, dtype)
        # A slice that starts past the end is clamped into the tail's zeros, so it adds nothing.
        for offset in range(min(repeats, -(-tile_size // min(phases.spans(plan))))):
            at = start - tail_start + (whole_repeats + offset) * span
            total += cut(tail, at, tile_size).astype(dtype)
        return lax.scan(step, total, jnp.arange(0, repeats, repeats_a_step, dtype=jnp.int32))[0]

    def fold_stage(
        signal: jax.Array, stage_length: jax.Array, span: jax.Array, weights: jax.Array
    ) -> jax.Array:
        # Only the end is padded: on CPU, padding the whole block takes longer than all the sums.
        signal = jnp.pad(signal, (0, max(0, tile_size - size)))
        tail = jnp.pad(signal[tail_start:], (0, tile_size))

        def step(total: jax.Array, tile: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            first_row, tile_weights = tile
            summed = add_repeats(signal, tail, first_row * stage_length, span)
            starts = jnp.arange(tile_rows, dtype=jnp.int32) * stage_length
            matrix = jax.vmap(lambda at: cut(summed, at, width))(starts)

            def fold_branch(branch_weights: jax.Array) -> jax.Array:
                return jnp.matmul(branch_weights, matrix, precision=lax.Precision.HIGHEST)

            return total + jax.vmap(fold_branch)(tile_weights), None

        first_rows = jnp.arange(tiles, dtype=jnp.int32) * tile_rows
        zeros = jnp.zeros((plan.branches, 2, width), dtype)
        return lax.scan(step, zeros, (first_rows, weights))[0]

    parts = jax.vmap(fold_stage, in_axes=(0 if signal.ndim == 2 else None, 0, 0, 0))(
        signal,
        jnp.array(plan.stage_lengths, jnp.int32),
        jnp.array(phases.spans(plan), jnp.int32),
        jnp.asarray(_tiled_weights(plan, tiles, tile_rows).astype(dtype)),
    ).astype(np.result_type(dtype, np.complex64))
    return (parts[:, :, 0] + 1j * parts[:, :, 1]) * phases.column_phases(plan).astype(parts.dtype)


def _tiled_weights(plan: Plan, tiles: int, tile_rows: int) -> np.ndarray:
    """Row phases as real and imaginary parts: `(stages, tiles, branches, 2, tile_rows)`."""
    table = phases.row_phases(plan)[..., : tiles * tile_rows]
    table = np.pad(table, ((0, 0), (0, 0), (0, tiles * tile_rows - table.shape[-1])))
    table = table.reshape(plan.stages, plan.branches, tiles, tile_rows).swapaxes(1, 2)
    return np.stack([table.real, table.imag], axis=3)
