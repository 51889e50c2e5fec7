"""The dense scan of symbols: a cheap lower bound for every window, then exact counts for the rest.

Disk images and sparse tables are mostly one symbol. A query like that differs from most windows
only where it holds something else, so both steps look there first.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxmatch.kinds.correlate import TRANSFORM_ERROR, Kernel

_COMPARISONS_FOR_A_TRANSFORM = 160
"""About what a correlation by transform costs for each symbol, in vectorised comparisons. It must
stay under 256, since the lower bound counts in uint8."""

_COMPARISONS_FOR_A_PAIR = 60
"""About what tallying one pair of places costs, in the same unit. Neither changes an answer."""

_DOMINANT = 0.6
"""The share of a query above which one symbol counts as its background. It is over a half, so that
balanced bits have none."""

_COMPARED_AT_ONCE = 2**20
"""Symbols of candidate windows that are gathered at once, which bounds the temporary arrays."""


def comparisons(allowed: int) -> int:
    """What the lower bound costs for each window, in vectorised comparisons.

    Random bits differ in half of `3 * allowed + 24` places, which is well over `allowed`. Where
    that many would cost more than a transform, the bound comes from a transform.
    """
    return min(3 * allowed + 24, _COMPARISONS_FOR_A_TRANSFORM)


class Distances:
    """A query's Hamming distances to the windows of some data.

    The arguments are as for `HammingPattern`. `cares` is bool `(m,)`, and false at each wildcard.
    """

    def __init__(
        self,
        symbols: np.ndarray,
        cares: np.ndarray,
        allowed: int,
        signs: Callable[[np.ndarray], np.ndarray],
        differ: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        self._symbols, self._cares, self._allowed = symbols, cares, allowed
        self._signs, self._differ = signs, differ
        places, enough = np.flatnonzero(cares), comparisons(allowed)
        values, counts = np.unique(symbols[_evenly_spaced(places, 1024)], return_counts=True)
        self._dominant = None
        if differ is np.not_equal and counts.max() > _DOMINANT * counts.sum():
            self._dominant = values[counts.argmax()]
            is_other = symbols[places] != self._dominant
            others = _evenly_spaced(places[is_other], enough)
            places = np.concatenate(
                [others, _evenly_spaced(places[~is_other], enough - len(others))]
            )
            self._signs = lambda data: (data == self._dominant).view(np.int8) * 2 - 1
        self._places = _evenly_spaced(places, enough)

    @functools.cached_property
    def _stream(self) -> tuple[Kernel, int]:
        stream = self._signs(self._symbols) * self._cares
        return Kernel(stream, single=True), int(np.count_nonzero(stream))

    def candidates(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """int64 starts in `(n,)` data that include every match, and their exact mismatches."""
        starts, width = np.flatnonzero(self._may_match(data)), len(self._symbols)
        if len(starts) * width > 2 * len(data) * _COMPARISONS_FOR_A_TRANSFORM:
            agreeing = self._agreeing(data, len(starts) * width)
            if agreeing is not None:
                return starts, np.count_nonzero(self._cares) - agreeing[starts]
        windows, counts = sliding_window_view(data, width), np.empty(len(starts), np.int64)
        step = max(1, _COMPARED_AT_ONCE // width)
        for first in range(0, len(starts), step):
            wrong = self._differ(windows[starts[first : first + step]], self._symbols)
            counts[first : first + step] = (wrong & self._cares).sum(axis=1, dtype=np.int32)
        return starts, counts

    def _may_match(self, data: np.ndarray) -> np.ndarray:
        """bool `(n - m + 1,)`: the windows that the lower bound does not rule out."""
        count = len(data) - len(self._symbols) + 1
        if comparisons(self._allowed) == _COMPARISONS_FOR_A_TRANSFORM:
            kernel, signed = self._stream
            rounding = 0.5 + TRANSFORM_ERROR * math.sqrt(len(data) * signed)
            return kernel.slide(self._signs(data)) >= signed - 2 * self._allowed - rounding
        bounds = np.zeros(count, np.uint8)
        for place in self._places:
            bounds += self._differ(data[place : place + count], self._symbols[place]).view(np.uint8)
        return bounds <= self._allowed

    def _agreeing(self, data: np.ndarray, budget: int) -> np.ndarray | None:
        """int64 `(n - m + 1,)` counts of agreeing symbols, or None if they cost over `budget`.

        The budget is in comparisons. A common symbol takes a transform. For a rare one, each pair
        of a place in the data and a place in the query adds one to its window.
        """
        count, transform = (
            len(data) - len(self._symbols) + 1,
            len(data) * _COMPARISONS_FOR_A_TRANSFORM,
        )
        total, cares, kept, rest = np.zeros(count), self._cares, None, data
        if self._dominant is not None:
            is_dominant, ours = data == self._dominant, (self._symbols == self._dominant) & cares
            total += Kernel(ours).slide(is_dominant)
            cares, kept = cares & ~ours, np.flatnonzero(~is_dominant)
            rest = data[kept]
        alphabet = np.unique(self._symbols[cares])
        if len(alphabet) * (len(rest) + len(cares)) > budget:
            return None
        for symbol in alphabet:
            ours, theirs = (
                (self._symbols == symbol) & cares,
                np.flatnonzero(~self._differ(rest, symbol)),
            )
            theirs, places = theirs if kept is None else kept[theirs], np.flatnonzero(ours)
            if len(theirs) * len(places) * _COMPARISONS_FOR_A_PAIR > transform:
                total += Kernel(ours).slide(~self._differ(data, symbol))
            else:
                starts = np.subtract.outer(theirs, places).ravel()
                np.add.at(total, starts[(starts >= 0) & (starts < count)], 1.0)
        return np.rint(total).astype(np.int64)


def _evenly_spaced(places: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of `places`, evenly spaced."""
    count = min(count, len(places))
    return places[np.arange(count) * len(places) // max(count, 1)]
