"""An alignment from end to end: probe, chain and extend in each segment."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

from jaxmatch.errors import InputError
from jaxmatch.kinds import kind_named
from jaxmatch.kinds.aligner import MAX_FREQUENCY_OFFSET, MAX_SPEED_CHANGE, Aligner, Ranges
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.kinds.patterns import Variant
from jaxmatch.kinds.query import Query
from jaxmatch.progress import tracked
from jaxmatch.search import causes
from jaxmatch.search.align import probes, probing, rows, scanning
from jaxmatch.search.align.alignments import Alignments
from jaxmatch.search.align.chaining import chains
from jaxmatch.search.align.extending import ChainExtender
from jaxmatch.search.align.odds import Odds, distinct
from jaxmatch.search.anchors import Anchor, Doubt, Findings
from jaxmatch.search.causes import Cause
from jaxmatch.search.options import Options
from jaxmatch.search.table import Answers, with_failures_left_out
from jaxmatch.search.view import IndexView, SegmentInScope
from jaxmatch.segments.devices import Devices
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.settings import Settings

_CHEAP_COEFFICIENTS = 2**25
"""Sketch coefficients times probes up to which all pieces are probed in one round. So little work
does not repay a second round of chaining and checking."""

_FIRST_STRIDE = 4
"""With more work, one piece in this many is probed first, and then those that no alignment covers.
A longer stride saves more on a long copy, and leaves more short ones to the second round."""


@dataclasses.dataclass
class _Unseen:
    """For each block that the sketch did not answer, by segment and number, the cause."""

    scanned: dict[tuple[str, int], Cause] = dataclasses.field(default_factory=dict)
    lost: dict[tuple[str, int], Cause] = dataclasses.field(default_factory=dict)


class Aligning:
    """The alignments of one call. All hosts share their anchors, and so give the same rows."""

    def __init__(
        self,
        segments: Sequence[Segment],
        settings: Settings,
        devices: Devices,
        options: Options,
        ranges: tuple[float | None, float],
    ) -> None:
        self._settings, self._options = settings, options
        self._aligner_type = kind_named(settings.kind).aligner
        encoders = [segment.encoder for segment in segments]
        # Of real and complex records together, only the complex can have a frequency offset.
        self._encoder = max(encoders, key=lambda encoder: encoder.dtype.kind == "c")
        self.ranges: Ranges = self._aligner_type.checked_ranges(self._encoder, *ranges)
        options.check_kind(self._encoder)
        self._view = IndexView(list(segments), devices, options.scope, options.verify)

    def attempt(self, query: Query) -> Alignments | InputError:
        """One query's rows, or why it cannot be aligned."""
        try:
            return self._run(query)
        except InputError as error:
            return error

    def answers(self, queries: list[Query], outcomes: list[Alignments | InputError]) -> Answers:
        """Collect each query's `attempt`. One that failed is left out, unless all did."""
        tables = with_failures_left_out(
            queries, outcomes, functools.partial(self._table, [], 0, False)
        )
        return Answers(queries, tables, self._view.entries)

    def remedy(self, has_index: bool) -> list[str]:
        """What a user of the command might try where there is no row."""
        encoder, (speed, frequency) = self._encoder, self.ranges
        if encoder.counts_mismatches:
            return []
        remedies = []
        if encoder.dtype.kind == "c":
            if frequency < MAX_FREQUENCY_OFFSET:
                remedies.append("for a copy further off its carrier, raise --max-frequency-offset")
            remedies.append("if one side has I and Q swapped, conjugate it")
        if speed < MAX_SPEED_CHANGE:
            remedies.append("for a copy further off speed, raise --max-speed-change")
        if encoder.kind == "audio" and has_index:
            remedies.append("for another tempo or pitch, index with --kind spectrogram")
        return remedies

    def _run(self, query: Query) -> Alignments:
        aligners = self._view.for_each_encoder(query, self._aligner)
        own_length, unseen = max(aligner.own_length for aligner in aligners.values()), _Unseen()
        found: list[rows.RankedAlignment] = []
        for part in self._view.parts:
            if aligner := aligners.get(part.segment.encoder):
                found += self._rows(part, aligner, self._extended_chains(part, aligner, unseen))
        reason = causes.reason(
            unseen.scanned.values(), unseen.lost.values(), self._view.blocks, self._settings
        )
        if Cause.BLIND in unseen.lost.values():
            reason = "The query is too repetitive to have any one place; `search` finds its copies."
        return self._view.with_lack_noted(self._table(found, own_length, not unseen.lost, reason))

    def _aligner(self, query: Query, encoder: Encoder) -> Aligner:
        ranges = self.ranges if encoder.dtype.kind == "c" else self.ranges._replace(frequency=0.0)
        aligner = self._aligner_type(encoder, query, ranges)
        if aligner.length < aligner.shortest * aligner.channels:
            least = math.ceil(
                aligner.shortest * aligner.channels * encoder.samples_per_step(aligner.sample_rate)
            )
            raise InputError(
                f"the query has {aligner.own_length:,} samples, and align needs {least:,} to tell "
                "a copy from chance; use search or find"
            )
        return aligner

    def _extended_chains(
        self, part: SegmentInScope, aligner: Aligner, unseen: _Unseen
    ) -> ChainExtender:
        """Probe one segment in up to two rounds, and chain and extend the anchors of each."""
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
        positions //= pieces.stride
        odds = Odds(positions, passes, len(pieces), segment.encoder.dtype.kind == "c")
        extender = ChainExtender(segment.stream.entries, pieces, odds, view.at_hand)
        if pieces.is_blind:
            unseen.lost |= {(segment.name, block): Cause.BLIND for block in part.blocks.tolist()}
            return extender

        # Extension covers a copy from any one anchor, so most pieces of it need no probe.
        work = len(pieces) * passes * len(part.blocks) * segment.coefficients
        is_thorough = work <= _CHEAP_COEFFICIENTS or self._options.scan or not view.verified
        stride = 1 if is_thorough or len(pieces) <= _FIRST_STRIDE else _FIRST_STRIDE
        first_round = range((len(pieces) - 1) % stride // 2, len(pieces), stride)
        for wanted in (first_round, sorted(set(range(len(pieces))) - set(first_round))):
            if not (chosen := [piece for piece in wanted if not extender.covers(piece)]):
                continue
            if is_dense:
                doubts = [Doubt(block, None, Cause.UNSKETCHED) for block in part.held.tolist()]
                findings = Findings([], doubts)
            else:
                prober = probing.Prober(segment, part.blocks, pieces, odds, view.devices)
                findings = prober.find_anchors(chosen, trials)
            anchors = self._with_scans(segment, findings, pieces, chosen, trials, odds, unseen)
            found = chains(distinct(anchors, pieces.length), segment.stream, pieces, odds)
            entries = segment.stream.entries
            extender.extend([chain for chain in found if view.scope.holds(entries[chain.record])])
        return extender

    def _with_scans(
        self,
        segment: Segment,
        findings: Findings,
        pieces: probes.Pieces,
        chosen: list[int],
        trials: list[probes.Trial],
        odds: Odds,
        unseen: _Unseen,
    ) -> list[Anchor]:
        """The anchors of all hosts, with those from scans of the doubted blocks."""
        doubts: dict[int, list[Doubt]] = collections.defaultdict(list)
        for doubt in findings.doubts:
            doubts[doubt.block].append(doubt)
        anchors, fates = list(findings.anchors), []
        for block, why in tracked(doubts.items(), "scanning", len(doubts)):
            named = {doubt.piece for doubt in why}
            wanted = [piece for piece in chosen if None in named or piece in named]
            stream, is_whole = scanning.read_block(segment, block, self._view)
            anchors += scanning.scan(
                segment, block, stream, pieces.probes(wanted, trials), pieces, odds
            )
            fates.append((block, is_whole, why[0].cause.name))
        shared = self._view.devices.gather([anchors, fates])
        for block, is_whole, cause in (fate for _, of_host in shared for fate in of_host):
            (unseen.scanned if is_whole else unseen.lost)[segment.name, block] = Cause[cause]
        return [
            Anchor(piece, Variant(*variant), *rest)
            for of_host, _ in shared
            for piece, variant, *rest in of_host
        ]

    def _rows(
        self, part: SegmentInScope, aligner: Aligner, extender: ChainExtender
    ) -> Iterator[rows.RankedAlignment]:
        """The alignments in scope. Inverted ones count only under `either_sign`."""
        encoder = part.segment.encoder
        for record, strand, chain in extender:
            entry = part.segment.stream.entries[record]
            row = rows.measure(
                chain, strand, entry, self._view.scope.bounds(entry), encoder, aligner
            )
            if row and not aligner.has_sign:
                row = row._replace(score=abs(row.score))
            if row and (row.score >= 0 or self._options.either_sign):
                yield rows.RankedAlignment(row, part.first_record + record, chain.evidence)

    def _table(
        self, found: list[rows.RankedAlignment], length: int, complete: bool, reason: str
    ) -> Alignments:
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
