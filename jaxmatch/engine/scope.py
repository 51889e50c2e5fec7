"""The part of an index that a search looks at, and the blocks that hold it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.index.segment import Segment
from jaxmatch.index.sources import Entry, SourceFile
from jaxmatch.spelling import suggestion
from jaxmatch.units import Amount

_UNBOUNDED = 2**62
"""The sample number that stands for an open end: beyond any record, with room to add in int64."""


class Scope(NamedTuple):
    """The records that a call searches, and the range within each.

    Attributes:
        records: Their names, or None for all.
        start: Where the range starts in each record, or None for the record's start.
        stop: Where it stops, or None for the record's end.
        passed: For some records, how many leading samples are left out as well. `repeats` uses it
            to search only the data that lies after a query.
    """

    records: frozenset[str] | None = None
    start: Amount | None = None
    stop: Amount | None = None
    passed: Mapping[Entry, int] | None = None

    @classmethod
    def asked(cls, records: Any, within: Any) -> "Scope":
        """Check a caller's `records=` and `within=`, and return their scope."""
        if records is not None:
            is_many = isinstance(records, Iterable) and not isinstance(records, str)
            records = list(records) if is_many else [records]
            if not all(isinstance(name, str) for name in records):
                raise InputTypeError(f"records must be names, as str, not {records!r}")
            records = frozenset(records)
        if within is None:
            return cls(records)
        if not isinstance(within, tuple | list) or len(within) != 2:
            raise InputTypeError(f"within must be a pair (start, stop), not {within!r}")
        start, stop = (None if end is None else Amount.parse("within", end) for end in within)
        if start and stop and start.is_seconds == stop.is_seconds and start.value >= stop.value:
            raise InputError(f"within must start before it stops, not at {within[0]!r}")
        return cls(records, start, stop)

    def check(self, segments: Sequence[Segment]) -> None:
        """Raise if a record that was named is not there."""
        for name in sorted(self.records or ()):
            if not any(name in segment.stream.numbers_by_name for segment in segments):
                known = (each for segment in segments for each in segment.stream.numbers_by_name)
                raise InputError(f"there is no record named {name!r}{suggestion(name, known)}")

    def among(self, entries: Sequence[Entry]) -> "Scope":
        """Return this scope without the names that none of these records has."""
        if self.records is None:
            return self
        return self._replace(records=self.records & {entry.name for entry in entries})

    def holds(self, entry: Entry) -> bool:
        """Return whether a record is in scope. One that was removed never is."""
        return not entry.removed and (self.records is None or entry.name in self.records)

    def held(self, entries: Sequence[Entry]) -> Sequence[Entry]:
        """Return those of these records that are in scope; or all of them, if none is."""
        return [entry for entry in entries if self.holds(entry)] or entries

    def bounds(self, entry: Entry) -> tuple[int, int]:
        """Return the half-open range of a record's own samples that a match must lie in.

        A bound at or beyond an end of the record is given as `_UNBOUNDED`, with its sign, so that
        an audio clip may overhang that end.
        """
        start = self.start.samples(entry.sample_rate) if self.start else 0
        start = max(start, self.passed.get(entry, 0)) if self.passed else start
        stop = self.stop.samples(entry.sample_rate) if self.stop else entry.length
        return start or -_UNBOUNDED, _UNBOUNDED if stop >= entry.length else stop

    def numbers(self, segment: Segment) -> Sequence[int]:
        """Return the numbers, within a segment, of its records that are in scope, in order."""
        if self.records is None:
            return segment.stream.live_numbers
        by_name = segment.stream.numbers_by_name
        return sorted(number for name in self.records for number in by_name.get(name, ()))

    def files(self, segment: Segment) -> list[SourceFile]:
        """Return the files of a segment's records that are in scope, each once."""
        if self._takes_all_of(segment):
            return segment.stream.files
        entries = (segment.stream.entries[number] for number in self.numbers(segment))
        return list(dict.fromkeys(entry.file for entry in entries if entry.file))

    def blocks(self, segment: Segment) -> np.ndarray:
        """Return the blocks that answer for some position in scope: sorted, int64 `(n,)`."""
        layout, stream = segment.layout, segment.stream
        has_range = any(limit is not None for limit in (self.start, self.stop, self.passed))
        if self._takes_all_of(segment) and not has_range:
            return np.arange(layout.blocks)
        is_wanted = np.zeros(layout.blocks, bool)
        for number in self.numbers(segment):
            entry = stream.entries[number]
            origin = int(stream.starts[number])
            scale = segment.encoder.samples_per_step(entry.sample_rate)
            start, stop = self.bounds(entry)
            if max(start, 0) < min(stop, entry.length):
                # A tenth of an audio clip may overhang the record's start. Its peak then lies
                # before the record, so the range in the stream starts a little early.
                first = origin + math.floor(max(start, 0) / scale) - layout.overlap // 8
                last = origin + math.ceil(min(stop, entry.length) / scale)
                first_block = min(max(first // layout.hop, 0), layout.blocks - 1)
                is_wanted[first_block : last // layout.hop + 1] = True
        return np.flatnonzero(is_wanted)

    def _takes_all_of(self, segment: Segment) -> bool:
        """Return whether every record of a segment is in scope: none is named or removed."""
        stream = segment.stream
        return self.records is None and len(stream.live_numbers) == len(stream.entries)
