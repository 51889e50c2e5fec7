"""Folding the data as a source of candidates, for a search that has no sketch.

With the data available, the paper's first step is enough. Cut a stretch of the stream into R rows,
and add them up. Correlating that one row with a probe, circularly, gives in each *bin* the sum of
the heights of R windows:

    bin[i] = sum over r of height[i + r * row length]

That costs one addition for each value, and a transform that is R times shorter than a scan's. A
match lifts its bin above the noise of the other windows, which grows as the root of R. The R
windows of each high bin are then told apart by their own heights, so no phases or decoder are
needed. The floor is the sketch's, and the noise is measured in each stretch. A stretch in which a
match at the floor could be lost is proposed whole.

An inverted copy could cancel a match that shares its bin. So each stretch is folded twice, at two
row lengths, and no two of its windows share a bin in both. A high bin in either is checked.

`core.fold` does the same sums for a sketch, with a phase for each row. These need no plan, run in
NumPy, and compile nothing.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.runner import NUMPY, Runner
from jaxmatch.core import budget
from jaxmatch.data.sources import BareSource, Passage, Source
from jaxmatch.engine import costs
from jaxmatch.engine.candidates.everywhere import Everywhere
from jaxmatch.engine.candidates.ranges import Candidates, IsWanted, Proposal, blocks_under
from jaxmatch.engine.causes import Cause
from jaxmatch.engine.heap import keep_freed_memory
from jaxmatch.engine.pruning import as_ranges
from jaxmatch.engine.scan import RecordRange, bounded_ranges
from jaxmatch.engine.view import IndexView, SegmentInScope
from jaxmatch.index.sources import Entry
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.metrics.correlation import window_dots
from jaxmatch.metrics.metric import Metric
from jaxmatch.metrics.prepared import BoundedRanges, Probe, PruningKernel, Windows

_ODD_FACTORS = ((243, 729, 2187), (125, 625, 3125))
"""For each of the two folds, a row has a power of two times one of these bins. Such lengths
transform quickly, and their least common multiple is longer than any stretch."""

_CHUNK_VALUES = 2**18
"""Values that are encoded at once. With a quarter as many, the threads queue for the interpreter
and take twice as long. With more, they leave the cache before they are added."""

_NOISE_PARTS = 16
"""Parts of a row in which the noise is measured. The noisiest counts, since silence may leave
some bins quieter than others."""

_USUAL_FALSE_SIGMAS = 6.0
"""Sigmas from which a bin is checked if the floor allows. Noise passes once in 10^9 bins."""

_MIN_FALSE_SIGMAS = 4.2
"""Sigmas below which the threshold may not be lowered. Noise then passes in about every stretch."""

_MAX_HIGH_BINS = 64
"""The most bins of a stretch that are checked. More would cost as much as scanning it."""

_UNCOVERED = math.inf
"""The bound that marks a whole stretch, in which the fold could have missed a match."""


def propose_by_folding(
    view: IndexView, part: SegmentInScope, patterns: Sequence[Pattern], miss_rate: float
) -> list[Proposal]:
    """Return a proposal for each pattern: from a fold if that pays, and otherwise everywhere."""
    entries = part.segment.stream.entries
    proposals: list[Proposal] = []
    folded: list[tuple[Pattern, Candidates]] = []
    work: list[tuple[Pattern, list[RecordRange]]] = []
    kernels: dict[Pattern, _FoldKernel] = {}
    for pattern in patterns:
        everywhere = Everywhere(view, part, pattern, Cause.UNSKETCHED)
        if not costs.fold_may_pay(pattern, len(part.segment.stream)):
            proposals.append(everywhere)
            continue
        whole = everywhere.candidates(None)
        long_ranges = [span for span in whole.ranges if _is_long(span, pattern, entries)]
        if long_ranges and (kernel := _kernel_for(pattern, entries, long_ranges, miss_rate)):
            short_ranges = sorted(set(whole.ranges) - set(long_ranges))
            kernels[pattern] = kernel
            folded.append((pattern, whole._replace(ranges=short_ranges)))
            work.append((pattern, long_ranges))
        else:
            proposals.append(everywhere)
    keep_freed_memory()
    results = bounded_ranges(NUMPY, entries, work, kernels.__getitem__)
    for (pattern, unfolded), (spans, bounds) in zip(folded, results, strict=True):
        uncovered = as_ranges(spans[bounds == _UNCOVERED], pattern, entries)
        scanned = blocks_under(part.segment, [*unfolded.ranges, *uncovered])
        candidates = unfolded._replace(
            ranges=unfolded.ranges + as_ranges(spans, pattern, entries),
            scanned={block: cause for block, cause in unfolded.scanned.items() if block in scanned},
        )
        proposals.append(_FoldProposal(pattern, candidates))
    return proposals


class _FoldProposal(Proposal):
    """The candidates that folding has left for one pattern."""

    is_dense = False

    def __init__(self, pattern: Pattern, candidates: Candidates) -> None:
        self.pattern = pattern
        self._candidates = candidates

    def candidates(self, is_wanted: IsWanted | None) -> Candidates:
        return self._candidates


def _is_long(span: RecordRange, pattern: Pattern, entries: Sequence[Entry]) -> bool:
    """Return whether a range fills enough rows to be folded."""
    front_end = pattern.kind.front_end
    elements = front_end.element_count(span.stop - span.start, entries[span.number].sample_rate)
    return elements * pattern.metric.channels >= costs.MIN_FOLDED_ROWS * max(_row_lengths(pattern))


def _row_lengths(pattern: Pattern) -> tuple[int, ...]:
    """Return the values of the stream in a row of each fold. A row holds the whole query."""
    channels = pattern.metric.channels
    bins = max(pattern.prepared.stream_length // channels, costs.MIN_FOLD_BINS)
    return tuple(channels * arrays.fast_length(bins, factors) for factors in _ODD_FACTORS)


def _kernel_for(
    pattern: Pattern, entries: Sequence[Entry], ranges: list[RecordRange], miss_rate: float
) -> "_FoldKernel | None":
    """Return a kernel that folds as many rows as the data's noise allows, or None if too few."""
    prepared = pattern.prepared
    probes = prepared.runner.run(prepared.probing(prepared.stream_length)).listed()
    if not probes or not probes[0].floor > 0:
        return None
    kernel = _FoldKernel(pattern, probes[0], miss_rate)
    longest = max(ranges, key=lambda span: span.stop - span.start)
    entry = entries[longest.number]
    first, stop = (
        pattern.kind.front_end.element_count(end, entry.sample_rate) for end in longest[1:]
    )
    noise = kernel.noise_of_one_row(pattern.kind.converted(entry), first, stop)
    sigmas = probes[0].floor / max(noise, 1e-30)
    kernel.rows = costs.rows_to_fold(sigmas, min(kernel.row_lengths), miss_rate)
    return kernel if costs.fold_pays(pattern, kernel.rows) else None


