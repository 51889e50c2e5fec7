"""Where two waves that lie on one line agree, and whether chance could explain that.

`benchmarks/align_false_rows.py` would show what a constant here does to false alignments, and
`benchmarks/align_audio.py` to recall.
"""

import math

import numpy as np
import scipy.fft

from jaxmatch.backend.magnitude import squared
from jaxmatch.metrics.alignment import best_range
from jaxmatch.metrics.spectra import line_gains, transform, within_band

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

_LEAST_REFINED = 16
"""Complex samples over which an end is refined, however short the cells are. Chance can carry the
first estimate about this far past a copy's end. A longer reach could trim a copy's faint end."""

_NEARLY_EXACT = 0.9
"""The correlation from which a copy's ends are sharp enough to tell from chance agreement."""

_CHANCE_END_SIGMAS = 4.0
"""Standard deviations that a faint stretch beside such a copy must reach to count as part of it."""


def extent(pair: np.ndarray, band: float, cell: int, edge: int) -> tuple[int, int, np.ndarray]:
    """The half-open range in which two streams agree, and `(n,)` gains that are negative in holes.

    Args:
        pair: float32 or complex64 `(2, n)`.
        band: The share of the frequencies to judge by.
        cell: The length of a cell of time.
        edge: How near to an end the range must come to be taken to reach it.
    """
    _, signals, step = _analytic(pair, band)
    products, powers = signals[1] * signals[0].conj(), squared(signals).mean(axis=0)
    density = step * band * (2 if np.iscomplexobj(pair) else 1)
    cell, edge, first, stop = math.ceil(cell / step), edge // step, 0, len(products)
    # The range gives the phase and the score, and those give a better range.
    for _ in range(3):
        total, earlier = complex(products[first:stop].sum()), (first, stop)
        if not total:
            return 0, 0, powers
        agreement = (products * (abs(total) / total)).real
        score = abs(total) / float(powers[first:stop].sum())
        # A copy's strength varies, so a low bar carries it over its weak parts.
        bar = min(score / 3, 2 / math.sqrt(density * cell))
        first, stop = best_range(agreement - bar * powers)
        if max(abs(first - earlier[0]), abs(stop - earlier[1])) < cell:
            break
    # Each end is then refined nearby, by every sample's log likelihood ratio.
    gains = (agreement - score / 2 * powers) * (score * density / float(powers[first:stop].mean()))
    near = min(max(2 * cell, _LEAST_REFINED), (stop - first) // 2) + 1
    first += int(np.argmin(np.cumsum(np.append(0, gains[first : first + near - 1]))))
    stop -= int(np.argmin(np.cumsum(np.append(0, gains[stop - near + 1 : stop][::-1]))))
    if first <= edge or gains[edge:first].sum() > -_END_TOLERANCE:
        first = 0
    if stop >= len(gains) - edge or gains[stop : len(gains) - edge].sum() > -_END_TOLERANCE:
        stop = len(gains)
    kept = _without_chance_ends(agreement[first:stop], powers[first:stop], density)
    first, stop = first + kept[0], first + kept[1]
    return (
        first * step,
        min(stop * step, pair.shape[1]),
        np.repeat(agreement - score / 3 * powers, step),
    )


def _without_chance_ends(
    agreement: np.ndarray, powers: np.ndarray, density: float
) -> tuple[int, int]:
    """Return the range that is left when chance agreement is cut from a nearly exact copy's ends.

    The low bar that carries a copy over its weak parts also lets it run on into unrelated samples.
    Beside an exact copy, a faint stretch is therefore kept only if it is significant by itself.

    Args:
        agreement: `(n,)` products of the two streams.
        powers: `(n,)` means of their squares.
        density: Independent real numbers for each of those samples.
    """
    first, stop = best_range(agreement - powers / 2)
    if agreement[first:stop].sum() <= _NEARLY_EXACT * powers[first:stop].sum():
        return 0, len(powers)

    def is_chance(end: slice) -> bool:
        standard_errors = math.sqrt(len(powers[end]) * density)
        return bool(agreement[end].sum() * standard_errors < _CHANCE_END_SIGMAS * powers[end].sum())

    # Whitening blurs the last few samples of even an exact copy, so a short end is left alone.
    is_start_cut = first > _LEAST_REFINED and is_chance(slice(0, first))
    is_stop_cut = len(powers) - stop > _LEAST_REFINED and is_chance(slice(stop, None))
    return first if is_start_cut else 0, stop if is_stop_cut else len(powers)


def surprise(pair: np.ndarray, band: float, cell: int) -> float:
    """Minus the log of the chance that two unrelated streams, `(2, n)`, agree as well.

    It is the least of three measures. Agreement over cells of time discounts a click or a shared
    word. Agreement over cells of frequency discounts a shared note. The margin over other lags
    discounts a hum.
    """
    # A tone that is cut off abruptly leaks into every bin, and alike on both sides.
    places = np.arange(pair.shape[1], dtype=np.float32) + 0.5
    ramp = np.minimum(np.minimum(places, places[::-1]) / (_TAPERED * len(places)), 1)
    spectra, signals, step = _analytic(pair * np.sin(np.pi / 2 * ramp) ** 2, band)
    cross = spectra[1] * spectra[0].conj()
    bins = min(max(len(cross) // CELLS, 1), _BINS_A_CELL)
    lags = scipy.fft.ifft(cross, scipy.fft.next_fast_len(len(cross)))
    return min(
        _agreement(signals[1] * signals[0].conj(), max(round(cell / step), 1)),
        _agreement(cross, bins),
        _margin_over_rivals(squared(lags), _RIVAL_LAGS // step),
    )


def correlation(pair: np.ndarray) -> float:
    """That of two `(2, n)` streams at their best phase; negative if real and nearly inverted."""
    spectra = transform(pair)[0]
    total = complex((spectra[1] * spectra[0].conj()).sum())
    score = min(abs(total) / (math.sqrt(squared(spectra).sum(axis=1).prod(dtype=float)) or 1), 1.0)
    return -score if not np.iscomplexobj(pair) and total.real < -abs(total) / 2 else score


def _analytic(pair: np.ndarray, band: float) -> tuple[np.ndarray, np.ndarray, int]:
    """The spectra in a band and without their lines, and complex signals that have them.

    Those need only every few samples, and the third result says how many.
    """
    is_complex = np.iscomplexobj(pair)
    step = round((1 if is_complex else 2) / band)
    count = -(-pair.shape[1] // step)
    size = scipy.fft.next_fast_len(count, real=True)
    spectra = (scipy.fft.fft if is_complex else scipy.fft.rfft)(pair, step * size)
    spectra = within_band(spectra * line_gains(spectra), step * size, is_complex, band)
    # The bins lie in order of frequency. That shifts both signals alike, which changes no product.
    spectra = (scipy.fft.fftshift(spectra, axes=1) if is_complex else spectra)[:, :size]
    return spectra, scipy.fft.ifft(spectra, size)[:, :count], step


def _margin_over_rivals(powers: np.ndarray, width: int) -> float:
    """The surprise in what lag 0 has beyond its rivals, of `(n,)` squared circular correlations.

    Two hums agree once in every period. A strong echo is only one rival, and does not count.
    Each is the highest of `width` lags.
    """
    width = max(min(width, len(powers) // 16), 1)
    rivals = np.sort(np.maximum.reduceat(powers, np.arange(0, len(powers), width))[1:-1])
    if len(rivals) < _RIVALS:
        return 0.0
    noise = float(np.median(powers[:: 1 + len(powers) // 4096])) / math.log(2) + 1e-30
    periodic = max(float(rivals[-_RIVALS]) - math.log(len(powers)) * noise, 0)
    return max(math.sqrt(powers[0]) - math.sqrt(periodic), 0) ** 2 / noise


def _agreement(products: np.ndarray, cell: int) -> float:
    """`|sum(c)|^2 / sum(|c|^2)`, where each c is the sum of `cell` of the `(n,)` products.

    It needs no model of the data, and k cells alone cannot make it larger than k.
    """
    cells = np.add.reduceat(products, np.arange(0, len(products), cell)).astype(np.complex128)
    return float(abs(cells.sum()) ** 2 / (squared(cells).sum() or 1))
