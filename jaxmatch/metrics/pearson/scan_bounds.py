"""The first pass of a scan of a signal: upper bounds on Pearson correlations, for a query batch.

One bound serves a group of neighbouring windows, so that few need an exact score:

    |correlation| <= largest |covariance| in the group / sqrt(query's energy * least window energy)

The covariances come from one transform for each query. The window's energy about its mean is
bounded once for the whole batch. For that, the data is cut into stretches of `step` samples. Take
all the windows that start within one stretch. Their inner stretches lie under every query at every
such start, so each window has at least the energy of those. Their outer stretches are all that any
of them can touch, and bound what gaps (samples that are not finite) can hide.

Everything is in single precision, and allows for its own rounding. These functions take JAX or
NumPy arrays.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.magnitude import squared
from jaxmatch.data.gaps import FULL_OVERLAP
from jaxmatch.metrics.correlation import TRANSFORM_ERROR, Tiles
from jaxmatch.metrics.pearson import normalising
from jaxmatch.metrics.pearson.scores import PearsonQuery, changes_in, for_channels

_MAX_STEP = 32
"""Samples in the longest stretch. Longer ones would save little more."""

_MIN_STRETCHES_PER_QUERY = 24
"""The bound ignores the data's energy in up to two stretches, which is then at most 8 %."""

_SUM_ERROR = 1e-5
"""The relative rounding allowed for in float32 sums over a step: 84 times float32's epsilon.
`test_the_scans_bounds_lose_no_window` checks the bounds."""

_POWER_LEVELS = 4.0 ** np.arange(-1, 8, dtype=np.float32)
"""Powers of a standardised sample. For any level, the energy of the query that k missing samples
hide is at most k times that level, plus all that the query has above it. More levels would tighten
that by under a factor of 2."""


class BoundsKernel(NamedTuple):
    """A query, ready for tiles of one size. Each array has a leading axis of channels.

    Attributes:
        spectrum: complex64 `(bins,)`: its spectrum, conjugated.
        inner: bool `(span,)`: which stretches, from the one that a window starts in, are inner.
        size: float32: the number of its samples that are not wildcards.
        excess: float32 `(levels,)`: its energy above each of `_POWER_LEVELS`.
    """

    spectrum: Array
    inner: Array
    size: Array
    excess: Array


class _GapBounds(NamedTuple):
    """The worst that gaps do to any window of each group, as `(tiles, groups)` arrays.

    Attributes:
        max_missing: The most samples missing from a window's outer stretches.
        min_missing: The fewest missing from its inner stretches.
        max_squared_mean: The largest squared magnitude of a window's mean.
    """

    max_missing: Array
    min_missing: Array
    max_squared_mean: Array


class _DataBounds(NamedTuple):
    """What a batch of queries shares.

    Attributes:
        weight: `(tiles, groups)`: one over the root of the least energy of a window in each group.
            It is huge where rounding may hide that energy.
        gaps: All zeros, if the data has no gaps.
    """

    weight: Array
    gaps: _GapBounds


