"""A search of stored blocks for a bank of probes: it screens them all, and decodes the loud ones.

Shapes depend on the plan alone, never on the query's length or the number of blocks, so one
compilation serves every search.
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
from jaxmatch.engine.candidates.screen import screen
from jaxmatch.index import quantize

State = TypeVar("State")

_HAS_PEAKS = 4
"""A bit above those of a `Status`."""


class Decoding(NamedTuple):
    """The plan, the blocks screened at once, and `coherent_decoder.peel_all`'s static arguments.

    `bins_at_once` loud blocks have their bins made together, which pays if most blocks are loud.
    Matches lie at multiples of `row_width`.
    """

    plan: Plan
    is_complex: bool
    group: int
    max_matches: int
    lead: int
    spread: int
    bins_at_once: int = 1
    row_width: int = 1


def decode_loud_blocks(
    how: Decoding,
    rows: jax.Array,
    is_wanted: jax.Array,
    queries: QuerySketch,
    targets: Target,
    visit: Callable[[State, jax.Array, jax.Array, Peaks], State],
    state: State,
) -> tuple[State, jax.Array]:
    """Pass the peaks of each block that the screen leaves to `visit(state, probe, block, peaks)`.

    Args:
        how: The static arguments.
        rows: int8 `(blocks, row bytes)`, in whole groups.
        is_wanted: bool `(probes, blocks)`.
        queries: The probes' sketches, stacked.
        targets: What to look for: each field is `(probes,)`.
        visit: Gives the next state.
        state: The first.

    Returns:
        The last state, and bool `(probes, blocks)`: the blocks that are NOISY and were not visited.
    """

    multipliers, targets = queries.multipliers, allow_for_capture(targets, queries.captured)

    def screen_group(first: jax.Array) -> tuple[jax.Array, jax.Array]:
        wanted = lax.dynamic_slice_in_dim(is_wanted, first, how.group, axis=1)
        return screen(how.plan, how.is_complex, rows, first, wanted, multipliers, targets)

    verdicts = lax.map(screen_group, jnp.arange(0, len(rows), how.group, dtype=jnp.int32))
    is_loud, is_noisy = (part.swapaxes(0, 1).reshape(is_wanted.shape) for part in verdicts)

    def decode_next(pair: tuple[jax.Array, State]) -> tuple[jax.Array, State]:
        is_pending, state = pair
        is_taken, places = lax.top_k(
            is_pending.astype(jnp.float32), min(how.bins_at_once, is_loud.size)
        )
        probes, blocks = lax.div(places, np.int32(len(rows))), lax.rem(places, np.int32(len(rows)))
        all_bins = jax.vmap(lambda p, b: _bins(how.plan, rows[b], multipliers[p], how.row_width))(
            probes, blocks
        )

        # Decoders in a batch would all wait for the slowest, so they take turns.
        def decode(turn: jax.Array, state: State) -> State:
            bins = jax.tree.map(lambda values: values[turn], all_bins)
            target = jax.tree.map(lambda field: field[probes[turn]], targets)
            peaks = coherent_decoder.peel_all(bins, target, how.max_matches, how.lead, how.spread)
            return visit(state, probes[turn], blocks[turn], peaks)

        count = (is_taken > 0).sum(dtype=jnp.int32)
        return is_pending.at[places].set(False), meshes.fori_loop(count, decode, state)

    start = is_loud.ravel(), state
    return meshes.while_loop(lambda pair: pair[0].any(), decode_next, start)[1], is_noisy


def search_blocks(
    how: Decoding,
    batch: tuple[jax.Array, jax.Array],
    queries: QuerySketch,
    targets: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Search a batch: int8 `(blocks, row bytes)` rows, and a bool `(blocks,)` mask of the wanted.

    `queries` has a leading axis of probes, and `targets` is from `packed_targets`.

    Returns:
        int32 `(probes, blocks)`: each block's status, plus `_HAS_PEAKS` if it has peaks. And int32
        `(probes, blocks, width)`: those peaks, for `fetched`. Most need never leave the device.
    """
    rows, is_wanted = batch[0], batch[1][None] & (targets[-1] > 0)[:, None]
    floor, reach, false_sigmas, either_sign, idle_sigmas, scans_noisy, _ = targets
    first, last = (jnp.full(floor.shape, end, jnp.int32) for end in (-how.lead, how.plan.length))
    target = Target(
        floor, reach, false_sigmas, first, last, either_sign > 0, idle_sigmas, scans_noisy > 0
    )

    def note(
        found: tuple[jax.Array, jax.Array], probe: jax.Array, block: jax.Array, peaks: Peaks
    ) -> tuple[jax.Array, jax.Array]:
        floats = jnp.where(peaks.accepted, peaks.scores, 0), peaks.noise[None]
        bits = [lax.bitcast_convert_type(part, jnp.int32) for part in floats]
        status = peaks.status + jnp.where(peaks.accepted.any(), np.int32(_HAS_PEAKS), 0)
        row = jnp.concatenate([peaks.positions, *bits])
        return found[0].at[probe, block].set(status), found[1].at[probe, block].set(row)

    shapes = is_wanted.shape, (*is_wanted.shape, 2 * capacity_for(how.max_matches) + 1)
    blank = jnp.zeros(shapes[0], jnp.int32), jnp.zeros(shapes[1], jnp.int32)
    (statuses, peaks), is_noisy = decode_loud_blocks(
        how, rows, is_wanted, queries, target, note, blank
    )
    return jnp.where(is_noisy, np.int32(Status.NOISY), statuses), peaks


def packed_targets(targets: Sequence[Target], width: int) -> np.ndarray:
    """float32 `(7, width)`: the host's targets, and which are in use, to be sent as one array."""
    packed = np.zeros((width, 7), np.float32)
    for row, target in zip(packed, targets, strict=False):
        row[:] = np.array([*target[:3], *target[5:], 1])
    return np.ascontiguousarray(packed.T)


def fetched(result: tuple[jax.Array, jax.Array]) -> list[tuple[int, int, Peaks]]:
    """From `search_blocks`'s result: each probe and block with a peak or a status, on the host."""
    statuses, found = np.asarray(result[0]), []
    table = np.asarray(result[1]) if statuses.max() >= _HAS_PEAKS else None
    for probe, block in np.argwhere(statuses).tolist():
        row: Any = np.zeros(1, np.int32) if table is None else table[probe, block]
        (positions, bits), noise = row[:-1].reshape(2, -1), row[-1].view(np.float32)
        status = statuses[probe, block] % _HAS_PEAKS
        found.append(
            (probe, block, Peaks(positions, bits.view(np.float32), bits != 0, status, noise))
        )
    return found


@jax.jit
def score_block(
    plan: Plan, row: jax.Array, multipliers: jax.Array, positions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One block's scores at int32 `(n,)` positions, and their standard deviation."""
    bins = _bins(plan, row, multipliers)
    return read_scores(bins, positions), ops.noise(bins, ops.energies(bins))


def _bins(plan: Plan, row: jax.Array, multipliers: jax.Array, row_width: int = 1) -> ops.Bins:
    return ops.make_bins(plan, quantize.unpack(row, multipliers.size), multipliers, row_width)
