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
from jaxmatch.backend.runner import NUMPY, Call, Runner, rounded_length
from jaxmatch.data.sources import Passage, is_single
from jaxmatch.metrics import correlation as correlate
from jaxmatch.metrics.correlation import GROUP, Tiles
from jaxmatch.metrics.pearson import scan_bounds
from jaxmatch.metrics.pearson import scores as pearson
from jaxmatch.metrics.pearson.scores import FULL_OVERLAP, PearsonQuery, for_channels
from jaxmatch.metrics.prepared import Found

FEW_WINDOWS = (16, 80)
"""The counts that a device scores directly: those around a white query's peak, and a group with its
neighbours."""

_SINGLE_ERROR, _DOUBLE_ERROR = 1e-4, 1e-9
"""What a score is taken to be off by in each precision, as `pearson.window_scores` resolves it."""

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


def local_peaks(
    evidence: Array, min_score: Array, first: Array, stop: Array
) -> tuple[Array, Array]:
    """The first and last results of `window_peaks`, from what must reach the threshold: `(n,)`."""
    xp = arrays.namespace(evidence)
    windows = xp.arange(len(evidence), dtype=np.int32)
    evidence = xp.where((windows >= first) & (windows < stop), evidence, 0)
    before, middle, after = evidence[:-2], evidence[1:-1], evidence[2:]
    # No match may be lost to rounding, not even an exact copy at a threshold of 1.
    error = _SINGLE_ERROR if evidence.dtype == np.float32 else _DOUBLE_ERROR
    is_high = middle >= xp.maximum(min_score - error, 1e-30)
    is_peak = is_high & (middle > before) & (middle >= after)
    lead = middle - xp.maximum(before, after)
    is_close = is_high & (lead > -error) & ((lead < error) | (middle < min_score + error))
    return arrays.padded(is_peak, 1, 1, False), is_close.any()


def _with_kernel(spare: int, query: PearsonQuery) -> PearsonQuery:
    spectra = functools.partial(correlate.piece_spectra, spare)
    return query._replace(kernel=arrays.vmap(query.values, spectra, query.values))


def _may_match(
    tiles: Tiles, bank: Sequence[scan_bounds.ScanKernel], data: Array, min_score: Array
) -> Array:
    return scan_bounds.group_bounds(tiles, bank, data) >= min_score - 1e-6


class Scorer:
    """A query, as it is compared with the data. It keeps what it has made for each runner.

    Args:
        samples: Standardised `(m, channels)`, with NaN for wildcards; on a device, for padding too.
        width: Its true length.
        rule: How its channels make one score.
        min_score: The threshold.
    """

    def __init__(self, samples: Array, width: int, rule: PeakRule, min_score: float) -> None:
        self._samples, self.width, self.rule, self.min_score = samples, width, rule, min_score
        self._queries: dict[Hashable, PearsonQuery] = {}
        self._kernels: dict[Hashable, Any] = {}

    @functools.cached_property
    def key(self) -> Hashable:
        """Equal for queries that share a scan well: of about one length, and with no wildcard."""
        runner = NUMPY if arrays.is_on_host(self._samples) else Runner(*self._samples.devices())
        is_whole = (np.asarray(self.query(runner).run) == self.width).all()
        return (rounded_length(self.width), self.min_score) if is_whole else self

    def query(self, runner: Runner) -> PearsonQuery:
        if runner.device not in self._queries:
            samples = runner.hold(self._samples, self.width, np.nan)
            if runner.device is None:
                samples = samples.astype(np.result_type(samples, np.float64), copy=False)
            self._queries[runner.device] = runner.run(Call(pearson_query, None, (samples,)))
        return self._queries[runner.device]

    def kernel(self, runner: Runner, tiles: Tiles) -> scan_bounds.ScanKernel:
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
        runner = NUMPY if arrays.is_on_host(data.samples) else runner
        query = self.query(runner)
        width = query.values.shape[1]
        hop = pearson.tile_length(width) - width + 1
        most = max(_SCORED_AT_ONCE // hop, 1) * hop
        for first in range(start - 1, stop - 1, most - 2):
            wanted = count = min(stop + 1 - first, most)
            if runner.device is not None:
                count = next(n for n in (*FEW_WINDOWS, hop, most) if n >= wanted)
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
            yield Found(first + places, scores[places].astype(float), np.full(len(places), -1))


class SignalMember(NamedTuple):
    """One query of a bank, the half-open range in which its matches are wanted, and its limits."""

    scorer: Scorer
    start: int
    stop: int
    limits: tuple[int, int]


def scan_signal(runner: Runner, data: Passage, bank: Sequence[SignalMember]) -> list[Found]:
    """Each member's matches. They have one threshold, and `data` holds all their windows."""
    start, width = min(member.start for member in bank), max(m.scorer.width for m in bank)
    windows = max(member.stop for member in bank) - start
    if windows <= max(correlate.DIRECT_UP_TO, width // correlate.FEW_WINDOWS_A_WIDTH):
        flags = np.ones((len(bank), math.ceil(windows / GROUP)), bool)
    else:
        # Bounds are in single precision, to which only the host can narrow wider samples.
        bounder = runner if is_single(data.samples.dtype) else NUMPY
        tiles = Tiles.of(bounder, rounded_length(width), windows)
        kernels = [member.scorer.kernel(bounder, tiles) for member in bank]
        threshold, rows = np.float32(bank[0].scorer.min_score), []
        for first in range(start, start + windows, tiles.windows):
            samples = data.cut(bounder, first, tiles.samples)
            calls = [
                Call(_may_match, tiles, (part, samples, threshold))
                for part in bounder.banks(kernels)
            ]
            rows.append(np.concatenate([np.asarray(part) for part in [*map(bounder.run, calls)]]))
        flags = np.concatenate(rows, axis=1)
    return [
        Found.joined(
            found
            for low, high in _ranges(row, start, member)
            for found in member.scorer.matches(runner, data, low, high, member.limits)
        )
        for member, row in zip(bank, flags, strict=True)
    ]


def _ranges(flags: np.ndarray, origin: int, member: SignalMember) -> list[tuple[int, int]]:
    """The member's windows in the flagged groups, joined where that saves work."""
    if not flags.any():
        return []
    ranges = [
        (max(origin + first * GROUP, member.start), min(origin + stop * GROUP, member.stop))
        for first, stop in pearson.runs(flags)
    ]
    ranges, width = [(low, high) for low, high in ranges if low < high], member.scorer.width
    # Scoring many windows costs a transform as long as the query, so near ranges share one.
    few = correlate.DIRECT_UP_TO * (1 + (member.stop - member.start) // width)
    if not ranges or (width > _WINDOWS_A_CALL and sum(b - a for a, b in ranges) <= few):
        return ranges
    gap = max(width, _WINDOWS_A_CALL)
    cuts = [i + 1 for i, (a, b) in enumerate(itertools.pairwise(ranges)) if b[0] - a[1] > gap]
    return [
        (ranges[i][0], ranges[j - 1][1]) for i, j in itertools.pairwise([0, *cuts, len(ranges)])
    ]
