"""Anchors that are worth following, and how unlikely each is by chance."""

import collections
import math
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxmatch.search.anchors import Anchor

FALSE_RATE = 1e-4
"""The most false rows that a query is expected to get."""

_FALSE_ANCHORS_A_PIECE = 20
_SAME_PEAK = 4
_ANCHORS_A_PLACE = 3


class Odds(NamedTuple):
    """Thresholds, as surprise: minus the log of the chance that noise does as well in one place.

    Attributes:
        positions: At which a piece is sought.
        variants: Of each piece; one in a narrow band counts for that share.
        pieces: The number of pieces.
        is_complex: Whether heights are magnitudes of complex numbers.
    """

    positions: int
    variants: float
    pieces: int
    is_complex: bool

    def surprise(self, sigmas: np.ndarray | float) -> np.ndarray:
        if self.is_complex:
            return np.square(sigmas) / 2
        return -math.log(2) - scipy.special.log_ndtr(np.negative(sigmas))

    def for_each_piece(self, false_count: float) -> float:
        """The surprise that noise reaches this many times for each piece."""
        return math.log(max(self.positions * self.variants / false_count, 2))

    @property
    def of_an_anchor(self) -> float:
        return self.for_each_piece(_FALSE_ANCHORS_A_PIECE)

    @property
    def of_a_row(self) -> float:
        return self.for_each_piece(FALSE_RATE / self.pieces)


def distinct(anchors: list[Anchor], piece_length: int) -> list[Anchor]:
    """The anchors without the same peak seen again, and with only the few best of its sidelobes."""
    places: dict[tuple[int, str, int], list[Anchor]] = collections.defaultdict(list)
    for anchor in sorted(anchors, key=lambda anchor: -anchor.sigmas):
        near = places[anchor.piece, anchor.variant.strand, anchor.position * 8 // piece_length]
        if len(near) < _ANCHORS_A_PLACE and all(
            abs(anchor.position - other.position) > _SAME_PEAK / anchor.band for other in near
        ):
            near.append(anchor)
    return [anchor for near in places.values() for anchor in near]
