"""Comparing two sequences of unit vectors (rows) within one window of the query.

`Tracker` predicts a line from query positions to record positions. This module does three things
with it. It corrects the line, by a grid search over lag (a shift, in rows) and drift (the change of
that shift across the window). It finds the range in which the rows agree on that line. And it
measures the range's significance, minus the log of a false-alarm probability, by Student's tail:

    significance = v / 2 * log(1 + total**2 / (v * variance))

Here `total` is the inner product of the two sequences, `variance` is what it has by chance, and v
is the degrees of freedom with which that variance was measured.

Both sides lose their own mean row first, so that what all rows share is no evidence. A missing row
is all zeros. `benchmarks/align_audio.py --kind spectrogram` would show what a constant here does.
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

_PARTS_PER_WINDOW = 16
"""Parts of a window, within each of which drift is ignored."""

_LAG_STEP = 0.25
"""Rows between the lags that are tried."""

_DRIFT_STEP = 0.5
"""Rows between the drifts over a window that are tried."""

_SNAP_DISTANCE = 0.15
"""Rows. A line that stays this near to whole rows is taken to lie on them."""

_MIN_COSINE_FRACTION = 0.4
"""The fraction of a copy's own mean cosine that a row needs to count for it. Half would be
likeliest for steady copies, and less carries one over its weak parts."""

_EDGE_ROWS = 6
"""A copy that ends this near to its window's end is taken to reach it: the first and last frames of
sound are made without their context."""

_CONTROL_BIN_OFFSETS = (1, 2, 3)
"""How many bins apart two spectra are compared, to learn what chance gives. Nearer bins have the
same power, and more offsets measure it better."""

_MAX_CROSSED_CHANNELS = 32
"""The most channels that `_variance_inflation` reads, which measure it to about 7 %."""

_NEAR_CHANNEL_DIVISOR = 8
"""`_variance_inflation` leaves out pairs of channels that lie within their number divided by this.
That is 4 bands of a spectrogram, twice the reach of its local mean."""


class RowComparison(Tracker):
    """Compares two sequences of unit rows. Positions count rows.

    Args:
        query: Its rows, end to end.
        record: Its rows, end to end.
        channels: The width of a row.
        ranges: How far a copy may be altered.
        windows: The rows in the longest window, and in the shortest.
        shortest: The fewest rows that are believed to be a copy.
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
        self._query = query
        self._record = record
        self._channels = channels
        self._min_rows = shortest

    def _copy_within(self, run: Run, lag: float, drift: float, needed: float) -> Run | None:
        """Fit a line near `run`, and return the range that agrees on it, if that is significant."""
        inside = self._clipped(run)
        if inside.length < self._min_rows:
            return None
        line = self._fit_line(inside, lag, drift if self._ranges.speed else 0.0)
        line = self._clipped(line.over(run.query_start, run.query_end))
        if line.length < self._min_rows:
            return None
        pair = self._pair(line)
        agreeing, gains = _agreeing_range(*pair)
        if agreeing.stop - agreeing.start < self._min_rows:
            return None
        pair = pair[:, agreeing]
        significance = _significance(pair)
        if significance < needed:
            return None
        copy = line.over(line.query_start + agreeing.start, line.query_start + agreeing.stop)
        score = float(mean_cosine(*pair))
        holes = holes_in(gains[agreeing], self._gap_tolerance(score), copy.query_start)
        return copy._replace(score=score, evidence=significance, holes=holes)

    def _score(self, run: Run) -> float:
        return float(mean_cosine(*self._pair(run)))

    def _is_hidden(self, before: Run, after: Run) -> bool:
        """Return whether nearly every row between two runs is missing, on one side or the other."""
        pair = self._pair(before.over(before.query_end, after.query_start))
        is_in_both = pair.any(axis=2).all(axis=0)
        return int(is_in_both.sum()) < self._gap_tolerance(1)

    def _pair(self, run: Run) -> np.ndarray:
        """Return the query's rows and the record's along a run, as `(2, run.length, channels)`."""
        return np.stack([self._query_rows(run), self._record_rows(run, margin=0)])

    def _query_rows(self, run: Run) -> np.ndarray:
        ends = run.query_start * self._channels, run.query_end * self._channels
        return self._query(*ends).reshape(-1, self._channels)

    def _record_rows(self, run: Run, margin: int) -> np.ndarray:
        """Return the record interpolated on a run's line: `(run.length + 2 * margin, channels)`."""
        times = run.start + run.speed * np.arange(-margin, run.length + margin)
        first, stop = math.floor(times[0]), math.floor(times[-1]) + 2
        rows = self._record(first * self._channels, stop * self._channels)
        return vectors.rows_at(rows.reshape(-1, self._channels), times - first)

    def _fit_line(self, run: Run, max_lag: float, max_drift: float) -> Run:
        """Return the line near `run` on which the rows agree best, upright or inverted."""
        lag, drift = self._best_lag_and_drift(run, max_lag, max_drift)
        speed = run.speed * (1 + drift / run.length)
        # A drift below the grid's resolution is taken to be none.
        if abs(speed - 1) * run.length < _DRIFT_STEP:
            speed = 1.0
        start = run.at(run.query_start + run.length / 2 + lag) - speed * run.length / 2
        if speed == 1 and abs(start - round(start)) < _SNAP_DISTANCE:
            start = round(start)
        return run._replace(start=start, speed=speed)

    def _best_lag_and_drift(self, run: Run, max_lag: float, max_drift: float) -> list[float]:
        """Return the correction to a run's line that gives the largest absolute sum of cosines.

        Each part of the window is correlated with the record at whole shifts, and interpolated
        between them. A lag and a drift then pick one shift for each part.
        """
        reach = math.ceil(max_lag + max_drift / 2) + 2
        query = _centred(self._query_rows(run))
        record = _centred(self._record_rows(run, reach))
        shifts = np.arange(-reach, reach + 1)
        cosines = [arrays.row_dots(query, record[n + reach :][: run.length]) for n in shifts]
        edges = np.arange(_PARTS_PER_WINDOW + 1) * run.length // _PARTS_PER_WINDOW
        by_part = np.add.reduceat(cosines, edges[:-1], axis=1)
        fine_step = _LAG_STEP / 4
        by_part = scipy.interpolate.CubicSpline(shifts, by_part)(steps_to(reach, fine_step))
        lags = steps_to(max_lag, _LAG_STEP)
        drifts = steps_to(max_drift, _DRIFT_STEP)
        middles = (edges[:-1] + edges[1:]) / (2 * run.length) - 0.5
        part_shifts = lags[:, None, None] + drifts[:, None] * middles
        indices = np.rint((part_shifts + reach) / fine_step).astype(int)
        heights = by_part[indices, np.arange(_PARTS_PER_WINDOW)].sum(axis=2)
        return refined_peak(np.abs(heights), lags, drifts)


