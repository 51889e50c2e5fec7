"""Anchors that are worth following, and how unlikely each is by chance."""

import collections
import math
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxmatch.engine.candidates.anchors import Anchor

FALSE_RATE = 1e-4
"""The most false alignments that a query is expected to get. Thresholds grow only with its log, so
it can be small. benchmarks/align_false_rows.py counts them."""

_FALSE_ANCHORS_A_PIECE = 20
"""Anchors that noise is expected to give each piece. More let weaker true anchors into chains, and
make chaining slower."""

_SAME_PEAK = 4
"""Samples within which two anchors are one peak, as neighbouring variants and blocks see it. A
narrow band widens peaks, so this is divided by the band."""

_ANCHORS_A_PLACE = 3
"""Anchors kept for one piece and strand in one place. Keeping several allows for a sidelobe that
outdoes its peak, and each costs a check."""

_PLACES_A_PIECE = 8
"""Places in a piece's length. Wider places merge distinct copies; narrower ones keep sidelobes."""


class Odds(NamedTuple):
    """Thresholds, as surprise: minus the log of the chance that noise does as well in one place.

    Attributes:
        positions: The number of positions at which a piece is probed.
        variants: The number for each piece. One in a narrow band counts as that band's share.
        pieces: The number of pieces.
        is_complex: Whether heights are magnitudes of complex numbers.
    """

    positions: int
    variants: float
    pieces: int
    is_complex: bool

    def surprise(self, sigmas: np.ndarray | float) -> np.ndarray:
        """Of a peak this high, in nats: a Rayleigh tail if complex, else a two-sided normal one."""
        if self.is_complex:
            return np.square(sigmas) / 2
        return -math.log(2) - scipy.special.log_ndtr(np.negative(sigmas))

    def sigmas_under(self, surprise: float) -> float:
        """A height below that of any peak with this surprise."""
        return math.sqrt(max(2 * surprise - math.log(1 + 4 * math.pi * surprise), 0))

    def for_each_piece(self, false_count: float) -> float:
        """The surprise that noise reaches this many times for each piece."""
        return math.log(max(self.positions * self.variants / false_count, 2))

    @property
    def of_an_anchor(self) -> float:
        """The surprise from which a peak is kept as an anchor."""
        return self.for_each_piece(_FALSE_ANCHORS_A_PIECE)

    @property
    def of_a_row(self) -> float:
        """The surprise from which a copy is reported as an alignment."""
        return self.for_each_piece(FALSE_RATE / self.pieces)


def distinct(anchors: list[Anchor], piece_length: int) -> list[Anchor]:
    """The anchors, with each peak once and only the best few in any one place."""
    places: dict[tuple[int, str, int], list[Anchor]] = collections.defaultdict(list)
    for anchor in sorted(anchors, key=lambda anchor: -anchor.sigmas):
        place = anchor.position * _PLACES_A_PIECE // piece_length
        near = places[anchor.piece, anchor.variant.strand, place]
        if len(near) < _ANCHORS_A_PLACE and all(
            abs(anchor.position - other.position) > _SAME_PEAK / anchor.band for other in near
        ):
            near.append(anchor)
    return [anchor for near in places.values() for anchor in near]
