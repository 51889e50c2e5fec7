"""The interface of a query that a metric has prepared.

A prepared query serves both halves of a search. Its *probes* are correlated with the sketch, to
find where matches may be. Its *kernel* scores windows of the data exactly. The same object is made
on the host for `search`, and inside a trace for `locate`: it does all its work through a `Runner`.
"""

import abc
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxmatch.backend.arrays import Array
from jaxmatch.backend.runner import NUMPY, Call, Runner
from jaxmatch.data.sources import Passage, Source


class Probe(NamedTuple):
    """One piece of a query, ready to be correlated with the stream; or with a leading axis, all.

    The *height* of a window is `<stream, template> / <template, template>`.

    Attributes:
        offset: Where the piece starts in the query, in values of the stream.
        length: The piece's length, in values of the stream.
        template: float32 or complex64 `(m,)`, with zeros past the length.
        exact: The height of an exact copy; 0 if the piece says nothing.
        floor: The lowest height that a match can have.
        reach: The lowest height that is worth checking, where the sketch has margin to spare.
        is_sought: False if the other pieces are enough to find any match.
        required: Whether a block must be scanned if the sketch could miss this piece there.
        radius: How far a match may lie from its peak, if that depends on the query's spectrum.
            The larger of this and `PreparedQuery.radius` counts.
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
        """Split all the pieces into one `Probe` each, leaving out those that say nothing.

        The list is empty if a required piece says nothing, since the sketch then proves nothing.
        """
        names = [name for name in self._fields if name != "template"]
        columns = [np.asarray(getattr(self, name)).tolist() for name in names]
        rows = zip(*columns, strict=True)
        probes = [Probe(template=None, **dict(zip(names, row, strict=True))) for row in rows]
        if any(probe.required and not probe.exact for probe in probes):
            return []
        return [
            probe._replace(template=self.template[number])
            for number, probe in enumerate(probes)
            if probe.exact
        ]


class Found(NamedTuple):
    """Matches in one record: int64 positions, float64 scores, and int64 mismatches or -1."""

    positions: np.ndarray
    scores: np.ndarray
    mismatches: np.ndarray

    @classmethod
    def scored(cls, positions: np.ndarray, scores: np.ndarray) -> "Found":
        """Return matches whose mismatches are not counted."""
        return cls(positions, scores.astype(float), np.full(len(positions), -1))

    @classmethod
    def joined(cls, parts: Iterable["Found"]) -> "Found":
        """Return these matches end to end."""
        listed = list(parts) or [NOTHING]
        if len(listed) == 1:
            return listed[0]
        return cls(*map(np.concatenate, zip(*listed, strict=True)))


NOTHING = Found(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))


class BoundedRanges(NamedTuple):
    """Half-open ranges of one record's windows, as int64 `(n,)` starts and stops, in elements.

    `bounds` is float `(n,)`: no match in a range has a score of a greater magnitude. It is infinite
    where the kernel could learn nothing.
    """

    starts: np.ndarray
    stops: np.ndarray
    bounds: np.ndarray


class Windows(NamedTuple):
    """The windows of one record in which one kernel's matches are wanted. Positions are elements.

    Attributes:
        kernel: The `WindowKernel`.
        start: The first window's position.
        stop: One past the last window's position.
        limits: The half-open range of the windows that exist, as neighbours of a peak.
        to_beat: A match whose score has a smaller magnitude may be left out, if that saves work.
    """

    kernel: Any
    start: int
    stop: int
    limits: tuple[int, int]
    to_beat: float = 0.0


class Judge(NamedTuple):
    """Scores a fixed number of neighbouring windows, inside a trace.

    Attributes:
        matches: Takes the elements that the windows cover, and the half-open range of the windows
            that exist. Returns `(windows,)` flags and scores. The neighbours at each end of the
            windows never match.
        windows: How many windows it takes.
        dtype: The type of the scores.
    """

    matches: Callable[[Array, Array, Array], tuple[Array, Array]]
    windows: int
    dtype: Any


class WindowKernel(abc.ABC):
    """Compares windows of data with one query, for the scan driver. It is thread-safe.

    Attributes:
        neighbours: Windows on each side that a match must beat, and so that must be read too.
        width: The query's length, in elements.
        fits_a_device: Whether the query has a type that a device can hold.
    """

    neighbours: ClassVar[int] = 1
    width: int
    fits_a_device = True

    @property
    @abc.abstractmethod
    def key(self) -> Hashable:
        """Kernels of one call whose keys are equal can share the work on the data."""

    @abc.abstractmethod
    def max_windows(self, runner: Runner) -> int:
        """Return the most windows that one `scan` can take. It is the same for equal keys."""

    @staticmethod
    @abc.abstractmethod
    def scan(runner: Runner, data: Passage, batch: Sequence[Windows]) -> Sequence[Any]:
        """Return a result for each of a batch, which has one key and one `start`."""


class PruningKernel(WindowKernel):
    """Rules out most windows for less than a scan's cost. What is left is `BoundedRanges`."""

    neighbours = 0


