"""A search from end to end: the sketch proposes, and the data confirms or fills in."""

import dataclasses
import operator
from collections.abc import Sequence

import numpy as np

from jaxmatch.kinds.base import NOMINAL_RATE, Encoder
from jaxmatch.kinds.patterns import Pattern, Query
from jaxmatch.notices import AnswerWarning, warn
from jaxmatch.search.anchors import Doubt, Leads, Sought, consult
from jaxmatch.search.answer import Answer
from jaxmatch.search.causes import Cause
from jaxmatch.search.hits import Hit, Hits
from jaxmatch.search.options import Options
from jaxmatch.search.verify import Verifier
from jaxmatch.search.view import Part, View
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.settings import Settings
from jaxmatch.segments.sources import Entry

QUERIES_A_PASS = 64


class Search:
    """The searches of one call. Without `has_index`, its settings were not the caller's choice."""

    def __init__(
        self,
        segments: list[Segment],
        settings: Settings,
        lanes: Lanes,
        options: Options,
        has_index: bool = True,
    ) -> None:
        self._settings, self._options, self._has_index = settings, options, has_index
        self._encoder = segments[0].encoder
        if options.either_sign and self._encoder.counts_mismatches:
            raise ValueError(f"either_sign does not apply to {settings.kind} data")
        self._view = View(segments, lanes, options.scope, options.verify)
        self.entries, self.threshold_name = self._view.entries, self._encoder.threshold_name

    def run(self, queries: list[Query], names: Sequence[str] | None = None) -> list[Hits]:
        """The hits of each query.

        A query that cannot be searched for gets an incomplete answer that says why, unless none
        can be: then the first one's ValueError is raised. `names` are for such messages.
        """
        names = names or [f"query {n}" if len(queries) > 1 else "" for n in range(len(queries))]
        answers: list[Hits | ValueError] = []
        for first in range(0, len(queries), QUERIES_A_PASS):
            batch = slice(first, first + QUERIES_A_PASS)
            answers += self._one_pass(queries[batch], names[batch])
        if answers and all(isinstance(answer, ValueError) for answer in answers):
            raise ValueError(_named(names[0], str(answers[0])))
        return [
            self._left_out(name, answer) if isinstance(answer, ValueError) else answer
            for name, answer in zip(names, answers, strict=True)
        ]

    def overlay(self, query: Query, entry: Entry, hit: Hit) -> tuple[np.ndarray, np.ndarray] | None:
        """The query and the data at a hit in this record, if that data is at hand."""
        if not self._view.at_hand(entry):
            return None
        encoder = next(part.encoder for part in self._view.segments if entry in part.stream.entries)
        pattern = next(p for p in encoder.patterns(query) if p.variant.strand == (hit.strand or ""))
        return pattern.overlay(entry, hit.position)

    def _one_pass(self, queries: list[Query], names: Sequence[str]) -> list[Hits | ValueError]:
        view, results = self._view, dict[int, Hits | ValueError]()
        patterns: dict[int, dict[Encoder, list[Pattern]]] = {}
        for number, query in enumerate(queries):
            query = query._replace(either_sign=self._options.either_sign)
            try:
                if not len(query.values):
                    raise ValueError("the query is empty")
                patterns[number] = view.for_each_encoder(
                    operator.methodcaller("patterns", query), names[number]
                )
            except ValueError as error:
                results[number] = error

        answers = {number: self._blank() for number in patterns}
        for place, part in enumerate(view.parts):
            segment = part.segment
            numbered = [
                (number, pattern)
                for number, by_encoder in patterns.items()
                for pattern in by_encoder.get(segment.encoder, ())
            ]
            sought = [self._seek(segment, pattern) for _, pattern in numbered]
            all_leads = consult(segment, part.blocks, sought, view.lanes, view.verified)
            for (number, pattern), wanted, leads in zip(numbered, sought, all_leads, strict=True):
                leads = self._with_root_causes(leads, wanted, part, queries[number])
                outcome = Verifier(view, segment, wanted).settle(leads)
                answers[number].add(place, part.first_record, pattern, outcome)

        for number, by_encoder in patterns.items():
            answers[number].share(view.lanes)
            self._warn_of(names[number], by_encoder, answers[number])
            hits = answers[number].hits(view.blocks, self._settings, view.verified)
            results[number] = _incomplete(hits, view.lacking) if view.lacking else hits
        return [results[number] for number in range(len(queries))]

    def _blank(self) -> Answer:
        return Answer(self._view, self._encoder, self._options)

    def _left_out(self, name: str, error: ValueError) -> Hits:
        warn(str(error), name, "left out ", AnswerWarning)
        empty = self._blank().hits(0, self._settings, self._view.verified)
        return _incomplete(empty, f"It was left out: {error}")

    def _seek(self, segment: Segment, pattern: Pattern) -> Sought:
        """The pattern with its probes; with none where a scan will do all the work anyway."""
        is_short = self._is_short(pattern)
        if segment.rows is None or self._options.scan:
            return Sought(pattern, [], Cause.UNSKETCHED)
        if is_short and self._view.verified:
            return Sought(pattern, [], Cause.SHORT if self._has_index else Cause.UNSKETCHED)
        probes = pattern.probes_of(segment.layout.overlap)
        return Sought(pattern, probes, Cause.SHORT if is_short else None if probes else Cause.BLIND)

    def _with_root_causes(self, leads: Leads, sought: Sought, part: Part, query: Query) -> Leads:
        """Doubt the blocks whose sketch is unfit for this query, and name the root causes."""
        if sought.unfit:
            doubts = [Doubt(block, None, sought.unfit) for block in part.held.tolist()]
            return leads._replace(doubts=doubts)
        dead = part.segment.blocks_lacking(sought.pattern.channels, sought.pattern.stream_length)
        doubts = [
            Doubt(b, None, Cause.DEAD_CHANNEL) for b in np.intersect1d(dead, part.held).tolist()
        ]
        leads = leads._replace(doubts=[*leads.doubts, *doubts])
        if not self._encoder.is_looser(query.threshold, self._settings.threshold):
            return leads
        renamed = [
            doubt._replace(cause=Cause.LOOSE) if doubt.cause is Cause.NOISY else doubt
            for doubt in leads.doubts
        ]
        return leads._replace(doubts=renamed)

    def _warn_of(self, name: str, patterns: dict[Encoder, list[Pattern]], answer: Answer) -> None:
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
        elif Cause.SHORT in answer.scanned.values():
            text = f"scanned densely: {Cause.SHORT.explain(self._settings)}"
            warn(text, name, category=AnswerWarning)

    def _is_short(self, pattern: Pattern) -> bool:
        return pattern.window(NOMINAL_RATE) < self._settings.query_length


def _incomplete(hits: Hits, why: str) -> Hits:
    return dataclasses.replace(hits, complete=False, reason=f"{why}. {hits.reason}".strip())


def _named(name: str, message: str) -> str:
    return f"{name}: {message}" if name else message
