"""Turn the files and folders that a user names into a list of files to read.

An index may be stored among its own data, so this also knows which files belong to an index.
"""

import contextlib
import errno
import os
import re
import stat
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.readers.pipes import is_pipe

PathName = str | os.PathLike[str]
OnError = Callable[[Path, ValueError], None]

INDEX_MANIFEST = "jaxmatch.json"
"""The file that makes a folder a stored index."""

INDEX_LOCK = "jaxmatch.lock"
"""The file that a writer of an index locks."""

INDEX_JOURNAL = "jaxmatch.journal"
"""The file in which a writer notes each file that it is about to make."""

INDEX_DRAFT = "jaxmatch.draft"
"""A new manifest, before it replaces the old one."""

_INDEX_LISTS = (INDEX_JOURNAL, INDEX_DRAFT, INDEX_MANIFEST)
"""The files that name an index's other files, in the order in which they must be read."""

_INDEX_STEM = re.compile(rb"\b[0-9a-f]{32}\b")
"""The name of one of an index's data files, without its extension."""


def list_files(paths: PathName | Iterable[PathName]) -> list[Path]:
    """List each file once: `paths` in the order given, a folder's contents sorted by name.

    Inside folders, hidden entries, the files of stored indexes, pipes and devices are skipped.

    Raises:
        InputError: A path is missing or unreadable, or a folder holds no files.
    """
    files = list(find_files(paths).values())
    for file in files:
        with _reporting_os_errors(file, None):
            check_readable(file)
    return files


def find_files(
    paths: PathName | Iterable[PathName],
    on_error: OnError | None = None,
    may_be_empty: bool = False,
) -> dict[Path, Path]:
    """Find the files that `list_files` would list, without opening any of them.

    Args:
        paths: One file, pipe or folder, or several.
        on_error: Called with each path that cannot be listed and its error, in place of raising.
        may_be_empty: Whether to allow an empty `paths`, and folders that hold no files.

    Returns:
        A map from each file's real path, with links resolved, to its path as first given.
    """
    is_one = isinstance(paths, str | os.PathLike) or not isinstance(paths, Iterable)
    names: list[Any] = [paths] if is_one else list(paths)  # type: ignore[arg-type]
    if not names and not may_be_empty:
        raise InputError("no paths were given: name at least one file or folder")
    files: dict[Path, Path] = {}
    for name in names:
        path = _checked_path(name)
        with _reporting_os_errors(path, on_error):
            if not is_pipe(path) and stat.S_ISDIR(path.stat().st_mode):
                found = list(_walk(path, set(), on_error))
            else:
                found = [(Path(os.path.realpath(path)), path)]
            if not found and not may_be_empty:
                cause = "the folder holds no files (hidden files and stored indexes are skipped)"
                raise FileNotFoundError(errno.ENOENT, cause)
            for real_path, file in found:
                files.setdefault(real_path, file)
    return files


def _checked_path(name: Any) -> Path:
    """Return a caller's argument as a `Path`, or raise if it cannot be one."""
    if not isinstance(name, str | os.PathLike):
        raise InputTypeError(f"a path must be text or a Path, not {type(name).__name__}")
    if "\0" in os.fspath(name):
        raise InputError(f"{os.fspath(name)!r} is not a path: it holds a NUL character")
    if not os.fspath(name):
        raise InputError("a path is empty: name a file or folder")
    return Path(name)


def check_readable(path: Path) -> None:
    """Raise an OSError unless `path` is a pipe, or a regular file that opens."""
    if is_pipe(path):
        return
    if not stat.S_ISREG(path.stat().st_mode):
        cause = "not a regular file: name a file or a pipe"
        raise OSError(errno.EINVAL, cause, str(path))
    path.open("rb").close()


@contextlib.contextmanager
def _reporting_os_errors(path: Path, on_error: OnError | None) -> Iterator[None]:
    """Turn an OSError into an `InputError` that names the path. Pass it to `on_error`, or raise."""
    try:
        yield
    except OSError as error:
        fault = InputError(f"{error.filename or path}: {error.strerror}")
        if on_error is None:
            raise fault from error
        on_error(path, fault)


def _walk(
    folder: Path, visited: set[Path], on_error: OnError | None
) -> Iterator[tuple[Path, Path]]:
    """Yield the real path and the path through `folder` of each regular file under it.

    Links are followed. `visited` collects the real paths of folders, so that none is walked twice.
    """
    real_path = Path(os.path.realpath(folder))
    if real_path in visited:
        return
    visited.add(real_path)
    for name in _without_index_files(folder, sorted(os.listdir(folder))):
        if name.startswith("."):
            continue
        entry = folder / name
        with _reporting_os_errors(entry, on_error):
            mode = entry.lstat().st_mode
            real_entry = real_path / name
            if stat.S_ISLNK(mode):
                try:
                    mode = entry.stat().st_mode
                    real_entry = Path(os.path.realpath(entry))
                except OSError as error:
                    # A loop of links is skipped: its mode stays that of a link.
                    if error.errno != errno.ELOOP:
                        raise
            if stat.S_ISDIR(mode):
                yield from _walk(entry, visited, on_error)
            elif stat.S_ISREG(mode):
                yield real_entry, entry


def _without_index_files(folder: Path, names: list[str]) -> list[str]:
    """Return the `names` of a folder's entries, less those that belong to an index stored there."""
    index_files = {INDEX_LOCK, *_INDEX_LISTS}
    if index_files.isdisjoint(names):
        return names
    # A writer notes a file in the journal before it makes it, and lists it elsewhere before the
    # journal goes, so the journal is read first.
    for name in _INDEX_LISTS:
        with contextlib.suppress(FileNotFoundError):
            text = (folder / name).read_bytes() if (folder / name).is_file() else b""
            for stem in _INDEX_STEM.findall(text):
                index_files |= {stem.decode() + suffix for suffix in (".npy", ".json", ".partial")}
    return [name for name in names if name not in index_files and os.path.lexists(folder / name)]
