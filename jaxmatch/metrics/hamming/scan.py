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
from jaxmatch.backend.runner import NUMPY, Call, Runner, rounded_length
from jaxmatch.data.sources import Passage
from jaxmatch.metrics.correlation import GROUP, Tiles, slide, window_sums
from jaxmatch.metrics.hamming import scan_bounds
from jaxmatch.metrics.hamming.alphabets import Alphabet, Background, Hashed, fits_a_device
from jaxmatch.metrics.hamming.scan_bounds import COMPARISONS_FOR_A_TRANSFORM, Bounding, PlacesKernel
from jaxmatch.metrics.prepared import Found

_COMPARISONS_FOR_A_PAIR = 60
"""About what tallying one pair of places costs, in vectorised comparisons. It changes no answer."""

_DOMINANT = 0.6
"""The share of a query above which one symbol counts as its background. It is over a half, so that
balanced bits have none."""

_HOST_STEP, _DEVICE_STEP = 3 * 2**18, 2**24
"""Windows that are compared place by place in one step. With half as many, the host's threads queue
for Python and take nearly twice as long; more take more memory where every window matches. On a
device, launching a shorter step would take a fifth of the time."""

_SHORTEST_DEVICE_STEP = 2**12
"""A device's steps are powers of two from this, since each length is compiled."""

_MOST_CANDIDATES = 1024
"""Windows that a device counts in one step. With more, the step's symbols go to the host, since the
answer may be about as large."""


class Distances:
    """A query, as it is compared with the data. It keeps what it has made for each runner.

    The arguments are as for `HammingPattern`. `cares` is bool `(m,)`, and false at each wildcard.
    """

    def __init__(self, symbols: Array, cares: np.ndarray, allowed: int, alphabet: Alphabet) -> None:
        self._symbols, self._cares, self.width = symbols, cares, len(cares)
        self.allowed, self.alphabet = allowed, alphabet
        self._queries: dict[Hashable, tuple[Array, Array]] = {}
        self._kernels: dict[Hashable, Any] = {}

    @functools.cached_property
    def symbols(self) -> np.ndarray:
        """On the host."""
        return np.asarray(self._symbols)

    def query(self, runner: Runner) -> tuple[Array, Array]:
        """The symbols and which of them count, padded."""
        if runner.device not in self._queries:
            is_plain = runner.device is not None and self._cares.all()
            cares = (
                _all_cares(runner, self.width)
                if is_plain
                else runner.hold(self._cares, self.width, 0)
            )
            self._queries[runner.device] = runner.hold(self._symbols, self.width, 0), cares
        return self._queries[runner.device]

    @functools.cached_property
    def bounding(self) -> Bounding:
        by_transform = scan_bounds.comparisons(self.allowed) == COMPARISONS_FOR_A_TRANSFORM
        is_plain = self._background is None or not by_transform
        alphabet = self.alphabet if is_plain else Background(self._background)
        return Bounding(alphabet, rounded_length(self.width), by_transform)

    def tiles(self, runner: Runner, windows: int | None = None) -> Tiles:
        if self.bounding.by_transform:
            return Tiles.of(runner, self.bounding.width, windows)
        # A step reads a query's length beyond its windows. That should be a third of it at most.
        most = max(_HOST_STEP if runner.device is None else _DEVICE_STEP, 2 * self.bounding.width)
        if windows is not None and runner.device is not None:
            windows = max(1 << (windows - 1).bit_length(), _SHORTEST_DEVICE_STEP)
        return Tiles.single(self.bounding.width, min(windows or most, most))

    def kernel(self, runner: Runner, tiles: Tiles) -> Any:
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
        if direct > 2 * len(codes) * COMPARISONS_FOR_A_TRANSFORM:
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
        padded = np.resize(places, COMPARISONS_FOR_A_TRANSFORM)
        return PlacesKernel(
            padded, self.symbols[padded], np.int32(len(places)), np.uint8(self.allowed)
        )

    def _agreeing(self, codes: np.ndarray, budget: int) -> np.ndarray | None:
        """int64 `(n - m + 1,)` counts of agreeing symbols, or None if they cost over `budget`.

        The budget is in comparisons. A common symbol takes a transform. For a rare one, each pair
        of a place in the data and a place in the query adds one to its window.
        """
        count, transform = len(codes) - self.width + 1, len(codes) * COMPARISONS_FOR_A_TRANSFORM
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


class SymbolMember(NamedTuple):
    """One query of a bank, and the half-open range in which its matches are wanted."""

    distances: Distances
    start: int
    stop: int

    def found(self, starts: np.ndarray, counts: np.ndarray) -> Found:
        """The matches, among windows with these mismatches."""
        close = (counts <= self.distances.allowed) & (starts >= self.start) & (starts < self.stop)
        counts = counts[close].astype(np.int64)
        return Found(starts[close], 1 - counts / self.distances.width, counts)


