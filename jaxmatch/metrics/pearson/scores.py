"""The exact Pearson correlation of a query with every window of some JAX or NumPy data.

For a query y and a window x, over the k samples that both have,

    score = (sum(x * conj(y)) - sum(x) * conj(mean(y))) / sqrt(energy(x) * energy(y))
    energy(x) = sum(|x|**2) - |sum(x)|**2 / k

Each sum is found for all the windows of a *tile* at once, by a transform or a running sum. A tile
is a stretch of the data, a few queries long. The rounding in such a sum is in proportion to the
whole tile's energy, so it swamps a window that is far quieter than a spike or a step in its tile.
Those windows are scored again in further *passes*, with all the other samples left out.

A *gap* is a sample that is not finite. A window's *overlap* is the fraction of the query that lies
over samples that are present. A window that is constant or mostly missing is *dead*: its score and
its overlap are 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.magnitude import squared
from jaxmatch.data.gaps import LEAST_OVERLAP
from jaxmatch.metrics.correlation import slide, window_sums
from jaxmatch.metrics.pearson import normalising

_MIN_WINDOW_ENERGY_FRACTION = {4: 2e-3, 8: 1e-9}
"""By a float's bytes: the fraction of its tile's energy below which rounding would show in a
window's score. Above it, float32 leaves at least 4 digits, and float64 about 7."""

_MIN_QUERY_ENERGY_FRACTION = {4: 1e-5, 8: 1e-9}
"""By a float's bytes: the fraction of the query's energy that must lie over samples that are
present, for the same reason."""

_QUERIES_PER_TILE = 4
"""A tile's length, in query lengths. Longer ones overlap less, but a drift fills more of their
energy, and leaves more windows to further passes."""

_MIN_TILE_SAMPLES = 128
"""Samples in the shortest tile, so that it holds at least a few dozen windows."""


class PearsonQuery(NamedTuple):
    """One channel of a query, or with a leading axis, all of them.

    Attributes:
        values: `(m,)`, standardised, with 0 for wildcards and padding.
        cares: bool `(m,)`, false at wildcards and padding.
        size: The number of values that count, as a float of at least 1.
        mean: The conjugate of their mean, which is 0 but for rounding.
        power: The sum of their squares: their number, or 0 if they are constant.
        prefix: int32: their number if they all come first, as with no wildcard; otherwise 0.
        piece_spectra: `correlation.piece_spectra` of the values, if those have been made for the
            number of windows to be scored; otherwise empty.
    """

    values: Array
    cares: Array
    size: Array
    mean: Array
    power: Array
    prefix: Array
    piece_spectra: Array

    @classmethod
    def of(cls, standard: Array) -> "PearsonQuery":
        """Return the query for `(m,)` values from `standardised`, with NaN for wildcards."""
        xp = arrays.namespace(standard)
        cares = xp.isfinite(standard)
        size = xp.count_nonzero(cares)
        values = arrays.branch(
            size == len(cares), lambda: standard, lambda: xp.where(cares, standard, 0)
        )
        is_prefix = (size == len(cares)) | (xp.argmin(cares) == size)
        prefix = xp.where(is_prefix, size, 0).astype(np.int32)
        size = xp.asarray(xp.maximum(size, 1), standard.real.dtype)
        mean = arrays.row_sums(values).conj() / size
        power = arrays.dot(values, values)
        return cls(values, cares, size, mean, power, prefix, piece_spectra=values[:0])


class _Progress(NamedTuple):
    """The state of `window_scores` between passes.

    Attributes:
        scores: `(tiles, windows)`, and 0 where still pending.
        overlaps: `(tiles, windows)`, and 0 where still pending.
        is_pending: bool `(tiles, windows)`: the windows that are yet to be scored.
        max_tried: int32 `(tiles,)`: the most windows that the next pass may try together.
        passes: int32: how many have been made.
    """

    scores: Array
    overlaps: Array
    is_pending: Array
    max_tried: Array
    passes: Array


def for_channels(fields: Sequence[Array], channels: int) -> list[Array]:
    """Return a query's arrays with a leading axis of `channels`. One channel is used for all."""
    xp = arrays.namespace(*fields)
    return [
        field if len(field) == channels else xp.broadcast_to(field, (channels, *field.shape[1:]))
        for field in fields
    ]


