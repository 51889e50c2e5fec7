"""Encoding a block a tile at a time, and sketching it in the same pass, under `jit`.

A sketch is computed from *folds*: phase-weighted sums of the block's stream, one set for each stage
of the plan (see `core.fold`). Samples that are a stage's *span* apart fall in the same bin with the
same phases, so that stage needs only

    sums[k] = sum over r of stream[r * span + k].

Each tile is added to these sums as soon as it is encoded, so the stream is never stored.
"""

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
    """Encode `(tiling.raw_length,)` raw samples, and return the sketch of the resulting stream.

    Past the plan's length, the samples must be zeros or gaps.
    """
    tile = tiling.tile
    spans = phases.spans(plan)
    # Symbols encode to signs. Those are summed in int16 where that cannot overflow, so that the
    # sums stay in the cache. Floats keep their type.
    dtype = jnp.result_type(raw, jnp.int16 if plan.length < 2**15 * min(spans) else jnp.int32)

    def add_tile(number: jax.Array, sums: list[jax.Array]) -> list[jax.Array]:
        """Encode one tile, and add it to each stage's sums at its position modulo the span."""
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

    # A tile may run past the span. It is not wrapped, since `fold` adds up samples a span apart.
    zeros = [jnp.zeros(min(max(spans), plan.length) + tile, dtype)] * plan.stages
    sums = meshes.fori_loop(tiling.tiles, add_tile, zeros)
    return sketch_of_folds(plan, fold(plan, jnp.stack(sums)), jnp.iscomplexobj(raw))


class Sketching(NamedTuple):
    """The static arguments of `sketch_block`."""

    plan: Plan
    tiling: Tiling


def sketch_block(how: Sketching, block: jax.Array) -> jax.Array:
    """Return the packed sketch, int8 `(bytes,)`, of the raw block that `Encoder.block` gave."""
    return quantize.pack(sketch_encoded(how.plan, how.tiling, block))
