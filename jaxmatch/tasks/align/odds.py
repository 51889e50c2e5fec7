"""How unlikely a peak is by chance, and which peaks are worth keeping as anchors.

A peak's significance is minus the log of the probability that noise is as high at one position, in
nats. A piece of the query is tried at many positions, in many variants (strands, speeds and
frequency offsets). So noise is expected to give it k peaks whose significance exceeds

    log(positions * variants / k)

Each threshold here is that formula, for some number k of false peaks that can be afforded.
"""

import collections
import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxmatch.engine.candidates.anchors import Anchor


@dataclasses.dataclass(frozen=True)
class _AnchorSelectionTuning:
    """The tuning values for the thresholds, and for thinning out anchors."""

    false_rows_per_query: float = 1e-4
    """The most false alignments that a query is expected to get. Thresholds grow only with its log,
    so it can be small. benchmarks/align_false_rows.py counts them."""

    false_anchors_per_piece: int = 20
    """Anchors that noise is expected to give each piece. More let weaker true anchors into chains,
    and make chaining slower."""

    peak_width: int = 4
    """Samples within which two anchors are one peak, as neighbouring variants and blocks see it. A
    narrow band widens peaks, so this is divided by the band."""

    max_anchors_per_bucket: int = 3
    """Anchors kept for one piece and strand in one bucket of positions. Keeping several allows for
    a sidelobe that outdoes its peak, and each costs a check."""

    buckets_per_piece: int = 8
    """Buckets in a piece's length. Wider ones merge distinct copies; narrower keep sidelobes."""


_TUNING = _AnchorSelectionTuning()


class Odds(NamedTuple):
    """The size of a search, which sets the significance that its peaks need.

    Attributes:
        positions: The number of positions at which a piece is probed.
        variants: The number of variants of each piece. One that is probed in a narrow band counts
            as that band's fraction of one.
        pieces: The number of pieces.
        is_complex: Whether heights are magnitudes of complex numbers.
    """

    positions: int
    variants: float
    pieces: int
    is_complex: bool

    def significance(self, sigmas: np.ndarray | float) -> np.ndarray:
        """Return the significance of a peak this many standard deviations high, in nats.

        The noise has a Rayleigh tail if complex, and else a two-sided normal one.
        """
        if self.is_complex:
            return np.square(sigmas) / 2
        return -math.log(2) - scipy.special.log_ndtr(np.negative(sigmas))

    def sigmas_under(self, significance: float) -> float:
        """Return a lower bound on the height, in sigmas, of a peak with this significance."""
        return math.sqrt(max(2 * significance - math.log(1 + 4 * math.pi * significance), 0))

    def threshold_for_false_peaks(self, false_count: float) -> float:
        """Return the significance that noise is expected to reach `false_count` times per piece."""
        return math.log(max(self.positions * self.variants / false_count, 2))

    @property
    def anchor_threshold(self) -> float:
        """Return the significance from which a peak is kept as an anchor."""
        return self.threshold_for_false_peaks(_TUNING.false_anchors_per_piece)

    @property
    def row_threshold(self) -> float:
        """Return the significance from which a copy is reported as a row of the result."""
        return self.threshold_for_false_peaks(_TUNING.false_rows_per_query / self.pieces)


def distinct(anchors: list[Anchor], piece_length: int) -> list[Anchor]:
    """Return one anchor for each peak, and only the highest few in any bucket of positions."""
    buckets: dict[tuple[int, str, int], list[Anchor]] = collections.defaultdict(list)
    for anchor in sorted(anchors, key=lambda anchor: -anchor.sigmas):
        bucket = anchor.position * _TUNING.buckets_per_piece // piece_length
        kept = buckets[anchor.piece, anchor.variant.strand, bucket]
        if len(kept) >= _TUNING.max_anchors_per_bucket:
            continue
        width = _TUNING.peak_width / anchor.band
        if all(abs(anchor.position - other.position) > width for other in kept):
            kept.append(anchor)
    return [anchor for kept in buckets.values() for anchor in kept]
