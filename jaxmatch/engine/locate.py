"""A whole search as one jitted program, with fixed shapes and no help from the host.

It takes the same steps as `engine.search`:

    1. Cut the query into pieces. Each gives a *probe*, to be correlated with the sketch.
    2. Decode the sketch. Each peak gives an *anchor*: a position where the query may begin.
    3. Compare the windows around each anchor with the data itself.
    4. Keep the best matches, dropping any that lies close to a better one.

Lists have a fixed capacity, and a block that the sketch does not cover is never scanned. Instead,
the result's status says if a match may be missing. Under a mesh each device decodes its own blocks.
All devices then check every anchor together, each giving its part of the window.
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
from jaxmatch.engine.candidates.probe_batches import target_of
from jaxmatch.engine.frozen import Frozen, FrozenForm
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.index.settings import Layout
from jaxmatch.metrics.prepared import PreparedQuery, Probe, ScanKernel

_SLOTS_PER_MATCH = 8
"""Capacity of the lists of anchors and of verified matches, for each match asked for and piece.

Sidelobes and near misses take slots too, and an unused slot costs almost nothing.
"""

_SPARE_SLOTS = 1024
"""Slots added to that capacity, however few matches are asked for."""

_NOWHERE = np.iinfo(np.int32).max
"""The position in a free slot of a `_BoundedList`. It sorts after every real position."""


class _Locating(NamedTuple):
    """The static arguments of the program.

    Attributes:
        form: The static part of the frozen index.
        max_matches: The length of the result's arrays.
        axes: Inside `shard_map`, the mesh axes that the sketch and the data are split over.
            Empty if each device has the whole of both.
    """

    form: FrozenForm
    max_matches: int
    axes: tuple[Any, ...]

    def shard_start(self, size: int) -> Any:
        """Return where this device's shard starts in the whole array, if each has this length."""
        return lax.axis_index(self.axes) * size if self.axes else 0

    def samples(self, data: jax.Array, start: jax.Array, count: int) -> jax.Array:
        """Return `count` samples of the record, from any devices that hold them; zeros outside."""
        own = arrays.cut_beyond(data, start - self.shard_start(len(data)), count, 0)
        # Each device has zeros outside its shard, so the sum over devices joins the parts.
        return lax.psum(own, self.axes).astype(own.dtype) if self.axes else own


