"""Extended chains, and the steps that turn them into the rows of the result.

An extended chain is a copy that has been followed through the data: a list of runs, each a gapless
part of the alignment. Its evidence is the sum of the runs' log-likelihood ratios, in nats.

A loop or a tandem array also aligns with itself when shifted by a period. Such a shifted alignment
of the same copy is a secondary alignment. Three steps follow extension: secondary alignments are
dropped, chains that carry on along one line are joined, and each chain is cut into rows wherever
the copy breaks off. Positions count stream samples, and ranges are half-open.
"""

import bisect
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.metrics.alignment import Comparison, Run


@dataclasses.dataclass(frozen=True)
class _ChainSelectionTuning:
    """The tuning values for choosing among extended chains, and for cutting them into rows."""

    nested_slack: float = 0.05
    """The fraction of its length by which an alignment may stick out of a better one and still be
    dropped as nested. Ends are inexact, so less keeps a tandem repeat's shifts; more drops true
    overlaps."""

    density_ratio: float = 1.04
    """A chain beats a competing one, even a longer one, if it has this many times the evidence per
    sample. A part that is 14 dB under a loop adds a tenth."""

    shortfall_ratio: float = 1.5
    """A chain also beats one whose score falls short of 1 by this many times as much, plus
    `min_shortfall`. Evidence cannot tell an exact copy from one that is 99 % alike."""

    min_shortfall: float = 0.002
    """The smallest difference in score that counts: 4 symbols of a usual piece."""

    min_row_evidence: float = 20.0
    """Nats that a row needs once it is cut from its chain, whose other rows say where to look."""

    unverified_line_tolerance: int = 16
    """Samples by which the anchors of one unverified row may lie off its line: a narrow band's peak
    is 4 wide, and a piece's ends may be 8 off its variant's."""


_TUNING = _ChainSelectionTuning()


class _RangeTotals(NamedTuple):
    """Sums over the samples that a chain's runs cover, within one range of the query."""

    length: float
    evidence: float
    score_sum: float


