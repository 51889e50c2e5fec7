"""The device program that searches stored blocks for a batch of probes.

A probe is a piece of a query, already sketched. Most blocks hold no match for it, so the search has
two steps. `screen` first rules out blocks cheaply, a group at a time. The blocks that remain are
active, and only those go through `coherent_decoder`, which finds their peaks.

Shapes depend on the plan alone, never on the query's length or the number of blocks, so one
compilation serves every search. Targets go to the device as one array, and peaks come back as one:
`pack_targets` and `fetched` are the host's side of that.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmatch.backend import meshes
from jaxmatch.core import bins as ops
from jaxmatch.core import coherent_decoder
from jaxmatch.core.coherent_decoder import Peaks
from jaxmatch.core.match import read_scores
from jaxmatch.core.plan import Plan
from jaxmatch.core.query import QuerySketch
from jaxmatch.core.results import Status, capacity_for
from jaxmatch.core.thresholds import Target, allow_for_capture
from jaxmatch.engine.candidates.screen import Verdicts, screen
from jaxmatch.index import quantize

State = TypeVar("State")

_HAS_PEAKS = 4
"""The flag added to a block's status if it has accepted peaks: the bit above any `Status`."""


class Decoding(NamedTuple):
    """The static arguments of a search. They are serialised by position, so keep their order.

    Attributes:
        plan: The plan that made the sketches.
        is_complex: Whether the data is complex.
        group: How many blocks are screened at once.
        max_matches: The most matches in one block before its status is OVERFLOW.
        lead: How many samples before a block a peak can lie.
        spread: How many possible match positions to either side a peak's sidelobes reach.
        bins_at_once: How many active blocks have their bins made together. More than 1 pays if
            most blocks are active.
        row_width: The samples in one vector of the sequence. Matches lie only at its multiples.
    """

    plan: Plan
    is_complex: bool
    group: int
    max_matches: int
    lead: int
    spread: int
    bins_at_once: int = 1
    row_width: int = 1


class _TargetColumns(NamedTuple):
    """The layout of `pack_targets`: `Target` without its range of positions, all as float32."""

    floor: Any
    reach: Any
    false_sigmas: Any
    either_sign: Any
    below_floor_sigmas: Any
    scans_noisy: Any
    is_used: Any  # Zero for the padding of a batch that is not full.


def decode_active_blocks(
    how: Decoding,
    packed: jax.Array,
    is_wanted: jax.Array,
    queries: QuerySketch,
    targets: Target,
    visit: Callable[[State, jax.Array, jax.Array, Peaks], State],
    state: State,
) -> tuple[State, jax.Array]:
    """Screen the blocks, decode the active ones, and fold their peaks into a state.

    Args:
        how: The static arguments.
        packed: int8 `(blocks, bytes)` packed sketches. `blocks` is a multiple of `how.group`.
        is_wanted: bool `(probes, blocks)`: which blocks to search for which probe.
        queries: The probes' sketches, stacked.
        targets: What to look for: each field is `(probes,)`.
        visit: `visit(state, probe, block, peaks)` returns the next state. It is called for each
            probe and block that the screen leaves active.
        state: The initial state.

    Returns:
        The last state, and bool `(probes, blocks)`: the blocks that are NOISY and were not visited.
    """
    targets = allow_for_capture(targets, queries.captured)
    multipliers = queries.multipliers
    block_count = np.int32(len(packed))

    def screen_group(first: jax.Array) -> Verdicts:
        wanted = lax.dynamic_slice_in_dim(is_wanted, first, how.group, axis=1)
        return screen(how.plan, how.is_complex, packed, first, wanted, multipliers, targets)

    verdicts = lax.map(screen_group, jnp.arange(0, len(packed), how.group, dtype=jnp.int32))
    is_active = verdicts.is_active.swapaxes(0, 1).reshape(is_wanted.shape)
    is_noisy = verdicts.is_noisy.swapaxes(0, 1).reshape(is_wanted.shape)

    def bins_of(probe: jax.Array, block: jax.Array) -> ops.Bins:
        return _unpacked_bins(how.plan, packed[block], multipliers[probe], how.row_width)

    def has_pending(carry: tuple[jax.Array, State]) -> jax.Array:
        is_pending, _ = carry
        return is_pending.any()

    def decode_next(carry: tuple[jax.Array, State]) -> tuple[jax.Array, State]:
        """Decode up to `how.bins_at_once` of the pending pairs of a probe and a block."""
        is_pending, state = carry
        at_once = min(how.bins_at_once, is_active.size)
        is_taken, indices = lax.top_k(is_pending.astype(jnp.float32), at_once)
        probes, blocks = lax.div(indices, block_count), lax.rem(indices, block_count)
        all_bins = jax.vmap(bins_of)(probes, blocks)

        # Decoders in a batch would all wait for the slowest, so they take turns.
        def decode(turn: jax.Array, state: State) -> State:
            bins = jax.tree.map(lambda values: values[turn], all_bins)
            target = jax.tree.map(lambda field: field[probes[turn]], targets)
            peaks = coherent_decoder.peel_all(bins, target, how.max_matches, how.lead, how.spread)
            return visit(state, probes[turn], blocks[turn], peaks)

        count = (is_taken > 0).sum(dtype=jnp.int32)
        return is_pending.at[indices].set(False), meshes.fori_loop(count, decode, state)

    _, state = meshes.while_loop(has_pending, decode_next, (is_active.ravel(), state))
    return state, is_noisy


