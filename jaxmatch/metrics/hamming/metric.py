"""Symbols of any alphabet: bits, bytes, characters or tokens, each hashed to ±1.

One symbol makes one value, so a mismatch spoils one value wherever it lies. The hash is picked
from a small family, as the one that makes a sample of the data look most like coin flips.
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
        stretches = [sample.data for sample in samples]
        multiplier, increment = _best_hash([keys(stretch) for stretch in stretches])
        fitted = cls(multiplier, increment, any(map(text.is_text, sources)))
        return fitted, planned_score([*map(fitted.alphabet.signs, stretches)], threshold)

    @classmethod
    def sort_of(cls, source: Source) -> bool:
        return text.is_text(source)

    def suits(self, sources: Sequence[Source]) -> bool:
        return self.is_text == any(map(text.is_text, sources))

    @property
    def alphabet(self) -> Hashed:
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
            # With x64 off, `jit` has wrapped such symbols from int64.
            return y.astype(np.uint32), np.True_
        if y.dtype == np.float32 and data_dtype.itemsize == 4:
            # Single precision may have rounded symbols this large.
            return y, ~(namespace(y).isfinite(y) & (abs(y) >= 2**24)).any()
        return y, np.True_


def _best_hash(samples: list[np.ndarray]) -> tuple[int, int]:
    """The multiplier and increment that leave the least mean and correlation between neighbours."""
    joined = np.concatenate([np.zeros(1, np.uint8), *samples]).astype(np.uint16)
    pair_counts = np.bincount(joined[:-1] * 256 + joined[1:], minlength=256**2).reshape(256, 256)
    counts = pair_counts.sum(axis=0)
    counts[joined[0]] += 1
    used = np.flatnonzero(counts)
    shares, pairs = counts[used] / len(joined), pair_counts[np.ix_(used, used)] / len(joined)
    family = np.array([(a, b) for a in range(1, 256, 2) for b in (0, 43, 85)])

    def signs_of(some_keys: Array) -> np.ndarray:
        return 1.0 - 2 * ((family[:, :1] * some_keys + family[:, 1:]) >> 7 & 1)

    signs = signs_of(used)
    faults = (signs @ shares) ** 2 + ((signs @ pairs) * signs).sum(axis=1) ** 2
    # Of hashes that suit the data, take one that also suits queries unlike it. Rounding makes
    # equally good ones tie, so that like data gets the same one.
    common = sum(signs_of(list(alphabet)).mean(axis=1) ** 2 for alphabet in _COMMON_ALPHABETS)
    multiplier, increment = family[np.argmin(np.round(faults + 0.01 * common, 3))]
    return int(multiplier), int(increment)
