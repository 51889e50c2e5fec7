"""From chains to extended_chains: checked against the data, followed both ways, and joined."""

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
"""Surprise added to a row's threshold, since its ends and its band are chosen to suit it."""

_PATIENCE = 100
"""After this many times the expected failures in a row, the weaker chains are noise too."""

_NESTED_SLACK = 0.05
_RUNS_IN_VAIN = 8
_FAILURES_A_CHAIN = 4


@dataclasses.dataclass
class ExtendedChain:
    """Runs that follow each other in both query and record: one row.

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
        """How much of a range of the query lies between the extended's ends; negative for a gap."""
        return min(stop, self.runs[-1].query_end) - max(first, self.runs[0].query_start)

    def step_to(self, run: Run) -> float:
        """How far another run lies off this extended, where they are nearest."""
        middle = run.query_start + run.length // 2
        number = bisect.bisect(self.runs, middle, key=lambda mine: mine.query_start)
        mine = self.runs[max(number - 1, 0)]
        place = min(max(middle, mine.query_start), mine.query_end)
        place = min(max(place, run.query_start), run.query_end)
        return abs(mine.at(place) - run.at(place))


class ChainExtender:
    """The extended_chains found so far in one segment, by record and strand."""

    def __init__(
        self, entries: list[Entry], pieces: Pieces, odds: Odds, at_hand: Callable[[Entry], bool]
    ) -> None:
        self._entries, self._pieces, self._odds, self._at_hand = entries, pieces, odds, at_hand
        self._step = pieces.aligner.largest_step(pieces.length)
        self._echo = max(pieces.length // 8, self._step)
        self._found: dict[tuple[int, str], list[ExtendedChain]] = collections.defaultdict(list)

    def extend(self, chains: list[Chain]) -> None:
        """Add the extended_chains through those chains that are worth a look."""
        lowest = self._odds.for_each_piece(self._pieces.aligner.false_checks)
        worthy = [chain for chain in chains if chain.surprise >= lowest]
        patience = _PATIENCE * self._pieces.aligner.false_checks * len(self._pieces)
        failures = 0
        for chain in tracked(worthy, "checking", len(worthy)):
            extended_chains = self._found[chain.record, chain.strand]
            if self._at_hand(self._entries[chain.record]):
                count = len(extended_chains)
                failures += self._check(chain, extended_chains) if failures < patience else 0
                failures *= len(extended_chains) == count
            elif chain.surprise >= self._odds.of_a_row + _CHOICE_OF_ENDS:
                extended_chains.extend(self._trusted(chain))

    def covers(self, piece: int) -> bool:
        """Whether a extended runs through all of this piece."""
        for (_, strand), extended_chains in self._found.items():
            first, stop = self._pieces.span(piece, strand)
            if any(extended.overlap(first, stop) == stop - first for extended in extended_chains):
                return True
        return False

    def __iter__(self) -> Iterator[tuple[int, str, ExtendedChain]]:
        """Each record's number, strand and extended, with neighbours joined and echoes left out."""
        for (record, strand), extended_chains in self._found.items():
            yield from (
                (record, strand, extended)
                for extended in self._joined(self._without_echoes(extended_chains))
            )

    def _check(self, chain: Chain, extended_chains: list[ExtendedChain]) -> int:
        """Add the chain's extended_chains, and return how many of its last anchors failed."""
        comparison, failures = None, 0
        for anchor in sorted(chain.anchors, key=lambda anchor: -anchor.run.evidence):
            if failures == _FAILURES_A_CHAIN:
                break
            if any(self._is_beside(extended, anchor.run, 0) for extended in extended_chains):
                continue
            comparison = comparison or self._pieces.aligner.compare(
                self._entries[chain.record], chain.strand, self._pieces.length
            )
            run = comparison.confirm(anchor.run, anchor.blur, self._odds.of_a_row + _CHOICE_OF_ENDS)
            failures = 0 if run else failures + 1
            if run:
                earlier, later = (_followed(comparison, run, way) for way in (-1, 1))
                extended_chains.append(ExtendedChain([*earlier[::-1], run, *later], comparison))
        return failures

    def _trusted(self, chain: Chain) -> list[ExtendedChain]:
        """The chain's own pieces as a extended, if this is the record that holds most of them."""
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

    def _is_beside(self, extended: ExtendedChain, run: Run, least_overlap: float) -> bool:
        overlap = extended.overlap(run.query_start, run.query_end)
        return overlap > least_overlap and extended.step_to(run) <= self._echo

    def _without_echoes(self, extended_chains: list[ExtendedChain]) -> list[ExtendedChain]:
        """All but those beside a better one, or within it as a tandem repeat's are."""
        kept: list[ExtendedChain] = []
        for extended in sorted(extended_chains, key=lambda extended: -extended.evidence):
            first, last = extended.runs[0], extended.runs[-1]
            middle, slack = extended.runs[len(extended.runs) // 2], _NESTED_SLACK * extended.length
            for other in kept:
                is_inside = (
                    other.overlap(first.query_start, last.query_end) > extended.length - 2 * slack
                )
                outside = max(other.runs[0].start - first.start, last.end - other.runs[-1].end)
                if is_inside and (outside < slack or other.step_to(middle) <= self._echo):
                    break
            else:
                kept.append(extended)
        return kept

    def _joined(self, extended_chains: list[ExtendedChain]) -> list[ExtendedChain]:
        """The extended_chains, with each that carries on from another made part of it."""
        joined: list[ExtendedChain] = []
        for extended in sorted(extended_chains, key=lambda extended: extended.runs[0].query_start):
            for earlier in joined:
                last = earlier.runs[-1]
                rest = [run for whole in extended.runs if (run := _after(whole, last)).length > 0]
                if not rest or (earlier.comparison is None) != (extended.comparison is None):
                    continue
                flank = min(earlier.length, extended.length)
                is_near = rest[0].query_start - last.query_end <= max(self._echo, flank / 4)
                starts_near = extended.step_to(last) <= self._step
                if is_near and starts_near and earlier.step_to(rest[0]) <= self._step:
                    earlier.runs = [*earlier.runs, *rest]
                    break
            else:
                joined.append(dataclasses.replace(extended))
        return joined


def _followed(comparison: Comparison, run: Run, direction: int) -> list[Run]:
    """The runs that follow one, as far as they make up for the gaps between them."""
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
