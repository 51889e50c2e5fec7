"""The functions that an index compiles. Their shapes depend on the plan alone, never on the
query's length or the number of blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmatch.core import bins as ops
from jaxmatch.core import coherent, quantize
from jaxmatch.core.levels import Target, allow_for_capture
from jaxmatch.core.match import read_scores
from jaxmatch.core.plan import Plan
from jaxmatch.core.query import QuerySketch
from jaxmatch.core.results import Matches
from jaxmatch.core.sketch import sketch


class Decoding(NamedTuple):
    """The static arguments of `coherent.decode`, with the plan."""

    plan: Plan
    max_matches: int
    lead: int
    spread: int


def sketch_block(plan: Plan, block: jax.Array) -> jax.Array:
    """The int8 row that stores a block of shape `(plan.length,)`."""
    return quantize.pack(sketch(plan, block))


def search_blocks(how: Decoding, rows: jax.Array, query: QuerySketch, target: Target) -> Matches:
    """The matches in int8 `(batch, row bytes)` rows, each field with a leading batch axis."""
    target = allow_for_capture(target, query.captured)
    # Transforms gain from a batch. Decoders would all wait for the slowest, so they take turns.
    bins = jax.vmap(lambda row: _bins(how.plan, row, query))(rows)
    return lax.map(
        lambda block: coherent.decode(block, target, how.max_matches, how.lead, how.spread), bins
    )


@jax.jit
def score_block(
    plan: Plan, row: jax.Array, query: QuerySketch, positions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One block's scores at int32 `(n,)` positions, and their standard deviation."""
    bins = _bins(plan, row, query)
    return read_scores(bins, positions), jnp.sqrt(ops.noise_variance(bins, ops.energies(bins)))


def _bins(plan: Plan, row: jax.Array, query: QuerySketch) -> ops.Bins:
    return ops.make_bins(plan, quantize.unpack(row, query.multipliers.size), query)
