"""The interface between `align` and a kind of data.

An `Aligner` holds one query. It gives the stream to cut probes from, and a `Comparison` with any
record, which checks an anchor against the data and follows the copy from one `Run` to the next.
All positions here count stream samples, within the record and within the query on its strand.
"""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source
from jaxmatch.errors import InputError
from jaxmatch.kinds.encoder import Encoder

MAX_SPEED_CHANGE = 0.1
"""As a share. The speeds to try grow with it, and film on television is only 4 % fast."""

MAX_FREQUENCY_OFFSET = 0.5
"""Cycles a sample: the whole band."""


class Ranges(NamedTuple):
    """How far a copy may be altered.

    Attributes:
        speed: The largest change of speed, as a share.
        frequency: The largest frequency offset, in cycles a sample.
    """

    speed: float
    frequency: float


class Run(NamedTuple):
    """A gapless part of an alignment: a segment of a line, from query to record positions.

    Attributes:
        query_start: Where it begins in the query.
        query_end: One past where it ends there.
        start: Where it begins in the record, which may be between two samples.
        speed: Samples of the record for each of the query.
        frequency_offset: How far the record lies above the query, in cycles a sample.
        score: The share of the symbols that agree, or the correlation, negative if inverted.
        evidence: The log of how much likelier the data is if this is a copy.
        holes: The half-open ranges of the query, within it, that the record does not share.
        model: What the `Comparison` measured of this copy, and needs in order to follow it.
    """

    query_start: int
    query_end: int
    start: float
    speed: float = 1.0
    frequency_offset: float = 0.0
    score: float = 0.0
    evidence: float = 0.0
    holes: tuple[tuple[int, int], ...] = ()
    model: Any = None

    @property
    def length(self) -> int:
        return self.query_end - self.query_start

    @property
    def end(self) -> float:
        return self.at(self.query_end)

    def at(self, query_position: float) -> float:
        """Where a position of the query lies in the record, if the run went on that far."""
        return self.start + self.speed * (query_position - self.query_start)

    def over(self, query_start: int, query_end: int) -> "Run":
        """The same line, over another range of the query."""
        return self._replace(
            query_start=query_start, query_end=query_end, start=self.at(query_start)
        )

    def within(self, query_length: int, record_length: int) -> "Run":
        """The part that lies in both. Its length is not positive if there is none."""
        first = self.query_start + int(np.ceil((-0.5 - self.start) / self.speed))
        stop = self.query_start + int(np.floor((record_length + 0.5 - self.start) / self.speed))
        return self.over(max(self.query_start, first, 0), min(self.query_end, stop, query_length))


class Comparison(abc.ABC):
    """One strand of the query against one record.

    Attributes:
        line_tolerance: How far a row's runs may lie off its one line. Infinite for symbols, whose
            rows hold insertions and deletions.
    """

    line_tolerance = math.inf

    @abc.abstractmethod
    def confirm(self, near: Run, blur: float, needed: float) -> Run | None:
        """The run that an anchor points to, or None if chance could explain it.

        Args:
            near: The anchor's piece, on the line that the anchor gives.
            blur: About how many samples that line may be off by.
            needed: Chance must give as good a run with a probability under `exp(-needed)`.
        """

    @abc.abstractmethod
    def follow(self, run: Run, direction: int) -> Run | None:
        """The next run after this one (direction 1) or before it (-1), if there is one nearby."""

    def gap_cost(self, run: Run, samples: float) -> float:
        """The evidence that must follow a run to make up for a gap of this length."""
        return 0.0

    @abc.abstractmethod
    def bridges(self, before: Run, after: Run) -> bool:
        """Whether what lies between two runs is too little, or too faint, to end a row."""

    @abc.abstractmethod
    def finish(self, runs: list[Run], bounds: tuple[int, int]) -> tuple[list[Run], float, int]:
        """A row's runs, with their ends settled; the score of all they span; and its edits, or -1.

        `bounds` is the half-open range of the record that they must stay in. A run that has holes
        was cut at them, and so must be scored again.
        """