class ScanKernel(WindowKernel):
    """Scores windows exactly. Its results are the matches, as `Found`."""

    @abc.abstractmethod
    def judge(self) -> Judge:
        """Return what scores a few windows inside a trace."""


class PreparedQuery(abc.ABC):
    """One strand of a query, as a fitted metric seeks it.

    Attributes:
        stream_length: Its length, in values of the stream.
        faults: Each reason why it might be impossible to seek, with a bool scalar that says
            whether that holds. A search raises it, and `locate` gives a status.
        runner: Where its probes are made.
        either_sign: Whether a negative peak in the sketch may be a match.
        radius: How far a match may lie from its peak in the sketch, in values of the stream.
        varying_channels: bool `(channels,)`: those of its channels that a dropout would hide.
        below_floor_sigmas: Peaks below a probe's floor are sought in a block only if they would
            stand this many standard deviations above its noise.
        scan_work: What scanning for it costs, as a multiple of its kind's `scan_cost`.
        shares_scans: Whether much of that is work on the data alone, which a batch does once.
    """

    stream_length: int
    faults: Mapping[str, Array]
    runner = NUMPY
    either_sign = False
    radius = 0
    varying_channels: Array = np.zeros(1, bool)
    below_floor_sigmas = 0.0
    scan_work = 1.0
    shares_scans = True

    @property
    def pruned_work(self) -> float:
        """What a scan costs with its `pruner`, as a fraction of what it costs without."""
        return 1.0

    @property
    def pruner(self) -> PruningKernel | None:
        """What rules out ranges before they are scanned, if anything can. It loses no match."""
        return None

    @abc.abstractmethod
    def probing(self, longest: int) -> Call:
        """Return the call that makes the `Probe` of all its pieces, each of at most this length."""

    @abc.abstractmethod
    def kernel(self, sample_rate: float | None) -> ScanKernel:
        """Return what compares it with a record at this rate."""

    @abc.abstractmethod
    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the query and the data at a match, as `(m,)` arrays to draw over each other."""

    def chance_heights(self, probe: Probe, starts: np.ndarray) -> np.ndarray:
        """Return the standard deviation of a probe's height in unrelated data, at `(n,)` starts.

        It is zero unless some positions in a block are noisier than the block's bins show.
        """
        return np.zeros(len(starts))

    def estimates(self, heights: np.ndarray) -> np.ndarray:
        """Return the scores to report for unverified peaks, from heights over an exact copy's."""
        return np.minimum(np.abs(heights), 1)

    def sought_pieces(self, pieces: int) -> int:
        """Return how many of so many pieces, at most, are sought in the sketch."""
        return pieces

    def caveat(self, positions: int) -> str | None:
        """Return why its matches among this many positions may mean nothing, if they may."""
        return None