def _is_present(rows: np.ndarray) -> np.ndarray:
    """Return which of `(n, d)` rows are not missing, as bool `(n,)`."""
    return np.asarray(rows.any(axis=1))


def _mean_row(rows: np.ndarray, is_present: np.ndarray) -> np.ndarray:
    """Return the `(d,)` mean of those of `(n, d)` rows that are present."""
    return rows.sum(axis=0) / max(np.count_nonzero(is_present), 1)


def _centred(rows: np.ndarray) -> np.ndarray:
    """Return `(n, d)` rows less their mean. Missing rows stay zeros."""
    is_present = _is_present(rows)
    return (rows - _mean_row(rows, is_present)) * is_present[:, None]


def _agreeing_range(query: np.ndarray, record: np.ndarray) -> tuple[slice, np.ndarray]:
    """Return the range in which two `(n, d)` sequences agree, and each row's gain, `(n,)`.

    A row's gain is positive if it counts for the copy, and negative if it counts against.
    """
    in_query, in_record = _is_present(query), _is_present(record)
    in_both = in_query & in_record
    # Centring each row would make unshared rows agree, in a window of only a few shots.
    by_chance = _mean_row(query, in_query) @ _mean_row(record, in_record)
    products = (arrays.row_dots(query, record) - by_chance) * in_both
    is_upright = products.sum() > 0
    if not is_upright:
        products = -products
    first, stop = 0, len(products)
    # The range gives the copy's mean cosine, and that gives a better range.
    for _ in range(3):
        mean = products[first:stop].sum() / max(np.count_nonzero(in_both[first:stop]), 1)
        gains = products - _MIN_COSINE_FRACTION * mean * in_both
        first, stop = best_range(gains)
    if first == stop:
        return slice(0, 0), gains
    if in_both[:first].sum() <= _EDGE_ROWS:
        first = 0
    if in_both[stop:].sum() <= _EDGE_ROWS:
        stop = len(products)
    return slice(first, stop), gains


def _significance(pair: np.ndarray) -> float:
    """Return minus the log of the chance that two unrelated sequences, `(2, n, d)`, agree as well.

    Under chance, one side's spectrum agrees with the other's as well at a neighbouring frequency as
    at the same one. That needs no model of how smooth the rows are, or of their rank.
    """
    spectra = scipy.fft.rfft(np.stack([_centred(rows) for rows in pair]), axis=1)[:, 1:]
    spectra *= np.sqrt(line_gains(np.sqrt(arrays.row_energies(spectra))))[..., None]
    query, record = spectra
    total = float(arrays.row_dots(query, record).real.sum())
    controls = [
        arrays.row_dots(one[offset:], other[:-offset])
        for offset in _CONTROL_BIN_OFFSETS
        for one, other in ((query, record), (record, query))
    ]
    control_powers = squared(np.concatenate(controls)).astype(float)
    inflation = _variance_inflation(spectra)
    variance = control_powers.mean() * spectra.shape[1] / 2 * inflation + 1e-30
    # Student's tail, since a few distinct rows measure that variance badly.
    freedom = _degrees_of_freedom(spectra) / inflation**2
    return freedom / 2 * math.log1p(total**2 / variance / freedom)


def _degrees_of_freedom(spectra: np.ndarray) -> float:
    """Return about how many independent real numbers the variance of chance is measured from.

    It assumes that the frequencies of the `(2, bins, d)` spectra are independent.
    """
    weights = np.prod(arrays.row_energies(spectra).astype(float), axis=0)
    effective_bins = float(weights.sum() ** 2 / (weights @ weights + 1e-60))
    return 4 * len(_CONTROL_BIN_OFFSETS) * effective_bins + 1


def _variance_inflation(spectra: np.ndarray) -> float:
    """Return the factor, at least 1, on chance's variance where both sides change at the same rows.

    Held frames of video do that, and their frequencies are then not independent. It is measured
    between unlike channels of the `(2, bins, d)` spectra, in the antisymmetric part of their
    products, to which a true copy adds nothing.
    """
    stride = -(-spectra.shape[2] // _MAX_CROSSED_CHANNELS)
    sampled = spectra[..., ::stride]
    query, record = sampled
    crossed = (query.conj().T @ record).real
    # A change of pitch moves a true copy into the neighbouring channels.
    far_pairs = np.triu_indices(len(crossed), 1 + len(crossed) // _NEAR_CHANNEL_DIVISOR)
    antisymmetric = (crossed - crossed.T)[far_pairs]
    if_independent = arrays.dot(*arrays.row_energies(sampled)) / crossed.size
    return max(float(np.square(antisymmetric).mean() / (if_independent + 1e-30)), 1)
