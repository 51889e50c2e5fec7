"""An extended chain, and what becomes of several: echoes go, neighbours join, and rows are cut.

An echo is a second alignment of the same copy, shifted, as a loop or a tandem array gives.
"""

import bisect
import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from jaxmatch.metrics.alignment import Comparison, Run

_NESTED_SLACK = 0.05
"""The share of its length by which an alignment may stick out of a better one and still be dropped
as nested. Ends are inexact, so less keeps a tandem repeat's shifts; more drops true overlaps."""

_CLEARLY_DENSER = 1.04
"""The evidence for each sample, over an echo's, from which a chain is the true copy though it is
shorter. A part that is 14 dB under a loop adds a tenth."""

_CLEARLY_CLOSER, _LEAST_FLAW = 1.5, 0.002
"""It is the true copy too if an echo's score falls short of 1 by this factor more, and by this much
besides: 4 symbols of a usual piece. Evidence cannot tell an exact copy from one 99 % alike."""

_LEAST_ROW_EVIDENCE = 20.0
"""Nats that a row needs once it is cut from its chain, whose other rows say where to look."""

_UNVERIFIED_TOLERANCE = 16
"""Samples by which the anchors of one unverified row may lie off its line: a narrow band's peak is
4 wide, and a piece's ends may be 8 off its variant's."""


@dataclasses.dataclass(frozen=True, eq=False)
class ExtendedChain:
    """Runs without holes that follow each other in both query and record.

    Attributes:
        runs: In order.
        comparison: What found them, or None if they come from the sketch alone.
        rank: A factor on its evidence, which lifts a true copy above its longer echoes.
    """

    runs: list[Run]
    comparison: Comparison | None
    rank: float = 1.0

    @classmethod
    def of(cls, runs: list[Run], comparison: Comparison) -> "ExtendedChain":
        """From runs that may have holes."""
        return cls([part for run in runs for part in _between_holes(run)] or runs, comparison)

    @functools.cached_property
    def evidence(self) -> float:
        return self.rank * sum(run.evidence for run in self.runs)

    @functools.cached_property
    def span(self) -> tuple[int, int]:
        """Its half-open range in the query."""
        return self.runs[0].query_start, self.runs[-1].query_end

    @property
    def length(self) -> int:
        return self.span[1] - self.span[0]

    def covered(self, first: int, stop: int) -> float:
        """How much of a range of the query its runs cover."""
        is_apart = stop <= self.span[0] or first >= self.span[1]
        return 0.0 if is_apart else self._totals(first, stop)[0]

    def density(self, first: int, stop: int) -> float:
        """Its evidence for each sample that it covers of a range of the query."""
        length, evidence, _ = self._totals(first, stop)
        return evidence / (length or 1)

    def flaw(self, first: int, stop: int) -> float:
        """By how much its score falls short of 1, in what it covers of a range of the query."""
        length, _, agreement = self._totals(first, stop)
        return 1 - agreement / (length or 1)

    def has_room_to_improve(self) -> bool:
        return self.flaw(*self.span) > _LEAST_FLAW

    def is_beaten_by(self, other: "ExtendedChain") -> bool:
        """Whether another agrees clearly better, in the part of the query that both span."""
        both = max(self.span[0], other.span[0]), min(self.span[1], other.span[1])
        is_closer = self.flaw(*both) > _CLEARLY_CLOSER * other.flaw(*both) + _LEAST_FLAW
        return is_closer or other.density(*both) > _CLEARLY_DENSER * self.density(*both)

    def step_to(self, run: Run) -> float:
        """How many samples another run lies off this chain's line, where they are nearest."""
        middle = run.query_start + run.length // 2
        number = bisect.bisect(self.runs, middle, key=lambda mine: mine.query_start)
        mine = self.runs[max(number - 1, 0)]
        place = min(max(middle, mine.query_start), mine.query_end)
        place = min(max(place, run.query_start), run.query_end)
        return abs(mine.at(place) - run.at(place))

    def in_query(self, position: float) -> float:
        """Where a position of the record lies in the query."""
        run = self.runs[max(bisect.bisect(self.runs, position, key=lambda run: run.start) - 1, 0)]
        return run.query_start + (position - run.start) / run.speed

    def rows(self, is_linear: bool) -> Iterator["ExtendedChain"]:
        """Its parts that are true all along. If `is_linear`, each keeps to one line."""
        comparison, parts = self.comparison, [[self.runs[0]]]
        tolerance = comparison.line_tolerance if comparison else _UNVERIFIED_TOLERANCE
        for run in self.runs[1:]:
            last = parts[-1][-1]
            is_on_line = not is_linear or line_of([*parts[-1], run])[1] <= tolerance
            if is_on_line and (
                comparison.bridges(last, run) if comparison else run.query_start <= last.query_end
            ):
                parts[-1].append(run)
            else:
                parts.append([run])
        rows = [ExtendedChain(part, comparison, self.rank) for part in parts]
        least = min(_LEAST_ROW_EVIDENCE * self.rank, max(row.evidence for row in rows))
        return (row for row in rows if row.evidence >= least)

    @functools.cached_property
    def _totals(self) -> Callable[[int, int], list[float]]:
        """The length, evidence and summed score in a range of the query. Few are asked for."""
        ends = np.maximum.accumulate([end for run in self.runs for end in run[:2]])
        each = ((run.length, run.evidence, run.length * abs(run.score)) for run in self.runs)
        totals = np.cumsum([(0, 0, 0), *each], axis=0)
        sums = np.repeat(totals, 2, axis=0)[1:-1].T
        return functools.cache(lambda *at: [float(np.ptp(np.interp(at, ends, s))) for s in sums])


