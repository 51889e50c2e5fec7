"""Where an index's records came from, and whether that data is still available and unchanged.

An index holds no copy of its data, and verifies each hit against the original. So it must know
whether a file is *intact*: whether it still has the content that was indexed. A file's *stamp*
(size, times and inode) is a quick test of that, and its *digest* (SHA-256) decides when the stamp
has changed. An array is known again by its *fingerprint*, a hash of its values.

An intact file may still be *misread*: the index was made by another revision of the file readers,
which gave other records from the same bytes.
"""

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

_FINGERPRINT_PIECES = 64
"""About how many stretches of a large array are hashed. It bounds the time that a save or a check
takes. Fingerprints are stored, so this is part of the format."""

_FINGERPRINT_PIECE_LENGTH = 2**20
"""Samples in each of those stretches. This too is part of the format."""

_MAX_CACHED_DIGESTS = 2**16
"""Files whose digests a process remembers. It bounds the memory; one forgotten is hashed again."""

_MAX_FILES_NAMED = 3
"""Files that a warning names before it only counts them, so that it stays a few lines long."""

# Problems with a file, as phrases to follow its name.
MISSING = "is missing"
_CHANGED = "has changed since it was indexed"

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
        """Return why the file cannot be used to verify hits, or None if it is intact.

        The reason is a phrase to follow the file's name. If the stamp has changed, the digest
        decides, and the new stamp is remembered as right or wrong so that the file is not hashed
        again.
        """
        try:
            stamp = stamp_of(self.path)
            if stamp == self.stamp:
                return None
            # A copy or a move changes the stamp, but not the size or the content.
            may_be_same = (
                stamp[0] == self.stamp[0]
                and stamp != self._wrong_stamp
                and self.digest is not None
                and self.path.is_file()
            )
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
        """Return the file's digest, computing and storing it if there is none yet.

        The result is None if the file changed before or during the hashing.
        """
        if self.digest is None and self.problem() is None:
            digest = _hash(self.path)
            self.digest = digest if self.problem() is None else None
        return self.digest


@dataclasses.dataclass(eq=False, kw_only=True)
class SourceFile(WatchedFile):
    """A file whose records are in an index.

    Attributes:
        kind: The kind of data that it was read as.
        reading: The options that it was read with, and the revision of the readers.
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
        """Read a file's records, and return the file with its stamp and those of its companions.

        The stamps are taken first, so that a change during reading is noticed later.
        """
        source = cls(path.resolve(), stamp_of(path), kind=kind, reading=reading, label=str(path))
        source.companions = source._current_companions()
        source._records = readers.read_file(path, kind.name, reading)
        return source

    def __getstate__(self) -> dict[str, Any]:
        """Leave the open records out of a pickle: another process opens the file for itself."""
        return {**vars(self), "_records": None}

    @property
    def records(self) -> list[readers.Record]:
        """The file's records. The file is opened on first use, and again after `close`."""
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
        """Return why the file or a companion cannot be used to verify hits, or None if all can."""
        stamp = self.stamp
        if problem := super().problem():
            return problem
        if self.stamp != stamp:  # It has the same content, but was copied or touched.
            self._records = self.saved_at = None
        for companion in self.companions.values():
            if problem := companion.problem():
                return f"is read with {companion.path.name!r}, which {problem}"
        return None

    def remember_content(self) -> str | None:
        """Store the digests of the file and its companions, and return the file's own."""
        for companion in self.companions.values():
            companion.remember_content()
        return super().remember_content()

    def at(self, path: Path) -> "SourceFile":
        """Return this file as it would be if it had moved to `path`, with its companions."""
        companions = {
            name: dataclasses.replace(companion, path=readers.beside(path, name))
            for name, companion in self.companions.items()
        }
        return dataclasses.replace(self, path=path, companions=companions)

    def could_be_at(self, path: Path) -> bool:
        """Return False if that path's suffix would have the bytes read as another sample type."""
        own, other = (readers.named_type(p, self.kind, self.reading) for p in (self.path, path))
        return own == other or None in (own, other)

    def relocate(self, paths: list[Path]) -> None:
        """If the file is not intact, point it at the first of `paths` that has its content."""
        if not self.problem():
            return
        for path in paths:
            moved = self.at(path.resolve())
            if self.could_be_at(moved.path) and moved.problem() is None:
                vars(self).update(vars(moved))
                return

    def misreading(self) -> readers.Misreading | None:
        """Return what the index has wrong or lacks of the file, or None if nothing is known to be.

        Only a file that another revision of the readers indexed can be misread. It is judged once,
        and only while it is intact.
        """
        if self.outlines and not self._is_judged and self.problem() is None:
            # Symbols have no sample rate, so their kinds give None for any.
            is_timed = self.kind.takes.checked_rate(1.0) is not None
            self._misreading = self._changed_companion() or readers.misreading(
                self.path, self.kind, self.reading, self.outlines, is_timed
            )
            self._is_judged = True
        return self._misreading

    def confirmed(self) -> "SourceFile":
        """Return a copy of this file, marked as indexed by the current revision of the readers.

        The caller must have checked that it is intact and not misread.
        """
        companions, reading = self._current_companions(), self.reading.renewed()
        file = dataclasses.replace(self, reading=reading, companions=companions, outlines=[])
        file.remember_content()
        return file

    def _current_companions(self) -> dict[str, WatchedFile]:
        """Return the companions that the current readers would use, with their present stamps."""
        names = readers.companions(self.path, self.kind, self.reading)
        paths = {name: readers.beside(self.path, name) for name in names}
        return {name: WatchedFile(path, stamp_of(path)) for name, path in paths.items()}

    def _changed_companion(self) -> readers.Misreading | None:
        """Return a fault if a companion was modified after the index was saved, or else None.

        This is for an index that stored nothing of the companions, where only a time can show it.
        """
        if self.saved_at is None or self.companions:
            return None
        for companion in self._current_companions().values():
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
        array: The data, if it came from no file and is available.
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
        """The record's samples, or None if its array is not available.

        Raises InputError if its file is so misread that the indexed samples cannot be found.
        """
        if self.file is None:
            return self.array
        if _is_unverifiable(self.file):
            raise InputError(misread_files([self.file]))
        return self.file.records[self.number].data

    @property
    def place(self) -> tuple[Path, Any, int] | None:
        """Its file's path, the column read and its number in the file; None if it has no file."""
        return (self.file.path, self.file.reading.column, self.number) if self.file else None

    def gone(self) -> "Entry":
        """Return this record marked as removed. Its length still places the records after it."""
        if self.removed:
            return self
        return dataclasses.replace(self, removed=True, array=None, fingerprint=None)


