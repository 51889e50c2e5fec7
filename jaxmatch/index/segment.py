"""A segment: the records of one `build` or `add`, laid end to end in one stream, and its sketch."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxmatch.core.plan import Plan, bin_dimensions, coefficient_count
from jaxmatch.data.sources import DeviceArray
from jaxmatch.index.quantize import row_bytes
from jaxmatch.index.settings import Layout
from jaxmatch.index.sources import Entry, Key, SourceFile
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics.metric import Dropout


class Stream:
    """Records laid end to end, as an encoder sees them.

    `stream_length` takes a record's length and sample rate, and gives its length in the stream.

    Attributes:
        entries: The records.
        starts: int64 `(records + 1,)`: where each begins in the stream, and where the last ends.
            The first is `origin`. Before it there is nothing, which is sketched as zeros.
    """

    def __init__(
        self,
        entries: list[Entry],
        stream_length: Callable[[int, float | None], int],
        origin: int = 0,
    ) -> None:
        self.entries = entries
        lengths = [stream_length(entry.length, entry.sample_rate) for entry in entries]
        self.starts = np.cumsum([origin, *lengths], dtype=np.int64)

    def __len__(self) -> int:
        return int(self.starts[-1])

    @property
    def origin(self) -> int:
        return int(self.starts[0])

    @functools.cached_property
    def live(self) -> list[Entry]:
        """The records that have not been removed."""
        return [entry for entry in self.entries if not entry.removed]

    @property
    def is_whole(self) -> bool:
        """Whether no record has been removed."""
        return len(self.live) == len(self.entries)

    @functools.cached_property
    def files(self) -> list[SourceFile]:
        """The files of the records that have not been removed."""
        return list(dict.fromkeys(entry.file for entry in self.live if entry.file))

    @functools.cached_property
    def lacks_arrays(self) -> bool:
        """Whether a record came from an array that is no longer at hand."""
        return any(entry.file is None and entry.array is None for entry in self.live)

    @functools.cached_property
    def has_device_data(self) -> bool:
        """Whether a record is a JAX array."""
        return any(isinstance(entry.array, DeviceArray) for entry in self.live)

    @functools.cached_property
    def live_numbers(self) -> list[int]:
        """The numbers of the records that have not been removed."""
        return [number for number, entry in enumerate(self.entries) if not entry.removed]

    @functools.cached_property
    def numbers_by_name(self) -> dict[str, list[int]]:
        """`live_numbers` by record name. Several records may have the same name."""
        numbers: dict[str, list[int]] = {}
        for number in self.live_numbers:
            numbers.setdefault(self.entries[number].name, []).append(number)
        return numbers

    @functools.cached_property
    def dropouts(self) -> list[Dropout]:
        """Where channels are dead in the records that remain, in stream positions."""
        return [
            Dropout(int(origin) + start, int(origin) + stop, channels)
            for entry, origin in zip(self.entries, self.starts, strict=False)
            for start, stop, channels in (() if entry.removed else entry.dropouts)
        ]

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
        name: 32 random hex digits. Segments of one name have the same sketch.
        stream: The records.
        encoder: Fitted to these records.
        layout: How the stream is cut into blocks.
        plan: Of every block.
        rows: int8 `(blocks held, row bytes)`: each block's quantized sketch. None if the records
            are only to be scanned, or the sketch was left on disk. It may be a lazy array, which
            has `shape`, and takes a slice or an array of row numbers.
        first_block: The first block that this process holds; 0 unless there are several hosts.
        follows: The segment whose stream this one continues, so that the two can share blocks.
        is_cut: Whether it was cut from a longer one, so that its end blocks hold other data too.
    """

    name: str
    stream: Stream
    encoder: Encoder
    layout: Layout
    plan: Plan
    rows: Any
    first_block: int = 0
    follows: str | None = None
    is_cut: bool = False

    @property
    def coefficients(self) -> int:
        """Complex coefficients for each block."""
        return coefficient_count(self.plan, self.encoder.is_complex)

    @property
    def nbytes(self) -> int:
        """The sketch's size, over all hosts."""
        return self.layout.blocks * row_bytes(self.coefficients)

    def noise_excess(self, blocks: np.ndarray, probe_length: int) -> np.ndarray:
        """For each of these blocks, a score's true noise over the noise measured in its bins.

        The measurement takes the stages to be independent, but all of them share a position's own
        chance correlation. That counts where few positions share a bin, as in a nearly empty block.
        """
        plan, starts = self.plan, blocks * self.layout.hop
        filled = np.minimum(starts + plan.length, len(self.stream))
        filled = np.maximum(filled - np.maximum(starts, self.stream.origin), 0)
        sharing = (filled + probe_length) / np.mean(plan.stage_lengths)
        dimensions = bin_dimensions(plan.branches, self.encoder.is_complex)
        return np.sqrt(1 + (dimensions * plan.stages - 1) / sharing)

    def blocks_lacking(self, channels: np.ndarray, window: int) -> np.ndarray:
        """int64 `(n,)`: the blocks where a window may begin in which one of `channels` is dead.

        `channels` is bool `(channels,)`. `window` counts stream samples.
        """
        bits = sum(1 << int(channel) for channel in np.flatnonzero(channels))
        hop, last = self.layout.hop, self.layout.blocks - 1
        ranges = [
            np.arange(min(max(start - window, 0) // hop, last), min(stop // hop, last) + 1)
            for start, stop, dead in self.stream.dropouts
            if dead & bits
        ]
        return np.unique(np.concatenate([np.empty(0, np.int64), *ranges]))

    def keyed(self) -> Iterator[tuple[Key, Entry]]:
        """Each record, with the key that it has in every state of the index."""
        for number, entry in enumerate(self.stream.entries):
            yield entry.key or (self.name, number), entry

    def without_rows(self) -> "Segment":
        """This segment without its sketch, whose memory can then be freed."""
        return dataclasses.replace(self, rows=None)

    def with_entries(self, entries: list[Entry]) -> "Segment":
        """The same sketch, of records that have been renamed, moved or removed."""
        if entries == self.stream.entries:
            return self
        return dataclasses.replace(
            self, stream=Stream(entries, self.encoder.stream_length, self.stream.origin)
        )
