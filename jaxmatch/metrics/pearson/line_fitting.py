"""Fitting a line to a copy of a wave.

Both sides are white streams. They are compared as analytic signals, so that a filter's phase or an
inverted polarity costs nothing, and in a few bands, since noise and rooms spare the lowest.

A line maps the query's positions to the record's. The query is cut into frames, each is correlated
with the record, and their sums are tried over a grid of lags, drifts and turns of phase.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from jaxmatch.backend.arrays import dot
from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.metrics.alignment import Run
from jaxmatch.metrics.grid_search import refined_peak, steps_to
from jaxmatch.metrics.spectra import frequencies, line_gains, transform, turned, within_band

BANDS = (1.0, 0.5, 0.25)
"""Shares of the frequencies, from zero up, in which a copy is sought. Each costs one more fit.
`benchmarks/align_audio.py` would show what the narrow ones add."""

_OVERSAMPLING = 4
"""Points for each sample, so that the nearest is within 1/8 of a sample. That turns the highest
frequency by at most 1/16 of a cycle."""

_GUARD = 32
"""Samples read beyond each end of a range, to take the ringing of interpolation by transform."""

_FRAMES = 16
"""Frames in a window. Drift and turn are ignored within each, so fewer would blur the peak, and
more cost time in proportion."""

_DRIFT_STEP = 0.5
"""Samples over a window, between the drifts tried. The nearest is off by 1/8 at each end."""

_TURN_STEP = 1 / 12
"""Cycles over a window, between the turns tried. The nearest loses under 0.3 % of the peak."""


class Leeway(NamedTuple):
    """How far a line may be from the truth.

    Attributes:
        lag: In samples, at its middle.
        drift: In samples, from one end to the other.
        turn: Of the phase, in cycles, from one end to the other.
    """

    lag: float
    drift: float
    turn: float


def along(record: TiledSequence, run: Run, margin: int) -> np.ndarray:
    """The record resampled along a run's line, less its frequency offset.

    It is `(run.length + 2 * margin,)`: a value for each query position, and `margin` at each end.
    """
    if run.speed == 1 and run.start % 1 == 0 and not run.frequency_offset:
        return record(int(run.start) - margin, int(run.end) + margin)
    steps = np.arange(-margin, run.length + margin)
    times = run.start + run.speed * steps
    first = math.floor(times[0]) - _GUARD
    values = record(first, math.ceil(times[-1]) + _GUARD)
    if run.frequency_offset:
        turns = run.frequency_offset * np.arange(len(values)) % 1
        values = values * turned(-2 * np.pi * turns)
    spectrum, size = transform(values)
    inverse = scipy.fft.ifft if np.iscomplexobj(values) else scipy.fft.irfft
    if run.speed == 1:
        angles = (
            2 * np.pi * (times[0] - first - _GUARD) * frequencies(size, np.iscomplexobj(values))
        )
        return inverse(spectrum * turned(angles), size)[_GUARD : _GUARD + len(times)]
    if np.iscomplexobj(values):
        fine = _oversampled(spectrum, _OVERSAMPLING * size, is_complex=True)
    else:
        fine = inverse(spectrum, _OVERSAMPLING * size)
    fine *= _OVERSAMPLING
    places = (times - first) * _OVERSAMPLING
    whole = places.astype(np.int64)
    below = fine[whole]
    return below + (places - whole).astype(np.float32) * (fine[whole + 1] - below)


def fit(query: np.ndarray, record: TiledSequence, run: Run, leeway: Leeway) -> tuple[Run, float]:
    """The line near `run` on which the `(run.length,)` query fits best, and the band it fits in."""
    is_complex = np.iscomplexobj(query)
    frame = -(-len(query) // _FRAMES)
    reach = math.ceil(leeway.lag + leeway.drift / 2 + 2 / min(BANDS))
    data = along(record, run, reach)
    padding = (0, frame * _FRAMES - len(query))
    query = np.pad(_without_lines(query), padding).reshape(_FRAMES, frame)
    data = np.lib.stride_tricks.sliding_window_view(np.pad(data, padding), frame + 2 * reach)
    cross, size = transform(data[::frame])
    cross *= (scipy.fft.fft if is_complex else scipy.fft.rfft)(query, size).conj()
    middles = ((np.arange(_FRAMES) + 0.5) * frame / run.length - 0.5)[:, None]
    turns = steps_to(leeway.turn, _TURN_STEP)
    derotations = turned(-2 * np.pi * middles * turns).T
    options = []
    for band in BANDS:
        # A narrower band has wider peaks, and so takes coarser grids.
        kept, points = within_band(cross, size, is_complex, band), round(_OVERSAMPLING * band)
        lags, drifts = (
            steps_to(leeway.lag + 1 / points, 1 / points),
            steps_to(leeway.drift, _DRIFT_STEP / band),
        )
        firsts = np.rint((middles * drifts + reach + lags[0]) * points).astype(np.int64)
        fine = _oversampled(kept, points * size, is_complex)
        windows = np.lib.stride_tricks.sliding_window_view(fine, len(lags), axis=1)
        frames = windows[np.arange(_FRAMES)[:, None], firsts]
        sums = np.einsum("tf,fdl->tdl", derotations, frames) if leeway.turn else frames.sum(0)[None]
        heights = np.abs(sums) * points
        options.append(
            (heights.max() / (math.sqrt(dot(kept, kept)) or 1), band, heights, drifts, lags)
        )
    _, band, heights, drifts, lags = max(options, key=lambda option: option[0])
    turn, drift, lag = (
        float(np.interp(place, np.arange(len(grid)), grid))
        for place, grid in zip(refined_peak(heights), (turns, drifts, lags), strict=True)
    )
    speed = run.speed * (1 + drift / run.length)
    # A drift below the grid's resolution is taken to be none.
    if abs(speed - 1) * run.length < _DRIFT_STEP / 2:
        speed = 1.0
    start = run.at(run.query_start + run.length / 2 + lag) - speed * run.length / 2
    offset = run.frequency_offset + turn / run.length
    return run._replace(start=start, speed=speed, frequency_offset=offset), band


def _without_lines(stream: np.ndarray) -> np.ndarray:
    """An `(n,)` stream, turned down at its spectral lines."""
    spectrum, size = transform(stream)
    inverse = scipy.fft.ifft if np.iscomplexobj(stream) else scipy.fft.irfft
    return inverse(spectrum * line_gains(spectrum), size)[: len(stream)]


def _oversampled(spectra: np.ndarray, size: int, is_complex: bool) -> np.ndarray:
    """The complex signals of `size` samples that have these spectra, and nothing above them."""
    count = spectra.shape[-1]
    padded, above = (
        np.zeros((*spectra.shape[:-1], size), np.complex64),
        count - count // 2 * is_complex,
    )
    padded[..., :above], padded[..., size - count + above :] = (
        spectra[..., :above],
        spectra[..., above:],
    )
    return scipy.fft.ifft(padded, overwrite_x=True)
