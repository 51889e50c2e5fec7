"""The bases of DNA and RNA, in any case, and with IUPAC codes.

The stream is +1 for a purine and -1 for a pyrimidine. That is balanced whatever the GC content,
and blind to transitions, the commonest substitutions.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Self

import numpy as np

from jaxmatch.backend.arrays import Array
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, read
from jaxmatch.data.text import decoded, look_up, query_symbols
from jaxmatch.errors import InputError
from jaxmatch.metrics.alignment import Ranges, StrandAligner
from jaxmatch.metrics.hamming.align import SymbolAligner
from jaxmatch.metrics.hamming.alphabets import Alphabet
from jaxmatch.metrics.hamming.base import Hamming, planned_score
from jaxmatch.metrics.hamming.prepared import PreparedSymbols
from jaxmatch.metrics.prepared import PreparedQuery

# A code's place in this string is its set of bases, as the bits A = 1, C = 2, G = 4 and T = 8.
_CODES = "?ACMGRSVTWYHKDBN"
_ANY = 15
"""The set of all four bases: `N`, or a wildcard."""

_NOT_A_BASE = 16
"""A fifth bit, for any other byte. No set in a query has it, so it matches none."""

_SETS = np.full(256, _NOT_A_BASE, np.uint8)
for _bases, _code in [*enumerate(_CODES[1:], 1), (8, "U")]:
    _SETS[[ord(_code), ord(_code.lower())]] = _bases
_SIGNS = np.array([(code in "AGR") - (code in "CTY") for code in f"{_CODES}?"], np.int8)
"""Each set's value in the stream: 0 if it mixes purines and pyrimidines, or is `_NOT_A_BASE`."""

_UPPER = np.frombuffer(bytes(range(256)).upper().replace(b"U", b"T"), np.uint8)
"""Each letter as `align` compares it. Case is ignored and U is T, but a code equals only itself."""


@dataclasses.dataclass(frozen=True)
class BaseHamming(Hamming):
    """A base in the data matches a code in the query that allows it. `N` in the data is unknown."""

    @classmethod
    def fit(
        cls,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        sets = [_base_sets(sample.data) for sample in samples]
        if sets and np.mean(np.concatenate(sets) == _NOT_A_BASE) > 0.5:
            raise InputError('DNA must be letters, such as "ACGT"; for numbers use kind="symbols"')
        return cls(), planned_score([_SIGNS.take(bases) for bases in sets], threshold)

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        out[:] = self.device_values(read(source.data, start, start + len(out)))

    @property
    def device_values(self) -> Callable[[Array], Array]:
        return functools.partial(look_up, _SIGNS[_SETS])

    def decoded_query(self, query: Query) -> Query:
        return decoded(query, data_is_text=False)

    def prepare(self, query: Query) -> PreparedQuery:
        return _PreparedBases(_query_sets(query), query)

    def aligner(self, query: Query, ranges: Ranges) -> StrandAligner:
        _query_sets(query)  # It refuses what is neither a base nor a code.
        return SymbolAligner(self, query, functools.partial(look_up, _UPPER))


def _query_sets(query: Query) -> np.ndarray:
    """Return the uint8 `(m,)` sets of bases that a query allows. Raises if a letter is no code."""
    letters, wildcards = query_symbols(query.values, query.wildcards)
    sets = np.where(wildcards, np.uint8(_ANY), _base_sets(letters))
    if (sets == _NOT_A_BASE).any():
        place = int(np.argmax(sets == _NOT_A_BASE))
        raise InputError(
            f"the query has {chr(int(letters[place]) % 256)!r} at position {place}, "
            "which is neither a base nor an IUPAC code"
        )
    return sets


@dataclasses.dataclass(frozen=True)
class _Bases(Alphabet):
    """Letters, whose codes are their sets of bases."""

    def codes(self, data: Array) -> Array:
        return _base_sets(data)

    def differ(self, codes: Array, query: Array) -> Array:
        """Whether the data's set has a base that the query's does not allow."""
        return (codes & ~query).astype(bool)

    def signs(self, codes: Array) -> Array:
        return look_up(np.resize(_SIGNS, 256), codes)


class _PreparedBases(PreparedSymbols):
    """One strand of a query, as uint8 `(m,)` sets of bases."""

    def __init__(self, sets: np.ndarray, query: Query) -> None:
        super().__init__(sets, sets == _ANY, query, _Bases())

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        letters = np.frombuffer(f"{_CODES}?".encode(), np.uint8)
        query, data = super().overlay(source, position)
        return letters[query], letters[data]


def _base_sets(letters: np.ndarray) -> np.ndarray:
    return look_up(_SETS, letters)
