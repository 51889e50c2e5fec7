"""Following a copy of symbols: runs without gaps, joined across insertions and deletions.

A symbol that agrees is evidence for a copy and one that differs is evidence against, by amounts
that come from the rates of agreement measured on the copy's diagonal and on those beside it. So
the same code serves bits, bases, text and tokens. Evidence is in nats.

A run is extended until its evidence fades. The next starts from a seed: two cells of symbols in a
row that agree beyond chance, on a nearby diagonal. `benchmarks/align_genomes.py` would show what a
constant here does to recall and time, and `benchmarks/align_false_rows.py` to false alignments.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from rapidfuzz.distance import Levenshtein

from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.metrics.alignment import Comparison, Run, best_range, holes_in

LARGEST_STEP = 256
"""Symbols in the longest insertion or deletion that is followed. The search that ends every
alignment costs in proportion to it."""

LONGEST_UNSHARED = 300
"""Symbols that a row may span, on either side, where the two do not agree: the largest step, and
the uncertain ends of the runs beside it."""

_CONTROL_STEPS = range(1, 17)
"""Offsets of the diagonals on which chance agreement is measured. A repeat with a period up to 16
symbols agrees on one of them too, and so is discounted."""

_LONGEST_CONTROL = 2**14
"""Symbols compared on each such diagonal. That gives a rate a standard error of at most 0.004."""

_RAREST_AGREEMENT = 0.02
"""The lowest rate of chance agreement that is believed. It caps one symbol's evidence at 3.9 nats,
where a large alphabet might measure a rate of zero."""

_COMMONEST_AGREEMENT = 0.99
"""The highest such rate. It keeps the evidence of a differing symbol finite."""

_LENIENCE = 0.85
"""A copy's rate of agreement is capped this share of the way from chance to 1. Otherwise one that
has been exact so far would end at its first mismatch."""

_SEARCHES = ((8, 8), (64, 24), (LARGEST_STEP, 64))
"""Ever wider searches for the next run: diagonals to each side, and cells ahead. Most insertions
and deletions are short, so the cheap search comes first."""

_CELL_EVIDENCE = 10.0
"""Nats that a cell of a copy holds on average, which sets its length. Longer cells make surer
seeds, but do not fit between close edits."""

_SEED_EVIDENCE = 6.0
"""Nats that a seed needs beyond the log of the places tried, so that chance gives one in at most
e^-6 of searches: 1 in 400."""

_GIVE_UP_EVIDENCE = 25.0
"""Nats below its best at which a run ends, as in BLAST's X-drop. With fewer a cluster of mismatches
splits a run, and with more a run can ride over two edits that cancel."""

_LONGEST_CELL_WORDS = 64
"""Words of 8 symbols in the longest cell. It bounds the search for a seed of a very weak copy."""

_FIRST_LOOK_CELLS = 32
"""Cells beyond a seed that are compared at first. The range then grows fourfold until the run ends,
so this is a matter of speed."""

_LONGEST_LOOK = 2**20
"""Symbols beyond which that range stops growing, to bound memory. Another run goes on from
there."""

_TAIL_CELLS = 4
"""Cells at an end of the query that may be joined on by edit distance alone: twice a seed's length.
A longer rest has room for a seed of its own."""

_TAIL_STEP = 8
"""Symbols by which that rest may be longer or shorter in the record, as in the narrowest search."""


class _Weights(NamedTuple):
    """How the symbols of one copy count as evidence, which is a natural log of a likelihood ratio.

    Attributes:
        gain: For a symbol that agrees.
        loss: Against one that differs.
        mean: The average for a symbol of the copy.
        cell: Symbols that are counted together in the search for the next run: a multiple of 8.
    """

    gain: float
    loss: float
    mean: float
    cell: int

    @classmethod
    def of(cls, rate: float, chance: float) -> "_Weights":
        """For a copy that agrees at `rate`, where unrelated symbols agree at `chance`."""
        rate = min(rate, chance + _LENIENCE * (1 - chance))
        gain, loss = math.log(rate / chance), math.log((1 - chance) / (1 - rate))
        mean = _divergence(rate, chance)
        return cls(
            gain, loss, mean, 8 * min(math.ceil(_CELL_EVIDENCE / mean / 8), _LONGEST_CELL_WORDS)
        )

    def evidence(self, same: np.ndarray) -> np.ndarray:
        """Each symbol's, from bool `(n,)`."""
        return same * (self.gain + self.loss) - self.loss


