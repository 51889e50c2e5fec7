"""Outlines: an exact bound on a smooth query's correlation, from a small fraction of the work.

Cut the data into *cells* of `step` samples. Its *outline* is the sums of those cells. A smooth
query keeps most of its energy in its own outline, so a window whose outline is unlike the query's
cannot match, whatever happens within the cells.

To make that exact, give the centred query unit length. Then `sqrt(1 - correlation**2)` is its
distance from the nearest multiple of the centred window. Projecting both on the cells that lie
inside the window can only shorten that distance, so

    correlation**2 <= 1 - distance(query's outline, multiples of the window's outline)**2

That holds for any choice of cells, so those with a gap or a wildcard are simply left out. A window
can start at any of `step` places within a cell, and the query has a slightly different outline for
each. One *reference* outline serves for all. Each of them is at least `along` times the reference,
plus a remainder no longer than `across`. If the window's outline is at an angle to the reference,

    distance >= along * sin(angle) - across * cos(angle)

The outlines are compared by the first pass of the ordinary scan, `scan_bounds`. These functions
take JAX or NumPy arrays.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.runner import Call, Runner, rounded_length
from jaxmatch.data.sources import Passage
from jaxmatch.metrics.correlation import Tiles
from jaxmatch.metrics.pearson import scan_bounds
from jaxmatch.metrics.pearson.scan import PearsonKernel
from jaxmatch.metrics.pearson.scan_bounds import BoundsKernel
from jaxmatch.metrics.pearson.scores import PearsonQuery, changes_in
from jaxmatch.metrics.prepared import BoundedRanges, PruningKernel, Windows

STEPS = (4, 8, 16, 32, 64, 128, 256)
"""The cell lengths that are tried. A step of 2 saves too little, and past 256 adding up the cells
is all of the cost."""

MIN_CELLS = 256
"""The fewest cells in a query's outline. With half as many, the bound of a group of windows is so
loose that several times as many ranges pass in real series."""

_MAX_LOST_ENERGY = 0.3
"""The energy that an outline may lose, as a fraction of the squared threshold. At a score of 0.9
that picks the quickest step for household power. Twice that step lets ten times as much pass."""

_CELLS_PER_GROUP = 8
"""Neighbouring windows of the outline that share one bound. The bound ignores the data's energy in
up to twice as many cells, and fewer are slow to reduce."""

_MIN_RANGE_WINDOWS = 2**10
"""Windows in the shortest range that is reported, which bounds the memory that ranges take."""

_CROWDED_DIVISOR = 16
"""If more than one range in this many passes, they are reported this many at a time. Most would be
scanned together anyway."""

_RANGES_PER_QUERY = 8
"""Ranges that are reported for each query length. Scanning a range costs a transform as long as the
query, so shorter ranges would save little."""

_MAX_VALUES_PER_CALL = 2**21
"""Values that one call reads, unless the query needs more: 8 MB of float32 for each thread."""

_MIN_PEAK_RATIO = 1e7
"""How far above the smallest float a tile's peak must be, since a device flushes less to 0."""

_BOUND_ERROR = 2e-4
"""Added to each bound, for the rounding of the query's outline and of a score in float32."""


class Outlining(NamedTuple):
    """The static arguments.

    Attributes:
        step: The samples in a cell.
        tiles: How the data's outline is cut.
        is_signed: Whether only a positive correlation can match. "Multiples" of a window are then
            positive ones.
    """

    step: int
    tiles: Tiles
    is_signed: bool


class QueryOutline(NamedTuple):
    """What a query's outline needs besides its `BoundsKernel`, as float32 `(channels,)` arrays.

    Attributes:
        along: The least component of any of its outlines along the reference.
        across: The longest remainder. Both are for a query of unit length.
        varies: 1 for a channel that can correlate with anything, and otherwise 0.
    """

    along: Array
    across: Array
    varies: Array


