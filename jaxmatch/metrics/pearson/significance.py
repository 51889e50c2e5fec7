"""Where two aligned signals agree, and whether chance could explain that.

The two are whitened, and already resampled onto one line. Their significance is minus the log of
the probability that unrelated signals agree as well, in nats. To measure it, the products of the
two are summed in cells, of time or of frequency. With c for a cell's sum,

    significance = |sum of c|**2 / sum of |c|**2

Unrelated signals give each cell a random phase, so this needs no model of the data. And k cells
alone cannot make it larger than k, so one click or one note is never significant.

A band is a fraction of the frequencies, from zero up. `benchmarks/align_false_rows.py` would show
what a constant here does to false alignments, and `benchmarks/align_audio.py` to recall.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from jaxmatch.backend.magnitude import squared
from jaxmatch.metrics.alignment import best_range
from jaxmatch.metrics.spectra import line_gains, transform, within_band

CELLS = 256
"""A piece of the query is judged in this many cells of time, and in at least as many of frequency.
Significance cannot exceed the number of cells, but shorter cells are less independent."""

_MAX_BINS_PER_CELL = 8
"""The most bins in a cell of frequency. Several keep a tapered line within one cell; many would
leave a narrowband copy too few cells."""

_TAPER_FRACTION = 1 / 8
"""The fraction of a stretch that is faded at each end. More leaks less, and wastes more of it."""

_COMPETING_PEAK_RANK = 4
"""Lag 0 is compared with the correlation's other peak of this rank, so that up to three acoustic
echoes do not count as a hum."""

_LAGS_PER_PEAK = 32
"""Lags that count as one competing peak, so that a peak and its sidelobes count once."""

_END_TOLERANCE = 4.0
"""A range is taken on to the end of its window if that loses less log-likelihood than this, in
nats. With less, noise trims the ends of true copies; with more, a range overshoots them."""

_MIN_REFINED_SAMPLES = 16
"""Complex samples over which an end is refined, however short the cells are. Chance can carry the
first estimate about this far past a copy's end. A longer reach could trim a copy's faint end."""

_NEARLY_EXACT_SCORE = 0.9
"""The correlation from which a copy's ends are sharp enough to tell from chance agreement."""

_EXACT_PART_THRESHOLD = 0.75
"""The local correlation below which such a copy is taken to have ended. A few dozen unrelated
samples can reach a half by chance."""

_MIN_FAINT_END_SIGMAS = 4.0
"""Standard deviations that a faint stretch beside a nearly exact copy needs, to be part of it."""


class _AnalyticPair(NamedTuple):
    """Two streams within a band, with their spectral lines attenuated.

    Attributes:
        spectra: `(2, bins)`, in order of frequency.
        signals: `(2, ceil(n / step))`: the complex signals that have those spectra.
        step: Samples of the streams for each sample of those signals.
    """

    spectra: np.ndarray
    signals: np.ndarray
    step: int


