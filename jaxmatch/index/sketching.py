"""Encoding a block a tile at a time, and sketching it in the same pass, under `jit`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmatch.backend import meshes
from jaxmatch.backend.arrays import cut
from jaxmatch.core import phases
from jaxmatch.core.fold import fold
from jaxmatch.core.plan import Plan
from jaxmatch.core.sketch import Sketch, sketch_of_folds
from jaxmatch.index import quantize
from jaxmatch.metrics.tiling import Tiling


def sketch_encoded(plan: Plan, tiling: Tiling, raw: jax.Array) -> Sketch:
    """The sketch of the stream that `(tiling.raw_length,)` samples encode to.

    Past the plan's length they must be zeros or gaps.
    """
    tile, spans = tiling.tile, phases.spans(plan)
    # Signs are summed in int16 where that cannot overflow, so that the sums stay in the cache.
    dtype = jnp.result_type(raw, jnp.int16 if plan.length < 2**15 * min(spans) else jnp.int32)

    # Samples a span apart have the same bins and phases, so each stage needs only their sums.
    def add_tile(number: jax.Array, sums: list[jax.Array]) -> list[jax.Array]:
        start = number * tile
        stream = tiling.stream_at(raw, start)
        if any(tiling.encoding.margins):  # Overlapping frames spill past the block's end.
            stream = jnp.where(jnp.arange(tile, dtype=jnp.int32) < plan.length - start, stream, 0)
        stream = lax.optimization_barrier(stream).astype(dtype)
        return [
            lax.dynamic_update_slice(
                total,
                cut(total, start % span, tile) + stream,
                (start % span,),
                allow_negative_indices=False,
            )
            for total, span in zip(sums, spans, strict=True)
        ]

    zeros = [jnp.zeros(min(max(spans), plan.length) + tile, dtype)] * plan.stages
    sums = meshes.fori_loop(tiling.tiles, add_tile, zeros)
    return sketch_of_folds(plan, fold(plan, jnp.stack(sums)), jnp.iscomplexobj(raw))


class Sketching(NamedTuple):
    """The static arguments of `sketch_block`."""

    plan: Plan
    tiling: Tiling


def sketch_block(how: Sketching, block: jax.Array) -> jax.Array:
    """The stored int8 `(row_bytes,)` sketch of the raw samples that `Encoder.block` gave."""
    return quantize.pack(sketch_encoded(how.plan, how.tiling, block))
