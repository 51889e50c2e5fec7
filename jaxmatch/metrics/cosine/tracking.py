"""Fitting a line to a copy of some rows, how far the copy goes on it, and its odds by chance.

Both sides lose their own mean row first, so that what all rows share is no evidence.
`benchmarks/align_audio.py --kind spectrogram` would show what a constant here does.
"""

import math

import numpy as np
import scipy.fft
import scipy.interpolate

from jaxmatch.backend import arrays
from jaxmatch.backend.magnitude import squared
from jaxmatch.core import vectors
from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.metrics.alignment import Ranges, Run, best_range, holes_in
from jaxmatch.metrics.cosine.scores import mean_cosine
from jaxmatch.metrics.grid_search import refined_peak, steps_to
from jaxmatch.metrics.spectra import line_gains
from jaxmatch.metrics.tracking import Tracker

_PARTS = 16
"""Parts of a window, within each of which drift is ignored."""

_LAG_STEP, _DRIFT_STEP = 0.25, 0.5
"""Rows between the lags, and between the drifts over a window, that are tried."""

_RIGID = 0.15
"""Rows. A line that stays this near to whole rows is taken to lie on them."""

_BAR = 0.4
"""The share of a copy's own mean cosine that a row needs to count for it. Half would be likeliest
for steady copies, and less carries one over its weak parts."""

_EDGE = 6
"""Rows. A copy that ends this near to its window's end is taken to reach it: the first and last
frames of sound are made without their context."""

_OTHER_BINS = (1, 2, 3)
"""How far apart the frequencies are at which two sequences are compared to learn what chance gives.
Nearer ones have the same power, and more of them measure it better."""

_CHANNELS_CROSSED, _NEAR_SHARE = 32, 8
"""The most channels that `_coincidence` reads, which measure it to about 7 %; and their number over
the distance within which it leaves pairs out: 4 bands of a spectrogram, twice its local mean's."""


