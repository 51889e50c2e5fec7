"""Anchors from the data itself, where there is no sketch or it cannot answer."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft

from jaxmatch.engine.candidates.anchors import Anchor
from jaxmatch.engine.view import IndexView
from jaxmatch.index.segment import Segment
from jaxmatch.kinds.aligner import Aligner
from jaxmatch.metrics.spectra import line_gains
from jaxmatch.tasks.align.piece_spectra import PieceRows, PieceSpectrum, Trial
from jaxmatch.tasks.align.probing import answered_middles
from jaxmatch.tasks.align.rounds import ProbingRound

_PEAKS_A_PIECE = 16
"""The most peaks taken from a piece's length of the correlation, one from each equal stretch. More
keep a peak's sidelobes too, and fewer merge copies that lie close together."""

_ROOM_FOR_CHANCE = 1.5
"""A factor on the gains that turn down spectral lines, which are then capped at 1. It spares the
parts of a white spectrum that are a little loud by chance, and leaves true lines that much
louder."""


class BlockScanner:
    """Correlates probes with one block's stream, which is read and transformed once for them all.

    Attributes:
        is_whole: Whether every record in scope could be read.
    """

    def __init__(self, segment: Segment, block: int, view: IndexView, aligner: Aligner) -> None:
        stream, self.is_whole = _read_block(segment, block, view)
        # Room for the longest piece, in whole rows, before the block and after it.
        longest = 3 * max(segment.plan.query_length, aligner.min_length) // 2
        margin = longest + -longest % aligner.channels
        self._start = block * segment.layout.hop - margin
        self._answered = answered_middles(segment, block)
        self._present = int(np.count_nonzero(stream))
        self._size = size = 8 * scipy.fft.next_fast_len((len(stream) + 2 * margin) // 8 + 1, True)
        forward, self._inverse, self._steps = (
            (scipy.fft.fft, scipy.fft.ifft, np.fft.fftfreq)
            if segment.encoder.is_complex
            else (scipy.fft.rfft, scipy.fft.irfft, np.fft.rfftfreq)
        )
        spectrum, self._frequencies = forward(np.pad(stream, (margin, 0)), size), self._steps(size)
        spectrum *= aligner.flattening(self._frequencies)
        gains = line_gains(spectrum, -(-size // max(self._present, 1)))
        self._spectrum = spectrum * np.minimum(_ROOM_FOR_CHANCE * gains, 1)

    def anchors(self, current: ProbingRound, chosen: list[int]) -> Iterator[Anchor]:
        """Those of some of a round's pieces."""
        pieces, odds, (low, high) = current.pieces, current.odds, self._answered
        for piece, trial, spectrum in (
            pieces.probes(chosen, current.trials) if self._present else ()
        ):
            # A narrow band is inverted at fewer positions.
            stride = max(int(0.5 / trial.band), 1)
            heights = self._heights(spectrum, trial, stride)[:: pieces.stride]
            stride *= pieces.stride
            variance = float(np.square(heights).sum()) * stride / self._present
            noise = math.sqrt(variance / (2 if odds.is_complex else 1)) or 1.0
            width = max(pieces.length // stride // _PEAKS_A_PIECE, 1)
            places = _peaks(heights, width, odds.sigmas_under(odds.anchor_threshold) * noise)
            for place in places[
                odds.significance(heights[places] / noise) >= odds.anchor_threshold
            ]:
                position, height = self._start + int(place) * stride, float(heights[place])
                if low <= position < high:
                    yield pieces.anchor(piece, trial, position, height / noise, height)

    def _heights(self, piece: PieceSpectrum | PieceRows, trial: Trial, stride: int) -> np.ndarray:
        """The magnitude of the correlation at every `stride`-th position."""
        frequencies, size = self._frequencies, self._size
        if trial.band == 1:
            product = self._spectrum * piece.multipliers(trial, frequencies, size)
        else:
            kept = np.flatnonzero(np.abs(frequencies) <= trial.band / 2)
            product = np.zeros(len(self._steps(size // stride)), np.complex64)
            slots = np.where(frequencies[kept] < 0, kept - size, kept)
            product[slots] = self._spectrum[kept] * piece.multipliers(
                trial, frequencies[kept], size
            )
        return np.abs(self._inverse(product)) / (stride * trial.band)


def _read_block(segment: Segment, block: int, view: IndexView) -> tuple[np.ndarray, bool]:
    """A block's `(n,)` stream, and whether every record in scope could be read.

    Records that are out of scope, or whose data is not at hand, are zeros.
    """
    start = block * segment.layout.hop
    parts, is_whole = [np.zeros(max(segment.stream.origin - start, 0), np.float32)], True
    for entry, first, stop in segment.stream.spans(start, start + segment.layout.block_length):
        if view.scope.holds(entry) and view.at_hand(entry):
            parts.append(segment.encoder.stream(entry, first, stop))
        else:
            parts.append(np.zeros(stop - first, np.float32))
            is_whole &= not view.scope.holds(entry)
    return np.concatenate(parts), is_whole


def _peaks(heights: np.ndarray, width: int, least: float) -> np.ndarray:
    """The index of the highest value in each stretch of `width`, where that is above `least`."""
    places = np.flatnonzero(heights > least)
    places = places[np.argsort(-heights[places], kind="stable")]
    return places[np.unique(places // width, return_index=True)[1]]
