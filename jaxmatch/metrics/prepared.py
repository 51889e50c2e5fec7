"""A query, as a kind of data sees it.

A pattern gives the `Probe`s that are sought in the sketch, and compares itself with the data.
"""

import abc
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.backend.arrays import Array
from jaxmatch.backend.runner import NUMPY, Call, Runner
from jaxmatch.data.sources import Source


class Variant(NamedTuple):
    """One way in which a copy may differ from the query as given.

    Attributes:
        strand: "+" or "-" for DNA, else empty.
        speed: The copy's duration over the query's.
        frequency_offset: How far the copy lies above the query, in cycles a sample.
    """

    strand: str = ""
    speed: float = 1.0
    frequency_offset: float = 0.0


class Probe(NamedTuple):
    """One piece of a query, ready to correlate with the stream; or with a leading axis, all.

    Heights are `<stream, template> / <template, template>`.

    Attributes:
        offset: Where the piece starts in the query, in stream samples.
        length: Its stream samples.
        template: float32 or complex64 `(m,)`, with zeros past the length.
        exact: The height of an exact copy; 0 if the piece says nothing.
        floor: The lowest height of a match.
        reach: The lowest height worth a look.
        is_sought: False if the other pieces suffice to find a match.
        required: Whether a block must be scanned if the sketch cannot vouch for this piece there.
        radius: How far a match may lie from its peak, if that depends on the query's spectrum.
            The larger of this and `Pattern.radius` counts.
    """

    offset: Any
    length: Any
    template: Array
    exact: Any
    floor: Any
    reach: Any
    is_sought: Any
    required: Any
    radius: Any

    @property
    def values(self) -> np.ndarray:
        """One piece's template on the host, without its padding."""
        return np.asarray(self.template)[: self.length]

    def listed(self) -> list["Probe"]:
        """Each piece that says something; none if the sketch cannot see the query."""
        columns = [np.asarray(column).tolist() for column in (*self[:2], *self[3:])]
        rows = [Probe._make((*row[:2], None, *row[2:])) for row in zip(*columns, strict=True)]
        if any(row.required and not row.exact for row in rows):
            return []
        return [row._replace(template=self.template[n]) for n, row in enumerate(rows) if row.exact]


class Found(NamedTuple):
    """Matches in one record: int64 positions, float64 scores, and int64 mismatches or -1."""

    positions: np.ndarray
    scores: np.ndarray
    mismatches: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Found"]) -> "Found":
        listed = list(parts) or [NOTHING]
        return (
            listed[0] if len(listed) == 1 else cls(*map(np.concatenate, zip(*listed, strict=True)))
        )


NOTHING = Found(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))


class Wanted(NamedTuple):
    """A pattern, and a half-open range of its `valid_starts` in one record."""

    pattern: Any
    start: int
    stop: int


class Pattern(abc.ABC):
    """One variant of a query. Several threads may scan with it at once.

    Attributes:
        stream_length: Its length in stream samples.
        variant: Which it is.
        runner: Where its probes are made.
        either_sign: Whether a negative peak in the sketch may be a match.
        radius: How far a match may lie from its peak in the sketch, in stream samples.
        channels: A bit for each of the stream's channels in which it varies, if there are several.
        idle_sigmas: A block is searched for peaks below a probe's floor only if they would stand
            this many standard deviations above its noise.
    """

    stream_length: int
    variant = Variant()
    runner = NUMPY
    either_sign = False
    radius = 0
    channels = 0
    idle_sigmas = 0.0

    @abc.abstractmethod
    def probing(self, longest: int) -> Call:
        """What gives the `Probe` of all its pieces, of at most `longest` stream samples each."""

    @abc.abstractmethod
    def scan_key(self, source: Source) -> Hashable:
        """Patterns of one call for which this is equal can be scanned for together."""

    @abc.abstractmethod
    def scan_step(self, runner: Runner, source: Source) -> int:
        """The most windows that one `scan` should take. It is the same for equal keys."""

    @staticmethod
    @abc.abstractmethod
    def scan(runner: Runner, source: Source, bank: Sequence[Wanted]) -> list[Found]:
        """The true matches of each of a bank of patterns with one key."""

    @abc.abstractmethod
    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        """The query and the data at a match, as `(m,)` arrays to draw over each other."""

    def chance_heights(self, probe: Probe, starts: np.ndarray) -> np.ndarray:
        """The standard deviation of a probe's height in unrelated data, at a block's `(n,)` starts.

        It is zero unless some positions are noisier than a block's bins show.
        """
        return np.zeros(len(starts))

    def estimates(self, scores: np.ndarray) -> np.ndarray:
        """The sketch's signed `(n,)` scores, as they are reported."""
        return np.minimum(np.abs(scores), 1)

    @property
    def scan_cost(self) -> float:
        """Roughly the seconds that `scan` takes for each sample of the data."""
        return 8e-9

    @property
    def shares_scans(self) -> bool:
        """Whether much of a scan is work on the data alone, which a bank does once."""
        return True

    def sought_pieces(self, pieces: int) -> int:
        """The most of so many pieces that are sought in the sketch."""
        return pieces

    def caveat(self, positions: int) -> str | None:
        """Why its matches among this many positions may mean nothing, if so."""
        return None

    def window(self, sample_rate: float | None) -> int:
        """The length of a match, in the samples of a record at this rate."""
        return self.stream_length

    def valid_starts(self, length: int, sample_rate: float | None) -> tuple[int, int]:
        """The half-open range in which a match can begin, in a record of this length."""
        return 0, length - self.window(sample_rate) + 1