@dataclasses.dataclass(frozen=True, eq=False)
class ExtendedChain:
    """Runs that follow each other in both query and record, with no unshared stretch inside any.

    Attributes:
        runs: In order.
        comparison: What found them, or None if they come from the sketch alone.
        rank: A factor on its evidence, which lifts a true copy above longer secondary alignments.
    """

    runs: list[Run]
    comparison: Comparison | None
    rank: float = 1.0

    @classmethod
    def of(cls, runs: list[Run], comparison: Comparison) -> "ExtendedChain":
        """Make a chain of runs, each split at its holes: the stretches that the record lacks."""
        parts = [part for run in runs for part in _split_at_holes(run)]
        return cls(parts or runs, comparison)

    @functools.cached_property
    def evidence(self) -> float:
        """Return the sum of the runs' log-likelihood ratios, times `rank`."""
        return self.rank * sum(run.evidence for run in self.runs)

    @functools.cached_property
    def span(self) -> tuple[int, int]:
        """Return the chain's range in the query."""
        return self.runs[0].query_start, self.runs[-1].query_end

    @property
    def length(self) -> int:
        return self.span[1] - self.span[0]

    def covered(self, first: int, stop: int) -> float:
        """Return how many samples of a range of the query lie in the chain's runs."""
        if stop <= self.span[0] or first >= self.span[1]:
            return 0.0
        return self._totals(first, stop).length

    def density(self, first: int, stop: int) -> float:
        """Return the evidence per sample of the runs, within a range of the query."""
        totals = self._totals(first, stop)
        return totals.evidence / (totals.length or 1)

    def shortfall(self, first: int, stop: int) -> float:
        """Return 1 minus the mean absolute score of the runs, within a range of the query."""
        totals = self._totals(first, stop)
        return 1 - totals.score_sum / (totals.length or 1)

    def has_room_to_improve(self) -> bool:
        """Return whether the score is far enough from 1 for another chain to beat it."""
        return self.shortfall(*self.span) > _TUNING.min_shortfall

    def is_beaten_by(self, other: "ExtendedChain") -> bool:
        """Return whether another agrees clearly better, in the part of the query that both span."""
        both = max(self.span[0], other.span[0]), min(self.span[1], other.span[1])
        tolerated = _TUNING.shortfall_ratio * other.shortfall(*both) + _TUNING.min_shortfall
        if self.shortfall(*both) > tolerated:
            return True
        return other.density(*both) > _TUNING.density_ratio * self.density(*both)

    def step_to(self, run: Run) -> float:
        """Return how many samples a run lies off this chain's line, where the two are nearest."""
        middle = run.query_start + run.length // 2
        number = bisect.bisect(self.runs, middle, key=lambda own: own.query_start)
        nearest = self.runs[max(number - 1, 0)]
        place = min(max(middle, nearest.query_start), nearest.query_end)
        place = min(max(place, run.query_start), run.query_end)
        return abs(nearest.at(place) - run.at(place))

    def in_query(self, position: float) -> float:
        """Return where a position of the record lies in the query."""
        number = bisect.bisect(self.runs, position, key=lambda run: run.start)
        run = self.runs[max(number - 1, 0)]
        return run.query_start + (position - run.start) / run.speed

    def rows(self, is_linear: bool) -> Iterator["ExtendedChain"]:
        """Cut the chain wherever the copy breaks off, and return the parts worth reporting.

        If `is_linear`, it is also cut wherever it leaves one straight line. The part with the most
        evidence is always kept.
        """
        parts = [[self.runs[0]]]
        for run in self.runs[1:]:
            if self._continues_row(parts[-1], run, is_linear):
                parts[-1].append(run)
            else:
                parts.append([run])
        rows = [ExtendedChain(part, self.comparison, self.rank) for part in parts]
        needed = min(_TUNING.min_row_evidence * self.rank, max(row.evidence for row in rows))
        return (row for row in rows if row.evidence >= needed)

    def _continues_row(self, row: list[Run], run: Run, is_linear: bool) -> bool:
        """Return whether a run belongs to the same row of the result as the runs before it."""
        comparison = self.comparison
        if is_linear:
            _, error = line_of([*row, run])
            limit = comparison.line_tolerance if comparison else _TUNING.unverified_line_tolerance
            if not error <= limit:
                return False
        if comparison:
            return comparison.bridges(row[-1], run)
        return run.query_start <= row[-1].query_end

    @functools.cached_property
    def _totals(self) -> Callable[[int, int], _RangeTotals]:
        """Return a function that sums the runs over a range of the query.

        It interpolates running sums, which rise along each run and are flat between runs. Few
        distinct ranges are asked for, so it caches them all.
        """
        ends = [end for run in self.runs for end in (run.query_start, run.query_end)]
        knots = np.maximum.accumulate(ends)
        per_run = ((run.length, run.evidence, run.length * abs(run.score)) for run in self.runs)
        running = np.cumsum([(0, 0, 0), *per_run], axis=0)
        at_knots = np.repeat(running, 2, axis=0)[1:-1].T

        @functools.cache
        def totals(first: int, stop: int) -> _RangeTotals:
            at_ends = (np.interp((first, stop), knots, sums) for sums in at_knots)
            return _RangeTotals._make(float(np.ptp(pair)) for pair in at_ends)

        return totals


def line_of(runs: list[Run]) -> tuple[Run, float]:
    """Fit one line to some runs, by least squares over all their samples.

    Returns:
        The line, as a run over all that they span, and the most samples by which any lies off it.
    """
    whole = runs[0].over(runs[0].query_start, runs[-1].query_end)
    if len(runs) == 1:
        return whole, 0.0
    table = np.array([(run.query_start, run.length, run.start, run.speed) for run in runs])
    query_starts, lengths, starts, speeds = table.T
    # Each run's middle is a point (x, y): x in the query, from the first run, and y in the record.
    x = query_starts - whole.query_start + lengths / 2
    y = starts + speeds * lengths / 2
    mean_x = np.average(x, weights=lengths)
    mean_y = np.average(y, weights=lengths)
    # A run weighs in with its own slope too, by the second moment of its samples about its middle.
    moments = lengths**3 / 12
    speed = (lengths * (x - mean_x)) @ (y - mean_y) + moments @ speeds
    speed /= lengths @ (x - mean_x) ** 2 + moments.sum()
    start = mean_y - speed * mean_x
    errors = np.abs(start + speed * x - y) + np.abs(speed - speeds) * lengths / 2
    return whole._replace(start=float(start), speed=float(speed)), float(errors.max())