def step_for(tiles: Tiles) -> int:
    """Return the samples in a stretch: a power of two, which divides the tiles' group."""
    longest = max(tiles.width // _MIN_STRETCHES_PER_QUERY, 1)
    return min(1 << (longest.bit_length() - 1), _MAX_STEP, tiles.group)


def scan_kernel(tiles: Tiles, query: PearsonQuery) -> BoundsKernel:
    """Return the kernel of a query of `(channels, m)`, where m is at most the tiles' width."""
    xp = arrays.namespace(query.values)
    is_complex = np.iscomplexobj(query.values)
    step = step_for(tiles)
    span = tiles.width // step + 2
    values = query.values.astype(np.complex64 if is_complex else np.float32)
    cares = arrays.padded(query.cares.T, step, span * step - query.cares.shape[1]).T
    is_whole = cares.reshape(len(cares), span + 1, step).all(axis=2)
    powers = squared(values)
    excess = [xp.maximum(powers - level, 0).sum(axis=1) for level in _POWER_LEVELS]
    forward, _ = arrays.transforms_for(values, is_complex)
    return BoundsKernel(
        spectrum=forward(values, tiles.size).conj(),
        # As a window's start moves through a stretch, each of the data's meets two of the query's.
        inner=is_whole[:, :-1] & is_whole[:, 1:],
        size=query.size.astype(np.float32),
        excess=xp.stack(excess, axis=1),
    )


def group_bounds(
    tiles: Tiles, kernels: Sequence[BoundsKernel], data: Array, discounts_gaps: Array = True
) -> Array:
    """Return a bound on the magnitude of any channel's score, for each query and group of windows.

    `data` is `(tiles.samples,)` or `(tiles.samples, channels)`, and the result is float32
    `(queries, windows / tiles.group)`. If the bool scalar `discounts_gaps` is true, a score counts
    less in a window with gaps, as it does in `scan.window_peaks`.
    """
    dtype = arrays.namespace(data).result_type(data, np.float32)
    data = data.reshape(len(data), -1).astype(dtype, copy=False)

    # `in_turn` maps over a flat list of arrays, so the kernels are taken apart and put together.
    def of_channel(samples: Array, *fields: Array) -> Array:
        size = len(BoundsKernel._fields)
        in_channel = [BoundsKernel(*fields[at : at + size]) for at in range(0, len(fields), size)]
        return _channel_bounds(tiles, in_channel, samples, discounts_gaps)

    fields = (field for kernel in kernels for field in for_channels(kernel, data.shape[1]))
    return arrays.in_turn(of_channel, data.T, *fields).max(axis=0)


def _channel_bounds(
    tiles: Tiles, kernels: Sequence[BoundsKernel], data: Array, discounts_gaps: Array
) -> Array:
    """Return the `(queries, groups)` bounds for one channel, `(tiles.samples,)`, of the data."""
    xp = arrays.namespace(data)
    raw = tiles.cut(data)
    has_gaps = ~xp.isfinite(data).all()
    values = arrays.branch(
        has_gaps,
        lambda: normalising.normalise_quickly(with_gaps_filled(raw)) * xp.isfinite(raw),
        lambda: normalising.normalise_quickly(raw),
    )
    windows = WindowBounds(tiles, kernels, raw, values, has_gaps, lambda: changes_in(raw))
    del values

    def of_query(kernel: BoundsKernel) -> Array:
        projection, energy = windows.projections(kernel)
        bounds = xp.minimum(projection / xp.sqrt(xp.maximum(energy, 1e-6)), 1)
        overlaps = windows.max_overlaps(kernel)
        discounts = xp.where(discounts_gaps, xp.sqrt(overlaps), overlaps > 0)
        return (bounds * discounts).reshape(-1)

    with np.errstate(divide="ignore", invalid="ignore"):  # A channel may be all wildcards.
        return xp.nan_to_num(arrays.for_each(of_query, kernels))


def with_gaps_filled(raw: Array) -> Array:
    """Return `(tiles, size)` samples with each tile's first known value in its gaps.

    Any level and scale will do for a tile, and this is far quicker than leaving the gaps out.
    """
    xp = arrays.namespace(raw)
    is_present = xp.isfinite(raw)
    first = xp.take_along_axis(raw, is_present.argmax(axis=1, keepdims=True), axis=1)
    return xp.where(is_present, raw, first)


class WindowBounds:
    """Bounds on the windows in one channel's tiles, each `(tiles, groups)`, for a batch of queries.

    Args:
        tiles: How the data was cut.
        kernels: The queries, for this channel.
        raw: `(tiles, size)`: its samples.
        values: `(tiles, size)`: its samples with each tile normalised, and 0 at the gaps.
        has_gaps: A bool scalar: whether any sample is missing.
        changes: Returns bool `(tiles, size)`: the samples that may differ from the one before.
            It is called only if some window may be constant.

    Attributes:
        weight: One over the root of the least energy of a window in each group.
    """

    def __init__(
        self,
        tiles: Tiles,
        kernels: Sequence[BoundsKernel],
        raw: Array,
        values: Array,
        has_gaps: Array,
        changes: Callable[[], Array],
    ) -> None:
        is_complex = len(kernels[0].spectrum) == tiles.size
        values = values.astype("c8" if is_complex else "f4", copy=False)
        inner = arrays.namespace(values).stack([kernel.inner for kernel in kernels]).all(axis=0)
        self.weight, self._gaps = _data_bounds(tiles, raw, values, inner, has_gaps, changes)
        forward, self._inverse = arrays.transforms_for(values, is_complex)
        self._spectra = forward(values)
        self._tiles = tiles
        self._has_gaps = has_gaps

    @property
    def may_have_gap(self) -> Array:
        """Whether a window of each group may lack a sample."""
        return self._gaps.max_missing > 0

    def projections(self, kernel: BoundsKernel, is_signed: bool = False) -> tuple[Array, Array]:
        """Return the longest projection of a query on a window, and the query's least energy.

        Both sides are centred over the samples that are present. Gaps may hide the query's
        strongest samples, and leave the rest with a mean. If `is_signed`, a negative projection
        counts as 0.
        """
        xp, tiles, gaps = arrays.namespace(self._spectra), self._tiles, self._gaps
        sums = self._inverse(self._spectra * kernel.spectrum, tiles.size)[:, : tiles.hop]
        sums = xp.maximum(sums, 0) if is_signed else xp.abs(sums)
        covariance = arrays.row_maxima(sums.reshape(tiles.rows, -1, tiles.group))
        # A normalised tile's energy is at most its size.
        covariance += TRANSFORM_ERROR * xp.sqrt(tiles.size * kernel.size)

        def with_gaps() -> tuple[Array, Array]:
            missing = xp.minimum(gaps.max_missing, kernel.size)
            hidden_energy = (missing[..., None] * _POWER_LEVELS + kernel.excess).min(axis=-1)
            lost_energy = hidden_energy * (1 + missing / xp.maximum(kernel.size - missing, 1))
            from_means = xp.sqrt(gaps.max_squared_mean * missing * hidden_energy)
            return (covariance + from_means) * self.weight, kernel.size - lost_energy

        def without_gaps() -> tuple[Array, Array]:
            return covariance * self.weight, gaps.max_missing + kernel.size

        return arrays.branch(self._has_gaps, with_gaps, without_gaps)

    def max_overlaps(self, kernel: BoundsKernel) -> Array:
        """Return the most of a query that lies over present samples, over `FULL_OVERLAP`."""
        present = 1 - self._gaps.min_missing / kernel.size
        return arrays.namespace(present).clip(present / FULL_OVERLAP, 0, 1)


def _data_bounds(
    tiles: Tiles,
    raw: Array,
    values: Array,
    inner: Array,
    has_gaps: Array,
    changes: Callable[[], Array],
) -> _DataBounds:
    """Return the bounds on the data's windows that all the queries share.

    `inner` is bool `(span,)`: the stretches that are inner for every query. The other arguments are
    those of `WindowBounds`.
    """
    xp = arrays.namespace(values)
    step = step_for(tiles)
    outer = xp.ones_like(inner)

    def by_stretch(samples: Array) -> Array:
        return arrays.row_sums(samples.reshape(tiles.rows, -1, step))

    def sliding_sums(stretches: Array, mask: Array) -> tuple[Array, Array]:
        """Return the sum of the masked stretches at each start, and a bound on its rounding."""
        length = stretches.shape[1]
        forward, inverse = arrays.transforms_for(stretches, np.iscomplexobj(stretches))
        sums = inverse(forward(stretches) * forward(mask.astype("f4"), length).conj(), length)
        energy = arrays.row_energies(stretches)[:, None]
        return sums[:, : tiles.hop // step], TRANSFORM_ERROR * xp.sqrt(energy * len(mask))

    def group_maxima(by_start: Array) -> Array:
        """Return the largest magnitude in each group, from one value for each starting stretch."""
        return arrays.row_maxima(xp.abs(by_start.reshape(tiles.rows, -1, tiles.group // step)))

    squares = arrays.row_energies(values.reshape(tiles.rows, -1, step))
    energy, energy_error = sliding_sums(squares, inner)
    total, total_error = sliding_sums(by_stretch(values), inner)
    inner_size = xp.asarray(xp.count_nonzero(inner), np.float32) * step

    def with_gaps() -> tuple[Array, _GapBounds]:
        """Return the fewest samples present in the inner stretches, and the bounds on gaps."""
        missing = by_stretch((~xp.isfinite(raw)).astype(np.float32))
        in_inner, error = sliding_sums(missing, inner)
        in_outer, _ = sliding_sums(missing, outer)
        min_present = xp.maximum(inner_size - xp.rint(in_inner + error), 1)
        max_missing = xp.rint(in_outer + error)
        max_present = inner_size - xp.clip(xp.rint(in_inner - error), 0, inner_size)
        min_missing = inner_size - group_maxima(max_present)
        outer_energy, _ = sliding_sums(squares, outer)
        max_energy = outer_energy + energy_error
        return min_present, _GapBounds(
            group_maxima(max_missing), min_missing, group_maxima(max_energy / min_present)
        )

    def without_gaps() -> tuple[Array, _GapBounds]:
        zeros = arrays.zeros(values, (tiles.rows, tiles.hop // tiles.group), np.float32)
        present = xp.broadcast_to(xp.maximum(inner_size, 1), energy.shape)
        return present, _GapBounds(zeros, zeros, zeros)

    present, gaps = arrays.branch(has_gaps, with_gaps, without_gaps)
    min_energy = (1 - _SUM_ERROR) * energy - energy_error
    min_centred_energy = min_energy - (xp.abs(total) + total_error) ** 2 / present
    weight = 1 / xp.sqrt(xp.maximum(min_centred_energy, 1e-20))

    def without_constant_windows() -> Array:
        """Return the weights, with 0 for windows that are exactly constant.

        Such a window scores 0, but its rounded energy cannot tell it from a faint one.
        """
        differs = changes().astype(np.float32)
        changed, error = sliding_sums(xp.minimum(by_stretch(differs), 1), outer)
        return xp.where(changed + error < 1 - error, 0, weight)

    weight = arrays.branch((min_centred_energy > 0).all(), lambda: weight, without_constant_windows)
    return _DataBounds(group_maxima(weight), gaps)
