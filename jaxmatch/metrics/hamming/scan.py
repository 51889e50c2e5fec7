"""The dense scan of symbols: a cheap lower bound for every window, then exact counts for the rest.

A window matches if it differs from the query in at most `allowed` symbols. `scan_bounds` rules out
most windows, either by comparing a few *places* (positions of the query), or by correlating signs
by transform. The windows that it leaves are *candidates*, and their mismatches are counted exactly.
If there are very many, all windows are counted at once, one symbol at a time:

    agreeing symbols = sum over symbols s of correlation(data == s, query == s)

Disk images and sparse tables are mostly one symbol, their *background*. A query like that differs
from most windows only where it holds something else, so both passes look there first.

A *code* is a symbol of the data in the form that its alphabet compares. A *step* is the windows
that one call scans.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.runner import NUMPY, TRACING, Call, Runner, rounded_length
from jaxmatch.data.sources import Passage
from jaxmatch.metrics.correlation import GROUP, Tiles, slide, window_sums
from jaxmatch.metrics.hamming import scan_bounds
from jaxmatch.metrics.hamming.alphabets import Alphabet, Background, Hashed, fits_a_device
from jaxmatch.metrics.hamming.scan_bounds import COMPARISONS_PER_TRANSFORM, Bounding, PlacesKernel
from jaxmatch.metrics.prepared import Found, Judge, ScanKernel, Windows

_COMPARISONS_PER_PAIR = 60
"""About what it costs to tally one pair of equal symbols, one in the data and one in the query, in
vectorised comparisons. It changes no answer."""

_MIN_BACKGROUND_FRACTION = 0.6
"""The fraction of a query above which one symbol counts as its background. It is over a half, so
that balanced bits have none."""

_MIN_DEVICE_STEP = 2**12
"""Windows. A device's steps are powers of two from this up, since each length is compiled."""

_MAX_DEVICE_CANDIDATES = 1024
"""Candidates of one query that a device counts in one step. With more, the step's symbols go to the
host, since the answer may be about as large."""


