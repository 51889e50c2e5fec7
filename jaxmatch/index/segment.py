"""A segment: the records of one `build` or `add`, laid end to end in one stream, and its sketch.

The stream is cut into overlapping blocks, and the sketch is a few Fourier coefficients of each,
which the plan chooses. A removed record stays in the stream and the sketch; the others are *live*.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxmatch.core.plan import Plan, bin_dimensions, coefficient_count
from jaxmatch.data.sources import DeviceArray
from jaxmatch.index.quantize import packed_size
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
        """Where the first record begins. It is above 0 if the first block starts before it."""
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
        """Whether a live record came from an array that is no longer available."""
        return any(entry.file is None and entry.array is None for entry in self.live)

    @functools.cached_property
    def has_device_data(self) -> bool:
        """Whether any live record is a JAX array."""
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
        """Return the number of the record that holds each stream position, or of the nearest."""
        return np.clip(np.searchsorted(self.starts, positions, "right"), 1, len(self.entries)) - 1

    def spans(self, start: int, stop: int) -> Iterator[tuple[Entry, int, int]]:
        """Yield `(record, start, stop)` for each record that this range of the stream overlaps.

        The yielded range counts from that record's own start. Removed records are included.
        """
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
        encoder: Turns the records into the stream.
        layout: How the stream is cut into blocks.
        plan: Which coefficients are kept, the same for every block.
        rows: The packed sketch of each block, int8 `(blocks held, bytes per block)`. None if the
            records are only to be scanned, or the sketch was left on disk. It may be a lazy array,
            which has `shape`, and takes a slice or an array of block numbers.
        first_block: The first block that this process holds; 0 unless there are several hosts.
        follows: The name of the segment whose stream this one continues, so that they share blocks.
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
        """The number of complex coefficients in each block's sketch."""
        return coefficient_count(self.plan, self.encoder.is_complex)

    @property
    def nbytes(self) -> int:
        """The packed sketch's size in bytes, over all hosts."""
        return self.layout.blocks * packed_size(self.coefficients)

    def noise_excess(self, blocks: np.ndarray, probe_length: int) -> np.ndarray:
        """Return, for each block, the ratio of a score's true noise to that measured in its bins.

        A position's score combines its bin in each stage, and the measurement takes the stages to
        be independent. But all of them share that position's own chance correlation with the probe.
        With n positions to a bin, and d real numbers in a position's bins over all stages, the
        ratio of the standard deviations is `sqrt(1 + (d - 1) / n)`. It counts where n is small, as
        in a nearly empty block.
        """
        plan = self.plan
        starts = blocks * self.layout.hop
        data_stops = np.minimum(starts + plan.length, len(self.stream))
        data_lengths = np.maximum(data_stops - np.maximum(starts, self.stream.origin), 0)
        positions_per_bin = (data_lengths + probe_length) / np.mean(plan.stage_lengths)
        dimensions = bin_dimensions(plan.branches, self.encoder.is_complex)
        return np.sqrt(1 + (dimensions * plan.stages - 1) / positions_per_bin)

    def blocks_with_dropouts(self, channels: np.ndarray, window: int) -> np.ndarray:
        """Return the blocks in which a window may begin that overlaps a dropout of these channels.

        A dropout is a stretch in which a channel is dead. `channels` is a bool mask, `(channels,)`,
        and `window` is a length in stream samples. The result is sorted block numbers, int64
        `(n,)`.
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
        """Yield `(key, record)` for each record. A key is the same in every state of the index."""
        for number, entry in enumerate(self.stream.entries):
            yield entry.key or (self.name, number), entry

    def without_sketch(self) -> "Segment":
        """Return this segment without its packed sketch, whose memory can then be freed."""
        return dataclasses.replace(self, rows=None)

    def with_entries(self, entries: list[Entry]) -> "Segment":
        """Return a segment of the same sketch, whose records were renamed, moved or removed."""
        if entries == self.stream.entries:
            return self
        return dataclasses.replace(
            self, stream=Stream(entries, self.encoder.stream_length, self.stream.origin)
        )