def search_blocks(
    how: Decoding,
    batch: tuple[jax.Array, jax.Array],
    queries: QuerySketch,
    targets: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Search a batch of blocks for a batch of probes. Read the result with `fetched`.

    Args:
        how: The static arguments.
        batch: int8 `(blocks, bytes)` packed sketches, and bool `(blocks,)`: which to search.
        queries: The probes' sketches, stacked.
        targets: What to look for, from `pack_targets`.

    Returns:
        int32 `(probes, blocks)`: each block's status, plus `_HAS_PEAKS` if it has accepted peaks.
        And int32 `(probes, blocks, 2 * capacity + 1)`, which seldom needs to leave the device: the
        peaks' positions, then their scores (zero unless accepted), then the noise. Scores and noise
        are the bits of float32 values.
    """
    packed, is_block_wanted = batch
    # `is_used` is the last of the `_TargetColumns`.
    is_wanted = is_block_wanted[None] & (targets[-1] > 0)[:, None]
    columns = _TargetColumns(*targets)
    target = Target(
        floor=columns.floor,
        reach=columns.reach,
        false_sigmas=columns.false_sigmas,
        first=jnp.full(columns.floor.shape, -how.lead, jnp.int32),
        last=jnp.full(columns.floor.shape, how.plan.length, jnp.int32),
        either_sign=columns.either_sign > 0,
        idle_sigmas=columns.below_floor_sigmas,
        scans_noisy=columns.scans_noisy > 0,
    )

    def store_peaks(
        found: tuple[jax.Array, jax.Array], probe: jax.Array, block: jax.Array, peaks: Peaks
    ) -> tuple[jax.Array, jax.Array]:
        statuses, table = found
        floats = jnp.where(peaks.accepted, peaks.scores, 0), peaks.noise[None]
        bits = [lax.bitcast_convert_type(part, jnp.int32) for part in floats]
        status = peaks.status + jnp.where(peaks.accepted.any(), np.int32(_HAS_PEAKS), 0)
        row = jnp.concatenate([peaks.positions, *bits])
        return statuses.at[probe, block].set(status), table.at[probe, block].set(row)

    width = 2 * capacity_for(how.max_matches) + 1
    statuses = jnp.zeros(is_wanted.shape, jnp.int32)
    table = jnp.zeros((*is_wanted.shape, width), jnp.int32)
    (statuses, table), is_noisy = decode_active_blocks(
        how, packed, is_wanted, queries, target, store_peaks, (statuses, table)
    )
    return jnp.where(is_noisy, np.int32(Status.NOISY), statuses), table


def pack_targets(targets: Sequence[Target], width: int) -> np.ndarray:
    """Pack targets on the host into one float32 `(7, width)` array, for `search_blocks`.

    `width` is the number of probes in a full batch. Those beyond `targets` are marked as unused.
    """
    packed = np.zeros((width, len(_TargetColumns._fields)), np.float32)
    for row, target in zip(packed, targets, strict=False):
        columns = _TargetColumns(
            floor=target.floor,
            reach=target.reach,
            false_sigmas=target.false_sigmas,
            either_sign=target.either_sign,
            below_floor_sigmas=target.idle_sigmas,
            scans_noisy=target.scans_noisy,
            is_used=1,
        )
        row[:] = np.array(columns)
    return np.ascontiguousarray(packed.T)


def fetched(result: tuple[jax.Array, jax.Array]) -> list[tuple[int, int, Peaks]]:
    """Bring the result of `search_blocks` to the host.

    Returns:
        The probe, the block and its peaks, wherever a peak was accepted or the status is not OK.
        If no block has an accepted peak, only the statuses are copied, and the noise is given as 0.
    """
    device_statuses, device_table = result
    statuses = np.asarray(device_statuses)
    table = np.asarray(device_table) if statuses.max() >= _HAS_PEAKS else None
    found = []
    for probe, block in np.argwhere(statuses).tolist():
        row: Any = np.zeros(1, np.int32) if table is None else table[probe, block]
        positions, score_bits = row[:-1].reshape(2, -1)
        peaks = Peaks(
            positions=positions,
            scores=score_bits.view(np.float32),
            accepted=score_bits != 0,
            status=statuses[probe, block] % _HAS_PEAKS,
            noise=row[-1].view(np.float32),
        )
        found.append((probe, block, peaks))
    return found


@jax.jit
def score_block(
    plan: Plan, packed: jax.Array, multipliers: jax.Array, positions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return a probe's scores at int32 `(n,)` positions of a block, and their noise's sigma."""
    bins = _unpacked_bins(plan, packed, multipliers)
    return read_scores(bins, positions), ops.noise(bins, ops.energies(bins))


def _unpacked_bins(
    plan: Plan, packed: jax.Array, multipliers: jax.Array, row_width: int = 1
) -> ops.Bins:
    """Unpack one block's sketch, and return its bins for the probe with these multipliers."""
    return ops.make_bins(plan, quantize.unpack(packed, multipliers.size), multipliers, row_width)
