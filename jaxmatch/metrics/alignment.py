"""The interface between `align` and a metric.

A `StrandAligner` holds one query. It gives the stream to cut probes from, and a `Comparison` with
any record, which checks an anchor against the data and follows the copy from one `Run` to the next.
All positions here count stream samples, within the record and within the query on its strand.
"""

import abc
import math
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.data.sources import Source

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


class AlignTraits(NamedTuple):
    """What a metric's alignments are like.

    Attributes:
        is_linear: Whether an alignment keeps to one line, so that its offset and speed place all
            of it. Otherwise it may hold insertions and deletions.
        has_sign: Whether an inverted copy is told from an upright one.
        is_smooth: Whether a copy may lie between two values of the stream, or in one band of it.
    """

    is_linear: bool = True
    has_sign: bool = True
    is_smooth: bool = False


class PieceSizes(NamedTuple):
    """The lengths that a comparison works with, in elements.

    Attributes:
        usual: That of a piece of the query.
        finest: That of the shortest piece that is tried.
        shortest: That of the shortest stretch that can be told from chance.
    """

    usual: int
    finest: int
    shortest: int


class StrandAligner(abc.ABC):
    """One strand of a query, as a fitted metric aligns it."""

    traits = AlignTraits()

    @abc.abstractmethod
    def stream(self, start: int, stop: int) -> np.ndarray:
        """Return `[start, stop)` of the query's stream, after `flattening`."""

    def flattening(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the float32 `(n,)` gains that whiten the data, at `(n,)` cycles a sample."""
        return np.ones(len(frequencies), np.float32)

    @abc.abstractmethod
    def compare(self, record: Source, sizes: PieceSizes) -> Comparison:
        """Return the comparison of the query with a record."""

    @abc.abstractmethod
    def largest_step(self, piece: int) -> int:
        """Return the longest insertion or deletion that is followed. Both count elements."""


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
