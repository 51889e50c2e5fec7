"""The dense scan of symbols: a cheap lower bound for every window, then exact counts for the rest.

Disk images and sparse tables are mostly one symbol. A query like that differs from most windows
only where it holds something else, so both steps look there first.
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

_COMPARISONS_FOR_A_PAIR = 60
"""About what tallying one pair of places costs, in vectorised comparisons. It changes no answer."""

_DOMINANT = 0.6
"""The share of a query above which one symbol counts as its background. It is over a half, so that
balanced bits have none."""

_SHORTEST_DEVICE_STEP = 2**12
"""A device's steps are powers of two from this, since each length is compiled."""

_MOST_CANDIDATES = 1024
"""Windows that a device counts in one step. With more, the step's symbols go to the host, since the
answer may be about as large."""


class HammingKernel(ScanKernel):
    """Counts a query's mismatches with windows of data. It keeps what it has made for each runner.

    Args:
        symbols: The query's, `(m,)`.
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
        self._kernels: dict[Hashable, Any] = {}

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
            return [_at_one_start(runner.beside(data.samples), data, windows) for windows in batch]
        tiles = batch[0].kernel.tiles(runner, count)
        samples = data.cut(runner, start, tiles.samples)
        # A compiled program cannot size an array by how many windows the bound leaves.
        scan = functools.partial(_on_device, runner) if runner.compiles else _on_host
        return [
            found for some in runner.banks(batch) for found in scan(tiles, samples, start, some)
        ]

    def judge(self) -> Judge:
        symbols, cares = self.query(TRACING)

        def matches(window: Array, first: Array, stop: Array) -> tuple[Array, Array]:
            count = scan_bounds.mismatches(self.alphabet, window[None], symbols, cares)
            return count <= self.allowed, 1 - count.astype(np.float32) / self.width

        return Judge(matches, 1, np.float32)

    @functools.cached_property
    def symbols(self) -> np.ndarray:
        """On the host."""
        return np.asarray(self._symbols)

    def query(self, runner: Runner) -> tuple[Array, Array]:
        """The symbols and which of them count, padded."""
        if runner.device not in self._queries:
            is_whole = arrays.is_on_host(self._cares) and self._cares.all()
            cares = (
                runner.all_true(self.width) if is_whole else runner.hold(self._cares, self.width, 0)
            )
            self._queries[runner.device] = runner.hold(self._symbols, self.width, 0), cares
        return self._queries[runner.device]

    @functools.cached_property
    def bounding(self) -> Bounding:
        by_transform = scan_bounds.comparisons(self.allowed) == COMPARISONS_PER_TRANSFORM
        is_plain = self._background is None or not by_transform
        alphabet = self.alphabet if is_plain else Background(self._background)
        return Bounding(alphabet, rounded_length(self.width), by_transform)

    def tiles(self, runner: Runner, windows: int | None = None) -> Tiles:
        if self.bounding.by_transform:
            return Tiles.of(runner, self.bounding.width, windows)
        # A step reads a query's length beyond its windows. That should be a third of it at most.
        most = max(runner.max_compared_windows, 2 * self.bounding.width)
        if windows is not None and runner.compiles:
            windows = max(1 << (windows - 1).bit_length(), _SHORTEST_DEVICE_STEP)
        return Tiles.single(self.bounding.width, min(windows or most, most))

    def bound_kernel(self, runner: Runner, tiles: Tiles) -> Any:
        """What `scan_bounds.bounder` takes. The last one is kept."""
        how, key = self.bounding, (runner.device, self.bounding.by_transform and tiles.size)
        if (kernel := self._kernels.get(key)) is None:
            if how.by_transform:
                arguments = *self.query(runner), np.int32(self.allowed)
                kernel = runner.run(
                    Call(scan_bounds.signs_kernel, (how.alphabet, tiles.size), arguments)
                )
            else:
                kernel = PlacesKernel(*map(runner.take, self._places_kernel()))
            self._kernels = {key: kernel}
        return kernel

    def counts(self, codes: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The mismatches at these starts in `(n,)` codes on the host, by the cheapest way."""
        direct = len(starts) * self.width
        if direct > 2 * len(codes) * COMPARISONS_PER_TRANSFORM:
            agreeing = self._agreeing(codes, direct)
            if agreeing is not None:
                return np.count_nonzero(self._cares) - agreeing[starts]
        return scan_bounds.mismatches_at(
            self.alphabet, codes, starts, len(starts), *self.query(NUMPY)
        )

    @functools.cached_property
    def _background(self) -> Any:
        """The symbol that fills most of the query, if any."""
        if not isinstance(self.alphabet, Hashed):
            return None
        some = self.symbols[_evenly_spaced(np.flatnonzero(self._cares), 1024)]
        values, counts = np.unique(some, return_counts=True)
        return values[counts.argmax()] if counts.max() > _DOMINANT * counts.sum() else None

    def _places_kernel(self) -> PlacesKernel:
        places, enough = np.flatnonzero(self._cares), scan_bounds.comparisons(self.allowed)
        if self._background is not None:
            is_other = self.symbols[places] != self._background
            others = _evenly_spaced(places[is_other], enough)
            places = np.concatenate(
                [others, _evenly_spaced(places[~is_other], enough - len(others))]
            )
        places = _evenly_spaced(places, enough).astype(np.int32)
        padded = np.resize(places, COMPARISONS_PER_TRANSFORM)
        return PlacesKernel(
            padded, self.symbols[padded], np.int32(len(places)), np.uint8(self.allowed)
        )

    def _agreeing(self, codes: np.ndarray, budget: int) -> np.ndarray | None:
        """int64 `(n - m + 1,)` counts of agreeing symbols, or None if they cost over `budget`.

        The budget is in comparisons. A common symbol takes a transform. For a rare one, each pair
        of a place in the data and a place in the query adds one to its window.
        """
        count, transform = len(codes) - self.width + 1, len(codes) * COMPARISONS_PER_TRANSFORM
        total, cares, kept, rest = np.zeros(count), self._cares, None, codes
        if self._background is not None:
            is_theirs, ours = codes == self._background, (self.symbols == self._background) & cares
            run = np.int32(self.width * ours.all())
            total += window_sums(is_theirs[None].astype(float), ours, run)[0]
            cares, kept = cares & ~ours, np.flatnonzero(~is_theirs)
            rest = codes[kept]
        alphabet = np.unique(self.symbols[cares])
        if len(alphabet) * (len(rest) + len(cares)) > budget:
            return None
        for symbol in alphabet:
            ours = (self.symbols == symbol) & cares
            theirs = np.flatnonzero(~self.alphabet.differ(rest, symbol))
            theirs, places = theirs if kept is None else kept[theirs], np.flatnonzero(ours)
            if len(theirs) * len(places) * _COMPARISONS_FOR_A_PAIR > transform:
                agrees = ~self.alphabet.differ(codes, symbol)
                total += slide(agrees[None].astype(float), ours.astype(float))[0]
            else:
                starts = np.subtract.outer(theirs, places).ravel()
                np.add.at(total, starts[(starts >= 0) & (starts < count)], 1.0)
        return np.rint(total).astype(np.int64)


