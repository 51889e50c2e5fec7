"""Following a copy of symbols: gapless runs, joined across insertions and deletions.

A diagonal pairs each position of the query with the record's at one fixed offset, and a run is a
stretch of a diagonal. Let a copy's symbols agree at the rate p, and unrelated ones at the rate q.
A run's evidence is then its log-likelihood ratio, in nats:

    evidence = agreeing * log(p / q) - differing * log((1 - q) / (1 - p))

p is measured on the copy's diagonal, and q on those beside it. So the same code serves bits, bases,
text and tokens.

A run is extended until its evidence falls an X-drop below its best. The next starts from a seed on
a nearby diagonal: two cells in a row that agree beyond chance, where a cell is a fixed number of
symbols. `benchmarks/align_genomes.py` would show what a constant here does to recall and time, and
`benchmarks/align_false_rows.py` to false alignments.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from rapidfuzz.distance import Levenshtein

from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.metrics.alignment import Comparison, Run, best_range, holes_in

MAX_INDEL_LENGTH = 256
"""Symbols in the longest insertion or deletion that is followed. The search that ends every
alignment costs in proportion to it."""

_MAX_UNSHARED = 300
"""Symbols that a row of the result may span, on either side, where the two do not agree: the
longest insertion or deletion, and the uncertain ends of the runs beside it."""

_CONTROL_OFFSETS = range(1, 17)
"""Offsets of the diagonals on which chance agreement is measured. A repeat with a period up to 16
symbols agrees on one of them too, and so is discounted."""

_MAX_CONTROL_LENGTH = 2**14
"""Symbols compared on each control diagonal. That gives a standard error of at most 0.004."""

_MIN_CHANCE_RATE = 0.02
"""The lowest rate of chance agreement that is believed. It caps one symbol's evidence at 3.9 nats,
where a large alphabet might measure a rate of zero."""

_MAX_CHANCE_RATE = 0.99
"""The highest rate of chance agreement that is believed. It keeps the evidence of a differing
symbol finite."""

_MAX_RATE_FRACTION = 0.85
"""A copy's rate of agreement is capped this fraction of the way from chance to 1. Otherwise one
that has been exact so far would end at its first mismatch."""

_SEED_SEARCHES = ((8, 8), (64, 24), (MAX_INDEL_LENGTH, 64))
"""Ever wider searches for the next run, as (diagonals to each side, cells ahead). Most insertions
and deletions are short, so the cheap search comes first."""

_EVIDENCE_PER_CELL = 10.0
"""Nats that a cell of a copy holds on average, which sets its length. Longer cells make surer
seeds, but do not fit between close edits."""

_MIN_SEED_EVIDENCE = 6.0
"""Nats that a seed needs beyond the log of the places tried, so that chance gives one in at most
e^-6 of searches: 1 in 400."""

_X_DROP = 25.0
"""Nats below its best at which a run ends, as in BLAST. With fewer a cluster of mismatches splits a
run, and with more a run can ride over two edits that cancel."""

_SYMBOLS_PER_WORD = 8
"""Comparisons that are counted at once, as the bytes of one 64-bit word."""

_MAX_CELL_WORDS = 64
"""Words in the longest cell. It bounds the search for a seed of a very weak copy."""

_FIRST_LOOKAHEAD_CELLS = 32
"""Cells beyond a seed that are compared at first. The range then grows fourfold until the run ends,
so this is a matter of speed."""

_MAX_LOOKAHEAD = 2**20
"""Symbols beyond which the compared range stops growing, to bound memory. Another run goes on from
there."""

_MAX_TAIL_CELLS = 4
"""Cells at an end of the query that may be joined on by edit distance alone: twice a seed's length.
A longer tail has room for a seed of its own."""

_MAX_TAIL_INDEL = 8
"""Symbols by which a tail may be longer or shorter in the record, as in the narrowest search."""


class _Weights(NamedTuple):
    """How the symbols of one copy count as evidence, in nats.

    Attributes:
        gain: What a symbol that agrees adds.
        loss: What one that differs subtracts.
        mean: The average for a symbol of the copy.
        cell: Symbols that are counted together in the search for a seed: a whole number of words.
    """

    gain: float
    loss: float
    mean: float
    cell: int

    @classmethod
    def of(cls, rate: float, chance: float) -> "_Weights":
        """Return the weights of a copy that agrees at `rate`, where others agree at `chance`."""
        rate = min(rate, chance + _MAX_RATE_FRACTION * (1 - chance))
        gain = math.log(rate / chance)
        loss = math.log((1 - chance) / (1 - rate))
        mean = _divergence(rate, chance)
        words = min(math.ceil(_EVIDENCE_PER_CELL / mean / _SYMBOLS_PER_WORD), _MAX_CELL_WORDS)
        return cls(gain, loss, mean, cell=_SYMBOLS_PER_WORD * words)

    def evidence(self, same: np.ndarray) -> np.ndarray:
        """Return each symbol's evidence, from bool `(n,)` that says which agree."""
        return same * (self.gain + self.loss) - self.loss


