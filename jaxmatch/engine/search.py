"""A search from end to end: the sketch proposes, and the data confirms or fills in."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmatch.backend.devices import Devices
from jaxmatch.backend.runner import Runner, run_each
from jaxmatch.data.query import Query
from jaxmatch.engine import costs
from jaxmatch.engine import scan as scanning
from jaxmatch.engine.candidates.anchors import Doubt, Findings, ProbedPattern, find_anchors
from jaxmatch.engine.candidates.sketch import Verifier
from jaxmatch.engine.causes import Cause
from jaxmatch.engine.heap import keep_freed_memory
from jaxmatch.engine.hits import Hit, Hits
from jaxmatch.engine.options import Options
from jaxmatch.engine.select import HitCollector
from jaxmatch.engine.table import Answers, with_failures_left_out
from jaxmatch.engine.view import IndexView, SegmentInScope
from jaxmatch.errors import InputError
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings
from jaxmatch.index.sources import Entry
from jaxmatch.kinds.encoder import NOMINAL_RATE, Encoder
from jaxmatch.metrics.prepared import Pattern, Probe
from jaxmatch.notices import AnswerWarning, warn

QUERIES_A_PASS = 64
"""Queries that share one pass over the sketch. More read a large index less often, but all their
probes and matches are held at once."""


class _Sought(NamedTuple):
    """One pattern in a pass, with its query and that query's number."""

    query: Query
    pattern: Pattern
    number: int


class SketchPass(NamedTuple):
    """What the sketch says of some queries, before any data is read.

    Attributes:
        queries: In order. The other fields go by their numbers.
        runner: Where their probes were made.
        patterns: Of each query that can be searched for.
        errors: Of each other one.
        findings: Of each query: for each of its patterns in each of the view's parts, that part's
            number, the pattern, and what was found.
    """

    queries: list[Query]
    runner: Runner
    patterns: dict[int, dict[Encoder, list[Pattern]]]
    errors: dict[int, InputError]
    findings: dict[int, list[tuple[int, ProbedPattern, Findings]]]

    def needs_scan(self, number: int) -> bool:
        """Whether a whole segment must be scanned for a query."""
        return any(probed.unfit for _, probed, _ in self.findings.get(number, ()))