class _BoundedList(NamedTuple):
    """A list of scored positions with a fixed capacity, which a traced loop can append to.

    Attributes:
        positions: int32 `(capacity,)`, with `_NOWHERE` in the free slots.
        scores: `(capacity,)`.
        offered: How many were appended, including any that did not fit, up to `capacity + 1`.
    """

    positions: jax.Array
    scores: jax.Array
    offered: jax.Array

    @classmethod
    def empty(cls, like: jax.Array, capacity: int, dtype: Any) -> "_BoundedList":
        """Return an empty list with scores of this type, which varies over `like`'s mesh axes."""
        zeros = functools.partial(arrays.zeros, like)
        return cls(
            zeros(capacity, np.int32) + _NOWHERE, zeros(capacity, dtype), zeros((), np.int32)
        )

    @property
    def has_overflowed(self) -> jax.Array:
        return self.offered > len(self.positions)

    def extended(
        self, is_new: jax.Array, positions: jax.Array, scores: jax.Array
    ) -> "_BoundedList":
        """Return the list with the entries that `is_new` marks appended, as far as they fit."""
        counts = jnp.cumsum(is_new, dtype=jnp.int32)
        # The other entries get a slot beyond the end, so they are dropped.
        slots = jnp.where(is_new, self.offered + counts - 1, len(self.positions))
        return _BoundedList(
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
    form = frozen._form
    y = jnp.asarray(y)
    how = _Locating(form, checks.whole_number("max_matches", max_matches, 1), ())
    if y.ndim == 0 or not 0 < len(y) <= form.length:
        raise InputError(
            f"the query must have from 1 to {form.length:,} samples, not shape {y.shape}"
        )
    leaves = frozen.sketch, frozen.data, y
    # Inside the caller's own `shard_map`, the leaves may be only this device's shards.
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


def _locate(how: _Locating, packed: jax.Array, data: jax.Array, y: jax.Array) -> Matches:
    """Return the matches of `_find`, with rules for `vmap` and for the scores' gradient."""
    # Loops in a batch would all wait for the slowest, and run both sides of every branch.
    find = jax.custom_batching.sequential_vmap(functools.partial(_find, how))
    found = find(*lax.stop_gradient((packed, data, y)))
    score = how.form.encoder.metric.window_scorer()
    if score is None:
        return found
    # A `while_loop` has no reverse-mode gradient, so the matches are scored again outside it. Only
    # the derivatives of those second scores are used.
    starts = jnp.maximum(found.positions, 0)
    windows = jax.vmap(lambda start: how.samples(data, start, len(y)))(starts)
    rescored = lax.map(jax.checkpoint(lambda window: score(window, y)), windows)
    rescored = jnp.where(found.valid, rescored, 0).astype(found.scores.dtype)
    return found._replace(scores=with_tangent_of(rescored, found.scores))


def _find(how: _Locating, packed: jax.Array, data: jax.Array, y: jax.Array) -> Matches:
    """Take one query through the module's four steps, and work out the status of the result."""
    form = how.form
    query, is_answerable = _prepared(form, y, data.dtype)
    probes = TRACING.run(query.probing(form.decoding.lead))
    capacity = _SLOTS_PER_MATCH * how.max_matches * len(probes.offset) + _SPARE_SLOTS
    anchors, has_status = _anchors(how, packed, probes, query.below_floor_sigmas, capacity)
    found = _verified(how, data, query.kernel(None), probes.radius.max(), anchors, capacity)
    exclusion = int(len(y) * form.encoder.kind.defaults.exclusion)
    best, has_more = _best(found, exclusion, how.max_matches)

    # The sketch cannot see a piece whose exact copy has a height of 0.
    is_blind = (probes.required & (probes.exact == 0)).any() | ~probes.exact.any()
    status = first_status(
        noisy=has_status[Status.NOISY] | is_blind | ~is_answerable | (len(y) < form.query_length),
        overflow=has_status[Status.OVERFLOW] | found.has_overflowed | has_more,
        crowded=has_status[Status.CROWDED],
    )
    positions, scores = lax.sort_key_val(best.positions, best.scores)
    valid = positions < _NOWHERE
    return Matches(jnp.where(valid, positions, -1), scores, valid, status)


def _prepared(
    form: FrozenForm, y: jax.Array, data_dtype: np.dtype
) -> tuple[PreparedQuery, jax.Array]:
    """Prepare a traced query as `search` would. Also return whether it can be answered at all.

    It cannot if `search` would refuse it, if tracing may have rounded it too coarsely, or if it
    varies in a channel in which the data has a dropout.
    """
    metric = form.encoder.metric
    y, is_answerable = metric.traced_query(y, data_dtype)
    query = metric.prepare(Query(y, None, None, form.threshold, runner=TRACING))
    for has_fault in query.faults.values():
        is_answerable = is_answerable & ~has_fault
    if form.dead_channels:
        is_dead = np.array([form.dead_channels >> bit & 1 for bit in range(metric.channels)], bool)
        is_answerable = is_answerable & ~(query.varying_channels & is_dead).any()
    return query, is_answerable


def _anchors(
    how: _Locating, packed: jax.Array, probes: Probe, below_floor_sigmas: float, capacity: int
) -> tuple[jax.Array, jax.Array]:
    """Decode the packed sketch for every probe, and return the anchors of all devices.

    Returns:
        int32 `(devices * capacity,)`: where the query may begin, in values of the stream from the
        record's start, or `_NOWHERE`. And bool `(4,)`, indexed by `Status`: which statuses some
        block had for a required piece. OVERFLOW is also set if the anchors did not fit.
    """
    form = how.form
    first_block = how.shard_start(len(packed))
    decoding = form.decoding._replace(max_matches=max(form.decoding.max_matches, how.max_matches))
    plan = decoding.plan
    hop = plan.length - decoding.lead
    layout = Layout(form.blocks * hop + decoding.lead, plan.length, decoding.lead)
    sketches = arrays.in_turn(functools.partial(sketch_query, plan), probes.template)
    targets = target_of(plan, probes, False, below_floor_sigmas, verifying=True)
    targets = jax.tree.map(lambda field: jnp.broadcast_to(field, probes.floor.shape), targets)

    def add_peaks(
        state: tuple[_BoundedList, jax.Array], piece: jax.Array, in_shard: jax.Array, peaks: Peaks
    ) -> tuple[_BoundedList, jax.Array]:
        anchors, has_status = state
        block = first_block + in_shard
        is_own = layout.is_own(block, peaks.positions, form.encoder.metric.spread)
        starts = block * hop - form.origin - probes.offset[piece] + peaks.positions
        return (
            anchors.extended(peaks.accepted & is_own, starts, peaks.scores),
            has_status.at[peaks.status].max(probes.required[piece]),
        )

    # Adding the zeros makes the numbers vary over the same mesh axes as the sketch.
    zeros = functools.partial(arrays.zeros, packed)
    blocks = first_block + zeros(len(packed), np.int32) + np.arange(len(packed), dtype=np.int32)
    is_wanted = probes.is_sought[:, None] & (blocks < form.blocks)
    initial = _BoundedList.empty(packed, capacity, np.float32), zeros(len(Status), bool)
    (anchors, has_status), is_noisy = decode_active_blocks(
        decoding, packed, is_wanted, sketches, targets, add_peaks, initial
    )
    has_status = has_status.at[Status.NOISY].max(is_noisy.any())
    has_status = has_status.at[Status.OVERFLOW].max(anchors.has_overflowed)
    if not how.axes:
        return anchors.positions, has_status
    # Each device fills its own row of a table, and the tables are summed. `shard_map` knows that a
    # sum is the same on every device, which it does not know of a gather.
    by_device = zeros((lax.axis_size(how.axes), capacity), np.int32)
    by_device = lax.psum(by_device.at[lax.axis_index(how.axes)].set(anchors.positions), how.axes)
    return by_device.ravel(), lax.psum(has_status.astype(np.int32), how.axes) > 0


def _verified(
    how: _Locating,
    data: jax.Array,
    kernel: ScanKernel,
    radius: jax.Array,
    anchors: jax.Array,
    capacity: int,
) -> _BoundedList:
    """Score the data around the anchors, and return the matches there, each once.

    Each anchor gives a range of window starts, `radius` to either side. A loop sweeps the record
    from left to right, scores a fixed number of windows at a time, and jumps the gaps between the
    ranges. `anchors` and `radius` count values of the stream, of which a sample has one for each
    channel. The result's positions count samples.
    """
    judge = kernel.judge()
    channels = how.form.encoder.metric.channels
    radius = radius // channels
    window_count = how.form.length - kernel.width + 1
    step = judge.windows - 2 * kernel.neighbours  # The windows at each end are only neighbours.
    is_near = (anchors // channels >= -radius - 1) & (anchors // channels - radius < window_count)
    lows = jnp.where(is_near & (anchors < _NOWHERE), anchors // channels - radius, _NOWHERE)
    # With several channels, an anchor may fall between two samples and belong to either.
    span = 2 * radius + 1 + (channels > 1)
    # This is `min(lows + span, window_count)`, written so that `_NOWHERE` does not overflow.
    highs = jnp.minimum(lows, window_count - span) + span

    def next_start(done: jax.Array) -> jax.Array:
        """Return the first start from `done` on that lies in some range, or `_NOWHERE`."""
        return jnp.maximum(jnp.where(highs > done, lows, _NOWHERE).min(), done)

    def score_windows(state: tuple[jax.Array, _BoundedList]) -> tuple[jax.Array, _BoundedList]:
        start, found = state
        origin = start - kernel.neighbours
        samples = how.samples(data, origin, judge.windows + kernel.width - 1)
        is_match, scores = judge.matches(samples, -origin, window_count - origin)
        positions = origin + jnp.arange(judge.windows, dtype=jnp.int32)
        done = jnp.minimum(start, window_count - step) + step
        return next_start(done), found.extended(is_match, positions, scores)

    initial = next_start(jnp.int32(0)), _BoundedList.empty(anchors, capacity, judge.dtype)
    return meshes.while_loop(lambda state: state[0] < window_count, score_windows, initial)[1]


def _best(found: _BoundedList, exclusion: int, count: int) -> tuple[_BoundedList, jax.Array]:
    """Return up to `count` matches by non-maximum suppression, and whether more were left over.

    Each turn keeps the best match that is left, and drops those nearer to it than `exclusion`.
    """

    def can_keep_more(state: tuple[jax.Array, _BoundedList]) -> jax.Array:
        is_left, kept = state
        return is_left.any() & (kept.offered < count)

    def keep_next(state: tuple[jax.Array, _BoundedList]) -> tuple[jax.Array, _BoundedList]:
        is_left, kept = state
        best = lax.argmax(jnp.where(is_left, found.scores, -1), 0, jnp.int32)
        position, score = found.positions[best], found.scores[best]
        is_left &= jnp.abs(found.positions - position) >= max(exclusion, 1)
        return is_left, kept.extended(jnp.ones(1, bool), position[None], score[None])

    is_left = found.positions < _NOWHERE
    kept = _BoundedList.empty(found.positions, count, found.scores.dtype)
    is_left, kept = meshes.while_loop(can_keep_more, keep_next, (is_left, kept))
    return kept, is_left.any()
