"""One call's view of an index: the blocks in scope, and which records' data is available."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxmatch.backend.devices import Devices
from jaxmatch.data.query import IncomparableError, Query
from jaxmatch.engine.scope import Scope
from jaxmatch.errors import InputError
from jaxmatch.index.segment import Segment
from jaxmatch.index.sources import Entry, lost_files, misread_files
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.notices import warn

T = TypeVar("T")
TableType = TypeVar("TableType", bound=Any)

_LOST_FILES_ADVICE = (
    "Hits there are unverified. If files have moved, give their folder with --sources or data="
)


class SegmentInScope(NamedTuple):
    """A segment that has something in scope.

    Attributes:
        segment: The segment.
        first_record: The number of its first record in the whole index.
        blocks: int64 `(n,)`, sorted: its blocks in scope.
        held: Those of them that this process answers for.
    """

    segment: Segment
    first_record: int
    blocks: np.ndarray
    held: np.ndarray


class IndexView:
    """What one call searches. Its source files are checked for changes once, on creation.

    Attributes:
        entries: The records of all segments, in order, in scope or not.
        parts: The segments that have something in scope.
        blocks: How many blocks are in scope.
        verified: Whether every hit can be compared with the data, on every host.
    """

    def __init__(
        self, segments: list[Segment], devices: Devices, scope: Scope, verify: bool
    ) -> None:
        scope.check(segments)
        self.segments = segments
        self.devices = devices
        self.scope = scope
        self._verify = verify
        self.entries: list[Entry] = []
        self.parts: list[SegmentInScope] = []
        for segment in segments:
            if len(blocks := scope.blocks(segment)):
                own_blocks = devices.held(segment.layout.blocks)
                held = blocks[slice(*blocks.searchsorted([own_blocks.start, own_blocks.stop]))]
                self.parts.append(SegmentInScope(segment, len(self.entries), blocks, held))
            self.entries += segment.stream.entries
        self.blocks = sum(len(part.blocks) for part in self.parts)

        # Find out whose data is missing: files that moved or changed, and arrays not given again.
        searched = [part.segment for part in self.parts] if verify else []
        files = dict.fromkeys(file for segment in searched for file in scope.files(segment))
        self._lost_files = lost_files(list(files), _LOST_FILES_ADVICE)
        lacks_arrays = any(
            not self.is_available(segment.stream.entries[number])
            for segment in searched
            if segment.stream.lacks_arrays
            for number in scope.numbers(segment)
        )
        self.verified = all(devices.gather(verify and not self._lost_files and not lacks_arrays))
        self._misreading = misread_files(files)

    def is_available(self, entry: Entry) -> bool:
        """Return whether a record's data is available. With verification off, none is."""
        has_data = entry.file not in self._lost_files if entry.file else entry.array is not None
        return self._verify and has_data

    @functools.cached_property
    def has_rates(self) -> bool:
        """Whether any record has a sample rate."""
        return any(entry.sample_rate and not entry.removed for entry in self.entries)

    @functools.cached_property
    def has_start_times(self) -> bool:
        """Whether any record states when it starts."""
        return any(entry.start_time is not None and not entry.removed for entry in self.entries)

    def with_misreading_noted(self, table: TableType) -> TableType:
        """Return a table of results, marked incomplete if the index misread a file in scope.

        That can happen to a file that another revision of the readers indexed. The fault and its
        remedy are put before the table's own reason.
        """
        if not self._misreading:
            return table
        reason = f"{self._misreading}. {table.reason}".strip()
        return dataclasses.replace(table, complete=False, reason=reason)

    def for_each_encoder(
        self, query: Query, prepare: Callable[[Encoder, Query], T]
    ) -> dict[Encoder, T]:
        """Return `prepare(encoder, query)` for each encoder that can take this query.

        Real records cannot be compared with a complex query, nor text with bytes that are not
        UTF-8. Such records are skipped with a warning; if no others are in scope, it is an error.
        """
        if not len(query.data):
            raise InputError("the query is empty")
        prepared, refusals = {}, {}
        for encoder in dict.fromkeys(segment.encoder for segment in self.segments):
            try:
                prepared[encoder] = prepare(encoder, query)
            except IncomparableError as error:
                refusals[encoder] = error
        # If nothing is in scope, all the index's encoders are judged instead.
        in_scope = [part.segment.encoder for part in self.parts] or [*prepared, *refusals]
        if refusal := next((refusals[each] for each in in_scope if each in refusals), None):
            if not prepared or (self.parts and prepared.keys().isdisjoint(in_scope)):
                raise refusal
            warn(f"some records were passed over: {refusal}", query.name)
        return prepared
