"""Choosing files: which of the caller's are data of a kind, how each is read, and opening them."""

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
"""What opening or reading a bad file can raise."""


def is_files(data: Any) -> bool:
    """Whether `data` is a path object, or a list of them. A `str` is text, never a path."""
    items = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(item, os.PathLike) for item in items)


def as_paths(paths: Any) -> list[Path]:
    """One path or several, as a list."""
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not listed:
        raise InputError("no files were given")
    return [Path(path) for path in listed]


class ChosenFile(NamedTuple):
    """A file to open as data.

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


class BadFiles:
    """What one call does about a file that it cannot read: it raises, or skips it with a warning.

    Attributes:
        are_skipped: The caller's `skip_errors`.
        skipped: The files that were left out.
    """

    def __init__(self, are_skipped: bool = False) -> None:
        self.are_skipped, self.skipped = are_skipped, list[Path]()

    def list_files(self, paths: Sequence[Path], may_be_empty: bool = False) -> dict[Path, Path]:
        """For each file's real path, the one that it was found by. No file is opened."""
        return listing.find_files(paths, self._skip if self.are_skipped else None, may_be_empty)

    def readable(self, files: Iterable[Path]) -> list[Path]:
        """Those of the files that can be opened."""
        found = []
        for path in files:
            with self.guarding(path):
                found += listing.list_files(path)
        if not found:
            raise InputError("none of the files could be read")
        return found

    @contextlib.contextmanager
    def guarding(self, path: Path) -> Iterator[None]:
        """A fault within this context is that file's."""
        try:
            yield
        except FILE_FAULTS as error:
            if isinstance(error, OSError):
                error = InputError(f"{path}: {error.strerror or error}")
            if not self.are_skipped:
                raise error
            self._skip(path, error)

    def nothing_to_index(self) -> ValueError:
        cause = "none of the files could be read" if self.skipped else "the files hold no records"
        return InputError(f"{cause}, so there are no records to index")

    def _skip(self, path: Path, error: Exception) -> None:
        self.skipped.append(path)
        cause = str(error).removeprefix(f"{path}: ").removeprefix(f"{path.absolute()}: ")
        notices.warn(cause, str(path), "skipped ", FileWarning)


class FileChooser:
    """Chooses and opens the data files of one call.

    Args:
        kind: Of the data.
        reading: What the caller said about new files.
        sample_rate: The caller's, for records that state none.
        bad_files: What to do about those that cannot be read.
        channels: Of the records that the files are to join; by default, of the first file.
    """

    def __init__(
        self, kind: Kind, reading: Reading, sample_rate: Any, bad_files: BadFiles, channels: int = 0
    ) -> None:
        self.kind, self.reading, self.bad_files = kind, reading, bad_files
        self._sample_rate, self._channels = sample_rate, channels
        self._opened: dict[ChosenFile, list[Entry]] = {}

    def find(self, paths: Sequence[Path], may_be_empty: bool) -> dict[Path, Path]:
        """As `BadFiles.list_files`, with one file for each recording that has several."""
        found = self.bad_files.list_files(paths, may_be_empty)
        reals = {path: real for real, path in found.items()}
        kept = readers.one_for_each_recording([*found.values()], self.kind, self.reading)
        return {reals.get(path) or path.resolve(): path for path in kept}

    def choose(
        self,
        new: list[Path],
        named: Sequence[Path],
        known: Sequence[Entry] = (),
        is_update: bool = False,
    ) -> list[ChosenFile]:
        """Those of the `new` files that are data of this kind, and how to read each.

        Args:
            new: Files that the index does not hold.
            named: The caller's paths. A file that is named is always taken.
            known: A record of each file that the index holds.
            is_update: Whether a file must have the column that its like were read by.
        """
        precedents, named_paths = Precedents(known if new else []), set(named)
        is_column_optional = not is_update and not self.reading.column
        chosen, others = list[ChosenFile](), list[ChosenFile]()
        for path in readers.one_for_each_recording(new, self.kind, self.reading):
            reading, sibling = precedents.for_data(path, self.reading), precedents.sibling(path)
            # Raw samples got their rate from the caller, and an update follows one collection.
            shares_rate = is_update or reading.dtype
            rate = self._sample_rate or (sibling.sample_rate if sibling and shares_rate else None)
            is_data = path in named_paths or bool(sibling and path.suffix)
            is_data = is_data or self._looks_like_data(path, reading)
            file = ChosenFile(path, reading, rate, is_column_optional=is_column_optional)
            (chosen if is_data else others).append(file)
        # Folders hold cover art and notes too. If nothing looks right, the caller knows better.
        if not chosen and not known:
            chosen, others = others, []
        if others:
            names = notices.quoted(sorted(file.path for file in others))
            notices.warn(
                f"left out what is not {self.kind.name} data: {names}", category=FileWarning
            )
        for reading in dict.fromkeys(file.reading for file in chosen):
            paths = [file.path for file in chosen if file.reading == reading]
            form_checks.check_reading(paths, self.kind, reading)
        return chosen

    def first_record(self, files: Iterable[ChosenFile]) -> Entry:
        """That of the first file that has any. It is not opened again, since it may be a pipe."""
        for file in files:
            if entries := self.open(file):
                self._opened[file] = entries
                return entries[0]
        raise self.bad_files.nothing_to_index()

    def open(self, file: ChosenFile) -> list[Entry] | None:
        """A file's records, or None if it is skipped."""
        if file in self._opened:
            return self._opened.pop(file)
        with self.bad_files.guarding(file.path), pipes.forgotten_on_failure():
            try:
                return self._entries(file)
            except ValueError:
                if not (file.is_column_optional and file.reading.column):
                    raise
            return self._entries(
                file._replace(reading=dataclasses.replace(file.reading, column=()))
            )
        return None

    def _entries(self, file: ChosenFile) -> list[Entry]:
        """A pipe cannot be read again, so its records are held as arrays are."""
        path, takes, entries = file.path, self.kind.takes, []
        source = None if readers.is_pipe(path) else SourceFile.open(path, self.kind, file.reading)
        records = (
            source.records if source else readers.read_file(path, self.kind.name, file.reading)
        )
        for number, record in enumerate(records):
            takes.check(record.data, repr(str(path)))
            self._check_channels(path, takes.width(record.data))
            rate = takes.checked_rate(record.sample_rate or file.sample_rate)
            array, start = None if source else record.data, record.start_time if rate else None
            entries.append(
                Entry(record.name, len(record.data), rate, source, number, array, start_time=start)
            )
        return entries

    def _check_channels(self, path: Path, channels: int) -> None:
        """An odd file is found here, where it can be named and skipped."""
        self._channels = self._channels or channels
        if channels != self._channels:
            counts = f"{self._channels}, not {channels}"
            raise InputError(f"{path}: the records must have as many channels each: {counts}")

    def _looks_like_data(self, path: Path, reading: Reading) -> bool:
        with contextlib.suppress(ValueError):  # Reading it will say what is wrong.
            return (
                self.kind.files.takes_bytes
                or readers.look_at(path, reading).holds in self.kind.files.collected
            )
        return True