def _matches(windows: Windows, starts: np.ndarray, counts: np.ndarray) -> Found:
    """Return the wanted matches, among windows that have these starts and counts of mismatches."""
    close = (counts <= windows.kernel.allowed) & (starts >= windows.start) & (starts < windows.stop)
    counts = counts[close].astype(np.int64)
    return Found(starts[close], 1 - counts / windows.kernel.width, counts)


def _at_one_start(runner: Runner, data: Passage, member: Windows) -> Found:
    query = member.kernel.query(runner)
    arguments = data.cut(runner, member.start, len(query[0])), *query
    count = runner.run(Call(_window_mismatches, member.kernel.alphabet, arguments))
    return _matches(member, np.array([member.start]), np.asarray(count)[None])


def _window_mismatches(alphabet: Alphabet, window: Array, symbols: Array, cares: Array) -> Array:
    return scan_bounds.mismatches(alphabet, alphabet.codes(window), symbols, cares)


def _on_host(
    tiles: Tiles, samples: np.ndarray, origin: int, bank: Sequence[Windows]
) -> list[Found]:
    codes, found = bank[0].kernel.alphabet.codes(samples), []
    may_match = scan_bounds.bounder(bank[0].kernel.bounding, tiles, codes)
    for member in bank:
        kernel, count = member.kernel, min(max(member.stop - origin, 0), tiles.windows)
        starts = np.flatnonzero(may_match(kernel.bound_kernel(NUMPY, tiles))[:count])
        counts = kernel.counts(codes[: max(count, 1) + kernel.width - 1], starts)
        starts += origin
        found.append(_matches(member, starts, counts))
    return found