def agreeing_range(pair: np.ndarray, band: float, cell: int, edge: int) -> tuple[slice, np.ndarray]:
    """Return the range in which two streams agree, and a gain for each of their samples.

    The gains are negative, on average, where the two do not agree.

    Args:
        pair: float32 or complex64 `(2, n)`.
        band: The fraction of the frequencies to judge by.
        cell: The samples in a cell of time.
        edge: A range that comes within this many samples of an end is taken to reach it.
    """
    _, signals, step = _analytic(pair, band)
    products = signals[1] * signals[0].conj()
    powers = squared(signals).mean(axis=0)
    reals_per_sample = step * band * (2 if np.iscomplexobj(pair) else 1)
    cell = math.ceil(cell / step)
    first, stop = 0, len(products)
    # The range gives the phase and the score, and those give a better range.
    for _ in range(3):
        total = complex(products[first:stop].sum())
        if not total:
            return slice(0, 0), powers
        agreement = (products * (abs(total) / total)).real
        score = abs(total) / float(powers[first:stop].sum())
        # A copy's strength varies, so a low threshold carries it over its weak parts.
        threshold = min(score / 3, 2 / math.sqrt(reals_per_sample * cell))
        previous_first, previous_stop = first, stop
        first, stop = best_range(agreement - threshold * powers)
        if max(abs(first - previous_first), abs(stop - previous_stop)) < cell:
            break
    scale = score * reals_per_sample / float(powers[first:stop].mean())
    log_ratios = (agreement - score / 2 * powers) * scale
    first, stop = _refined_ends(log_ratios, first, stop, cell, edge // step)
    kept_first, kept_stop = _without_chance_ends(
        agreement[first:stop], powers[first:stop], reals_per_sample
    )
    agreeing = slice((first + kept_first) * step, min((first + kept_stop) * step, pair.shape[1]))
    return agreeing, np.repeat(agreement - score / 3 * powers, step)


def _refined_ends(
    log_ratios: np.ndarray, first: int, stop: int, cell: int, edge: int
) -> tuple[int, int]:
    """Return a range with its ends refined by each sample's log-likelihood ratio, `(n,)`.

    Each end moves inwards, by up to about two cells, to where it is likeliest. It then moves out to
    the window's end if it lies within `edge` of that, or if little speaks against it.
    """
    reach = min(max(2 * cell, _MIN_REFINED_SAMPLES), (stop - first) // 2)
    first += int(np.argmin(np.cumsum(np.append(0, log_ratios[first : first + reach]))))
    stop -= int(np.argmin(np.cumsum(np.append(0, log_ratios[stop - reach : stop][::-1]))))
    count = len(log_ratios)
    if first <= edge or log_ratios[edge:first].sum() > -_END_TOLERANCE:
        first = 0
    if stop >= count - edge or log_ratios[stop : count - edge].sum() > -_END_TOLERANCE:
        stop = count
    return first, stop


def _without_chance_ends(
    agreement: np.ndarray, powers: np.ndarray, reals_per_sample: float
) -> tuple[int, int]:
    """Return the range that is left when chance agreement is cut from a nearly exact copy's ends.

    The low threshold that carries a copy over its weak parts also lets it go on into unrelated
    samples. Beside an exact copy, a faint stretch is kept only if it is significant by itself.

    Args:
        agreement: `(n,)` products of the two streams.
        powers: `(n,)` means of their squares.
        reals_per_sample: Independent real numbers for each of those samples.
    """
    count = len(powers)
    first, stop = best_range(agreement - powers / 2)
    if agreement[first:stop].sum() <= _NEARLY_EXACT_SCORE * powers[first:stop].sum():
        return 0, count
    first, stop = best_range(agreement - _EXACT_PART_THRESHOLD * powers)

    def is_chance(end: slice) -> bool:
        root_count = math.sqrt(len(powers[end]) * reals_per_sample)
        return bool(agreement[end].sum() * root_count < _MIN_FAINT_END_SIGMAS * powers[end].sum())

    # Whitening blurs the last few samples of even an exact copy, so a short end is left alone.
    is_start_cut = first > _MIN_REFINED_SAMPLES and is_chance(slice(0, first))
    is_stop_cut = count - stop > _MIN_REFINED_SAMPLES and is_chance(slice(stop, None))
    return (first if is_start_cut else 0), (stop if is_stop_cut else count)


def of_agreement(pair: np.ndarray, band: float, cell: int) -> float:
    """Return the significance of the agreement of two streams, `(2, n)`, within a band.

    It is the least of three measures. Agreement over cells of time, `cell` samples each, discounts
    a click or a shared word. Agreement over cells of frequency discounts a shared note. The margin
    over other lags discounts a hum.
    """
    # A tone that is cut off abruptly leaks into every bin, and alike on both sides.
    times = np.arange(pair.shape[1], dtype=np.float32) + 0.5
    ramp = np.minimum(np.minimum(times, times[::-1]) / (_TAPER_FRACTION * len(times)), 1)
    spectra, signals, step = _analytic(pair * np.sin(np.pi / 2 * ramp) ** 2, band)
    cross = spectra[1] * spectra[0].conj()
    bins_per_cell = min(max(len(cross) // CELLS, 1), _MAX_BINS_PER_CELL)
    by_lag = scipy.fft.ifft(cross, scipy.fft.next_fast_len(len(cross)))
    return min(
        _significance_over_cells(signals[1] * signals[0].conj(), max(round(cell / step), 1)),
        _significance_over_cells(cross, bins_per_cell),
        _significance_over_other_lags(squared(by_lag), _LAGS_PER_PEAK // step),
    )


def correlation(pair: np.ndarray) -> float:
    """Return the correlation of two streams, `(2, n)`, at the phase shift that makes it largest.

    It is negative if they are real, and that phase is within 60 degrees of an inversion.
    """
    spectra, _ = transform(pair)
    total = complex((spectra[1] * spectra[0].conj()).sum())
    norm = math.sqrt(squared(spectra).sum(axis=1).prod(dtype=float))
    score = min(abs(total) / (norm or 1), 1.0)
    is_inverted = not np.iscomplexobj(pair) and total.real < -abs(total) / 2
    return -score if is_inverted else score


def _analytic(pair: np.ndarray, band: float) -> _AnalyticPair:
    """Return two streams, `(2, n)`, as complex signals at the lowest rate that holds a band."""
    is_complex = np.iscomplexobj(pair)
    step = round((1 if is_complex else 2) / band)
    count = -(-pair.shape[1] // step)
    size = scipy.fft.next_fast_len(count, real=True)
    forward = scipy.fft.fft if is_complex else scipy.fft.rfft
    spectra = forward(pair, step * size)
    spectra = within_band(spectra * line_gains(spectra), step * size, is_complex, band)
    if is_complex:
        # Putting the bins in order of frequency shifts both signals alike, and changes no product.
        spectra = scipy.fft.fftshift(spectra, axes=1)
    spectra = spectra[:, :size]
    return _AnalyticPair(spectra, scipy.fft.ifft(spectra, size)[:, :count], step)


def _significance_over_other_lags(powers: np.ndarray, width: int) -> float:
    """Return the significance of what the correlation at lag 0 has beyond its other peaks.

    Two hums agree once in every period, and so have many peaks as high. A strong acoustic echo is
    only one peak, and does not count.

    Args:
        powers: `(n,)`: the squared circular correlation, from lag 0.
        width: Each competing peak is the highest of this many lags.
    """
    width = max(min(width, len(powers) // 16), 1)
    # The first and last groups of lags hold the peak at lag 0 itself.
    peaks = np.sort(np.maximum.reduceat(powers, np.arange(0, len(powers), width))[1:-1])
    if len(peaks) < _COMPETING_PEAK_RANK:
        return 0.0
    # Noise gives exponential powers: their median is log(2) means, and their highest about log(n).
    noise = float(np.median(powers[:: 1 + len(powers) // 4096])) / math.log(2) + 1e-30
    periodic = max(float(peaks[-_COMPETING_PEAK_RANK]) - math.log(len(powers)) * noise, 0)
    return max(math.sqrt(powers[0]) - math.sqrt(periodic), 0) ** 2 / noise


def _significance_over_cells(products: np.ndarray, cell: int) -> float:
    """Return `|sum(c)|^2 / sum(|c|^2)`, where each c is the sum of `cell` of `(n,)` products."""
    cells = np.add.reduceat(products, np.arange(0, len(products), cell)).astype(np.complex128)
    return float(abs(cells.sum()) ** 2 / (squared(cells).sum() or 1))