class Search:
    """The searches of one call.

    `has_index` is false for `find`, whose caller did not choose the settings, and so is not told to
    change the index's query length.
    """

    def __init__(
        self,
        segments: list[Segment],
        settings: Settings,
        devices: Devices,
        options: Options,
        has_index: bool = True,
    ) -> None:
        self._settings, self._options, self._has_index = settings, options, has_index
        self._encoder = segments[0].encoder
        options.check_kind(self._encoder)
        self._view = IndexView(segments, devices, options.scope, options.verify)

    def run(self, queries: list[Query]) -> Answers:
        """The hits of each query. One that cannot be searched for is left out, unless all are."""
        outcomes = []
        for first in range(0, len(queries), QUERIES_A_PASS):
            some = queries[first : first + QUERIES_A_PASS]
            outcomes += self.finish(self.probe(some), range(len(some)))
        tables = with_failures_left_out(queries, outcomes, self._no_hits)
        return Answers(queries, tables, self._view.entries, self.overlay)

    def overlay(self, query: Query, entry: Entry, hit: Hit) -> tuple[np.ndarray, np.ndarray] | None:
        """The query and the data at a hit in this record, if that data is at hand."""
        if not self._view.at_hand(entry):
            return None
        encoder = next(part.encoder for part in self._view.segments if entry in part.stream.entries)
        pattern = next(p for p in encoder.patterns(query) if p.variant.strand == (hit.strand or ""))
        return pattern.overlay(entry, hit.position)

    def probe(self, queries: list[Query]) -> SketchPass:
        """The first half of a search: one pass over each segment's sketch."""
        view = self._view
        runner = self._runner(costs.PROBING_A_SAMPLE * sum(len(query.data) for query in queries))
        result = SketchPass(queries, runner, {}, {}, {})
        for number, query in enumerate(queries):
            try:
                query = dataclasses.replace(query, runner=runner)
                result.patterns[number] = view.for_each_encoder(query, _patterns)
                result.findings[number] = []
            except InputError as error:
                result.errors[number] = error
        made: dict[tuple[Pattern, int], list[Probe]] = {}
        for place, part in enumerate(view.parts):
            members = [
                _Sought(queries[number], pattern, number)
                for number, by_encoder in result.patterns.items()
                for pattern in by_encoder.get(part.segment.encoder, ())
            ]
            probed = self._with_probes(part.segment, members, made)
            found = find_anchors(
                part.segment, part.blocks, probed, view.devices, view.verified, len(members)
            )
            for member, pair in zip(members, found, strict=True):
                result.findings[member.number].append((place, *pair))
        return result

    def finish(
        self,
        sketch_pass: SketchPass,
        numbers: Sequence[int],
        is_wanted: Callable[[int, int], bool] | None = None,
    ) -> list[Hits | InputError]:
        """The second half, for some of the queries: each one's hits, or the error that it met.

        An anchor is dropped unverified unless `is_wanted(record's number, position in it)`.
        """
        keep_freed_memory()  # No sooner: while XLA compiles, it would raise the peak.
        view, queries = self._view, sketch_pass.queries
        collectors = {n: self._new_collector() for n in numbers if n in sketch_pass.patterns}
        work = collections.defaultdict(list)
        for number, collector in collectors.items():
            for place, probed, findings in sketch_pass.findings[number]:
                part = view.parts[place]
                findings = self._with_all_doubts(findings, probed, part, queries[number])
                keeps = is_wanted and functools.partial(_in_index, is_wanted, part.first_record)
                outcome = Verifier(view, part.segment, probed).verify(findings, keeps)
                collector.note_doubts(place, outcome)
                for record, found in outcome.estimates:
                    collector.add(part.first_record + record, probed.pattern, found)
                work[place].append((collector, (probed.pattern, outcome.ranges)))
        for place, members in sorted(work.items()):
            part, runner, ranges = view.parts[place], sketch_pass.runner, [m[1] for m in members]
            if runner.device is None:
                runner = self._runner(scanning.seconds_to_scan(part.segment.stream.entries, ranges))
            for member, record, found in scanning.scan(runner, part.segment.stream.entries, ranges):
                members[member][0].add(part.first_record + record, ranges[member][0], found)
        results: dict[int, Hits | InputError] = {**sketch_pass.errors}
        for number, collector in collectors.items():
            collector.share(view.devices)
            self._warn_of_oddities(queries[number].name, sketch_pass.patterns[number], collector)
            hits = collector.hits(view.blocks, self._settings, view.verified)
            results[number] = view.with_lack_noted(hits)
        return [results[number] for number in numbers]

    def _runner(self, seconds: float) -> Runner:
        """Where to do this much work. On a CPU, a single `find` would never repay compiling."""
        has_device_data = any(part.segment.stream.has_device_data for part in self._view.parts)
        return self._view.devices.runner(has_device_data and self._has_index, seconds)

    def _new_collector(self) -> HitCollector:
        return HitCollector(self._view, self._encoder, self._options)

    def _no_hits(self, reason: str) -> Hits:
        """The empty, incomplete result of a query that was left out."""
        empty = self._new_collector().hits(0, self._settings, self._view.verified)
        return dataclasses.replace(empty, complete=False, reason=reason)

    def _with_probes(
        self, segment: Segment, members: list[_Sought], made: dict[tuple[Pattern, int], list[Probe]]
    ) -> Iterator[ProbedPattern]:
        """The patterns with their probes; with none where a scan will do all the work anyway."""
        longest, step = segment.layout.overlap, self._view.devices.platform.bank_probes
        for bank in (members[first : first + step] for first in range(0, len(members), step)):
            causes = {
                p: self._cause_to_skip(segment, query, p, len(members)) for query, p, _ in bank
            }
            new = [p for p, cause in causes.items() if not cause and (p, longest) not in made]
            results = run_each([(pattern.runner, pattern.probing(longest)) for pattern in new])
            made |= {
                (pattern, longest): p.listed() for pattern, p in zip(new, results, strict=True)
            }
            for pattern, cause in causes.items():
                probes = [] if cause else made[pattern, longest]
                unfit = Cause.SHORT if self._is_short(pattern) else None if probes else Cause.BLIND
                yield ProbedPattern(pattern, probes, cause or unfit)

    def _cause_to_skip(
        self, segment: Segment, query: Query, pattern: Pattern, bank_size: int
    ) -> Cause | None:
        """Why a segment's sketch is not to be read for a pattern, if it is not."""
        if segment.rows is None or self._options.scan:
            return Cause.UNSKETCHED
        if not self._view.verified:
            return None
        if self._is_short(pattern):
            return Cause.SHORT if self._has_index else Cause.UNSKETCHED
        asked, planned = map(self._encoder.rough_score, (query.threshold, self._settings.threshold))
        if costs.of_search(segment, pattern, asked / planned, bank_size).sketch_pays:
            return None
        return Cause.LOOSE if asked < planned else Cause.UNSKETCHED

    def _with_all_doubts(
        self, findings: Findings, probed: ProbedPattern, part: SegmentInScope, query: Query
    ) -> Findings:
        """Doubt the blocks whose sketch is unfit for this query, and name the root causes."""
        if probed.unfit:
            doubts = [Doubt(block, None, probed.unfit) for block in part.held.tolist()]
            return findings._replace(doubts=doubts)
        dead = part.segment.blocks_lacking(probed.pattern.channels, probed.pattern.stream_length)
        doubts = [
            Doubt(b, None, Cause.DEAD_CHANNEL) for b in np.intersect1d(dead, part.held).tolist()
        ]
        findings = findings._replace(doubts=[*findings.doubts, *doubts])
        if not self._encoder.is_looser(query.threshold, self._settings.threshold):
            return findings
        renamed = [
            doubt._replace(cause=Cause.LOOSE) if doubt.cause is Cause.NOISY else doubt
            for doubt in findings.doubts
        ]
        return findings._replace(doubts=renamed)

    def _warn_of_oddities(
        self, name: str, patterns: dict[Encoder, list[Pattern]], collector: HitCollector
    ) -> None:
        """Tell the caller what is odd about a query that was answered."""
        segments = self._view.segments
        ranges = (
            pattern.valid_starts(entry.length, entry.sample_rate)
            for segment in segments
            for pattern in patterns.get(segment.encoder, [])[:1]
            for entry in segment.stream.live
        )
        pattern = next(iter(patterns.values()))[-1]
        if not any(segment.stream.live for segment in segments):
            warn("the index holds no records", name)
        elif not any(low < high for low, high in ranges):
            warn("the query is longer than every record; are the two swapped?", name)
        elif caveat := pattern.caveat(sum(len(segment.stream) for segment in segments)):
            warn(caveat, name)
        elif Cause.SHORT in collector.scanned.values():
            text = f"scanned densely: {Cause.SHORT.explain(self._settings)}"
            warn(text, name, category=AnswerWarning)

    def _is_short(self, pattern: Pattern) -> bool:
        return pattern.window(NOMINAL_RATE) < self._settings.query_length


def _patterns(query: Query, encoder: Encoder) -> list[Pattern]:
    return encoder.patterns(query)


def _in_index(is_wanted: Callable[[int, int], bool], first: int, number: int, start: int) -> bool:
    return is_wanted(first + number, start)
