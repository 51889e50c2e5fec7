"""Upper bounds on the Pearson correlations of a bank of queries, each for a group of windows.

A group's largest covariance comes from one transform for each query. The rest is shared by the
bank. The data is cut into stretches of `step` samples. A window's power is at least that of its
inner stretches, which lie under every query at every start within a stretch. The outer ones are all
that such a window can touch. Everything is in single precision, and allows for its own rounding.
These functions take JAX or NumPy arrays.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.magnitude import squared
from jaxmatch.metrics.correlation import GROUP, TRANSFORM_ERROR, Tiles
from jaxmatch.metrics.pearson import normalising
from jaxmatch.metrics.pearson.scores import FULL_OVERLAP, PearsonQuery, changes_in, for_channels

_LONGEST_STEP = 32
"""Samples in the longest stretch, which divides `GROUP`. Longer ones would save little more."""

_STEPS_A_QUERY = 24
"""The fewest steps in a query. The bound ignores the data's power in up to two, which is 8 %."""

_SUM_ERROR = 1e-5
"""The relative rounding allowed for in float32 sums over a step: 84 times float32's epsilon.
`test_the_scans_bounds_lose_no_window` checks the bounds."""

_LEVELS = 4.0 ** np.arange(-1, 8, dtype=np.float32)
"""Powers of a standardised sample. What gaps hide of a query is at most one of these for each gap,
plus all that the query has above it. More levels would tighten that by under a factor of 2."""


class ScanKernel(NamedTuple):
    """A query, ready for tiles of one size. Each array has a leading axis of channels.

    Attributes:
        spectrum: complex64 `(bins,)`, conjugated.
        inner: bool `(span,)`: its inner stretches.
        size: float32: its samples that are not wildcards.
        excess: float32 `(levels,)`: its energy above each of `_LEVELS`.
    """

    spectrum: Array
    inner: Array
    size: Array
    excess: Array


class _DataBounds(NamedTuple):
    """What a bank shares: `(tiles, groups)` arrays of the worst case in each group."""

    weight: Array  # One over the root of a window's power; huge where rounding may hide that.
    lost: Array  # Samples missing from the outer stretches.
    inner_lost: Array  # The fewest missing from the inner ones.
    mean: Array  # The squared magnitude of a window's mean, if it has gaps.