class DiagonalComparison(Comparison):
    """Compares two sequences of integers. Beyond their ends they must never equal each other."""

    def __init__(self, query: TiledSequence, record: TiledSequence) -> None:
        self._query, self._record = query, record

    def confirm(self, near: Run, blur: float, needed: float) -> Run | None:
        run = near.within(self._query.length, self._record.length)
        if run.length < 1:
            return None
        shifted = [run._replace(start=round(run.start) + step) for step in (0, -1, 1)]
        run, same = max(
            ((r, self._agreeing(r)) for r in shifted), key=lambda p: np.count_nonzero(p[1])
        )
        chance = self._chance_rate(run, _CONTROL_STEPS[-1:])
        rate, evidence = _best_window(same, chance)
        if evidence < needed / 2:
            return None
        first, stop = best_range(_Weights.of(rate, chance).evidence(same))
        run = run.over(run.query_start + first, run.query_start + stop)
        # A run of one symbol, or of a short pattern, agrees as well on another diagonal.
        rate, chance = float(same[first:stop].mean()), self._chance_rate(run, _CONTROL_STEPS)
        if run.length * _divergence(rate, chance) < needed:
            return None
        weights = _Weights.of(rate, chance)
        gains = weights.evidence(same[first:stop])
        holes = holes_in(gains, LONGEST_UNSHARED, run.query_start)
        return run._replace(score=rate, evidence=float(gains.sum()), holes=holes, model=weights)

    def follow(self, run: Run, direction: int) -> Run | None:
        here = (run.query_end, int(run.end)) if direction > 0 else (run.query_start, int(run.start))
        for reach, cells in _SEARCHES:
            if seed := self._next_seed(run.model, here, direction, reach, cells):
                break
        # A rest that is too short for a seed may still lie on the same diagonal.
        step, seed_end = seed or (0, 0)
        skipped = max(-step, 0)
        here = here[0] + direction * skipped, here[1] + direction * (skipped + step)
        first, stop, evidence = self._run_around_seed(
            run.model, here, direction, seed_end - skipped
        )
        if not seed and evidence < _SEED_EVIDENCE:
            return None
        offset = first if direction > 0 else -stop
        start = here[0] + offset
        gain, loss, *_ = run.model
        score = (evidence / max(stop - first, 1) + loss) / (gain + loss)
        found = Run(start, start + stop - first, here[1] + offset)
        return found._replace(score=score, evidence=evidence, model=run.model)

    def gap_cost(self, run: Run, samples: float) -> float:
        return samples * run.model.mean / 2

    def bridges(self, before: Run, after: Run) -> bool:
        gaps = after.query_start - before.query_end, after.start - before.end
        return max(gaps) < LONGEST_UNSHARED

    def finish(self, runs: list[Run], bounds: tuple[int, int]) -> tuple[list[Run], float, int]:
        runs = [*self._tail(runs[0], -1, bounds[0]), *runs, *self._tail(runs[-1], 1, bounds[1])]
        query = self._query(runs[0].query_start, runs[-1].query_end)
        record = self._record(int(runs[0].start), int(runs[-1].end))
        # A wrong hint costs only time: rapidfuzz doubles its band until that holds the best path.
        agreeing = sum(np.count_nonzero(self._agreeing(run)) for run in runs)
        hint = max(len(query), len(record)) - int(agreeing)
        edits = Levenshtein.editops(*_hashable(query, record), score_hint=hint).as_list()
        columns = len(query) + sum(edit[0] == "insert" for edit in edits)
        return runs, 1 - len(edits) / columns, len(edits)

    def _agreeing(self, run: Run) -> np.ndarray:
        """bool `(run.length,)`: where query and record agree along a run."""
        record = self._record(int(run.start), int(run.end))
        return self._query(run.query_start, run.query_end) == record

    def _chance_rate(self, run: Run, steps: range) -> float:
        """The highest rate of agreement on these diagonals to either side of a run."""
        middle = (run.query_start + run.query_end) // 2
        reach = min(run.length, _LONGEST_CONTROL) // 2 + 1
        run = run.over(middle - reach, middle + reach)
        beside = (run._replace(start=run.start + sign * step) for step in steps for sign in (1, -1))
        rate = max(np.count_nonzero(self._agreeing(other)) for other in beside) / run.length
        return min(max(rate, _RAREST_AGREEMENT), _COMMONEST_AGREEMENT)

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
        """The nearest seed, as its change of diagonal and how far ahead it ends; or None."""
        query, record = self._ahead(here, direction, cells * weights.cell, reach)
        behind = np.full(reach, np.iinfo(record.dtype).max, record.dtype)
        same = sliding_window_view(np.concatenate([behind, record]), len(query)) == query
        # Eight booleans are counted at once as a 64-bit word, then by cells, then by pairs of
        # cells.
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
        count = seed_end + _FIRST_LOOK_CELLS * weights.cell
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
            if count > _LONGEST_LOOK:
                return first, count, float(sums[-1] - sums[0])
            count *= 4

    def _tail(self, run: Run, direction: int, bound: int) -> list[Run]:
        """A run of one symbol that takes an alignment to the query's end, or none.

        An edit near the end cuts off a rest that is too short for a seed. If its edit distance is
        small, this run brings it into the range that `finish` aligns.
        """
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