def line_of(runs: list[Run]) -> tuple[Run, float]:
    """The line that fits these runs best, over all that they span, and how far the furthest is."""
    whole = runs[0].over(runs[0].query_start, runs[-1].query_end)
    if len(runs) == 1:
        return whole, 0.0
    table = np.array([(run.query_start, run.length, run.start, run.speed) for run in runs]).T
    firsts, lengths, starts, speeds = table[0] - whole.query_start, *table[1:]
    middles, places = firsts + lengths / 2, starts + speeds * lengths / 2
    middle, place = (np.average(values, weights=lengths) for values in (middles, places))
    # Least squares over every sample: a run weighs in with its place, and with its own slope.
    own = lengths**3 / 12
    speed = (lengths * (middles - middle)) @ (places - place) + own @ speeds
    speed /= lengths @ (middles - middle) ** 2 + own.sum()
    start = place - speed * middle
    errors = np.abs(start + speed * middles - places) + np.abs(speed - speeds) * lengths / 2
    return whole._replace(start=float(start), speed=float(speed)), float(errors.max())


def without_echoes(found: list[ExtendedChain], reach: int) -> list[ExtendedChain]:
    """Drop the chains that lie within `reach` of a better one's line, or are nested in it."""
    kept: list[ExtendedChain] = []
    for chain in sorted(found, key=lambda chain: -chain.evidence):
        first, last, slack = chain.runs[0], chain.runs[-1], _NESTED_SLACK * chain.length
        own, middle = chain.covered(*chain.span), chain.runs[len(chain.runs) // 2]
        for other in kept:
            if other.runs[0].start > last.end + reach or other.runs[-1].end < first.start - reach:
                continue
            shared = other.covered(*chain.span)
            is_alike = 2 * min(shared, chain.length) >= other.length
            if is_alike and other.is_beaten_by(chain):
                rank = max(1.01 * other.evidence / chain.evidence, 1) * chain.rank
                chain = dataclasses.replace(chain, rank=rank)
                if other.step_to(middle) > reach:
                    continue
            outside = max(other.runs[0].start - first.start, last.end - other.runs[-1].end)
            if shared > own - 2 * slack and (outside < slack or other.step_to(middle) <= reach):
                break
        else:
            kept.append(chain)
    return kept


def joined(found: list[ExtendedChain], largest_step: int) -> list[ExtendedChain]:
    """The chains, with each one that carries on along another's line appended to it."""
    chains: list[ExtendedChain] = []
    for chain in sorted(found, key=lambda chain: chain.span[0]):
        for number, earlier in enumerate(chains):
            last = earlier.runs[-1]
            is_alike = (earlier.comparison is None) == (chain.comparison is None)
            if not is_alike or chain.step_to(last) > largest_step:
                continue
            rest = [run for whole in chain.runs if (run := _after(whole, last)).length > 0]
            if rest and earlier.step_to(rest[0]) <= largest_step:
                chains[number] = dataclasses.replace(earlier, runs=[*earlier.runs, *rest])
                break
        else:
            chains.append(chain)
    return chains


def _between_holes(run: Run) -> Iterator[Run]:
    ends = [run.query_start, *(end for hole in run.holes for end in hole), run.query_end]
    ends = [min(max(end, run.query_start), run.query_end) for end in ends]
    parts = [
        run.over(*pair) for pair in zip(ends[::2], ends[1::2], strict=True) if pair[0] < pair[1]
    ]
    total = sum(part.length for part in parts)
    return (part._replace(evidence=run.evidence * part.length / total) for part in parts)


def _after(run: Run, other: Run) -> Run:
    """The part of `run` that comes after `other` in both query and record."""
    behind = max(other.query_end - run.query_start, (other.end - run.start) / run.speed, 0)
    rest = run.over(run.query_start + round(behind), run.query_end)
    return rest._replace(evidence=run.evidence * rest.length / run.length)
