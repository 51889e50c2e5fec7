"""Where an index's records came from, and whether that data is still at hand and unchanged."""

import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch import readers
from jaxmatch.kinds.sources import read
from jaxmatch.readers import cache
from jaxmatch.readers.request import Request

_FINGERPRINT_PIECES, _FINGERPRINT_PIECE = 64, 2**20
_REMEMBERED_DIGESTS = 2**16

MISSING = "is missing"

Key = tuple[str, int]
"""A record's lasting identity: the segment that it was added in, and its number there."""


@dataclasses.dataclass(eq=False)
class SourceFile:
    """A file as it was when it was indexed.

    Attributes:
        path: Absolute.
        kind: What it was read as.
        reading: With which options.
        stamp: Its size, times and inode when its content was last known to be right.
        digest: The SHA-256 of that content, if it belongs to an index.
        label: The path as it was given, which its records may be named after.
    """

    path: Path
    kind: str
    reading: readers.Reading
    stamp: list[int]
    digest: str | None = None
    label: str = ""
    _records: list[readers.Record] | None = None
    _wrong_stamp: list[int] | None = None
    _misreading: str | None = None

    @classmethod
    def open(cls, path: Path, kind: str, reading: readers.Reading) -> "SourceFile":
        """Note the file's state first, so that a change during reading is noticed later."""
        source = cls(path.resolve(), kind, reading, stamp_of(path), label=str(path))
        source._records = readers.read_file(path, kind, reading)
        return source

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process opens the file for itself."""
        return {**vars(self), "_records": None}

    @property
    def records(self) -> list[readers.Record]:
        if self._records is None:
            self._records = readers.read_file(self.path, self.kind, self.reading)
        return self._records

    def close(self) -> None:
        """Let go of what was decoded. The file is opened again if it is needed."""
        self._records = None

    def problem(self) -> str | None:
        """Why the file cannot be used to verify hits, if it cannot."""
        try:
            stamp = stamp_of(self.path)
            if stamp == self.stamp:
                return None
            # A copy or a move changes the stamp, but not the content.
            may_be_same = stamp[0] == self.stamp[0] and stamp != self._wrong_stamp
            may_be_same = may_be_same and self.digest is not None and self.path.is_file()
            if may_be_same and digest_of(self.path, tuple(stamp)) == self.digest:
                self.stamp, self._records = stamp, None
                return None
        except (FileNotFoundError, NotADirectoryError):
            return MISSING
        except OSError as error:
            return f"cannot be read ({error.strerror})"
        self._wrong_stamp = stamp
        return "has changed since it was indexed"

    def relocate(self, paths: list[Path]) -> None:
        """If the file is lost, take the first of `paths` that has its content."""
        for path in paths if self.problem() else []:
            moved = dataclasses.replace(self, path=path.resolve())
            if moved.problem() is None:
                self.path, self.stamp = moved.path, moved.stamp
                return

    def remember_content(self) -> str | None:
        """The digest. It is taken now, unless the content that was indexed is already gone."""
        if self.digest is None and self.problem() is None:
            digest = _hash(self.path)
            self.digest = digest if self.problem() is None else None
        return self.digest

    def misreading(self, first: "Entry") -> str | None:
        """What the index lacks of the file, if earlier readers read it short or wrong.

        The file must be intact, and `first` is a record of it. Such files have only one.
        """
        if self._misreading is None:
            place = self.path, self.kind, self.reading
            self._misreading = readers.misreading(*place, first.length, first.sample_rate) or ""
        return self._misreading or None


@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """One record of an index.

    Attributes:
        name: What hits call it.
        length: In its own samples.
        sample_rate: For audio, and for signals that state one.
        file: The file that holds it, if any.
        number: Its place among that file's records.
        array: The data, if it came from no file and is at hand.
        fingerprint: Of that data, once the index has been saved and loaded.
        start_time: Of its first sample, in nanoseconds since 1970 UTC, if that is known.
        removed: Whether it is only still in the sketch, and must give no hit.
        key: If it has left the segment that it was added in.
        moves: How often its file was found elsewhere. Of two states, the one with more is later.
    """

    name: str
    length: int
    sample_rate: float | None = None
    file: SourceFile | None = None
    number: int = 0
    array: Any = None
    fingerprint: str | None = None
    start_time: int | None = None
    removed: bool = False
    key: Key | None = None
    moves: int = 0

    @property
    def is_thread_safe(self) -> bool:
        """Whether several threads may read its data at once. A caller's own object may not be."""
        is_own = self.file is not None or isinstance(self.array, np.ndarray)
        return is_own or getattr(self.array, "is_thread_safe", False)

    @property
    def data(self) -> Any:
        return self.file.records[self.number].data if self.file else self.array

    @property
    def place(self) -> tuple[Path, Any, int] | None:
        """Which part of which file it is."""
        return (self.file.path, self.file.reading.column, self.number) if self.file else None

    def gone(self) -> "Entry":
        """This record once it is removed. Its length still places the records after it."""
        if self.removed:
            return self
        return dataclasses.replace(self, removed=True, array=None, fingerprint=None)


def lost_files(files: list[SourceFile], consequence: str) -> set[SourceFile]:
    """The files that cannot be used for verification, with a warning that names the first few."""
    problems = {file: problem for file in files if (problem := file.problem())}
    if problems:
        warnings.warn(f"{_first_few(problems)}. {consequence}", stacklevel=5)
    return set(problems)


def misread_files(entries: Iterable[Entry]) -> str | None:
    """What the index lacks of these records' intact files, if anything, and the remedy."""
    faults = {
        entry.file: fault
        for entry in entries
        if entry.file and (fault := entry.file.misreading(entry))
    }
    if not faults:
        return None
    return f"{_first_few(faults)}. To mend that, run `jaxmatch update` on the index and its files"


def _first_few(faults: dict[SourceFile, str]) -> str:
    named = "; ".join(f"{str(file.path)!r} {faults[file]}" for file in list(faults)[:3])
    return named + (f" ({len(faults):,} files in all)" if len(faults) > 3 else "")


@functools.lru_cache(_REMEMBERED_DIGESTS)
def digest_of(path: Path, stamp: tuple[int, ...]) -> str:
    """The SHA-256 of a file that has this stamp. A large one's is kept for other processes."""
    return cache.remembered(Request(path, str(path), keeps=True), "sha256", lambda: _hash(path))


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fingerprint(data: Any) -> str:
    """A SHA-256 of all of the data's values, or of 64 stretches if there are more than 2^26."""
    digest = hashlib.sha256(str(len(data)).encode())
    for start in range(0, len(data), max(_FINGERPRINT_PIECE, len(data) // _FINGERPRINT_PIECES)):
        values = read(data, start, min(start + _FINGERPRINT_PIECE, len(data)))
        digest.update(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()


def stamp_of(path: Path) -> list[int]:
    """What changes when a file does: its size, times and inode."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]
