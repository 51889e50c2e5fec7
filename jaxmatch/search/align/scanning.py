"""Anchors from the data itself, where there is no sketch or it cannot answer."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.fft

from jaxmatch.kinds.signals.spectra import line_gains
from jaxmatch.search.align.odds import Odds
from jaxmatch.search.align.piece_spectra import PieceRows, PieceSpectrum, Trial
from jaxmatch.search.align.probes import Pieces
from jaxmatch.search.align.probing import answered_middles
from jaxmatch.search.anchors import Anchor
from jaxmatch.search.view import IndexView
from jaxmatch.segments.segment import Segment

_PEAKS_A_PIECE = 16
"""The most peaks taken from a piece's length of the correlation, one from each equal stretch. More
keep a peak's sidelobes too, and fewer merge copies that lie close together."""

_ROOM_FOR_CHANCE = 1.5
"""A factor on the gains that turn down spectral lines, which are then capped at 1. It spares the
parts of a white spectrum that are a little loud by chance, and leaves true lines that much
louder."""


def read_block(segment: Segment, block: int, view: IndexView) -> tuple[np.ndarray, bool]:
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


def scan(
    segment: Segment,
    block: int,
    stream: np.ndarray,
    probes: Iterable[tuple[int, Trial, PieceSpectrum | PieceRows]],
    pieces: Pieces,
    odds: Odds,
) -> Iterator[Anchor]:
    """The anchors of some probes in one block's `(n,)` stream, by dense correlation."""
    start = block * segment.layout.hop
    if not stream.any():
        return
    present, margin = int(np.count_nonzero(stream)), pieces.length + -pieces.length % pieces.stride
    size = 8 * scipy.fft.next_fast_len((len(stream) + 2 * margin) // 8 + 1, real=True)
    forward, inverse, steps = (
        (scipy.fft.fft, scipy.fft.ifft, np.fft.fftfreq)
        if odds.is_complex
        else (scipy.fft.rfft, scipy.fft.irfft, np.fft.rfftfreq)
    )
    spectrum, frequencies = forward(np.pad(stream, (margin, 0)), size), steps(size)
    spectrum *= pieces.aligner.flattening(frequencies)
    spectrum *= np.minimum(_ROOM_FOR_CHANCE * line_gains(spectrum, -(-size // present)), 1)
    low, high = answered_middles(segment, block)
    for piece, trial, piece_spectrum in probes:
        # A narrow band is inverted at fewer positions.
        stride = max(int(0.5 / trial.band), 1)
        kept = np.flatnonzero(np.abs(frequencies) <= trial.band / 2)
        product = np.zeros(len(steps(size // stride)), np.complex64)
        slots = np.where(frequencies[kept] < 0, kept - size, kept)
        product[slots] = spectrum[kept] * piece_spectrum.multipliers(trial, frequencies[kept], size)
        heights = np.abs(inverse(product)) / (stride * trial.band)
        heights, stride = heights[:: pieces.stride], stride * pieces.stride
        variance = float(np.square(heights).sum()) * stride / present
        noise = math.sqrt(variance / (2 if odds.is_complex else 1)) or 1.0
        places = _peaks(heights, max(pieces.length // stride // _PEAKS_A_PIECE, 1))
        for place in places[odds.surprise(heights[places] / noise) >= odds.of_an_anchor]:
            position, height = start - margin + int(place) * stride, float(heights[place])
            if low <= position < high:
                yield pieces.anchor(piece, trial, position, height / noise, height)


def _peaks(heights: np.ndarray, width: int) -> np.ndarray:
    """The index of the highest value in each stretch of `width`."""
    stretches = np.pad(heights, (0, -len(heights) % width)).reshape(-1, width)
    return stretches.argmax(axis=1) + width * np.arange(len(stretches))
