"""The dense scan of a signal: a cheap bound rules out most windows, and the rest are scored.

The bound costs one correlation in single precision, and never rules out a match. Queries of about
one length share the data's spectra. Scores are in double precision on the host.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.runner import NUMPY, TRACING, Call, Runner, rounded_length
from jaxmatch.data.gaps import FULL_OVERLAP
from jaxmatch.data.sources import Passage
from jaxmatch.metrics import correlation as correlate
from jaxmatch.metrics.correlation import GROUP, Tiles
from jaxmatch.metrics.peaks import local_peaks
from jaxmatch.metrics.pearson import scan_bounds
from jaxmatch.metrics.pearson import scores as pearson
from jaxmatch.metrics.pearson.scores import PearsonQuery, for_channels
from jaxmatch.metrics.prepared import Found, Judge, ScanKernel, Windows

FEW_WINDOWS = (16, 80)
"""The counts that a device scores directly: those around a white query's peak, and a group with its
neighbours."""

_SCORED_AT_ONCE = 2**17
"""Windows, unless a tile has more. Scoring takes about 100 bytes for each."""

_WINDOWS_A_CALL = 2048
"""About as many windows as can be scored in the time of one more call."""

_KERNELS_KEPT = 3
"""Sizes of tile for which a query keeps its kernel. Many short records would otherwise add up."""


class PeakRule(NamedTuple):
    """How channels' correlations make one score. Static.

    Attributes:
        takes_strongest: The largest magnitude; else the mean of the channels that are not dead.
        either_sign: Whether a real mean's magnitude is what must reach the threshold.
    """

    takes_strongest: bool
    either_sign: bool

    def combine(self, scores: Array, shares: Array) -> Array:
        """Real `(n,)` scores, from `(channels, n)`. None exceeds the largest of its channels'."""
        xp = arrays.namespace(scores)
        if self.takes_strongest:
            return xp.abs(scores).max(axis=0)
        mean = scores.sum(axis=0) / xp.maximum((shares > 0).sum(axis=0, dtype=shares.dtype), 1)
        if not np.iscomplexobj(mean):
            return mean
        return xp.where(mean == 0, 0, xp.abs(xp.where(mean == 0, 1, mean)))


def pearson_query(static: None, standard: Array) -> PearsonQuery:
    """From standardised `(m, channels)` samples, with NaN for wildcards."""
    return arrays.vmap(standard, PearsonQuery.of, standard.T)


def channel_scores(
    query: PearsonQuery, data: Array, passes: int | None = None
) -> tuple[Array, Array]:
    """`pearson.all_scores` for `(n,)` or `(n, channels)` data: `(channels, n - m + 1)`."""
    dtype = arrays.namespace(data).result_type(data, query.values)
    query = query._replace(values=query.values.astype(dtype, copy=False))
    data = data.reshape(len(data), -1)

    def of_channel(samples: Array, *fields: Array) -> tuple[Array, Array]:
        return pearson.all_scores(PearsonQuery(*fields), samples.astype(dtype), passes)

    return arrays.in_turn(of_channel, data.T, *for_channels(query, data.shape[1]))


def window_peaks(
    rule: PeakRule, query: PearsonQuery, data: Array, min_score: Array, first: Array, stop: Array
) -> tuple[Array, Array, Array]:
    """Which windows are local maxima that reach `min_score`, and their scores: `(n - m + 1,)`.

    A window that is partly missing must score higher, as if its missing part held noise. Windows
    outside `[first, stop)` do not exist, and the two at the ends of the data are only neighbours.
    The third result is a bool: whether single precision may have let in a peak, or moved one.
    """
    xp, (scores, shares) = arrays.namespace(data), channel_scores(query, data)
    evidence = rule.combine(scores * xp.sqrt(xp.minimum(shares / FULL_OVERLAP, 1)), shares)
    evidence = xp.abs(evidence) if rule.either_sign else evidence
    is_peak, is_close = local_peaks(evidence, min_score, first, stop)
    return is_peak, xp.clip(rule.combine(scores, shares), -1, 1), is_close


def _with_kernel(spare: int, query: PearsonQuery) -> PearsonQuery:
    spectra = functools.partial(correlate.piece_spectra, spare)
    return query._replace(kernel=arrays.vmap(query.values, spectra, query.values))


def _may_match(
    tiles: Tiles, bank: Sequence[scan_bounds.ScanKernel], data: Array, min_score: Array
) -> Array:
    return scan_bounds.group_bounds(tiles, bank, data) >= min_score - 1e-6