class RowComparison(Tracker):
    """Compares two flattened sequences of unit rows. Positions count rows.

    A copy of fewer than `shortest` rows is not believed.
    """

    line_tolerance = 1.5
    """Rows: three times what a run's ends are off by."""

    def __init__(
        self,
        query: TiledSequence,
        record: TiledSequence,
        channels: int,
        ranges: Ranges,
        windows: tuple[int, int],
        shortest: int,
    ) -> None:
        super().__init__((query.length // channels, record.length // channels), ranges, windows)
        self._query, self._record = query, record
        self._channels, self._shortest = channels, shortest

    def _copy_within(self, run: Run, lag: float, drift: float, needed: float) -> Run | None:
        window, run = run, run.within(*self._lengths)
        if run.length < self._shortest:
            return None
        run = self._fitted(run, lag, drift * bool(self._ranges.speed))
        run = run.over(window.query_start, window.query_end).within(*self._lengths)
        if run.length < self._shortest:
            return None
        pair = self._pair(run)
        first, stop, gains = _extent(*pair)
        pair = pair[:, first:stop]
        if stop - first < self._shortest or (surprise := _surprise(pair)) < needed:
            return None
        run = run.over(run.query_start + first, run.query_start + stop)
        score = float(mean_cosine(*pair))
        holes = holes_in(gains[first:stop], self._tolerance(score), run.query_start)
        return run._replace(score=score, evidence=surprise, holes=holes)

    def _score(self, run: Run) -> float:
        return float(mean_cosine(*self._pair(run)))

    def _is_hidden(self, before: Run, after: Run) -> bool:
        """Nearly all of its rows must be gaps, on one side or the other."""
        pair = self._pair(before.over(before.query_end, after.query_start))
        return int(pair.any(axis=2).all(axis=0).sum()) < self._tolerance(1)

    def _pair(self, run: Run) -> np.ndarray:
        return np.stack([self._query_rows(run), self._along(run, 0)])

    def _query_rows(self, run: Run) -> np.ndarray:
        ends = run.query_start * self._channels, run.query_end * self._channels
        return self._query(*ends).reshape(-1, self._channels)

    def _along(self, run: Run, margin: int) -> np.ndarray:
        """`(run.length + 2 * margin, channels)`: the record's rows on a run's line."""
        times = run.start + run.speed * np.arange(-margin, run.length + margin)
        first, stop = math.floor(times[0]), math.floor(times[-1]) + 2
        rows = self._record(first * self._channels, stop * self._channels)
        return vectors.rows_at(rows.reshape(-1, self._channels), times - first)

    def _fitted(self, run: Run, lag: float, drift: float) -> Run:
        """The line near `run` on which the rows agree best, upright or inverted."""
        reach = math.ceil(lag + drift / 2) + 2
        query, record = _centred(self._query_rows(run)), _centred(self._along(run, reach))
        shifts = np.arange(-reach, reach + 1)
        cosines = [arrays.row_dots(query, record[n + reach :][: run.length]) for n in shifts]
        edges = np.arange(_PARTS + 1) * run.length // _PARTS
        sums = np.add.reduceat(cosines, edges[:-1], axis=1)
        fine = steps_to(reach, _LAG_STEP / 4)
        sums = scipy.interpolate.CubicSpline(shifts, sums)(fine)
        lags, drifts = steps_to(lag, _LAG_STEP), steps_to(drift, _DRIFT_STEP)
        middles = (edges[:-1] + edges[1:]) / (2 * run.length) - 0.5
        places = lags[:, None, None] + drifts[:, None] * middles + reach
        heights = sums[np.rint(places / (_LAG_STEP / 4)).astype(int), np.arange(_PARTS)].sum(axis=2)
        lag, drift = (
            float(np.interp(place, np.arange(len(grid)), grid))
            for place, grid in zip(refined_peak(np.abs(heights)), (lags, drifts), strict=True)
        )
        speed = run.speed * (1 + drift / run.length)
        speed = 1.0 if abs(speed - 1) * run.length < _DRIFT_STEP else speed
        start = run.at(run.query_start + run.length / 2 + lag) - speed * run.length / 2
        is_rigid = speed == 1 and abs(start - round(start)) < _RIGID
        return run._replace(start=round(start) if is_rigid else start, speed=speed)


def _mean_row(rows: np.ndarray, is_present: np.ndarray) -> np.ndarray:
    """`(d,)`, of `(n, d)` rows, where bool `(n,)` is false at the gaps."""
    return rows.sum(axis=0) / max(np.count_nonzero(is_present), 1)


def _centred(rows: np.ndarray) -> np.ndarray:
    """`(n, d)` rows less their mean. Gaps stay zeros."""
    is_present = np.asarray(rows.any(axis=1))
    return (rows - _mean_row(rows, is_present)) * is_present[:, None]


def _extent(query: np.ndarray, record: np.ndarray) -> tuple[int, int, np.ndarray]:
    """The half-open range in which two `(n, d)` sequences agree, and each row's gain."""
    in_query, in_record = (np.asarray(rows.any(axis=1)) for rows in (query, record))
    is_pair = in_query & in_record
    # Centring each row would make unshared rows agree, in a window of only a few shots.
    by_chance = _mean_row(query, in_query) @ _mean_row(record, in_record)
    products = (arrays.row_dots(query, record) - by_chance) * is_pair
    products = products if products.sum() > 0 else -products
    first, stop, level = 0, len(products), 0.0
    # The range gives the copy's level, and that gives a better range.
    for _ in range(3):
        level = products[first:stop].sum() / max(np.count_nonzero(is_pair[first:stop]), 1)
        first, stop = best_range(gains := products - _BAR * level * is_pair)
    if first == stop:
        return 0, 0, gains
    is_near_start, is_near_end = is_pair[:first].sum() <= _EDGE, is_pair[stop:].sum() <= _EDGE
    return 0 if is_near_start else first, len(products) if is_near_end else stop, gains


def _surprise(pair: np.ndarray) -> float:
    """Minus the log of the chance that two unrelated sequences, `(2, n, d)`, agree as well.

    Under chance, one side's spectrum agrees with the other's as well at a neighbouring frequency as
    at the same one. That needs no model of how smooth the rows are, or of their rank.
    """
    spectra = scipy.fft.rfft(np.stack([*map(_centred, pair)]), axis=1)[:, 1:]
    spectra *= np.sqrt(line_gains(np.sqrt(arrays.row_energies(spectra))))[..., None]
    total = float(arrays.row_dots(*spectra).real.sum())
    others = [
        arrays.row_dots(one[step:], other[:-step])
        for step in _OTHER_BINS
        for one, other in (spectra, spectra[::-1])
    ]
    powers, coincidence = squared(np.concatenate(others)).astype(float), _coincidence(spectra)
    variance = powers.mean() * spectra.shape[1] / 2 * coincidence + 1e-30
    # Student's tail, since a few distinct rows measure that variance badly.
    freedom = _freedom(spectra) / coincidence**2
    return freedom / 2 * math.log1p(total**2 / variance / freedom)


def _freedom(spectra: np.ndarray) -> float:
    """About how many independent real numbers `_surprise` averages, if frequencies are so."""
    weights = np.prod(arrays.row_energies(spectra).astype(float), axis=0)
    return 4 * len(_OTHER_BINS) * float(weights.sum() ** 2 / (weights @ weights + 1e-60)) + 1


def _coincidence(spectra: np.ndarray) -> float:
    """The factor on chance's variance where both sides change at the same rows, as held frames do.

    Their frequencies are then not independent. It is measured between unlike channels of the
    `(2, bins, d)` spectra, in the antisymmetric part, to which a true copy adds nothing.
    """
    first, second = some = spectra[..., :: -(-spectra.shape[2] // _CHANNELS_CROSSED)]
    crossed = (first.conj().T @ second).real
    # A change of pitch moves a true copy into the neighbouring channels.
    apart = (crossed - crossed.T)[np.triu_indices(len(crossed), 1 + len(crossed) // _NEAR_SHARE)]
    if_independent = arrays.dot(*arrays.row_energies(some)) / crossed.size
    return max(float(np.square(apart).mean() / (if_independent + 1e-30)), 1)
