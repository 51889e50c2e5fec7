"""A pipe that is read as it comes, and that can be told to end while a read is waiting."""

import codecs
import contextlib
import io
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from jaxmatch.errors import InputError
from jaxmatch.readers.request import Request
from jaxmatch.readers.spool import needing_room

_PIECE_BYTES, _PIECES_AHEAD = 2**16, 256
"""Bytes in one read, which is what a pipe holds, and reads that may wait their turn. So a recorder
is not held up by a pause of 90 s in sound of CD quality."""

_PATIENCE = 0.2
"""Seconds between two looks at whether to end, so that Ctrl-C seems prompt."""

_LONGEST_LINE = 2**12
"""Characters of a line that are held back for its end. A header is shorter, and bases need none."""

_COPY_NOTICE_SECONDS = 5
"""How long a pipe is copied to a file before the user is told why no rows come."""


def copy_to_file(pieces: Iterable[bytes], request: Request) -> None:
    """Write a pipe's bytes to `request.path`, for a format that can only be read by seeking."""
    notice_time: float | None = time.monotonic() + _COPY_NOTICE_SECONDS
    with request.path.open("wb") as file:
        for piece in pieces:
            with needing_room():
                file.write(piece)
            if notice_time is not None and time.monotonic() > notice_time:
                notice_time = None
                request.warn("its format cannot be read as it comes, so its hits wait for its end")


class LivePipe:
    """Standard input or a named pipe, which ends early once `should_end()`."""

    def __init__(self, path: Path, should_end: Callable[[], bool]) -> None:
        if not path.exists() and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError("nothing is piped to standard input: pipe a stream in, or name one")
        self._should_end, self._has_ended = should_end, False
        self._pieces: queue.Queue[bytes | OSError] = queue.Queue(_PIECES_AHEAD)
        threading.Thread(None, self._fetch, "jaxmatch pipe", [path], daemon=True).start()

    def read(self) -> bytes:
        """Wait for the next bytes. There are none at the end."""
        while not self._has_ended:
            is_last = self._should_end()
            try:
                piece = self._pieces.get(not is_last, _PATIENCE)
            except queue.Empty:
                self._has_ended = is_last
                continue
            if isinstance(piece, OSError):
                raise piece
            self._has_ended = not piece
            return piece
        return b""

    def _fetch(self, path: Path) -> None:
        try:
            with contextlib.ExitStack() as stack:
                file = stack.enter_context(path.open("rb", 0)) if path.exists() else sys.stdin
                # Python's own buffer has a lock, which this thread must not hold at exit.
                while not self._should_end() and (piece := os.read(file.fileno(), _PIECE_BYTES)):
                    self._pieces.put(piece)
            self._pieces.put(b"")
        except OSError as error:
            self._pieces.put(error)


class LiveBytes(io.RawIOBase):
    """A file that cannot seek, of what `more` gives. A read waits only if nothing has come."""

    def __init__(self, more: Callable[[], bytes]) -> None:
        self._more, self._rest = more, b""

    def readable(self) -> bool:
        return True

    def readinto(self, out: Any) -> int:
        self._rest = self._rest or self._more()
        count = min(len(out), len(self._rest))
        out[:count], self._rest = self._rest[:count], self._rest[count:]
        return count

    def piece(self) -> bytes:
        """What has come, or else the next bytes. There are none at the end."""
        piece, self._rest = self._rest or self._more(), b""
        return piece

    def head(self, is_enough: Callable[[bytes], bool]) -> bytes:
        """The first bytes, which are still to be read; fewer than enough only if that is all."""
        while not is_enough(self._rest) and (piece := self._more()):
            self._rest += piece
        return self._rest


class LiveText(io.TextIOBase):
    """Text from a stream. A `read` gives the whole lines that have come, whatever its size."""

    def __init__(self, read: Callable[[], bytes], encoding: str) -> None:
        decoder = codecs.getincrementaldecoder(encoding)("backslashreplace")
        self._read, self._rest = read, ""
        self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)

    def read(self, size: int | None = -1) -> str:
        while "\n" not in self._rest and len(self._rest) < _LONGEST_LINE and self._more():
            pass
        return self._cut(self._rest.rfind("\n") + 1 or len(self._rest))

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        """With a `size`, nothing: a reader asks so for the end of a `read`, which is whole."""
        while size < 0 and "\n" not in self._rest and self._more():
            pass
        return self._cut(0 if size >= 0 else self._rest.find("\n") + 1 or len(self._rest))

    def _more(self) -> bool:
        piece = self._read()
        self._rest += self._decoder.decode(piece, not piece)
        return bool(piece)

    def _cut(self, count: int) -> str:
        text, self._rest = self._rest[:count], self._rest[count:]
        return text
