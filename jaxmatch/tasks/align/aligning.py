"""An alignment from end to end: the rounds of several queries, in each segment."""

import collections
import contextlib
import dataclasses
import functools
import math
from collections.abc import Generator, Iterator, Sequence
from typing import Any

from jaxmatch.backend.devices import Devices
from jaxmatch.data.query import Query
from jaxmatch.engine import causes
from jaxmatch.engine.candidates.anchors import Anchor, Doubt, Findings
from jaxmatch.engine.causes import Cause
from jaxmatch.engine.options import Options
from jaxmatch.engine.table import Answers, with_failures_left_out
from jaxmatch.engine.view import IndexView, SegmentInScope
from jaxmatch.errors import InputError
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings
from jaxmatch.kinds.aligner import Aligner
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.kinds.pattern import Variant
from jaxmatch.metrics.alignment import MAX_FREQUENCY_OFFSET, MAX_SPEED_CHANGE, Ranges
from jaxmatch.progress import tracked
from jaxmatch.tasks.align import probing, rows
from jaxmatch.tasks.align.alignments import Alignments
from jaxmatch.tasks.align.extending import ChainExtender
from jaxmatch.tasks.align.rounds import ProbingRound, Rounds
from jaxmatch.tasks.align.scanning import BlockScanner

_QUERIES_A_PASS, _SAMPLES_A_PASS = 64, 2**22
"""The most queries that share banks and scans, and about the most samples in them. All their
streams and anchors are held at once."""

_SCANNED_SAMPLES_KEPT = 2**23
"""Samples of blocks whose spectra are kept from one round to the next: 100 MB."""

_LENGTH_SLACK = 0.9
"""The share of `min_length` that a row must have, since its ends are inexact."""


