"""Extension: check chains of anchors against the data, and follow each copy in both directions.

An anchor is a peak of one piece of the query, and a chain is anchors on one line in (query,
record). An anchor that the data confirms gives a run, a gapless part of an alignment. From there
the copy is followed from run to run, across insertions and deletions. New runs are kept once

    sum of their evidence - sum of the costs of the gaps before them > 0

where evidence is a log-likelihood ratio. The runs of one copy are an extended chain.

In a loop or a tandem array, every shift by a period gives anchors too, and following each would
take as long as the first. So an anchor that lies within a long extended chain, in both query and
record, is taken for a secondary alignment of it, and is followed only if it agrees better.

Significance is minus the log of the probability that chance does as well, in nats. Positions and
lengths count stream samples.
"""

import collections
import dataclasses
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


@dataclasses.dataclass(frozen=True)
class _ExtensionTuning:
    """The tuning values for checking anchors and extending them."""

    significance_margin: float = 4.0
    """Nats added to an alignment's threshold, since its ends and band are chosen to suit it. That
    allows for e^4, about 55, such choices. benchmarks/align_false_rows.py counts what passes."""

    max_trial_runs: int = 8
    """An extension ends after this many runs that have not made up for their gaps. More cross
    longer damaged stretches, and cost more at each true end (benchmarks/align_genomes.py)."""

    max_failures_per_chain: int = 4
    """Anchors of one chain that may fail in a row before it is given up. They are tried best first,
    so further ones seldom pass, and each costs a read of the data."""

    min_enclosing_pieces: int = 3
    """The length, in pieces, from which the anchors within an extended chain count as secondary. A
    shorter one is quick to follow again, and its shifts may be copies of their own."""

    min_secondaries_in_loop: int = 8
    """The secondary anchors of one piece from which the query is taken to loop there. Fewer come
    from any repeat in a genome."""

    tie_fraction: float = 0.85
    """Chains with this fraction of the best one's significance count as tied, since the shifts of a
    loop differ by about that much by chance. The one that could grow longest is followed first."""

    competitors_per_false_check: int = 200
    """This times a kind's `false_checks` is how many secondary anchors are checked against one
    extended chain, though they are no higher than those already compared with it. That is 400
    shifts of a tandem array. Each costs one read of the data."""


_TUNING = _ExtensionTuning()


class ExtensionLimits(NamedTuple):
    """What one round of probing requires of a copy, and how long it goes on checking.

    Attributes:
        min_significance: What the copy's first run must reach, before `significance_margin`.
        min_length: The shortest extended chain that is kept.
        max_failures: Checking stops once this many anchors have failed in a row, as the weaker
            chains are then noise too.
        piece_length: The length that sets the windows in which query and record are compared.
    """

    min_significance: float
    min_length: float
    max_failures: float
    piece_length: int


class _Site(NamedTuple):
    """Chains of one record and strand that may be of one copy, and so are checked in one thread."""

    record: int
    strand: str
    chains: list[Chain]


