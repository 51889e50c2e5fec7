"""A search from end to end: the sketch proposes, and the data confirms or fills in."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from jaxmatch.kinds.base import NOMINAL_RATE, Encoder
from jaxmatch.kinds.patterns import Pattern, Query
from jaxmatch.search.anchors import Doubt, Leads, Sought, consult
from jaxmatch.search.answer import Answer
from jaxmatch.search.causes import Cause
from jaxmatch.search.hits import Hit, Hits
from jaxmatch.search.options import Options
from jaxmatch.search.verify import Verifier
from jaxmatch.search.view import View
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
        patterns: dict[Encoder, list[tuple[int, Pattern]]] = {p.encoder: [] for p in view.segments}
        for number, query in enumerate(queries):
            query = query._replace(either_sign=self._options.either_sign)
            try:
                if not len(query.values):
                    raise ValueError("the query is empty")
                made = {encoder: encoder.patterns(query) for encoder in patterns}
            except ValueError as error:
                results[number] = error
                continue
            for encoder, strands in made.items():
                patterns[encoder] += [(number, pattern) for pattern in strands]

        answers = {number: self._blank() for number, _ in patterns[self._encoder]}
        for place, part in enumerate(view.parts):
            numbered = patterns[part.segment.encoder]
            sought = [self._seek(part.segment, pattern) for _, pattern in numbered]
            all_leads = consult(part.segment, part.blocks, sought, view.lanes, view.verified)
            for (number, pattern), wanted, leads in zip(numbered, sought, all_leads, strict=True):
                leads = self._with_root_causes(leads, wanted, part.held, queries[number])
                outcome = Verifier(view, part.segment, wanted).settle(leads)
                answers[number].add(place, part.first_record, pattern, outcome)

        for number, pattern in dict(patterns[self._encoder]).items():
            answers[number].share(view.lanes)
            if notice := self._notice(pattern, answers[number]):
                warnings.warn(_named(names[number], notice), stacklevel=5)
            hits = answers[number].hits(view.blocks, self._settings, view.verified)
            results[number] = _incomplete(hits, view.lacking) if view.lacking else hits
        return [results[number] for number in range(len(queries))]

    def _blank(self) -> Answer:
        return Answer(self.entries, self._encoder, self._options)

    def _left_out(self, name: str, error: ValueError) -> Hits:
        warnings.warn(f"left out {name}: {error}", stacklevel=5)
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

    def _with_root_causes(
        self, leads: Leads, sought: Sought, blocks: np.ndarray, query: Query
    ) -> Leads:
        """Doubt every block if the sketch is unfit for this query, and name the root causes."""
        if sought.unfit:
            return leads._replace(doubts=[Doubt(b, None, sought.unfit) for b in blocks.tolist()])
        if not self._encoder.is_looser(query.threshold, self._settings.threshold):
            return leads
        renamed = [
            doubt._replace(cause=Cause.LOOSE) if doubt.cause is Cause.NOISY else doubt
            for doubt in leads.doubts
        ]
        return leads._replace(doubts=renamed)

    def _notice(self, pattern: Pattern, answer: Answer) -> str | None:
        """What the caller should be told of a query that was answered."""
        live = (entry for part in self._view.segments for entry in part.stream.live)
        ranges = (pattern.valid_starts(entry.length, entry.sample_rate) for entry in live)
        if not any(part.stream.live for part in self._view.segments):
            return "the index holds no records"
        if not any(low < high for low, high in ranges):
            return "the query is longer than every record; are the two swapped?"
        if caveat := pattern.caveat(sum(len(part.stream) for part in self._view.segments)):
            return caveat
        if Cause.SHORT in answer.scanned.values():
            return f"scanned densely: {Cause.SHORT.explain(self._settings)}"
        return None

    def _is_short(self, pattern: Pattern) -> bool:
        return pattern.window(NOMINAL_RATE) < self._settings.query_length


def _incomplete(hits: Hits, why: str) -> Hits:
    return dataclasses.replace(hits, complete=False, reason=f"{why}. {hits.reason}".strip())


def _named(name: str, message: str) -> str:
    return f"{name}: {message}" if name else message