def without_secondary_alignments(found: list[ExtendedChain], reach: int) -> list[ExtendedChain]:
    """Return the chains that are not secondary alignments of one with more evidence.

    A chain is secondary if such a chain covers nearly all its part of the query, and it either is
    nested in that one in the record, or lies within `reach` samples of its line.

    A true copy can have less evidence than a longer, shifted alignment. If it agrees clearly
    better, its rank is raised just above that one's, and it is kept unless they are within `reach`.
    """
    kept: list[ExtendedChain] = []
    for chain in sorted(found, key=lambda chain: -chain.evidence):
        start, end = chain.runs[0].start, chain.runs[-1].end
        middle = chain.runs[len(chain.runs) // 2]
        slack = _TUNING.nested_slack * chain.length
        own_samples = chain.covered(*chain.span)
        for other in kept:
            other_start, other_end = other.runs[0].start, other.runs[-1].end
            if other_start > end + reach or other_end < start - reach:
                continue
            shared = other.covered(*chain.span)
            is_comparable = 2 * min(shared, chain.length) >= other.length
            if is_comparable and other.is_beaten_by(chain):
                rank = max(1.01 * other.evidence / chain.evidence, 1) * chain.rank
                chain = dataclasses.replace(chain, rank=rank)
                if other.step_to(middle) > reach:
                    continue
            is_within_in_query = shared > own_samples - 2 * slack
            is_within_in_record = max(other_start - start, end - other_end) < slack
            if is_within_in_query and (is_within_in_record or other.step_to(middle) <= reach):
                break
        else:
            kept.append(chain)
    return kept


def joined(found: list[ExtendedChain], largest_step: int) -> list[ExtendedChain]:
    """Append each chain that carries on along an earlier one's line to it, and return the chains.

    `largest_step` is the longest insertion or deletion between the two. A verified chain is never
    joined to an unverified one.
    """
    chains: list[ExtendedChain] = []
    for chain in sorted(found, key=lambda chain: chain.span[0]):
        for number, earlier in enumerate(chains):
            last = earlier.runs[-1]
            is_verified_alike = (earlier.comparison is None) == (chain.comparison is None)
            if not is_verified_alike or chain.step_to(last) > largest_step:
                continue
            parts = (_part_after(run, last) for run in chain.runs)
            rest = [part for part in parts if part.length > 0]
            if rest and earlier.step_to(rest[0]) <= largest_step:
                chains[number] = dataclasses.replace(earlier, runs=[*earlier.runs, *rest])
                break
        else:
            chains.append(chain)
    return chains


def _split_at_holes(run: Run) -> Iterator[Run]:
    """Return the parts of a run between its holes. They divide its evidence by their lengths."""
    ends = [run.query_start, *(end for hole in run.holes for end in hole), run.query_end]
    ends = [min(max(end, run.query_start), run.query_end) for end in ends]
    ranges = zip(ends[::2], ends[1::2], strict=True)
    parts = [run.over(first, stop) for first, stop in ranges if first < stop]
    total = sum(part.length for part in parts)
    return (part._replace(evidence=run.evidence * part.length / total) for part in parts)


def _part_after(run: Run, other: Run) -> Run:
    """Return the part of `run` that comes after `other` in both query and record.

    Its length is not positive if there is none.
    """
    overlap = max(other.query_end - run.query_start, (other.end - run.start) / run.speed, 0)
    rest = run.over(run.query_start + round(overlap), run.query_end)
    return rest._replace(evidence=run.evidence * rest.length / run.length)
