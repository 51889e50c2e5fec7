"""Locking an index's folder, and writing to it so that a crash or a full disk does no harm.

Every file is written once, under a random name, and synced. Then the manifest, which lists the
index's files, is replaced in one rename, and the files that it no longer lists are removed.

Two more files help. The draft is the manifest of an unfinished build: readers ignore it, and the
next build resumes from it. The journal names every file that a writer is about to create or to stop
listing, so that whoever next holds the lock can remove the leftovers.
"""

import contextlib
import errno
import hashlib
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import filelock

from jaxmatch.notices import warn
from jaxmatch.readers.listing import INDEX_DRAFT, INDEX_JOURNAL, INDEX_LOCK, INDEX_MANIFEST
from jaxmatch.storage import journal, manifest

_LOCK_WARNING_SECONDS = 2
"""Seconds of waiting for the lock before a warning: about when a silent command seems stuck."""

_UNCHANGED = "what was stored is unchanged"

_CANNOT_SYNC = {errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES}
"""The errors which mean that a folder cannot be synced here, and not that a write failed."""


def refuse_to_overwrite(folder: Path, remedy: str = "overwrite=True") -> None:
    """Raise if `folder` holds anything but what an interrupted first save leaves.

    `remedy` is the keyword or flag that the message suggests.
    """
    if (folder / INDEX_MANIFEST).exists():
        problem = "already holds another index"
    elif folder.is_dir() and _holds_other_files(folder):
        problem = "is a folder that holds other files"
    elif folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{str(folder)!r} is a file; an index is a folder")
    else:
        return
    raise FileExistsError(f"{str(folder)!r} {problem}: choose another path, or give {remedy}")


def is_in_use(folder: Path) -> bool:
    """Return whether `folder` holds an index, or the journal of a running or killed writer."""
    return any((folder / name).exists() for name in (INDEX_MANIFEST, INDEX_JOURNAL))


@contextlib.contextmanager
def locked(folder: Path, announce: bool = False) -> Iterator[None]:
    """Hold the folder's write lock, creating the folder if need be, and clear up afterwards.

    With `announce`, a warning is issued if another writer keeps the lock for long.
    """
    is_new = not folder.exists()
    if not is_new and not folder.is_dir():
        refuse_to_overwrite(folder)
    journal.check_reserved_names(folder)
    lock = filelock.FileLock(folder / INDEX_LOCK)
    with explaining_failure(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(_LOCK_WARNING_SECONDS if announce else -1)
        except filelock.Timeout:
            warn(f"waiting for another writer of {str(folder)!r}")
            lock.acquire()
    try:
        if is_new:
            with explaining_failure(folder):
                _sync(folder.parent)
        yield
    finally:
        try:
            _remove_unlisted_files(folder)
            if is_new:
                _remove_if_unused(folder)
        finally:
            lock.release()


def fresh_names(folder: Path, suffix: str, count: int = 1) -> list[str]:
    """Return `count` random names for new files, after noting them in the journal.

    The files are removed when the lock is released, unless the manifest or the draft lists them.
    """
    names = [uuid.uuid4().hex + suffix for _ in range(count)]
    with explaining_failure(folder):
        journal.note(folder, names)
    return names


def create(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    """Create a file named by `fresh_names`, fill it with `write(file)`, and sync it to disk."""
    with explaining_failure(path.parent), path.open("xb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())


def replace(folder: Path, name: str, text: bytes, task: str = "") -> None:
    """Atomically replace the manifest or the draft, whichever is called `name`, with `text`.

    `task` describes the command that makes the change, so that `was_done` can recognise a retry.
    """
    (partial,) = fresh_names(folder, ".partial")
    create(folder / partial, lambda file: file.write(text))
    with explaining_failure(folder):
        journal.note(folder, [*_listed_files(folder, name), _commit_receipt(task, text)])
        _sync(folder)
        (folder / partial).replace(folder / name)
    outcome = "the change may not last" if name == INDEX_MANIFEST else _UNCHANGED
    with explaining_failure(folder, outcome):
        _sync(folder)


def was_done(folder: Path, task: str) -> bool:
    """Return whether the last writer had this task, and was killed only after it had committed.

    A writer that ends normally removes the journal, so only a killed one leaves its receipt there.
    """
    path = folder / INDEX_MANIFEST
    return path.is_file() and _commit_receipt(task, path.read_bytes()) in journal.entries(folder)


def drop_draft(folder: Path) -> None:
    """Discard an unfinished build. Its files are removed when the lock is released."""
    if (folder / INDEX_DRAFT).exists():
        with contextlib.suppress(OSError):  # On a full disk it is left for the next writer.
            journal.note(folder, _listed_files(folder, INDEX_DRAFT))
            (folder / INDEX_DRAFT).unlink()


@contextlib.contextmanager
def explaining_failure(folder: Path, outcome: str = _UNCHANGED) -> Iterator[None]:
    """Add to an OSError which folder could not be written, and what became of the index."""
    try:
        yield
    except FileExistsError:
        raise
    except OSError as error:
        cause = error.strerror or f"{error}; is the disk full?"
        message = f"cannot write to {str(folder)!r} ({cause}); {outcome}"
        raise OSError(error.errno, message) if error.errno else OSError(message) from error


def _commit_receipt(task: str, text: bytes) -> str:
    """Return the journal entry which shows that `task` wrote the manifest `text`."""
    return "committed:" + hashlib.sha256(ascii(task).encode() + text).hexdigest()


def _remove_unlisted_files(folder: Path) -> None:
    """Remove the files in the journal that neither the manifest nor the draft lists."""
    if not (folder / INDEX_JOURNAL).exists():
        return
    keep = _listed_files(folder, INDEX_MANIFEST)
    if not keep and (folder / INDEX_MANIFEST).exists():
        # The manifest is damaged, or of a later version. It may list files that are noted too.
        return
    with contextlib.suppress(OSError):
        if keep:  # Until it is durable, a power cut could bring back the earlier manifest.
            _sync(folder)
        journal.clear(folder, keep | _listed_files(folder, INDEX_DRAFT))


def _remove_if_unused(folder: Path) -> None:
    """Remove a folder that holds nothing but the lock file."""
    if [path.name for path in folder.iterdir()] == [INDEX_LOCK]:
        with contextlib.suppress(OSError):
            (folder / INDEX_LOCK).unlink()
            folder.rmdir()


def _holds_other_files(folder: Path) -> bool:
    """Return whether a folder with no manifest holds anything that jaxmatch did not put there."""
    ours = {INDEX_LOCK, INDEX_JOURNAL, INDEX_DRAFT, *journal.noted_files(folder)}
    ours |= _listed_files(folder, INDEX_DRAFT)
    return any(path.name not in ours for path in folder.iterdir())


def _listed_files(folder: Path, name: str) -> set[str]:
    """Return the files that the manifest or draft `name` lists, or none if it is unreadable."""
    try:
        return {part["file"] for part in manifest.parts_of(manifest.read(folder, name)["segments"])}
    except ValueError:
        return set()


def _sync(folder: Path) -> None:
    """Make renames within `folder` durable, where that can be done.

    Windows cannot open a folder, and some network and FUSE file systems cannot sync one.
    """
    if os.name == "posix":
        try:
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            if error.errno not in _CANNOT_SYNC:
                raise
