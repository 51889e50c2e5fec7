"""The exact Pearson correlation of a query with every window of some data."""

import functools
import itertools

import numpy as np

from jaxmatch.core.magnitude import squared
from jaxmatch.kinds.correlate import Kernel, dot

FULL_OVERLAP = 0.9
"""A window with this share of its samples present counts as whole. It is part of what a match
means: a copy may lose a tenth to a gap, or to a recording's end."""

_LEAST_OVERLAP = 0.25
"""The share present below which a window is dead, since so few samples may correlate by chance. The
limit in `dropouts` is derived from it."""

_RESOLVED = 1e-9
"""A window's share of the data's energy, below which rounding would show in its score. Above it,
float64 leaves about 7 digits."""


def standardised(values: np.ndarray) -> np.ndarray:
    """`(n,)` values less their mean, over their spread; zero if constant. Gaps become NaN.

    The result is in double precision.
    """
    with np.errstate(all="ignore"):
        # Subtracting one sample is exact for constant data.
        known = values.astype(np.result_type(values, np.float64))
        known -= known[0]
        known -= known.mean()
        power = dot(known, known) / len(known)
    if 1e-200 < power < 1e200:
        known *= power**-0.5
        return known
    # The slow way, for gaps, constant data and extreme scales.
    values = values.astype(known.dtype, copy=False)
    present = np.isfinite(values)
    known = values[present]
    if not len(known):
        return np.full_like(values, np.nan)
    # Dividing by the peak stops overflow.
    known = known - known[0]
    peak = np.abs(known).max()
    if peak > 0:
        known /= peak
        known -= known.mean()
        known /= np.sqrt(squared(known).mean())
    result = np.full_like(values, np.nan)
    result[present] = known
    return result


class Pearson:
    """Scores windows against a float64 or complex128 query `(m,)`, whose NaNs are wildcards.

    `is_standard` says that it has been through `standardised`.
    """

    def __init__(self, query: np.ndarray, is_standard: bool = False) -> None:
        self.cares, self.width = np.isfinite(query), len(query)
        self._size = np.count_nonzero(self.cares)
        self.query = query if is_standard and self._size == self.width else standardised(query)
        if self._size < self.width:
            self.query[~self.cares] = 0
        self._by_query, self._by_cares = Kernel(self.query), Kernel(self.cares)

    @functools.cached_property
    def _by_power(self) -> Kernel:
        return Kernel(squared(self.query))

    def scores(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each window's correlation, and the share of its samples that are present.

        Both are `(n - m + 1,)`, for `(n,)` data. Samples that are not finite are left out of both
        sides. A window that is constant, or mostly missing, is dead: its score and its share are 0.
        """
        width = self.width
        count = len(data) - width + 1
        present = np.isfinite(data)
        if count == 1:
            present &= self.cares
        is_whole = present.all()
        wide = np.result_type(data, np.float64)
        values = standardised(data if is_whole else np.where(present, data.astype(wide), np.nan))
        if is_whole:
            size = query_power = np.full(count, self._size)
            query_mean = np.zeros(1)
        else:
            values = np.nan_to_num(values)
            size = np.maximum(np.rint(self._by_cares.slide(present)), 1)
            query_mean = self._by_query.slide(present) / size
            query_power = self._by_power.slide(present) - size * squared(query_mean)
        total, powers = self._by_cares.slide(values), squared(values)
        power = self._by_cares.slide(powers) - squared(total) / size
        covariance = self._by_query.slide(values) - total * query_mean
        usable = (size >= _LEAST_OVERLAP * self._size) & (query_power > _RESOLVED * self._size)
        energy = powers.sum()
        resolved = power > _RESOLVED * energy
        norms = np.sqrt(np.where(usable & resolved, power * query_power, np.inf))
        scores, shares = covariance / norms, np.where(usable & resolved, size / self._size, 0)
        if count > 1 and energy:
            # Windows far quieter than a spike or a step nearby are scored again without it.
            for first, stop in runs(usable & ~resolved, split_whole=True):
                scores[first:stop], shares[first:stop] = self.scores(data[first : stop + width - 1])
        return scores, shares


def runs(flags: np.ndarray, split_whole: bool = False) -> list[tuple[int, int]]:
    """The half-open ranges in which bool `(n,)` flags are true.

    If all are, `split_whole` gives two halves, so that a caller who recurses on them ends.
    """
    if split_whole and flags.all():
        return list(itertools.pairwise((0, len(flags) // 2, len(flags))))
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return list(zip(edges[::2], edges[1::2], strict=True))
