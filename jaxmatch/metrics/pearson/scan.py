"""The dense scan of a signal: a cheap bound rules out most windows, and the rest are scored.

A match is a window whose Pearson correlation with the query is a local maximum that reaches the
threshold. Scoring every window exactly would be slow, so there are two passes. First `scan_bounds`
gives an upper bound on the scores in each *group* of neighbouring windows. That costs one
correlation in single precision, and never rules out a match. Queries of about one length are
scanned as a batch, and share the data's spectra. Then the groups whose bounds reach the threshold
are joined into ranges, and `scores` scores those exactly.

Scores are in double precision on the host. A device may use single precision, and then hands any
close call back to the host.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.runner import NUMPY, TRACING, Call, Runner, rounded_length
from jaxmatch.data.gaps import FULL_OVERLAP
from jaxmatch.data.sources import Passage
from jaxmatch.metrics import correlation
from jaxmatch.metrics.correlation import GROUP, Tiles
from jaxmatch.metrics.peaks import local_peaks
from jaxmatch.metrics.pearson import scan_bounds
from jaxmatch.metrics.pearson import scores as pearson
from jaxmatch.metrics.pearson.scores import PearsonQuery, for_channels
from jaxmatch.metrics.prepared import Found, Judge, ScanKernel, Windows

_WHITE_PEAK_WINDOWS = 16
"""The smallest count that a device scores at once: the windows around a white query's peak."""

_WIDE_PEAK_WINDOWS = 80
"""The next such count: a group with its neighbours, or the windows around a wider peak."""

_MAX_WINDOWS_PER_CALL = 2**17
"""Windows that are scored at once, unless a tile has more. Each takes about 100 bytes."""

_CALL_COST_IN_WINDOWS = 2048
"""About as many windows as can be scored in the time of one more call."""

_MAX_CACHED_FORMS = 3
"""Transformed forms of itself, each for one size of transform, that a query keeps. With many short
records they would otherwise add up."""


class PeakRule(NamedTuple):
    """How channels' correlations make one score. It is a static argument.

    Attributes:
        takes_strongest: Whether the score is the largest of their magnitudes. Otherwise it is the
            mean of the channels that are not dead, that is constant or mostly missing.
        either_sign: Whether a real mean's magnitude is what must reach the threshold.
    """

    takes_strongest: bool
    either_sign: bool

    def combine(self, scores: Array, overlaps: Array) -> Array:
        """Return real `(n,)` scores, from the two `(channels, n)` results of `channel_scores`.

        A complex mean gives its magnitude. No score exceeds the largest magnitude of its channels.
        """
        xp = arrays.namespace(scores)
        if self.takes_strongest:
            return xp.abs(scores).max(axis=0)
        total = scores.sum(axis=0)
        live_channels = (overlaps > 0).sum(axis=0, dtype=overlaps.dtype)
        mean = total / xp.maximum(live_channels, 1)
        if not np.iscomplexobj(mean):
            return mean
        # A magnitude has no derivative at 0, so it is not taken there.
        return xp.where(mean == 0, 0, xp.abs(xp.where(mean == 0, 1, mean)))


def pearson_query(static: None, standard: Array) -> PearsonQuery:
    """Return the query for standardised `(m, channels)` samples, with NaN for wildcards.

    `static` is unused. A `Call` passes one to every function.
    """
    return arrays.vmap(standard, PearsonQuery.of, standard.T)


def channel_scores(
    query: PearsonQuery, data: Array, passes: int | None = None
) -> tuple[Array, Array]:
    """Score every window of `(n,)` or `(n, channels)` data, one channel at a time.

    `passes` is as for `scores.window_scores`.

    Returns:
        The correlations, and the overlaps: the fraction of the query that lies over present
        samples, or 0 where the channel is dead. Both are `(channels, n - m + 1)`.
    """
    dtype = arrays.namespace(data).result_type(data, query.values)
    query = query._replace(values=query.values.astype(dtype, copy=False))
    data = data.reshape(len(data), -1)

    def of_channel(samples: Array, *fields: Array) -> tuple[Array, Array]:
        return pearson.all_scores(PearsonQuery(*fields), samples.astype(dtype), passes)

    return arrays.in_turn(of_channel, data.T, *for_channels(query, data.shape[1]))


