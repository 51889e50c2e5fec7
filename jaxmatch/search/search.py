"""A search from end to end: the sketch proposes, and the data confirms or fills in."""

import warnings

import numpy as np

from jaxmatch.core import checks
from jaxmatch.kinds.base import NOMINAL_RATE, Encoder, Pattern, Probe, Query
from jaxmatch.search.answer import Answer, explain
from jaxmatch.search.candidates import Leads, consult
from jaxmatch.search.hits import Hit, Hits
from jaxmatch.search.verify import settle
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.settings import Settings
from jaxmatch.segments.sources import Entry, lost_files

QUERIES_A_PASS = 64
_UNVERIFIED = (
    "Hits there are unverified. If files have moved, give their folder with --sources or data="
)


class Search:
    """One call's view of an index, with its sources checked once."""

    def __init__(
        self, segments: list[Segment], settings: Settings, lanes: Lanes, verify: bool
    ) -> None:
        self._segments, self._settings, self._lanes = segments, settings, lanes
        self._verify = verify
        files = [file for segment in segments for file in segment.stream.files] if verify else []
        self._lost = lost_files(files, _UNVERIFIED)
        has_data = not self._lost and not any(segment.stream.lacks_arrays for segment in segments)
        self._verified = all(lanes.gather(bool(verify and has_data)))

    def run(self, queries: list[Query], exclusion: int | None, top_k: int | None) -> list[Hits]:
        """The hits of each query."""
        top_k = None if top_k is None else checks.whole_number("top_k", top_k, 1)
        exclusion = None if exclusion is None else checks.whole_number("exclusion", exclusion, 0)
        return [
            answer.from_all_hosts(self._lanes).hits(
                self._segments, self._settings, self._verified, exclusion, top_k
            )
            for first in range(0, len(queries), QUERIES_A_PASS)
            for answer in self._one_pass(queries[first : first + QUERIES_A_PASS])
        ]

    @property
    def entries(self) -> list[Entry]:
        return [entry for segment in self._segments for entry in segment.stream.entries]

    @property
    def threshold_name(self) -> str:
        return self._segments[0].encoder.threshold_name

    def overlay(self, query: Query, record: int, hit: Hit) -> tuple[np.ndarray, np.ndarray] | None:
        """The query and the data at a hit in the record of this number, if that data is at hand."""
        entry = self.entries[record]
        if not self._at_hand(entry):
            return None
        encoder = next(part.encoder for part in self._segments if entry in part.stream.entries)
        pattern = next(p for p in encoder.patterns(query) if p.strand == (hit.strand or ""))
        return pattern.overlay(entry, hit.position)

    def _one_pass(self, queries: list[Query]) -> list[Answer]:
        answers = [Answer() for _ in queries]
        patterns: dict[Encoder, list[tuple[int, Pattern]]] = {}
        probes: dict[Pattern, list[Probe]] = {}
        first_record = 0
        for segment in self._segments:
            encoder = segment.encoder
            if encoder not in patterns:
                patterns[encoder] = [
                    (number, pattern)
                    for number, query in enumerate(queries)
                    for pattern in encoder.patterns(query)
                ]
            all_leads = [self._start(segment, pattern, probes) for _, pattern in patterns[encoder]]
            consult(segment, all_leads, self._lanes, self._verified)
            for (number, pattern), leads in zip(patterns[encoder], all_leads, strict=True):
                self._name_causes(segment, leads, queries[number])
                outcome = settle(segment, leads, self._at_hand, self._lanes)
                answers[number].add(segment, first_record, pattern, outcome)
            first_record += len(segment.stream.entries)
        for number, pattern in dict(next(iter(patterns.values()))).items():
            self._warn_of_length(pattern, answers[number])
        return answers

    def _warn_of_length(self, pattern: Pattern, answer: Answer) -> None:
        entries = (entry for segment in self._segments for entry in segment.stream.entries)
        ranges = (pattern.valid_starts(entry.length, entry.sample_rate) for entry in entries)
        if not any(low < high for low, high in ranges):
            warnings.warn(
                "the query is longer than every record; are the two swapped?", stacklevel=6
            )
        elif "SHORT" in answer.scanned.values():
            warnings.warn(f"scanned densely: {explain('SHORT', self._settings)}", stacklevel=6)

    def _start(
        self, segment: Segment, pattern: Pattern, probes: dict[Pattern, list[Probe]]
    ) -> Leads:
        """Leads with the probes to seek; none where a scan will do all the work anyway."""
        if segment.rows is None or (self._verified and self._is_short(pattern)):
            return Leads(pattern, [])
        if pattern not in probes:
            probes[pattern] = pattern.probes(segment.layout.overlap)
        return Leads(pattern, probes[pattern])

    def _name_causes(self, segment: Segment, leads: Leads, query: Query) -> None:
        """Doubt every block if the sketch is unfit for this query, and name the root causes."""
        if self._is_short(leads.pattern) or not leads.probes:
            cause = "SHORT" if self._is_short(leads.pattern) else "BLIND"
            cause = "" if segment.rows is None else cause
            leads.doubts = [(block, 0, cause) for block in self._lanes.held(segment.layout.blocks)]
            return
        change = query.threshold - self._settings.threshold
        if change > 0 if self.threshold_name == "mismatch_rate" else change < 0:
            leads.doubts = [
                (block, offset, "LOOSE" if cause == "NOISY" else cause)
                for block, offset, cause in leads.doubts
            ]

    def _is_short(self, pattern: Pattern) -> bool:
        return pattern.window(NOMINAL_RATE) < self._settings.query_length

    def _at_hand(self, entry: Entry) -> bool:
        has_data = entry.file not in self._lost if entry.file else entry.array is not None
        return self._verify and has_data
