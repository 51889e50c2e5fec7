"""Cutting the template of a whole query into probes that share its floor."""

from typing import NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array, dot
from jaxmatch.data.sources import cut_into_pieces, piece_edges
from jaxmatch.metrics.prepared import Probe


class Template(NamedTuple):
    """A whole query's template.

    Attributes:
        values: float32 or complex64 `(m * channels,)`, interleaved.
        stream: Likewise: what an exact copy is encoded as.
        floor: The lowest inner product of `values` with a match's stream.
        reach: The share of the floor down to which peaks are sought.
        score: That of a match in white data that would be as easy to find as the weakest.
        radius: How far a match may lie from its peak, in stream samples.
    """

    values: Array
    stream: Array
    floor: Array
    reach: Array
    score: Array
    radius: Array


def probes_of(whole: Template, size: Array, pieces: int, row: int = 1) -> Probe:
    """The first `size` values of a template in pieces, which share its floor by their norms.

    Their inner products add up to the whole template's, so a match cannot fall short in all.
    Each begins at a multiple of `row`.
    """
    xp = arrays.namespace(whole.values)
    values, stream = (cut_into_pieces(part, size, pieces, row) for part in whole[:2])
    energies, exacts = arrays.vmap(values, lambda a, b: (dot(a, a), dot(b, a)), values, stream)
    is_used, edges = exacts > 0, row * piece_edges(size // row, pieces)
    norms, exacts = xp.sqrt(energies), xp.where(is_used, exacts, 1)
    floors = whole.floor * norms / (norms.sum() + 1e-30) / exacts
    scales = xp.where(is_used, exacts / xp.where(is_used, energies, 1), 0)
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
