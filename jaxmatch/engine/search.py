"""A search from end to end: prepare the queries, propose candidates, scan them, select the hits."""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmatch.backend.devices import Devices
from jaxmatch.backend.runner import Runner
from jaxmatch.data.query import Query
from jaxmatch.data.sound import NOMINAL_RATE
from jaxmatch.engine import costs
from jaxmatch.engine.bundles import bundled_scan
from jaxmatch.engine.candidates.everywhere import Everywhere
from jaxmatch.engine.candidates.fold import propose_by_folding
from jaxmatch.engine.candidates.ranges import IsWanted, Proposal, blocks_under
from jaxmatch.engine.candidates.sketch import SketchRequest, SketchSource
from jaxmatch.engine.causes import Cause
from jaxmatch.engine.heap import keep_freed_memory
from jaxmatch.engine.hits import Hit, Hits
from jaxmatch.engine.options import Options
from jaxmatch.engine.pruning import pruned_scan
from jaxmatch.engine.scan import RecordRange, seconds_to_scan
from jaxmatch.engine.select import HitCollector
from jaxmatch.engine.table import Answers, with_failures_left_out
from jaxmatch.engine.view import IndexView, SegmentInScope
from jaxmatch.errors import InputError
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings
from jaxmatch.index.sources import Entry
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.notices import AnswerWarning, warn

QUERIES_PER_PASS = 64
"""Queries that share one pass over the sketch.

More would read a large index less often, but all their probes and matches are held at once.
"""


@dataclasses.dataclass
class QueryInProgress:
    """A query that has been prepared, and has had its candidates proposed but not yet scanned.

    Attributes:
        query: As it was given, with the runner on which its probes are made.
        patterns: Its pattern on each strand, for each encoder that it can be compared with.
        error: Why it cannot be searched for, if it cannot.
        proposals: One for each pattern in each segment, with the segment's place in the view.
    """

    query: Query
    patterns: dict[Encoder, list[Pattern]] = dataclasses.field(default_factory=dict)
    error: InputError | None = None
    proposals: list[tuple[int, Proposal]] = dataclasses.field(default_factory=list)

    @property
    def needs_dense_scan(self) -> bool:
        """Whether some segment must be scanned whole for it."""
        return any(proposal.is_dense for _, proposal in self.proposals)


class _ScanJob(NamedTuple):
    """The ranges of one segment to scan for a pattern, and where their matches go."""

    collector: HitCollector
    pattern: Pattern
    ranges: list[RecordRange]