def standardised(values: Array) -> Array:
    """Return `(n,)` values at zero mean and unit variance, or zeros if constant. Gaps become NaN.

    The result is in double precision on the host, and at least single on a device.
    """
    xp = arrays.namespace(values)
    dtype = xp.result_type(values, np.float64 if xp is np else np.float32)
    if xp is np:
        # A quick way, which gives an ordinary power unless the values are constant, extreme or
        # have gaps. Subtracting one of them first is exact for constant data.
        with np.errstate(all="ignore"):
            centred = np.subtract(values, values[0], dtype=dtype)
            centred -= centred.mean()
            power = arrays.dot(centred, centred) / len(centred)
        if 1e-200 < power < 1e200:
            return np.multiply(centred, power**-0.5, out=centred)
    values = values.astype(dtype)
    is_known = xp.isfinite(values)
    # `normalise` gives unit power with the gaps counted as zeros, so the rest come out too large.
    scale = xp.sqrt(is_known.mean(dtype=values.real.dtype))
    return xp.where(is_known, normalising.normalise(values) * scale, np.nan)


def tile_length(width: int) -> int:
    """Return the most samples in a tile of `all_scores`, for a query of `width` samples."""
    return arrays.fast_length(max(_QUERIES_PER_TILE * width, _MIN_TILE_SAMPLES))


