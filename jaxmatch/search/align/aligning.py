"""An alignment from end to end: probe, chain and extend in each segment."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

from jaxmatch.kinds.align import ALIGNERS
from jaxmatch.kinds.align.base import Aligner, Ranges
from jaxmatch.kinds.base import Encoder
from jaxmatch.kinds.patterns import Query, Variant
from jaxmatch.kinds.sources import Source
from jaxmatch.progress import tracked
from jaxmatch.search import causes
from jaxmatch.search.align import probes, probing, rows, scanning
from jaxmatch.search.align.alignments import Alignments
from jaxmatch.search.align.chaining import chains
from jaxmatch.search.align.extending import Paths
from jaxmatch.search.align.leads import Lead, Odds, distinct
from jaxmatch.search.anchors import Anchor, Doubt
from jaxmatch.search.causes import Cause
from jaxmatch.search.options import Options
from jaxmatch.search.view import Part, View
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.settings import Settings

_CHEAP_COEFFICIENTS = 2**25
"""Up to this many coefficients times probes, every piece is probed, whatever has been found."""

_FIRST_STRIDE = 4


@dataclasses.dataclass
class _Unseen:
    """For each block that the sketch did not answer, by segment and number, the cause."""

    scanned: dict[tuple[str, int], Cause] = dataclasses.field(default_factory=dict)
    lost: dict[tuple[str, int], Cause] = dataclasses.field(default_factory=dict)


class Aligning:
    """The alignments of one call. All hosts share their leads, and so give the same rows."""

    def __init__(
        self,
        segments: Sequence[Segment],
        settings: Settings,
        lanes: Lanes,
        options: Options,
        ranges: tuple[float | None, float],
    ) -> None:
        self._settings, self._options, self._kind = settings, options, ALIGNERS[settings.kind]
        encoders = [segment.encoder for segment in segments]
        # Of real and complex records together, only the complex ones can be off their carrier.
        self._encoder = max(encoders, key=lambda encoder: encoder.dtype.kind == "c")
        self._ranges: Ranges = self._kind.checked_ranges(self._encoder, *ranges)
        if options.either_sign and self._encoder.counts_mismatches:
            raise ValueError(f"either_sign does not apply to {settings.kind} data")
        self._view = View(list(segments), lanes, options.scope, options.verify)

    def run(self, query: Query | Source, name: str) -> Alignments:
        """One query's rows. Raises ValueError if it cannot be aligned. `name` is for messages."""
        aligners = self._view.for_each_encoder(functools.partial(self._aligner, query), name)
        own_length, unseen = max(aligner.own_length for aligner in aligners.values()), _Unseen()
        found: list[rows.Row] = []
        for part in self._view.parts:
            if aligner := aligners.get(part.segment.encoder):
                found += self._rows(part, aligner, self._paths(part, aligner, unseen))
        reason = causes.reason(
            unseen.scanned.values(), unseen.lost.values(), self._view.blocks, self._settings
        )
        if Cause.BLIND in unseen.lost.values():
            reason = "The query is too repetitive to have any one place; `search` finds its copies."
        if lacking := self._view.lacking:
            reason = f"{lacking}. {reason}".strip()
        return self._table(found, own_length, not (unseen.lost or lacking), reason)

    def left_out(self, error: ValueError) -> Alignments:
        """The answer for a query that could not be aligned."""
        return self._table([], 0, False, f"It was left out: {error}.")

    def _aligner(self, query: Query | Source, encoder: Encoder) -> Aligner:
        if not len(query.values if isinstance(query, Query) else query.data):
            raise ValueError("the query is empty")
        ranges = self._ranges if encoder.dtype.kind == "c" else self._ranges._replace(frequency=0.0)
        aligner = self._kind(encoder, query, ranges)
        if aligner.length < aligner.shortest * aligner.channels:
            least = math.ceil(
                aligner.shortest * aligner.channels * encoder.samples_per_step(aligner.sample_rate)
            )
            raise ValueError(
                f"the query has {aligner.own_length:,} samples, and align needs {least:,} to tell "
                "a copy from chance; use search or find"
            )
        return aligner

    def _paths(self, part: Part, aligner: Aligner, unseen: _Unseen) -> Paths:
        segment, view = part.segment, self._view
        pieces = probes.Pieces(
            aligner, max(segment.plan.query_length, aligner.shortest * aligner.channels)
        )
        is_dense = segment.rows is None or self._options.scan
        sigmas = (
            math.sqrt(pieces.length) if is_dense else probing.exact_sigmas(segment, pieces.length)
        )
        trials = probes.trials(pieces, sigmas)
        passes = sum(trial.band for trial in trials)
        positions = sum(len(each.segment.stream) for each in view.parts) + pieces.length
        odds = Odds(positions, passes, len(pieces), segment.encoder.dtype.kind == "c")
        paths = Paths(segment.stream.entries, pieces, odds, view.at_hand)
        if pieces.is_blind:
            unseen.lost |= {(segment.name, block): Cause.BLIND for block in part.blocks.tolist()}
            return paths

        # Extension covers a copy from any one anchor, so most pieces of it need no probe.
        work = len(pieces) * passes * len(part.blocks) * segment.coefficients
        is_thorough = work <= _CHEAP_COEFFICIENTS or self._options.scan or not view.verified
        stride = 1 if is_thorough or len(pieces) <= _FIRST_STRIDE else _FIRST_STRIDE
        first_round = range((len(pieces) - 1) % stride // 2, len(pieces), stride)
        for wanted in (first_round, sorted(set(range(len(pieces))) - set(first_round))):
            if not (chosen := [piece for piece in wanted if not paths.covers(piece)]):
                continue
            if is_dense:
                doubts = [Doubt(block, None, Cause.UNSKETCHED) for block in part.held.tolist()]
                seen = probing.Sighting([], doubts)
            else:
                prober = probing.Prober(segment, part.blocks, pieces, odds, view.lanes)
                seen = prober.seek(chosen, trials)
            leads = self._with_scans(segment, seen, pieces, chosen, trials, odds, unseen)
            found = chains(distinct(leads, pieces.length), segment.stream, pieces, odds)
            entries = segment.stream.entries
            paths.extend([chain for chain in found if view.scope.holds(entries[chain.record])])
        return paths

    def _with_scans(
        self,
        segment: Segment,
        seen: probing.Sighting,
        pieces: probes.Pieces,
        chosen: list[int],
        trials: list[probes.Trial],
        odds: Odds,
        unseen: _Unseen,
    ) -> list[Lead]:
        """The leads of all hosts, with those from scans of the doubted blocks."""
        doubts: dict[int, list[Doubt]] = collections.defaultdict(list)
        for doubt in seen.doubts:
            doubts[doubt.block].append(doubt)
        leads, fates = list(seen.leads), []
        for block, why in tracked(doubts.items(), "scanning", len(doubts)):
            named = {doubt.piece for doubt in why}
            wanted = [piece for piece in chosen if None in named or piece in named]
            stream, is_whole = scanning.read_block(segment, block, self._view)
            leads += scanning.scan(
                segment, block, stream, pieces.probes(wanted, trials), pieces, odds
            )
            fates.append((block, is_whole, why[0].cause.name))
        shared = self._view.lanes.gather([leads, fates])
        for block, is_whole, cause in (fate for _, of_host in shared for fate in of_host):
            (unseen.scanned if is_whole else unseen.lost)[segment.name, block] = Cause[cause]
        return [
            Lead(Anchor(piece, Variant(*variant), *rest), band)
            for of_host, _ in shared
            for (piece, variant, *rest), band in of_host
        ]

    def _rows(self, part: Part, aligner: Aligner, paths: Paths) -> Iterator[rows.Row]:
        encoder = part.segment.encoder
        for record, strand, path in paths:
            entry = part.segment.stream.entries[record]
            row = rows.measure(
                path, strand, entry, self._view.scope.bounds(entry), encoder, aligner
            )
            if row and not aligner.has_sign:
                row = row._replace(score=abs(row.score))
            if row and (row.score >= 0 or self._options.either_sign):
                yield rows.Row(row, part.first_record + record, path.evidence)

    def _table(self, found: list[rows.Row], length: int, complete: bool, reason: str) -> Alignments:
        return rows.tabulate(
            found,
            self._options.top_k,
            self._encoder,
            is_timed=self._view.has_rates,
            query_length=length,
            verified=self._view.verified,
            complete=complete,
            reason=reason,
        )