class _DiagonalPoint(NamedTuple):
    """A position in the query, and the position in the record that is paired with it."""

    query: int
    record: int

    @classmethod
    def at_end_of(cls, run: Run, direction: int) -> "_DiagonalPoint":
        """Return the point where a run ends (direction 1) or starts (-1)."""
        if direction > 0:
            return cls(run.query_end, int(run.end))
        return cls(run.query_start, int(run.start))


class _DiagonalSeed(NamedTuple):
    """Where the next run may lie, counted in the direction of travel.

    Attributes:
        step: The change of diagonal. It is positive if the record has extra symbols.
        end: How many symbols of the query ahead the seed ends.
    """

    step: int
    end: int


class DiagonalComparison(Comparison):
    """Compares two sequences of integers. Beyond their ends they must never equal each other."""

    def __init__(self, query: TiledSequence, record: TiledSequence) -> None:
        self._query = query
        self._record = record

    def confirm(self, near: Run, blur: float, needed: float) -> Run | None:
        """Return the best run within one diagonal of an anchor's, if it has `needed` evidence.

        The run's `model` holds the weights that `follow` goes on with.
        """
        run = near.within(self._query.length, self._record.length)
        if run.length < 1:
            return None
        shifted = (run._replace(start=round(run.start) + step) for step in (0, -1, 1))
        compared = ((option, self._agreeing(option)) for option in shifted)
        run, same = max(compared, key=lambda pair: np.count_nonzero(pair[1]))
        # A first test, against only the furthest control diagonals, rejects false anchors cheaply.
        chance = self._chance_rate(run, _CONTROL_OFFSETS[-1:])
        rate, evidence = _best_window(same, chance)
        if evidence < needed / 2:
            return None
        first, stop = best_range(_Weights.of(rate, chance).evidence(same))
        run = run.over(run.query_start + first, run.query_start + stop)
        rate = float(same[first:stop].mean())
        # A stretch of one symbol, or of a short pattern, agrees as well on another diagonal.
        chance = self._chance_rate(run, _CONTROL_OFFSETS)
        if run.length * _divergence(rate, chance) < needed:
            return None
        weights = _Weights.of(rate, chance)
        gains = weights.evidence(same[first:stop])
        holes = holes_in(gains, _MAX_UNSHARED, run.query_start)
        return run._replace(score=rate, evidence=float(gains.sum()), holes=holes, model=weights)

    def follow(self, run: Run, direction: int) -> Run | None:
        """Return the next run after this one (direction 1) or before it (-1), or None."""
        weights: _Weights = run.model
        here = _DiagonalPoint.at_end_of(run, direction)
        for reach, cells in _SEED_SEARCHES:
            if seed := self._next_seed(weights, here, direction, reach, cells):
                break
        # A remainder that is too short for a seed may still lie on the same diagonal.
        step, seed_end = seed or _DiagonalSeed(step=0, end=0)
        skipped_in_query = max(-step, 0)
        skipped_in_record = max(step, 0)
        here = _DiagonalPoint(
            here.query + direction * skipped_in_query, here.record + direction * skipped_in_record
        )
        ahead, evidence = self._extend_seed(weights, here, direction, seed_end - skipped_in_query)
        if seed is None and evidence < _MIN_SEED_EVIDENCE:
            return None
        offset = ahead.start if direction > 0 else -ahead.stop
        query_start = here.query + offset
        rate = (evidence / max(len(ahead), 1) + weights.loss) / (weights.gain + weights.loss)
        return Run(
            query_start,
            query_start + len(ahead),
            start=here.record + offset,
            score=rate,
            evidence=evidence,
            model=weights,
        )

    def gap_cost(self, run: Run, samples: float) -> float:
        """Return half the evidence that the copy would have had over a gap of this length."""
        return samples * run.model.mean / 2

    def bridges(self, before: Run, after: Run) -> bool:
        """Return whether the gap between two runs is short, in both the query and the record."""
        gaps = after.query_start - before.query_end, after.start - before.end
        return max(gaps) < _MAX_UNSHARED

    def finish(self, runs: list[Run], bounds: tuple[int, int]) -> tuple[list[Run], float, int]:
        """Align all that the runs span by edit distance, within these bounds of the record.

        Returns:
            The runs with any tails added, the fraction of the alignment's columns that agree, and
            the number of edits.
        """
        runs = [*self._tail(runs[0], -1, bounds[0]), *runs, *self._tail(runs[-1], 1, bounds[1])]
        query = self._query(runs[0].query_start, runs[-1].query_end)
        record = self._record(int(runs[0].start), int(runs[-1].end))
        # A wrong hint costs only time: rapidfuzz doubles its band until that holds the best path.
        agreeing = sum(np.count_nonzero(self._agreeing(run)) for run in runs)
        hint = max(len(query), len(record)) - int(agreeing)
        edits = Levenshtein.editops(*_for_rapidfuzz(query, record), score_hint=hint).as_list()
        columns = len(query) + sum(operation == "insert" for operation, *_ in edits)
        return runs, 1 - len(edits) / columns, len(edits)

    def _agreeing(self, run: Run) -> np.ndarray:
        """Return where the query and the record agree along a run, as bool `(run.length,)`."""
        record = self._record(int(run.start), int(run.end))
        return self._query(run.query_start, run.query_end) == record

    def _chance_rate(self, run: Run, offsets: range) -> float:
        """Return the highest rate of agreement on the diagonals at these offsets around a run."""
        middle = (run.query_start + run.query_end) // 2
        reach = min(run.length, _MAX_CONTROL_LENGTH) // 2 + 1
        run = run.over(middle - reach, middle + reach)
        beside = (run._replace(start=run.start + sign * by) for by in offsets for sign in (1, -1))
        rate = max(np.count_nonzero(self._agreeing(other)) for other in beside) / run.length
        return min(max(rate, _MIN_CHANCE_RATE), _MAX_CHANCE_RATE)

    def _ahead(
        self, here: _DiagonalPoint, direction: int, count: int, extra: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the next `count` symbols of the query, and `count + extra` of the record.

        They are in the order of travel, so they are reversed if `direction` is -1.
        """
        if direction > 0:
            query = self._query(here.query, here.query + count)
            return query, self._record(here.record, here.record + count + extra)
        query = self._query(here.query - count, here.query)
        record = self._record(here.record - count - extra, here.record)
        return query[::-1].copy(), record[::-1].copy()

    def _next_seed(
        self, weights: _Weights, here: _DiagonalPoint, direction: int, reach: int, cells: int
    ) -> _DiagonalSeed | None:
        """Return the nearest seed within `reach` diagonals and `cells` cells ahead, or None."""
        query, record = self._ahead(here, direction, cells * weights.cell, reach)
        # The record behind this point is aligned already, so a filler stands in for it.
        behind = np.full(reach, np.iinfo(record.dtype).max, record.dtype)
        same = sliding_window_view(np.concatenate([behind, record]), len(query)) == query
        by_word = np.bitwise_count(np.ascontiguousarray(same).view(np.uint64)).astype(np.int16)
        words = weights.cell // _SYMBOLS_PER_WORD
        by_cell = sum((by_word[:, word::words] for word in range(1, words)), by_word[:, ::words])
        by_pair = by_cell[:, 1:] + by_cell[:, :-1]
        needed = math.log(by_pair.size) + _MIN_SEED_EVIDENCE + 2 * weights.cell * weights.loss
        diagonals, first_cells = np.nonzero(by_pair >= needed / (weights.gain + weights.loss))
        if not len(diagonals):
            return None
        mismatches = 2 * weights.cell - by_pair[diagonals, first_cells]
        steps = diagonals - reach
        nearest = np.argmin(np.abs(steps) + first_cells * weights.cell + 2 * mismatches)
        end = (int(first_cells[nearest]) + 2) * weights.cell
        return _DiagonalSeed(int(steps[nearest]), end)

    def _extend_seed(
        self, weights: _Weights, here: _DiagonalPoint, direction: int, seed_end: int
    ) -> tuple[range, float]:
        """Return the run that holds a seed, as a range of symbols ahead, and its evidence.

        It starts where the running sum of evidence is lowest before the seed's end, and stops
        where that sum is highest before it falls by the X-drop.
        """
        count = seed_end + _FIRST_LOOKAHEAD_CELLS * weights.cell
        while True:
            same = np.equal(*self._ahead(here, direction, count))
            sums = np.zeros(count + 1)
            np.cumsum(weights.evidence(same), out=sums[1:])
            first = int(np.argmin(sums[: max(seed_end - weights.cell // 2, 1)]))
            sums = sums[first:]
            has_dropped = np.maximum.accumulate(sums) - sums > _X_DROP
            if has_dropped.any():
                length = int(np.argmax(sums[: np.argmax(has_dropped)]))
                return range(first, first + length), float(sums[length] - sums[0])
            if count > _MAX_LOOKAHEAD:
                return range(first, count), float(sums[-1] - sums[0])
            count *= 4

    def _tail(self, run: Run, direction: int, bound: int) -> list[Run]:
        """Return a list of one run, one symbol long, at the query's end; or an empty list.

        An edit near the end cuts off a tail that is too short for a seed. If the tail's edit
        distance is small, this run brings it into the range that `finish` aligns. It stays within
        `bound`, a position in the record.
        """
        weights: _Weights = run.model
        here = _DiagonalPoint.at_end_of(run, direction)
        tail = self._query.length - here.query if direction > 0 else here.query
        if not 0 < tail <= _MAX_TAIL_CELLS * weights.cell:
            return []
        query, record = _for_rapidfuzz(*self._ahead(here, direction, tail, _MAX_TAIL_INDEL))
        room = abs(bound - here.record)
        lengths = range(max(tail - _MAX_TAIL_INDEL, 1), min(tail + _MAX_TAIL_INDEL, room) + 1)
        if not lengths:
            return []
        edits = {length: Levenshtein.distance(query, record[:length]) for length in lengths}
        best = min(lengths, key=lambda length: (edits[length], abs(length - tail)))
        if edits[best] > 1 + tail * weights.gain / (weights.gain + weights.loss) / 2:
            return []
        if direction > 0:
            return [Run(here.query + tail - 1, here.query + tail, here.record + best - 1)]
        return [Run(0, 1, here.record - best)]


def _divergence(rate: float, chance: float) -> float:
    """Return the evidence per symbol of a stretch that agrees at `rate`, or 0 if not above chance.

    It is the Kullback-Leibler divergence of the two rates.
    """
    if rate <= chance:
        return 0.0
    differing = (1 - rate) * math.log((1 - rate) / (1 - chance)) if rate < 1 else 0.0
    return rate * math.log(rate / chance) + differing


def _best_window(same: np.ndarray, chance: float) -> tuple[float, float]:
    """Return the rate of agreement and the evidence of the best window in bool `(n,)`.

    The sizes tried are n, n / 2, n / 4 and so on, down to 16.
    """
    sums = np.concatenate([[0], np.cumsum(same)])
    options = []
    for halvings in range((len(same) // 16).bit_length() or 1):
        size = len(same) >> halvings
        rate = float((sums[size:] - sums[:-size]).max()) / size
        options.append((rate, size * _divergence(rate, chance)))
    return max(options, key=lambda option: option[1])


def _for_rapidfuzz(query: np.ndarray, record: np.ndarray) -> tuple[bytes | list[int], ...]:
    """Return the two arrays as sequences that rapidfuzz compares by value: bytes, if they fit."""
    both = np.concatenate([query, record])
    if both.min() < 0 or both.max() > 255:
        _, both = np.unique(both, return_inverse=True)
    symbols = both.tolist() if both.max() > 255 else both.astype(np.uint8).tobytes()
    return symbols[: len(query)], symbols[len(query) :]
