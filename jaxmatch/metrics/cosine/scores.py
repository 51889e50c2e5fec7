"""The mean cosine of a query's rows with every window of the data's rows.

With every row scaled to length 1, the window at i scores

    sum over j of (data[i + j] . query[j]) / pairs

A row that is zero or not finite is a *gap*, and becomes zeros. `pairs` counts the j at which
neither row is a gap. A few windows are scored by inner products, and many by one transform along a
*tile*, which is a stretch of the data's rows. These functions take JAX or NumPy arrays.
"""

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
        rows: `(m, d)`, each of length 1, with zeros for gaps, wildcards and padding.
        cares: float `(m,)`: 1 for each row that is not zeros, and otherwise 0.
        size: How many such rows there are, as a float.
    """

    rows: Array
    cares: Array
    size: Array


class QuerySpectra(NamedTuple):
    """A query, ready for tiles of one length.

    Attributes:
        spectra: complex64 `(bins, d)`: the transform of each channel along the rows.
        cares: As for `CosineQuery`, but padded to the length that a batch of queries shares.
        size: As for `CosineQuery`.
    """

    spectra: Array
    cares: Array
    size: Array


class Threshold(NamedTuple):
    """The lowest score of a match, and the half-open int32 range of the windows that exist."""

    min_score: Array
    first: Array
    stop: Array


def as_unit_rows(rows: Array) -> Array:
    """Return `(n, d)` rows of any real dtype at length 1, as floats of at least 32 bits."""
    dtype = arrays.namespace(rows).result_type(rows, np.float32)
    return vectors.unit_rows_quickly(rows.astype(dtype, copy=False))


def read_unit_rows(source: Source, start: int, stop: int) -> np.ndarray:
    """Return rows `[start, stop)` of a record at length 1, as float32."""
    return as_unit_rows(read(source.data, start, stop)).astype(np.float32, copy=False)


def cosine_query(static: None, rows: Array, *wildcards: Array) -> CosineQuery:
    """Return the query for real `(m, d)` rows, and bool `(m,)` wildcards if there are any.

    `static` is unused. A `Call` passes one to every function.
    """
    units = as_unit_rows(rows)
    for flags in wildcards:
        units = arrays.namespace(units).where(flags[:, None], 0, units)
    cares = vectors.is_present(units).astype(units.dtype)
    return CosineQuery(units, cares, cares.sum())


def query_spectra(sizes: tuple[int, int], query: CosineQuery) -> QuerySpectra:
    """Transform a query. `sizes` is the rows in a tile, and the batch's padded query length."""
    tile, width = sizes
    spectra = arrays.fft_for(query.rows).rfft(query.rows.astype(np.float32), tile, axis=0)
    cares = arrays.padded(query.cares, 0, width - len(query.cares)).astype(np.float32)
    return QuerySpectra(spectra, cares, query.size.astype(np.float32))


def few_peaks(
    either_sign: bool, query: CosineQuery, data: Array, threshold: Threshold
) -> tuple[Array, Array]:
    """Score each window of `(n, d)` rows by one inner product, and find the matches.

    Returns:
        Which windows match, and the scores of all, as two `(n - m + 1,)` arrays.
    """
    units = as_unit_rows(data).astype(query.rows.dtype, copy=False)
    sums = window_dots(units.ravel(), query.rows.ravel(), units.shape[1])
    pairs = window_dots(vectors.is_present(units).astype(units.dtype), query.cares)
    return _peaks(either_sign, sums, pairs, query.size, threshold)


def tile_peaks(
    either_sign: bool, batch: Sequence[tuple[QuerySpectra, Threshold]], data: Array
) -> tuple[Array, Array]:
    """Score each window of `(tile, d)` rows against a batch of queries, and find the matches.

    The queries share the data's spectra, and each sums over d before its one inverse transform.

    Returns:
        Which windows match, and the scores of all, as two `(queries, tile - m + 1)` arrays, where
        m is the queries' padded length.
    """
    xp, fft = arrays.namespace(data), arrays.fft_for(data)
    units = as_unit_rows(data).astype(np.float32, copy=False)
    is_present = vectors.is_present(units)
    spectra = fft.rfft(units, axis=0)
    first_query, _ = batch[0]
    count = len(data) - len(first_query.cares) + 1

    # `for_each` takes flat tuples of arrays, so each pair is taken apart and put together again.
    def of_query(fields: tuple[Array, ...]) -> tuple[Array, Array]:
        query, threshold = QuerySpectra(*fields[:3]), Threshold(*fields[3:])
        sums = fft.irfft(arrays.row_dots(spectra, query.spectra), len(data))[:count]
        pairs = arrays.branch(
            is_present.all(),
            lambda: xp.broadcast_to(query.size, count),
            lambda: xp.rint(slide(is_present[None].astype(np.float32), query.cares)[0]),
        )
        return _peaks(either_sign, sums, pairs, query.size, threshold)

    return arrays.for_each(of_query, [(*query, *threshold) for query, threshold in batch])


def mean_cosine(first: Array, second: Array) -> Array:
    """Return the mean cosine of two float `(m, d)` arrays, over the rows that neither lacks.

    It can be differentiated.
    """
    first, second = vectors.unit_rows(first), vectors.unit_rows(second)
    pairs = (vectors.is_present(first) & vectors.is_present(second)).sum(dtype=first.dtype)
    return arrays.dot(first, second) / arrays.namespace(pairs).maximum(pairs, 1)


def _peaks(
    either_sign: bool, sums: Array, pairs: Array, size: Array, threshold: Threshold
) -> tuple[Array, Array]:
    """Return which windows are local maxima that reach the threshold, and the scores of all.

    For each window, `sums` is its sum of cosines and `pairs` is how many there were, of the query's
    `size` rows. A window that lacks over a tenth of those must score higher, as if the rows beyond
    that tenth had a cosine of 0. The first and the last window serve only as neighbours.
    """
    xp = arrays.namespace(sums)
    evidence = sums / xp.maximum(xp.maximum(pairs, FULL_OVERLAP * size), 1)
    evidence = xp.where(pairs >= LEAST_OVERLAP * size, evidence, 0)
    is_peak, _ = local_peaks(xp.abs(evidence) if either_sign else evidence, *threshold)
    return is_peak, xp.clip(sums / xp.maximum(pairs, 1), -1, 1)
