"""Files on their way into an index: found, opened, and sketched a batch at a time."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch.api import files, inputs, notices
from jaxmatch.api.precedents import Precedents
from jaxmatch.kinds import ENCODERS
from jaxmatch.kinds.samples import channels_of
from jaxmatch.kinds.sources import read
from jaxmatch.progress import tracked
from jaxmatch.readers import Reading, listing, pipes
from jaxmatch.segments import growing
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.settings import Settings, make_settings, parse_query_length, threshold_for
from jaxmatch.segments.sources import Entry

_FAULTS = (ValueError, TypeError, OSError, ImportError)
_BATCHES, _LEAST_BATCH_BYTES, _MOST_BATCH_BYTES = 16, 2**24, 2**32
_LEAST_BATCH_QUERIES = 512
"""About eight blocks, since neighbouring batches each store the block that they share."""

_MOST_BATCH_FILES, _MOST_BATCH_RECORDS = 1000, 2**16
_READ_AT_ONCE = 2**20


class Wanted(NamedTuple):
    """A file to sketch.

    Attributes:
        path: As given.
        reading: Its options.
        sample_rate: For records that state none.
        is_known: Whether the index holds records of it, which these are to replace.
        is_column_optional: Whether its own one signal will do, if it lacks the reading's column.
    """

    path: Path
    reading: Reading
    sample_rate: Any
    is_known: bool = False
    is_column_optional: bool = False


class Batch(NamedTuple):
    """Files that have been read, and the segments that hold their records."""

    files: list[Wanted]
    segments: list[Segment]


class Intake:
    """The files of one call.

    Attributes:
        kind: The index's; empty until `begin` has chosen one.
        reading: What the caller said about new files.
        skipped: The files that were left out because of a fault. Each gets a warning.
    """

    def __init__(
        self,
        kind: str,
        reading: Reading,
        sample_rate: Any,
        skip_errors: bool,
        on_planned: growing.OnPlanned | None = None,
    ) -> None:
        self.kind, self.reading, self.skipped = kind, reading, list[Path]()
        self._sample_rate, self._skips, self._on_planned = sample_rate, skip_errors, on_planned
        self._opened: dict[Wanted, list[Entry]] = {}
        self._channels = 0

    def begin(
        self,
        paths: Sequence[Path],
        query_length: Any,
        kind: Any,
        thresholds: tuple[Any, Any],
        plan_options: dict[str, Any],
    ) -> tuple[Settings, list[Wanted]]:
        """The settings of a new index, and its files. `thresholds` is (mismatch rate, score)."""
        found = [path for path in self._listed(paths, False).values() if self._is_readable(path)]
        if not found:
            raise ValueError("none of the files could be read")
        hints = (*thresholds, self._sample_rate)
        with pipes.forgotten_on_failure():
            self.kind, self.reading = inputs.settle(found, None, kind, self.reading, *hints)
        threshold = threshold_for(self.kind, *thresholds, ENCODERS[self.kind].default_threshold)
        wanted = self.choose(files.sources(found, self.kind, self.reading), paths, [], False)
        # A query length in samples or in seconds is counted at the first record's rate.
        for file in wanted:
            if entries := self._opened.setdefault(file, self._open(file) or []):
                length = parse_query_length(self.kind, query_length, entries[0].sample_rate)
                wanted = [file for file in wanted if file.path not in self.skipped]
                return make_settings(self.kind, length, threshold, plan_options), wanted
        raise self.nothing_to_index()

    def nothing_to_index(self) -> ValueError:
        cause = "none of the files could be read" if self.skipped else "the files hold no records"
        return ValueError(f"{cause}, so there are no records to index")

    def find(self, paths: Sequence[Path], may_be_empty: bool) -> dict[Path, Path]:
        """For each file's real path, the one that it was found by. No file is opened."""
        found = self._listed(paths, may_be_empty)
        kept = files.sources([*found.values()], self.kind, self.reading)
        reals = {path: real for real, path in found.items()}
        return {reals.get(path) or path.resolve(): path for path in kept}

    def choose(
        self, new: list[Path], named: Sequence[Path], known: list[Entry], is_update: bool
    ) -> list[Wanted]:
        """Those of the `new` files that are data of this kind, and how to read each.

        Args:
            new: Files that the index does not hold.
            named: The caller's paths. A file that is named is always taken.
            known: A record of each file that the index holds.
            is_update: Whether a file must have the column that its like were read by.
        """
        precedents = Precedents(known if new else [])
        wanted, others, named_paths = list[Wanted](), list[Wanted](), set(named)
        for path in new:
            reading, sibling = precedents.for_data(path, self.reading), precedents.sibling(path)
            rate = self._sample_rate or (sibling.sample_rate if sibling else None)
            is_data = path in named_paths or bool(sibling and path.suffix)
            is_data = is_data or files.belongs(path, self.kind, reading)
            is_column_optional = not is_update and not self.reading.column
            file = Wanted(path, reading, rate, is_column_optional=is_column_optional)
            (wanted if is_data else others).append(file)
        # Folders hold cover art and notes too. If nothing looks right, the caller knows better.
        if not wanted and not known:
            wanted, others = others, []
        if others:
            names = notices.listed(sorted(file.path for file in others))
            notices.warn(f"left out what is not {self.kind} data: {names}")
        for reading in dict.fromkeys(file.reading for file in wanted):
            notices.of_reading([f.path for f in wanted if f.reading == reading], self.kind, reading)
        return wanted

    def sketch(
        self,
        wanted: list[Wanted],
        settings: Settings,
        lanes: Lanes,
        before: Sequence[Segment],
        in_batches: bool,
    ) -> Iterator[Batch]:
        """Sketch the files: all at once, or in batches that are each soon done and small to hold.

        `before` is the index's segments. The caller may change it between batches.
        """
        self._channels = before[0].encoder.channels if before else self._channels
        sizes = [_size(file.path) for file in wanted]
        left, encoder = sum(sizes), ENCODERS[self.kind]()
        enough = min(max(left // _BATCHES, _LEAST_BATCH_BYTES), _MOST_BATCH_BYTES)
        opened: dict[Wanted, list[Entry]] = {}
        size = samples = records = 0
        for number, file in enumerate(tracked(wanted, "reading", len(wanted))):
            entries = self._opened.pop(file) if file in self._opened else self._open(file)
            if entries is not None:
                opened[file] = entries
                size, records = size + sizes[number], records + len(entries)
                samples += sum(encoder.stream_length(e.length, e.sample_rate) for e in entries)
            is_full = size >= enough and samples >= _LEAST_BATCH_QUERIES * settings.query_length
            is_full |= len(opened) >= _MOST_BATCH_FILES or records >= _MOST_BATCH_RECORDS
            if (is_full and in_batches) or number == len(wanted) - 1:
                share = max(size, 1) / max(left, 1) if number < len(wanted) - 1 else 1.0
                yield self._batch(opened, settings, lanes, before, share)
                opened, left, size, samples, records = {}, left - size, 0, 0, 0

    def _batch(
        self,
        opened: dict[Wanted, list[Entry]],
        settings: Settings,
        lanes: Lanes,
        before: Sequence[Segment],
        share: float,
    ) -> Batch:
        while entries := [entry for part in opened.values() for entry in part]:
            try:
                segments = growing.sketched(
                    entries, settings, lanes, before, share, self._on_planned
                )
                return Batch([*opened], segments)
            except _FAULTS:
                # A file may open, and fail only as it is read. Each host reads other files.
                if not self._skips or lanes.hosts > 1:
                    raise
                whole = {file: part for file, part in opened.items() if self._is_whole(file, part)}
                if len(whole) == len(opened):
                    raise
                opened = whole
        return Batch([*opened], [])

    def _listed(self, paths: Sequence[Path], may_be_empty: bool) -> dict[Path, Path]:
        on_error = self._skip if self._skips else None
        return listing.find_files(paths, on_error, may_be_empty)

    def _open(self, file: Wanted) -> list[Entry] | None:
        with self._skipping(file.path), pipes.forgotten_on_failure():
            try:
                entries = files.open_file(file.path, self.kind, file.reading, file.sample_rate)
            except ValueError:
                if not (file.is_column_optional and file.reading.column):
                    raise
                reading = dataclasses.replace(file.reading, column=())
                entries = files.open_file(file.path, self.kind, reading, file.sample_rate)
            self._check_channels(file.path, entries)
            return entries
        return None

    def _check_channels(self, path: Path, entries: list[Entry]) -> None:
        """An odd file is found here, where it can be named and skipped. Audio is mixed anyway."""
        encoder = ENCODERS[self.kind]
        for entry in entries if encoder.most_channels and not encoder.needs_rate else ():
            own = channels_of(entry.data)
            self._channels = self._channels or own
            if own != self._channels:
                raise ValueError(
                    f"{path}: the records must have as many channels each: "
                    f"{self._channels}, not {own}"
                )

    def _is_readable(self, path: Path) -> bool:
        with self._skipping(path):
            return bool(listing.list_files(path))
        return False

    def _is_whole(self, file: Wanted, entries: list[Entry]) -> bool:
        with self._skipping(file.path):
            for entry in entries:
                for start in range(0, entry.length, _READ_AT_ONCE):
                    read(entry.data, start, min(start + _READ_AT_ONCE, entry.length))
            return True
        return False

    @contextlib.contextmanager
    def _skipping(self, path: Path) -> Iterator[None]:
        try:
            yield
        except _FAULTS as error:
            if isinstance(error, OSError):
                error = ValueError(f"{path}: {error.strerror or error}")
            if not self._skips:
                raise error
            self._skip(path, error)

    def _skip(self, path: Path, error: Exception) -> None:
        self.skipped.append(path)
        cause = str(error).removeprefix(f"{path}: ").removeprefix(f"{path.absolute()}: ")
        notices.warn(f"skipped {path}: {cause}")


def _size(path: Path) -> int:
    try:
        return os.path.getsize(path)
    except OSError:
        return 0
