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
from jaxmatch.core.results import Matches, no_matches


class Decoding(NamedTuple):
    """The static arguments of `coherent.decode`, with the plan."""

    plan: Plan
    max_matches: int
    lead: int
    spread: int


def search_blocks(
    how: Decoding, rows: jax.Array, query: QuerySketch, target: Target
) -> tuple[Matches, jax.Array]:
    """The matches in int8 `(batch, row bytes)` rows, and each block's noise."""
    target = allow_for_capture(target, query.captured)
    # Most blocks are quiet, and cost only their transforms, which gain from a batch.
    bins = jax.vmap(lambda row: _bins(how.plan, row, query))(rows)
    quiet = jax.vmap(lambda b: coherent.is_quiet(b, target))(bins)
    noise = jax.vmap(lambda b: ops.noise(b, ops.energies(b)))(bins)
    loud_first = jnp.argsort(quiet)

    # Decoders in a batch would all wait for the slowest, so they take turns.
    def decode_one(turn: jax.Array, results: Matches) -> Matches:
        block = loud_first[turn]
        bins = _bins(how.plan, rows[block], query)
        found = coherent.decode(bins, target, how.max_matches, how.lead, how.spread)
        return jax.tree.map(lambda column, value: column.at[block].set(value), results, found)

    return lax.fori_loop(
        0, (~quiet).sum(), decode_one, no_matches((len(rows), how.max_matches))
    ), noise


@jax.jit
def score_block(
    plan: Plan, row: jax.Array, query: QuerySketch, positions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One block's scores at int32 `(n,)` positions, and their standard deviation."""
    bins = _bins(plan, row, query)
    return read_scores(bins, positions), ops.noise(bins, ops.energies(bins))


def _bins(plan: Plan, row: jax.Array, query: QuerySketch) -> ops.Bins:
    return ops.make_bins(plan, quantize.unpack(row, query.multipliers.size), query)
