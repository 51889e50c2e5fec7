"""DNA and RNA: both strands, any case, and IUPAC codes.

The stream is +1 for a purine and -1 for a pyrimidine. That is balanced whatever the GC content,
and blind to transitions, the commonest substitutions.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from jaxmatch.backend.arrays import Array, namespace
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, read
from jaxmatch.data.text import query_symbols
from jaxmatch.errors import InputError
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics.hamming.alphabets import Alphabet
from jaxmatch.metrics.hamming.metric import HEADROOM, planned_score
from jaxmatch.metrics.hamming.prepared import HammingPattern
from jaxmatch.metrics.prepared import Pattern, Variant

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

_COMPLEMENTS = np.array([int(f"{bases:04b}"[::-1], 2) for bases in range(16)], np.uint8)
"""Each set's complement. Reversing its bits swaps A with T and C with G."""


@dataclasses.dataclass(frozen=True)
class DnaEncoder(Encoder):
    """A base in the data matches a code in the query that allows it. `N` in the data is unknown."""

    kind = "dna"
    threshold_name = "mismatch_rate"
    default_threshold = 0.0
    headroom = HEADROOM
    counts_mismatches = has_strands = True

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.int8)

    def fit(
        self,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        sets = [_base_sets(sample.data) for sample in samples]
        if sets and np.mean(np.concatenate(sets) == _NOT_A_BASE) > 0.5:
            raise InputError('DNA must be letters, such as "ACGT"; for numbers use kind="symbols"')
        return self, planned_score([_SIGNS.take(bases) for bases in sets], threshold)

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        out[:] = look_up(_SIGNS[_SETS], read(source.data, start, start + len(out)))

    def raw_values(self, samples: Array) -> Array:
        return look_up(_SIGNS[_SETS], samples)

    def patterns(self, query: Query) -> list[Pattern]:
        letters, wildcards = query_symbols(query.values, query.wildcards, data_is_text=False)
        sets = np.where(wildcards, np.uint8(_ANY), _base_sets(letters))
        if (sets == _NOT_A_BASE).any():
            place = int(np.argmax(sets == _NOT_A_BASE))
            raise InputError(
                f"the query has {chr(int(letters[place]) % 256)!r} at position {place}, "
                "which is neither a base nor an IUPAC code"
            )
        strands = {"+": sets, "-": _COMPLEMENTS[sets[::-1]]}
        return [_Strand(name, bases, query) for name, bases in strands.items()]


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


class _Strand(HammingPattern):
    """One strand of a query, as uint8 `(m,)` sets of bases."""

    def __init__(self, strand: str, sets: np.ndarray, query: Query) -> None:
        super().__init__(sets, sets == _ANY, query, _Bases())
        self.variant = Variant(strand)

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        letters = np.frombuffer(f"{_CODES}?".encode(), np.uint8)
        query, data = super().overlay(source, position)
        return letters[query], letters[data]


def _base_sets(letters: np.ndarray) -> np.ndarray:
    return look_up(_SETS, letters)


def look_up(table: np.ndarray, letters: Array) -> Array:
    """`table[letters]`, read-only, for a `(256,)` table of bytes and `(n,)` integers."""
    xp = namespace(letters)
    if letters.dtype.itemsize > 1:
        letters = xp.clip(letters, 0, 255).astype(np.uint8)
    if xp is not np:
        return xp.asarray(table)[letters.astype(np.uint8)]
    # Several times faster than indexing, which first widens every letter to 64 bits.
    return np.frombuffer(letters.tobytes().translate(table.tobytes()), table.dtype)
