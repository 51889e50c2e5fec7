"""Compaction: sketch again what is scattered or partly removed, as far as its data is at hand."""

import dataclasses
import itertools
import uuid
from collections.abc import Iterator

import numpy as np

from jaxmatch.segments import growing, joining
from jaxmatch.segments.contents import Contents
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.segment import Segment, Stream
from jaxmatch.segments.sources import Entry, lost_files

_MOST_BYTES, _MOST_FILES = 2**28, 2**14
"""Of the sketch and of the files that are rebuilt together, which bounds the memory."""

_LONG_GAP_BLOCKS = 32
"""Dropping fewer blocks than this from the middle is not worth one more segment."""

_Run = list[Segment]


def compacted(contents: Contents, lanes: Lanes) -> Iterator[Segment]:
    """The segments of the compact index, in order. Those that cannot gain are the same objects."""
    if not contents.entries:
        yield _emptied(contents.segments[0], lanes)
        return
    lost = lost_files(contents.files, "Their records are kept as they are")
    runs = joining.runs(contents.segments, _MOST_BYTES)
    at_hand = [
        not any(part.stream.lacks_arrays or lost.intersection(part.stream.files) for part in run)
        for run in runs
    ]
    at_hand = np.all(lanes.gather(at_hand), axis=0).tolist()
    for can_rebuild, pairs in itertools.groupby(zip(at_hand, runs, strict=True), lambda p: p[0]):
        stretch = [run for _, run in pairs]
        if can_rebuild:
            yield from (_rebuilt(group, contents, lanes) for group in _groups(stretch))
        else:
            # Joining and cutting would move rows from one host to another.
            for run in stretch:
                yield from run if lanes.hosts > 1 else _trimmed(run)


def _groups(runs: list[_Run]) -> list[_Run]:
    """Neighbours that one encoder can take. A large segment with nothing removed stays alone."""
    groups: list[_Run] = []
    size = files = 0
    for segment in itertools.chain.from_iterable(runs):
        size, files = size + segment.nbytes, files + len(segment.stream.files)
        is_open = groups and size <= _MOST_BYTES and files <= _MOST_FILES
        if is_open and (not segment.stream.live or _go_together(groups[-1], segment)):
            groups[-1].append(segment)
        elif segment.stream.live:
            groups.append([segment])
            size, files = segment.nbytes, len(segment.stream.files)
    return groups


def _go_together(group: _Run, segment: Segment) -> bool:
    first = group[0]
    if any(part.stream.is_whole and part.nbytes >= _MOST_BYTES // 4 for part in (first, segment)):
        return False
    ours, theirs = first.stream.live[:1], segment.stream.live[:1]
    return first.encoder.suits(theirs) or segment.encoder.suits(ours)


def _rebuilt(group: _Run, contents: Contents, lanes: Lanes) -> Segment:
    first = group[0]
    if len(group) == 1 and first.stream.is_whole and not (first.stream.origin or first.is_cut):
        return first
    entries = [entry for entry in _with_keys(group) if not entry.removed]
    segment = growing.sketched(entries, contents.settings, lanes)
    for file in segment.stream.files:
        file.close()
        if problem := file.problem():
            raise ValueError(f"{str(file.path)!r} {problem}, during compaction: try again")
    return segment


def _trimmed(run: _Run) -> Iterator[Segment]:
    """A run as one segment, less the blocks that hold only removed records. It needs no data."""
    whole = joining.joined(run)
    # Of a removed record between others only the length is still needed.
    entries = [_blank(entry) if entry.removed else entry for entry in _with_keys(run)]
    starts, layout = whole.stream.starts, whole.layout
    live = np.array(whole.stream.live_numbers, int)
    is_gap = starts[live[1:]] - starts[live[:-1] + 1] > _LONG_GAP_BLOCKS * layout.hop
    for numbers in np.split(live, np.flatnonzero(is_gap) + 1) if len(live) else []:
        low, high = int(numbers[0]), int(numbers[-1]) + 1
        if len(run) == 1 and high - low == len(entries):
            yield whole
            return
        # A clip that overhangs a record's start is seen a little before it.
        block = min(max(int(starts[low]) - layout.overlap, 0) // layout.hop, layout.blocks - 1)
        stream = Stream(entries[low:high], whole.encoder, int(starts[low]) - block * layout.hop)
        cut = layout._replace(stream_length=len(stream))
        if block + cut.open_ended().blocks <= layout.blocks:
            cut = cut.open_ended()
        rows = whole.rows[block : block + cut.blocks]
        is_cut = whole.is_cut or high < len(entries)
        yield Segment(uuid.uuid4().hex, stream, whole.encoder, cut, whole.plan, rows, is_cut=is_cut)


def _emptied(segment: Segment, lanes: Lanes) -> Segment:
    """What stands for an index of no records: a plan, and one block of nothing."""
    if not len(segment.stream):
        return segment
    entry = dataclasses.replace(_blank(segment.stream.entries[0]), length=0)
    stream, layout = Stream([entry], segment.encoder), segment.layout._replace(stream_length=0)
    held, name = lanes.held(1), lanes.gather(uuid.uuid4().hex)[0]
    rows = np.zeros((len(held), segment.rows.shape[1]), np.int8)
    return Segment(name, stream, segment.encoder, layout, segment.plan, rows, held.start)


def _with_keys(run: _Run) -> list[Entry]:
    return [dataclasses.replace(entry, key=key) for part in run for key, entry in part.keyed()]


def _blank(entry: Entry) -> Entry:
    return Entry("", entry.length, entry.sample_rate, removed=True)
