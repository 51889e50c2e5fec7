"""Where two waves that lie on one line agree, and whether chance could explain that.

`benchmarks/align_false_rows.py` would show what a constant here does to false alignments, and
`benchmarks/align_audio.py` to recall.
"""

import math

import numpy as np
import scipy.fft

from jaxmatch.core.magnitude import squared
from jaxmatch.kinds.aligner import best_range
from jaxmatch.kinds.signals.spectra import in_band, line_gains, transform

CELLS = 256
"""A piece is judged in this many cells of time, and in at least as many of frequency. A surprise
cannot exceed the number of cells, but in shorter cells neighbours are less independent."""

_BINS_A_CELL = 8
"""The most bins in a cell of frequency. Several keep a tapered line within one cell; many would
leave a narrowband copy too few cells."""

_TAPERED = 1 / 8
"""The share of a stretch that is faded at each end. More leaks less, and wastes more of a copy."""

_RIVALS = 4
"""Lag 0 is compared with the rival of this rank, so that up to three echoes do not count as a
hum."""

_RIVAL_LAGS = 32
"""Lags that make one rival, so that a peak and its sidelobes count once."""

_END_TOLERANCE = 4.0
"""Nats of evidence against it, up to which a run is taken on to the end of its window. With fewer,
noise trims the ends of true copies; with more, a run overshoots them."""


def extent(pair: np.ndarray, band: float, cell: int, edge: int) -> tuple[int, int, np.ndarray]:
    """The half-open range in which two streams agree, and `(n,)` gains that are negative in holes.

    Args:
        pair: float32 or complex64 `(2, n)`.
        band: The share of the frequencies to judge by.
        cell: The length of a cell of time.
        edge: How near to an end the range must come to be taken to reach it.
    """
    signals = _analytic(pair, band)[1]
    products, powers = signals[1] * signals[0].conj(), squared(signals).mean(axis=0)
    density = band * (2 if np.iscomplexobj(pair) else 1)
    first, stop = 0, len(products)
    # The range gives the phase and the score, and those give a better range.
    for _ in range(3):
        total = complex(products[first:stop].sum())
        if not total:
            return 0, 0, powers
        agreement = (products * (abs(total) / total)).real
        score = abs(total) / float(powers[first:stop].sum())
        # A copy's strength varies, so a low bar carries it over its weak parts.
        bar = min(score / 3, 2 / math.sqrt(density * cell))
        first, stop = best_range(agreement - bar * powers)
    # Each end is then refined nearby, by every sample's log likelihood ratio.
    gains = (agreement - score / 2 * powers) * (score * density / float(powers[first:stop].mean()))
    near = min(2 * cell, (stop - first) // 2) + 1
    first += int(np.argmin(np.cumsum([0, *gains[first : first + near - 1]])))
    stop -= int(np.argmin(np.cumsum([0, *gains[stop - near + 1 : stop][::-1]])))
    if first <= edge or gains[edge:first].sum() > -_END_TOLERANCE:
        first = 0
    if stop >= len(gains) - edge or gains[stop : len(gains) - edge].sum() > -_END_TOLERANCE:
        stop = len(gains)
    return first, stop, agreement - score / 3 * powers


def surprise(pair: np.ndarray, band: float, cell: int) -> float:
    """Minus the log of the chance that two unrelated streams, `(2, n)`, agree as well.

    It is the least of three measures. Agreement over cells of time discounts a click or a shared
    word. Agreement over cells of frequency discounts a shared note. The margin over other lags
    discounts a hum.
    """
    # A tone that is cut off abruptly leaks into every bin, and alike on both sides.
    places = np.arange(pair.shape[1], dtype=np.float32) + 0.5
    ramp = np.minimum(np.minimum(places, places[::-1]) / (_TAPERED * len(places)), 1)
    spectra, signals = _analytic(pair * np.sin(np.pi / 2 * ramp) ** 2, band)
    cross, size = spectra[1] * spectra[0].conj(), scipy.fft.next_fast_len(len(places), real=True)
    bins = min(max(int(band * len(cross)) // CELLS, 1), _BINS_A_CELL)
    return min(
        _agreement(signals[1] * signals[0].conj(), cell),
        _agreement(cross, bins),
        _margin_over_rivals(squared(scipy.fft.ifft(cross, size))),
    )


def correlation(pair: np.ndarray) -> float:
    """That of two `(2, n)` streams at their best phase; negative if real and nearly inverted."""
    spectra = transform(pair)[0]
    total = complex((spectra[1] * spectra[0].conj()).sum())
    score = min(abs(total) / (math.sqrt(squared(spectra).sum(axis=1).prod(dtype=float)) or 1), 1.0)
    return -score if not np.iscomplexobj(pair) and total.real < -abs(total) / 2 else score


def _analytic(pair: np.ndarray, band: float) -> tuple[np.ndarray, np.ndarray]:
    """The spectra in a band and without their lines, and the complex signals that have them."""
    spectra, size = transform(pair)
    spectra *= line_gains(spectra) * in_band(size, np.iscomplexobj(pair), band)
    return spectra, scipy.fft.ifft(spectra, size)[:, : pair.shape[1]]


def _margin_over_rivals(powers: np.ndarray) -> float:
    """The surprise in what lag 0 has beyond its rivals, of `(n,)` squared circular correlations.

    Two hums agree once in every period. A strong echo is only one rival, and does not count.
    """
    width = max(min(_RIVAL_LAGS, len(powers) // 16), 1)
    rivals = np.sort(np.maximum.reduceat(powers, np.arange(0, len(powers), width))[1:-1])
    noise = float(np.median(powers[::3])) / math.log(2) + 1e-30
    periodic = max(float(rivals[-_RIVALS]) - math.log(len(powers)) * noise, 0)
    return max(math.sqrt(powers[0]) - math.sqrt(periodic), 0) ** 2 / noise


def _agreement(products: np.ndarray, cell: int) -> float:
    """`|sum(c)|^2 / sum(|c|^2)`, where each c is the sum of `cell` of the `(n,)` products.

    It needs no model of the data, and k cells alone cannot make it larger than k.
    """
    cells = np.add.reduceat(products, np.arange(0, len(products), cell)).astype(np.complex128)
    return float(abs(cells.sum()) ** 2 / (squared(cells).sum() or 1))
