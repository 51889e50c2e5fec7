"""Compaction: merging an index's small segments, and dropping what removed records left in them.

Each addition makes a segment, and a removed record is only marked: it stays in its segment's
sketch. Compaction sketches the *live* records, those not removed, again in fewer segments. That
needs their data to be *available*, in an intact file or an array in memory. Where it is not, the
old sketch is kept, and only blocks that hold no live record can be cut out of it.
"""

import dataclasses
import itertools
import uuid
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.backend.devices import Devices
from jaxmatch.errors import InputError
from jaxmatch.index import appending, joining
from jaxmatch.index.segment import Segment, Stream
from jaxmatch.index.sources import Entry, SourceFile, lost_files
from jaxmatch.index.state import IndexState

_MAX_SEGMENT_BYTES = 2**28
"""The most bytes of sketch that are rebuilt as one segment. It bounds the memory that compaction
needs; a lower limit leaves more segments."""

_MAX_SEGMENT_FILES = 2**14
"""The most files that are rebuilt as one segment, for the same reason."""

_LARGE_SEGMENT_BYTES = _MAX_SEGMENT_BYTES // 4
"""Bytes of sketch from which a segment with nothing removed is not merged with its neighbours."""

_MAX_KEPT_GAP_BLOCKS = 8
"""Blocks of removed records, between two kept ones, above which the segment is cut there. A shorter
gap saves less than one more segment costs each search."""


class _Portion(NamedTuple):
    """A part of the index, and whether to sketch it again from its data or to keep its sketch."""

    segment: Segment
    is_rebuildable: bool


def compacted(state: IndexState, devices: Devices) -> Iterator[Segment]:
    """Yield the compacted index's segments in order. One that cannot gain is yielded as it is."""
    if not state.entries:
        yield _emptied(state.segments[0], devices)
        return
    lost = lost_files(state.files, "Their records are kept as they are")
    groups = joining.joinable_groups(state.segments, _MAX_SEGMENT_BYTES)
    portions = (portion for group in groups for portion in _portions(group, lost, devices))
    for is_rebuildable, stretch in itertools.groupby(portions, lambda part: part.is_rebuildable):
        segments = (portion.segment for portion in stretch)
        if is_rebuildable:
            for group in _mergeable_groups(segments):
                yield from _rebuilt(group, state, devices)
        else:
            yield from segments


def _portions(group: list[Segment], lost: set[SourceFile], devices: Devices) -> Iterator[_Portion]:
    """Split a group of segments that continue one another into portions to rebuild or to keep.

    If all the data is available, each segment is a portion to rebuild. Otherwise the group is
    joined, and cut where availability changes and at each long stretch of removed records, which is
    dropped. With several hosts, such a group is kept as it is.
    """
    live = [entry for segment in group for entry in segment.stream.live]
    rebuildable = np.array([_is_available(entry, lost) for entry in live], bool)
    is_all_available = all(devices.gather(bool(rebuildable.all())))
    # With several hosts, joining and cutting would move packed sketches from one to another.
    if is_all_available or devices.hosts > 1:
        yield from (_Portion(segment, is_all_available) for segment in group)
        return
    whole = joining.joined(group)
    entries = _with_keys(group)
    starts, hop = whole.stream.starts, whole.layout.hop
    live_numbers = np.array(whole.stream.live_numbers)
    # The length of the removed records between each live record and the next.
    gaps = starts[live_numbers[1:]] - starts[live_numbers[:-1] + 1]
    # Cutting around an unavailable record costs a block or so, which the removed ones must repay.
    if gaps.sum() <= hop * np.count_nonzero(np.diff(rebuildable)):
        rebuildable[:] = False
    cuts = np.flatnonzero(np.diff(rebuildable) | (gaps > _MAX_KEPT_GAP_BLOCKS * hop)) + 1
    for first, numbers in zip([0, *cuts], np.split(live_numbers, cuts), strict=True):
        low, high = int(numbers[0]), int(numbers[-1]) + 1
        is_unchanged = len(group) == 1 and high - low == len(entries)
        segment = whole if is_unchanged else _excerpt(whole, entries, low, high)
        yield _Portion(segment, bool(rebuildable[first]))