def window_peaks(
    rule: PeakRule, query: PearsonQuery, data: Array, min_score: Array, first: Array, stop: Array
) -> tuple[Array, Array, Array]:
    """Score every window of the data, and find the local maxima that reach `min_score`.

    A window that lacks over a tenth of its samples must score higher, as if those beyond that tenth
    held noise. Windows outside `[first, stop)` do not exist, and the two at the ends of the data
    serve only as neighbours.

    Returns:
        Which windows match, and the scores of all, as `(n - m + 1,)` arrays; and a bool scalar that
        is true if rounding may have let in a peak, or moved one.
    """
    xp = arrays.namespace(data)
    scores, overlaps = channel_scores(query, data)
    evidence = rule.combine(scores * xp.sqrt(xp.minimum(overlaps / FULL_OVERLAP, 1)), overlaps)
    evidence = xp.abs(evidence) if rule.either_sign else evidence
    is_peak, is_close = local_peaks(evidence, min_score, first, stop)
    return is_peak, xp.clip(rule.combine(scores, overlaps), -1, 1), is_close


def _with_piece_spectra(overlap: int, query: PearsonQuery) -> PearsonQuery:
    """Return the query with each channel's `piece_spectra` made, so that calls can share them."""
    spectra_of = functools.partial(correlation.piece_spectra, overlap)
    return query._replace(piece_spectra=arrays.vmap(query.values, spectra_of, query.values))


def _may_match(
    tiles: Tiles,
    batch: Sequence[scan_bounds.BoundsKernel],
    data: Array,
    min_score: Array,
    to_beat: Array,
) -> Array:
    """Return bool `(queries, groups)`: the groups of windows whose bounds reach both scores.

    Gaps count against a window when it is held to `min_score`, but not when matches are ranked.
    """
    bounds = scan_bounds.group_bounds(tiles, batch, data, discounts_gaps=min_score >= to_beat)
    return bounds >= arrays.namespace(bounds).maximum(min_score, to_beat) - 1e-6