class _FoldKernel(PruningKernel):
    """Finds the windows of a stretch whose heights for one probe may reach its floor.

    Attributes:
        row_lengths: The values of the stream in a row of each fold.
        rows: The most rows that are added up.
    """

    rows = 1

    def __init__(self, pattern: Pattern, probe: Probe, miss_rate: float) -> None:
        self._metric = pattern.metric
        self._probe = probe
        self._miss_sigmas = budget.miss_sigmas(miss_rate)
        self._is_complex = self._metric.dtype.kind == "c"
        self._either_sign = pattern.prepared.either_sign or self._is_complex
        self._radius = -(-max(pattern.prepared.radius, probe.radius) // self._metric.channels)
        # So scaled, the template's inner product with a window is the window's height.
        self._template = probe.values / arrays.dot(probe.values, probe.values)
        self.width = pattern.prepared.stream_length // self._metric.channels
        self.row_lengths = _row_lengths(pattern)
        self._forward, self._inverse = arrays.transforms_for(self._template, self._is_complex)
        self._spectra = {n: self._forward(self._template, n).conj() for n in self.row_lengths}

    @property
    def key(self) -> Hashable:
        return self.row_lengths, self.rows

    def max_windows(self, runner: Runner) -> int:
        # The last row is left for the ends of the last windows.
        return (self.rows - 1) * min(self.row_lengths) // self._metric.channels

    def noise_of_one_row(self, source: Source, first: int, stop: int) -> float:
        """Return the standard deviation of a height, from a few rows in `[first, stop)`."""
        channels, length = self._metric.channels, self.row_lengths[0]
        starts = np.linspace(first, stop - length // channels, costs.MIN_FOLDED_ROWS)
        rows = [
            self._metric.stream(source, start, start + length)
            for start in (starts.astype(np.int64) * channels).tolist()
        ]
        folded = np.sum(rows, axis=0, dtype=self._template.dtype)
        return self._noise(self._bins(self._forward(folded), length)) / math.sqrt(len(rows))

    @staticmethod
    def scan(runner: Runner, data: Passage, batch: Sequence[Windows]) -> list[BoundedRanges]:
        first: _FoldKernel = batch[0].kernel
        metric = first._metric
        shortest = min(windows.kernel.width for windows in batch) * metric.channels
        if metric.dropouts(data.samples.reshape(-1), data.samples.size, shortest):
            return [_whole(windows) for windows in batch]
        source = BareSource(data.samples)
        folds = [np.zeros(length, metric.dtype) for length in first.row_lengths]
        position = 0
        for chunk in _stream_chunks(metric, source):
            for fold in folds:
                _add_to_fold(fold, chunk, position)
            position += len(chunk)
        dtype = first._template.dtype
        spectra = [first._forward(fold.astype(dtype, copy=False)) for fold in folds]

        @functools.cache
        def stream() -> np.ndarray:
            """Encode the stretch again. Most have no high bin, so it was not kept."""
            return np.concatenate(list(_stream_chunks(metric, source)))

        return [windows.kernel._ranges(spectra, stream, windows) for windows in batch]

    def _ranges(
        self, spectra: list[np.ndarray], stream: Callable[[], np.ndarray], windows: Windows
    ) -> BoundedRanges:
        """Return the surroundings of the high windows, given the spectra of a stretch's folds."""
        channels = self._metric.channels
        count = windows.stop - windows.start
        places = np.empty(0, np.int64)
        for spectrum, length in zip(spectra, self.row_lengths, strict=True):
            bins = self._bins(spectrum, length)
            noise = self._noise(bins)
            # As in the sketch, peaks below the floor are sought too, as far as the noise allows.
            margin = self._miss_sigmas * noise
            usual = min(self._probe.floor - margin, _USUAL_FALSE_SIGMAS * noise)
            threshold = max(self._probe.reach - margin, usual)
            high_bins = np.flatnonzero(self._strengths(bins[:count]) > threshold)
            if not threshold >= _MIN_FALSE_SIGMAS * noise or len(high_bins) > _MAX_HIGH_BINS:
                return _whole(windows)
            for number in high_bins.tolist():
                values = stream()[number * channels : (count - 1) * channels + len(self._template)]
                heights = window_dots(values, self._template, length)
                # A window's own height has none of the other rows' noise, so half is a wide margin.
                rows = np.flatnonzero(self._strengths(heights) > threshold / 2)
                places = np.union1d(places, windows.start + number + len(bins) * rows)
        starts = np.maximum(places - self._radius, windows.start)
        stops = np.minimum(places + self._radius + 1, windows.stop)
        return BoundedRanges(starts, stops, np.ones(len(places)))

    def _bins(self, spectrum: np.ndarray, length: int) -> np.ndarray:
        """Return the sum of the heights in each bin, from the spectrum of a fold of this length."""
        return self._inverse(spectrum * self._spectra[length], length)[:: self._metric.channels]

    def _noise(self, bins: np.ndarray) -> float:
        """Return the standard deviation of the bins' noise, in each real dimension."""
        parts = bins[: len(bins) // _NOISE_PARTS * _NOISE_PARTS].reshape(_NOISE_PARTS, -1)
        dimensions = parts.shape[1] * (2 if self._is_complex else 1)
        return math.sqrt(arrays.row_energies(parts).max() / dimensions)

    def _strengths(self, heights: np.ndarray) -> np.ndarray:
        return np.abs(heights) if self._either_sign else heights


def _whole(windows: Windows) -> BoundedRanges:
    return BoundedRanges(
        np.array([windows.start]), np.array([windows.stop]), np.array([_UNCOVERED])
    )


def _stream_chunks(metric: Metric, source: Source) -> Iterator[np.ndarray]:
    """Yield all the stream of some elements, in chunks of whole frames."""
    length = len(source.data) * metric.channels
    size = max(_CHUNK_VALUES // metric.encoding.step, 1) * metric.encoding.step
    for start in range(0, length, size):
        yield metric.stream(source, start, min(start + size, length))


def _add_to_fold(fold: np.ndarray, chunk: np.ndarray, position: int) -> None:
    """Add the stream's values from this position on to a fold, wrapping round at its end.

    A stream of signs is summed as int8, which holds `costs.MAX_FOLDED_ROWS` of them.
    """
    place = position % len(fold)
    while len(chunk):
        count = min(len(chunk), len(fold) - place)
        fold[place : place + count] += chunk[:count]
        chunk = chunk[count:]
        place = 0
