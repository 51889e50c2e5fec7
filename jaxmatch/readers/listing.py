"""Turn files and folders into a list of readable files."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxmatch.readers.pipes import is_pipe

PathName = str | os.PathLike[str]

INDEX_MANIFEST = "jaxmatch.json"
"""The file that makes a folder a stored index."""


def list_files(paths: PathName | Iterable[PathName]) -> list[Path]:
    """List each file once: `paths` in the order given, a folder's contents sorted by name.

    Inside folders, hidden entries, stored indexes, pipes and devices are skipped.

    Raises:
        ValueError: A path is missing or unreadable, or a folder holds no files.
    """
    names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not names:
        raise ValueError("no paths were given: name at least one file or folder")
    files: dict[str, Path] = {}
    for name in names:
        if not os.fspath(name):
            raise ValueError("a path is empty: name a file or folder")
        path = Path(name)
        try:
            found = list(_walk(path, set())) if path.is_dir() else [path]
            for file in found:
                check_readable(file)
                files.setdefault(os.path.realpath(file), file)
        except OSError as error:
            raise ValueError(f"{error.filename or path}: {error.strerror}") from error
        if not found:
            raise ValueError(
                f"{path}: the folder holds no files (hidden files and stored indexes are skipped)"
            )
    return list(files.values())


def check_readable(path: Path) -> None:
    """Raise an OSError unless `path` is a pipe, or a regular file that opens."""
    if is_pipe(path):
        return
    if not stat.S_ISREG(path.stat().st_mode):
        cause = "not a regular file: name a file or a pipe"
        raise OSError(errno.EINVAL, cause, str(path))
    path.open("rb").close()


def _walk(folder: Path, visited: set[str]) -> Iterator[Path]:
    real = os.path.realpath(folder)
    if real in visited:
        return
    visited.add(real)
    names = sorted(os.listdir(folder))
    if INDEX_MANIFEST in names:
        return
    for name in names:
        if name.startswith("."):
            continue
        entry = folder / name
        try:
            mode = entry.stat().st_mode
        except OSError as error:
            if error.errno == errno.ELOOP:
                continue
            raise
        if stat.S_ISDIR(mode):
            yield from _walk(entry, visited)
        elif stat.S_ISREG(mode):
            yield entry
