"""A query of symbols, which matches within a Hamming distance."""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.kinds.patterns import Found, Pattern, Probe
from jaxmatch.kinds.sources import Source, read
from jaxmatch.kinds.symbols.probes import symbol_probes
from jaxmatch.kinds.symbols.scan import Distances, comparisons

_SECONDS_A_COMPARISON = 5e-11
"""Roughly, for one byte of a vectorised comparison. It steers only choices of speed, such as
whether to sketch. `benchmarks/break_even.py` shows where sketch and scan cross."""

_NOTABLE_CHANCE = 0.01
"""Expected chance matches in a whole search, from which a query with wildcards gets a warning."""


def allowed_mismatches(mismatch_rate: float, length: int) -> int:
    """`floor(mismatch_rate * length)`, where 0.29 * 100 is 29 in spite of rounding."""
    return math.floor(mismatch_rate * length * (1 + 1e-12))


def _chance(length: int, allowed: int, differing: float) -> float:
    """Chernoff's bound on at most `allowed` of `length` random symbols differing."""
    share = max(allowed / length, 1e-12)
    if share >= differing:
        return 1.0
    divergence = share * math.log(share / differing)
    return math.exp(-length * (divergence + (1 - share) * math.log((1 - share) / (1 - differing))))


class HammingPattern(Pattern):
    """Matches wherever at most a given share of the symbols differ.

    Args:
        symbols: The query, `(m,)`.
        wildcards: bool `(m,)`.
        mismatch_rate: Of the query's whole length, wildcards included.
        signs: Symbols to int8 stream values. Symbols that match never get opposite signs.
        differ: Whether data symbols fail to match query symbols, elementwise.
        prepare: What the data goes through before `differ` sees it.
    """

    def __init__(
        self,
        symbols: np.ndarray,
        wildcards: np.ndarray,
        mismatch_rate: float,
        signs: Callable[[np.ndarray], np.ndarray],
        differ: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.not_equal,
        prepare: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> None:
        if wildcards.all():
            raise InputError("every position of the query is a wildcard")
        self.stream_length = len(symbols)
        self._symbols, self._cares = symbols, ~wildcards
        self._allowed = allowed_mismatches(mismatch_rate, len(symbols))
        self._signs, self._differ, self._prepare = signs, differ, prepare
        self._stream = signs(symbols) * self._cares

    @property
    def scan_cost(self) -> float:
        return comparisons(self._allowed) * _SECONDS_A_COMPARISON

    def probes(self, longest: int) -> list[Probe]:
        return symbol_probes(self._stream, self._allowed, longest)

    def caveat(self, positions: int) -> str | None:
        known = int(np.count_nonzero(self._cares))
        if known == self.stream_length:
            return None
        # How often unrelated symbols differ, judged by the query's own; at least as often as bits.
        counts = np.unique(self._symbols[self._cares][:4096], return_counts=True)[1]
        differing = 1 - min(np.square(counts / counts.sum()).sum(), 0.5)
        masked, whole = (
            positions * _chance(n, self._allowed, differing) for n in (known, self.stream_length)
        )
        # Warn only if the wildcards are to blame.
        if masked < _NOTABLE_CHANCE or whole >= masked / 2:
            return None
        return (
            f"{self.stream_length - known:,} of the query's {self.stream_length:,} positions are "
            f"wildcards, and {self._allowed:,} of the other {known:,} may differ, so it can match "
            "by chance; lower the mismatch rate, or cut the wildcards out"
        )

    def scan(self, source: Source, start: int, stop: int) -> Found:
        data = self._prepare(read(source.data, start, stop + self.stream_length - 1))
        if stop - start == 1:
            starts = np.zeros(1, np.int64)
            counts = np.array([np.count_nonzero(self._differ(data, self._symbols) & self._cares)])
        else:
            starts, counts = self._distances.candidates(data)
        close = counts <= self._allowed
        return Found(start + starts[close], 1 - counts[close] / self.stream_length, counts[close])

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        data = self._prepare(read(source.data, position, position + self.stream_length))
        differs = self._differ(data, self._symbols) & self._cares
        return self._symbols, np.where(differs, data, self._symbols)

    @functools.cached_property
    def _distances(self) -> Distances:
        return Distances(self._symbols, self._cares, self._allowed, self._signs, self._differ)
