"""The mean cosine of a query's rows with every window of some JAX or NumPy rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.core import vectors
from jaxmatch.data.gaps import FULL_OVERLAP, LEAST_OVERLAP
from jaxmatch.data.sources import Source, read
from jaxmatch.metrics.correlation import slide, window_dots
from jaxmatch.metrics.peaks import local_peaks


class CosineQuery(NamedTuple):
    """A query, ready to be compared.

    Attributes:
        rows: `(m, d)` of length 1, with zeros for gaps and padding.
        cares: float `(m,)`: 1 for each of the others.
        size: How many those are, as a float.
    """

    rows: Array
    cares: Array
    size: Array


class QuerySpectra(NamedTuple):
    """A query for one size of tile: `(bins, d)` spectra, and `cares` at the bank's width."""

    spectra: Array
    cares: Array
    size: Array


class Threshold(NamedTuple):
    """The lowest score of a match, and the half-open int32 range of the windows that exist."""

    min_score: Array
    first: Array
    stop: Array


def as_unit_rows(rows: Array) -> Array:
    """`vectors.unit_rows` of any real dtype, in single precision unless it is wider."""
    dtype = arrays.namespace(rows).result_type(rows, np.float32)
    return vectors.unit_rows_quickly(rows.astype(dtype, copy=False))


def read_unit_rows(source: Source, start: int, stop: int) -> np.ndarray:
    """Return rows `[start, stop)` of a record at length 1, as float32."""
    return as_unit_rows(read(source.data, start, stop)).astype(np.float32, copy=False)


def cosine_query(static: None, rows: Array, *wildcards: Array) -> CosineQuery:
    """From real `(m, d)` rows, and bool `(m,)` wildcards if there are any."""
    units = as_unit_rows(rows)
    for flags in wildcards:
        units = arrays.namespace(units).where(flags[:, None], 0, units)
    cares = vectors.is_present(units).astype(units.dtype)
    return CosineQuery(units, cares, cares.sum())


def query_spectra(sizes: tuple[int, int], query: CosineQuery) -> QuerySpectra:
    """For a tile's rows, and the longest query's in the bank."""
    tile, width = sizes
    spectra = arrays.fft_for(query.rows).rfft(query.rows.astype(np.float32), tile, axis=0)
    cares = arrays.padded(query.cares, 0, width - len(query.cares)).astype(np.float32)
    return QuerySpectra(spectra, cares, query.size.astype(np.float32))


def few_peaks(
    either_sign: bool, query: CosineQuery, data: Array, threshold: Threshold
) -> tuple[Array, Array]:
    """`_peaks` of `(n, d)` rows, as `(n - m + 1,)` arrays, by one inner product for each window."""
    units = as_unit_rows(data).astype(query.rows.dtype, copy=False)
    sums = window_dots(units.ravel(), query.rows.ravel(), units.shape[1])
    pairs = window_dots(vectors.is_present(units).astype(units.dtype), query.cares)
    return _peaks(either_sign, sums, pairs, query.size, threshold)


def tile_peaks(
    either_sign: bool, bank: Sequence[tuple[QuerySpectra, Threshold]], data: Array
) -> tuple[Array, Array]:
    """`_peaks` of a `(tile, d)` for each of a bank, as `(queries, tile - width + 1)` arrays.

    The queries share the data's spectra, and each sums over d before its one inverse transform.
    """
    xp, fft = arrays.namespace(data), arrays.fft_for(data)
    units = as_unit_rows(data).astype(np.float32, copy=False)
    present, spectra = vectors.is_present(units), fft.rfft(units, axis=0)
    count = len(data) - len(bank[0][0].cares) + 1

    def of_query(member: tuple[Array, ...]) -> tuple[Array, Array]:
        kernel, threshold = QuerySpectra(*member[:3]), Threshold(*member[3:])
        sums = fft.irfft(arrays.row_dots(spectra, kernel.spectra), len(data))[:count]
        pairs = arrays.branch(
            present.all(),
            lambda: xp.broadcast_to(kernel.size, count),
            lambda: xp.rint(slide(present[None].astype(np.float32), kernel.cares)[0]),
        )
        return _peaks(either_sign, sums, pairs, kernel.size, threshold)

    return arrays.for_each(of_query, [(*kernel, *threshold) for kernel, threshold in bank])


def mean_cosine(first: Array, second: Array) -> Array:
    """That of two `(m, d)` arrays of floats, over the rows that neither lacks. Differentiable."""
    first, second = vectors.unit_rows(first), vectors.unit_rows(second)
    pairs = (vectors.is_present(first) & vectors.is_present(second)).sum(dtype=first.dtype)
    return arrays.dot(first, second) / arrays.namespace(pairs).maximum(pairs, 1)


def _peaks(
    either_sign: bool, sums: Array, pairs: Array, size: Array, threshold: Threshold
) -> tuple[Array, Array]:
    """Which windows are local maxima that reach the threshold, and their scores.

    A window that lacks over a tenth of the query's rows must score higher, as if the rest of those
    had a cosine of 0. The first and the last window serve only as neighbours.
    """
    xp = arrays.namespace(sums)
    evidence = sums / xp.maximum(xp.maximum(pairs, FULL_OVERLAP * size), 1)
    evidence = xp.where(pairs >= LEAST_OVERLAP * size, evidence, 0)
    is_peak, _ = local_peaks(xp.abs(evidence) if either_sign else evidence, *threshold)
    return is_peak, xp.clip(sums / xp.maximum(pairs, 1), -1, 1)
