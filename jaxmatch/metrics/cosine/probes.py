"""Probes for a sequence of vectors, whose floor needs no model of the data.

The stream is `x - mean` for each of the data's unit rows x. So a window's inner product with the
query's unit rows y is

    sum of cos(x, y) - sum of (mean . y)

For a match the first sum is at least `min_score` for each row, and the second depends on the query
alone. That gives the *floor*: the lowest inner product that a match can have. These functions take
JAX or NumPy arrays.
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
"""Rows to each side of a peak that the decoder subtracts with it, and so must be checked with it.
More cost an inner product each, and fewer leave smooth data's sidelobes to be decoded singly."""

_MEAN_ALLOWANCE = 0.25
"""The fraction taken off the floor, for each unit of the query's average `mean . y`. A mean row is
a few spectral lines in the stream, and the fraction of those that a sketch holds varies by a tenth,
which scales every height."""


class VectorProbing(NamedTuple):
    """The static arguments of `vector_probes`.

    Attributes:
        mean: The mean row that was subtracted from the stream, as text; empty if none was.
        either_sign: Whether a negated copy matches too.
        pieces: How many pieces to cut the query into.
    """

    mean: str
    either_sign: bool
    pieces: int = 1


def vector_probes(how: VectorProbing, query: CosineQuery, length: Array, min_score: Array) -> Probe:
    """Return the probes of a query's first `length` rows. The template is the rows, end to end."""
    rows = query.rows.astype(np.float32, copy=False)
    row_width = rows.shape[1]
    values = vectors.flattened(rows)
    whole = Template(
        values=values,
        stream=vectors.centred_stream(rows, how.mean) if how.mean else values,
        floor=floor_of(how, query, min_score).astype(np.float32),
        reach=np.float32(1),
        score=np.float32(0),  # Unused: the metric measures the score to plan for by itself.
        radius=np.int32(SPREAD_ROWS * row_width),
    )
    return probes_of(whole, length * row_width, how.pieces, row_width)


def floor_of(how: VectorProbing, query: CosineQuery, min_score: Array) -> Array:
    """Return the lowest inner product that a match's stream can have with the query's rows.

    It allows for gaps in the data, which may hide a tenth of the rows at no cost to the score.
    """
    if not how.mean:
        return FULL_OVERLAP * min_score * query.size
    xp = arrays.namespace(query.rows)
    # What subtracting the mean takes from each row's cosine. Any gain from it is not counted on.
    losses = arrays.matmul(query.rows, vectors.mean_row(how.mean))
    losses = xp.abs(losses) if how.either_sign else xp.maximum(losses, 0)
    # The rows that gaps hide may be those that would add most.
    best_row = xp.maximum(xp.where(query.cares > 0, min_score - losses, 0).max(), 0)
    floor = (min_score - (1 - FULL_OVERLAP) * best_row) * query.size - losses.sum()
    return floor * (1 - _MEAN_ALLOWANCE * losses.sum() / xp.maximum(query.size, 1))
