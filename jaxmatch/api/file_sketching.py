"""Sketching files into an index: one loop, which hands each batch to a sink."""

import collections
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxmatch.api import file_diff
from jaxmatch.api.file_choice import FILE_FAULTS, BadFiles, ChosenFile, FileChooser
from jaxmatch.api.file_diff import FileDiff
from jaxmatch.backend.devices import Devices
from jaxmatch.data.sources import read
from jaxmatch.index import appending
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings
from jaxmatch.index.sources import Entry
from jaxmatch.index.state import IndexState
from jaxmatch.progress import tracked

_BATCHES, _LEAST_BATCH_BYTES, _MOST_BATCH_BYTES = 16, 2**24, 2**32
"""A batch is this share of the files' bytes, so a killed build loses little. Below the least,
saving would cost more than sketching; at the most, a batch takes about a minute."""

_LEAST_BATCH_QUERIES = 512
"""Query lengths in a batch: eight blocks, since neighbouring batches each store one they share."""

_MOST_BATCH_FILES, _MOST_BATCH_RECORDS = 1000, 2**16
"""These keep a build's memory flat, as `benchmarks/upkeep.py --parts memory` shows."""

_READ_AT_ONCE = 2**20
"""Samples, while a file is read through to see if it is whole: a few megabytes."""


class FileBatch(NamedTuple):
    """Files that have been read, and the segments that hold their records."""

    files: list[ChosenFile]
    segments: list[Segment]


class Sink:
    """Where an index's new segments go. This one holds them in memory, as one batch.

    Attributes:
        wants_batches: Whether files come a batch at a time, each soon done and small to hold.
        tally: For each fate, such as "added" or "skipped", how many files had it.
    """

    wants_batches = False

    def __init__(self) -> None:
        self.tally = collections.Counter[str]()

    def resume(self, diff: FileDiff) -> Iterator[FileBatch]:
        """What an earlier run has already sketched of the chosen files."""
        return iter(())

    def keep(self, batch: FileBatch, settings: Settings, is_last: bool) -> list[Segment]:
        """Take a batch. Returns those of its segments that the index itself is to hold."""
        return batch.segments

    def keep_rows(self, segment: Segment) -> Segment:
        """Take a segment's sketch. Returns the segment as the index is to hold it."""
        return segment


def sketch_files(
    diff: FileDiff,
    chooser: FileChooser,
    devices: Devices,
    sink: Sink,
    on_planned: appending.OnPlanned | None = None,
) -> IndexState:
    """The index once the diff's files are sketched, less what the sink holds for it."""
    state, skipped = diff.state, chooser.bad_files.skipped
    before = list(file_diff.without_replaced(state, diff.chosen).segments)
    done, added = list[ChosenFile](), list[Segment]()

    def keep(batch: FileBatch, is_last: bool) -> None:
        done.extend(batch.files)
        for segment in batch.segments:
            # Later batches need no rows, and only the last segment of each plan.
            before[:] = [
                s for s in before if (s.encoder, s.plan) != (segment.encoder, segment.plan)
            ]
            before.append(segment.without_rows())
        added.extend(sink.keep(batch, state.settings, is_last))

    for batch in sink.resume(diff):
        keep(batch, is_last=True)
    sink.tally["resumed"] = len(done)
    handled = {*done}
    waiting = [file for file in diff.chosen if file not in handled and file.path not in skipped]
    for opened, share, is_last in _batches(waiting, chooser, state.settings, sink.wants_batches):
        arguments = state.settings, devices, before, share, on_planned
        keep(_sketched(opened, chooser.bad_files, *arguments), is_last)
    if not (state.segments or before):
        raise chooser.bad_files.nothing_to_index()
    sink.tally += diff.tally
    sink.tally.update("replaced" if file.is_known else "added" for file in done)
    sink.tally["skipped"] = len(skipped)
    state = file_diff.without_replaced(state, done)
    return state.with_segments([*state.segments, *added]) if added else state


def _batches(
    files: list[ChosenFile], chooser: FileChooser, settings: Settings, in_batches: bool
) -> Iterator[tuple[dict[ChosenFile, list[Entry]], float, bool]]:
    """Each batch's opened files, its share of the bytes that were left, and if it is the last."""
    sizes = [_size(file.path) for file in files]
    left = sum(sizes)
    enough = min(max(left // _BATCHES, _LEAST_BATCH_BYTES), _MOST_BATCH_BYTES)
    opened: dict[ChosenFile, list[Entry]] = {}
    size = samples = records = 0
    for number, file in enumerate(tracked(files, "reading", len(files))):
        if (entries := chooser.open(file)) is not None:
            opened[file] = entries
            size, records = size + sizes[number], records + len(entries)
            samples += sum(chooser.kind.takes.in_units(e.length, e.sample_rate) for e in entries)
        is_full = size >= enough and samples >= _LEAST_BATCH_QUERIES * settings.query_length
        is_full |= len(opened) >= _MOST_BATCH_FILES or records >= _MOST_BATCH_RECORDS
        is_last = number == len(files) - 1
        if (is_full and in_batches) or is_last:
            yield opened, 1.0 if is_last else max(size, 1) / max(left, 1), is_last
            opened, left, size, samples, records = {}, left - size, 0, 0, 0


def _sketched(
    opened: dict[ChosenFile, list[Entry]],
    bad_files: BadFiles,
    settings: Settings,
    devices: Devices,
    before: Sequence[Segment],
    share: float,
    on_planned: appending.OnPlanned | None,
) -> FileBatch:
    """The batch, less any file that opened but then failed to be read, if those are skipped."""
    while entries := [entry for part in opened.values() for entry in part]:
        try:
            segments = appending.sketched(entries, settings, devices, before, share, on_planned)
            return FileBatch([*opened], segments)
        except FILE_FAULTS:
            # Each host reads other files, so several could not agree on which to skip.
            if not bad_files.are_skipped or devices.hosts > 1:
                raise
            whole = {
                file: part for file, part in opened.items() if _is_whole(file, part, bad_files)
            }
            if len(whole) == len(opened):
                raise
            opened = whole
    return FileBatch([*opened], [])


def _is_whole(file: ChosenFile, entries: list[Entry], bad_files: BadFiles) -> bool:
    with bad_files.guarding(file.path):
        for entry in entries:
            for start in range(0, entry.length, _READ_AT_ONCE):
                read(entry.data, start, min(start + _READ_AT_ONCE, entry.length))
        return True
    return False


def _size(path: Path) -> int:
    try:
        return os.path.getsize(path)
    except OSError:
        return 0
