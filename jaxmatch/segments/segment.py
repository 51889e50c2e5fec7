"""A segment: the records of one `build` or `add`, laid end to end in one stream, and its sketch."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from jaxmatch.core.plan import Plan, coefficient_count
from jaxmatch.kinds.base import Encoder
from jaxmatch.segments.settings import Layout
from jaxmatch.segments.sources import Entry, SourceFile


class Stream:
    """Records laid end to end, as an encoder sees them.

    Attributes:
        entries: The records.
        starts: int64 `(records + 1,)`: where each begins in the stream, and where the last ends.
    """

    def __init__(self, entries: list[Entry], encoder: Encoder) -> None:
        self.entries = entries
        lengths = [encoder.stream_length(entry.length, entry.sample_rate) for entry in entries]
        self.starts = np.cumsum([0, *lengths], dtype=np.int64)

    def __len__(self) -> int:
        return int(self.starts[-1])

    @functools.cached_property
    def files(self) -> list[SourceFile]:
        return list(dict.fromkeys(entry.file for entry in self.entries if entry.file))

    @functools.cached_property
    def lacks_arrays(self) -> bool:
        """Whether a record came from an array that is no longer at hand."""
        return any(entry.file is None and entry.array is None for entry in self.entries)

    @functools.cached_property
    def live_numbers(self) -> list[int]:
        """The records that have not been removed."""
        return [number for number, entry in enumerate(self.entries) if not entry.removed]

    @functools.cached_property
    def numbers_by_name(self) -> dict[str, list[int]]:
        """The same, by their names, which may repeat."""
        numbers: dict[str, list[int]] = {}
        for number in self.live_numbers:
            numbers.setdefault(self.entries[number].name, []).append(number)
        return numbers

    def record_at(self, positions: np.ndarray | int) -> np.ndarray:
        """The record that holds each stream position, or the nearest one."""
        return np.clip(np.searchsorted(self.starts, positions, "right"), 1, len(self.entries)) - 1

    def spans(self, start: int, stop: int) -> Iterator[tuple[Entry, int, int]]:
        """Each record that `[start, stop)` reaches into, with the range within that record."""
        for number in range(self.record_at(start), self.record_at(stop - 1) + 1):
            first, end = int(self.starts[number]), int(self.starts[number + 1])
            if max(start, first) < min(stop, end):
                yield self.entries[number], max(start, first) - first, min(stop, end) - first


@dataclasses.dataclass(frozen=True, eq=False)
class Segment:
    """Records and their sketch. Immutable, so that indexes can share it.

    Attributes:
        name: 32 random hex digits.
        stream: The records.
        encoder: Fitted to these records.
        layout: How the stream is cut into blocks.
        plan: Of every block.
        rows: int8 `(blocks held, row bytes)`: each block's quantized sketch. None if the records
            are only to be scanned.
        first_block: The first block that this process holds; 0 unless there are several hosts.
    """

    name: str
    stream: Stream
    encoder: Encoder
    layout: Layout
    plan: Plan
    rows: np.ndarray | None
    first_block: int = 0

    @property
    def coefficients(self) -> int:
        """Complex coefficients for each block."""
        return coefficient_count(self.plan, self.encoder.dtype.kind == "c")
