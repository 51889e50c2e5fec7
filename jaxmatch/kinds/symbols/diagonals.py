"""Following a copy of symbols: runs without gaps, joined across insertions and deletions.

A symbol that agrees is evidence for a copy and one that differs is evidence against, by amounts
that come from the rates of agreement measured on the copy's diagonal and on those beside it. So
the same code serves bits, bases, text and tokens.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from rapidfuzz.distance import Levenshtein

from jaxmatch.kinds.aligner import Comparison, Run, best_range
from jaxmatch.kinds.tiled_sequence import TiledSequence

LARGEST_STEP = 256

_CONTROLS = range(1, 17)
_LONGEST_CONTROL = 2**14
_RAREST_AGREEMENT = 0.02
_LENIENCE = 0.85
"""A copy is followed as if it kept at most this share of the agreement that chance does not."""

_SEARCHES = ((8, 8), (64, 24), (LARGEST_STEP, 64))
"""Ever wider searches for the next run: diagonals to each side, and cells ahead."""

_CELL_EVIDENCE, _SEED_EVIDENCE, _GIVE_UP_EVIDENCE = 10.0, 6.0, 25.0
_TAIL_CELLS, _TAIL_STEP = 4, 8


class _Weights(NamedTuple):
    """How the symbols of one copy count as evidence, which is a natural log of a likelihood ratio.

    Attributes:
        gain: For a symbol that agrees.
        loss: Against one that differs.
        worth: The mean for a symbol of the copy.
        cell: Symbols that are counted together in the search for the next run: a multiple of 8.
    """

    gain: float
    loss: float
    worth: float
    cell: int

    @classmethod
    def of(cls, rate: float, chance: float) -> "_Weights":
        """For a copy that agrees at `rate`, where unrelated symbols agree at `chance`."""
        rate = min(rate, chance + _LENIENCE * (1 - chance))
        gain, loss = math.log(rate / chance), math.log((1 - chance) / (1 - rate))
        worth = _divergence(rate, chance)
        return cls(gain, loss, worth, 8 * min(math.ceil(_CELL_EVIDENCE / worth / 8), 64))

    def evidence(self, same: np.ndarray) -> np.ndarray:
        """Each symbol's, from bool `(n,)`."""
        return same * (self.gain + self.loss) - self.loss


