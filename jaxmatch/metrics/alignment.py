"""The interface between `align` and a metric.

`align` finds copies of any part of a query, which may have been stretched, shifted in frequency or
edited. It cuts the query into pieces and seeks each in the sketch. A peak there is an *anchor*: a
place where a copy may be. The metric supplies the rest through two classes. A `StrandAligner` holds
one query, and gives the stream to cut the pieces from. Its `Comparison` with a record checks an
anchor against the data, and follows the copy from one `Run` to the next.

A run is a part of a copy with no insertion or deletion, so it lies on one *line*:

    record position = start + speed * (query position - query_start)

The runs that are reported together are one alignment, which is one row of the result. All positions
here count values of the stream, within the record and within the query on its strand.
"""

import abc
import math
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.data.sources import Source

MAX_SPEED_CHANGE = 0.1
"""The largest change of speed that a caller may ask for, as a fraction. The number of speeds to try
grows with it, and film on television is only 4 % fast."""

MAX_FREQUENCY_OFFSET = 0.5
"""The largest frequency offset that a caller may ask for, in cycles a sample: the whole band."""


class Ranges(NamedTuple):
    """How far a copy may be altered.

    Attributes:
        speed: The largest change of speed, as a fraction.
        frequency: The largest frequency offset, in cycles a sample.
    """

    speed: float
    frequency: float


class Run(NamedTuple):
    """A part of an alignment with no insertion or deletion, which lies on one line.

    Attributes:
        query_start: Where it begins in the query.
        query_end: One past where it ends there.
        start: Where it begins in the record, which may be between two samples.
        speed: Samples of the record for each sample of the query.
        frequency_offset: How far the record lies above the query, in cycles a sample.
        score: The fraction of the symbols that agree, or the correlation, negative if inverted.
        evidence: The log-likelihood ratio of the data, if this is a copy rather than chance.
        holes: The half-open ranges of the query, inside the run, that the record does not share.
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
        """Its length in the query."""
        return self.query_end - self.query_start

    @property
    def end(self) -> float:
        """Where it ends in the record."""
        return self.at(self.query_end)

    def at(self, query_position: float) -> float:
        """Return the position in the record that the run's line gives to any query position."""
        return self.start + self.speed * (query_position - self.query_start)

    def over(self, query_start: int, query_end: int) -> "Run":
        """Return a run on the same line that covers another range of the query."""
        return self._replace(
            query_start=query_start, query_end=query_end, start=self.at(query_start)
        )

    def within(self, query_length: int, record_length: int) -> "Run":
        """Return the part of the run that lies inside both the query and the record.

        Its length is not positive if there is no such part. It may overhang either end of the
        record by half a sample.
        """
        first = self.query_start + int(np.ceil((-0.5 - self.start) / self.speed))
        stop = self.query_start + int(np.floor((record_length + 0.5 - self.start) / self.speed))
        return self.over(max(self.query_start, first, 0), min(self.query_end, stop, query_length))


class Comparison(abc.ABC):
    """Compares one strand of the query with the data of one record.

    Attributes:
        line_tolerance: How far the runs of an alignment may lie off its one line. It is infinite
            for symbols, whose alignments hold insertions and deletions.
    """

    line_tolerance = math.inf

    @abc.abstractmethod
    def confirm(self, near: Run, blur: float, needed: float) -> Run | None:
        """Return the run that an anchor points to, or None if chance could explain it.

        Args:
            near: The anchor's piece of the query, on the line that the anchor gives.
            blur: About how many samples that line may be off by.
            needed: The significance that the run needs. Chance must give as good a run with a
                probability under `exp(-needed)`.
        """

    @abc.abstractmethod
    def follow(self, run: Run, direction: int) -> Run | None:
        """Return the next run after this one (direction 1) or before it (-1), if one is nearby."""

    def gap_cost(self, run: Run, samples: float) -> float:
        """Return the evidence that must follow a run to make up for a gap of so many samples."""
        return 0.0

    @abc.abstractmethod
    def bridges(self, before: Run, after: Run) -> bool:
        """Return whether the gap between two runs is too short or faint to end an alignment."""

    @abc.abstractmethod
    def finish(self, runs: list[Run], bounds: tuple[int, int]) -> tuple[list[Run], float, int]:
        """Settle the ends of an alignment's runs, and score it.

        `bounds` is the half-open range of the record that the runs must stay in. A run that has
        holes was cut at them, and so must be scored again.

        Returns:
            The settled runs, the score of all that they span, and the number of edits, which is -1
            if the metric counts none.
        """


class AlignTraits(NamedTuple):
    """What a metric's alignments are like.

    Attributes:
        is_linear: Whether an alignment keeps to one line, so that its offset and speed place all
            of it. Otherwise it may hold insertions and deletions.
        has_sign: Whether an inverted copy is told from an upright one.
        is_smooth: Whether a copy may lie between two values of the stream, or in only one
            frequency band of it.
    """

    is_linear: bool = True
    has_sign: bool = True
    is_smooth: bool = False


class PieceSizes(NamedTuple):
    """The lengths that a comparison works with, in elements.

    Attributes:
        usual: The usual length of a piece of the query.
        finest: The length of the shortest pieces, which are tried where the usual ones fail.
        shortest: The length of the shortest copy that can be told from chance.
    """

    usual: int
    finest: int
    shortest: int


class StrandAligner(abc.ABC):
    """One strand of a query, as a fitted metric aligns it."""

    traits = AlignTraits()

    @abc.abstractmethod
    def stream(self, start: int, stop: int) -> np.ndarray:
        """Return values `[start, stop)` of the query's stream, filtered by `flattening`."""

    def flattening(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the float32 `(n,)` gains that whiten the data, at `(n,)` cycles a sample."""
        return np.ones(len(frequencies), np.float32)

    @abc.abstractmethod
    def compare(self, record: Source, sizes: PieceSizes) -> Comparison:
        """Return the comparison of the query with a record."""

    @abc.abstractmethod
    def largest_step(self, piece: int) -> int:
        """Return the longest insertion or deletion that is followed, with pieces of this length.

        Both lengths count elements.
        """


def best_range(gains: np.ndarray) -> tuple[int, int]:
    """Return the half-open range of `(n,)` gains that has the largest sum.

    It is empty if no gain is positive.
    """
    # A range's sum is the difference of two running sums, so it best starts at the lowest so far.
    sums = np.concatenate([[0], np.cumsum(gains, dtype=np.float64)])
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    # Searching backwards gives the shortest range, where several tie.
    return stop - int(np.argmin(sums[stop::-1])), stop


def holes_in(gains: np.ndarray, shortest: float, origin: int) -> tuple[tuple[int, int], ...]:
    """Return the holes of a run: the long ranges in which the evidence is against a copy.

    The range with the most negative sum is a hole if it is long enough. If so, the two sides of it
    are searched in the same way.

    Args:
        gains: `(n,)`: the evidence for a copy at each position, negative where it is against one.
        shortest: The length of the shortest hole.
        origin: The position of the first gain, which is added to the sorted, half-open ranges.
    """
    holes = []
    pending = [(0, len(gains))]
    while pending:
        low, high = pending.pop()
        if high - low >= shortest:
            first, stop = (low + end for end in best_range(-gains[low:high]))
            if stop - first >= shortest:
                holes.append((origin + first, origin + stop))
                pending += [(low, first), (stop, high)]
    return tuple(sorted(holes))
