"""A query, as a kind of data sees it.

A pattern gives the `Probe`s that are sought in the sketch, and compares itself with the data.
"""

import abc
import functools
from typing import NamedTuple

import numpy as np

from jaxmatch.kinds.sources import Source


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
    """One piece of a query, ready to correlate with the stream.

    Heights are `<stream, template> / <template, template>`.

    Attributes:
        offset: Where the piece starts in the query, in stream samples.
        template: float32 or complex64 `(m,)`.
        exact: The height of an exact copy.
        floor: The lowest height of a match.
        reach: The lowest height worth a look, or None if the other pieces suffice to find a match.
        required: Whether a block must be scanned if the sketch cannot vouch for this piece there.
        radius: How far a match may lie from its peak, if that depends on the query's spectrum.
            The larger of this and `Pattern.radius` counts.
    """

    offset: int
    template: np.ndarray
    exact: float
    floor: float
    reach: float | None
    required: bool
    radius: int = 0


class Found(NamedTuple):
    """Matches in one record: int64 positions, float64 scores, and int64 mismatches or -1."""

    positions: np.ndarray
    scores: np.ndarray
    mismatches: np.ndarray


class Pattern(abc.ABC):
    """One variant of a query. Several threads may scan with it at once.

    Attributes:
        stream_length: Its length in stream samples.
        variant: Which it is.
        either_sign: Whether a negative peak in the sketch may be a match.
        radius: How far a match may lie from its peak in the sketch, in stream samples.
        channels: A bit for each of the stream's channels in which it varies, if there are several.
        idle_sigmas: A block is searched for peaks below a probe's floor only if they would stand
            this many standard deviations above its noise.
    """

    stream_length: int
    variant = Variant()
    either_sign = False
    radius = 0
    channels = 0
    idle_sigmas = 0.0

    def probes_of(self, longest: int) -> list[Probe]:
        """`probes`, cached so that segments with the same `longest` share them."""
        if longest not in self._probes:
            self._probes[longest] = self.probes(longest)
        return self._probes[longest]

    @functools.cached_property
    def _probes(self) -> dict[int, list[Probe]]:
        return {}

    @abc.abstractmethod
    def probes(self, longest: int) -> list[Probe]:
        """Pieces of at most `longest` stream samples; none if the sketch cannot see this query."""

    @abc.abstractmethod
    def scan(self, source: Source, start: int, stop: int) -> Found:
        """The true matches that begin in `[start, stop)`, which lies within `valid_starts`."""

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

    def caveat(self, positions: int) -> str | None:
        """Why its matches among this many positions may mean nothing, if so."""
        return None

    def window(self, sample_rate: float | None) -> int:
        """The length of a match, in the samples of a record at this rate."""
        return self.stream_length

    def valid_starts(self, length: int, sample_rate: float | None) -> tuple[int, int]:
        """The half-open range in which a match can begin, in a record of this length."""
        return 0, length - self.window(sample_rate) + 1
