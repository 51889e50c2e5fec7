"""Cutting the template of a whole query into probes that share its floor.

A *template* is what is correlated with the stream to find a query, and its *floor* is the lowest
inner product that a match can have with it. A query that is too long for one probe is cut into
pieces, and piece i, with template T_i, is given the floor

    floor * |T_i| / sum over j of |T_j|

which is in proportion to its noise. The pieces' inner products add up to the whole template's, so a
match reaches its floor in at least one piece.
"""

from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array, dot
from jaxmatch.data.sources import cut_into_pieces, piece_edges
from jaxmatch.metrics.prepared import Probe


class Template(NamedTuple):
    """A whole query's template.

    Attributes:
        values: float32 or complex64 `(m * channels,)`: the template, with its channels interleaved.
        stream: The stream that an exact copy is encoded as, of the same shape.
        floor: The lowest inner product of `values` with a match's stream.
        reach: The fraction of the floor down to which peaks are sought.
        score: The score of a match in white data that would be as easy to find as this query's
            weakest match. A sketch is sized by it.
        radius: How far a match may lie from its peak, in values of the stream.
    """

    values: Array
    stream: Array
    floor: Array
    reach: Array
    score: Array
    radius: Array


def probes_of(whole: Template, length: Array, pieces: int, row_width: int = 1) -> Probe:
    """Cut the first `length` values of a template into pieces, and return the `Probe` of them all.

    Each piece begins at a multiple of `row_width`. It is scaled so that an exact copy has a height
    of 1, and its floor is in that unit. A piece that an exact copy does not correlate with, such as
    one of only wildcards, is not sought.
    """
    xp = arrays.namespace(whole.values)
    values = cut_into_pieces(whole.values, length, pieces, row_width)
    streams = cut_into_pieces(whole.stream, length, pieces, row_width)
    energies, exact_dots = arrays.vmap(
        values, lambda piece, stream: (dot(piece, piece), dot(stream, piece)), values, streams
    )
    is_used = exact_dots > 0
    edges = row_width * piece_edges(length // row_width, pieces)
    norms = xp.sqrt(energies)
    exact_dots = xp.where(is_used, exact_dots, 1)
    floors = whole.floor * norms / (norms.sum() + 1e-30) / exact_dots
    scales = xp.where(is_used, exact_dots / xp.where(is_used, energies, 1), 0)
    return Probe(
        offset=edges[:-1],
        length=xp.diff(edges),
        template=values * scales[:, None],
        exact=is_used.astype(np.float32),
        floor=floors,
        reach=whole.reach * floors,
        is_sought=is_used,
        required=is_used,
        radius=xp.broadcast_to(whole.radius, pieces),
    )
