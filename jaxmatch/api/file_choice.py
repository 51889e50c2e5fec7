"""Choose which of the caller's files to index and how to read each, and open them as records.

A folder may hold files that are not data of the index's kind, and these are left out with a
warning. A new file takes the options that the caller did not give from similar files in the index
(see `precedents`). A file's "real path" is its absolute path with links resolved.
"""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch import notices, readers
from jaxmatch.api import form_checks
from jaxmatch.api.precedents import Precedents
from jaxmatch.errors import InputError
from jaxmatch.index.sources import Entry, SourceFile
from jaxmatch.kinds import Kind
from jaxmatch.notices import FileWarning
from jaxmatch.readers import Reading, listing, pipes

FILE_FAULTS = (ValueError, TypeError, OSError, ImportError)
"""The errors that opening or reading a bad file can raise."""


def is_files(data: Any) -> bool:
    """Return whether `data` is a path object, or a list of them. A `str` is text, never a path."""
    items = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(item, os.PathLike) for item in items)


def as_paths(paths: Any) -> list[Path]:
    """Return one path or several as a list of `Path`. Raise if there are none."""
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not listed:
        raise InputError("no files were given")
    return [Path(path) for path in listed]


class ChosenFile(NamedTuple):
    """A file that is to be indexed, and how to read it.

    Attributes:
        path: The path as it was given.
        reading: The options to read it with.
        sample_rate: The rate for those of its records that state none.
        is_known: Whether the index already holds records of it, which the new ones replace.
        is_column_optional: Whether to read it with no column named if `reading.column` fails,
            since that column came from other files and not from the caller.
    """

    path: Path
    reading: Reading
    sample_rate: Any
    is_known: bool = False
    is_column_optional: bool = False


class BadFiles:
    """One call's policy for files that cannot be read: raise, or skip them with a warning.

    Attributes:
        are_skipped: Whether to skip them. This is the caller's `skip_errors`.
        skipped: The files that have been skipped so far.
    """

    def __init__(self, are_skipped: bool = False) -> None:
        self.are_skipped = are_skipped
        self.skipped: list[Path] = []

    def list_files(self, paths: Sequence[Path], may_be_empty: bool = False) -> dict[Path, Path]:
        """Find the files under `paths`, unopened. Return {real path: the path it was found by}."""
        return listing.find_files(paths, self._skip if self.are_skipped else None, may_be_empty)

    def readable(self, files: Iterable[Path]) -> list[Path]:
        """Return those of the files that can be opened. Raise if none can."""
        found = []
        for path in files:
            with self.guarding(path):
                found += listing.list_files(path)
        if not found:
            raise InputError("none of the files could be read")
        return found

    @contextlib.contextmanager
    def guarding(self, path: Path) -> Iterator[None]:
        """Blame any of `FILE_FAULTS` in the block on this file: raise it, or skip the file.

        If the file is skipped, execution goes on after the `with` block.
        """
        try:
            yield
        except FILE_FAULTS as error:
            if isinstance(error, OSError):
                error = InputError(f"{path}: {error.strerror or error}")
            if not self.are_skipped:
                raise error
            self._skip(path, error)

    def nothing_to_index(self) -> ValueError:
        """Return the error to raise when the files gave no records."""
        cause = "none of the files could be read" if self.skipped else "the files hold no records"
        return InputError(f"{cause}, so there are no records to index")

    def _skip(self, path: Path, error: Exception) -> None:
        """Note that a file is skipped, and warn with the cause, naming the file only once."""
        self.skipped.append(path)
        cause = str(error).removeprefix(f"{path}: ").removeprefix(f"{path.absolute()}: ")
        notices.warn(cause, str(path), "skipped ", FileWarning)


