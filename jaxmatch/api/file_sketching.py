"""Sketch files into an index, a batch of files at a time.

Each batch is opened, sketched into segments, and handed to a `Sink`. The default sink takes all the
files as one batch, and keeps its segments in memory. The sink in `in_place` writes each batch to
the index's folder, so that memory stays flat and a build that is killed can be resumed.
"""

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

_BATCHES_PER_RUN = 16
"""The files' bytes are split into about this many batches, so that a killed build loses little."""

_MIN_BATCH_BYTES = 2**24
"""The lowest target for a batch's bytes. Below it, saving would cost more than sketching."""

_MAX_BATCH_BYTES = 2**32
"""The highest target for a batch's bytes. Such a batch takes about a minute."""

_MIN_BATCH_QUERY_LENGTHS = 512
"""The samples that a batch should reach, in query lengths.

That is eight blocks, since two neighbouring batches each store the block that they share.
"""

_MAX_BATCH_FILES = 1000
"""A batch ends at this many files, however small they are, to keep a build's memory flat."""

_MAX_BATCH_RECORDS = 2**16
"""It also ends at this many records. `benchmarks/upkeep.py --parts memory` shows the effect."""

_SAMPLES_PER_READ = 2**20
"""The samples read at a time while a file is checked for damage: a few megabytes."""


class FileBatch(NamedTuple):
    """Files that have been read, and the segments that hold their records."""

    files: list[ChosenFile]
    segments: list[Segment]


class Sink:
    """Receives an index's new segments. This base class leaves them in memory.

    Attributes:
        wants_batches: Whether to split the files into batches that are quick to sketch and small
            to hold. Otherwise they all come as one.
        tally: For each outcome, such as "added" or "skipped", how many files had it.
    """

    wants_batches = False

    def __init__(self) -> None:
        self.tally = collections.Counter[str]()

    def resume(self, diff: FileDiff) -> Iterator[FileBatch]:
        """Yield the batches of `diff.chosen` that an interrupted run has already sketched."""
        return iter(())

    def keep(self, batch: FileBatch, settings: Settings, is_last: bool) -> list[Segment]:
        """Take a sketched batch, and return those of its segments that the index is to hold."""
        return batch.segments

    def keep_sketch(self, segment: Segment) -> Segment:
        """Take a compacted segment's packed sketch. Return the segment for the index to hold."""
        return segment


def sketch_files(
    diff: FileDiff,
    chooser: FileChooser,
    devices: Devices,
    sink: Sink,
    on_planned: appending.OnPlanned | None = None,
) -> IndexState:
    """Sketch the files that `diff` chose, and return the index's new state.

    The state lacks any new segments that the sink keeps for itself. `sink.tally` is filled in with
    what became of each file.
    """
    state = diff.state
    skipped = chooser.bad_files.skipped
    # The segments whose plan a new batch may share, or whose last block it may continue.
    earlier = list(file_diff.without_replaced(state, diff.chosen).segments)
    done, added = list[ChosenFile](), list[Segment]()

    def keep(batch: FileBatch, is_last: bool) -> None:
        done.extend(batch.files)
        for segment in batch.segments:
            # Later batches need only the last segment of each plan, and not its sketch.
            earlier[:] = [
                s for s in earlier if (s.encoder, s.plan) != (segment.encoder, segment.plan)
            ]
            earlier.append(segment.without_sketch())
        added.extend(sink.keep(batch, state.settings, is_last))

    for batch in sink.resume(diff):
        keep(batch, is_last=True)  # It is already saved, so it needs no checkpoint.
    sink.tally["resumed"] = len(done)
    resumed = {*done}
    waiting = [file for file in diff.chosen if file not in resumed and file.path not in skipped]
    for opened, share, is_last in _batches(waiting, chooser, state.settings, sink.wants_batches):
        batch = _sketch_batch(
            opened, chooser.bad_files, state.settings, devices, earlier, share, on_planned
        )
        keep(batch, is_last)
    if not (state.segments or earlier):
        raise chooser.bad_files.nothing_to_index()
    sink.tally += diff.tally
    sink.tally.update("replaced" if file.is_known else "added" for file in done)
    sink.tally["skipped"] = len(skipped)
    state = file_diff.without_replaced(state, done)
    return state.with_segments([*state.segments, *added]) if added else state


def _batches(
    files: list[ChosenFile], chooser: FileChooser, settings: Settings, in_batches: bool
) -> Iterator[tuple[dict[ChosenFile, list[Entry]], float, bool]]:
    """Open the files in order, and group them into batches: only one, unless `in_batches`.

    Yields:
        The batch's files, each with its records; its fraction of the bytes that remained, this
        batch's included; and whether it is the last.
    """
    sizes = [_size_or_zero(file.path) for file in files]
    bytes_left = sum(sizes)
    target_bytes = min(max(bytes_left // _BATCHES_PER_RUN, _MIN_BATCH_BYTES), _MAX_BATCH_BYTES)
    opened: dict[ChosenFile, list[Entry]] = {}
    size = samples = records = 0
    for number, file in enumerate(tracked(files, "reading", len(files))):
        if (entries := chooser.open(file)) is not None:
            opened[file] = entries
            size += sizes[number]
            records += len(entries)
            samples += sum(chooser.kind.takes.in_units(e.length, e.sample_rate) for e in entries)
        is_full = (
            size >= target_bytes and samples >= _MIN_BATCH_QUERY_LENGTHS * settings.query_length
        )
        is_full |= len(opened) >= _MAX_BATCH_FILES or records >= _MAX_BATCH_RECORDS
        is_last = number == len(files) - 1
        if (is_full and in_batches) or is_last:
            yield opened, 1.0 if is_last else max(size, 1) / max(bytes_left, 1), is_last
            bytes_left -= size
            opened = {}
            size = samples = records = 0


def _sketch_batch(
    opened: dict[ChosenFile, list[Entry]],
    bad_files: BadFiles,
    settings: Settings,
    devices: Devices,
    earlier: Sequence[Segment],
    share: float,
    on_planned: appending.OnPlanned | None,
) -> FileBatch:
    """Sketch a batch of opened files. See `appending.sketched` for the later arguments.

    A file may open well and still fail when its samples are read. If bad files are skipped, each
    file is then read through to find those at fault, and the rest are sketched again.
    """
    while entries := [entry for part in opened.values() for entry in part]:
        try:
            segments = appending.sketched(entries, settings, devices, earlier, share, on_planned)
            return FileBatch([*opened], segments)
        except FILE_FAULTS:
            # Each host reads different files, so several hosts could not agree on which to skip.
            if not bad_files.are_skipped or devices.hosts > 1:
                raise
            readable = {
                file: part for file, part in opened.items() if _reads_to_end(file, part, bad_files)
            }
            if len(readable) == len(opened):
                raise  # No file is to blame.
            opened = readable
    return FileBatch([*opened], [])


def _reads_to_end(file: ChosenFile, entries: list[Entry], bad_files: BadFiles) -> bool:
    """Read all of a file's samples, and return whether that worked. If not, it is skipped."""
    with bad_files.guarding(file.path):
        for entry in entries:
            for start in range(0, entry.length, _SAMPLES_PER_READ):
                read(entry.data, start, min(start + _SAMPLES_PER_READ, entry.length))
        return True
    return False


def _size_or_zero(path: Path) -> int:
    try:
        return os.path.getsize(path)
    except OSError:
        return 0