class PearsonKernel(ScanKernel):
    """Scores windows of a signal against a query. It keeps what it has made for each runner.

    Args:
        samples: Standardised `(m, channels)`, with NaN for wildcards; on a device, for padding too.
        width: The query's length, without padding.
        home: The runner that holds `samples`.
        rule: How its channels make one score.
        min_score: The threshold.
        is_coloured: Whether the data is, so that a peak may be wide.
    """

    def __init__(
        self,
        samples: Array,
        width: int,
        home: Runner,
        rule: PeakRule,
        min_score: float,
        is_coloured: bool = True,
    ) -> None:
        self._samples = samples
        self._home = home
        self._is_coloured = is_coloured
        self.width = width
        self.rule = rule
        self.min_score = min_score
        self._queries: dict[Hashable, PearsonQuery] = {}
        self._kernels: dict[Hashable, Any] = {}

    @property
    def key(self) -> Hashable:
        """It is shared only by queries of about one length that have no wildcard."""
        return (rounded_length(self.width), self.min_score) if self._is_whole else self

    @functools.cached_property
    def _is_whole(self) -> bool:
        return bool((np.asarray(self.query(self._home).run) == self.width).all())

    def max_windows(self, runner: Runner) -> int:
        return Tiles.of(runner, rounded_length(self.width)).windows

    @staticmethod
    def scan(runner: Runner, data: Passage, batch: Sequence[Windows]) -> list[Found]:
        flags = _promising_groups(runner, data, batch)
        return [
            Found.joined(
                found
                for low, high in _ranges(row, batch[0].start, windows)
                for found in windows.kernel.matches(runner, data, low, high, windows.limits)
            )
            for windows, row in zip(batch, flags, strict=True)
        ]

    def judge(self) -> Judge:
        query = self.query(TRACING)

        def matches(samples: Array, first: Array, stop: Array) -> tuple[Array, Array]:
            is_peak, scores, _ = window_peaks(
                self.rule, query, samples, self.min_score, first, stop
            )
            return is_peak, scores

        return Judge(matches, FEW_WINDOWS[self._is_coloured], query.size.dtype)

    def query(self, runner: Runner) -> PearsonQuery:
        if runner.device not in self._queries:
            samples = runner.hold(self._samples, self.width, np.nan)
            if not runner.compiles:
                samples = samples.astype(np.result_type(samples, np.float64), copy=False)
            self._queries[runner.device] = runner.run(Call(pearson_query, None, (samples,)))
        return self._queries[runner.device]

    def bound_kernel(self, runner: Runner, tiles: Tiles) -> scan_bounds.ScanKernel:
        return self._made(runner, scan_bounds.scan_kernel, tiles._replace(rows=1))

    def _made(self, runner: Runner, function: Callable[..., Any], static: Hashable) -> Any:
        """`function(static, query)`, of which the latest few are kept."""
        if (kernel := self._kernels.get((runner, static))) is None:
            kernel = runner.run(Call(function, static, (self.query(runner),)))
            recent = list(self._kernels.items())[1 - _KERNELS_KEPT :]
            self._kernels = dict([*recent, ((runner, static), kernel)])
        return kernel

    def matches(
        self, runner: Runner, data: Passage, start: int, stop: int, limits: tuple[int, int]
    ) -> Iterator[Found]:
        """The matches that begin in `[start, stop)`. Windows exist only within `limits`."""
        runner = runner.beside(data.samples)
        query = self.query(runner)
        width = query.values.shape[1]
        hop = pearson.tile_length(width) - width + 1
        most = max(_SCORED_AT_ONCE // hop, 1) * hop
        for first in range(start - 1, stop - 1, most - 2):
            wanted = min(stop + 1 - first, most)
            count = runner.padded_count(wanted, (*FEW_WINDOWS, hop, most))
            spare = correlate.spare_for(count, width)
            prepared = self._made(runner, _with_kernel, spare) if spare else query
            ends = (np.int32(min(max(limit - first, 0), count)) for limit in limits)
            samples = data.cut(runner, first, count + width - 1)
            arguments = prepared, samples, query.values.real.dtype.type(self.min_score), *ends
            is_peak, scores, is_close = map(
                np.asarray, runner.run(Call(window_peaks, self.rule, arguments))
            )
            if is_close and scores.dtype == np.float32:
                # The host decides a close call, so that the answer is the same for any array.
                fetched = Passage(np.asarray(samples), first)
                yield from self.matches(NUMPY, fetched, first + 1, first + wanted - 1, limits)
                continue
            places = np.flatnonzero(is_peak[: wanted - 1])
            yield Found.scored(first + places, scores[places])


def _promising_groups(runner: Runner, data: Passage, batch: Sequence[Windows]) -> np.ndarray:
    """Return bool `(kernels, groups)`: the groups of windows that the bound cannot rule out."""
    start = batch[0].start
    count = max(windows.stop for windows in batch) - start
    width = max(windows.kernel.width for windows in batch)
    if count <= max(correlate.DIRECT_UP_TO, width // correlate.FEW_WINDOWS_A_WIDTH):
        # So few windows are scored sooner than they could be bounded.
        return np.ones((len(batch), math.ceil(count / GROUP)), bool)
    tiles = Tiles.of(runner, rounded_length(width), count)
    kernels = [windows.kernel.bound_kernel(runner, tiles) for windows in batch]
    samples = data.cut(runner, start, tiles.samples)
    threshold = np.float32(batch[0].kernel.min_score)
    calls = [Call(_may_match, tiles, (some, samples, threshold)) for some in runner.banks(kernels)]
    # All are launched before any is waited for.
    results = [runner.run(call) for call in calls]
    return np.concatenate([np.asarray(result) for result in results])


def _ranges(flags: np.ndarray, origin: int, member: Windows) -> list[tuple[int, int]]:
    """The member's windows in the flagged groups, joined where that saves work."""
    if not flags.any():
        return []
    ranges = [
        (max(origin + first * GROUP, member.start), min(origin + stop * GROUP, member.stop))
        for first, stop in pearson.runs(flags)
    ]
    ranges, width = [(low, high) for low, high in ranges if low < high], member.kernel.width
    # Scoring many windows costs a transform as long as the query, so near ranges share one.
    few = correlate.DIRECT_UP_TO * (1 + (member.stop - member.start) // width)
    if not ranges or (width > _WINDOWS_A_CALL and sum(b - a for a, b in ranges) <= few):
        return ranges
    gap = max(width, _WINDOWS_A_CALL)
    cuts = [i + 1 for i, (a, b) in enumerate(itertools.pairwise(ranges)) if b[0] - a[1] > gap]
    return [
        (ranges[i][0], ranges[j - 1][1]) for i, j in itertools.pairwise([0, *cuts, len(ranges)])
    ]
