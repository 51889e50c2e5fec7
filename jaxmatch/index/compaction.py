"""Compaction: sketch again what is scattered or partly removed, as far as its data is at hand."""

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

_MOST_BYTES, _MOST_FILES = 2**28, 2**14
"""The most bytes of sketch, and the most files, that are rebuilt as one segment. They bound the
memory that compaction needs; lower limits leave more segments."""

_LONG_GAP_BLOCKS = 8
"""Blocks of removed records, between two kept ones, above which the segment is cut there. A shorter
gap saves less than one more segment costs each search."""


class _Portion(NamedTuple):
    """Part of the index: rebuilt if all its data is at hand, and otherwise kept."""

    segment: Segment
    is_at_hand: bool


def compacted(state: IndexState, devices: Devices) -> Iterator[Segment]:
    """The segments of the compact index, in order. Those that cannot gain are the same objects."""
    if not state.entries:
        yield _emptied(state.segments[0], devices)
        return
    lost = lost_files(state.files, "Their records are kept as they are")
    runs = joining.joinable_groups(state.segments, _MOST_BYTES)
    portions = (portion for run in runs for portion in _portions(run, lost, devices))
    for is_at_hand, stretch in itertools.groupby(portions, lambda portion: portion.is_at_hand):
        segments = (portion.segment for portion in stretch)
        if is_at_hand:
            for group in _groups(segments):
                yield from _rebuilt(group, state, devices)
        else:
            yield from segments


def _portions(run: list[Segment], lost: set[SourceFile], devices: Devices) -> Iterator[_Portion]:
    """Cut segments that continue one another into portions to rebuild and portions to keep.

    Those to keep lose the blocks that hold only removed records, where that pays.
    """
    live = [entry for segment in run for entry in segment.stream.live]
    at_hand = np.array([e.file not in lost if e.file else e.array is not None for e in live], bool)
    is_all_at_hand = all(devices.gather(bool(at_hand.all())))
    # Joining and cutting would move rows from one host to another.
    if is_all_at_hand or devices.hosts > 1:
        yield from (_Portion(segment, is_all_at_hand) for segment in run)
        return
    whole, entries = joining.joined(run), _with_keys(run)
    starts, numbers = whole.stream.starts, np.array(whole.stream.live_numbers)
    gaps = starts[numbers[1:]] - starts[numbers[:-1] + 1]
    # Cutting around a lost record costs a block or so, which the removed ones must repay.
    if gaps.sum() <= whole.layout.hop * np.count_nonzero(np.diff(at_hand)):
        at_hand[:] = False
    cuts = np.flatnonzero(np.diff(at_hand) | (gaps > _LONG_GAP_BLOCKS * whole.layout.hop)) + 1
    for first, part in zip([0, *cuts], np.split(numbers, cuts), strict=True):
        low, high = int(part[0]), int(part[-1]) + 1
        is_unchanged = len(run) == 1 and high - low == len(entries)
        segment = whole if is_unchanged else _excerpt(whole, entries, low, high)
        yield _Portion(segment, bool(at_hand[first]))


def _excerpt(whole: Segment, entries: list[Entry], low: int, high: int) -> Segment:
    """The records from `low` to `high`, with just the blocks that hold them. It needs no data."""
    layout, start = whole.layout, int(whole.stream.starts[low])
    # A clip that overhangs a record's start is seen a little before it.
    block = min(max(start - layout.overlap, 0) // layout.hop, layout.blocks - 1)
    kept = [_blank(entry) if entry.removed else entry for entry in entries[low:high]]
    stream = Stream(kept, whole.encoder.stream_length, start - block * layout.hop)
    cut = layout._replace(stream_length=len(stream))
    if block + cut.open_ended().blocks <= layout.blocks:
        cut = cut.open_ended()
    rows, is_cut = whole.rows[block : block + cut.blocks], whole.is_cut or high < len(entries)
    return Segment(uuid.uuid4().hex, stream, whole.encoder, cut, whole.plan, rows, is_cut=is_cut)


def _groups(segments: Iterable[Segment]) -> Iterator[list[Segment]]:
    """Neighbours that one encoder can take. A large segment with nothing removed stays alone."""
    group: list[Segment] = []
    size = files = 0
    for segment in (segment for segment in segments if segment.stream.live):
        size, files = size + segment.nbytes, files + len(segment.stream.files)
        is_full = size > _MOST_BYTES or files > _MOST_FILES
        if group and (is_full or not _go_together(group[0], segment)):
            yield group
            group, size, files = [], segment.nbytes, len(segment.stream.files)
        group.append(segment)
    if group:
        yield group


def _go_together(first: Segment, other: Segment) -> bool:
    if any(part.stream.is_whole and part.nbytes >= _MOST_BYTES // 4 for part in (first, other)):
        return False
    return (
        first.encoder == other.encoder
        or first.encoder.suits(other.stream.live)
        or other.encoder.suits(first.stream.live)
    )


def _rebuilt(group: list[Segment], state: IndexState, devices: Devices) -> list[Segment]:
    """The group's remaining records, sketched anew; or the group itself if it is compact."""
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
    """What stands for an index of no records: a plan, and one block of nothing."""
    if not len(segment.stream):
        return segment
    entry = dataclasses.replace(_blank(segment.stream.entries[0]), length=0)
    stream, layout = (
        Stream([entry], segment.encoder.stream_length),
        segment.layout._replace(stream_length=0),
    )
    held, name = devices.held(1), devices.gather(uuid.uuid4().hex)[0]
    rows = np.zeros((len(held), segment.rows.shape[1]), np.int8)
    return Segment(name, stream, segment.encoder, layout, segment.plan, rows, held.start)


def _with_keys(run: list[Segment]) -> list[Entry]:
    """The segments' records, each with its key written in so that it survives a move."""
    return [dataclasses.replace(entry, key=key) for part in run for key, entry in part.keyed()]


def _blank(entry: Entry) -> Entry:
    """A placeholder for a removed record: only its length is needed, to place those after it."""
    return Entry("", entry.length, entry.sample_rate, removed=True)
