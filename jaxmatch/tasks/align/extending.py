"""From chains to extended chains: checked against the data, and followed both ways.

An anchor that the data confirms gives a run, a gapless part of an alignment. From there the copy is
followed from run to run, across insertions and deletions, for as long as the evidence grows.

In a loop or a tandem array every shift gives anchors, and following each would take as long as the
first. So an anchor that lies within a long chain, in both query and record, is followed only if it
agrees better than that chain does.
"""

import collections
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxmatch import threads
from jaxmatch.index.segment import Stream
from jaxmatch.index.sources import Entry
from jaxmatch.kinds.aligner import Aligner
from jaxmatch.metrics.alignment import Comparison, Run
from jaxmatch.progress import tracked
from jaxmatch.tasks.align.chaining import Chain, PlacedAnchor
from jaxmatch.tasks.align.extended_chains import ExtendedChain, joined, without_secondary_alignments

_CHOICE_OF_ENDS = 4.0
"""Surprise, in nats, added to an alignment's threshold, since its ends and band are chosen to suit
it. It allows for e^4, about 55, such choices. benchmarks/align_false_rows.py counts what passes."""

_RUNS_IN_VAIN = 8
"""Runs that are followed without making up for their gaps, before an extension ends. More cross
longer damaged stretches, and cost more at each true end (benchmarks/align_genomes.py)."""

_FAILURES_A_CHAIN = 4
"""Anchors of one chain that may fail in a row before it is given up. They are tried best first, so
further ones seldom pass, and each costs a read of the data."""

_ENCLOSING_PIECES = 3
"""Pieces in a chain, from which the anchors within it count as its echoes. A shorter one is quick
to follow again, and its shifts may be copies of their own."""

_ECHOES_OF_A_LOOP = 8
"""Echoes of one piece from which the query loops there. Fewer come from any repeat in a genome."""

_NEARLY_AS_GOOD = 0.85
"""Chains with this share of the best one's surprise are followed in order of the room that they
have, since the shifts of a loop differ by about that much by chance."""

_RIVALS = 200
"""Times a kind's `false_checks`: the echoes that are checked against a chain though their anchors
are no higher. That is 400 shifts of a tandem array. Each costs one read of the data."""


class Demands(NamedTuple):
    """What one round asks of a copy.

    Attributes:
        surprise: Of its first run.
        length: Of its extended chain.
        patience: Checking stops once this many anchors have failed in a row, as the weaker chains
            are then noise too.
        piece: The length that sets the windows in which it is compared.
    """

    significance: float
    length: float
    patience: float
    piece: int


class _Site(NamedTuple):
    """Chains of one record and strand, best first, that lie too near to be checked apart."""

    record: int
    strand: str
    chains: list[Chain]


