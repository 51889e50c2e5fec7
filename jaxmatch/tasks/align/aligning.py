"""The driver of `align`: take a batch of queries through every segment, and tabulate their rows.

A query is aligned with a segment in rounds. In each, its `Rounds` names some pieces of the query to
probe. This module finds their anchors, the peaks of their correlation with the data, and sends them
back to be chained and extended. The queries of a batch go through their rounds in step, so that
they share the passes over the sketch.

Anchors come from the sketch where it covers a block, that is, where a copy would show in it. An
uncovered block is scanned instead: the pieces are correlated with the data itself.
"""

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
from jaxmatch.engine.candidates.anchors import Anchor, Findings, UncoveredPiece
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

_MAX_QUERIES_PER_BATCH = 64
"""The most queries that share passes and scans. All their streams and anchors are held at once."""

_MAX_SAMPLES_PER_BATCH = 2**22
"""A batch takes no further query once its queries have this many samples, for the same reason."""

_MAX_CACHED_SCAN_SAMPLES = 2**23
"""The samples of scanned blocks whose spectra are kept from one round to the next: 100 MB."""

_MIN_LENGTH_FRACTION = 0.9
"""The fraction of `min_length` that a row must have. It is under 1 since ends are inexact."""


@dataclasses.dataclass(eq=False)
class _Task:
    """One query, and what has been found for it so far.

    Attributes:
        query: As it was given.
        aligners: The query, prepared for each encoder whose records it can be compared with.
        found: Its rows, from the segments that are done.
        scanned: Why the sketch did not cover each block that was scanned, by the segment's name
            and the block's number.
        unanswered: The same for the blocks that could not be scanned either.
        error: Why it cannot be aligned, if it cannot.
    """

    query: Query
    aligners: dict[Encoder, Aligner] = dataclasses.field(default_factory=dict)
    found: list[rows.RankedAlignment] = dataclasses.field(default_factory=list)
    scanned: dict[tuple[str, int], Cause] = dataclasses.field(default_factory=dict)
    unanswered: dict[tuple[str, int], Cause] = dataclasses.field(default_factory=dict)
    error: InputError | None = None

    @contextlib.contextmanager
    def noting_errors(self) -> Iterator[None]:
        """Catch an `InputError` and keep it as this query's, so that it stops no other query."""
        try:
            yield
        except InputError as error:
            self.error = error


