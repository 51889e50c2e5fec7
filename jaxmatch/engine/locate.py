"""A search as one program: what `Search` does in steps, with loops in place of the host.

The query becomes probes, the screen and the decoder give anchors, and the windows around each are
compared with the data. Under a mesh each device searches its own blocks, and then all of them check
every anchor, each giving its part of the window.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from jaxmatch import checks
from jaxmatch.backend import arrays, meshes
from jaxmatch.backend.entry_points import entry_point
from jaxmatch.backend.gradients import with_tangent_of
from jaxmatch.backend.runner import TRACING, with_numpy_promotion
from jaxmatch.core.coherent_decoder import Peaks
from jaxmatch.core.query import sketch_query
from jaxmatch.core.results import Matches, Status, first_status
from jaxmatch.data.query import Query
from jaxmatch.engine.candidates.block_search import decode_active_blocks
from jaxmatch.engine.candidates.probe_banks import target_of
from jaxmatch.engine.frozen import Frozen, FrozenForm
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.index.settings import Layout
from jaxmatch.metrics.prepared import PreparedQuery, Probe, ScanKernel

_ROOM_A_MATCH, _SPARE_ROOM = 8, 1024
"""Room for anchors, and for peaks before `exclusion`: this many for each match and piece, and some
more. Sidelobes and near misses take room too, and unused room costs almost nothing."""

_NOWHERE = np.iinfo(np.int32).max
"""The position in a free slot of a `_List`, which sorts last."""


class _Locating(NamedTuple):
    """The static arguments. `axes` are those that the leaves are split over, inside `shard_map`."""

    form: FrozenForm
    max_matches: int
    axes: tuple[Any, ...]

    def first_of_share(self, size: int) -> Any:
        """The first row of a leaf on this device, if each device has `size`."""
        return lax.axis_index(self.axes) * size if self.axes else 0

    def samples(self, data: jax.Array, start: jax.Array, count: int) -> jax.Array:
        """`count` samples of the record, from whichever devices hold them; zeros beyond it."""
        own = arrays.cut_beyond(data, start - self.first_of_share(len(data)), count, 0)
        return lax.psum(own, self.axes).astype(own.dtype) if self.axes else own


class _List(NamedTuple):
    """A list of fixed room: int32 positions, their scores, and how many were offered."""

    positions: jax.Array
    scores: jax.Array
    offered: jax.Array

    @classmethod
    def empty(cls, like: jax.Array, room: int, dtype: Any) -> "_List":
        zeros = functools.partial(arrays.zeros, like)
        return cls(zeros(room, np.int32) + _NOWHERE, zeros(room, dtype), zeros((), np.int32))

    @property
    def has_overflowed(self) -> jax.Array:
        return self.offered > len(self.positions)

    def extended(self, is_new: jax.Array, positions: jax.Array, scores: jax.Array) -> "_List":
        counts = jnp.cumsum(is_new, dtype=jnp.int32)
        slots = jnp.where(is_new, self.offered + counts - 1, len(self.positions))
        return _List(
            self.positions.at[slots].set(positions, mode="drop"),
            self.scores.at[slots].set(scores, mode="drop"),
            jnp.minimum(self.offered + counts[-1], len(self.positions) + 1),
        )


@entry_point()
@functools.partial(jax.jit, static_argnames="max_matches")
def locate(frozen: Frozen, y: ArrayLike, max_matches: int = 64) -> Matches:
    """Find every match of a query, as `Index.search` does, in one pure and jitted function.

    It has the index's threshold and default exclusion, and checks each hit against the data. It
    never scans: where `search` would, the status is not OK, and `correlate` is the remedy. Under
    `vmap` the queries take turns, so a batch costs what its queries do.

    Args:
        frozen: From `Index.freeze`.
        y: The query, `(m,)` or `(m, channels)`. NaN is a wildcard. With x64 off JAX narrows 64-bit
            types on the way in, so subtract a large offset beforehand.
        max_matches: The length of the result's arrays. Static.

    Returns:
        The best matches, by rising position. With status OK, they are all. The scores are exact:
        the share of symbols that agree, the Pearson correlation, or the mean cosine. The last two
        are differentiable in `y` and in `frozen.data`, with the positions held fixed.

    Example:
        >>> import jax, jaxmatch as jm, numpy as np
        >>> data = np.random.default_rng(0).integers(0, 256, 10**6, np.uint8)
        >>> frozen = jm.Index.build(data, "10k", 0.1).freeze()
        >>> found = jax.jit(jm.locate)(frozen, data[654_321:664_321])
        >>> found.positions[found.valid].tolist(), jm.Status(int(found.status)).name
        ([654321], 'OK')
    """
    if not isinstance(frozen, Frozen):
        raise InputTypeError(
            f"the first argument must come from Index.freeze, not be {type(frozen)}"
        )
    form, y = frozen._form, jnp.asarray(y)
    how = _Locating(form, checks.whole_number("max_matches", max_matches, 1), ())
    if y.ndim == 0 or not 0 < len(y) <= form.length:
        raise InputError(
            f"the query must have from 1 to {form.length:,} samples, not shape {y.shape}"
        )
    leaves = frozen.sketch, frozen.data, y
    is_whole = len(frozen.sketch) >= form.blocks and len(frozen.data) >= form.length
    if form.mesh is None and not is_whole:
        raise InputError("a Frozen cannot be split unless its index has a mesh: give P() for it")
    if form.mesh is None or (is_whole and jax.sharding.get_abstract_mesh().manual_axes):
        return with_numpy_promotion(meshes.on_any_mesh, functools.partial(_locate, how), *leaves)
    program: Any = functools.partial(_locate, how._replace(axes=form.mesh.axis_names))
    if is_whole:
        split, whole = PartitionSpec(form.mesh.axis_names), PartitionSpec()
        program = jax.shard_map(
            program, mesh=form.mesh, in_specs=(split, split, whole), out_specs=whole
        )
    return with_numpy_promotion(program, *leaves)


def _locate(how: _Locating, rows: jax.Array, data: jax.Array, y: jax.Array) -> Matches:
    # Loops in a batch would all wait for the slowest, and run both sides of every branch.
    find = jax.custom_batching.sequential_vmap(functools.partial(_find, how))
    found = find(*lax.stop_gradient((rows, data, y)))
    score = how.form.encoder.metric.window_scorer()
    if score is None:
        return found
    # A `while_loop` has no reverse gradient, so the scores are worked out afresh for theirs.
    starts = jnp.maximum(found.positions, 0)
    windows = jax.vmap(lambda start: how.samples(data, start, len(y)))(starts)
    again = lax.map(jax.checkpoint(lambda window: score(window, y)), windows)
    again = jnp.where(found.valid, again, 0).astype(found.scores.dtype)
    return found._replace(scores=with_tangent_of(again, found.scores))


def _find(how: _Locating, rows: jax.Array, data: jax.Array, y: jax.Array) -> Matches:
    form = how.form
    query, is_answerable = _prepared(form, y, data.dtype)
    probes = TRACING.run(query.probing(form.decoding.lead))
    room = _ROOM_A_MATCH * how.max_matches * len(probes.offset) + _SPARE_ROOM
    anchors, doubts = _anchors(how, rows, probes, query.idle_sigmas, room)
    found = _verified(how, data, query.kernel(None), probes.radius.max(), anchors, room)
    best, has_more = _best(
        found, int(len(y) * form.encoder.kind.defaults.exclusion), how.max_matches
    )
    is_blind = (probes.required & (probes.exact == 0)).any() | ~probes.exact.any()
    status = first_status(
        noisy=doubts[Status.NOISY] | is_blind | ~is_answerable | (len(y) < form.query_length),
        overflow=doubts[Status.OVERFLOW] | found.has_overflowed | has_more,
        crowded=doubts[Status.CROWDED],
    )
    positions, scores = lax.sort_key_val(best.positions, best.scores)
    valid = positions < _NOWHERE
    return Matches(jnp.where(valid, positions, -1), scores, valid, status)


def _prepared(
    form: FrozenForm, y: jax.Array, data_dtype: np.dtype
) -> tuple[PreparedQuery, jax.Array]:
    """Prepare a traced query as `search` would. Also return whether it can be answered at all."""
    metric = form.encoder.metric
    y, is_answerable = metric.traced_query(y, data_dtype)
    query = metric.prepare(Query(y, None, None, form.threshold, runner=TRACING))
    for holds in query.faults.values():
        is_answerable = is_answerable & ~holds
    if form.dead_channels:
        is_dead = np.array([form.dead_channels >> bit & 1 for bit in range(metric.channels)], bool)
        is_answerable = is_answerable & ~(query.varying_channels & is_dead).any()
    return query, is_answerable


def _anchors(
    how: _Locating, rows: jax.Array, probes: Probe, idle_sigmas: float, room: int
) -> tuple[jax.Array, jax.Array]:
    """Where the query may begin in the record's stream, and bool `(4,)`: the statuses met."""
    form, first_block = how.form, how.first_of_share(len(rows))
    decoding = form.decoding._replace(max_matches=max(form.decoding.max_matches, how.max_matches))
    plan, hop = decoding.plan, decoding.plan.length - decoding.lead
    layout = Layout(form.blocks * hop + decoding.lead, plan.length, decoding.lead)
    sketches = arrays.in_turn(functools.partial(sketch_query, plan), probes.template)
    targets = target_of(plan, probes, False, idle_sigmas, verifying=True)
    targets = jax.tree.map(lambda field: jnp.broadcast_to(field, probes.floor.shape), targets)

    def note(
        state: tuple[_List, jax.Array], piece: jax.Array, row: jax.Array, peaks: Peaks
    ) -> tuple[_List, jax.Array]:
        (anchors, doubts), block = state, first_block + row
        is_own = layout.is_own(block, peaks.positions, form.encoder.metric.spread)
        starts = block * hop - form.origin - probes.offset[piece] + peaks.positions
        return (
            anchors.extended(peaks.accepted & is_own, starts, peaks.scores),
            doubts.at[peaks.status].max(probes.required[piece]),
        )

    is_block = (
        first_block + arrays.zeros(rows, len(rows), np.int32) + np.arange(len(rows), dtype="i4")
    )
    is_wanted = probes.is_sought[:, None] & (is_block < form.blocks)
    start = _List.empty(rows, room, np.float32), arrays.zeros(rows, len(Status), bool)
    (anchors, doubts), is_noisy = decode_active_blocks(
        decoding, rows, is_wanted, sketches, targets, note, start
    )
    doubts = (
        doubts.at[Status.NOISY].max(is_noisy.any()).at[Status.OVERFLOW].max(anchors.has_overflowed)
    )
    if not how.axes:
        return anchors.positions, doubts
    # A sum, unlike a gather, gives what the type checker knows to be the same on every device.
    everyone = arrays.zeros(rows, (lax.axis_size(how.axes), room), np.int32)
    everyone = lax.psum(everyone.at[lax.axis_index(how.axes)].set(anchors.positions), how.axes)
    return everyone.ravel(), lax.psum(doubts.astype(np.int32), how.axes) > 0


