"""What a search compiles: it screens a batch of stored blocks, and decodes the loud ones.

Shapes depend on the plan alone, never on the query's length or the number of blocks, so one
compilation serves every search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmatch.core import bins as ops
from jaxmatch.core import coherent_decoder, quantize, screen
from jaxmatch.core.match import read_scores
from jaxmatch.core.plan import Plan
from jaxmatch.core.query import QuerySketch
from jaxmatch.core.results import capacity_for
from jaxmatch.core.thresholds import Target, allow_for_capture


class Decoding(NamedTuple):
    """The plan, the blocks screened at once, and `coherent_decoder.peel_all`'s static arguments."""

    plan: Plan
    is_complex: bool
    group: int
    max_matches: int
    lead: int
    spread: int


def _packed(peaks: coherent_decoder.Peaks) -> jax.Array:
    """One int32 row: positions, the scores' bits (0 if not accepted), status, the noise's bits."""
    floats = jnp.where(peaks.accepted, peaks.scores, 0), peaks.noise[None]
    scores, noise = (lax.bitcast_convert_type(part, jnp.int32) for part in floats)
    return jnp.concatenate([peaks.positions, scores, peaks.status[None], noise])


def unpacked(row: np.ndarray) -> coherent_decoder.Peaks:
    """A block's peaks, on the host, from its row of `search_blocks`'s result."""
    (positions, scores), (status, noise) = row[:-2].reshape(2, -1), row[-2:]
    accepted = scores != 0
    return coherent_decoder.Peaks(
        positions, scores.view(np.float32), accepted, status, noise.view(np.float32)
    )


def search_blocks(
    how: Decoding, batch: tuple[jax.Array, jax.Array], query: QuerySketch, target: Target
) -> jax.Array:
    """Search a batch: int8 `(blocks, row bytes)` rows, and a bool `(blocks,)` mask of the wanted.

    Returns:
        int32, a row for each block: zeros if it is quiet, else see `unpacked`. All fields share
        one array, because each array costs a transfer to the host.
    """
    rows = batch[0]
    target = allow_for_capture(target, query.captured)

    def screen_group(first: jax.Array) -> jax.Array:
        group, wanted = (lax.dynamic_slice_in_dim(part, first, how.group) for part in batch)
        return screen.quiet_blocks(
            how.plan, how.is_complex, group, wanted, query.multipliers, target
        )

    quiet = lax.map(screen_group, jnp.arange(0, len(rows), how.group, dtype=jnp.int32)).ravel()
    loud_so_far = (jnp.tri(len(rows), dtype=bool) & ~quiet).sum(axis=1, dtype=jnp.int32)

    # Decoders in a batch would all wait for the slowest, so they take turns.
    def decode_one(turn: jax.Array, results: jax.Array) -> jax.Array:
        block = (loud_so_far <= turn).sum(dtype=jnp.int32)
        row = lax.dynamic_index_in_dim(rows, block, 0, False, allow_negative_indices=False)
        bins = _bins(how.plan, row, query)
        row = _packed(
            coherent_decoder.peel_all(bins, target, how.max_matches, how.lead, how.spread)
        )
        return lax.dynamic_update_index_in_dim(results, row, block, 0, allow_negative_indices=False)

    blank = jnp.zeros((len(rows), 2 * capacity_for(how.max_matches) + 2), jnp.int32)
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
