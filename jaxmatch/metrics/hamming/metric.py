"""Symbols of any alphabet: bits, bytes, characters or tokens, each hashed to ±1.

One symbol makes one value, so a mismatch spoils one value wherever it lies. The hash is picked
from a small family, as the one that makes a sample of the data look most like coin flips.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import ClassVar, Self

import numpy as np

from jaxmatch.backend.arrays import Array
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, on_device, read
from jaxmatch.data.text import Text, query_symbols
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics.hamming.alphabets import Hashed, keys
from jaxmatch.metrics.hamming.locator import SymbolLocator
from jaxmatch.metrics.hamming.prepared import HammingPattern, allowed_mismatches
from jaxmatch.metrics.hamming.probes import strength
from jaxmatch.metrics.prepared import Pattern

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
    """Hashes each symbol to a sign; see `Hashed`.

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
        multiplier, increment = _best_hash([keys(stretch) for stretch in stretches])
        fitted = type(self)(multiplier, increment, is_text)
        return fitted, planned_score([*map(fitted.alphabet.signs, stretches)], threshold)

    @classmethod
    def sort_of(cls, source: Source) -> bool:
        return isinstance(source.data, Text)

    def suits(self, sources: Sequence[Source]) -> bool:
        return self.is_text == any(isinstance(source.data, Text) for source in sources)

    @property
    def alphabet(self) -> Hashed:
        return Hashed(self.multiplier, self.increment)

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        self.alphabet.signs(read(source.data, start, start + len(out)), out)

    def raw_values(self, samples: Array) -> Array:
        return self.alphabet.signs(samples)

    def patterns(self, query: Query) -> list[Pattern]:
        symbols, wildcards = on_device(query.data, query.runner, as_floats=False), query.wildcards
        if symbols is None:
            symbols, wildcards = query_symbols(query.values, wildcards, self.is_text)
        return [HammingPattern(symbols, wildcards, query, self.alphabet)]

    def locator(self, threshold: float) -> SymbolLocator:
        return SymbolLocator(self.alphabet, threshold)


def planned_score(streams: list[np.ndarray], mismatch_rate: float) -> float:
    """The score to plan for, so that queries like these int8 stretches of the stream are found."""
    white = 1 - 2 * mismatch_rate
    strengths = [
        strength(stream, allowed_mismatches(mismatch_rate, len(stream))) / white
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