class PearsonKernel(ScanKernel):
    """Scores windows of a signal against a query. It keeps what it has made for each runner.

    Args:
        samples: Standardised `(m, channels)`, with NaN for wildcards; on a device, for padding too.
        width: The query's length, without padding.
        home: The runner that holds `samples`.
        rule: How its channels make one score.
        min_score: The threshold.
        is_coloured: Whether the data's spectrum is not flat, so that a peak may be wide.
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
        self._forms: dict[Hashable, Any] = {}

    @property
    def key(self) -> Hashable:
        """Equal only for queries of about one length and the same threshold, with no wildcard."""
        return (rounded_length(self.width), self.min_score) if self.has_no_wildcards else self

    @functools.cached_property
    def has_no_wildcards(self) -> bool:
        """Whether every sample of the query counts, in every channel."""
        return bool((np.asarray(self.query(self._home).prefix) == self.width).all())

    def max_windows(self, runner: Runner) -> int:
        return Tiles.of(runner, rounded_length(self.width)).windows

    @staticmethod
    def scan(runner: Runner, data: Passage, batch: Sequence[Windows]) -> list[Found]:
        flags = _promising_groups(runner, data, batch)
        return [
            Found.joined(
                found
                for low, high in _ranges_to_score(own_flags, batch[0].start, windows)
                for found in windows.kernel.matches(runner, data, low, high, windows.limits)
            )
            for windows, own_flags in zip(batch, flags, strict=True)
        ]

    def judge(self) -> Judge:
        query = self.query(TRACING)

        def matches(samples: Array, first: Array, stop: Array) -> tuple[Array, Array]:
            is_peak, scores, _ = window_peaks(
                self.rule, query, samples, self.min_score, first, stop
            )
            return is_peak, scores

        windows = _WIDE_PEAK_WINDOWS if self._is_coloured else _WHITE_PEAK_WINDOWS
        return Judge(matches, windows, query.size.dtype)

    def query(self, runner: Runner) -> PearsonQuery:
        """Return the query, held where this runner works. On the host it is in double precision."""
        if runner.device not in self._queries:
            samples = runner.hold(self._samples, self.width, np.nan)
            if not runner.compiles:
                samples = samples.astype(np.result_type(samples, np.float64), copy=False)
            self._queries[runner.device] = runner.run(Call(pearson_query, None, (samples,)))
        return self._queries[runner.device]

    def bound_kernel(self, runner: Runner, tiles: Tiles) -> scan_bounds.BoundsKernel:
        """Return the query in the form that the bound takes, for any number of these tiles."""
        return self._cached_form(runner, scan_bounds.scan_kernel, tiles._replace(rows=1))

    def _cached_form(self, runner: Runner, function: Callable[..., Any], static: Hashable) -> Any:
        """Return `function(static, query)`. The latest few are kept, by runner and `static`."""
        if (form := self._forms.get((runner, static))) is None:
            form = runner.run(Call(function, static, (self.query(runner),)))
            # The dict is replaced rather than changed, since other threads may be reading it.
            recent = list(self._forms.items())[1 - _MAX_CACHED_FORMS :]
            self._forms = dict([*recent, ((runner, static), form)])
        return form

    def matches(
        self, runner: Runner, data: Passage, start: int, stop: int, limits: tuple[int, int]
    ) -> Iterator[Found]:
        """Score the windows that begin in `[start, stop)`, and yield the matches of each call.

        Windows exist, as matches or as neighbours, only within the half-open `limits`.
        """
        runner = runner.beside(data.samples)
        query = self.query(runner)
        width = query.values.shape[1]
        per_tile = pearson.tile_length(width) - width + 1
        per_call = max(_MAX_WINDOWS_PER_CALL // per_tile, 1) * per_tile
        compiled_counts = _WHITE_PEAK_WINDOWS, _WIDE_PEAK_WINDOWS, per_tile, per_call
        # A call's first and last windows serve only as neighbours, so calls overlap by two.
        for first in range(start - 1, stop - 1, per_call - 2):
            wanted = min(stop + 1 - first, per_call)
            count = runner.padded_count(wanted, compiled_counts)
            overlap = correlation.piece_overlap(count, width)
            form = self._cached_form(runner, _with_piece_spectra, overlap) if overlap else query
            own_limits = (np.int32(min(max(limit - first, 0), count)) for limit in limits)
            samples = data.cut(runner, first, count + width - 1)
            arguments = form, samples, query.values.real.dtype.type(self.min_score), *own_limits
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
    if count <= max(correlation.MAX_DIRECT_WINDOWS, width // correlation.MIN_WEIGHTS_PER_WINDOW):
        # So few windows are scored sooner than they could be bounded.
        return np.ones((len(batch), math.ceil(count / GROUP)), bool)
    tiles = Tiles.of(runner, rounded_length(width), count)
    kernels = [windows.kernel.bound_kernel(runner, tiles) for windows in batch]
    samples = data.cut(runner, start, tiles.samples)
    min_score = np.float32(batch[0].kernel.min_score)
    to_beat = np.float32(min(windows.to_beat for windows in batch))
    calls = [
        Call(_may_match, tiles, (some, samples, min_score, to_beat))
        for some in runner.batches(kernels)
    ]
    # All are launched before any is waited for.
    results = [runner.run(call) for call in calls]
    return np.concatenate([np.asarray(result) for result in results])


def _ranges_to_score(flags: np.ndarray, origin: int, windows: Windows) -> list[tuple[int, int]]:
    """Return the half-open ranges of `windows` that lie in flagged groups.

    `flags` is bool `(groups,)`, and its first group begins at `origin`. Ranges that are near each
    other are joined, where scoring the windows between them is cheaper than another call.
    """
    if not flags.any():
        return []
    ranges = [
        (max(origin + first * GROUP, windows.start), min(origin + stop * GROUP, windows.stop))
        for first, stop in pearson.runs(flags)
    ]
    ranges = [(low, high) for low, high in ranges if low < high]
    width = windows.kernel.width
    # For a long query, a few windows in each query's length are cheapest as dot products.
    max_direct = correlation.MAX_DIRECT_WINDOWS * (1 + (windows.stop - windows.start) // width)
    if width > _CALL_COST_IN_WINDOWS and sum(high - low for low, high in ranges) <= max_direct:
        return ranges
    # Scoring many windows costs a transform as long as the query, so near ranges share one.
    max_gap = max(width, _CALL_COST_IN_WINDOWS)
    joined = ranges[:1]
    for low, high in ranges[1:]:
        last_low, last_high = joined[-1]
        if low - last_high > max_gap:
            joined.append((low, high))
        else:
            joined[-1] = last_low, high
    return joined
