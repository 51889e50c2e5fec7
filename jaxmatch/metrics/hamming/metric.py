"""The metric for symbols of any alphabet: bits, bytes, characters or tokens, each hashed to ±1.

One symbol makes one value of the stream, so a mismatch spoils one value wherever it lies. A symbol
is reduced to a byte, its *key*, and its sign is given by the top bit of the byte

    key * multiplier + increment

The sketch has least noise if the signs look like coin flips. So the multiplier and the increment
are picked from a small family, as those that bring a sample of the data closest to that.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, Self

import numpy as np

from jaxmatch.backend.arrays import Array, namespace
from jaxmatch.data import text
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, on_device, read
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.metrics.alignment import Ranges, StrandAligner
from jaxmatch.metrics.hamming.align import SymbolAligner
from jaxmatch.metrics.hamming.alphabets import Hashed, keys
from jaxmatch.metrics.hamming.base import Hamming, planned_score
from jaxmatch.metrics.hamming.prepared import PreparedSymbols
from jaxmatch.metrics.prepared import PreparedQuery

_COMMON_ALPHABETS = (
    b"\x00\x01",
    b"\x01\xff",
    b"\x01\x01\x01\x02\x02\x03\x04\x05",
    b"ACGT",
    b"0123456789",
    b"      eeeetttaaooiinnssrrhhldcum",
)
"""What a hash should balance even if the data has none of it: bits, ±1, small counts, bases, digits
and English."""

_COMMON_ALPHABETS_WEIGHT = 0.01
"""How much a hash's imbalance on those counts, where that on the data counts 1. It is small, so it
decides only between hashes that suit the data about equally."""


@dataclasses.dataclass(frozen=True)
class SymbolHamming(Hamming):
    """Hashes each symbol to a sign; see `Hashed`.

    Attributes:
        multiplier: An odd byte.
        increment: A byte.
        is_text: Whether the data is a `str`, whose positions count characters.
    """

    multiplier: int = 1
    increment: int = 0
    is_text: bool = False

    stored_values: ClassVar = {"multiplier": range(256), "increment": range(256), "is_text": (0, 1)}

    @classmethod
    def fit(
        cls,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        """Choose the hash that suits the samples, and plan a score from their signs."""
        stretches = [sample.data for sample in samples]
        multiplier, increment = _best_hash([keys(stretch) for stretch in stretches])
        fitted = cls(multiplier, increment, any(map(text.is_text, sources)))
        streams = [fitted.alphabet.signs(stretch) for stretch in stretches]
        return fitted, planned_score(streams, threshold)

    @classmethod
    def sort_of(cls, source: Source) -> bool:
        return text.is_text(source)

    def suits(self, sources: Sequence[Source]) -> bool:
        return self.is_text == any(map(text.is_text, sources))

    @property
    def alphabet(self) -> Hashed:
        """The alphabet that applies this metric's hash."""
        return Hashed(self.multiplier, self.increment)

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        self.alphabet.signs(read(source.data, start, start + len(out)), out)

    @property
    def device_values(self) -> Callable[[Array], Array]:
        return self.alphabet.signs

    def decoded_query(self, query: Query) -> Query:
        return text.decoded(query, self.is_text)

    def prepare(self, query: Query) -> PreparedQuery:
        array = on_device(query.data, query.runner, self.suits_device)
        values = query.values if array is None else array
        return PreparedSymbols(*text.query_symbols(values, query.wildcards), query, self.alphabet)

    def aligner(self, query: Query, ranges: Ranges) -> StrandAligner:
        return SymbolAligner(self, query)

    def traced_query(self, y: Array, data_dtype: np.dtype) -> tuple[Array, Array]:
        if y.ndim != 1:
            raise InputError(f"a query of symbols must have one axis, not shape {y.shape}")
        if np.iscomplexobj(y):
            raise InputTypeError("the query is complex, but the data is symbols")
        if y.dtype == np.int32 and data_dtype == np.uint32:
            # With x64 off, `jit` has wrapped int64 symbols of 2**31 or more. This cast undoes that.
            return y.astype(np.uint32), np.True_
        if y.dtype == np.float32 and data_dtype.itemsize == 4:
            # Single precision may have rounded whole numbers from 2**24 up.
            return y, ~(namespace(y).isfinite(y) & (abs(y) >= 2**24)).any()
        return y, np.True_


def _best_hash(samples: list[np.ndarray]) -> tuple[int, int]:
    """Return the multiplier and increment that make samples of uint8 keys most like coin flips.

    A hash costs the squared mean of the signs, plus the squared mean product of neighbouring signs.
    Both come from the frequencies of keys and of pairs, so the samples are read only once.
    """
    joined = np.concatenate([np.zeros(1, np.uint8), *samples]).astype(np.uint16)
    pair_counts = np.bincount(joined[:-1] * 256 + joined[1:], minlength=256**2).reshape(256, 256)
    counts = pair_counts.sum(axis=0)
    counts[joined[0]] += 1  # Every other key was counted as the second of a pair.
    used = np.flatnonzero(counts)
    key_fractions = counts[used] / len(joined)
    pair_fractions = pair_counts[np.ix_(used, used)] / len(joined)
    family = np.array([(odd, increment) for odd in range(1, 256, 2) for increment in (0, 43, 85)])
    multipliers, increments = family[:, :1], family[:, 1:]

    def signs_of(some_keys: Array) -> np.ndarray:
        """Return the sign that each hash gives each key, as `(hashes, keys)`."""
        top_bits = ((multipliers * some_keys + increments) >> 7) & 1
        return 1.0 - 2 * top_bits

    signs = signs_of(used)
    costs = (signs @ key_fractions) ** 2 + ((signs @ pair_fractions) * signs).sum(axis=1) ** 2
    # Of hashes that suit the data, take one that also suits queries unlike it. Rounding makes
    # equally good ones tie, so that similar data gets the same one.
    imbalances = sum(signs_of(list(alphabet)).mean(axis=1) ** 2 for alphabet in _COMMON_ALPHABETS)
    best = np.argmin(np.round(costs + _COMMON_ALPHABETS_WEIGHT * imbalances, 3))
    multiplier, increment = family[best]
    return int(multiplier), int(increment)