def step_for(width: int) -> int:
    """The samples in a stretch, for queries of about this many."""
    return min(1 << max(width // _STEPS_A_QUERY, 1).bit_length() - 1, _LONGEST_STEP)


def scan_kernel(tiles: Tiles, query: PearsonQuery) -> ScanKernel:
    """The kernel of a query of `(channels, m)`, where m is at most the tiles' width."""
    xp, step = arrays.namespace(query.values), step_for(tiles.width)
    is_complex, span = np.iscomplexobj(query.values), tiles.width // step + 2
    values = query.values.astype(np.complex64 if is_complex else np.float32)
    cares = arrays.padded(query.cares.T, step, span * step - query.cares.shape[1]).T
    whole = cares.reshape(len(cares), span + 1, step).all(axis=2)
    powers = squared(values)
    excess = [xp.maximum(powers - level, 0).sum(axis=1) for level in _LEVELS]
    return ScanKernel(
        arrays.transforms_for(values, is_complex)[0](values, tiles.size).conj(),
        whole[:, :-1] & whole[:, 1:],
        query.size.astype(np.float32),
        xp.stack(excess, axis=1),
    )


def group_bounds(tiles: Tiles, bank: Sequence[ScanKernel], data: Array) -> Array:
    """float32 `(queries, windows / GROUP)`: bounds on the magnitude of each channel's score.

    Those scores count less in a window with gaps, as in `scan.window_peaks`. `data` is
    `(tiles.samples,)` or `(tiles.samples, channels)`.
    """
    dtype = arrays.namespace(data).result_type(data, np.float32)
    data = data.reshape(len(data), -1).astype(dtype, copy=False)

    def of_channel(samples: Array, *fields: Array) -> Array:
        size = len(ScanKernel._fields)
        kernels = [ScanKernel(*fields[at : at + size]) for at in range(0, len(fields), size)]
        return _channel_bounds(tiles, kernels, samples)

    fields = (field for kernel in bank for field in for_channels(kernel, data.shape[1]))
    return arrays.in_turn(of_channel, data.T, *fields).max(axis=0)


def _channel_bounds(tiles: Tiles, bank: Sequence[ScanKernel], data: Array) -> Array:
    xp, is_complex = arrays.namespace(data), len(bank[0].spectrum) == tiles.size
    raw = tiles.cut(data)
    has_gaps = ~xp.isfinite(data).all()

    def around_gaps() -> Array:
        # Any level and scale will do, so gaps take a neighbour's value, which is far quicker.
        is_present = xp.isfinite(raw)
        first = xp.take_along_axis(raw, is_present.argmax(axis=1, keepdims=True), axis=1)
        return normalising.normalise_quickly(xp.where(is_present, raw, first)) * is_present

    values = arrays.branch(has_gaps, around_gaps, lambda: normalising.normalise_quickly(raw))
    values = values.astype("c8" if is_complex else "f4", copy=False)
    inner = xp.stack([kernel.inner for kernel in bank]).all(axis=0)
    shared = _data_bounds(tiles, raw, values, inner, has_gaps)
    forward, inverse = arrays.transforms_for(values, is_complex)
    spectra = forward(values)
    del values

    def of_query(kernel: ScanKernel) -> Array:
        sums = xp.abs(inverse(spectra * kernel.spectrum, tiles.size)[:, : tiles.hop])
        covariance = arrays.row_maxima(sums.reshape(tiles.rows, -1, GROUP))
        # A normalised tile's energy is at most its size.
        covariance += TRANSFORM_ERROR * xp.sqrt(tiles.size * kernel.size)

        def with_gaps() -> Array:
            # Gaps may hide the query's loudest samples, and leave the rest with a mean.
            lost = xp.minimum(shared.lost, kernel.size)
            hidden = (lost[..., None] * _LEVELS + kernel.excess).min(axis=-1)
            left = kernel.size - hidden * (1 + lost / xp.maximum(kernel.size - lost, 1))
            highest = (covariance + xp.sqrt(shared.mean * lost * hidden)) * shared.weight
            overlap = xp.clip((1 - shared.inner_lost / kernel.size) / FULL_OVERLAP, 0, 1)
            return xp.minimum(highest / xp.sqrt(xp.maximum(left, 1e-6)), 1) * xp.sqrt(overlap)

        plain = covariance * shared.weight / xp.sqrt(xp.maximum(kernel.size, 1))
        return arrays.branch(has_gaps, with_gaps, lambda: plain).reshape(-1)

    with np.errstate(divide="ignore", invalid="ignore"):  # A channel may be all wildcards.
        return xp.nan_to_num(arrays.for_each(of_query, bank))


def _data_bounds(
    tiles: Tiles, raw: Array, values: Array, inner: Array, has_gaps: Array
) -> _DataBounds:
    """From `(tiles, size)` samples, before and after they were normalised."""
    xp, step = arrays.namespace(values), step_for(tiles.width)
    outer = xp.ones_like(inner)

    def by_stretch(samples: Array) -> Array:
        return arrays.row_sums(samples.reshape(tiles.rows, -1, step))

    def over(stretches: Array, mask: Array) -> tuple[Array, Array]:
        """Sums over the masked stretches at each start, and the most that each is off by."""
        length = stretches.shape[1]
        forward, inverse = arrays.transforms_for(stretches, np.iscomplexobj(stretches))
        sums = inverse(forward(stretches) * forward(mask.astype("f4"), length).conj(), length)
        energy = arrays.row_energies(stretches)[:, None]
        return sums[:, : tiles.hop // step], TRANSFORM_ERROR * xp.sqrt(energy * len(mask))

    def worst(starts: Array) -> Array:
        parts = starts.reshape(tiles.rows, -1, GROUP // step)
        return arrays.row_maxima(xp.abs(parts))

    squares = arrays.row_energies(values.reshape(tiles.rows, -1, step))
    (energy, energy_error), (total, total_error) = (
        over(squares, inner),
        over(by_stretch(values), inner),
    )
    whole = xp.asarray(xp.count_nonzero(inner), np.float32) * step

    def with_gaps() -> tuple[Array, Array, Array, Array]:
        missing = by_stretch((~xp.isfinite(raw)).astype(np.float32))
        (within, error), (lost, _) = over(missing, inner), over(missing, outer)
        size, lost = xp.maximum(whole - xp.rint(within + error), 1), xp.rint(lost + error)
        inner_lost = whole - worst(whole - xp.clip(xp.rint(within - error), 0, whole))
        outer_energy = over(squares, outer)[0] + energy_error
        return size, worst(lost), inner_lost, worst(outer_energy / size)

    def without_gaps() -> tuple[Array, Array, Array, Array]:
        none = arrays.zeros(values, (tiles.rows, tiles.hop // GROUP), np.float32)
        return xp.broadcast_to(xp.maximum(whole, 1), energy.shape), none, none, none

    size, *of_gaps = arrays.branch(has_gaps, with_gaps, without_gaps)
    power = (1 - _SUM_ERROR) * energy - energy_error - (xp.abs(total) + total_error) ** 2 / size
    weight = 1 / xp.sqrt(xp.maximum(power, 1e-20))

    def without_silence() -> Array:
        """A constant window scores 0, but rounding cannot tell it from a faint one."""
        differs = changes_in(raw).astype(np.float32)
        changes, error = over(xp.minimum(by_stretch(differs), 1), outer)
        return xp.where(changes + error < 1 - error, 0, weight)

    weight = arrays.branch((power > 0).all(), lambda: weight, without_silence)
    return _DataBounds(worst(weight), *of_gaps)
