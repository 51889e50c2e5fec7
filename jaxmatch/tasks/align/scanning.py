"""Find anchors in the data itself, where there is no sketch or the sketch does not cover a block.

A block is read, whitened and transformed once. Each probe, a piece of a query in one variant and
band, then costs one inverse transform:

    heights = |inverse FFT(block's spectrum * probe's matched filter)|

A copy gives a peak where the piece's middle lies. Nearly all positions hold only noise, so the
heights' mean square measures it. A peak that stands significantly above it becomes an anchor.
"""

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
from jaxmatch.tasks.align.probing import owned_middles
from jaxmatch.tasks.align.rounds import ProbingRound

_MAX_PEAKS_PER_PIECE = 16
"""The most peaks taken from a piece's length of the correlation, one from each equal stretch. More
keep a peak's sidelobes too, and fewer merge copies that lie close together."""

_LINE_GAIN_HEADROOM = 1.5
"""A factor on the gains that attenuate spectral lines, which are then capped at 1. It spares the
parts of a white spectrum that are a little strong by chance, and leaves true lines that much
stronger."""


class BlockScanner:
    """Correlates probes with one block's stream, which is read and transformed once for them all.

    Only whitening gains and sizes are taken from `aligner`, so queries can share a scanner.

    Attributes:
        is_complete: Whether every record of the block that is in scope could be read.
    """

    def __init__(self, segment: Segment, block: int, view: IndexView, aligner: Aligner) -> None:
        stream, self.is_complete = _read_block(segment, block, view)
        # Zeros before and after the block leave room for the longest piece, in whole elements.
        longest_piece = 3 * max(segment.plan.query_length, aligner.min_length) // 2
        margin = longest_piece + -longest_piece % aligner.channels
        self._padded_start = block * segment.layout.hop - margin
        self._owned_middles = owned_middles(segment, block)
        self._nonzero_count = int(np.count_nonzero(stream))
        padded_length = len(stream) + 2 * margin
        self._fft_size = 8 * scipy.fft.next_fast_len(padded_length // 8 + 1, real=True)
        is_complex = segment.encoder.is_complex
        fft = scipy.fft.fft if is_complex else scipy.fft.rfft
        self._inverse_fft = scipy.fft.ifft if is_complex else scipy.fft.irfft
        self._fftfreq = np.fft.fftfreq if is_complex else np.fft.rfftfreq

        spectrum = fft(np.pad(stream, (margin, 0)), self._fft_size)
        self._frequencies = self._fftfreq(self._fft_size)
        spectrum *= aligner.flattening(self._frequencies)
        oversampling = -(-self._fft_size // max(self._nonzero_count, 1))
        gains = line_gains(spectrum, oversampling)
        self._spectrum = spectrum * np.minimum(_LINE_GAIN_HEADROOM * gains, 1)

    def anchors(self, current: ProbingRound, chosen: list[int]) -> Iterator[Anchor]:
        """Yield the anchors that the `chosen` pieces have in this block, in a round's trials."""
        if not self._nonzero_count:
            return
        pieces, odds = current.pieces, current.odds
        low, high = self._owned_middles
        for piece, trial, spectrum in pieces.probes(chosen, current.trials):
            # A narrow band's correlation is smooth, so it is computed at fewer positions.
            decimation = max(int(0.5 / trial.band), 1)
            heights = self._heights(spectrum, trial, decimation)[:: pieces.stride]
            stride = decimation * pieces.stride
            # Padding and unread records add nothing to the sum, so they are not counted either.
            variance = float(np.square(heights).sum()) * stride / self._nonzero_count
            sigma = math.sqrt(variance / (2 if odds.is_complex else 1)) or 1.0
            width = max(pieces.length // stride // _MAX_PEAKS_PER_PIECE, 1)
            peaks = _peaks(heights, width, odds.sigmas_under(odds.anchor_threshold) * sigma)
            is_significant = odds.significance(heights[peaks] / sigma) >= odds.anchor_threshold
            for peak in peaks[is_significant]:
                middle = self._padded_start + int(peak) * stride
                height = float(heights[peak])
                if low <= middle < high:
                    yield pieces.anchor(piece, trial, middle, height / sigma, height)

    def _heights(
        self, piece: PieceSpectrum | PieceRows, trial: Trial, decimation: int
    ) -> np.ndarray:
        """Return the magnitude of a probe's correlation at every `decimation`-th position.

        It is about 1 at an exact copy. `decimation` must be 1 for the whole band.
        """
        frequencies, size = self._frequencies, self._fft_size
        if trial.band == 1:
            product = self._spectrum * piece.multipliers(trial, frequencies, size)
        else:
            in_band = np.flatnonzero(np.abs(frequencies) <= trial.band / 2)
            multipliers = piece.multipliers(trial, frequencies[in_band], size)
            product = np.zeros(len(self._fftfreq(size // decimation)), np.complex64)
            # Negative frequencies are counted from the end, which is nearer in a shorter transform.
            slots = np.where(frequencies[in_band] < 0, in_band - size, in_band)
            product[slots] = self._spectrum[in_band] * multipliers
        return np.abs(self._inverse_fft(product)) / (decimation * trial.band)


def _read_block(segment: Segment, block: int, view: IndexView) -> tuple[np.ndarray, bool]:
    """Return a block's `(n,)` stream, and whether every record in scope could be read.

    Records that are out of scope, or whose data is not available, are zeros.
    """
    start = block * segment.layout.hop
    parts = [np.zeros(max(segment.stream.origin - start, 0), np.float32)]
    is_complete = True
    for entry, first, stop in segment.stream.spans(start, start + segment.layout.block_length):
        if view.scope.holds(entry) and view.is_available(entry):
            parts.append(segment.encoder.stream(entry, first, stop))
        else:
            parts.append(np.zeros(stop - first, np.float32))
            is_complete &= not view.scope.holds(entry)
    return np.concatenate(parts), is_complete


def _peaks(heights: np.ndarray, width: int, threshold: float) -> np.ndarray:
    """Return the index of the highest value in each stretch of `width`, if above `threshold`."""
    above = np.flatnonzero(heights > threshold)
    highest_first = above[np.argsort(-heights[above], kind="stable")]
    _, first_in_stretch = np.unique(highest_first // width, return_index=True)
    return highest_first[first_in_stretch]