class Aligner(abc.ABC):
    """One query, ready to be aligned with the records of one encoder.

    Attributes:
        length: The query's, in stream samples.
        own_length: The query's, in its own samples.
        sample_rate: The query's, for audio.
        ranges: How far a copy may be altered.
        channels: How many the stream interleaves.
        is_smooth: Whether a copy may lie between two samples of the stream, or in a band of it.
    """

    strands: ClassVar[tuple[str, ...]] = ("",)
    has_sign: ClassVar[bool] = True
    """Whether an inverted copy is told from an upright one."""

    is_read_by_range: ClassVar[bool] = False
    """Whether the query is read a range at a time, so that its size needs no limit."""

    has_rows: ClassVar[bool] = False
    """Whether its channels are the numbers of one vector, so that only whole rows are positions."""

    is_linear: ClassVar[bool] = True
    """Whether a row keeps to one line, so that its offset and speed place all of it."""

    is_threaded: ClassVar[bool] = False
    """Whether its comparisons are mostly long calls, which several threads can make at once."""

    shortest: ClassVar[int]
    """The fewest stream samples, in each channel, that can be told from chance."""

    shortest_repeat: ClassVar[int]
    """The least `min_length` of `repeats`, in a query length's units: twice `shortest` or so."""

    fewest_pieces: ClassVar[int] = 1
    """How many pieces a short query is cut into, where there is no index. With one, every insertion
    or deletion splits the query's only peak."""

    usual_piece: ClassVar[int]
    """The piece length to choose where there is no index, in the units of a query length."""

    usual_threshold: ClassVar[float]
    """The threshold that the sketch is then sized for."""

    clear_score: ClassVar[float] = 0.0
    """A run that scores less may be the blur of a copy that finer pieces would show."""

    false_checks: ClassVar[float]
    """How many false anchors each piece may send to be checked against the data. More find weaker
    copies, so a kind whose checks are cheap allows more."""

    length: int
    own_length: int
    sample_rate: float | None = None
    ranges: Ranges
    channels: int = 1
    is_smooth: bool = False

    @abc.abstractmethod
    def __init__(self, encoder: Encoder, query: Query, ranges: Ranges) -> None:
        """Raises ValueError or TypeError if the query cannot be aligned."""

    @classmethod
    def checked_ranges(cls, encoder: Encoder, speed: float | None, frequency: float) -> Ranges:
        """The caller's ranges, or the defaults. Raises ValueError if one does not apply."""
        for name, value in (("max_speed_change", speed), ("max_frequency_offset", frequency)):
            if value:
                raise InputError(
                    f"{name} does not apply to {encoder.kind} data, whose insertions and "
                    "deletions are found without it"
                )
        return Ranges(0.0, 0.0)

    @abc.abstractmethod
    def stream(self, strand: str, start: int, stop: int) -> np.ndarray:
        """A `(stop - start,)` range of the query's stream on one strand, after `flattening`."""

    def flattening(self, frequencies: np.ndarray) -> np.ndarray:
        """The float32 `(n,)` gains that whiten the data's stream, at `(n,)` cycles a sample."""
        return np.ones(len(frequencies), np.float32)

    @abc.abstractmethod
    def compare(self, record: Source, strand: str, piece: int) -> Comparison:
        """One strand against a record, for pieces of this length."""

    @abc.abstractmethod
    def largest_step(self, piece: int) -> int:
        """The longest insertion or deletion that is followed, in stream samples."""

    @abc.abstractmethod
    def finest_piece(self, piece: int) -> int:
        """The shortest pieces that are tried unasked where these fail, in stream samples."""


@dataclasses.dataclass(frozen=True, eq=False)
class BareSource:
    """Samples that belong to no index, as a `Source`."""

    data: Any
    sample_rate: float | None = None


def best_range(gains: np.ndarray) -> tuple[int, int]:
    """The half-open range of `(n,)` gains that has the largest sum."""
    sums = np.concatenate([[0], np.cumsum(gains, dtype=np.float64)])
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    return stop - int(np.argmin(sums[stop::-1])), stop


def holes_in(gains: np.ndarray, shortest: float, origin: int) -> tuple[tuple[int, int], ...]:
    """The ranges of `(n,)` gains that lose the most, if this long, counted from `origin`."""
    holes, ranges = [], [(0, len(gains))]
    while ranges:
        low, high = ranges.pop()
        if high - low >= shortest:
            first, stop = (low + end for end in best_range(-gains[low:high]))
            if stop - first >= shortest:
                holes.append((origin + first, origin + stop))
                ranges += [(low, first), (stop, high)]
    return tuple(sorted(holes))
