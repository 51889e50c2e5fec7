"""The exact Pearson correlation of a query with every window of some JAX or NumPy data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.magnitude import squared
from jaxmatch.data.gaps import LEAST_OVERLAP
from jaxmatch.metrics.correlation import slide, window_sums
from jaxmatch.metrics.pearson import normalising

_RESOLVED = {4: 2e-3, 8: 1e-9}
"""By a float's bytes, a window's share of its tile's energy below which rounding would show in its
score. Above it, float32 leaves at least 4 digits, and float64 about 7."""

_LEAST_QUERY_LEFT = {4: 1e-5, 8: 1e-9}
"""Likewise, the share of the query's energy that must lie over samples that are present."""

_TILE_WIDTHS = 4
"""A tile's length, in query lengths. Longer ones overlap less, but a drift fills more of their
energy, and leaves windows unresolved."""

_SHORTEST_TILE = 128
"""Samples, so that a tile holds at least a few dozen windows."""


class PearsonQuery(NamedTuple):
    """One channel of a query, or with a leading axis, all of them.

    Attributes:
        values: `(m,)`, standardised, with 0 for wildcards.
        cares: bool `(m,)`, false at each wildcard.
        size: How many are true, as a float of at least 1.
        mean: What rounding has left of the mean of their values, conjugated.
        power: The sum of their squares: their number, or 0 if they are constant.
        run: int32: their number, if they all come first; else 0.
        kernel: `correlate.piece_spectra` of the values for the windows at hand, or else empty.
    """

    values: Array
    cares: Array
    size: Array
    mean: Array
    power: Array
    run: Array
    kernel: Array

    @classmethod
    def of(cls, standard: Array) -> "PearsonQuery":
        """From `(m,)` values that have been through `standardised`."""
        xp = arrays.namespace(standard)
        cares = xp.isfinite(standard)
        size = xp.count_nonzero(cares)
        values = arrays.branch(
            size == len(cares), lambda: standard, lambda: xp.where(cares, standard, 0)
        )
        is_run = (size == len(cares)) | (xp.argmin(cares) == size)
        run = xp.where(is_run, size, 0).astype(np.int32)
        size = xp.asarray(xp.maximum(size, 1), standard.real.dtype)
        mean = arrays.row_sums(values).conj() / size
        return cls(values, cares, size, mean, arrays.dot(values, values), run, values[:0])


class _Scoring(NamedTuple):
    """The state of `window_scores`: `(tiles, windows)` arrays, but for the last two."""

    scores: Array
    shares: Array
    is_pending: Array
    longest: Array  # (tiles,): the most windows to try together.
    passes: Array


def for_channels(fields: Sequence[Array], channels: int) -> list[Array]:
    """A query's arrays, with as many channels as the data. A lone one serves for them all."""
    xp = arrays.namespace(*fields)
    return [
        f if len(f) == channels else xp.broadcast_to(f, (channels, *f.shape[1:])) for f in fields
    ]


def standardised(values: Array) -> Array:
    """`(n,)` values less their mean, over their spread; zero if constant. Gaps become NaN.

    The result is in double precision on the host, and at least single on a device.
    """
    xp = arrays.namespace(values)
    wide = xp.result_type(values, np.float64 if xp is np else np.float32)
    if xp is np:
        with np.errstate(all="ignore"):
            known = np.subtract(values, values[0], dtype=wide)  # That is exact for constant data.
            known -= known.mean()
            power = arrays.dot(known, known) / len(known)
        if 1e-200 < power < 1e200:
            return np.multiply(known, power**-0.5, out=known)
    values = values.astype(wide)
    is_known = xp.isfinite(values)
    scale = xp.sqrt(is_known.mean(dtype=values.real.dtype))
    return xp.where(is_known, normalising.normalise(values) * scale, np.nan)


def tile_length(width: int) -> int:
    """The samples in each tile of `all_scores`, for a query of this many."""
    return arrays.fast_length(max(_TILE_WIDTHS * width, _SHORTEST_TILE))


