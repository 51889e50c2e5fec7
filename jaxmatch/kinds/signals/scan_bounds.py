"""Upper bounds on a query's Pearson correlation, each for a group of neighbouring windows."""

import functools

import numpy as np

from jaxmatch.core.magnitude import squared
from jaxmatch.kinds.correlate import TRANSFORM_ERROR, Kernel
from jaxmatch.kinds.signals.pearson import FULL_OVERLAP, runs

_LONGEST_STEP = 32
"""The most windows in a group. Larger groups make the bound cheaper, but one high window then sends
more of its neighbours to be scored."""

_SHORTEST_STEP = 4
"""The fewest for which the bound is used. With fewer it costs nearly as much as the scores."""

_STEPS_A_QUERY = 32
"""The fewest steps in a query. The bound ignores the data's power in up to two, which is 6 %."""

_SUM_ERROR = 1e-5
"""The relative rounding allowed for in float32 sums over a step: 84 times float32's epsilon.
`test_the_scans_bounds_lose_no_window` checks the bounds."""

_FAINT = 1e-8
"""A share of the data's energy. In a window with less, the allowance for `TRANSFORM_ERROR` is over
0.02 of a correlation, so it is bounded again without the data that drowns it."""


class Bounds:
    """Bounds `|covariance| / sqrt(power)` for `step` neighbouring windows at once.

    The data is cut into stretches of `step` samples. A group's largest covariance comes from a
    transform. Its power is at least that of the inner stretches, which lie under the query in all
    of its windows. The outer ones are all that any of its windows touches.

    Args:
        query: `(m,)`, standardised, with 0 for wildcards.
        cares: bool `(m,)`, false at each wildcard.
    """

    def __init__(self, query: np.ndarray, cares: np.ndarray) -> None:
        self._query, self._size = query, int(np.count_nonzero(cares))
        self.step = min(1 << max(len(query) // _STEPS_A_QUERY, 2).bit_length() - 1, _LONGEST_STEP)
        stretches = cares[: len(cares) // self.step * self.step].reshape(-1, self.step)
        whole = np.asarray(stretches.all(axis=1))
        self._span = len(query) // self.step + 2
        inner = np.zeros(self._span, bool)
        inner[1 : len(whole)] = whole[:-1] & whole[1:]
        self.is_useful = self.step >= _SHORTEST_STEP and 2 * inner.sum() * self.step > self._size
        self._by_query = Kernel(query, single=True)
        self._by_inner, self._by_outer = Kernel(inner), Kernel(np.ones(self._span, bool))

    @functools.cached_property
    def _loudest(self) -> np.ndarray:
        """The most of the query's energy that 0, 1, 2 ... of its samples can hold."""
        return np.concatenate([[0], np.cumsum(np.sort(squared(self._query))[::-1])])

    def over(self, data: np.ndarray) -> np.ndarray:
        """For each group of windows in `(n,)` data, a bound on the magnitude of their scores.

        Those are the scores that `scan_channels` compares, which count less in a window with gaps.
        """
        width, step = len(self._query), self.step
        count = len(data) - width + 1
        group_count = -(-count // step)
        values = np.zeros(
            (group_count + self._span - 1) * step, "c8" if np.iscomplexobj(data) else "f4"
        )
        gaps = _centre(data, values[: len(data)])
        stretches = values.reshape(-1, step)
        parts = stretches.view(np.float32)
        sums, squares = np.einsum("ij->i", stretches), np.einsum("ij,ij->i", parts, parts)
        total = float(squares.sum(dtype=np.float64))
        if not total:
            return np.zeros(group_count)

        magnitudes = np.zeros(group_count * step, np.float32)
        np.abs(self._by_query.slide(values[: len(data)]), out=magnitudes[:count])
        covariance = _row_maxima(magnitudes.reshape(-1, step)).astype(np.float64)
        covariance += TRANSFORM_ERROR * (total * self._size) ** 0.5
        missing = np.bincount(gaps // step, minlength=len(stretches))
        size = np.maximum(self._by_inner.slide(step - missing), 1)
        inner, outer = self._by_inner.slide(squares), self._by_outer.slide(squares)
        power = (
            (1 - _SUM_ERROR) * inner - squared(self._by_inner.slide(sums)) / size - 1e-13 * total
        )
        query_power, evidence = np.float64(self._size), np.float64(1)
        if len(gaps):
            # Gaps may hide the query's loudest samples, and leave the rest with a mean that is not
            # 0.
            lost = np.minimum(np.rint(self._by_outer.slide(missing)).astype(int), width)
            hidden, present = self._loudest[lost], np.maximum(self._size - lost, 1)
            covariance += np.sqrt(np.maximum(outer, 0) / size * lost * hidden)
            query_power = self._size - hidden * (1 + lost / present)
            overlap = 1 - self._by_inner.slide(missing) / self._size
            evidence = np.sqrt(np.clip(overlap / FULL_OVERLAP, 0, 1))
        norms = np.sqrt(np.maximum(power, 0) * np.maximum(query_power, 0))
        bounds = evidence * covariance / np.maximum(norms, covariance)

        is_faint = (
            outer - squared(self._by_outer.slide(sums)) / (self._span * step)
            < _FAINT * total + _SUM_ERROR * 10 * outer
        )
        for first, stop in runs(is_faint, split_whole=True) if group_count > 1 else []:
            bounds[first:stop] = self.over(data[first * step : min(stop * step, count) + width - 1])
        return bounds


def _centre(data: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Write `(n,)` data into `out`, less a typical sample and scaled to fit float32.

    Gaps become 0. Returns their int64 positions.
    """
    is_float = data.dtype.kind in "fc"
    some = data[:: max(len(data) // 63, 1)]
    some = np.sort(some[np.isfinite(some)])
    if not len(some):
        some = data[np.isfinite(data)][:1]
    wide = np.result_type(data.dtype, out.dtype).newbyteorder("=")
    pivot = wide.type(some[len(some) // 2] if len(some) else 0)
    parts, gaps = out.view(np.float32), np.empty(0, np.int64)
    with np.errstate(all="ignore"):
        np.subtract(data, pivot, out=out, casting="unsafe")
        peak = max(parts.max(), -parts.min())
        if 1e-10 < peak < 1e10 or (peak == 0 and (data == pivot).all()):
            return gaps
        moved = np.subtract(data, pivot, dtype=np.result_type(wide, np.float64))
        if is_float:
            gaps = np.flatnonzero(~np.isfinite(moved))
            moved[gaps] = 0
        reals = moved.view(moved.real.dtype)
        np.divide(moved, max(reals.max(), -reals.min()) or 1, out=out, casting="unsafe")
    return gaps


def _row_maxima(rows: np.ndarray) -> np.ndarray:
    """`rows.max(axis=1)`, which is slow for short rows."""
    return np.maximum.reduceat(rows.ravel(), np.arange(0, rows.size, rows.shape[1]))