class FileChooser:
    """Chooses and opens the data files of one call.

    Args:
        kind: The kind of the index.
        reading: The options that the caller gave for new files.
        sample_rate: The caller's rate, for records that state none.
        bad_files: What to do about files that cannot be read.
        channels: How many channels each record must have. With 0, the first record decides.
    """

    def __init__(
        self, kind: Kind, reading: Reading, sample_rate: Any, bad_files: BadFiles, channels: int = 0
    ) -> None:
        self.kind = kind
        self.reading = reading
        self.bad_files = bad_files
        self._sample_rate = sample_rate
        self._channels = channels
        self._opened: dict[ChosenFile, list[Entry]] = {}

    def find(self, paths: Sequence[Path], may_be_empty: bool) -> dict[Path, Path]:
        """Find files as `BadFiles.list_files` does, but only one of each multi-file recording."""
        found = self.bad_files.list_files(paths, may_be_empty)
        real_paths = {path: real for real, path in found.items()}
        kept = readers.one_for_each_recording([*found.values()], self.kind, self.reading)
        return {real_paths.get(path) or path.resolve(): path for path in kept}

    def choose(
        self,
        new: list[Path],
        named: Sequence[Path],
        known: Sequence[Entry] = (),
        is_update: bool = False,
    ) -> list[ChosenFile]:
        """Return those of the `new` files that are data of this kind, with how to read each.

        Args:
            new: Files that the index does not hold.
            named: The caller's paths. A file that is named there is always taken.
            known: One record of each file that the index holds.
            is_update: Whether this is `Index.update`. A new file must then have the column that
                similar files in the index were read by.
        """
        precedents = Precedents(known if new else [])
        named_paths = set(named)
        is_column_optional = not is_update and not self.reading.column
        chosen, left_out = list[ChosenFile](), list[ChosenFile]()
        for path in readers.one_for_each_recording(new, self.kind, self.reading):
            reading = precedents.for_data(path, self.reading)
            sibling = precedents.sibling(path)
            # A file may inherit the rate of an indexed file with its extension: raw samples state
            # no rate of their own, and the files of an update belong to one collection.
            shares_rate = is_update or reading.dtype
            rate = self._sample_rate or (sibling.sample_rate if sibling and shares_rate else None)
            is_data = path in named_paths or bool(sibling and path.suffix)
            is_data = is_data or self._looks_like_data(path, reading)
            file = ChosenFile(path, reading, rate, is_column_optional=is_column_optional)
            (chosen if is_data else left_out).append(file)
        # Folders hold cover art and notes too. But if no file looks like data, try them all.
        if not chosen and not known:
            chosen, left_out = left_out, []
        if left_out:
            names = notices.quoted(sorted(file.path for file in left_out))
            notices.warn(
                f"left out what is not {self.kind.name} data: {names}", category=FileWarning
            )
        for reading in dict.fromkeys(file.reading for file in chosen):
            paths = [file.path for file in chosen if file.reading == reading]
            form_checks.check_reading(paths, self.kind, reading)
        return chosen

    def first_record(self, files: Iterable[ChosenFile]) -> Entry:
        """Return the first record of the first file that has any, or raise if none has.

        That file's records are kept for the next `open`, since a pipe can be read only once.
        """
        for file in files:
            if entries := self.open(file):
                self._opened[file] = entries
                return entries[0]
        raise self.bad_files.nothing_to_index()

    def open(self, file: ChosenFile) -> list[Entry] | None:
        """Return a file's records, or None if it cannot be read and is skipped."""
        if file in self._opened:
            return self._opened.pop(file)
        with self.bad_files.guarding(file.path), pipes.forgotten_on_failure():
            try:
                return self._read_entries(file)
            except ValueError:
                if not (file.is_column_optional and file.reading.column):
                    raise
            without_column = dataclasses.replace(file.reading, column=())
            return self._read_entries(file._replace(reading=without_column))
        return None  # `guarding` caught an error, and skipped the file.

    def _read_entries(self, file: ChosenFile) -> list[Entry]:
        """Open a file, check that its records suit the index, and return an entry for each.

        A pipe cannot be read again, so its entries hold the data itself, as those of arrays do.
        """
        path = file.path
        takes = self.kind.takes
        entries = []
        source = None if readers.is_pipe(path) else SourceFile.open(path, self.kind, file.reading)
        records = (
            source.records if source else readers.read_file(path, self.kind.name, file.reading)
        )
        for number, record in enumerate(records):
            takes.check(record.data, repr(str(path)))
            self._check_channels(path, takes.width(record.data))
            rate = takes.checked_rate(record.sample_rate or file.sample_rate)
            array = None if source else record.data
            start = record.start_time if rate else None
            entries.append(
                Entry(record.name, len(record.data), rate, source, number, array, start_time=start)
            )
        return entries

    def _check_channels(self, path: Path, channels: int) -> None:
        """Raise if a record's channels differ from the others', while its file can be skipped."""
        self._channels = self._channels or channels
        if channels != self._channels:
            counts = f"{self._channels}, not {channels}"
            raise InputError(f"{path}: the records must have as many channels each: {counts}")

    def _looks_like_data(self, path: Path, reading: Reading) -> bool:
        """Return whether a file that was found in a folder seems to be data of this kind."""
        with contextlib.suppress(ValueError):  # Reading it will say what is wrong.
            return (
                self.kind.files.takes_bytes
                or readers.look_at(path, reading).holds in self.kind.files.collected
            )
        return True
