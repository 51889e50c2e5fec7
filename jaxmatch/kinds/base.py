"""The interface between the index and a kind of data.

An `Encoder` turns records into the stream that is sketched, and a query into `Pattern`s. A pattern
gives the `Probe`s that are sought in the sketch, and compares itself with the data directly.
"""

import abc
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

MAX_SAMPLE_RATE = 10**7
NOMINAL_RATE = 8000
"""An audio index states its query length in samples at this rate, whatever its streams' rates."""


class Source(Protocol):
    """A record's samples."""

    @property
    def data(self) -> Any: ...

    @property
    def sample_rate(self) -> int | None: ...


class Query(NamedTuple):
    """A query as the caller gave it.

    Attributes:
        values: `str`, `bytes`, or an array `(m,)` or `(m, channels)`.
        wildcards: bool `(m,)`, true where anything matches.
        sample_rate: For audio.
        threshold: The mismatch rate or the minimum score, whichever the kind of data uses.
    """

    values: Any
    wildcards: np.ndarray
    sample_rate: int | None
    threshold: float


class Probe(NamedTuple):
    """One piece of a query, ready to correlate with the stream.

    Heights are `<stream, template> / <template, template>`.

    Attributes:
        offset: Where the piece starts in the query, in stream samples.
        template: float32 or complex64 `(m,)`.
        exact: The height of an exact copy.
        floor: The lowest height of a match.
        reach: The lowest height worth a look, or None if the other pieces suffice to find a match.
        required: Whether a block must be scanned if the sketch cannot vouch for this piece there.
    """

    offset: int
    template: np.ndarray
    exact: float
    floor: float
    reach: float | None
    required: bool


class Found(NamedTuple):
    """Matches in one record: int64 positions, float64 scores, and int64 mismatches or -1."""

    positions: np.ndarray
    scores: np.ndarray
    mismatches: np.ndarray


class Pattern(abc.ABC):
    """One orientation of a query."""

    stream_length: int
    strand: str = ""

    @abc.abstractmethod
    def probes(self, longest: int) -> list[Probe]:
        """Pieces of at most `longest` stream samples; none if the sketch cannot see this query."""

    @abc.abstractmethod
    def scan(self, source: Source, start: int, stop: int) -> Found:
        """The true matches that begin in `[start, stop)`, which lies within `valid_starts`."""

    @abc.abstractmethod
    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        """The query and the data at a match, as `(m,)` arrays to draw over each other."""

    def window(self, sample_rate: int | None) -> int:
        """The length of a match, in the samples of a record at this rate."""
        return self.stream_length

    def valid_starts(self, length: int, sample_rate: int | None) -> tuple[int, int]:
        """The half-open range in which a match can begin, in a record of this length."""
        return 0, length - self.window(sample_rate) + 1


@dataclasses.dataclass(frozen=True)
class Encoder(abc.ABC):
    """How one kind of data becomes a stream. Its fields are stored with the index."""

    kind: ClassVar[str]
    threshold_name: ClassVar[str]
    default_threshold: ClassVar[float]
    either_sign: ClassVar[bool] = False
    headroom: ClassVar[float] = 1.0
    """The share of the score that the sketch is sized for, unless the caller sets its size."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The stream's."""

    @property
    def spread(self) -> int:
        """How far a peak's sidelobes reach, in stream samples."""
        return 0

    def samples_per_step(self, sample_rate: int | None) -> float:
        """A record's own samples for each sample of the stream."""
        return 1

    def stream_length(self, length: int, sample_rate: int | None) -> int:
        """The stream samples that `length` samples of a record become."""
        return length

    @abc.abstractmethod
    def fit(
        self,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        """The encoder for these records, and the score that their sketch must be planned for.

        `samples` reads scattered stretches of the records, if it is iterated. For audio,
        `query_length` is at the nominal rate.
        """

    @abc.abstractmethod
    def encode(self, source: Source, start: int, out: np.ndarray) -> None:
        """Fill `out` with the record's stream, from stream sample `start`."""

    @abc.abstractmethod
    def patterns(self, query: Query) -> list[Pattern]:
        """The query, once for each strand. Raises ValueError if it cannot be searched for."""


def read(data: Any, start: int, stop: int) -> np.ndarray:
    """`data[start:stop]` as an array. The range must lie within the data."""
    values = np.asarray(data[start:stop])
    if len(values) != stop - start:
        raise ValueError(
            f"data[{start}:{stop}] gave {len(values)} items, though len(data) is {len(data)}"
        )
    return values


def read_padded(data: Any, start: int, stop: int, dtype: np.dtype | type) -> np.ndarray:
    """`data[start:stop]` as a new array of a float `dtype`, with NaN outside the data."""
    low, high = (min(max(bound, 0), len(data)) for bound in (start, stop))
    inside = read(data, low, high)
    values = np.empty((stop - start, *inside.shape[1:]), dtype)
    before = min(max(low - start, 0), len(values))
    values[:before] = values[before + len(inside) :] = np.nan
    values[before : before + len(inside)] = inside
    return values


def pieces(length: int, longest: int) -> list[slice]:
    """The fewest equal pieces of at most `longest` that make up `length`."""
    count = -(-length // longest)
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The real inner product. `np.dot` would wake BLAS threads, which then spin beside XLA's."""
    return float((first * second.conj()).real.sum())
