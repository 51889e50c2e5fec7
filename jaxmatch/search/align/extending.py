"""From chains to alignments: checked against the data, followed both ways, and joined.

An anchor that the data confirms gives a run, a gapless part of an alignment. From there the copy is
followed from run to run, across insertions and deletions, for as long as the evidence grows. An
echo is a second alignment of the same copy, slightly shifted, as periodic data gives.
"""

import bisect
import collections
import dataclasses
from collections.abc import Callable, Iterator

from jaxmatch.kinds.aligner import Comparison, Run
from jaxmatch.progress import tracked
from jaxmatch.search.align.chaining import Chain
from jaxmatch.search.align.odds import Odds
from jaxmatch.search.align.probes import Pieces
from jaxmatch.segments.sources import Entry

_CHOICE_OF_ENDS = 4.0
"""Surprise, in nats, added to an alignment's threshold, since its ends and band are chosen to suit
it. It allows for e^4, about 55, such choices. benchmarks/align_false_rows.py counts what passes."""

_PATIENCE = 100
"""Checking stops after this many times a query's expected false anchors have failed in a row, as
the weaker chains are then noise too. It bounds the time on data that gives many false anchors."""

_NESTED_SLACK = 0.05
"""The share of its length by which an alignment may stick out of a better one and still be dropped
as nested. Ends are inexact, so less keeps a tandem repeat's shifts; more drops true overlaps."""

_RUNS_IN_VAIN = 8
"""Runs that are followed without making up for their gaps, before an extension ends. More cross
longer damaged stretches, and cost more at each true end (benchmarks/align_genomes.py)."""

_FAILURES_A_CHAIN = 4
"""Anchors of one chain that may fail in a row before it is given up. They are tried best first, so
further ones seldom pass, and each costs a read of the data."""


@dataclasses.dataclass
class ExtendedChain:
    """Runs that follow each other in both query and record: one alignment.

    Attributes:
        runs: In order.
        comparison: What found them, or None if they come from the sketch alone.
    """

    runs: list[Run]
    comparison: Comparison | None

    @property
    def evidence(self) -> float:
        return sum(run.evidence for run in self.runs)

    @property
    def length(self) -> int:
        return self.runs[-1].query_end - self.runs[0].query_start

    def overlap(self, first: int, stop: int) -> int:
        """How much of a range of the query lies between this chain's ends; negative for a gap."""
        return min(stop, self.runs[-1].query_end) - max(first, self.runs[0].query_start)

    def step_to(self, run: Run) -> float:
        """How many samples another run lies off this chain's line, where they are nearest."""
        middle = run.query_start + run.length // 2
        number = bisect.bisect(self.runs, middle, key=lambda mine: mine.query_start)
        mine = self.runs[max(number - 1, 0)]
        place = min(max(middle, mine.query_start), mine.query_end)
        place = min(max(place, run.query_start), run.query_end)
        return abs(mine.at(place) - run.at(place))


