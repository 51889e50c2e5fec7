"""Where an index's records came from, and whether that data is still at hand and unchanged."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch import readers
from jaxmatch.data.sources import read
from jaxmatch.errors import InputError
from jaxmatch.kinds import Kind
from jaxmatch.metrics.metric import Dropout
from jaxmatch.notices import FileWarning, warn
from jaxmatch.readers import cache
from jaxmatch.readers.reading import REVISION
from jaxmatch.readers.request import Request

_FINGERPRINT_PIECES, _FINGERPRINT_PIECE = 64, 2**20
"""How many stretches of a large array are hashed, and the values in each. They bound the time that
a save or a check takes. Fingerprints are stored, so these are part of the format."""

_REMEMBERED_DIGESTS = 2**16
"""Files whose digests a process remembers. It bounds the memory; one forgotten is hashed again."""

_FILES_NAMED = 3
"""Files that a warning names before it only counts them, so that it stays a few lines long."""

MISSING, _CHANGED = "is missing", "has changed since it was indexed"

Key = tuple[str, int]
"""A record's lasting identity: the segment that it was added in, and its number there."""


@dataclasses.dataclass(eq=False)
class WatchedFile:
    """A file's content as it was when it was indexed.

    Attributes:
        path: Absolute.
        stamp: Its size, times and inode when its content was last known to be right.
        digest: The SHA-256 of that content, if it belongs to an index.
    """

    path: Path
    stamp: list[int]
    digest: str | None = None
    _wrong_stamp: list[int] | None = dataclasses.field(default=None, init=False)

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
                self.stamp = stamp
                return None
        except (FileNotFoundError, NotADirectoryError):
            return MISSING
        except OSError as error:
            return f"cannot be read ({error.strerror})"
        self._wrong_stamp = stamp
        return _CHANGED

    def remember_content(self) -> str | None:
        """The digest. It is taken now, unless the content that was indexed is already gone."""
        if self.digest is None and self.problem() is None:
            digest = _hash(self.path)
            self.digest = digest if self.problem() is None else None
        return self.digest


