"""Probes for a stream of unit rows, whose floor needs no model of the data.

The stream is `x - mean` for each row x, so a window's inner product with the query's rows y is its
sum of cosines, less `sum(mean . y)`, which the query alone gives. These take JAX or NumPy arrays.
"""

from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.core import vectors
from jaxmatch.data.gaps import FULL_OVERLAP
from jaxmatch.metrics.cosine.scores import CosineQuery
from jaxmatch.metrics.prepared import Probe
from jaxmatch.metrics.templates import Template, probes_of

SPREAD_ROWS = 4
"""Rows to each side of a peak that are peeled with it, and so must be checked with it. More cost an
inner product each, and fewer leave smooth data's sidelobes to be decoded one by one."""

_LINE_ALLOWANCE = 0.25
"""Times the mean's share of a query, taken off the floor. A mean is a few spectral lines, and the
share of those that a sketch holds varies by a tenth, which scales every height."""


class VectorProbing(NamedTuple):
    """The static arguments of `vector_probes`. `mean` is the encoder's."""

    mean: str
    either_sign: bool
    pieces: int = 1


def vector_probes(how: VectorProbing, query: CosineQuery, length: Array, min_score: Array) -> Probe:
    """The pieces of a query's first `length` rows."""
    rows, width = query.rows.astype(np.float32, copy=False), query.rows.shape[1]
    values = vectors.flattened(rows)
    stream = vectors.centred_stream(rows, how.mean) if how.mean else values
    floor = floor_of(how, query, min_score).astype(np.float32)
    radius = np.int32(SPREAD_ROWS * width)
    whole = Template(values, stream, floor, np.float32(1), np.float32(0), radius)
    return probes_of(whole, length * width, how.pieces, width)


def floor_of(how: VectorProbing, query: CosineQuery, min_score: Array) -> Array:
    """The lowest inner product of a match's stream with the query's rows."""
    if not how.mean:
        return FULL_OVERLAP * min_score * query.size
    xp = arrays.namespace(query.rows)
    shared = arrays.matmul(query.rows, vectors.mean_row(how.mean))
    shared = xp.abs(shared) if how.either_sign else xp.maximum(shared, 0)
    # Gaps may hide a tenth of the rows at no cost to a match, and they may be those that add most.
    most = xp.maximum(xp.where(query.cares > 0, min_score - shared, 0).max(), 0)
    floor = (min_score - (1 - FULL_OVERLAP) * most) * query.size - shared.sum()
    return floor * (1 - _LINE_ALLOWANCE * shared.sum() / xp.maximum(query.size, 1))