def all_scores(query: PearsonQuery, data: Array, passes: int | None = None) -> tuple[Array, Array]:
    """`window_scores` for float or complex `(n,)` data of any length, as `(n - m + 1,)` arrays."""
    width, size = len(query.values), tile_length(len(query.values))
    count, hop = len(data) - width + 1, size - width + 1
    if count <= hop:
        tiles = data[None]
    else:
        hop = -(-count // -(-count // hop))
        data = arrays.padded(data, 0, -count % hop, arrays.constant(data[-1]))
        tiles = arrays.overlapping(data, -(-count // hop), hop + width - 1, hop)
    scores, shares = window_scores(query, tiles, passes)
    return scores.reshape(-1)[:count], shares.reshape(-1)[:count]


def window_scores(
    query: PearsonQuery, tiles: Array, passes: int | None = None
) -> tuple[Array, Array]:
    """Each window's correlation, and the share of its samples that are present.

    Samples that are not finite are left out of both sides. A window that is constant, or mostly
    missing, is dead: its score and its share are 0. Windows far quieter than a spike or a step in
    their tile are scored again without it, a run of them in each pass.

    Args:
        query: One channel.
        tiles: `(k, n)` samples, as precise as the query.
        passes: Make at most this many, in a way that can be differentiated.

    Returns:
        Two `(k, n - m + 1)` arrays.
    """
    xp, count = arrays.namespace(tiles), tiles.shape[1] - len(query.values) + 1
    is_present = xp.isfinite(tiles)
    if count == 1:
        values = normalising.normalise(xp.where(query.cares, tiles, np.nan))
        return _one_pass(query, values, is_present)[:2]

    def step(state: _Scoring) -> _Scoring:
        def whole() -> tuple[Array, Array]:
            normalise = normalising.normalise if passes else normalising.normalise_quickly
            return normalise(tiles), state.is_pending

        def next_runs() -> tuple[Array, Array]:
            windows = xp.arange(count, dtype=np.int32)
            first = xp.argmax(state.is_pending, axis=1)[:, None].astype(np.int32)
            stop = xp.where(state.is_pending | (windows < first), count, windows).min(axis=1)
            stop = xp.minimum(stop, first[:, 0] + state.longest)[:, None]
            kept = xp.where(_is_under(query.cares, first, stop, tiles.shape[1]), tiles, np.nan)
            return normalising.normalise(kept), (windows >= first) & (windows < stop)

        values, is_tried = arrays.branch(state.passes == 0, whole, next_runs)
        scores, shares, is_settled = _one_pass(query, values, is_present)
        is_settled = arrays.branch(
            is_settled.all(), lambda: is_settled, lambda: is_settled | _is_constant(query, tiles)
        )
        tried = xp.count_nonzero(is_tried, axis=1).astype(np.int32)
        is_done = is_tried & (is_settled | (tried == 1)[:, None])
        return _Scoring(
            xp.where(is_done, scores, state.scores),
            xp.where(is_done, shares, state.shares),
            state.is_pending & ~is_done,
            xp.where(is_done.any(axis=1), np.int32(count), xp.maximum(tried // 2, 1)),
            state.passes + 1,
        )

    shape, dtype = (len(tiles), count), xp.result_type(tiles, query.values)
    state = _Scoring(
        arrays.zeros(tiles, shape, dtype),
        arrays.zeros(tiles, shape, tiles.real.dtype),
        ~arrays.zeros(tiles, shape, bool),
        arrays.zeros(tiles, len(tiles), np.int32),
        arrays.zeros(tiles, (), np.int32),
    )
    if passes is None:
        return arrays.loop_while(lambda state: state.is_pending.any(), step, state)[:2]

    def step_if_needed(_: Array, state: _Scoring) -> _Scoring:
        return arrays.branch(state.is_pending.any(), lambda: step(state), lambda: state)

    return arrays.loop(passes, step_if_needed, state)[:2]


def changes_in(tiles: Array) -> Array:
    """bool `(k, n)`: the samples that differ from the one before."""
    differs = tiles[:, 1:] != tiles[:, :-1]
    return arrays.namespace(tiles).concatenate([differs[:, :1] & False, differs], axis=1)


def _is_constant(query: PearsonQuery, tiles: Array) -> Array:
    """bool `(k, n - m + 1)`: windows of one value, which rounding cannot tell from faint ones."""
    xp, width = arrays.namespace(tiles), len(query.values)
    so_far, count = xp.cumsum(changes_in(tiles), axis=1, dtype=np.int32), tiles.shape[1] - width + 1
    last = xp.where(query.run > 0, query.run, width) - 1
    return so_far[:, :count] == arrays.cut(so_far.T, last, count).T


def _is_under(cares: Array, first: Array, stop: Array, length: int) -> Array:
    """bool `(k, length)`: the samples that count in some window from `(k, 1)` `first` to `stop`."""
    xp = arrays.namespace(cares, first)
    so_far = arrays.padded(xp.cumsum(cares, dtype=np.int32), 1, 0)
    ends = xp.arange(1, length + 1, dtype=np.int32)
    return so_far.take(ends - first, mode="clip") > so_far.take(ends - stop, mode="clip")


def _one_pass(query: PearsonQuery, values: Array, is_present: Array) -> tuple[Array, Array, Array]:
    """Scores, shares, and which of those are settled, from normalised `(k, n)` values."""
    xp, real = arrays.namespace(values), values.real.dtype
    shape = len(values), values.shape[1] - len(query.values) + 1

    def sums(weighed: Array) -> Array:
        return window_sums(weighed, query.cares, query.run)

    def with_gaps() -> tuple[Array, Array, Array]:
        present = is_present.astype(real)
        size = xp.maximum(xp.rint(sums(present)), 1)
        mean = slide(present, query.values) / size
        return size, mean, slide(present, squared(query.values)) - size * squared(mean)

    def without_gaps() -> tuple[Array, Array, Array]:
        size, mean, power = (xp.broadcast_to(part, shape) for part in query[2:5])
        return size, mean, power

    size, query_mean, query_power = arrays.branch(is_present.all(), without_gaps, with_gaps)
    total, powers = sums(values), squared(values)
    power = sums(powers) - squared(total) / size
    covariance = (
        slide(values, query.values, query.kernel if len(query.kernel) else None)
        - total * query_mean
    )

    is_usable = size >= LEAST_OVERLAP * query.size
    is_usable &= query_power > _LEAST_QUERY_LEFT[min(real.itemsize, 8)] * query.size
    energy = arrays.row_sums(powers)[:, None]
    is_live = is_usable & (power > _RESOLVED[min(real.itemsize, 8)] * energy)
    scores = xp.where(is_live, covariance / xp.sqrt(xp.where(is_live, power * query_power, 1)), 0)
    return scores, xp.where(is_live, size / query.size, 0), is_live | ~is_usable | (energy == 0)


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """The half-open ranges in which bool `(n,)` flags are true."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
