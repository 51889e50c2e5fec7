"""The functions that a search compiles. Their shapes depend on the plan alone, never on the
query's length or the number of blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmatch.core import bins as ops
from jaxmatch.core import coherent, quantize, screen
from jaxmatch.core.levels import Target, allow_for_capture
from jaxmatch.core.match import read_scores
from jaxmatch.core.plan import Plan
from jaxmatch.core.query import QuerySketch
from jaxmatch.core.results import Matches, no_matches


class Decoding(NamedTuple):
    """The plan, how many blocks are screened at once, and `coherent.decode`'s static arguments."""

    plan: Plan
    is_complex: bool
    group: int
    max_matches: int
    lead: int
    spread: int


class Decoded(NamedTuple):
    """A batch's `Matches`, and float32 `(batch,)`: one sigma in each block that has any."""

    matches: Matches
    noise: jax.Array


def search_blocks(
    how: Decoding, batch: tuple[jax.Array, jax.Array], query: QuerySketch, target: Target
) -> Decoded:
    """The matches in int8 `(blocks, row bytes)` rows, where bool `(blocks,)` wants them."""
    rows = batch[0]
    target = allow_for_capture(target, query.captured)

    def screen_group(first: jax.Array) -> jax.Array:
        group = (lax.dynamic_slice_in_dim(part, first, how.group) for part in batch)
        return screen.quiet_blocks(how.plan, how.is_complex, *group, query.multipliers, target)

    quiet = lax.map(screen_group, jnp.arange(0, len(rows), how.group, dtype=jnp.int32)).ravel()
    loud_so_far = jnp.cumsum(~quiet, dtype=jnp.int32)

    # Decoders in a batch would all wait for the slowest, so they take turns.
    def decode_one(turn: jax.Array, results: Decoded) -> Decoded:
        block = (loud_so_far <= turn).sum(dtype=jnp.int32)
        bins = _bins(how.plan, rows[block], query)
        found = coherent.decode(bins, target, how.max_matches, how.lead, how.spread)
        decoded = Decoded(found, ops.noise(bins, ops.energies(bins)))
        return jax.tree.map(lambda column, value: column.at[block].set(value), results, decoded)

    blank = Decoded(no_matches((len(rows), how.max_matches)), jnp.zeros(len(rows), jnp.float32))
    return lax.fori_loop(jnp.int32(0), loud_so_far[-1], decode_one, blank)


@jax.jit
def score_block(
    plan: Plan, row: jax.Array, query: QuerySketch, positions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One block's scores at int32 `(n,)` positions, and their standard deviation."""
    bins = _bins(plan, row, query)
    return read_scores(bins, positions), ops.noise(bins, ops.energies(bins))


def _bins(plan: Plan, row: jax.Array, query: QuerySketch) -> ops.Bins:
    return ops.make_bins(plan, quantize.unpack(row, query.multipliers.size), query)
