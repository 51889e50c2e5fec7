"""Symbols of any alphabet: bits, bytes, characters or tokens, each hashed to ±1.

One symbol makes one value, so a mismatch spoils one value wherever it lies. The hash is picked
from a small family, as the one that makes a sample of the data look most like coin flips.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import ClassVar, Self

import numpy as np

from jaxmatch.kinds.encoder import Encoder
from jaxmatch.kinds.patterns import Pattern
from jaxmatch.kinds.query import Query
from jaxmatch.kinds.sources import Source, read
from jaxmatch.kinds.symbols.exact import HammingPattern, allowed_mismatches
from jaxmatch.kinds.symbols.probes import Centrings
from jaxmatch.kinds.symbols.text import Text, query_symbols

_CHUNK = 2**17
"""Symbols hashed at once. Their 128 kB of signs stay in the cache from one pass to the next."""

HEADROOM = 0.8
"""The share of the score that a sketch is planned for. It is `1 / 0.8**2` times as large, but has
almost no false bins, which makes it quick."""

_SIZE_STEPS = (1.0, 0.7, 0.5, 0.35)
"""Shares of white data's score that may be planned for. They make the sketch about 1, 2, 4 or 8
times as large. Few steps mean few compilations."""

_STEP_TOLERANCE = 0.85
"""The share of a step that the data must reach to be given it. `HEADROOM` covers the shortfall."""

_BUSY_CHANGES = 0.2
"""Changes of sign for each symbol, below which data counts as partly silent. Coin flips have 0.5.
Higher would shrink the sketch of ordinary text, which `benchmarks/text.py` would show."""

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
class SymbolEncoder(Encoder):
    """A symbol's sign is the top bit of the byte `key * multiplier + increment`.

    Attributes:
        multiplier: An odd byte.
        increment: A byte.
        is_text: Whether the data is a `str`, whose positions count characters.
    """

    multiplier: int = 1
    increment: int = 0
    is_text: bool = False

    kind = "symbols"
    threshold_name = "mismatch_rate"
    default_threshold = 0.0
    headroom = HEADROOM
    counts_mismatches = True
    field_values: ClassVar = {"multiplier": range(256), "increment": range(256), "is_text": (0, 1)}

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
        stretches = [sample.data for sample in samples]
        is_text = any(isinstance(source.data, Text) for source in sources)
        multiplier, increment = _best_hash([_keys(stretch) for stretch in stretches])
        fitted = type(self)(multiplier, increment, is_text)
        return fitted, planned_score([*map(fitted.signs, stretches)], threshold)

    @classmethod
    def sort_of(cls, source: Source) -> bool:
        return isinstance(source.data, Text)

    def suits(self, sources: Sequence[Source]) -> bool:
        return self.is_text == any(isinstance(source.data, Text) for source in sources)

    def signs(self, symbols: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """int8 ±1 for `(n,)` symbols. Equal values get equal signs, whatever their dtypes."""
        out = np.empty(len(symbols), np.int8) if out is None else out
        # Four passes, a chunk at a time so that three of them stay in the cache.
        for start in range(0, len(symbols), _CHUNK):
            signs = out[start : start + _CHUNK]
            hashes = signs.view(np.uint8)
            np.multiply(_keys(symbols[start : start + _CHUNK]), self.multiplier, out=hashes)
            hashes += self.increment
            signs >>= 7
            signs |= 1
        return out

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        self.signs(read(source.data, start, start + len(out)), out)

    def patterns(self, query: Query) -> list[Pattern]:
        symbols, wildcards = query_symbols(query.values, query.wildcards, self.is_text)
        return [HammingPattern(symbols, wildcards, query.threshold, self.signs)]


def planned_score(streams: list[np.ndarray], mismatch_rate: float) -> float:
    """The score to plan for, so that queries like these int8 stretches of the stream are found."""
    white = 1 - 2 * mismatch_rate
    strengths = [
        Centrings(stream).best(allowed_mismatches(mismatch_rate, len(stream))).strength / white
        for stream in streams
    ]
    # Long runs of one symbol add no noise, so the rest of such data is easier to find.
    changes = [int(np.count_nonzero(s[1:] != s[:-1])) / max(len(s), 1) for s in streams]
    relief = math.sqrt(max(_BUSY_CHANGES / (float(np.mean(changes or [1.0])) + 1e-3), 1))
    # Stretches that no sketch could find, such as runs of one symbol, do not set the size.
    weakest = min((value for value in strengths if value > _SIZE_STEPS[-1] / 2), default=1.0)
    step = next(
        (step for step in _SIZE_STEPS if relief * weakest >= _STEP_TOLERANCE * step),
        _SIZE_STEPS[-1],
    )
    return white * step


def floats_as_integers(symbols: np.ndarray) -> np.ndarray:
    """int64 for `(n,)` floats: a whole number's value, or else the bits of its float64."""
    floats = symbols.astype(np.float64)
    with np.errstate(invalid="ignore"):
        whole = floats.astype(np.int64)
    return np.where(whole == floats, whole, floats.view(np.int64))


def _keys(symbols: np.ndarray) -> np.ndarray:
    """A uint8 for each symbol: its low byte, plus a hash of any higher ones."""
    if symbols.dtype.itemsize == 1:
        return symbols.view(np.uint8)
    if symbols.dtype.kind == "f":
        symbols = floats_as_integers(symbols)
    values = symbols.astype(np.int64, copy=False)
    # Folding the sign away gives -1 the same key as an int8 and as an int64.
    high = ((values >> 8) ^ (values >> 63)).view(np.uint64)
    # Fibonacci hashing: the multiplier is 2^64 over the golden ratio.
    mixed = (high * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(56)
    return values.astype(np.uint8) + mixed.astype(np.uint8)


def _best_hash(samples: list[np.ndarray]) -> tuple[int, int]:
    """The multiplier and increment that leave the least mean and correlation between neighbours."""
    keys = np.concatenate([np.zeros(1, np.uint8), *samples]).astype(np.int32)
    shares = np.bincount(keys, minlength=256) / len(keys)
    pairs = np.bincount(keys[:-1] * 256 + keys[1:], minlength=256**2).reshape(256, 256) / len(keys)
    family = np.array([(a, b) for a in range(1, 256, 2) for b in (0, 43, 85)])
    signs = 1.0 - 2 * ((family[:, :1] * np.arange(256) + family[:, 1:]) >> 7 & 1)
    faults = (signs @ shares) ** 2 + ((signs @ pairs) * signs).sum(axis=1) ** 2
    # Of hashes that suit the data, take one that also suits queries unlike it. Rounding makes
    # equally good ones tie, so that like data gets the same one.
    common = sum(signs[:, list(alphabet)].mean(axis=1) ** 2 for alphabet in _COMMON_ALPHABETS)
    multiplier, increment = family[np.argmin(np.round(faults + 0.01 * common, 3))]
    return int(multiplier), int(increment)
