"""Let standard input and other pipes be read like files, by copying them to temporary files.

A pipe can be read only once, but a file is opened several times: to find its format, and then to
read it. `on_disk` makes the copy at the first use, and `forget` deletes it after the last.
"""

import contextlib
import os
import shutil
import stat
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from jaxmatch.errors import InputError
from jaxmatch.readers.spool import explaining_write_errors


class _Copies(threading.local):
    """This thread's copies of the pipes that have been examined, but not yet read as records."""

    def __init__(self) -> None:
        self.folders: dict[Path, tempfile.TemporaryDirectory[str]] = {}


_copies = _Copies()


def is_pipe(path: Path) -> bool:
    """Return whether `path` is a pipe, or is `-` (standard input) where no file has that name."""
    try:
        mode = path.stat().st_mode
    except (OSError, ValueError):
        return os.fspath(path) == "-"
    return stat.S_ISFIFO(mode)


def on_disk(path: Path) -> Path:
    """Return `path` itself, or for a pipe, the path of a copy of all its bytes.

    Later calls on this thread return the same copy, until `forget` deletes it.
    """
    if not is_pipe(path):
        return path
    if path not in _copies.folders:
        if not path.exists() and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError("nothing is piped to standard input: name a file, or pipe one in")
        pipe = path.open("rb") if path.exists() else contextlib.nullcontext(sys.stdin.buffer)
        with pipe as stream, explaining_write_errors():
            folder = tempfile.TemporaryDirectory()
            with Path(folder.name, path.name).open("wb") as copy:
                shutil.copyfileobj(stream, copy)
        _copies.folders[path] = folder
    return Path(_copies.folders[path].name, path.name)


def forget(*paths: Path) -> None:
    """Delete the copies of these pipes, or of all, so that a later call reads them afresh."""
    for path in paths or list(_copies.folders):
        if folder := _copies.folders.pop(path, None):
            folder.cleanup()


@contextlib.contextmanager
def forgotten_on_failure() -> Iterator[None]:
    """Delete all copies of pipes if the block fails, so that none is taken for fresh input."""
    try:
        yield
    except BaseException:
        forget()
        raise