def scan_symbols(runner: Runner, data: Passage, bank: Sequence[SymbolMember]) -> list[Found]:
    """Each member's matches. They have one `bounding`, and `data` holds all their windows."""
    start, stop = min(member.start for member in bank), max(member.stop for member in bank)
    if not fits_a_device(data.samples):
        runner = NUMPY
    if stop - start == 1:
        runner = NUMPY if arrays.is_on_host(data.samples) else runner
        return [_at_one_start(runner, data, member) for member in bank]
    tiles, parts = bank[0].distances.tiles(runner, stop - start), []
    for first in range(start, stop, tiles.windows):
        samples = data.cut(runner, first, tiles.samples)
        scan = _on_host if runner.device is None else functools.partial(_on_device, runner)
        parts.append(
            [row for some in runner.banks(bank) for row in scan(tiles, samples, first, some)]
        )
    return [Found.joined(column) for column in zip(*parts, strict=True)]


def _at_one_start(runner: Runner, data: Passage, member: SymbolMember) -> Found:
    query = member.distances.query(runner)
    arguments = data.cut(runner, member.start, len(query[0])), *query
    count = runner.run(Call(_window_mismatches, member.distances.alphabet, arguments))
    return member.found(np.array([member.start]), np.asarray(count)[None])


def _window_mismatches(alphabet: Alphabet, window: Array, symbols: Array, cares: Array) -> Array:
    return scan_bounds.mismatches(alphabet, alphabet.codes(window), symbols, cares)


def _on_host(
    tiles: Tiles, samples: np.ndarray, origin: int, bank: Sequence[SymbolMember]
) -> list[Found]:
    codes, found = bank[0].distances.alphabet.codes(samples), []
    may_match = scan_bounds.bounder(bank[0].distances.bounding, tiles, codes)
    for member in bank:
        distances, count = member.distances, min(max(member.stop - origin, 0), tiles.windows)
        starts = np.flatnonzero(may_match(distances.kernel(NUMPY, tiles))[:count])
        counts = distances.counts(codes[: max(count, 1) + distances.width - 1], starts)
        starts += origin
        found.append(member.found(starts, counts))
    return found


def _on_device(
    runner: Runner, tiles: Tiles, samples: Array, origin: int, bank: Sequence[SymbolMember]
) -> list[Found]:
    members = [
        _DeviceMember(
            member.distances.kernel(runner, tiles),
            *member.distances.query(runner),
            np.int32(min(member.stop - origin, tiles.windows)),
        )
        for member in bank
    ]
    how = bank[0].distances.bounding, tiles
    totals, *rest = runner.run(Call(_close_windows, how, (members, samples)))
    if (totals := np.asarray(totals)).max() > _MOST_CANDIDATES:
        return _on_host(tiles, np.asarray(samples), origin, bank)
    starts, counts = map(np.asarray, rest) if totals.any() else np.zeros((2, len(bank), 0), int)
    return [
        member.found(origin + own[:total].astype(np.int64), wrong[:total])
        for member, own, wrong, total in zip(bank, starts, counts, totals, strict=True)
    ]


class _DeviceMember(NamedTuple):
    kernel: Any
    symbols: Array
    cares: Array
    windows: Array


def _close_windows(
    how: tuple[Bounding, Tiles], bank: Sequence[_DeviceMember], samples: Array
) -> tuple[Array, Array, Array]:
    """For each query: how many windows the bound leaves, and the first ones' starts and counts."""
    xp, alphabet = arrays.namespace(samples), how[0].alphabet
    codes = alphabet.codes(samples)
    may_match, ranks = scan_bounds.bounder(*how, codes), xp.arange(_MOST_CANDIDATES, dtype=np.int32)

    def of_query(member: _DeviceMember) -> tuple[Array, Array, Array]:
        flags = may_match(member.kernel)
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
                scan_bounds.mismatches_at(alphabet, codes, starts, used, *member[1:3]),
            )

        return arrays.branch(flags.any(), candidates, lambda: (np.int32(0), ranks, ranks))

    return arrays.for_each(of_query, bank)


@functools.lru_cache(maxsize=8)
def _all_cares(runner: Runner, width: int) -> Array:
    """The mask of any query with no wildcard, so that each need not send its own."""
    return runner.hold(np.ones(width, bool), width, 0)


def _evenly_spaced(places: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of `places`, evenly spaced."""
    count = min(count, len(places))
    return places[np.arange(count) * len(places) // max(count, 1)]