class HammingKernel(ScanKernel):
    """Counts a query's mismatches with windows of data. It keeps what it has made for each runner.

    Args:
        symbols: The query's `(m,)` symbols.
        cares: bool `(m,)`, false at each wildcard.
        allowed: The most mismatches in a match.
        alphabet: How symbols compare.
    """

    neighbours = 0

    def __init__(self, symbols: Array, cares: Array, allowed: int, alphabet: Alphabet) -> None:
        self._symbols = symbols
        self._cares = cares
        self.width = len(cares)
        self.allowed = allowed
        self.alphabet = alphabet
        self.fits_a_device = not arrays.is_on_host(symbols) or fits_a_device(symbols)
        self._queries: dict[Hashable, tuple[Array, Array]] = {}
        self._latest_bound_kernel: dict[Hashable, Any] = {}

    @property
    def key(self) -> Hashable:
        return self.bounding, self.fits_a_device

    def max_windows(self, runner: Runner) -> int:
        return self.tiles(runner).windows

    @staticmethod
    def scan(runner: Runner, data: Passage, batch: Sequence[Windows]) -> list[Found]:
        start = batch[0].start
        count = max(windows.stop for windows in batch) - start
        if count == 1:
            return [
                _scan_one_window(runner.beside(data.samples), data, windows) for windows in batch
            ]
        tiles = batch[0].kernel.tiles(runner, count)
        samples = data.cut(runner, start, tiles.samples)
        # A compiled program cannot size an array by how many windows the bound leaves.
        scan = functools.partial(_scan_on_device, runner) if runner.compiles else _scan_on_host
        return [
            found for some in runner.batches(batch) for found in scan(tiles, samples, start, some)
        ]

    def judge(self) -> Judge:
        symbols, cares = self.query(TRACING)

        def matches(window: Array, first: Array, stop: Array) -> tuple[Array, Array]:
            count = scan_bounds.mismatches(self.alphabet, window[None], symbols, cares)
            return count <= self.allowed, 1 - count.astype(np.float32) / self.width

        return Judge(matches, 1, np.float32)

    @functools.cached_property
    def symbols(self) -> np.ndarray:
        """The query's symbols, on the host."""
        return np.asarray(self._symbols)

    def query(self, runner: Runner) -> tuple[Array, Array]:
        """Return the query's symbols and its `cares`, padded and held where this runner works."""
        if runner.device not in self._queries:
            if arrays.is_on_host(self._cares) and self._cares.all():
                cares = runner.all_true(self.width)
            else:
                cares = runner.hold(self._cares, self.width, 0)
            self._queries[runner.device] = runner.hold(self._symbols, self.width, 0), cares
        return self._queries[runner.device]

    @functools.cached_property
    def bounding(self) -> Bounding:
        """How this query's lower bound is found. Queries that agree in it can share a scan."""
        by_transform = scan_bounds.comparisons(self.allowed) == COMPARISONS_PER_TRANSFORM
        alphabet = self.alphabet
        if self._background is not None and by_transform:
            alphabet = Background(self._background)
        return Bounding(alphabet, rounded_length(self.width), by_transform)

    def tiles(self, runner: Runner, windows: int | None = None) -> Tiles:
        """Return how a step cuts its data: a full step, or a shorter one for so many windows."""
        if self.bounding.by_transform:
            return Tiles.of(runner, self.bounding.width, windows)
        # A step reads a query's length beyond its windows. That should be a third of it at most.
        longest = max(runner.max_compared_windows, 2 * self.bounding.width)
        if windows is not None and runner.compiles:
            windows = max(1 << (windows - 1).bit_length(), _MIN_DEVICE_STEP)
        return Tiles.single(self.bounding.width, min(windows or longest, longest))

    def bound_kernel(self, runner: Runner, tiles: Tiles) -> Any:
        """Return the query in the form that the lower bound takes. The latest one is kept.

        That is a `SignsKernel` if the bound is by transform, and otherwise a `PlacesKernel`.
        """
        how = self.bounding
        key = runner.device, tiles.size if how.by_transform else None
        if (kernel := self._latest_bound_kernel.get(key)) is None:
            if how.by_transform:
                arguments = *self.query(runner), np.int32(self.allowed)
                kernel = runner.run(
                    Call(scan_bounds.signs_kernel, (how.alphabet, tiles.size), arguments)
                )
            else:
                kernel = PlacesKernel(*map(runner.take, self._places_kernel()))
            self._latest_bound_kernel = {key: kernel}
        return kernel

    def count_mismatches(self, codes: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return the mismatches of the windows at these starts in `(n,)` codes, on the host.

        They are compared directly, unless it is cheaper to count for every window at once.
        """
        direct_cost = len(starts) * self.width
        if direct_cost > 2 * len(codes) * COMPARISONS_PER_TRANSFORM:
            agreeing = self._count_agreeing(codes, budget=direct_cost)
            if agreeing is not None:
                return np.count_nonzero(self._cares) - agreeing[starts]
        return scan_bounds.mismatches_at(
            self.alphabet, codes, starts, len(starts), *self.query(NUMPY)
        )

    @functools.cached_property
    def _background(self) -> Any:
        """The symbol that fills most of a sample of the query. None if none does, and for DNA."""
        if not isinstance(self.alphabet, Hashed):
            return None
        sample = self.symbols[_evenly_spaced(np.flatnonzero(self._cares), 1024)]
        values, counts = np.unique(sample, return_counts=True)
        has_background = counts.max() > _MIN_BACKGROUND_FRACTION * counts.sum()
        return values[counts.argmax()] if has_background else None

    def _places_kernel(self) -> PlacesKernel:
        """Choose the places that the lower bound compares, spread evenly over the query.

        Places that do not hold the background come first, since they rule out most windows.
        """
        places = np.flatnonzero(self._cares)
        wanted = scan_bounds.comparisons(self.allowed)
        if self._background is not None:
            is_foreground = self.symbols[places] != self._background
            foreground = _evenly_spaced(places[is_foreground], wanted)
            background = _evenly_spaced(places[~is_foreground], wanted - len(foreground))
            places = np.concatenate([foreground, background])
        places = _evenly_spaced(places, wanted).astype(np.int32)
        padded = np.resize(places, COMPARISONS_PER_TRANSFORM)
        return PlacesKernel(
            padded, self.symbols[padded], np.int32(len(places)), np.uint8(self.allowed)
        )

    def _count_agreeing(self, codes: np.ndarray, budget: int) -> np.ndarray | None:
        """Return how many symbols agree in every window of `(n,)` codes, as int64 `(n - m + 1,)`.

        The query's symbols are counted one at a time. A common one takes a transform. For a rare
        one, each pair of its places in the data and in the query adds one to that pair's window.
        The result is None if just finding their places would cost over `budget` comparisons.
        """
        count = len(codes) - self.width + 1
        transform_cost = len(codes) * COMPARISONS_PER_TRANSFORM
        total = np.zeros(count)
        cares = self._cares
        other_codes = codes
        other_places = None
        if self._background is not None:
            # The background is counted first, so that other symbols are sought only in the rest.
            in_data = codes == self._background
            in_query = (self.symbols == self._background) & cares
            prefix = np.int32(self.width if in_query.all() else 0)
            total += window_sums(in_data[None].astype(float), in_query, prefix)[0]
            cares = cares & ~in_query
            other_places = np.flatnonzero(~in_data)
            other_codes = codes[other_places]
        symbols = np.unique(self.symbols[cares])
        if len(symbols) * (len(other_codes) + len(cares)) > budget:
            return None
        for symbol in symbols:
            in_query = (self.symbols == symbol) & cares
            query_places = np.flatnonzero(in_query)
            data_places = np.flatnonzero(~self.alphabet.differ(other_codes, symbol))
            if other_places is not None:
                data_places = other_places[data_places]
            if len(data_places) * len(query_places) * _COMPARISONS_PER_PAIR > transform_cost:
                in_data = ~self.alphabet.differ(codes, symbol)
                total += slide(in_data[None].astype(float), in_query.astype(float))[0]
            else:
                starts = np.subtract.outer(data_places, query_places).ravel()
                np.add.at(total, starts[(starts >= 0) & (starts < count)], 1.0)
        return np.rint(total).astype(np.int64)


def _matches(windows: Windows, starts: np.ndarray, counts: np.ndarray) -> Found:
    """Return the matches within `windows`, of candidates with these starts and mismatch counts."""
    is_wanted = (starts >= windows.start) & (starts < windows.stop)
    is_match = is_wanted & (counts <= windows.kernel.allowed)
    counts = counts[is_match].astype(np.int64)
    return Found(starts[is_match], 1 - counts / windows.kernel.width, counts)


def _scan_one_window(runner: Runner, data: Passage, windows: Windows) -> Found:
    """Return the match at `windows.start`, if there is one. A single window needs no bound."""
    symbols, cares = windows.kernel.query(runner)
    arguments = data.cut(runner, windows.start, len(symbols)), symbols, cares
    count = runner.run(Call(_window_mismatches, windows.kernel.alphabet, arguments))
    return _matches(windows, np.array([windows.start]), np.asarray(count)[None])


def _window_mismatches(alphabet: Alphabet, window: Array, symbols: Array, cares: Array) -> Array:
    """Return how many of a query's `(m,)` symbols differ from one window of the data."""
    return scan_bounds.mismatches(alphabet, alphabet.codes(window), symbols, cares)


def _scan_on_host(
    tiles: Tiles, samples: np.ndarray, origin: int, batch: Sequence[Windows]
) -> list[Found]:
    """Return each query's matches in one step's samples, which begin at `origin`, using NumPy."""
    codes = batch[0].kernel.alphabet.codes(samples)
    may_match = scan_bounds.bounder(batch[0].kernel.bounding, tiles, codes)
    found = []
    for windows in batch:
        kernel = windows.kernel
        count = min(max(windows.stop - origin, 0), tiles.windows)
        starts = np.flatnonzero(may_match(kernel.bound_kernel(NUMPY, tiles))[:count])
        counts = kernel.count_mismatches(codes[: max(count, 1) + kernel.width - 1], starts)
        starts += origin
        found.append(_matches(windows, starts, counts))
    return found


def _scan_on_device(
    runner: Runner, tiles: Tiles, samples: Array, origin: int, batch: Sequence[Windows]
) -> list[Found]:
    """Return what `_scan_on_host` does, from one compiled call.

    If any query has more candidates than that call can hold, the host does the step again.
    """
    queries = [
        _DeviceQuery(
            windows.kernel.bound_kernel(runner, tiles),
            windows.kernel.query(runner),
            np.int32(min(windows.stop - origin, tiles.windows)),
        )
        for windows in batch
    ]
    how = batch[0].kernel.bounding, tiles
    totals, starts, counts = runner.run(Call(_count_candidates, how, (queries, samples)))
    totals = np.asarray(totals)
    if totals.max() > _MAX_DEVICE_CANDIDATES:
        return _scan_on_host(tiles, np.asarray(samples), origin, batch)
    if totals.any():
        starts, counts = np.asarray(starts), np.asarray(counts)
    else:  # There is nothing to fetch from the device.
        starts = counts = np.zeros((len(batch), 0), int)
    return [
        _matches(windows, origin + own_starts[:total].astype(np.int64), own_counts[:total])
        for windows, own_starts, own_counts, total in zip(
            batch, starts, counts, totals, strict=True
        )
    ]


class _DeviceQuery(NamedTuple):
    """One query of a batch, as a compiled step takes it.

    Attributes:
        bound_kernel: What the lower bound takes.
        symbols_and_cares: The two `(m,)` arrays of `HammingKernel.query`.
        windows: int32: how many of the step's windows are wanted, from its first.
    """

    bound_kernel: Any
    symbols_and_cares: tuple[Array, Array]
    windows: Array


def _count_candidates(
    how: tuple[Bounding, Tiles], batch: Sequence[_DeviceQuery], samples: Array
) -> tuple[Array, Array, Array]:
    """Find each query's candidates in one step's samples, and count their mismatches. It is traced.

    Returns:
        The number of candidates, `(queries,)`; and their starts and their mismatches, each padded
        to `(queries, _MAX_DEVICE_CANDIDATES)`. If a query has more, none of its are counted.
    """
    xp = arrays.namespace(samples)
    bounding, tiles = how
    codes = bounding.alphabet.codes(samples)
    may_match = scan_bounds.bounder(bounding, tiles, codes)
    ranks = xp.arange(_MAX_DEVICE_CANDIDATES, dtype=np.int32)

    def of_query(query: _DeviceQuery) -> tuple[Array, Array, Array]:
        flags = may_match(query.bound_kernel)
        flags = flags & (xp.arange(len(flags), dtype=np.int32) < query.windows)
        flags = flags.reshape(-1, GROUP)

        def candidates() -> tuple[Array, Array, Array]:
            # Find the group that holds the candidate of each rank, and then its place in the group.
            # A running count over every window would cost more than the bound.
            so_far = arrays.padded(flags.sum(axis=1, dtype=np.int32).cumsum(), 1, 0)
            groups = xp.minimum(xp.searchsorted(so_far, ranks, side="right"), len(flags)) - 1
            is_before = flags[groups].cumsum(axis=1) <= (ranks - so_far[groups])[:, None]
            starts = (groups * GROUP + is_before.sum(axis=1)).astype(np.int32)
            used = xp.where(so_far[-1] > _MAX_DEVICE_CANDIDATES, 0, so_far[-1])
            total = so_far[-1]
            counts = scan_bounds.mismatches_at(
                bounding.alphabet, codes, starts, used, *query.symbols_and_cares
            )
            return total, starts, counts

        # With no candidates, `ranks` is only a placeholder of the right shape.
        return arrays.branch(flags.any(), candidates, lambda: (np.int32(0), ranks, ranks))

    return arrays.for_each(of_query, batch)


def _evenly_spaced(places: np.ndarray, count: int) -> np.ndarray:
    """Return at most `count` of `places`, evenly spaced among them."""
    count = min(count, len(places))
    return places[np.arange(count) * len(places) // max(count, 1)]
