"""Fitting a line to a copy of a wave, and judging it.

Both sides are white streams. They are compared as analytic signals, so that a filter's phase or an
inverted polarity costs nothing, and in a few bands, since noise and rooms spare the lowest.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from jaxmatch.kinds.align.base import Run, Window, best_range
from jaxmatch.kinds.align.spectra import line_gains

BANDS = (1.0, 0.5, 0.25)
CELLS = 256
"""A piece is judged in this many cells of time, and in at least as many of frequency."""

_BINS_A_CELL = 8
_FINE = 4
_GUARD = 32
_FRAMES = 16
_DRIFT_STEP, _TURN_STEP = 0.5, 1 / 12
_DOUBT = 4.0
"""The evidence against it up to which a run is taken on to the end of its window."""


class Leeway(NamedTuple):
    """How far a line may be from the truth.

    Attributes:
        lag: In samples, at its middle.
        drift: In samples, from one end to the other.
        turn: In cycles, from one end to the other.
    """

    lag: float
    drift: float
    turn: float


def along(record: Window, run: Run, margin: int) -> np.ndarray:
    """The record, resampled and shifted onto the run's query positions and `margin` more."""
    steps = np.arange(-margin, run.length + margin)
    times = run.start + run.speed * steps
    first = math.floor(times[0]) - _GUARD
    values = record(first, math.ceil(times[-1]) + _GUARD)
    if run.frequency_offset:
        turns = np.exp(-2j * np.pi * run.frequency_offset * np.arange(len(values)))
        values = values * turns.astype(np.complex64)
    size = scipy.fft.next_fast_len(len(values), real=True)
    if np.iscomplexobj(values):
        fine = _finer(scipy.fft.fft(values, size), size, is_complex=True)
    else:
        fine = scipy.fft.irfft(scipy.fft.rfft(values, size), _FINE * size) * _FINE
    places = (times - first) * _FINE
    whole = places.astype(np.int64)
    below = fine[whole]
    return below + (places - whole).astype(np.float32) * (fine[whole + 1] - below)