def _on_device(
    runner: Runner, tiles: Tiles, samples: Array, origin: int, bank: Sequence[Windows]
) -> list[Found]:
    members = [
        _DeviceMember(
            member.kernel.bound_kernel(runner, tiles),
            member.kernel.query(runner),
            np.int32(min(member.stop - origin, tiles.windows)),
        )
        for member in bank
    ]
    how = bank[0].kernel.bounding, tiles
    totals, *rest = runner.run(Call(_close_windows, how, (members, samples)))
    if (totals := np.asarray(totals)).max() > _MOST_CANDIDATES:
        return _on_host(tiles, np.asarray(samples), origin, bank)
    starts, counts = map(np.asarray, rest) if totals.any() else np.zeros((2, len(bank), 0), int)
    return [
        _matches(member, origin + own[:total].astype(np.int64), wrong[:total])
        for member, own, wrong, total in zip(bank, starts, counts, totals, strict=True)
    ]


class _DeviceMember(NamedTuple):
    bound_kernel: Any
    query: tuple[Array, Array]
    windows: Array


def _close_windows(
    how: tuple[Bounding, Tiles], bank: Sequence[_DeviceMember], samples: Array
) -> tuple[Array, Array, Array]:
    """For each query: how many windows the bound leaves, and the first ones' starts and counts."""
    xp, alphabet = arrays.namespace(samples), how[0].alphabet
    codes = alphabet.codes(samples)
    may_match, ranks = scan_bounds.bounder(*how, codes), xp.arange(_MOST_CANDIDATES, dtype=np.int32)

    def of_query(member: _DeviceMember) -> tuple[Array, Array, Array]:
        flags = may_match(member.bound_kernel)
        flags = (flags & (xp.arange(len(flags), dtype=np.int32) < member.windows)).reshape(
            -1, GROUP
        )

        def candidates() -> tuple[Array, Array, Array]:
            # In two levels, since a running count over every window would cost more than the bound.
            so_far = arrays.padded(flags.sum(axis=1, dtype=np.int32).cumsum(), 1, 0)
            groups = xp.minimum(xp.searchsorted(so_far, ranks, side="right"), len(flags)) - 1
            within = flags[groups].cumsum(axis=1) <= (ranks - so_far[groups])[:, None]
            starts = (groups * GROUP + within.sum(axis=1)).astype(np.int32)
            used = xp.where(so_far[-1] > _MOST_CANDIDATES, 0, so_far[-1])
            return (
                so_far[-1],
                starts,
                scan_bounds.mismatches_at(alphabet, codes, starts, used, *member.query),
            )

        return arrays.branch(flags.any(), candidates, lambda: (np.int32(0), ranks, ranks))

    return arrays.for_each(of_query, bank)


def _evenly_spaced(places: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of `places`, evenly spaced."""
    count = min(count, len(places))
    return places[np.arange(count) * len(places) // max(count, 1)]
