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

_MIN_CHANCE_MATCHES_TO_WARN = 0.01
"""Expected chance matches in a whole search, from which a query with wildcards gets a warning."""


def allowed_mismatches(mismatch_rate: float, length: int) -> int:
    """Return `floor(mismatch_rate * length)`, such that 0.29 * 100 gives 29 despite rounding."""
    return math.floor(mismatch_rate * length * (1 + 1e-12))


def _chance_of_match(length: int, allowed: int, chance_rate: float) -> float:
    """Return Chernoff's bound on the probability that at most `allowed` of `length` symbols differ.

    Each differs independently, with probability `chance_rate`. The bound is `exp(-length * D)`,
    where D is the Kullback-Leibler divergence of the allowed rate from that one.
    """
    rate = max(allowed / length, 1e-12)
    if rate >= chance_rate:
        return 1.0
    divergence = rate * math.log(rate / chance_rate)
    divergence += (1 - rate) * math.log((1 - rate) / (1 - chance_rate))
    return math.exp(-length * divergence)


class PreparedSymbols(PreparedQuery):
    """A query that matches wherever at most a given fraction of the symbols differ.

    Args:
        symbols: The query's `(m,)` symbols, on the host, on a device or traced.
        wildcards: bool `(m,)`: the positions that match anything.
        query: Gives the runner and the threshold, which is a fraction of the whole length,
            wildcards included.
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
        # Only a scan by transform has work that a batch can share: the data's spectra.
        self.shares_scans = self.scan_work == COMPARISONS_PER_TRANSFORM

    def sought_pieces(self, pieces: int) -> int:
        """Return at most one more piece than there may be mismatches: one of those is exact."""
        return min(pieces, self._allowed + 1)

    def probing(self, longest: int) -> Call:
        how = SymbolProbing(self._alphabet, pieces=-(-self.stream_length // longest))
        counts = np.int32(self.stream_length), np.int32(self._allowed)
        return Call(symbol_probes, how, (*self._kernel.query(self.runner), *counts))

    def caveat(self, positions: int) -> str | None:
        """Return a warning if the wildcards leave so few symbols that chance could match them."""
        known = int(np.count_nonzero(self._cares))
        if known == self.stream_length:
            return None
        # Estimate how often unrelated symbols differ from the query's own frequencies, but take it
        # to be at least as often as random bits do.
        _, counts = np.unique(self._kernel.symbols[self._cares][:4096], return_counts=True)
        chance_rate = 1 - min(np.square(counts / counts.sum()).sum(), 0.5)
        expected = positions * _chance_of_match(known, self._allowed, chance_rate)
        if_all_known = positions * _chance_of_match(self.stream_length, self._allowed, chance_rate)
        # Warn only if the wildcards are to blame.
        if expected < _MIN_CHANCE_MATCHES_TO_WARN or if_all_known >= expected / 2:
            return None
        return (
            f"{self.stream_length - known:,} of the query's {self.stream_length:,} positions are "
            f"wildcards, and {self._allowed:,} of the other {known:,} may differ, so it can match "
            "by chance; lower the mismatch rate, or cut the wildcards out"
        )

    def kernel(self, sample_rate: float | None) -> HammingKernel:
        return self._kernel

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the query's symbols, and a copy that has the data's codes at the mismatches."""
        data = self._alphabet.codes(read(source.data, position, position + self.stream_length))
        symbols = self._kernel.symbols
        return symbols, np.where(self._alphabet.differ(data, symbols) & self._cares, data, symbols)