class ChainExtender:
    """The extended chains of one query in one segment, by record and strand.

    Attributes:
        looping: Places in the query, with their strand, that repeat a piece which has been probed.
    """

    def __init__(
        self, stream: Stream, aligner: Aligner, piece: int, at_hand: Callable[[Entry], bool]
    ) -> None:
        self._entries, self._starts = stream.entries, stream.starts
        self._aligner, self._piece, self._at_hand = aligner, piece, at_hand
        self._largest_step = aligner.largest_step(piece)
        self._echo_reach = max(piece // 8, self._largest_step)
        self._found: dict[tuple[int, str], list[ExtendedChain]] = collections.defaultdict(list)
        # For a chain and a piece, the highest anchor that has been compared with that chain.
        self._heights: dict[tuple[ExtendedChain, int], float] = {}
        self._rivals = collections.Counter[ExtendedChain]()
        self.looping: list[tuple[str, float]] = []

    def extend(self, chains: list[Chain], demands: Demands) -> None:
        """Check and extend these chains, which are given best first."""
        sites, failures = self._sites(chains), 0
        is_threaded = self._aligner.defaults.uses_threads and len(sites) > 1
        is_threaded &= all(self._entries[site.record].is_thread_safe for site in sites)

        def check(job: tuple[_Site, list[ExtendedChain]]) -> tuple[_Site, list[ExtendedChain], int]:
            site, found = job
            count = len(found)
            failed = self._check_site(site, found, demands)
            return site, found[count:], failed

        # Each site sees only what earlier rounds found, so threads do not change the answer.
        jobs = [(site, list(self._found[site[:2]])) for site in sites]
        results = threads.map_ahead(check, jobs, threads.worker_count() * is_threaded)
        for site, new, failed in tracked(results, "checking", len(sites)):
            self._found[site[:2]] += new
            if (failures := failed + failures * (not new)) >= demands.patience:
                break

    def runs(self) -> Iterator[tuple[str, Run]]:
        """Every run so far, after its strand."""
        for (_, strand), found in self._found.items():
            yield from ((strand, run) for chain in found for run in chain.runs)

    def __iter__(self) -> Iterator[tuple[int, str, ExtendedChain]]:
        """Each row's runs, after its record and strand."""
        for (record, strand), found in self._found.items():
            for chain in joined(
                without_secondary_alignments(found, self._echo_reach), self._largest_step
            ):
                yield from (
                    (record, strand, row) for row in chain.rows(self._aligner.traits.is_linear)
                )

    def _sites(self, chains: list[Chain]) -> list[_Site]:
        def place(chain: Chain) -> tuple[int, str, float]:
            return chain.record, chain.strand, chain.anchors[0].run.at(0)

        sites: list[_Site] = []
        for chain in sorted(chains, key=place):
            record, strand, origin = place(chain)
            is_near = sites and origin - place(sites[-1].chains[-1])[2] < self._aligner.length / 2
            if not is_near or sites[-1][:2] != (record, strand):
                sites.append(_Site(record, strand, []))
            sites[-1].chains.append(chain)
        for site in sites:
            good = _NEARLY_AS_GOOD * max(chain.significance for chain in site.chains)
            site.chains.sort(
                key=lambda c, good=good: (
                    -min(c.significance, good),
                    -self._room(c),
                    -c.significance,
                )  # type: ignore[misc]
            )
        return sorted(sites, key=lambda site: -max(chain.significance for chain in site.chains))

    def _room(self, chain: Chain) -> int:
        """How much of the query lies within the record, on a chain's line, in echoes' reaches."""
        start, stop = self._starts[chain.record : chain.record + 2].tolist()
        lengths = self._aligner.length, stop - start
        return chain.anchors[0].run.over(0, lengths[0]).within(*lengths).length // self._echo_reach

    def _check_site(self, site: _Site, found: list[ExtendedChain], demands: Demands) -> int:
        """Add a site's extended chains to `found`. Returns the failures since the last."""
        entry, failures = self._entries[site.record], 0
        if not self._at_hand(entry):
            sure = (
                c for c in site.chains if c.significance >= demands.significance + _CHOICE_OF_ENDS
            )
            found += itertools.chain.from_iterable(map(self._from_anchors_alone, sure))
            return 0
        comparison = self._aligner.compare(entry, site.strand, demands.piece)
        echoes: dict[int, list[float]] = collections.defaultdict(list)
        for chain in site.chains:
            count, failed = len(found), 0
            for anchor in sorted(chain.anchors, key=lambda anchor: -anchor.run.evidence):
                if failed == _FAILURES_A_CHAIN or failures >= demands.patience:
                    break
                if not self._is_explained(anchor, found, echoes, demands):
                    failed = 0 if self._check(comparison, anchor, found, demands) else failed + 1
            failures = failed + failures * (len(found) == count)
        loops = (places for places in echoes.values() if len(places) >= _ECHOES_OF_A_LOOP)
        self.looping += [(site.strand, place) for places in loops for place in places]
        return failures

    def _is_explained(
        self,
        anchor: PlacedAnchor,
        found: list[ExtendedChain],
        echoes: dict[int, list[float]],
        demands: Demands,
    ) -> bool:
        """Whether an anchor belongs to a chain that has been found, or is only an echo of one."""
        run, height = anchor.run, abs(anchor.run.score)
        for chain in found:
            if chain.step_to(run) <= self._echo_reach and chain.covered(*run[:2]):
                key = chain, run.query_start
                self._heights[key] = max(self._heights.get(key, 0.0), height)
                return True
        if (outer := self._enclosing(run, found)) is None:
            return False
        if run.evidence >= demands.significance:
            echoes[run.query_start].append(outer.in_query((run.start + run.end) / 2))
        if height <= self._heights.get((outer, run.query_start), 0.0):
            # Noise, or the array's own end, can lift an echo's anchor above the true copy's.
            is_rival = run.evidence >= demands.significance and outer.has_room_to_improve()
            self._rivals[outer] += is_rival
            return (
                not is_rival or self._rivals[outer] > _RIVALS * self._aligner.defaults.false_checks
            )
        self._heights[outer, run.query_start] = height
        return False

    def _enclosing(self, run: Run, found: list[ExtendedChain]) -> ExtendedChain | None:
        """The strongest long chain that covers a run's place, in the query and in the record."""
        middle, around = (run.start + run.end) / 2, []
        for chain in found:
            is_long = chain.length >= _ENCLOSING_PIECES * self._piece
            if is_long and chain.runs[0].start <= middle < chain.runs[-1].end:
                around += [chain] * (chain.covered(*run[:2]) > run.length / 2)
        return max(around, key=lambda chain: chain.density(*run[:2]), default=None)

    def _check(
        self,
        comparison: Comparison,
        anchor: PlacedAnchor,
        found: list[ExtendedChain],
        demands: Demands,
    ) -> bool:
        """Whether the data confirms an anchor. Its extended chain is added, if it is wanted."""
        run = comparison.confirm(anchor.run, anchor.blur, demands.significance + _CHOICE_OF_ENDS)
        if run is None:
            return False
        outer = self._enclosing(run, found)
        if outer is None or outer.is_beaten_by(ExtendedChain([run], comparison)):
            chain = extended(comparison, run)
            if chain.length >= demands.length:
                self._heights[chain, anchor.run.query_start] = abs(anchor.run.score)
                found.append(chain)
        return True

    def _from_anchors_alone(self, chain: Chain) -> list[ExtendedChain]:
        """With no data at hand, the chain's anchors as runs.

        The list is empty unless this record holds the largest part of at least one piece.
        """
        is_own = max(anchor.share for anchor in chain.anchors) >= 1
        return [ExtendedChain([anchor.run for anchor in chain.anchors], None)] * is_own


def extended(comparison: Comparison, run: Run) -> ExtendedChain:
    """The copy that a confirmed run is part of."""
    earlier, later = (_followed(comparison, run, way) for way in (-1, 1))
    return ExtendedChain.of([*earlier[::-1], run, *later], comparison)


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
