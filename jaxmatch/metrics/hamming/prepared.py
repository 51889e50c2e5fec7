"""A query of symbols, which matches within a Hamming distance."""

import math

import numpy as np

from jaxmatch.backend.arrays import Array, is_on_host
from jaxmatch.backend.runner import NUMPY, Call
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, read
from jaxmatch.metrics.hamming.alphabets import Alphabet, narrowed
from jaxmatch.metrics.hamming.probes import SymbolProbing, symbol_probes
from jaxmatch.metrics.hamming.scan import HammingKernel
from jaxmatch.metrics.hamming.scan_bounds import COMPARISONS_PER_TRANSFORM, comparisons
from jaxmatch.metrics.prepared import PreparedQuery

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


class PreparedSymbols(PreparedQuery):
    """A query that matches wherever at most a given share of the symbols differ.

    Args:
        symbols: The query's, `(m,)`, on the host, on a device or traced.
        wildcards: bool `(m,)`.
        query: Its threshold is a share of the whole length, wildcards included.
        alphabet: How symbols compare.
    """

    def __init__(self, symbols: Array, wildcards: Array, query: Query, alphabet: Alphabet) -> None:
        if query.runner.compiles and is_on_host(symbols):
            symbols = narrowed(symbols)
        self._cares = ~wildcards
        self._alphabet = alphabet
        self._allowed = allowed_mismatches(query.threshold, len(symbols))
        self._kernel = HammingKernel(symbols, self._cares, self._allowed, alphabet)
        self.stream_length = len(symbols)
        self.faults = {"every position of the query is a wildcard": wildcards.all()}
        self.runner = query.runner if self._kernel.fits_a_device else NUMPY
        self.scan_work = comparisons(self._allowed)
        self.shares_scans = self.scan_work == COMPARISONS_PER_TRANSFORM

    def sought_pieces(self, pieces: int) -> int:
        return min(pieces, self._allowed + 1)

    def probing(self, longest: int) -> Call:
        how = SymbolProbing(self._alphabet, -(-self.stream_length // longest))
        counts = np.int32(self.stream_length), np.int32(self._allowed)
        return Call(symbol_probes, how, (*self._kernel.query(self.runner), *counts))

    def caveat(self, positions: int) -> str | None:
        known = int(np.count_nonzero(self._cares))
        if known == self.stream_length:
            return None
        # How often unrelated symbols differ, judged by the query's own; at least as often as bits.
        counts = np.unique(self._kernel.symbols[self._cares][:4096], return_counts=True)[1]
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

    def kernel(self, sample_rate: float | None) -> HammingKernel:
        return self._kernel

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        data = self._alphabet.codes(read(source.data, position, position + self.stream_length))
        symbols = self._kernel.symbols
        return symbols, np.where(self._alphabet.differ(data, symbols) & self._cares, data, symbols)
