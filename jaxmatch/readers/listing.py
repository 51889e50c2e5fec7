"""Turn files and folders into a list of readable files."""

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

INDEX_LOCK, INDEX_JOURNAL, INDEX_DRAFT = "jaxmatch.lock", "jaxmatch.journal", "jaxmatch.draft"

_INDEX_LISTS = (INDEX_JOURNAL, INDEX_DRAFT, INDEX_MANIFEST)
_INDEX_STEM = re.compile(rb"\b[0-9a-f]{32}\b")


def list_files(paths: PathName | Iterable[PathName]) -> list[Path]:
    """List each file once: `paths` in the order given, a folder's contents sorted by name.

    Inside folders, hidden entries, the files of stored indexes, pipes and devices are skipped.

    Raises:
        InputError: A path is missing or unreadable, or a folder holds no files.
    """
    files = list(find_files(paths).values())
    for file in files:
        with _reporting(file, None):
            check_readable(file)
    return files


def find_files(
    paths: PathName | Iterable[PathName],
    on_error: OnError | None = None,
    may_be_empty: bool = False,
) -> dict[Path, Path]:
    """As `list_files`, but without opening any. Maps each file's real path to its path as given."""
    is_one = isinstance(paths, str | os.PathLike) or not isinstance(paths, Iterable)
    names: list[Any] = [paths] if is_one else list(paths)  # type: ignore[arg-type]
    if not names and not may_be_empty:
        raise InputError("no paths were given: name at least one file or folder")
    files: dict[Path, Path] = {}
    for name in names:
        if not isinstance(name, str | os.PathLike):
            raise InputTypeError(f"a path must be text or a Path, not {type(name).__name__}")
        if "\0" in os.fspath(name):
            raise InputError(f"{os.fspath(name)!r} is not a path: it holds a NUL character")
        if not os.fspath(name):
            raise InputError("a path is empty: name a file or folder")
        path = Path(name)
        with _reporting(path, on_error):
            if not is_pipe(path) and stat.S_ISDIR(path.stat().st_mode):
                found = list(_walk(path, set(), on_error))
            else:
                found = [(Path(os.path.realpath(path)), path)]
            if not found and not may_be_empty:
                cause = "the folder holds no files (hidden files and stored indexes are skipped)"
                raise FileNotFoundError(errno.ENOENT, cause)
            for real, file in found:
                files.setdefault(real, file)
    return files


def check_readable(path: Path) -> None:
    """Raise an OSError unless `path` is a pipe, or a regular file that opens."""
    if is_pipe(path):
        return
    if not stat.S_ISREG(path.stat().st_mode):
        cause = "not a regular file: name a file or a pipe"
        raise OSError(errno.EINVAL, cause, str(path))
    path.open("rb").close()


@contextlib.contextmanager
def _reporting(path: Path, on_error: OnError | None) -> Iterator[None]:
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
    """Each file's real path, and its path from `folder`."""
    real = Path(os.path.realpath(folder))
    if real in visited:
        return
    visited.add(real)
    for name in _without_an_index(folder, sorted(os.listdir(folder))):
        if name.startswith("."):
            continue
        entry = folder / name
        with _reporting(entry, on_error):
            mode, place = entry.lstat().st_mode, real / name
            if stat.S_ISLNK(mode):
                try:
                    mode, place = entry.stat().st_mode, Path(os.path.realpath(entry))
                except OSError as error:
                    if error.errno != errno.ELOOP:
                        raise
            if stat.S_ISDIR(mode):
                yield from _walk(entry, visited, on_error)
            elif stat.S_ISREG(mode):
                yield place, entry


def _without_an_index(folder: Path, names: list[str]) -> list[str]:
    """A folder's entries, but for the files of an index, which may lie among its own data."""
    own = {INDEX_LOCK, *_INDEX_LISTS}
    if own.isdisjoint(names):
        return names
    # A writer notes a file in the journal before it makes it, and lists it elsewhere before the
    # journal goes, so the journal is read first.
    for name in _INDEX_LISTS:
        with contextlib.suppress(FileNotFoundError):
            text = (folder / name).read_bytes() if (folder / name).is_file() else b""
            for stem in _INDEX_STEM.findall(text):
                own |= {stem.decode() + suffix for suffix in (".npy", ".json", ".partial")}
    return [name for name in names if name not in own and os.path.lexists(folder / name)]
