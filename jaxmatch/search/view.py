"""One call's view of an index: the blocks in scope, and which data is at hand."""

from typing import NamedTuple

import numpy as np

from jaxmatch.search.scope import Scope
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.sources import Entry, lost_files, misread_files

_UNVERIFIED = (
    "Hits there are unverified. If files have moved, give their folder with --sources or data="
)


class Part(NamedTuple):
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


class View:
    """The sources are checked once, here.

    Attributes:
        entries: The records of all segments, in order, in scope or not.
        parts: The segments that have something in scope.
        blocks: How many blocks are in scope.
        verified: Whether every hit can be compared with the data, on every host.
        lacking: What the index lacks or has wrong of the files in scope, with the remedy.
    """

    def __init__(self, segments: list[Segment], lanes: Lanes, scope: Scope, verify: bool) -> None:
        scope.check(segments)
        self.segments, self.lanes, self.scope, self._verify = segments, lanes, scope, verify
        self.entries: list[Entry] = []
        self.parts: list[Part] = []
        for segment in segments:
            if len(blocks := scope.blocks(segment)):
                mine = lanes.held(segment.layout.blocks)
                held = blocks[slice(*blocks.searchsorted([mine.start, mine.stop]))]
                self.parts.append(Part(segment, len(self.entries), blocks, held))
            self.entries += segment.stream.entries
        self.blocks = sum(len(part.blocks) for part in self.parts)
        searched = [part.segment for part in self.parts] if verify else []
        files = dict.fromkeys(file for segment in searched for file in scope.files(segment))
        self._lost = lost_files(list(files), _UNVERIFIED)
        lacks_arrays = any(
            not self.at_hand(segment.stream.entries[number])
            for segment in searched
            if segment.stream.lacks_arrays
            for number in scope.numbers(segment)
        )
        self.verified = all(lanes.gather(verify and not self._lost and not lacks_arrays))
        self.lacking = misread_files(files)

    def at_hand(self, entry: Entry) -> bool:
        """Whether a record's data may be read."""
        has_data = entry.file not in self._lost if entry.file else entry.array is not None
        return self._verify and has_data