class DiagonalComparison(Comparison):
    """Symbols as integers, which differ from each other beyond the ends of the two sequences."""

    def __init__(self, query: TiledSequence, record: TiledSequence) -> None:
        self._query, self._record = query, record

    def confirm(self, near: Run, blur: float, needed: float) -> Run | None:
        run = near.within(self._query.length, self._record.length)
        if run.length < 1:
            return None
        shifted = [run._replace(start=round(run.start) + step) for step in (0, -1, 1)]
        run, same = max(((r, self._same(r)) for r in shifted), key=lambda p: np.count_nonzero(p[1]))
        chance = self._chance(run, _CONTROLS[-1:])
        rate, evidence = _best_window(same, chance)
        if evidence < needed / 2:
            return None
        first, stop = best_range(_Weights.of(rate, chance).evidence(same))
        run = run.over(run.query_start + first, run.query_start + stop)
        # A run of one symbol, or of a short pattern, agrees as well on another diagonal.
        rate, chance = float(same[first:stop].mean()), self._chance(run, _CONTROLS)
        if run.length * _divergence(rate, chance) < needed:
            return None
        weights = _Weights.of(rate, chance)
        evidence = float(weights.evidence(same[first:stop]).sum())
        return run._replace(score=rate, evidence=evidence, model=weights)

    def follow(self, run: Run, direction: int) -> Run | None:
        here = (run.query_end, int(run.end)) if direction > 0 else (run.query_start, int(run.start))
        for reach, cells in _SEARCHES:
            if seed := self._next_seed(run.model, here, direction, reach, cells):
                break
        else:
            return None
        step, seed_end = seed
        skipped = max(-step, 0)
        here = here[0] + direction * skipped, here[1] + direction * (skipped + step)
        first, stop, evidence = self._run_around_seed(
            run.model, here, direction, seed_end - skipped
        )
        offset = first if direction > 0 else -stop
        start = here[0] + offset
        return Run(
            start, start + stop - first, here[1] + offset, evidence=evidence, model=run.model
        )

    def gap_cost(self, run: Run, samples: float) -> float:
        return samples * run.model.worth / 2

    def finish(self, runs: list[Run], bounds: tuple[int, int]) -> tuple[list[Run], float, int]:
        runs = [*self._tail(runs[0], -1, bounds[0]), *runs, *self._tail(runs[-1], 1, bounds[1])]
        query = self._query(runs[0].query_start, runs[-1].query_end)
        record = self._record(int(runs[0].start), int(runs[-1].end))
        # The library doubles its band until that holds the best alignment, so a hint is only that.
        agreeing = sum(np.count_nonzero(self._same(run)) for run in runs)
        hint = max(len(query), len(record)) - int(agreeing)
        edits = Levenshtein.editops(*_hashable(query, record), score_hint=hint).as_list()
        columns = len(query) + sum(edit[0] == "insert" for edit in edits)
        return runs, 1 - len(edits) / columns, len(edits)

    def _same(self, run: Run) -> np.ndarray:
        record = self._record(int(run.start), int(run.end))
        return self._query(run.query_start, run.query_end) == record

    def _chance(self, run: Run, steps: range) -> float:
        """The highest rate of agreement on these diagonals to either side of a run."""
        middle = (run.query_start + run.query_end) // 2
        reach = min(run.length, _LONGEST_CONTROL) // 2 + 1
        run = run.over(middle - reach, middle + reach)
        beside = (run._replace(start=run.start + sign * step) for step in steps for sign in (1, -1))
        rate = max(np.count_nonzero(self._same(other)) for other in beside) / run.length
        return min(max(rate, _RAREST_AGREEMENT), 0.99)

    def _ahead(
        self, here: tuple[int, int], direction: int, count: int, extra: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next `count` symbols of the query, and `extra` more than that of the record."""
        if direction > 0:
            stops = here[0] + count, here[1] + count + extra
            return self._query(here[0], stops[0]), self._record(here[1], stops[1])
        query = self._query(here[0] - count, here[0])
        return query[::-1].copy(), self._record(here[1] - count - extra, here[1])[::-1].copy()

    def _next_seed(
        self, weights: _Weights, here: tuple[int, int], direction: int, reach: int, cells: int
    ) -> tuple[int, int] | None:
        """The step to the nearest two cells that agree beyond chance, and how far on they end."""
        query, record = self._ahead(here, direction, cells * weights.cell, reach)
        behind = np.full(reach, np.iinfo(record.dtype).max, record.dtype)
        same = sliding_window_view(np.concatenate([behind, record]), len(query)) == query
        counts = np.bitwise_count(np.ascontiguousarray(same).view(np.uint64)).astype(np.int16)
        words = weights.cell // 8
        counts = sum((counts[:, word::words] for word in range(1, words)), counts[:, ::words])
        counts = counts[:, 1:] + counts[:, :-1]
        needed = math.log(counts.size) + _SEED_EVIDENCE + 2 * weights.cell * weights.loss
        rows, places = np.nonzero(counts >= needed / (weights.gain + weights.loss))
        if not len(rows):
            return None
        misses = 2 * weights.cell - counts[rows, places]
        nearest = np.argmin(np.abs(rows - reach) + places * weights.cell + 2 * misses)
        return int(rows[nearest]) - reach, (int(places[nearest]) + 2) * weights.cell

    def _run_around_seed(
        self, weights: _Weights, here: tuple[int, int], direction: int, seed_end: int
    ) -> tuple[int, int, float]:
        """How far ahead the run that holds a seed begins and ends, and its evidence."""
        count = seed_end + 32 * weights.cell
        while True:
            sums = np.zeros(count + 1)
            np.cumsum(
                weights.evidence(np.equal(*self._ahead(here, direction, count))), out=sums[1:]
            )
            first = int(np.argmin(sums[: max(seed_end - weights.cell // 2, 1)]))
            sums = sums[first:]
            faded = np.maximum.accumulate(sums) - sums > _GIVE_UP_EVIDENCE
            if faded.any():
                length = int(np.argmax(sums[: np.argmax(faded)]))
                return first, first + length, float(sums[length] - sums[0])
            if count > _LONGEST_CONTROL * 64:
                return first, count, float(sums[-1] - sums[0])
            count *= 4

    def _tail(self, run: Run, direction: int, bound: int) -> list[Run]:
        """The query's outermost symbol, if an edit cut off a rest too short to be a seed."""
        here = (run.query_end, int(run.end)) if direction > 0 else (run.query_start, int(run.start))
        rest = self._query.length - here[0] if direction > 0 else here[0]
        room, weights = abs(bound - here[1]), run.model
        if not 0 < rest <= _TAIL_CELLS * weights.cell:
            return []
        query, record = _hashable(*self._ahead(here, direction, rest, _TAIL_STEP))
        lengths = range(max(rest - _TAIL_STEP, 1), min(rest + _TAIL_STEP, room) + 1)
        fits = [(Levenshtein.distance(query, record[:n]), abs(n - rest), n) for n in lengths]
        if not fits or min(fits)[0] > 1 + rest * weights.gain / (weights.gain + weights.loss) / 2:
            return []
        if direction > 0:
            return [Run(here[0] + rest - 1, here[0] + rest, here[1] + min(fits)[2] - 1)]
        return [Run(0, 1, here[1] - min(fits)[2])]


def _divergence(rate: float, chance: float) -> float:
    """The evidence in each symbol of a stretch that agrees at `rate`."""
    if rate <= chance:
        return 0.0
    differing = (1 - rate) * math.log((1 - rate) / (1 - chance)) if rate < 1 else 0.0
    return rate * math.log(rate / chance) + differing


def _best_window(same: np.ndarray, chance: float) -> tuple[float, float]:
    """The rate of agreement and the evidence of the best window of any size in bool `(n,)`."""
    sums = np.concatenate([[0], np.cumsum(same)])
    sizes = [len(same) >> halvings for halvings in range((len(same) // 16).bit_length() or 1)]
    rates = [float((sums[size:] - sums[:-size]).max()) / size for size in sizes]
    rated = [(rate, n * _divergence(rate, chance)) for rate, n in zip(rates, sizes, strict=True)]
    return max(rated, key=lambda pair: pair[1])


def _hashable(query: np.ndarray, record: np.ndarray) -> tuple[bytes | list[int], ...]:
    """The two as sequences that the library compares by value: bytes, if they fit."""
    both = np.concatenate([query, record])
    if both.min() < 0 or both.max() > 255:
        both = np.unique(both, return_inverse=True)[1]
    symbols = both.tolist() if both.max() > 255 else both.astype(np.uint8).tobytes()
    return symbols[: len(query)], symbols[len(query) :]