class ChainExtender:
    """Extends one query's chains in one segment, and keeps the results from round to round.

    Args:
        stream: The segment's records.
        aligner: The query.
        piece_length: The length of the first round's pieces.
        is_available: Tells whether a record's data can be read.

    Attributes:
        loop_positions: The (strand, position) of each place in the query that has been seen to
            repeat a piece which was already probed.
    """

    def __init__(
        self,
        stream: Stream,
        aligner: Aligner,
        piece_length: int,
        is_available: Callable[[Entry], bool],
    ) -> None:
        self._entries, self._record_starts = stream.entries, stream.starts
        self._aligner = aligner
        self._piece_length = piece_length
        self._is_available = is_available
        self._max_indel = aligner.largest_step(piece_length)
        # Two lines that lie within this many samples of each other are taken for one copy.
        self._same_copy_distance = max(piece_length // 8, self._max_indel)
        self._found: dict[tuple[int, str], list[ExtendedChain]] = collections.defaultdict(list)
        # By extended chain and a piece's start: the highest anchor yet compared with that chain.
        self._best_heights: dict[tuple[ExtendedChain, int], float] = {}
        self._competitor_counts = collections.Counter[ExtendedChain]()
        self.loop_positions: list[tuple[str, float]] = []

    def extend(self, chains: list[Chain], limits: ExtensionLimits) -> None:
        """Check and extend these chains, best first, until too many anchors in a row fail."""
        sites = self._group_into_sites(chains)
        is_threaded = self._aligner.defaults.uses_threads and len(sites) > 1
        is_threaded &= all(self._entries[site.record].is_thread_safe for site in sites)

        def check(job: tuple[_Site, list[ExtendedChain]]) -> tuple[_Site, list[ExtendedChain], int]:
            site, found = job
            known_count = len(found)
            site_failures = self._check_site(site, found, limits)
            return site, found[known_count:], site_failures

        # Each site sees only what earlier rounds found, so threads do not change the answer.
        jobs = [(site, list(self._found[site.record, site.strand])) for site in sites]
        results = threads.map_ahead(check, jobs, threads.worker_count() if is_threaded else 0)
        failures = 0
        for site, new, site_failures in tracked(results, "checking", len(sites)):
            self._found[site.record, site.strand] += new
            failures = site_failures if new else failures + site_failures
            if failures >= limits.max_failures:
                break

    def runs(self) -> Iterator[tuple[str, Run]]:
        """Yield (strand, run) for every run that has been found so far."""
        for (_, strand), found in self._found.items():
            yield from ((strand, run) for chain in found for run in chain.runs)

    def row_chains(self) -> Iterator[tuple[int, str, ExtendedChain]]:
        """Yield (record, strand, extended chain) for each row of the result.

        Secondary alignments are dropped, and the rest are joined and then cut into rows.
        """
        for (record, strand), found in self._found.items():
            primary = without_secondary_alignments(found, self._same_copy_distance)
            for chain in joined(primary, self._max_indel):
                for row in chain.rows(self._aligner.traits.is_linear):
                    yield record, strand, row

    def _group_into_sites(self, chains: list[Chain]) -> list[_Site]:
        """Group chains into sites, and return both in the order in which to check them.

        A chain joins a site if its line lies within half the query's length of the last one there.
        """

        def origin(chain: Chain) -> float:
            """Return where the query's first sample would lie in the record."""
            return chain.anchors[0].run.at(0)

        def is_near(chain: Chain, last: Chain) -> bool:
            is_same_strand = (chain.record, chain.strand) == (last.record, last.strand)
            return is_same_strand and origin(chain) - origin(last) < self._aligner.length / 2

        sites: list[_Site] = []
        for chain in sorted(chains, key=lambda chain: (chain.record, chain.strand, origin(chain))):
            if not sites or not is_near(chain, sites[-1].chains[-1]):
                sites.append(_Site(chain.record, chain.strand, []))
            sites[-1].chains.append(chain)
        for site in sites:
            self._sort_best_first(site.chains)
        return sorted(sites, key=lambda site: -max(chain.significance for chain in site.chains))

    def _sort_best_first(self, chains: list[Chain]) -> None:
        """Sort by significance, except that of those near the best, the longest possible leads."""
        tied = _TUNING.tie_fraction * max(chain.significance for chain in chains)
        chains.sort(
            key=lambda chain: (
                -min(chain.significance, tied),
                -self._possible_length(chain),
                -chain.significance,
            )
        )

    def _possible_length(self, chain: Chain) -> int:
        """Return how much of the query lies within the record, if it is laid on a chain's line.

        The unit is `_same_copy_distance`, so that lines which are nearly the same tend to tie.
        """
        start, stop = self._record_starts[chain.record : chain.record + 2].tolist()
        query_length = self._aligner.length
        line = chain.anchors[0].run.over(0, query_length)
        return line.within(query_length, stop - start).length // self._same_copy_distance

    def _check_site(self, site: _Site, found: list[ExtendedChain], limits: ExtensionLimits) -> int:
        """Check a site's anchors against the data, and append its extended chains to `found`.

        Returns:
            How many anchors have failed since the last extended chain was added.
        """
        entry = self._entries[site.record]
        if not self._is_available(entry):
            found += _unverified_chains(site.chains, limits)
            return 0
        comparison = self._aligner.compare(entry, site.strand, limits.piece_length)
        secondaries: dict[int, list[float]] = collections.defaultdict(list)
        failures = 0
        for chain in site.chains:
            known_count = len(found)
            chain_failures = 0
            for anchor in sorted(chain.anchors, key=lambda anchor: -anchor.run.evidence):
                is_given_up = chain_failures == _TUNING.max_failures_per_chain
                if is_given_up or failures >= limits.max_failures:
                    break
                if not self._is_explained(anchor, found, secondaries, limits):
                    is_confirmed = self._check_anchor(comparison, anchor, found, limits)
                    chain_failures = 0 if is_confirmed else chain_failures + 1
            failures = chain_failures if len(found) > known_count else failures + chain_failures
        for positions in secondaries.values():
            if len(positions) >= _TUNING.min_secondaries_in_loop:
                self.loop_positions += [(site.strand, position) for position in positions]
        return failures

    def _is_explained(
        self,
        anchor: PlacedAnchor,
        found: list[ExtendedChain],
        secondaries: dict[int, list[float]],
        limits: ExtensionLimits,
    ) -> bool:
        """Return whether an anchor needs no check, being part of a known copy or secondary to one.

        A significant secondary anchor shows that the query repeats the anchor's piece somewhere
        else. That position is added to `secondaries`, under the piece's start.
        """
        run, height = anchor.run, abs(anchor.run.score)
        for chain in found:
            is_on_its_line = chain.step_to(run) <= self._same_copy_distance
            if is_on_its_line and chain.covered(run.query_start, run.query_end):
                key = chain, run.query_start
                self._best_heights[key] = max(self._best_heights.get(key, 0.0), height)
                return True
        outer = self._enclosing_chain(run, found)
        if outer is None:
            return False
        is_significant = run.evidence >= limits.min_significance
        if is_significant:
            secondaries[run.query_start].append(outer.in_query((run.start + run.end) / 2))
        if height <= self._best_heights.get((outer, run.query_start), 0.0):
            # Noise, or a tandem array's own end, can lift a shifted copy's anchor above the true
            # copy's. So a limited number of lower anchors are checked too.
            if not (is_significant and outer.has_room_to_improve()):
                return True
            self._competitor_counts[outer] += 1
            allowed = _TUNING.competitors_per_false_check * self._aligner.defaults.false_checks
            return self._competitor_counts[outer] > allowed
        self._best_heights[outer, run.query_start] = height
        return False

    def _enclosing_chain(self, run: Run, found: list[ExtendedChain]) -> ExtendedChain | None:
        """Return the long chain that a run lies within, in both query and record, if there is one.

        Of several, it is the one with the most evidence per sample in the run's part of the query.
        """
        middle = (run.start + run.end) / 2
        span = run.query_start, run.query_end
        enclosing = [
            chain
            for chain in found
            if chain.length >= _TUNING.min_enclosing_pieces * self._piece_length
            and chain.runs[0].start <= middle < chain.runs[-1].end
            and chain.covered(*span) > run.length / 2
        ]
        return max(enclosing, key=lambda chain: chain.density(*span), default=None)

    def _check_anchor(
        self,
        comparison: Comparison,
        anchor: PlacedAnchor,
        found: list[ExtendedChain],
        limits: ExtensionLimits,
    ) -> bool:
        """Return whether the data confirms an anchor, and if so extend it and append it to `found`.

        Nothing is appended if it fails to beat a chain that encloses it, or if it ends too soon.
        """
        needed = limits.min_significance + _TUNING.significance_margin
        run = comparison.confirm(anchor.run, anchor.blur, needed)
        if run is None:
            return False
        outer = self._enclosing_chain(run, found)
        if outer is None or outer.is_beaten_by(ExtendedChain([run], comparison)):
            chain = extend_both_ways(comparison, run)
            if chain.length >= limits.min_length:
                self._best_heights[chain, anchor.run.query_start] = abs(anchor.run.score)
                found.append(chain)
        return True


def _unverified_chains(chains: list[Chain], limits: ExtensionLimits) -> list[ExtendedChain]:
    """Return the significant chains with their anchors as runs, for a record that cannot be read.

    A piece may straddle records, so a chain counts only if its record holds the largest part of at
    least one of its pieces.
    """
    return [
        ExtendedChain([anchor.run for anchor in chain.anchors], None)
        for chain in chains
        if chain.significance >= limits.min_significance + _TUNING.significance_margin
        and max(anchor.share for anchor in chain.anchors) >= 1
    ]


def extend_both_ways(comparison: Comparison, run: Run) -> ExtendedChain:
    """Follow a confirmed run backwards and forwards, and return the whole copy."""
    earlier = _extend_one_way(comparison, run, -1)
    later = _extend_one_way(comparison, run, 1)
    return ExtendedChain.of([*earlier[::-1], run, *later], comparison)


def _extend_one_way(comparison: Comparison, run: Run, direction: int) -> list[Run]:
    """Return the runs after `run` (direction 1) or before it (-1), nearest first.

    A new run is on trial until the evidence since the last kept run outweighs the gaps since then.
    Runs that are still on trial at the end are dropped.
    """
    runs = [run]
    kept_count = 1
    balance = 0.0
    while len(runs) - kept_count < _TUNING.max_trial_runs:
        following = comparison.follow(runs[-1], direction)
        if following is None or following.length <= 0:
            break
        first, second = (runs[-1], following) if direction > 0 else (following, runs[-1])
        gap = max(second.query_start - first.query_end, second.start - first.end, 0)
        runs.append(following)
        balance += following.evidence - comparison.gap_cost(run, gap)
        if balance > 0:
            kept_count = len(runs)
            balance = 0.0
    return runs[1:kept_count]