def all_scores(query: PearsonQuery, data: Array, passes: int | None = None) -> tuple[Array, Array]:
    """Return the scores and overlaps of all the windows of float or complex `(n,)` data.

    It cuts the data into tiles for `window_scores`. Both results are `(n - m + 1,)`.
    """
    width = len(query.values)
    count = len(data) - width + 1
    max_per_tile = tile_length(width) - width + 1
    if count <= max_per_tile:
        tiles = data[None]
    else:
        # The windows are divided evenly among the fewest tiles. The last is filled up with its
        # last sample, which makes no step.
        fewest_tiles = -(-count // max_per_tile)
        hop = -(-count // fewest_tiles)
        data = arrays.padded(data, 0, -count % hop, arrays.constant(data[-1]))
        tiles = arrays.overlapping(data, -(-count // hop), hop + width - 1, hop)
    scores, overlaps = window_scores(query, tiles, passes)
    return scores.reshape(-1)[:count], overlaps.reshape(-1)[:count]


def window_scores(
    query: PearsonQuery, tiles: Array, passes: int | None = None
) -> tuple[Array, Array]:
    """Return the correlation and the overlap of each window of each tile.

    Gaps are left out of both sides. The first pass tries all the windows. Each later one takes a
    tile's first range of pending windows, and normalises only the samples under them. If that
    settles none, the next pass tries half as many. A window that is tried alone is always accepted.

    Args:
        query: One channel.
        tiles: `(k, n)` samples, as precise as the query.
        passes: If given, at most this many are made, in a loop that can be differentiated. Windows
            that are still pending then come out as dead.

    Returns:
        Two `(k, n - m + 1)` arrays.
    """
    xp = arrays.namespace(tiles)
    count = tiles.shape[1] - len(query.values) + 1
    is_present = xp.isfinite(tiles)
    if count == 1:
        values = normalising.normalise(xp.where(query.cares, tiles, np.nan))
        return _one_pass(query, values, is_present)[:2]

    def next_pass(state: _Progress) -> _Progress:
        # Each of these returns normalised samples, and which windows they are meant for.
        def whole_tiles() -> tuple[Array, Array]:
            normalise = normalising.normalise if passes else normalising.normalise_quickly
            return normalise(tiles), state.is_pending

        def first_pending_ranges() -> tuple[Array, Array]:
            windows = xp.arange(count, dtype=np.int32)
            first = xp.argmax(state.is_pending, axis=1)[:, None].astype(np.int32)
            stop = xp.where(state.is_pending | (windows < first), count, windows).min(axis=1)
            stop = xp.minimum(stop, first[:, 0] + state.max_tried)[:, None]
            kept = xp.where(_is_under(query.cares, first, stop, tiles.shape[1]), tiles, np.nan)
            return normalising.normalise(kept), (windows >= first) & (windows < stop)

        values, is_tried = arrays.branch(state.passes == 0, whole_tiles, first_pending_ranges)
        scores, overlaps, is_settled = _one_pass(query, values, is_present)
        is_settled = arrays.branch(
            is_settled.all(), lambda: is_settled, lambda: is_settled | _is_constant(query, tiles)
        )
        tried = xp.count_nonzero(is_tried, axis=1).astype(np.int32)
        is_done = is_tried & (is_settled | (tried == 1)[:, None])
        return _Progress(
            scores=xp.where(is_done, scores, state.scores),
            overlaps=xp.where(is_done, overlaps, state.overlaps),
            is_pending=state.is_pending & ~is_done,
            max_tried=xp.where(is_done.any(axis=1), np.int32(count), xp.maximum(tried // 2, 1)),
            passes=state.passes + 1,
        )

    shape = len(tiles), count
    state = _Progress(
        scores=arrays.zeros(tiles, shape, xp.result_type(tiles, query.values)),
        overlaps=arrays.zeros(tiles, shape, tiles.real.dtype),
        is_pending=~arrays.zeros(tiles, shape, bool),
        max_tried=arrays.zeros(tiles, len(tiles), np.int32),
        passes=arrays.zeros(tiles, (), np.int32),
    )

    def pass_if_needed(_: Array, state: _Progress) -> _Progress:
        return arrays.branch(state.is_pending.any(), lambda: next_pass(state), lambda: state)

    if passes is None:
        state = arrays.loop_while(lambda state: state.is_pending.any(), next_pass, state)
    else:
        state = arrays.loop(passes, pass_if_needed, state)
    return state.scores, state.overlaps


def changes_in(tiles: Array) -> Array:
    """Return bool `(k, n)`: which samples differ from the one before them in their tile."""
    differs = tiles[:, 1:] != tiles[:, :-1]
    return arrays.namespace(tiles).concatenate([differs[:, :1] & False, differs], axis=1)


def _is_constant(query: PearsonQuery, tiles: Array) -> Array:
    """Return bool `(k, n - m + 1)`: the windows whose samples are all equal.

    Their rounded energy cannot tell them from faint ones, so the changes within them are counted.
    """
    xp = arrays.namespace(tiles)
    width = len(query.values)
    count = tiles.shape[1] - width + 1
    changes_so_far = xp.cumsum(changes_in(tiles), axis=1, dtype=np.int32)
    last = xp.where(query.prefix > 0, query.prefix, width) - 1
    return changes_so_far[:, :count] == arrays.cut(changes_so_far.T, last, count).T


def _is_under(cares: Array, first: Array, stop: Array, length: int) -> Array:
    """Return bool `(k, length)`: the samples that count in some window of each tile's range.

    The half-open ranges are given by `(k, 1)` `first` and `stop`. A sample counts in a window if
    the query's `(m,)` `cares` is true over it.
    """
    xp = arrays.namespace(cares, first)
    # Over those windows, sample i meets the query's positions from i + 1 - stop to i - first.
    cares_so_far = arrays.padded(xp.cumsum(cares, dtype=np.int32), 1, 0)
    ends = xp.arange(1, length + 1, dtype=np.int32)
    up_to_last = cares_so_far.take(ends - first, mode="clip")
    return up_to_last > cares_so_far.take(ends - stop, mode="clip")


def _one_pass(query: PearsonQuery, values: Array, is_present: Array) -> tuple[Array, Array, Array]:
    """Apply the module's formula to every window of normalised `(k, n)` values, with 0 at gaps.

    Returns:
        The scores, the overlaps, and which windows are settled, all `(k, n - m + 1)`. A window is
        not settled if it is too faint beside the rest of its tile for its score to be trusted.
    """
    xp = arrays.namespace(values)
    real_dtype = values.real.dtype
    shape = len(values), values.shape[1] - len(query.values) + 1

    def sums(terms: Array) -> Array:
        return window_sums(terms, query.cares, query.prefix)

    # Each of these returns the size, mean and energy of the part of the query that is over present
    # samples, for each window.
    def with_gaps() -> tuple[Array, Array, Array]:
        present = is_present.astype(real_dtype)
        size = xp.maximum(xp.rint(sums(present)), 1)
        mean = slide(present, query.values) / size
        return size, mean, slide(present, squared(query.values)) - size * squared(mean)

    def without_gaps() -> tuple[Array, ...]:
        return tuple(xp.broadcast_to(part, shape) for part in (query.size, query.mean, query.power))

    size, query_mean, query_energy = arrays.branch(is_present.all(), without_gaps, with_gaps)
    total = sums(values)
    squares = squared(values)
    energy = sums(squares) - squared(total) / size
    spectra = query.piece_spectra if len(query.piece_spectra) else None
    covariance = slide(values, query.values, spectra) - total * query_mean

    float_bytes = min(real_dtype.itemsize, 8)
    is_usable = size >= LEAST_OVERLAP * query.size
    is_usable &= query_energy > _MIN_QUERY_ENERGY_FRACTION[float_bytes] * query.size
    tile_energy = arrays.row_sums(squares)[:, None]
    is_live = is_usable & (energy > _MIN_WINDOW_ENERGY_FRACTION[float_bytes] * tile_energy)
    scores = xp.where(is_live, covariance / xp.sqrt(xp.where(is_live, energy * query_energy, 1)), 0)
    overlaps = xp.where(is_live, size / query.size, 0)
    is_settled = is_live | ~is_usable | (tile_energy == 0)
    return scores, overlaps, is_settled


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """Return the half-open ranges in which bool `(n,)` flags are true."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