def _verified(
    how: _Locating,
    data: jax.Array,
    kernel: ScanKernel,
    radius: jax.Array,
    anchors: jax.Array,
    room: int,
) -> _List:
    """The matches within a peak's radius of any anchor, each once."""
    judge, width, channels = kernel.judge(), kernel.width, how.form.encoder.metric.channels
    radius, starts = radius // channels, how.form.length - width + 1
    step = judge.windows - 2 * kernel.neighbours
    is_near = (anchors // channels >= -radius - 1) & (anchors // channels - radius < starts)
    lows = jnp.where(is_near & (anchors < _NOWHERE), anchors // channels - radius, _NOWHERE)
    # An anchor between two rows may belong to either. Written so that no sum overflows.
    span = 2 * radius + 1 + (channels > 1)
    highs = jnp.minimum(lows, starts - span) + span

    def next_start(done: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.where(highs > done, lows, _NOWHERE).min(), done)

    def check(state: tuple[jax.Array, _List]) -> tuple[jax.Array, _List]:
        start, found = state
        origin = start - kernel.neighbours
        samples = how.samples(data, origin, judge.windows + width - 1)
        is_match, scores = judge.matches(samples, -origin, starts - origin)
        positions = origin + jnp.arange(judge.windows, dtype=jnp.int32)
        done = jnp.minimum(start, starts - step) + step
        return next_start(done), found.extended(is_match, positions, scores)

    start = next_start(jnp.int32(0)), _List.empty(anchors, room, judge.dtype)
    return meshes.while_loop(lambda state: state[0] < starts, check, start)[1]


def _best(found: _List, exclusion: int, count: int) -> tuple[_List, jax.Array]:
    """The `count` best matches that have no better one nearer than `exclusion`; and if more are."""

    def is_open(state: tuple[jax.Array, _List]) -> jax.Array:
        return state[0].any() & (state[1].offered < count)

    def keep_next(state: tuple[jax.Array, _List]) -> tuple[jax.Array, _List]:
        is_left, kept = state
        best = lax.argmax(jnp.where(is_left, found.scores, -1), 0, jnp.int32)
        position, score = found.positions[best], found.scores[best]
        is_left &= jnp.abs(found.positions - position) >= max(exclusion, 1)
        return is_left, kept.extended(jnp.ones(1, bool), position[None], score[None])

    start = found.positions < _NOWHERE, _List.empty(found.positions, count, found.scores.dtype)
    is_left, kept = meshes.while_loop(is_open, keep_next, start)
    return kept, is_left.any()