def kept_energies(static: None, samples: Array) -> Array:
    """Return about the fraction of a query's energy that its outline keeps at each of `STEPS`.

    `samples` is standardised `(m, channels)`, with NaN for wildcards. The result is
    `(len(STEPS),)`, for the roughest channel. `static` is unused.
    """
    xp = arrays.namespace(samples)

    def of_channel(values: Array) -> Array:
        size = xp.maximum(xp.count_nonzero(xp.isfinite(values)), 1).astype(values.real.dtype)
        kept, last_step = [], 1
        for step in STEPS:
            factor = step // last_step
            values = arrays.row_sums(values[: len(values) // factor * factor].reshape(-1, factor))
            known = xp.where(xp.isfinite(values), values, 0)
            kept.append(arrays.dot(known, known) / (step * size))
            last_step = step
        return xp.stack(kept)

    by_channel = arrays.vmap(samples, of_channel, samples.T)
    # A constant or missing channel has no score, so it needs no outline.
    varies = (xp.abs(samples) > 0).any(axis=0)
    return xp.where(varies[:, None], by_channel, 1).min(axis=0)


def best_step(kept: Sequence[float], width: int, min_score: float) -> int | None:
    """Return the longest cell that suits a query and a threshold, or None if it is too rough.

    `kept` is the query's `kept_energies`, and `width` its length.
    """
    suitable = [
        step
        for step, fraction in zip(STEPS, kept, strict=True)
        if width >= step * MIN_CELLS and 1 - fraction <= _MAX_LOST_ENERGY * min_score**2
    ]
    return max(suitable, default=None)


def outline_query(how: Outlining, query: PearsonQuery) -> tuple[BoundsKernel, QueryOutline]:
    """Return the reference outline of a query of `(channels, m)`, ready for the tiles."""
    xp = arrays.namespace(query.values)
    step = how.step
    cells = query.values.shape[1] // step - 1

    def of_channel(values: Array, cares: Array, power: Array) -> tuple[Array, ...]:
        # As the window's start moves through a cell, each of the data's meets two of the query's.
        has_no_wildcard = cares[: (cells + 1) * step].reshape(-1, step).all(axis=1)
        is_used = has_no_wildcard[:-1] & has_no_wildcard[1:]
        used_count = xp.maximum(xp.count_nonzero(is_used), 1).astype(power.dtype)
        # Row r of `outlines` holds the sums of cells that begin r samples into the query.
        sums = values
        for doubling in range(step.bit_length() - 1):
            sums = sums[: -(1 << doubling)] + sums[1 << doubling :]
        outlines = sums[: cells * step].reshape(cells, step).T * is_used
        outlines = (outlines - outlines.sum(axis=1, keepdims=True) / used_count) * is_used
        outlines = outlines / xp.sqrt(step * xp.maximum(power, 1))

        reference = outlines.sum(axis=0)
        reference = reference / xp.sqrt(xp.maximum(arrays.dot(reference, reference), 1e-30))
        along = arrays.row_dots(outlines, reference).real
        across = xp.sqrt(arrays.row_energies(outlines - along[:, None] * reference))
        standard = xp.where(is_used, reference * xp.sqrt(used_count), np.nan)
        return standard, along.min(), across.max(), power > 0

    standard, *rest = arrays.vmap(query.values, of_channel, query.values, query.cares, query.power)
    reference = arrays.vmap(standard, PearsonQuery.of, standard)
    outline = QueryOutline(*(field.astype(np.float32) for field in rest))
    return scan_bounds.scan_kernel(how.tiles, reference), outline


def outline_bounds(
    how: Outlining, queries: Sequence[tuple[BoundsKernel, QueryOutline]], data: Array
) -> Array:
    """Return a bound on any channel's score, for each query and group of windows.

    Args:
        how: The static arguments.
        queries: What `outline_query` gave for each.
        data: `(n,)` or `(n, channels)`, in whole cells, and at most as many as the tiles hold. It
            begins `how.step - 1` samples after the first window.

    Returns:
        float32 `(queries, groups)`. A group is `how.step * how.tiles.group` windows.
    """
    data = data.reshape(len(data), -1)
    size = len(BoundsKernel._fields) + len(QueryOutline._fields)

    # `in_turn` maps over a flat list of arrays, so the queries are taken apart and put together.
    def of_channel(samples: Array, *fields: Array) -> Array:
        flat_queries = [fields[at : at + size] for at in range(0, len(fields), size)]
        return _channel_bounds(how, flat_queries, samples)

    fields = (field for kernel, outline in queries for field in (*kernel, *outline))
    with np.errstate(all="ignore"):  # What overflows or is undefined gets a bound of 1.
        return arrays.in_turn(of_channel, data.T, *fields).max(axis=0)


def _channel_bounds(how: Outlining, flat_queries: Sequence[Sequence[Array]], data: Array) -> Array:
    """Return the `(queries, groups)` bounds for one `(n,)` channel of the data.

    Each query is the fields of its `BoundsKernel`, and then those of its `QueryOutline`.
    """
    xp = arrays.namespace(data)
    step, tiles, is_signed = how
    split = len(BoundsKernel._fields)
    data = data.astype(xp.result_type(data, np.float32), copy=False)
    cells = arrays.row_sums(data.reshape(-1, step))
    raw = tiles.cut(arrays.padded(cells, 0, tiles.samples - len(cells), cells[-1]))
    has_gaps = ~xp.isfinite(cells).all()
    values, offsets = _normalised(raw, has_gaps)
    kernels = [BoundsKernel(*fields[:split]) for fields in flat_queries]

    def changes() -> Array:
        """Return which cells hold a change. Equal sums prove nothing, so it reads the samples."""
        in_cells = changes_in(data[None]).reshape(-1, step).any(axis=1)
        return tiles.cut(arrays.padded(in_cells, 0, tiles.samples - len(cells), False))

    windows = scan_bounds.WindowBounds(tiles, kernels, raw, values, has_gaps, changes)
    # A cell's sum is rounded in proportion to its samples, offset and all. This is the largest
    # angle by which that can turn a centred window.
    largest_cell = offsets + tiles.size**0.5
    rounding = (2 * step * float(xp.finfo(data.dtype).eps) * tiles.width**0.5) * largest_cell
    rounding = xp.where(windows.weight > 0, rounding * windows.weight, 0)

    def of_query(fields: Sequence[Array]) -> Array:
        kernel = BoundsKernel(*fields[:split])
        outline = QueryOutline(*fields[split:])
        # These are in units of the reference's squared length.
        projection, energy = windows.projections(kernel, is_signed)
        explained = xp.minimum(projection**2 / kernel.size, 1)
        sine = xp.sqrt(xp.maximum(energy / kernel.size - explained, 0))
        # With no gap, the remainder can only turn the outline, which shortens the distance less.
        leak = xp.where(windows.may_have_gap, 1, xp.sqrt(explained))
        distance = outline.along * sine - outline.across * leak - rounding
        bounds = xp.sqrt(xp.maximum(1 - xp.where(distance > 0, distance, 0) ** 2, 0))
        return (outline.varies * bounds + _BOUND_ERROR).astype(np.float32).reshape(-1)

    return arrays.for_each(of_query, [tuple(fields) for fields in flat_queries])


def _normalised(raw: Array, has_gaps: Array) -> tuple[Array, Array]:
    """Bring each of `(tiles, size)` rows to about zero mean and unit power, with 0 at its gaps.

    Returns:
        The rows in single precision, and float32 `(tiles, 1)`: the magnitude of each one's mean,
        in its new units. That is infinite if the row is constant, or too faint to be scaled.
    """
    xp = arrays.namespace(raw)
    filled = arrays.branch(has_gaps, lambda: scan_bounds.with_gaps_filled(raw), lambda: raw)

    def centred(rows: Array) -> tuple[Array, Array, Array, Array]:
        """Return the centred rows, their means and powers, and which powers float32 can hold."""
        means = arrays.row_sums(rows)[:, None] / rows.shape[1]
        values = rows - means
        powers = arrays.row_energies(values)[:, None] / rows.shape[1]
        return values, means, powers, (powers > 1e-30) & (powers < 1e30)

    def rescaled() -> tuple[Array, Array, Array, Array]:
        peaks = xp.abs(filled).max(axis=1, keepdims=True)
        return centred(
            xp.where(peaks > _MIN_PEAK_RATIO * xp.finfo(peaks.dtype).tiny, filled / peaks, 0)
        )

    plain = centred(filled)
    values, means, powers, is_usable = arrays.branch(plain[-1].all(), lambda: plain, rescaled)
    gains = xp.where(is_usable, 1 / xp.sqrt(powers), 0)
    values *= gains
    values = arrays.branch(
        has_gaps | ~is_usable.all(),
        lambda: xp.where(xp.isfinite(raw) & is_usable, values, 0),
        lambda: values,
    )
    offsets = xp.where(is_usable, xp.abs(means) * gains, np.inf).astype(np.float32)
    return values.astype("c8" if np.iscomplexobj(raw) else "f4", copy=False), offsets


class OutlineKernel(PruningKernel):
    """Rules out ranges of a signal by their outlines.

    Args:
        exact: The kernel that scores the same query exactly.
        step: The samples in a cell, from `best_step`.
        channels: Of the data.
        is_signed: Whether only a positive correlation can match.
    """

    def __init__(self, exact: PearsonKernel, step: int, channels: int, is_signed: bool) -> None:
        self._exact = exact
        self._is_signed = is_signed
        self._channels = channels
        self._forms: dict[Hashable, tuple[BoundsKernel, QueryOutline]] = {}
        self.step = step
        self.width = exact.width

    @functools.cached_property
    def key(self) -> Hashable:
        """Equal only for outlines of one length with no wildcard, so sharing loosens no bound."""
        shape = self.step, self.width // self.step, rounded_length(self.width), self._is_signed
        return shape if self._exact.has_no_wildcards else self

    def max_windows(self, runner: Runner) -> int:
        tiles = self._outlining(runner).tiles
        wanted = max(_MAX_VALUES_PER_CALL // (self._channels * self.step * tiles.hop), 1)
        return min(wanted, tiles.rows) * tiles.hop * self.step

    def _outlining(self, runner: Runner) -> Outlining:
        """Return the static arguments for the largest call."""
        tiles = Tiles.of(runner, runner.padded_length(self.width) // self.step)
        return Outlining(self.step, tiles._replace(group=_CELLS_PER_GROUP), self._is_signed)

    def _form(self, runner: Runner) -> tuple[BoundsKernel, QueryOutline]:
        """Return the query's outline, held where this runner works."""
        if runner not in self._forms:
            call = Call(outline_query, self._outlining(runner), (self._exact.query(runner),))
            self._forms[runner] = runner.run(call)
        return self._forms[runner]

    @staticmethod
    def scan(runner: Runner, data: Passage, batch: Sequence[Windows]) -> list[BoundedRanges]:
        first: OutlineKernel = batch[0].kernel
        start = batch[0].start
        step, tiles, is_signed = first._outlining(runner)
        starting_cells = -(-(max(windows.stop for windows in batch) - start) // step)
        rows = runner.padded_length(-(-starting_cells // tiles.hop))
        how = Outlining(step, tiles._replace(rows=rows), is_signed)
        cells = runner.padded_count(starting_cells + first.width // step - 2, [how.tiles.samples])
        samples = data.cut(runner, start + step - 1, cells * step)
        forms = [windows.kernel._form(runner) for windows in batch]
        # All are launched before any is waited for.
        results = [
            runner.run(Call(outline_bounds, how, (some, samples))) for some in runner.batches(forms)
        ]
        bounds = np.concatenate([np.asarray(result) for result in results])
        return [
            windows.kernel._ranges(own_bounds, windows)
            for windows, own_bounds in zip(batch, bounds, strict=True)
        ]

    def _ranges(self, bounds: np.ndarray, windows: Windows) -> BoundedRanges:
        """Return the ranges of `windows` whose `(groups,)` bounds reach the threshold."""
        group = self.step * _CELLS_PER_GROUP
        length = max(self.width // _RANGES_PER_QUERY, _MIN_RANGE_WINDOWS, group) // group * group
        highest = _maxima(bounds[: -(-(windows.stop - windows.start) // group)], length // group)
        if _CROWDED_DIVISOR * np.count_nonzero(highest >= self._exact.min_score) > len(highest):
            highest = _maxima(highest, _CROWDED_DIVISOR)
            length *= _CROWDED_DIVISOR
        numbers = np.flatnonzero(highest >= self._exact.min_score)
        starts = windows.start + numbers * length
        return BoundedRanges(starts, np.minimum(starts + length, windows.stop), highest[numbers])


def _maxima(values: np.ndarray, count: int) -> np.ndarray:
    """Return the largest of each `count` neighbouring values. The last lot may be smaller."""
    return np.asarray(np.maximum.reduceat(values, np.arange(0, len(values), count)))
