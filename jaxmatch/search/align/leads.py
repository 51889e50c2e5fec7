"""Anchors that are worth following, and how unlikely each is by chance."""

import collections
import math
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxmatch.search.anchors import Anchor

FALSE_RATE = 1e-4
"""The most false rows that a query is expected to get."""

_FALSE_LEADS_A_PIECE = 20
_SAME_PEAK = 4
_LEADS_A_PLACE = 3


class Lead(NamedTuple):
    """An anchor, and the share of the frequencies that it was found in."""

    anchor: Anchor
    band: float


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
    def of_a_lead(self) -> float:
        return self.for_each_piece(_FALSE_LEADS_A_PIECE)

    @property
    def of_a_row(self) -> float:
        return self.for_each_piece(FALSE_RATE / self.pieces)


def distinct(leads: list[Lead], piece_length: int) -> list[Lead]:
    """The leads without the same peak seen again, and with only the few best of its sidelobes."""
    places: dict[tuple[int, str, int], list[Lead]] = collections.defaultdict(list)
    for lead in sorted(leads, key=lambda lead: -lead.anchor.sigmas):
        piece, variant, position, *_ = lead.anchor
        near = places[piece, variant.strand, position * 8 // piece_length]
        if len(near) < _LEADS_A_PLACE and all(
            abs(position - other.anchor.position) > _SAME_PEAK / lead.band for other in near
        ):
            near.append(lead)
    return [lead for near in places.values() for lead in near]
