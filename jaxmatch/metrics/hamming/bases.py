"""The metric for the bases of DNA and RNA, in either case, and with IUPAC codes.

Each letter stands for a *set* of bases, held as the bits A = 1, C = 2, G = 4 and T = 8. A letter in
the data matches one in the query if the query's set holds all of its bases.

The stream is +1 for a purine (A or G) and -1 for a pyrimidine (C or T). That is balanced whatever
the GC content, and blind to transitions, the commonest substitutions.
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

_LETTER_OF_SET = "?ACMGRSVTWYHKDBN?"
"""The IUPAC code of each set of bases, with "?" for the empty set and for `_NOT_A_BASE`."""

_ANY_BASE = 15
"""The set of all four bases: `N`, or a wildcard."""

_NOT_A_BASE = 16
"""A fifth bit, for any other byte. No set in a query has it, so it matches none."""

_SET_OF_LETTER = np.full(256, _NOT_A_BASE, np.uint8)
"""The set of bases that each byte stands for. Case is ignored, and U is T."""
for _letter in "ACGTUMRSVWYHKDBN":
    _bases = _LETTER_OF_SET.index(_letter.replace("U", "T"))
    _SET_OF_LETTER[[ord(_letter), ord(_letter.lower())]] = _bases

_SIGN_OF_SET = np.array([(code in "AGR") - (code in "CTY") for code in _LETTER_OF_SET], np.int8)
"""Each set's value in the stream: 0 if it mixes purines and pyrimidines, or is `_NOT_A_BASE`."""

_UPPER_CASE = np.frombuffer(bytes(range(256)).upper().replace(b"U", b"T"), np.uint8)
"""Each letter as `align` compares it. Case is ignored and U is T, but a code equals only itself."""


@dataclasses.dataclass(frozen=True)
class BaseHamming(Hamming):
    """A base in the data matches a code in the query that allows it.

    `N` in the data is an unknown base, so it matches only `N` or a wildcard.
    """

    @classmethod
    def fit(
        cls,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        """Plan a score, with nothing to learn. Raises InputError if most symbols are not bases."""
        sets = [_base_sets(sample.data) for sample in samples]
        if sets and np.mean(np.concatenate(sets) == _NOT_A_BASE) > 0.5:
            raise InputError('DNA must be letters, such as "ACGT"; for numbers use kind="symbols"')
        return cls(), planned_score([_SIGN_OF_SET.take(bases) for bases in sets], threshold)

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        out[:] = self.device_values(read(source.data, start, start + len(out)))

    @property
    def device_values(self) -> Callable[[Array], Array]:
        return functools.partial(look_up, _SIGN_OF_SET[_SET_OF_LETTER])

    def decoded_query(self, query: Query) -> Query:
        return decoded(query, data_is_text=False)

    def prepare(self, query: Query) -> PreparedQuery:
        return _PreparedBases(_query_sets(query), query)

    def aligner(self, query: Query, ranges: Ranges) -> StrandAligner:
        _query_sets(query)  # Called only to raise if a letter is neither a base nor a code.
        return SymbolAligner(self, query, functools.partial(look_up, _UPPER_CASE))


def _query_sets(query: Query) -> np.ndarray:
    """Return the uint8 `(m,)` sets of bases that a query allows. Raises if a letter is no code."""
    letters, wildcards = query_symbols(query.values, query.wildcards)
    sets = np.where(wildcards, np.uint8(_ANY_BASE), _base_sets(letters))
    if (sets == _NOT_A_BASE).any():
        place = int(np.argmax(sets == _NOT_A_BASE))
        raise InputError(
            f"the query has {chr(int(letters[place]) % 256)!r} at position {place}, "
            "which is neither a base nor an IUPAC code"
        )
    return sets


@dataclasses.dataclass(frozen=True)
class _Bases(Alphabet):
    """The alphabet of DNA. A letter's code is its set of bases, and a query is given as sets."""

    def codes(self, data: Array) -> Array:
        return _base_sets(data)

    def differ(self, codes: Array, query: Array) -> Array:
        """Return whether the data's set has a base that the query's does not allow, elementwise."""
        return (codes & ~query).astype(bool)

    def signs(self, codes: Array) -> Array:
        # The table is extended to every byte. No code is above `_NOT_A_BASE`.
        return look_up(np.resize(_SIGN_OF_SET, 256), codes)


class _PreparedBases(PreparedSymbols):
    """One strand of a query, as uint8 `(m,)` sets of bases."""

    def __init__(self, sets: np.ndarray, query: Query) -> None:
        super().__init__(sets, sets == _ANY_BASE, query, _Bases())

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the query and the data at a match as letters, rather than as sets."""
        letters = np.frombuffer(_LETTER_OF_SET.encode(), np.uint8)
        query, data = super().overlay(source, position)
        return letters[query], letters[data]


def _base_sets(letters: np.ndarray) -> np.ndarray:
    """Return the uint8 set of bases that each letter stands for."""
    return look_up(_SET_OF_LETTER, letters)
