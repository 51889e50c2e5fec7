"""Read a pipe while it is still being written, and stop on request even if no data comes.

A blocking read cannot be interrupted, so `LivePipe` reads on a background thread and passes the
bytes through a queue. `LiveBytes` and `LiveText` wrap such a source as file objects for parsers.
They return what has arrived without waiting to fill a buffer, so that hits are not held back.
"""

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
from jaxmatch.readers.spool import explaining_write_errors

_PIECE_BYTES = 2**16
"""The most bytes taken in one read, which is what a pipe holds."""

_MAX_QUEUED_PIECES = 256
"""Reads that may wait in the queue: enough that a pause of 90 s holds up no CD-quality recorder."""

_POLL_SECONDS = 0.2
"""The time between two checks of whether to end: short enough that Ctrl-C seems prompt."""

_MAX_HELD_CHARACTERS = 2**12
"""How much of an unfinished line is held back to wait for its end.

A FASTA header is shorter than this, and a line of bases can be cut anywhere.
"""

_COPY_NOTICE_SECONDS = 5
"""How long a pipe is copied to a file before the user is told why no hits appear."""


def copy_to_file(pieces: Iterable[bytes], request: Request) -> None:
    """Write a pipe's bytes to `request.path`, for a format that can only be read by seeking."""
    notice_time: float | None = time.monotonic() + _COPY_NOTICE_SECONDS
    with request.path.open("wb") as file:
        for piece in pieces:
            with explaining_write_errors():
                file.write(piece)
            if notice_time is not None and time.monotonic() > notice_time:
                notice_time = None
                request.warn("its format cannot be read as it comes, so its hits wait for its end")


class LivePipe:
    """Standard input or a named pipe, which ends early once `should_end()` returns true.

    A `path` that does not exist, such as `-`, means standard input.
    """

    def __init__(self, path: Path, should_end: Callable[[], bool]) -> None:
        if not path.exists() and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError("nothing is piped to standard input: pipe a stream in, or name one")
        self._should_end = should_end
        self._has_ended = False
        self._pieces: queue.Queue[bytes | OSError] = queue.Queue(_MAX_QUEUED_PIECES)
        threading.Thread(target=self._fetch, name="jaxmatch pipe", args=[path], daemon=True).start()

    def read(self) -> bytes:
        """Wait for the next bytes and return them. Return `b""` at the end.

        After a request to end, the bytes that are already queued are still returned.
        """
        while not self._has_ended:
            is_ending = self._should_end()
            try:
                piece = self._pieces.get(block=not is_ending, timeout=_POLL_SECONDS)
            except queue.Empty:
                self._has_ended = is_ending
                continue
            if isinstance(piece, OSError):
                raise piece
            self._has_ended = not piece
            return piece
        return b""

    def _fetch(self, path: Path) -> None:
        """Queue the pipe's bytes, and then `b""` or an error. Runs on the background thread."""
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
    """A binary file that cannot seek, whose reads wait only if no bytes have arrived.

    `more` waits for the source's next bytes and returns them, or `b""` at the end.
    """

    def __init__(self, more: Callable[[], bytes]) -> None:
        self._more = more
        self._unread = b""

    def readable(self) -> bool:
        return True

    def readinto(self, out: Any) -> int:
        if not self._unread:
            self._unread = self._more()
        count = min(len(out), len(self._unread))
        out[:count] = self._unread[:count]
        self._unread = self._unread[count:]
        return count

    def piece(self) -> bytes:
        """Return all the unread bytes, waiting if there are none. Return `b""` at the end."""
        piece = self._unread or self._more()
        self._unread = b""
        return piece

    def head(self, is_enough: Callable[[bytes], bool]) -> bytes:
        """Wait until the unread bytes satisfy `is_enough` or the source ends, and peek at them."""
        while not is_enough(self._unread) and (piece := self._more()):
            self._unread += piece
        return self._unread


class LiveText(io.TextIOBase):
    """A text file that gives whole lines as soon as they arrive.

    `read` waits for the source's next bytes and returns them, or `b""` at the end.
    """

    def __init__(self, read: Callable[[], bytes], encoding: str) -> None:
        decoder = codecs.getincrementaldecoder(encoding)("backslashreplace")
        self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
        self._read = read
        self._unread = ""

    def read(self, size: int | None = -1) -> str:
        """Return all the whole lines that have arrived, whatever `size` is.

        Part of a line is returned only if the line is very long, or the source has ended.
        """
        while "\n" not in self._unread and len(self._unread) < _MAX_HELD_CHARACTERS:
            if not self._receive():
                break
        return self._take(self._unread.rfind("\n") + 1 or len(self._unread))

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        """Wait for the next line and return it. If a `size` is given, return nothing.

        A parser passes a size only to finish the last line of a `read`. Here `read` already stops
        at the end of a line, so waiting for another would only delay the parser.
        """
        if size >= 0:
            return ""
        while "\n" not in self._unread:
            if not self._receive():
                break
        return self._take(self._unread.find("\n") + 1 or len(self._unread))

    def _receive(self) -> bool:
        """Wait for more bytes and decode them. Return False if the source has ended."""
        piece = self._read()
        self._unread += self._decoder.decode(piece, final=not piece)
        return bool(piece)

    def _take(self, count: int) -> str:
        """Remove the first `count` unread characters, and return them."""
        text = self._unread[:count]
        self._unread = self._unread[count:]
        return text
