"""Fitting a line, from query positions to record positions, to a copy of a signal.

A rough line is known. It is corrected by a lag (a shift), a drift (the change of that shift across
the window) and some cycles of phase across the window (a frequency offset). The query is cut into
frames, and each is correlated with the record once. If frame k has the correlation c_k, and lies at
t_k between -1/2 and 1/2, then the correction is the point of a grid that maximises

    | sum over k of c_k(lag + drift * t_k) * exp(-2j * pi * cycles * t_k) |

Both sides are white streams. They are compared as analytic signals, so that a filter's phase or an
inverted polarity costs nothing, and in a few bands, since noise and rooms spare the lowest.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from jaxmatch.backend.arrays import dot
from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.metrics.alignment import Run
from jaxmatch.metrics.grid_search import refined_peak, steps_to
from jaxmatch.metrics.spectra import frequencies, line_gains, phasors, transform, within_band

_BANDS = (1.0, 0.5, 0.25)
"""Fractions of the frequencies, from zero up, in which a copy is sought. Each costs one more fit.
`benchmarks/align_audio.py` would show what the narrow ones add."""

_OVERSAMPLING = 4
"""Points per sample, so that the nearest is within 1/8 of a sample. That turns the phase of the
highest frequency by at most 1/16 of a cycle."""

_GUARD_SAMPLES = 32
"""Samples read beyond each end of a range, to take the ringing of interpolation by transform."""

_FRAMES_PER_WINDOW = 16
"""Drift and frequency offset are ignored within each frame, so fewer would blur the peak. More cost
time in proportion."""

_DRIFT_STEP = 0.5
"""Samples over a window, between the drifts tried. The nearest is off by 1/8 at each end."""

_CYCLES_STEP = 1 / 12
"""Cycles over a window, between the offsets tried. The nearest loses under 0.3 % of the peak."""


class Leeway(NamedTuple):
    """How far a line may be from the truth.

    Attributes:
        lag: In samples, at its middle.
        drift: In samples, from one end to the other.
        cycles: Of phase, from one end to the other.
    """

    lag: float
    drift: float
    cycles: float


class _FrameCorrelations(NamedTuple):
    """Each frame of the query correlated with the record, as spectra.

    Attributes:
        spectra: `(frames, bins)`, one-sided unless `is_complex`.
        size: The length of their transform.
        is_complex: Whether the streams are.
        zero_lag: The sample of each correlation that lies on the rough line.
        times: `(frames, 1)`: each frame's middle, from -1/2 at the window's start to 1/2.
    """

    spectra: np.ndarray
    size: int
    is_complex: bool
    zero_lag: int
    times: np.ndarray


class _BandSearch(NamedTuple):
    """The grid search in one band.

    Attributes:
        band: The fraction of the frequencies.
        strength: The highest height over the band's norm, by which bands are compared.
        heights: `(cycles, drifts, lags)`.
        drifts: The grid of that axis, in samples.
        lags: The grid of that axis, in samples.
    """

    band: float
    strength: float
    heights: np.ndarray
    drifts: np.ndarray
    lags: np.ndarray


def resample_along(record: TiledSequence, run: Run, margin: int) -> np.ndarray:
    """Return the record resampled along a run's line, with the run's frequency offset removed.

    It is `(run.length + 2 * margin,)`: a value for each query position, and `margin` at each end.
    """
    if run.speed == 1 and run.start % 1 == 0 and not run.frequency_offset:
        return record(int(run.start) - margin, int(run.end) + margin)
    times = run.start + run.speed * np.arange(-margin, run.length + margin)
    first = math.floor(times[0]) - _GUARD_SAMPLES
    values = record(first, math.ceil(times[-1]) + _GUARD_SAMPLES)
    if run.frequency_offset:
        cycles = run.frequency_offset * np.arange(len(values)) % 1
        values = values * phasors(-2 * np.pi * cycles)
    is_complex = np.iscomplexobj(values)
    spectrum, size = transform(values)
    if run.speed == 1:
        # A shift by a fraction of a sample is a ramp of phase.
        fraction = times[0] - first - _GUARD_SAMPLES
        ramp = phasors(2 * np.pi * fraction * frequencies(size, is_complex))
        inverse = scipy.fft.ifft if is_complex else scipy.fft.irfft
        return inverse(spectrum * ramp, size)[_GUARD_SAMPLES : _GUARD_SAMPLES + len(times)]
    # Any other speed needs oversampling, and then linear interpolation.
    if is_complex:
        fine = _oversampled(spectrum, _OVERSAMPLING * size, is_complex=True)
    else:
        fine = scipy.fft.irfft(spectrum, _OVERSAMPLING * size)
    fine *= _OVERSAMPLING
    places = (times - first) * _OVERSAMPLING
    whole = places.astype(np.int64)
    below = fine[whole]
    return below + (places - whole).astype(np.float32) * (fine[whole + 1] - below)


def fit(query: np.ndarray, record: TiledSequence, run: Run, leeway: Leeway) -> tuple[Run, float]:
    """Return the line near `run` on which the `(run.length,)` query fits best, and its band.

    The band is the fraction of the frequencies, from zero up, in which the fit is strongest.
    """
    correlations = _correlate_frames(query, record, run, leeway)
    cycles_grid = steps_to(leeway.cycles, _CYCLES_STEP)
    derotations = phasors(-2 * np.pi * correlations.times * cycles_grid).T
    searches = (_search_band(correlations, derotations, leeway, band) for band in _BANDS)
    best = max(searches, key=lambda search: search.strength)
    cycles, drift, lag = refined_peak(best.heights, cycles_grid, best.drifts, best.lags)
    speed = run.speed * (1 + drift / run.length)
    # A drift below the grid's resolution is taken to be none.
    if abs(speed - 1) * run.length < _DRIFT_STEP / 2:
        speed = 1.0
    start = run.at(run.query_start + run.length / 2 + lag) - speed * run.length / 2
    offset = run.frequency_offset + cycles / run.length
    return run._replace(start=start, speed=speed, frequency_offset=offset), best.band


def _correlate_frames(
    query: np.ndarray, record: TiledSequence, run: Run, leeway: Leeway
) -> _FrameCorrelations:
    """Correlate each frame of the query with the record, over all the shifts within the leeway."""
    is_complex = np.iscomplexobj(query)
    frame = -(-len(query) // _FRAMES_PER_WINDOW)
    reach = math.ceil(leeway.lag + leeway.drift / 2 + 2 / min(_BANDS))
    padding = (0, frame * _FRAMES_PER_WINDOW - len(query))
    data = np.pad(resample_along(record, run, reach), padding)
    query_frames = np.pad(_without_lines(query), padding).reshape(_FRAMES_PER_WINDOW, frame)
    spectra, size = transform(sliding_window_view(data, frame + 2 * reach)[::frame])
    forward = scipy.fft.fft if is_complex else scipy.fft.rfft
    spectra *= forward(query_frames, size).conj()
    times = (np.arange(_FRAMES_PER_WINDOW) + 0.5) * frame / run.length - 0.5
    return _FrameCorrelations(spectra, size, is_complex, zero_lag=reach, times=times[:, None])


def _search_band(
    correlations: _FrameCorrelations, derotations: np.ndarray, leeway: Leeway, band: float
) -> _BandSearch:
    """Sum the frames' correlations in one band, for every frequency offset, drift and lag.

    `derotations` is `(cycles, frames)`: the phasor that undoes each offset in each frame.
    """
    size, is_complex = correlations.size, correlations.is_complex
    spectra = within_band(correlations.spectra, size, is_complex, band)
    # A narrower band has wider peaks, and so takes coarser grids.
    points_per_sample = round(_OVERSAMPLING * band)
    lags = steps_to(leeway.lag + 1 / points_per_sample, 1 / points_per_sample)
    drifts = steps_to(leeway.drift, _DRIFT_STEP / band)
    first_shifts = correlations.times * drifts + correlations.zero_lag + lags[0]
    first_points = np.rint(first_shifts * points_per_sample).astype(np.int64)
    fine = _oversampled(spectra, points_per_sample * size, is_complex)
    windows = sliding_window_view(fine, len(lags), axis=1)
    by_frame = windows[np.arange(_FRAMES_PER_WINDOW)[:, None], first_points]
    if leeway.cycles:
        sums = np.einsum("tf,fdl->tdl", derotations, by_frame)
    else:
        sums = by_frame.sum(axis=0)[None]
    heights = np.abs(sums) * points_per_sample
    strength = heights.max() / (math.sqrt(dot(spectra, spectra)) or 1)
    return _BandSearch(band, strength, heights, drifts, lags)


def _without_lines(stream: np.ndarray) -> np.ndarray:
    """Return an `(n,)` stream with its spectral lines attenuated."""
    spectrum, size = transform(stream)
    inverse = scipy.fft.ifft if np.iscomplexobj(stream) else scipy.fft.irfft
    return inverse(spectrum * line_gains(spectrum), size)[: len(stream)]


def _oversampled(spectra: np.ndarray, size: int, is_complex: bool) -> np.ndarray:
    """Return the complex signals of `size` samples that have these spectra, and nothing above them.

    The spectra are `(..., bins)`. Unless `is_complex`, they are one-sided: the result is analytic.
    """
    count = spectra.shape[-1]
    negative = count // 2 if is_complex else 0
    positive = count - negative
    padded = np.zeros((*spectra.shape[:-1], size), np.complex64)
    padded[..., :positive] = spectra[..., :positive]
    padded[..., size - negative :] = spectra[..., positive:]
    return scipy.fft.ifft(padded, overwrite_x=True)