def fit(query: np.ndarray, record: Window, run: Run, leeway: Leeway) -> tuple[Run, float]:
    """The line near `run` on which the `(run.length,)` query fits best, and the band it fits in."""
    is_complex = np.iscomplexobj(query)
    frame = -(-len(query) // _FRAMES)
    reach = math.ceil(leeway.lag + leeway.drift / 2) + 2
    data = along(record, run, reach)
    padding = (0, frame * _FRAMES - len(query))
    query = np.pad(without_lines(query), padding).reshape(_FRAMES, frame)
    data = np.lib.stride_tricks.sliding_window_view(np.pad(data, padding), frame + 2 * reach)
    size = scipy.fft.next_fast_len(frame + 2 * reach, real=True)
    forward = scipy.fft.fft if is_complex else scipy.fft.rfft
    cross = forward(data[::frame], size) * forward(query, size).conj()

    middles = ((np.arange(_FRAMES) + 0.5) * frame / run.length - 0.5)[:, None]
    lags = np.arange(-math.ceil(leeway.lag * _FINE) - 1, math.ceil(leeway.lag * _FINE) + 2)
    drifts, turns = _grid(leeway.drift, _DRIFT_STEP), _grid(leeway.turn, _TURN_STEP)
    shifts = np.rint((middles * drifts + reach) * _FINE).astype(np.int64)
    unturn = np.exp(-2j * np.pi * middles * turns).astype(np.complex64)
    options = []
    for band in BANDS:
        kept = cross * _in_band(size, is_complex, band)
        windows = np.lib.stride_tricks.sliding_window_view(
            _finer(kept, size, is_complex), len(lags), axis=1
        )
        frames = windows[np.arange(_FRAMES)[:, None], np.maximum(shifts + lags[0], 0)]
        heights = np.abs(np.einsum("fdl,ft->dtl", frames, unturn))
        options.append((heights.max() / (math.sqrt(_power(kept).sum()) or 1), band, heights))
    _, band, heights = max(options, key=lambda option: option[0])

    peak = _peak(heights)
    drift, turn, lag = (
        float(np.interp(place, np.arange(len(grid)), grid))
        for place, grid in zip(peak, (drifts, turns, lags / _FINE), strict=True)
    )
    speed = run.speed * (1 + drift / run.length)
    if abs(speed - 1) * run.length < _DRIFT_STEP / 2:
        speed = 1.0
    start = run.at(run.query_start + run.length / 2 + lag) - speed * run.length / 2
    offset = run.frequency_offset + turn / run.length
    return run._replace(start=start, speed=speed, frequency_offset=offset), band


def judge(
    query: np.ndarray, data: np.ndarray, band: float, cell: int, edge: int
) -> tuple[int, int, float, float]:
    """Where two `(n,)` streams agree, how unlikely that is by chance, and their correlation there.

    The surprise is the log of the odds against chance. It compares the sum of the cells' products
    with the products themselves, so it needs no model of the data, and no few cells can make it
    large. It is the lesser of that over time, which discounts a click or a shared word, and that
    over frequency, which discounts a shared note.

    Args:
        query: float32 or complex64.
        data: The same, along a fitted line.
        band: The share of the frequencies to judge by.
        cell: The length of a cell of time.
        edge: How near to an end a run must come to be taken to reach it.
    """
    count, is_complex = len(query), np.iscomplexobj(query)
    size = scipy.fft.next_fast_len(count, real=True)
    forward = scipy.fft.fft if is_complex else scipy.fft.rfft
    spectra = forward(np.stack([query, data]), size)
    inside = _in_band(size, is_complex, band)
    pair = scipy.fft.ifft(spectra * line_gains(spectra) * inside, size)[:, :count]
    products, powers = pair[1] * pair[0].conj(), _power(pair).mean(axis=0)
    first, stop = _extent(products, powers, band * (2 if is_complex else 1), cell, edge)
    if stop - first < 2:
        return 0, 0, 0.0, 0.0

    size = scipy.fft.next_fast_len(stop - first, real=True)
    spectra = scipy.fft.fft(pair[:, first:stop], size)
    inside = _in_band(size, is_complex, band)
    cross = (spectra[1] * spectra[0].conj())[np.flatnonzero(inside)]
    bins = min(max(len(cross) // CELLS, 1), _BINS_A_CELL)
    surprise = min(_surprise(products[first:stop], cell), _surprise(cross, bins))
    spectra = forward(np.stack([query[first:stop], data[first:stop]]), size)
    total = complex((spectra[1] * spectra[0].conj()).sum())
    score = min(abs(total) / (math.sqrt(_power(spectra).sum(axis=1).prod(dtype=float)) or 1), 1.0)
    is_inverted = not is_complex and total.real < -abs(total) / 2
    return first, stop, surprise, -score if is_inverted else score


def without_lines(stream: np.ndarray) -> np.ndarray:
    """An `(n,)` stream, turned down at its spectral lines as much as both sides should be."""
    size, is_complex = scipy.fft.next_fast_len(len(stream), real=True), np.iscomplexobj(stream)
    spectrum = (scipy.fft.fft if is_complex else scipy.fft.rfft)(stream, size)
    inverse = scipy.fft.ifft if is_complex else scipy.fft.irfft
    return inverse(spectrum * line_gains(spectrum) ** 2, size)[: len(stream)]


def _extent(
    products: np.ndarray, powers: np.ndarray, density: float, cell: int, edge: int
) -> tuple[int, int]:
    """The range in which `(n,)` products add up, if each holds `density` real numbers."""
    first, stop = 0, len(products)
    for _ in range(3):
        total = complex(products[first:stop].sum())
        if not total:
            return 0, 0
        agreement = (products * (abs(total) / total)).real
        score = abs(total) / float(powers[first:stop].sum())
        # A copy's strength varies, so a low bar carries it over its weak parts.
        bar = min(score / 3, 2 / math.sqrt(density * cell))
        first, stop = best_range(agreement - bar * powers)
    gains = (agreement - score / 2 * powers) * (score * density / float(powers[first:stop].mean()))
    near = min(2 * cell, (stop - first) // 2) + 1
    first += int(np.argmin(np.cumsum([0, *gains[first : first + near - 1]])))
    stop -= int(np.argmin(np.cumsum([0, *gains[stop - near + 1 : stop][::-1]])))
    if first <= edge or gains[edge:first].sum() > -_DOUBT:
        first = 0
    if stop >= len(gains) - edge or gains[stop : len(gains) - edge].sum() > -_DOUBT:
        stop = len(gains)
    return first, stop


def _surprise(products: np.ndarray, cell: int) -> float:
    cells = np.add.reduceat(products, np.arange(0, len(products), cell)).astype(np.complex128)
    return float(abs(cells.sum()) ** 2 / (_power(cells).sum() or 1))


def _finer(spectra: np.ndarray, size: int, is_complex: bool) -> np.ndarray:
    """The complex signals that have these spectra, at `_FINE` times as many samples."""
    padded = np.zeros((*spectra.shape[:-1], _FINE * size), np.complex64)
    above = (size + 1) // 2 if is_complex else spectra.shape[-1]
    padded[..., :above] = _FINE * spectra[..., :above]
    if is_complex:
        padded[..., above - size :] = _FINE * spectra[..., above:]
    return scipy.fft.ifft(padded, overwrite_x=True)


def _in_band(size: int, is_complex: bool, band: float) -> np.ndarray:
    return np.abs((np.fft.fftfreq if is_complex else np.fft.rfftfreq)(size)) <= band / 2


def _grid(reach: float, step: float) -> np.ndarray:
    count = math.ceil(reach / step)
    return np.arange(-count, count + 1) * step


def _peak(heights: np.ndarray) -> list[float]:
    """The index of the highest value along each axis, refined by a parabola."""
    top = np.unravel_index(np.argmax(heights), heights.shape)
    places = []
    for axis, place in enumerate(map(int, top)):
        line = np.moveaxis(heights, axis, -1)[top[:axis] + top[axis + 1 :]]
        line = line[max(place - 1, 0) : place + 2]
        curve = float(2 * line[1] - line[0] - line[2]) if len(line) == 3 else 0.0
        places.append(place + (float(line[2] - line[0]) / (2 * curve) if curve > 0 else 0.0))
    return places


def _power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2