@dataclasses.dataclass(eq=False)
class _Task:
    """One query, and what has become of it.

    Attributes:
        scanned: For each block that was scanned, by segment and number, why the sketch did not do.
        lost: The same for those that could not be scanned either.
    """

    query: Query
    aligners: dict[Encoder, Aligner] = dataclasses.field(default_factory=dict)
    found: list[rows.RankedAlignment] = dataclasses.field(default_factory=list)
    scanned: dict[tuple[str, int], Cause] = dataclasses.field(default_factory=dict)
    lost: dict[tuple[str, int], Cause] = dataclasses.field(default_factory=dict)
    error: InputError | None = None

    @contextlib.contextmanager
    def noting_errors(self) -> Iterator[None]:
        """A fault within this context is this query's, and stops no other."""
        try:
            yield
        except InputError as error:
            self.error = error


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
        encoders = [segment.encoder for segment in segments]
        # Of real and complex records together, only the complex can have a frequency offset.
        self._encoder = max(encoders, key=lambda encoder: encoder.is_complex)
        self.ranges: Ranges = self._encoder.checked_ranges(*ranges)
        options.check_kind(self._encoder.kind)
        self._view = IndexView(list(segments), devices, options.scope, options.verify)

    def attempts(self, queries: list[Query]) -> Iterator[Alignments | InputError]:
        """Each query's rows, or why it cannot be aligned. Short queries share their passes."""
        group: list[Query] = []
        for query in queries:
            group.append(query)
            is_full = sum(len(each.data) for each in group) >= _SAMPLES_A_PASS
            if is_full or len(group) == _QUERIES_A_PASS or query is queries[-1]:
                yield from self._together(group)
                group = []

    def answers(self, queries: list[Query], outcomes: list[Alignments | InputError]) -> Answers:
        """Collect each query's outcome. One that failed is left out, unless all did."""
        tables = with_failures_left_out(
            queries, outcomes, functools.partial(self._table, [], 0, False)
        )
        return Answers(queries, tables, self._view.entries)

    def remedy(self, has_index: bool) -> list[str]:
        """What a user of the command might try where there is no row."""
        encoder, (speed, frequency) = self._encoder, self.ranges
        remedies = ["for a shorter stretch, lower --min-length"] * bool(self._options.min_length)
        if "edits" in encoder.kind.columns:
            return remedies
        if encoder.is_complex:
            if frequency < MAX_FREQUENCY_OFFSET:
                remedies.append("for a copy further off its carrier, raise --max-frequency-offset")
            remedies.append("if one side has I and Q swapped, conjugate it")
        if speed < MAX_SPEED_CHANGE:
            remedies.append("for a copy further off speed, raise --max-speed-change")
        if encoder.kind.name == "audio" and has_index:
            remedies.append("for another tempo or pitch, index with --kind spectrogram")
        return remedies

    def _together(self, queries: list[Query]) -> Iterator[Alignments | InputError]:
        tasks = [_Task(query) for query in queries]
        for task in tasks:
            with task.noting_errors():
                task.aligners = self._view.for_each_encoder(task.query, self._aligner)
        for part in self._view.parts:
            self._align_segment(
                part, [task for task in tasks if part.segment.encoder in task.aligners]
            )
        for task in tasks:
            yield task.error or self._result(task)

    def _result(self, task: _Task) -> Alignments:
        scanned, lost = task.scanned.values(), task.lost.values()
        reason = causes.reason(scanned, lost, self._view.blocks, self._settings)
        if Cause.BLIND in lost:
            reason = (
                "The query is too repetitive or smooth to be aligned; `search` finds its copies."
            )
        own_length = max(aligner.own_length for aligner in task.aligners.values())
        return self._view.with_lack_noted(self._table(task.found, own_length, not lost, reason))

    def _aligner(self, encoder: Encoder, query: Query) -> Aligner:
        ranges = self.ranges if encoder.is_complex else self.ranges._replace(frequency=0.0)
        aligner = Aligner(encoder, query, ranges)
        if aligner.length < aligner.min_length:
            least = math.ceil(aligner.min_length * encoder.samples_per_step(aligner.sample_rate))
            unit = "rows" if encoder.kind.files.as_rows else "samples"
            raise InputError(
                f"the query has {aligner.own_length:,} {unit}, and align needs {least:,} to tell "
                "a copy from chance; use search or find"
            )
        return aligner

    def _align_segment(self, part: SegmentInScope, tasks: list[_Task]) -> None:
        """Take the queries through their rounds in step, and keep their rows."""
        segment, scanners = part.segment, dict[int, BlockScanner]()
        running: dict[_Task, tuple[Rounds, Generator[ProbingRound, list[Anchor], None]]] = {}
        for task in tasks:
            with task.noting_errors():
                aligner = task.aligners[segment.encoder]
                least = self._min_length(aligner, segment.encoder)
                rounds = Rounds(self._view, part, aligner, self._options.scan, least)
                running[task] = rounds, rounds.run()
                if rounds.is_blind:
                    task.lost |= {(segment.name, b): Cause.BLIND for b in part.blocks.tolist()}
        anchors: dict[_Task, Any] = dict.fromkeys(running)
        while anchors:
            asked: dict[_Task, ProbingRound] = {}
            for task, sent in anchors.items():
                with task.noting_errors():
                    try:
                        asked[task] = running[task][1].send(sent)
                    except StopIteration:
                        extender = running.pop(task)[0].extender
                        task.found += self._rows(part, task.aligners[segment.encoder], extender)
            anchors = self._anchors(part, asked, scanners) if asked else {}

    def _anchors(
        self,
        part: SegmentInScope,
        asked: dict[_Task, ProbingRound],
        scanners: dict[int, BlockScanner],
    ) -> dict[_Task, list[Anchor]]:
        """Each round's anchors on all hosts: from the sketch, and from scans of doubted blocks."""
        segment, view = part.segment, self._view
        everywhere = [Doubt(block, None, Cause.UNSKETCHED) for block in part.held.tolist()]
        findings = {task: Findings([], everywhere) for task in asked}
        if sketched := {task: each for task, each in asked.items() if not each.is_dense}:
            found = probing.find_anchors(segment, part.blocks, view.devices, [*sketched.values()])
            findings |= zip(sketched, found, strict=True)
        doubts: dict[int, dict[_Task, list[Doubt]]] = collections.defaultdict(dict)
        for task, each in asked.items():
            for doubt in findings[task].doubts if each.is_owed or each.is_dense else ():
                doubts[doubt.block].setdefault(task, []).append(doubt)
        fates: dict[_Task, list[tuple[int, bool, str]]] = {task: [] for task in asked}
        for block, of_tasks in tracked(doubts.items(), "scanning", len(doubts)):
            aligner = next(iter(asked.values())).pieces.aligner
            scanner = scanners.get(block) or BlockScanner(segment, block, view, aligner)
            if len(scanners) * segment.plan.length < _SCANNED_SAMPLES_KEPT:
                scanners[block] = scanner
            for task, why in of_tasks.items():
                named = {doubt.piece for doubt in why}
                wanted = [piece for piece in asked[task].chosen if None in named or piece in named]
                findings[task].anchors.extend(scanner.anchors(asked[task], wanted))
                fates[task] += [(block, scanner.is_whole, why[0].cause.name)] * asked[task].is_owed
        anchors: dict[_Task, list[Anchor]] = {task: [] for task in asked}
        for of_host in view.devices.gather([(findings[t].anchors, fates[t]) for t in asked]):
            for task, (listed, fated) in zip(asked, of_host, strict=True):
                anchors[task] += [Anchor(piece, Variant(*v), *rest) for piece, v, *rest in listed]
                for block, is_whole, cause in fated:
                    (task.scanned if is_whole else task.lost)[segment.name, block] = Cause[cause]
        return anchors

    def _min_length(self, aligner: Aligner, encoder: Encoder) -> int | None:
        """The caller's, in stream samples."""
        if self._options.min_length is None:
            return None
        rate = aligner.sample_rate or next(
            filter(None, (e.sample_rate for e in self._view.entries)), None
        )
        return max(encoder.stream_length(self._options.min_length.samples(rate), rate), 1)

    def _rows(
        self, part: SegmentInScope, aligner: Aligner, extender: ChainExtender
    ) -> Iterator[rows.RankedAlignment]:
        """The alignments in scope. Inverted ones count only under `either_sign`."""
        encoder = part.segment.encoder
        least = _LENGTH_SLACK * (self._min_length(aligner, encoder) or 0)
        for record, strand, chain in extender:
            if chain.length < least:
                continue
            entry = part.segment.stream.entries[record]
            row = rows.measure(
                chain, strand, entry, self._view.scope.bounds(entry), encoder, aligner
            )
            if row and not aligner.traits.has_sign:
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