class Search:
    """The searches of one call. `run` does it all, and `propose` and `finish` are its two halves.

    `has_index` is false for `find`, whose caller did not choose the settings, and so is not told to
    change the index's query length. With `may_fold`, data that has no sketch is folded where that
    is quicker than a scan. It then has the sketch's promise, and not a scan's certainty.
    """

    def __init__(
        self,
        segments: list[Segment],
        settings: Settings,
        devices: Devices,
        options: Options,
        has_index: bool = True,
        may_fold: bool = False,
    ) -> None:
        self._settings = settings
        self._options = options
        self._has_index = has_index
        self._may_fold = may_fold
        self._kind = segments[0].encoder.kind
        options.check_kind(self._kind)
        self._view = IndexView(segments, devices, options.scope, options.verify)

    def run(self, queries: list[Query]) -> Answers:
        """Return each query's hits. One that cannot be searched for is left out, unless all are."""
        outcomes = []
        for first in range(0, len(queries), QUERIES_PER_PASS):
            outcomes += self.finish(self.propose(queries[first : first + QUERIES_PER_PASS]))
        tables = with_failures_left_out(queries, outcomes, self._no_hits)
        return Answers(queries, tables, self._view.entries, self._overlay)

    def propose(self, queries: list[Query]) -> list[QueryInProgress]:
        """Prepare some queries, and propose their candidates in one pass over each segment."""
        runner = self._runner(costs.PROBING_PER_SAMPLE * sum(len(query.data) for query in queries))
        batch = [QueryInProgress(dataclasses.replace(query, runner=runner)) for query in queries]
        for each in batch:
            try:
                each.patterns = self._view.for_each_encoder(each.query, Encoder.patterns)
            except InputError as error:
                each.error = error
        sketch = SketchSource(self._view)
        for place, part in enumerate(self._view.parts):
            sought = [
                (each, pattern)
                for each in batch
                for pattern in each.patterns.get(part.segment.encoder, ())
            ]
            requests = [self._request(each.query, pattern) for each, pattern in sought]
            thresholds = [each.query.threshold for each, _ in sought]
            proposals = self._proposals(part, requests, thresholds, sketch)
            for each, pattern in sought:
                each.proposals.append((place, proposals[pattern]))
        return batch

    def finish(
        self, batch: Sequence[QueryInProgress], is_wanted: IsWanted | None = None
    ) -> list[Hits | InputError]:
        """Scan the candidates of some queries, and return each one's hits or its error.

        `is_wanted` takes a record's number in the whole index. Where it is false, a single
        candidate may be dropped without being scanned.
        """
        keep_freed_memory()  # No sooner: while XLA compiles, it would raise the peak.
        collectors = [self._new_collector() for _ in batch]
        jobs: dict[int, list[_ScanJob]] = collections.defaultdict(list)
        for each, collector in zip(batch, collectors, strict=True):
            for place, proposal in each.proposals:
                first_record = self._view.parts[place].first_record
                candidates = proposal.candidates(_within_segment(is_wanted, first_record))
                collector.note_blocks(place, candidates)
                for record, found in candidates.estimates:
                    collector.add(first_record + record, proposal.pattern, found)
                jobs[place].append(_ScanJob(collector, proposal.pattern, candidates.ranges))
        for place in sorted(jobs):
            self._scan(place, jobs[place], batch[0].query.runner)
        return [
            each.error or self._selected(each, collector)
            for each, collector in zip(batch, collectors, strict=True)
        ]

    # Proposing

    def _request(self, query: Query, pattern: Pattern) -> SketchRequest:
        """Return how a pattern stands to what the index was planned for."""
        is_short = pattern.window(NOMINAL_RATE) < self._settings.query_length
        return SketchRequest(pattern, is_short, self._score_ratio(query.threshold) < 1)

    def _score_ratio(self, threshold: float) -> float:
        """Return about the height of a threshold's weakest match, over the index's weakest."""
        return self._kind.rough_score(threshold) / self._kind.rough_score(self._settings.threshold)

    def _proposals(
        self,
        part: SegmentInScope,
        requests: list[SketchRequest],
        thresholds: list[float],
        sketch: SketchSource,
    ) -> dict[Pattern, Proposal]:
        """Choose a source of candidates for each pattern in one segment, and ask it."""
        if self._may_fold and part.segment.rows is None:
            patterns = [request.pattern for request in requests]
            folded = propose_by_folding(self._view, part, patterns, self._settings.miss_rate)
            return {proposal.pattern: proposal for proposal in folded}
        proposals: list[Proposal] = []
        for_the_sketch = []
        for request, threshold in zip(requests, thresholds, strict=True):
            if cause := self._cause_to_scan(part.segment, request, threshold, len(requests)):
                proposals.append(Everywhere(self._view, part, request.pattern, cause))
            else:
                for_the_sketch.append(request)
        proposals += sketch.propose(part, for_the_sketch)
        return {proposal.pattern: proposal for proposal in proposals}

    def _cause_to_scan(
        self, segment: Segment, request: SketchRequest, threshold: float, batch_size: int
    ) -> Cause | None:
        """Return why a segment is better scanned whole for a pattern, or None to use its sketch."""
        if segment.rows is None or self._options.scan:
            return Cause.UNSKETCHED
        if not self._view.verified:
            return None  # There is nothing to scan, so the sketch must do what it can.
        if request.is_short:
            return Cause.SHORT if self._has_index else Cause.UNSKETCHED
        stream = segment.stream
        record_length = len(stream) // (len(stream.entries) * segment.encoder.metric.channels)
        score_ratio = self._score_ratio(threshold)
        if costs.of_search(
            segment, request.pattern, score_ratio, batch_size, record_length
        ).sketch_pays:
            return None
        return Cause.LOOSE if request.is_loose else Cause.UNSKETCHED

    # Scanning

    def _scan(self, place: int, jobs: list[_ScanJob], runner: Runner) -> None:
        """Scan the candidates of the view's segment at this place, and collect the matches."""
        part = self._view.parts[place]
        entries = part.segment.stream.entries
        work = [(job.pattern, job.ranges) for job in jobs]
        if not runner.compiles:
            # The probes were too little work for a device, but the scan may not be.
            runner = self._runner(seconds_to_scan(entries, work))

        def score_to_beat(member: int) -> float:
            return jobs[member].collector.score_to_beat()

        def on_pruned(member: int, pruned: list[RecordRange], left: list[RecordRange]) -> None:
            """Count a block as scanned only if pruning left much of it."""
            segment, job = part.segment, jobs[member]
            half_block = segment.layout.hop * segment.encoder.samples_per_step(None) / 2
            dense = [span for span in left if span.stop - span.start > half_block]
            dense += set(job.ranges) - set(pruned)
            job.collector.note_pruned(
                place, blocks_under(segment, pruned) - blocks_under(segment, dense)
            )

        scan = functools.partial(
            pruned_scan,
            runner,
            score_to_beat=score_to_beat if self._options.top_k else None,
            on_pruned=None if self._options.scan else on_pruned,
        )
        scan_all = functools.partial(pruned_scan, runner)
        for member, record, found in bundled_scan(scan, scan_all, entries, work):
            jobs[member].collector.add(part.first_record + record, jobs[member].pattern, found)

    def _runner(self, seconds: float) -> Runner:
        """Return where to do this much work. On a CPU, one `find` would never repay compiling."""
        has_device_data = any(part.segment.stream.has_device_data for part in self._view.parts)
        return self._view.devices.runner(has_device_data and self._has_index, seconds)

    # Selecting

    def _new_collector(self) -> HitCollector:
        return HitCollector(self._view, self._kind, self._options)

    def _selected(self, each: QueryInProgress, collector: HitCollector) -> Hits:
        """Return one query's final hits, from the matches of all hosts."""
        view = self._view
        collector.share(view.devices)
        self._warn_of_oddities(each, collector)
        return view.with_misreading_noted(
            collector.hits(view.blocks, self._settings, view.verified)
        )

    def _no_hits(self, reason: str) -> Hits:
        """Return the empty, incomplete result of a query that was left out."""
        empty = self._new_collector().hits(0, self._settings, self._view.verified)
        return dataclasses.replace(empty, complete=False, reason=reason)

    def _warn_of_oddities(self, each: QueryInProgress, collector: HitCollector) -> None:
        """Tell the caller what is odd about a query that was answered."""
        segments, name = self._view.segments, each.query.name
        valid_starts = (
            pattern.valid_starts(entry.length, entry.sample_rate)
            for segment in segments
            for pattern in each.patterns.get(segment.encoder, [])[:1]
            for entry in segment.stream.live
        )
        prepared = next(iter(each.patterns.values()))[-1].prepared
        if not any(segment.stream.live for segment in segments):
            warn("the index holds no records", name)
        elif not any(low < high for low, high in valid_starts):
            warn("the query is longer than every record; are the two swapped?", name)
        elif caveat := prepared.caveat(sum(len(segment.stream) for segment in segments)):
            warn(caveat, name)
        elif Cause.SHORT in collector.scanned.values():
            text = f"scanned densely: {Cause.SHORT.explain(self._settings)}"
            warn(text, name, category=AnswerWarning)

    def _overlay(
        self, query: Query, entry: Entry, hit: Hit
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the query and the data at a hit, for a plot; or None if the data is not there."""
        if not self._view.is_available(entry):
            return None
        encoder = next(part.encoder for part in self._view.segments if entry in part.stream.entries)
        by_strand = {pattern.variant.strand: pattern for pattern in encoder.patterns(query)}
        return by_strand[hit.strand or ""].overlay(entry, hit.position)


def _within_segment(is_wanted: IsWanted | None, first_record: int) -> IsWanted | None:
    """Return `is_wanted` for the numbers of records within the segment that starts at this one."""
    if is_wanted is None:
        return None
    return lambda number, position: is_wanted(first_record + number, position)
