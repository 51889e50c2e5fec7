"""An index's settings, and the layout of its blocks.

The settings say what the index was asked to find. Indexes merge if, and only if, theirs agree.
"""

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

_MIN_USUAL_BLOCK_LENGTH = 2**18
"""Samples in the shortest block of a long stream. With shorter ones, a short query's search would
spend its time on the fixed cost of each block."""

_MIN_BLOCK_LENGTH = 2**15
"""Samples below which a short stream's block is not halved. Each new length is a new plan to
compile."""

_MIN_QUERIES_PER_BLOCK = 16
"""Query lengths below which a short stream's block is not halved. At 16, the overlap is already an
eighth of the block."""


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
        """Return the settings as a dict, with `threshold` named `mismatch_rate` or `min_score`."""
        names = {"threshold": kind_named(self.kind).metric.threshold_name}
        return {names.get(name, name): value for name, value in dataclasses.asdict(self).items()}


PLAN_OPTIONS = tuple(field.name for field in dataclasses.fields(Settings)[3:])
"""The keywords that `Index.build` and `find` pass on to `make_plan`."""


class Layout(NamedTuple):
    """How a stream is cut into overlapping blocks. All lengths are in samples of the stream.

    Block k starts at `k * hop`. Any stretch of up to `overlap` lies whole in one block. A match in
    an overlap may be seen by two blocks, so each position is *owned* by just one, which reports it.
    """

    stream_length: int
    block_length: int
    overlap: int

    @classmethod
    def choose(
        cls, stream_length: int, query_length: int, sizing: Sizing, channels: int
    ) -> "Layout":
        """Return the layout for a stream of this length, and queries of `query_length` or more.

        A block is as many queries long as suits the metric, within limits. For a short stream it is
        halved for as long as the stream still fits.
        """
        wanted = max(sizing.queries_per_block * query_length, _MIN_USUAL_BLOCK_LENGTH)
        block_length = min(wanted, MAX_BLOCK_LENGTH)
        shortest = max(stream_length, _MIN_QUERIES_PER_BLOCK * query_length, _MIN_BLOCK_LENGTH)
        while block_length // 2 >= shortest:
            block_length //= 2
        # A longer query is cut into pieces of one to two query lengths.
        overlap = 2 * query_length
        # Every block begins with the first of the channels that a stream interleaves.
        block_length -= (block_length - overlap) % channels
        return cls(stream_length, block_length, overlap)

    def open_ended(self) -> "Layout":
        """Return this layout, with one more block if the stream ends in the last one's overlap.

        Another stream can then continue this one, since no block that they share is missing.
        """
        if self.stream_length <= self.blocks * self.hop:
            return self
        return self._replace(stream_length=self.blocks * self.hop + self.overlap + 1)

    @property
    def hop(self) -> int:
        """The distance between the starts of neighbouring blocks."""
        return self.block_length - self.overlap

    @property
    def blocks(self) -> int:
        """The number of blocks that cover the stream, which is at least one."""
        return max(1, -(-(self.stream_length - self.overlap) // self.hop))

    def owned(self, block: int) -> tuple[int, int]:
        """Return the half-open range of stream positions at which `block` reports matches.

        That is its first `hop` positions. The last block's range runs to the stream's end, and the
        first block's begins before 0, for a match that overhangs the start.
        """
        start = block * self.hop if block else -self.overlap
        stop = self.stream_length if block == self.blocks - 1 else (block + 1) * self.hop
        return start, stop

    def is_own(self, block: Any, positions: Any, slack: int) -> Any:
        """Return a mask of the positions that `block` owns, with `slack` more on each side.

        `positions` is a JAX or NumPy array that counts from the block's start. At other positions
        the block may see only part of a match, and its neighbour sees the whole.
        """
        is_early, is_late = positions < -slack, positions >= self.hop + slack
        return ~(is_early & (block > 0)) & ~(is_late & (block < self.blocks - 1))


def make_settings(
    kind: str, query_length: int, threshold: float, options: dict[str, Any]
) -> Settings:
    """Return settings from a caller's keywords, with NumPy scalars made plain for storage.

    Raises InputError if the query length is too long, or the sample gain is invalid.
    """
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
    """Raise unless the gain is a finite number of at least 1.

    A gain between 0 and 1 gets its own message: an index of short data can show such a gain, and a
    caller may have copied it from there.
    """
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
    """Return whichever of `mismatch_rate` and `min_score` this kind of data uses.

    If that is None, the result is `default`, or failing that the kind's own default. Raises
    InputError if the other one was given.
    """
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