class ChainExtender:
    """The extended chains found so far in one segment, by record and strand."""

    def __init__(
        self, entries: list[Entry], pieces: Pieces, odds: Odds, at_hand: Callable[[Entry], bool]
    ) -> None:
        self._entries, self._pieces, self._odds, self._at_hand = entries, pieces, odds, at_hand
        self._largest_step = pieces.aligner.largest_step(pieces.length)
        self._echo_reach = max(pieces.length // 8, self._largest_step)
        self._found: dict[tuple[int, str], list[ExtendedChain]] = collections.defaultdict(list)

    def extend(self, chains: list[Chain]) -> None:
        """Check and extend those of `chains`, given best first, that chance seldom gives."""
        lowest = self._odds.for_each_piece(self._pieces.aligner.false_checks)
        worthy = [chain for chain in chains if chain.surprise >= lowest]
        patience = _PATIENCE * self._pieces.aligner.false_checks * len(self._pieces)
        failures = 0
        for chain in tracked(worthy, "checking", len(worthy)):
            found = self._found[chain.record, chain.strand]
            if self._at_hand(self._entries[chain.record]):
                count = len(found)
                failures += self._check(chain, found) if failures < patience else 0
                failures *= len(found) == count
            elif chain.surprise >= self._odds.of_a_row + _CHOICE_OF_ENDS:
                found.extend(self._from_anchors_alone(chain))

    def covers(self, piece: int) -> bool:
        """Whether an extended chain runs through all of this piece."""
        for (_, strand), found in self._found.items():
            first, stop = self._pieces.span(piece, strand)
            if any(extended.overlap(first, stop) == stop - first for extended in found):
                return True
        return False

    def __iter__(self) -> Iterator[tuple[int, str, ExtendedChain]]:
        """Each extended chain after its record and strand; neighbours joined, echoes dropped."""
        for (record, strand), found in self._found.items():
            yield from (
                (record, strand, extended) for extended in self._joined(self._without_echoes(found))
            )

    def _check(self, chain: Chain, found: list[ExtendedChain]) -> int:
        """Extend from each anchor that the data confirms, and add the results to `found`.

        Returns how many anchors failed since the last one that passed.
        """
        comparison, failures = None, 0
        for anchor in sorted(chain.anchors, key=lambda anchor: -anchor.run.evidence):
            if failures == _FAILURES_A_CHAIN:
                break
            if any(self._is_beside(extended, anchor.run) for extended in found):
                continue
            comparison = comparison or self._pieces.aligner.compare(
                self._entries[chain.record], chain.strand, self._pieces.length
            )
            run = comparison.confirm(anchor.run, anchor.blur, self._odds.of_a_row + _CHOICE_OF_ENDS)
            failures = 0 if run else failures + 1
            if run:
                earlier, later = (_followed(comparison, run, way) for way in (-1, 1))
                found.append(ExtendedChain([*earlier[::-1], run, *later], comparison))
        return failures

    def _from_anchors_alone(self, chain: Chain) -> list[ExtendedChain]:
        """With no data at hand, the chain's anchors as runs.

        The list is empty unless this record holds the largest part of at least one piece.
        """
        if max(anchor.share for anchor in chain.anchors) < 1:
            return []
        runs = [anchor.run for anchor in chain.anchors]
        if len(runs) > 1 and self._pieces.aligner.ranges.speed:
            middles = [run.query_start + run.length // 2 for run in runs]
            speed = (runs[-1].at(middles[-1]) - runs[0].at(middles[0])) / (middles[-1] - middles[0])
            runs = [
                run._replace(start=run.at(middle) - speed * (run.length // 2), speed=speed)
                for run, middle in zip(runs, middles, strict=True)
            ]
        return [ExtendedChain(runs, None)]

    def _is_beside(self, extended: ExtendedChain, run: Run) -> bool:
        """Whether a run overlaps the chain in the query, and is close enough to be its echo."""
        overlap = extended.overlap(run.query_start, run.query_end)
        return overlap > 0 and extended.step_to(run) <= self._echo_reach

    def _without_echoes(self, found: list[ExtendedChain]) -> list[ExtendedChain]:
        """Drop the chains that echo a better one, or are nested in it as in a tandem repeat."""
        kept: list[ExtendedChain] = []
        for extended in sorted(found, key=lambda extended: -extended.evidence):
            first, last = extended.runs[0], extended.runs[-1]
            middle, slack = extended.runs[len(extended.runs) // 2], _NESTED_SLACK * extended.length
            for other in kept:
                is_inside = (
                    other.overlap(first.query_start, last.query_end) > extended.length - 2 * slack
                )
                outside = max(other.runs[0].start - first.start, last.end - other.runs[-1].end)
                if is_inside and (outside < slack or other.step_to(middle) <= self._echo_reach):
                    break
            else:
                kept.append(extended)
        return kept

    def _joined(self, found: list[ExtendedChain]) -> list[ExtendedChain]:
        """The chains, with each one that carries on from another appended to it."""
        joined: list[ExtendedChain] = []
        for extended in sorted(found, key=lambda extended: extended.runs[0].query_start):
            for earlier in joined:
                last = earlier.runs[-1]
                rest = [run for whole in extended.runs if (run := _after(whole, last)).length > 0]
                if not rest or (earlier.comparison is None) != (extended.comparison is None):
                    continue
                flank = min(earlier.length, extended.length)
                is_near = rest[0].query_start - last.query_end <= max(self._echo_reach, flank / 4)
                starts_near = extended.step_to(last) <= self._largest_step
                if is_near and starts_near and earlier.step_to(rest[0]) <= self._largest_step:
                    earlier.runs = [*earlier.runs, *rest]
                    break
            else:
                joined.append(dataclasses.replace(extended))
        return joined


def _followed(comparison: Comparison, run: Run, direction: int) -> list[Run]:
    """The runs after `run` (direction 1) or before it (-1), while they outweigh their gaps."""
    runs, kept, balance = [run], 1, 0.0
    while len(runs) - kept < _RUNS_IN_VAIN:
        following = comparison.follow(runs[-1], direction)
        if following is None or following.length <= 0:
            break
        first, second = (runs[-1], following)[::direction]
        gap = max(second.query_start - first.query_end, second.start - first.end, 0)
        runs.append(following)
        balance += following.evidence - comparison.gap_cost(run, gap)
        if balance > 0:
            kept, balance = len(runs), 0.0
    return runs[1:kept]


def _after(run: Run, other: Run) -> Run:
    """The part of `run` that comes after `other` in both query and record."""
    behind = max(other.query_end - run.query_start, (other.end - run.start) / run.speed, 0)
    return run.over(run.query_start + round(behind), run.query_end)