def lost_files(files: list[SourceFile], consequence: str) -> set[SourceFile]:
    """Return the files that cannot be used to verify hits, and warn of them and of misread ones.

    `consequence` is a sentence that tells the user what follows for the files that are not intact.
    """
    problems = {file: problem for file in files if (problem := file.problem())}
    if problems:
        warn(f"{_list_faults(problems)}. {consequence}", category=FileWarning)
    of_other_revision = [file for file in files if file.outlines and file not in problems]
    if misread := misread_files(of_other_revision):
        warn(misread, category=FileWarning)
    return {*problems, *filter(_is_unverifiable, of_other_revision)}


def misread_files(files: Iterable[SourceFile]) -> str | None:
    """Return a message that says which files are misread and how to mend that, or None."""
    faults = {file: found.fault for file in files if file.outlines and (found := file.misreading())}
    if not faults:
        return None
    return f"{_list_faults(faults)}. To mend that, run `jaxmatch update` on the index and its files"


def _is_unverifiable(file: SourceFile) -> bool:
    """Return whether the file is misread so that its indexed samples cannot be read again."""
    found = file.misreading()
    return found is not None and not found.is_verifiable


def _list_faults(faults: dict[SourceFile, str]) -> str:
    """Return the names and faults of the first few files, with a count if there are more."""
    named = "; ".join(
        f"{str(file.path)!r} {faults[file]}" for file in list(faults)[:_MAX_FILES_NAMED]
    )
    return named + (f" ({len(faults):,} files in all)" if len(faults) > _MAX_FILES_NAMED else "")


@functools.lru_cache(_MAX_CACHED_DIGESTS)
def digest_of(path: Path, stamp: tuple[int, ...]) -> str:
    """Return a file's SHA-256. A large file's is cached on disk for other processes.

    `stamp` serves only as part of the key in memory, so that a changed file is hashed again.
    """
    return cache.remembered(Request(path, str(path), keeps=True), "sha256", lambda: _hash(path))


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fingerprint(data: Any) -> str:
    """Return a SHA-256 of the data's length and values, by which an array is known again.

    Beyond 2^26 samples, only about 64 evenly spaced stretches are hashed.
    """
    digest = hashlib.sha256(str(len(data)).encode())
    stride = max(_FINGERPRINT_PIECE_LENGTH, len(data) // _FINGERPRINT_PIECES)
    for start in range(0, len(data), stride):
        values = read(data, start, min(start + _FINGERPRINT_PIECE_LENGTH, len(data)))
        digest.update(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()


def stamp_of(path: Path) -> list[int]:
    """Return what changes when a file does: its size, modification and change times, and inode."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]
