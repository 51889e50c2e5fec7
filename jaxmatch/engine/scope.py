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
    """Some records by name, or all; and a range within each, whose ends may be open.

    `passed` has, for some records, how many of their first samples are left out as well.
    """

    records: frozenset[str] | None = None
    start: Amount | None = None
    stop: Amount | None = None
    passed: Mapping[Entry, int] | None = None

    @classmethod
    def asked(cls, records: Any, within: Any) -> "Scope":
        """From a caller's `records=` and `within=`."""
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
        """This scope, without the names that none of these records has."""
        if self.records is None:
            return self
        return self._replace(records=self.records & {entry.name for entry in entries})

    def holds(self, entry: Entry) -> bool:
        """Whether a record is looked at."""
        return not entry.removed and (self.records is None or entry.name in self.records)

    def held(self, entries: Sequence[Entry]) -> Sequence[Entry]:
        """The records that are looked at; or all, if none is."""
        return [entry for entry in entries if self.holds(entry)] or entries

    def bounds(self, entry: Entry) -> tuple[int, int]:
        """The range of a record's own samples that a match must lie in.

        A bound at or beyond the record's own end is left open, so that a clip may overhang there.
        """
        start = self.start.samples(entry.sample_rate) if self.start else 0
        start = max(start, self.passed.get(entry, 0)) if self.passed else start
        stop = self.stop.samples(entry.sample_rate) if self.stop else entry.length
        return start or -_UNBOUNDED, _UNBOUNDED if stop >= entry.length else stop

    def numbers(self, segment: Segment) -> Sequence[int]:
        """The records of a segment that are looked at, in order."""
        if self.records is None:
            return segment.stream.live_numbers
        by_name = segment.stream.numbers_by_name
        return sorted(number for name in self.records for number in by_name.get(name, ()))

    def files(self, segment: Segment) -> list[SourceFile]:
        """The files of a segment's records that are looked at."""
        if self._takes_all_of(segment):
            return segment.stream.files
        entries = (segment.stream.entries[number] for number in self.numbers(segment))
        return list(dict.fromkeys(entry.file for entry in entries if entry.file))

    def blocks(self, segment: Segment) -> np.ndarray:
        """The blocks that answer for some position in scope: sorted, int64 `(n,)`."""
        layout, stream = segment.layout, segment.stream
        if self._takes_all_of(segment) and self.start is self.stop is self.passed is None:
            return np.arange(layout.blocks)
        wanted = np.zeros(layout.blocks, bool)
        for number in self.numbers(segment):
            entry, origin = stream.entries[number], int(stream.starts[number])
            scale = segment.encoder.samples_per_step(entry.sample_rate)
            start, stop = self.bounds(entry)
            if max(start, 0) < min(stop, entry.length):
                # A clip may overhang the record's start by a tenth, and is then seen before it.
                first = origin + math.floor(max(start, 0) / scale) - layout.overlap // 8
                last = origin + math.ceil(min(stop, entry.length) / scale)
                low = min(max(first // layout.hop, 0), layout.blocks - 1)
                wanted[low : last // layout.hop + 1] = True
        return np.flatnonzero(wanted)

    def _takes_all_of(self, segment: Segment) -> bool:
        stream = segment.stream
        return self.records is None and len(stream.live_numbers) == len(stream.entries)
