"""What an index was asked to find. Indexes merge if, and only if, these agree."""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxmatch import checks
from jaxmatch.errors import InputError
from jaxmatch.kinds import Kind, kind_named
from jaxmatch.metrics.metric import Sizing

MAX_QUERY_LENGTH = 2**24
"""Samples. Blocks overlap by two query lengths, which is at most a quarter of the longest block."""

MAX_BLOCK_LENGTH = 2**27
"""Samples in a block: 512 MiB of float32. A block is held whole while it is sketched, so this
bounds a build's memory."""

_USUAL_SHORTEST_BLOCK = 2**18
"""Samples in the shortest block of a long stream. With shorter ones, a short query's search would
spend its time on the fixed cost of each block."""

_SHORTEST_BLOCK, _FEWEST_QUERIES_A_BLOCK = 2**15, 16
"""How far a short stream's block may shrink, in samples and in query lengths. Each new length is a
new plan to compile, and at 16 query lengths the overlap is already an eighth of the block."""


@dataclasses.dataclass(frozen=True)
class Settings:
    """An index's settings. All but the first three are `make_plan`'s keywords.

    Attributes:
        kind: The name of one of `KINDS`.
        query_length: The shortest query to size for; for audio, in samples at the nominal rate.
        threshold: The mismatch rate or the minimum score, whichever the kind uses.
    """

    kind: str
    query_length: int
    threshold: float
    miss_rate: float = 1e-6
    sample_gain: float | None = None
    seed: int = 0
    stages: int | None = None
    branches: int | None = None
    geometry: str = "smooth"

    @property
    def spelled_length(self) -> str:
        """The query length as a caller would give it."""
        return kind_named(self.kind).takes.as_argument(self.query_length)

    def named(self) -> dict[str, Any]:
        """The settings under the names that callers know them by."""
        names = {"threshold": kind_named(self.kind).metric.threshold_name}
        return {names.get(name, name): value for name, value in dataclasses.asdict(self).items()}


PLAN_OPTIONS = tuple(field.name for field in dataclasses.fields(Settings)[3:])
"""The keywords that `Index.build` and `find` pass on to `make_plan`."""


class Layout(NamedTuple):
    """How a stream is cut into blocks. Any stretch of up to `overlap` lies whole in one of them."""

    stream_length: int
    block_length: int
    overlap: int

    @classmethod
    def choose(
        cls, stream_length: int, query_length: int, sizing: Sizing, channels: int
    ) -> "Layout":
        """Blocks of as many queries as suit the metric; halved while a short stream fits."""
        wanted = max(sizing.queries_per_block * query_length, _USUAL_SHORTEST_BLOCK)
        block_length = min(wanted, MAX_BLOCK_LENGTH)
        shortest = max(stream_length, _FEWEST_QUERIES_A_BLOCK * query_length, _SHORTEST_BLOCK)
        while block_length // 2 >= shortest:
            block_length //= 2
        # A longer query is cut into pieces of one to two query lengths.
        overlap = 2 * query_length
        # Every block begins with the first of the channels that a stream interleaves.
        return cls(stream_length, block_length - (block_length - overlap) % channels, overlap)

    def open_ended(self) -> "Layout":
        """This layout, with one more block if the stream ends in the last one's overlap.

        Another stream can then continue this one, since no block that they share is missing.
        """
        if self.stream_length <= self.blocks * self.hop:
            return self
        return self._replace(stream_length=self.blocks * self.hop + self.overlap + 1)

    @property
    def hop(self) -> int:
        return self.block_length - self.overlap

    @property
    def blocks(self) -> int:
        return max(1, -(-(self.stream_length - self.overlap) // self.hop))

    def owned(self, block: int) -> tuple[int, int]:
        """The half-open range of stream positions that `block` answers for."""
        start = block * self.hop if block else -self.overlap
        return start, self.stream_length if block == self.blocks - 1 else (block + 1) * self.hop

    def is_own(self, block: Any, positions: Any, slack: int) -> Any:
        """Which JAX or NumPy positions within a block it answers for, give or take `slack`.

        Elsewhere it sees only part of a copy, and its neighbour sees the whole.
        """
        is_early, is_late = positions < -slack, positions >= self.hop + slack
        return ~(is_early & (block > 0)) & ~(is_late & (block < self.blocks - 1))


def make_settings(
    kind: str, query_length: int, threshold: float, options: dict[str, Any]
) -> Settings:
    """Settings from a caller's keywords, with NumPy scalars made plain for storage."""
    if query_length > MAX_QUERY_LENGTH:
        limit, given = map(kind_named(kind).takes.spell, (MAX_QUERY_LENGTH, query_length))
        raise InputError(
            f"query_length must be at most {limit}, not {given}; "
            "longer queries still work on an index sized for that"
        )
    plain = {name: v.item() if isinstance(v, np.generic) else v for name, v in options.items()}
    if plain.get("sample_gain") is not None:
        _check_sample_gain(plain["sample_gain"])
    return Settings(kind, max(query_length, 1), threshold, **plain)


def _check_sample_gain(gain: Any) -> None:
    """Raise unless it is at least 1. An index of short data can itself show less than that."""
    if isinstance(gain, numbers.Real) and 0 < float(gain) < 1:
        raise InputError(
            f"sample_gain must be at least 1, which gives the largest sketch, not {gain:g}. An "
            "index of short data shows a lower gain than it was planned for, which is "
            "index.plan.sample_gain"
        )
    checks.number_in("sample_gain", gain, 1, math.inf, "[)")


def threshold_for(
    kind: Kind, mismatch_rate: Any, min_score: Any, default: float | None = None
) -> float:
    """The threshold that the caller gave, if it suits this kind; else `default`, or the kind's."""
    mismatch_rate, min_score = checks.thresholds(mismatch_rate, min_score)
    given = {"mismatch_rate": mismatch_rate, "min_score": min_score}
    wanted = kind.metric.threshold_name
    threshold = given.pop(wanted)
    for name, value in given.items():
        if value is not None:
            raise InputError(f"{name} does not apply to {kind.name} data: give {wanted}")
    if threshold is not None:
        return threshold
    return kind.defaults.threshold if default is None else default
