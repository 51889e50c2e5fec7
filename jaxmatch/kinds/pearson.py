"""The exact Pearson correlation of a query with every window of some data."""

import functools
import itertools

import numpy as np

from jaxmatch.kinds.base import Found
from jaxmatch.kinds.correlate import Kernel

FULL_OVERLAP = 0.9
"""A window with this share of its samples present counts as whole."""

_LEAST_OVERLAP = 0.25
_RESOLVED = 1e-9
"""A window's share of the data's energy, below which rounding would show in its score."""


def standardised(values: np.ndarray) -> np.ndarray:
    """`(n,)` values less their mean, over their spread; zero if constant. Gaps become NaN."""
    present = np.isfinite(values)
    is_whole = present.all()
    known = values if is_whole else values[present]
    if not len(known):
        return np.full_like(values, np.nan)
    # Subtracting one sample is exact for constant data, and dividing by the peak stops overflow.
    known = known - known[0]
    peak = np.abs(known).max()
    if peak > 0:
        known /= peak
        known -= known.mean()
        known /= np.sqrt(_power(known).mean())
    if is_whole:
        return known
    result = np.full_like(values, np.nan)
    result[present] = known
    return result


class Pearson:
    """Scores windows against a float64 or complex128 query `(m,)`, whose NaNs are wildcards."""

    def __init__(self, query: np.ndarray) -> None:
        self._cares = ~np.isnan(query)
        self._query = np.nan_to_num(standardised(query))
        self._size = np.count_nonzero(self._cares)
        self._by_query, self._by_cares = Kernel(self._query), Kernel(self._cares)

    @functools.cached_property
    def _by_power(self) -> Kernel:
        return Kernel(_power(self._query))

    def scores(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each window's correlation, and the share of its samples that are present.

        Samples that are not finite are left out of both sides. A constant window scores 0.
        """
        width = len(self._query)
        count = len(data) - width + 1
        present = np.isfinite(data)
        if count == 1:
            present &= self._cares
        is_whole = present.all()
        values = standardised(data if is_whole else np.where(present, data, np.nan))
        if is_whole:
            size = query_power = np.full(count, self._size)
            query_mean = np.zeros(1)
        else:
            values = np.nan_to_num(values)
            size = np.maximum(np.rint(self._by_cares.slide(present)), 1)
            query_mean = self._by_query.slide(present) / size
            query_power = self._by_power.slide(present) - size * _power(query_mean)
        total, powers = self._by_cares.slide(values), _power(values)
        power = self._by_cares.slide(powers) - _power(total) / size
        covariance = self._by_query.slide(values) - total * query_mean
        usable = (size >= _LEAST_OVERLAP * self._size) & (query_power > _RESOLVED * self._size)
        resolved = power > _RESOLVED * powers.sum()
        norms = np.sqrt(np.where(usable & resolved, power * query_power, np.inf))
        scores = covariance / norms
        if count > 1 and powers.any():
            # Windows far quieter than a spike or a step nearby are scored again without it.
            for first, stop in _runs(usable & ~resolved):
                scores[first:stop] = self.scores(data[first : stop + width - 1])[0]
        return scores, size / self._size


def peaks(scores: np.ndarray, overlaps: np.ndarray, start: int, min_score: float) -> Found:
    """The local maxima that reach `min_score`, of real scores for windows from `start - 1` on.

    The first and last scores serve only as neighbours. A window that is partly missing must
    score higher, as if its missing part held noise.
    """
    evidence = scores * np.sqrt(np.minimum(overlaps / FULL_OVERLAP, 1))
    middle = evidence[1:-1]
    is_peak = (middle >= min_score - 1e-9) & (middle > evidence[:-2]) & (middle >= evidence[2:])
    places = np.flatnonzero(is_peak)
    return Found(start + places, np.minimum(scores[places + 1], 1), np.full(len(places), -1))


def _power(values: np.ndarray | float) -> np.ndarray:
    return np.abs(values) ** 2 if np.iscomplexobj(values) else np.square(values)


def _runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """The ranges where `flags` is true, each shorter than the whole so that recursion ends."""
    if flags.all():
        return list(itertools.pairwise((0, len(flags) // 2, len(flags))))
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return list(zip(edges[::2], edges[1::2], strict=True))
