"""Encoding a whole signal a tile at a time, and sketching it in the same pass, under `jit`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxmatch import checks
from jaxmatch.backend import meshes, platforms
from jaxmatch.backend.arrays import cut
from jaxmatch.backend.entry_points import entry_point
from jaxmatch.core import phases
from jaxmatch.core.fold import float_dtype, fold
from jaxmatch.core.plan import Plan
from jaxmatch.core.sketch import Sketch, sketch_of_folds
from jaxmatch.errors import InputError
from jaxmatch.index import quantize
from jaxmatch.metrics.tiling import Tiling, Whitening


@entry_point()
@functools.partial(jax.jit, static_argnames="frame")
def whiten(x: ArrayLike, *, frame: int = 512) -> jax.Array:
    """Make a signal white and of unit power, as `sketch` and `match` expect it.

    Each frame is divided by its own smoothed spectrum, so colour, scale, offset and drift do not
    matter, and a spike spoils only its own frames. Whiten the data and the query alike.

    Args:
        x: Real or complex `(n,)`. NaN and infinity are gaps. With x64 off JAX rounds float64 to
            float32 on the way in, so subtract a large offset beforehand.
        frame: The frame's length: even, at least 32, and well under the query's. Static.

    Returns:
        `(n,)`, in single precision unless `x` is wider; zero where `x` is constant or missing. It
        is differentiable in `x`.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> walk = np.random.default_rng(0).standard_normal(100_000).cumsum()
        >>> round(float(jm.whiten(walk).std()), 1)
        1.0
    """
    x = jnp.asarray(x)
    if x.ndim != 1 or x.size == 0:
        raise InputError(f"x must have one axis and not be empty, not {x.shape}; vmap over others")
    if checks.whole_number("frame", frame, 32) % 2:
        raise InputError(f"frame must be even, not {frame}")
    tiling = Tiling(Whitening(frame), x.size, platforms.current())
    return meshes.on_any_mesh(functools.partial(_encoded, tiling), x)


def _encoded(tiling: Tiling, x: jax.Array) -> jax.Array:
    before = tiling.encoding.margins[0]
    padding = before, tiling.raw_length - before - x.size
    raw = jnp.pad(x.astype(float_dtype(x.dtype)), padding, constant_values=jnp.nan)
    starts = jnp.arange(0, x.size, tiling.tile, dtype=jnp.int32)
    return lax.map(functools.partial(tiling.stream_at, raw), starts).ravel()[: x.size]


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
