"""A query of symbols, which matches within a Hamming distance."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from jaxmatch.backend.arrays import Array, is_on_host
from jaxmatch.backend.runner import NUMPY, Call, Runner
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Passage, Source, read
from jaxmatch.errors import InputError
from jaxmatch.metrics.hamming.alphabets import Alphabet, fits_a_device, narrowed
from jaxmatch.metrics.hamming.probes import SymbolProbing, symbol_probes
from jaxmatch.metrics.hamming.scan import Distances, SymbolMember, scan_symbols
from jaxmatch.metrics.hamming.scan_bounds import COMPARISONS_FOR_A_TRANSFORM, comparisons
from jaxmatch.metrics.prepared import Found, Pattern, Wanted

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
        symbols: The query's, `(m,)`, on the host or on a device.
        wildcards: bool `(m,)`.
        query: Its threshold is a share of the whole length, wildcards included.
        alphabet: How symbols compare.
    """

    def __init__(
        self, symbols: Array, wildcards: np.ndarray, query: Query, alphabet: Alphabet
    ) -> None:
        if wildcards.all():
            raise InputError("every position of the query is a wildcard")
        if query.runner.device is not None and is_on_host(symbols):
            symbols = narrowed(symbols)
        self.stream_length, self._fits_a_device = len(symbols), fits_a_device(symbols)
        self.runner = query.runner if self._fits_a_device else NUMPY
        self._cares, self._alphabet = ~wildcards, alphabet
        self._allowed = allowed_mismatches(query.threshold, len(symbols))
        self._distances = Distances(symbols, self._cares, self._allowed, alphabet)

    @property
    def scan_cost(self) -> float:
        return comparisons(self._allowed) * _SECONDS_A_COMPARISON

    @property
    def shares_scans(self) -> bool:
        return comparisons(self._allowed) == COMPARISONS_FOR_A_TRANSFORM

    def sought_pieces(self, pieces: int) -> int:
        return min(pieces, self._allowed + 1)

    def probing(self, longest: int) -> Call:
        how = SymbolProbing(self._alphabet, -(-self.stream_length // longest))
        counts = np.int32(self.stream_length), np.int32(self._allowed)
        return Call(symbol_probes, how, (*self._distances.query(self.runner), *counts))

    def caveat(self, positions: int) -> str | None:
        known = int(np.count_nonzero(self._cares))
        if known == self.stream_length:
            return None
        # How often unrelated symbols differ, judged by the query's own; at least as often as bits.
        counts = np.unique(self._distances.symbols[self._cares][:4096], return_counts=True)[1]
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

    def scan_key(self, source: Source) -> Hashable:
        return self._distances.bounding, self._fits_a_device

    def scan_step(self, runner: Runner, source: Source) -> int:
        return self._distances.tiles(runner).windows

    @staticmethod
    def scan(runner: Runner, source: Source, bank: Sequence[Wanted]) -> list[Found]:
        runner = runner if bank[0].pattern._fits_a_device else NUMPY
        start = min(wanted.start for wanted in bank)
        stop = max(stop + pattern.stream_length - 1 for pattern, _, stop in bank)
        members = [SymbolMember(pattern._distances, *span) for pattern, *span in bank]
        return scan_symbols(runner, Passage.of(runner, source.data, start, stop, False), members)

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        data = self._alphabet.codes(read(source.data, position, position + self.stream_length))
        symbols = self._distances.symbols
        return symbols, np.where(self._alphabet.differ(data, symbols) & self._cares, data, symbols)