@dataclasses.dataclass(eq=False, kw_only=True)
class SourceFile(WatchedFile):
    """A file whose records are in an index.

    Attributes:
        kind: What it was read as.
        reading: With which options.
        label: The path as it was given, which its records may be named after.
        companions: The other files that its records are read from, by their names beside it.
        outlines: Its records as they were stored, if another revision of the readers gave them.
        saved_at: In that case, when they were stored, in nanoseconds since 1970. It is forgotten
            once the file is found to have been copied, since a copy's times prove nothing.
    """

    kind: Kind
    reading: readers.Reading
    label: str = ""
    companions: dict[str, WatchedFile] = dataclasses.field(default_factory=dict)
    outlines: list[readers.Outline] = dataclasses.field(default_factory=list)
    saved_at: int | None = None
    _records: list[readers.Record] | None = dataclasses.field(default=None, init=False)
    _misreading: readers.Misreading | None = dataclasses.field(default=None, init=False)
    _is_judged: bool = dataclasses.field(default=False, init=False)

    @classmethod
    def open(cls, path: Path, kind: Kind, reading: readers.Reading) -> "SourceFile":
        """Note the file's state first, so that a change during reading is noticed later."""
        source = cls(path.resolve(), stamp_of(path), kind=kind, reading=reading, label=str(path))
        source.companions = source._companions_now()
        source._records = readers.read_file(path, kind.name, reading)
        return source

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process opens the file for itself."""
        return {**vars(self), "_records": None}

    @property
    def records(self) -> list[readers.Record]:
        if self._records is None:
            self._records = readers.read_file(self.path, self.kind.name, self.reading)
        return self._records

    @property
    def is_current(self) -> bool:
        """Whether the current revision of the readers indexed it."""
        return self.reading.revision == REVISION

    def close(self) -> None:
        """Let go of what was decoded. The file is opened again if it is needed."""
        self._records = None

    def problem(self) -> str | None:
        """Why the file or a companion cannot be used to verify hits, if one cannot."""
        stamp = self.stamp
        if problem := super().problem():
            return problem
        if self.stamp != stamp:
            self._records = self.saved_at = None
        for companion in self.companions.values():
            if problem := companion.problem():
                return f"is read with {companion.path.name!r}, which {problem}"
        return None

    def remember_content(self) -> str | None:
        """The file's own digest. Those of its companions are taken too."""
        for companion in self.companions.values():
            companion.remember_content()
        return super().remember_content()

    def at(self, path: Path) -> "SourceFile":
        """This file as it would be if it had moved, with its companions."""
        companions = {
            name: dataclasses.replace(companion, path=readers.beside(path, name))
            for name, companion in self.companions.items()
        }
        return dataclasses.replace(self, path=path, companions=companions)

    def could_be_at(self, path: Path) -> bool:
        """False if that name's suffix would have its bytes read as another sample type."""
        own, other = (readers.named_type(p, self.kind, self.reading) for p in (self.path, path))
        return own == other or None in (own, other)

    def relocate(self, paths: list[Path]) -> None:
        """If the file is lost, take the first of `paths` that has its content."""
        for path in paths if self.problem() else []:
            moved = self.at(path.resolve())
            if self.could_be_at(moved.path) and moved.problem() is None:
                vars(self).update(vars(moved))
                return

    def misreading(self) -> readers.Misreading | None:
        """What the index has wrong or lacks of the file, if another release read it otherwise.

        A file is judged once, and only while it is intact.
        """
        if self.outlines and not self._is_judged and self.problem() is None:
            is_timed = self.kind.takes.checked_rate(1.0) is not None
            self._misreading = self._unwatched_change() or readers.misreading(
                self.path, self.kind, self.reading, self.outlines, is_timed
            )
            self._is_judged = True
        return self._misreading

    def confirmed(self) -> "SourceFile":
        """This file as if the current readers had indexed it. It must be intact and read right."""
        companions, reading = self._companions_now(), self.reading.renewed()
        file = dataclasses.replace(self, reading=reading, companions=companions, outlines=[])
        file.remember_content()
        return file

    def _companions_now(self) -> dict[str, WatchedFile]:
        names = readers.companions(self.path, self.kind, self.reading)
        paths = {name: readers.beside(self.path, name) for name in names}
        return {name: WatchedFile(path, stamp_of(path)) for name, path in paths.items()}

    def _unwatched_change(self) -> readers.Misreading | None:
        """Earlier releases stored nothing of a companion, so only its time can show a change."""
        if self.saved_at is None or self.companions:
            return None
        for companion in self._companions_now().values():
            if companion.path.stat().st_mtime_ns > self.saved_at:
                return readers.Misreading(f"is read with {companion.path.name!r}, which {_CHANGED}")
        return None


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
        removed: Whether it was removed. It is still in the sketch, but must give no hit.
        key: Its identity, once it has left the segment that it was added in; else None.
        moves: How often its file was found elsewhere. Of two states, the one with more is later.
        dropouts: Where some of its channels are dead, in its own stream samples.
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
    dropouts: tuple[Dropout, ...] = ()

    @property
    def is_thread_safe(self) -> bool:
        """Whether several threads may read its data at once. A caller's own object may not be."""
        is_own = self.file is not None or isinstance(self.array, np.ndarray)
        return is_own or getattr(self.array, "is_thread_safe", False)

    @property
    def data(self) -> Any:
        if self.file is None:
            return self.array
        if _is_unverifiable(self.file):
            raise InputError(misread_files([self.file]))
        return self.file.records[self.number].data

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
    """The files that cannot be used for verification, with warnings that name the first few."""
    problems = {file: problem for file in files if (problem := file.problem())}
    if problems:
        warn(f"{_first_few(problems)}. {consequence}", category=FileWarning)
    earlier = [file for file in files if file.outlines and file not in problems]
    if misread := misread_files(earlier):
        warn(misread, category=FileWarning)
    return {*problems, *filter(_is_unverifiable, earlier)}


def misread_files(files: Iterable[SourceFile]) -> str | None:
    """What the index has wrong or lacks of these files, if anything, and the remedy."""
    faults = {file: found.fault for file in files if file.outlines and (found := file.misreading())}
    if not faults:
        return None
    return f"{_first_few(faults)}. To mend that, run `jaxmatch update` on the index and its files"


def _is_unverifiable(file: SourceFile) -> bool:
    found = file.misreading()
    return found is not None and not found.is_verifiable


def _first_few(faults: dict[SourceFile, str]) -> str:
    named = "; ".join(f"{str(file.path)!r} {faults[file]}" for file in list(faults)[:_FILES_NAMED])
    return named + (f" ({len(faults):,} files in all)" if len(faults) > _FILES_NAMED else "")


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