def _is_available(entry: Entry, lost: set[SourceFile]) -> bool:
    """Return whether a record's data can still be read, from its file or its array."""
    return entry.file not in lost if entry.file else entry.array is not None


def _excerpt(whole: Segment, entries: list[Entry], low: int, high: int) -> Segment:
    """Return a segment of `entries[low:high]`, with only the blocks of `whole` that hold them.

    `entries` are the records of `whole`. Its packed sketch is sliced, so no data is needed.
    """
    layout = whole.layout
    start = int(whole.stream.starts[low])
    # A match that overhangs a record's start is seen a little before it.
    first_block = min(max(start - layout.overlap, 0) // layout.hop, layout.blocks - 1)
    kept = [_placeholder(entry) if entry.removed else entry for entry in entries[low:high]]
    stream = Stream(kept, whole.encoder.stream_length, start - first_block * layout.hop)
    new_layout = layout._replace(stream_length=len(stream))
    if first_block + new_layout.open_ended().blocks <= layout.blocks:
        new_layout = new_layout.open_ended()
    packed = whole.rows[first_block : first_block + new_layout.blocks]
    is_cut = whole.is_cut or high < len(entries)
    name = uuid.uuid4().hex
    return Segment(name, stream, whole.encoder, new_layout, whole.plan, packed, is_cut=is_cut)


def _mergeable_groups(segments: Iterable[Segment]) -> Iterator[list[Segment]]:
    """Yield groups of neighbouring segments that can be rebuilt as one, within the size limits.

    Segments that have no live record are left out.
    """
    group: list[Segment] = []
    size = files = 0
    for segment in (segment for segment in segments if segment.stream.live):
        size += segment.nbytes
        files += len(segment.stream.files)
        is_full = size > _MAX_SEGMENT_BYTES or files > _MAX_SEGMENT_FILES
        if group and (is_full or not _can_merge(group[0], segment)):
            yield group
            group = []
            size, files = segment.nbytes, len(segment.stream.files)
        group.append(segment)
    if group:
        yield group


def _can_merge(first: Segment, other: Segment) -> bool:
    """Return whether the encoder of either segment can take the other's live records.

    A large segment with nothing removed is never merged.
    """
    if any(part.stream.is_whole and part.nbytes >= _LARGE_SEGMENT_BYTES for part in (first, other)):
        return False
    return (
        first.encoder == other.encoder
        or first.encoder.suits(other.stream.live)
        or other.encoder.suits(first.stream.live)
    )


def _rebuilt(group: list[Segment], state: IndexState, devices: Devices) -> list[Segment]:
    """Return new segments of the group's live records, or the group itself if it is compact.

    Raises InputError if a file changed or vanished while it was being sketched.
    """
    first = group[0]
    if len(group) == 1 and first.stream.is_whole and not (first.stream.origin or first.is_cut):
        return group
    entries = [entry for entry in _with_keys(group) if not entry.removed]
    segments = appending.sketched(entries, state.settings, devices)
    for file in (file for segment in segments for file in segment.stream.files):
        file.close()
        if problem := file.problem():
            raise InputError(f"{str(file.path)!r} {problem}, during compaction: try again")
    return segments


def _emptied(segment: Segment, devices: Devices) -> Segment:
    """Return the segment that stands for an index of no records: the plan, and a block of zeros."""
    if not len(segment.stream):
        return segment
    entry = dataclasses.replace(_placeholder(segment.stream.entries[0]), length=0)
    stream = Stream([entry], segment.encoder.stream_length)
    layout = segment.layout._replace(stream_length=0)
    held = devices.held(1)
    name = devices.gather(uuid.uuid4().hex)[0]  # All hosts take the first one's.
    packed = np.zeros((len(held), segment.rows.shape[1]), np.int8)
    return Segment(name, stream, segment.encoder, layout, segment.plan, packed, held.start)


def _with_keys(group: list[Segment]) -> list[Entry]:
    """Return the segments' records, each with its key stored, to keep it in another segment."""
    return [dataclasses.replace(entry, key=key) for part in group for key, entry in part.keyed()]


def _placeholder(entry: Entry) -> Entry:
    """Return a stand-in for a removed record. It keeps the length, which places later records."""
    return Entry("", entry.length, entry.sample_rate, removed=True)