class Aligning:
    """The alignments of one call. All hosts share their anchors, and so give the same rows.

    Attributes:
        ranges: The caller's `(max_speed_change, max_frequency_offset)`, checked, and with the
            default in place of None.
    """

    def __init__(
        self,
        segments: Sequence[Segment],
        settings: Settings,
        devices: Devices,
        options: Options,
        ranges: tuple[float | None, float],
    ) -> None:
        self._settings = settings
        self._options = options
        encoders = [segment.encoder for segment in segments]
        # Of real and complex records together, only the complex can have a frequency offset.
        self._encoder = max(encoders, key=lambda encoder: encoder.is_complex)
        self.ranges: Ranges = self._encoder.checked_ranges(*ranges)
        options.check_kind(self._encoder.kind)
        self._view = IndexView(list(segments), devices, options.scope, options.verify)

    def attempts(self, queries: list[Query]) -> Iterator[Alignments | InputError]:
        """Align the queries in batches, and yield each one's table or its error, in order."""
        batch: list[Query] = []
        for query in queries:
            batch.append(query)
            is_full = sum(len(each.data) for each in batch) >= _MAX_SAMPLES_PER_BATCH
            if is_full or len(batch) == _MAX_QUERIES_PER_BATCH or query is queries[-1]:
                yield from self._align_batch(batch)
                batch = []

    def answers(self, queries: list[Query], outcomes: list[Alignments | InputError]) -> Answers:
        """Collect each query's outcome. One that failed is left out, unless all did."""
        empty_table = functools.partial(self._table, [], 0, False)
        tables = with_failures_left_out(queries, outcomes, empty_table)
        return Answers(queries, tables, self._view.entries)

    def remedy(self, has_index: bool) -> list[str]:
        """Return hints on what a user of the command might try if nothing was found."""
        encoder = self._encoder
        remedies = []
        if self._options.min_length:
            remedies.append("for a shorter stretch, lower --min-length")
        if "edits" in encoder.kind.columns:
            return remedies  # Symbols and DNA have no speed or frequency.
        if encoder.is_complex:
            if self.ranges.frequency < MAX_FREQUENCY_OFFSET:
                remedies.append("for a copy further off its carrier, raise --max-frequency-offset")
            remedies.append("if one side has I and Q swapped, conjugate it")
        if self.ranges.speed < MAX_SPEED_CHANGE:
            remedies.append("for a copy further off speed, raise --max-speed-change")
        if encoder.kind.defaults.align.fallback_kind and has_index:
            remedies.append("for another tempo or pitch, index with --kind spectrogram")
        return remedies

    def _align_batch(self, queries: list[Query]) -> Iterator[Alignments | InputError]:
        """Align some queries together with each segment, and yield each one's table or error."""
        tasks = [_Task(query) for query in queries]
        for task in tasks:
            with task.noting_errors():
                task.aligners = self._view.for_each_encoder(task.query, self._new_aligner)
        for part in self._view.parts:
            comparable = [task for task in tasks if part.segment.encoder in task.aligners]
            self._align_segment(part, comparable)
        for task in tasks:
            yield task.error or self._result(task)

    def _result(self, task: _Task) -> Alignments:
        """Return a finished query's table, with why any blocks were scanned or left unanswered.

        It is also incomplete if an earlier release misread one of the files that it indexed.
        """
        unanswered = task.unanswered.values()
        reason = causes.reason(task.scanned.values(), unanswered, self._view.blocks, self._settings)
        if Cause.BLIND in unanswered:
            reason = (
                "The query is too repetitive or smooth to be aligned; `search` finds its copies."
            )
        # A query of text is longer as bytes than as characters, so encoders may disagree.
        query_length = max(aligner.own_length for aligner in task.aligners.values())
        table = self._table(task.found, query_length, complete=not unanswered, reason=reason)
        return self._view.with_misreading_noted(table)

    def _new_aligner(self, encoder: Encoder, query: Query) -> Aligner:
        """Prepare a query for one encoder's records. Raise if it is too short to be aligned."""
        ranges = self.ranges if encoder.is_complex else self.ranges._replace(frequency=0.0)
        aligner = Aligner(encoder, query, ranges)
        if aligner.length < aligner.min_length:
            needed = math.ceil(aligner.min_length * encoder.samples_per_step(aligner.sample_rate))
            unit = "rows" if encoder.kind.files.as_rows else "samples"
            raise InputError(
                f"the query has {aligner.own_length:,} {unit}, and align needs {needed:,} to tell "
                "a copy from chance; use search or find"
            )
        return aligner

    def _align_segment(self, part: SegmentInScope, tasks: list[_Task]) -> None:
        """Take the queries through their rounds in step, and add the rows to each one's `found`."""
        segment = part.segment
        running: dict[_Task, tuple[Rounds, Generator[ProbingRound, list[Anchor], None]]] = {}
        for task in tasks:
            with task.noting_errors():
                aligner = task.aligners[segment.encoder]
                min_length = self._min_stream_length(aligner, segment.encoder)
                rounds = Rounds(self._view, part, aligner, self._options.scan, min_length)
                running[task] = rounds, rounds.run()
                if rounds.is_blind:
                    blocks = part.blocks.tolist()
                    task.unanswered |= {(segment.name, block): Cause.BLIND for block in blocks}

        # Each generator is sent its last round's anchors, or None to start, and yields its next.
        anchors: dict[_Task, Any] = dict.fromkeys(running)
        scanners: dict[int, BlockScanner] = {}
        while anchors:
            requests: dict[_Task, ProbingRound] = {}
            for task, last_anchors in anchors.items():
                rounds, generator = running[task]
                with task.noting_errors():
                    try:
                        requests[task] = generator.send(last_anchors)
                    except StopIteration:
                        del running[task]
                        aligner = task.aligners[segment.encoder]
                        task.found += self._rows(part, aligner, rounds.extender)
            anchors = self._find_anchors(part, requests, scanners) if requests else {}

    def _find_anchors(
        self,
        part: SegmentInScope,
        requests: dict[_Task, ProbingRound],
        scanners: dict[int, BlockScanner],
    ) -> dict[_Task, list[Anchor]]:
        """Return the anchors of each query's round, from the sketch and from scans, on all hosts.

        It also notes in each task which blocks were scanned, and which could not be.
        """
        segment, devices = part.segment, self._view.devices
        # For a dense round, which ignores the sketch, every block is uncovered.
        every_block = [
            UncoveredPiece(block, None, Cause.UNSKETCHED) for block in part.held.tolist()
        ]
        findings = {task: Findings([], every_block) for task in requests}
        sketched = {task: request for task, request in requests.items() if not request.is_dense}
        if sketched:
            found = probing.find_anchors(segment, part.blocks, devices, list(sketched.values()))
            findings |= zip(sketched, found, strict=True)
        scans = self._scan_uncovered_blocks(segment, requests, findings, scanners)

        anchors: dict[_Task, list[Anchor]] = {task: [] for task in requests}
        for from_host in devices.gather([(findings[t].anchors, scans[t]) for t in requests]):
            for task, (host_anchors, host_scans) in zip(requests, from_host, strict=True):
                # Between hosts they travel as JSON, which turns named tuples into lists.
                anchors[task] += [
                    Anchor(piece, Variant(*variant), *rest)
                    for piece, variant, *rest in host_anchors
                ]
                for block, was_read, cause in host_scans:
                    noted = task.scanned if was_read else task.unanswered
                    noted[segment.name, block] = Cause[cause]
        return anchors

    def _scan_uncovered_blocks(
        self,
        segment: Segment,
        requests: dict[_Task, ProbingRound],
        findings: dict[_Task, Findings],
        scanners: dict[int, BlockScanner],
    ) -> dict[_Task, list[tuple[int, bool, str]]]:
        """Scan this host's uncovered blocks, each once for all queries, and add to `findings`.

        `scanners` is a cache by block number, which lasts from round to round.

        Returns:
            For each query whose round is required, the blocks scanned: each one's number, whether
            all its data could be read, and the name of the `Cause` that left it uncovered.
        """
        uncovered: dict[int, dict[_Task, list[UncoveredPiece]]] = collections.defaultdict(dict)
        for task, request in requests.items():
            if request.is_required or request.is_dense:
                for each in findings[task].uncovered:
                    uncovered[each.block].setdefault(task, []).append(each)
        scans: dict[_Task, list[tuple[int, bool, str]]] = {task: [] for task in requests}
        for block, by_task in tracked(uncovered.items(), "scanning", len(uncovered)):
            any_aligner = next(iter(requests.values())).pieces.aligner
            scanner = scanners.get(block) or BlockScanner(segment, block, self._view, any_aligner)
            if len(scanners) * segment.plan.length < _MAX_CACHED_SCAN_SAMPLES:
                scanners[block] = scanner
            for task, pieces in by_task.items():
                request = requests[task]
                missed = {each.piece for each in pieces}  # None stands for every piece.
                wanted = [piece for piece in request.chosen if None in missed or piece in missed]
                findings[task].anchors.extend(scanner.anchors(request, wanted))
                if request.is_required:
                    scans[task].append((block, scanner.is_complete, pieces[0].cause.name))
        return scans

    def _min_stream_length(self, aligner: Aligner, encoder: Encoder) -> int | None:
        """Return the caller's `min_length` in stream samples, or None if there is none.

        It is read at the query's sample rate, or else at that of the first record that has one.
        """
        if self._options.min_length is None:
            return None
        record_rates = (entry.sample_rate for entry in self._view.entries if entry.sample_rate)
        rate = aligner.sample_rate or next(record_rates, None)
        return max(encoder.stream_length(self._options.min_length.samples(rate), rate), 1)

    def _rows(
        self, part: SegmentInScope, aligner: Aligner, extender: ChainExtender
    ) -> Iterator[rows.RankedAlignment]:
        """Yield a query's rows in one segment, if they are in scope and long enough.

        An inverted copy has a negative score, and counts only under `either_sign`.
        """
        encoder = part.segment.encoder
        min_length = _MIN_LENGTH_FRACTION * (self._min_stream_length(aligner, encoder) or 0)
        for record, strand, chain in extender.row_chains():
            if chain.length < min_length:
                continue
            entry = part.segment.stream.entries[record]
            bounds = self._view.scope.bounds(entry)
            row = rows.to_alignment(chain, strand, entry, bounds, encoder, aligner)
            if row and not aligner.traits.has_sign:
                row = row._replace(score=abs(row.score))
            if row and (row.score >= 0 or self._options.either_sign):
                yield rows.RankedAlignment(row, part.first_record + record, chain.evidence)

    def _table(
        self, found: list[rows.RankedAlignment], query_length: int, complete: bool, reason: str
    ) -> Alignments:
        """Return the best `top_k` of one query's rows as a table."""
        return rows.tabulate(
            found,
            self._options.top_k,
            self._encoder,
            is_timed=self._view.has_rates,
            query_length=query_length,
            verified=self._view.verified,
            complete=complete,
            reason=reason,
        )
