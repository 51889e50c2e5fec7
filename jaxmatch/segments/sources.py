"""Where an index's records came from, and whether that data is still at hand and unchanged."""

import dataclasses
import hashlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch import readers
from jaxmatch.kinds.base import read

_FINGERPRINT_PIECES, _FINGERPRINT_PIECE = 64, 2**20


@dataclasses.dataclass(eq=False)
class SourceFile:
    """A file as it was when it was indexed.

    Attributes:
        path: Absolute.
        kind: What it was read as.
        reading: With which options.
        stamp: Its size, times and inode when its content was last known to be right.
        digest: The SHA-256 of that content, once the index has been saved.
    """

    path: Path
    kind: str
    reading: readers.Reading
    stamp: list[int]
    digest: str | None = None
    _records: list[readers.Record] | None = None
    _wrong_stamp: list[int] | None = None

    @classmethod
    def open(cls, path: Path, kind: str, reading: readers.Reading) -> "SourceFile":
        """Note the file's state first, so that a change during reading is noticed later."""
        source = cls(path.resolve(), kind, reading, _stamp(path))
        source._records = readers.read_file(path, kind, reading)
        return source

    @property
    def records(self) -> list[readers.Record]:
        if self._records is None:
            self._records = readers.read_file(self.path, self.kind, self.reading)
        return self._records

    def problem(self) -> str | None:
        """Why the file cannot be used to verify hits, if it cannot."""
        try:
            stamp = _stamp(self.path)
            if stamp == self.stamp:
                return None
            # A copy or a move changes the stamp, but not the content.
            may_be_same = stamp[0] == self.stamp[0] and stamp != self._wrong_stamp
            if self.digest and may_be_same and self.path.is_file() and self._hash() == self.digest:
                self.stamp, self._records = stamp, None
                return None
        except FileNotFoundError:
            return "is missing"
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

    def remember_content(self) -> None:
        """Take the digest, unless the content that was indexed is already gone."""
        if self.digest is None and self.problem() is None:
            digest = self._hash()
            self.digest = digest if self.problem() is None else None

    def _hash(self) -> str:
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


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

    @property
    def is_thread_safe(self) -> bool:
        """Whether several threads may read its data at once. A caller's own object may not be."""
        return self.file is not None or isinstance(self.array, np.ndarray)

    @property
    def data(self) -> Any:
        return self.file.records[self.number].data if self.file else self.array


def lost_files(files: list[SourceFile], consequence: str) -> set[SourceFile]:
    """The files that cannot be used for verification, with a warning that names the first few."""
    problems = {file: problem for file in files if (problem := file.problem())}
    if problems:
        named = "; ".join(f"{str(file.path)!r} {problems[file]}" for file in list(problems)[:3])
        more = f" ({len(problems):,} files in all)" if len(problems) > 3 else ""
        warnings.warn(f"{named}{more}. {consequence}", stacklevel=5)
    return set(problems)


def fingerprint(data: Any) -> str:
    """A SHA-256 of all of the data's values, or of 64 stretches if there are more than 2^26."""
    digest = hashlib.sha256(str(len(data)).encode())
    for start in range(0, len(data), max(_FINGERPRINT_PIECE, len(data) // _FINGERPRINT_PIECES)):
        values = read(data, start, min(start + _FINGERPRINT_PIECE, len(data)))
        digest.update(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]
