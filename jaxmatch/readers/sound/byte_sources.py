"""Bytes addressed by their place, from a file or from a pipe.

The rules that find headers, tags and joints are written once, over `ByteSource`. A file answers
them by seeking. A pipe answers from a buffer, and waits only for the bytes that a rule asks about.
"""

import abc
import contextlib
import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from jaxmatch.readers.sizes import PIECE_BYTES

_MAX_LOOKAHEAD_BYTES = 1 << 24
"""How far a pipe is read ahead to answer one question. Tags with cover art fit within it."""

KEPT_BEHIND_BYTES = 1 << 17
"""Bytes that a pipe keeps after they have been decoded: two Ogg pages of the largest size."""

SIGNATURE_BYTES = 64
"""Bytes that hold any pattern for the start of a header or a tag. The longest, MP3's, takes 43."""


class ByteSpan(NamedTuple):
    """The bytes `[start, stop)` of a file or a pipe."""

    start: int
    stop: int


class ByteSource(abc.ABC):
    """A sequence of bytes whose length may not be known yet."""

    @abc.abstractmethod
    def at(self, place: int, count: int) -> bytes:
        """Return `count` bytes from `place`, or fewer if the source ends first."""

    @abc.abstractmethod
    def ready_at(self, place: int, least: int, most: int) -> bytes:
        """Return up to `most` bytes from `place`, waiting only until there are `least`."""

    def reaches(self, place: int) -> bool:
        """Return whether the source has at least `place` bytes."""
        return place <= 0 or bool(self.at(place - 1, 1))


class FileBytes(ByteSource):
    """The bytes of an open file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.size = file.seek(0, os.SEEK_END)

    def at(self, place: int, count: int) -> bytes:
        # A damaged header may give a place too large for the system to seek to.
        self._file.seek(min(place, self.size))
        return self._file.read(count)

    def ready_at(self, place: int, least: int, most: int) -> bytes:
        return self.at(place, most)


@contextlib.contextmanager
def file_bytes(path: Path) -> Iterator[FileBytes]:
    """Open a file as a `ByteSource`."""
    with path.open("rb") as file:
        yield FileBytes(file)


class PipeBytes(ByteSource):
    """The bytes of a pipe, from a little before the place that decoding has reached.

    A place more than `_MAX_LOOKAHEAD_BYTES` beyond that reads as if the pipe had ended, so a
    damaged size in a header cannot fill the memory.

    Args:
        next_piece: Waits for the pipe's next bytes, and returns none at its end.
    """

    def __init__(self, next_piece: Callable[[], bytes]) -> None:
        self._next_piece = next_piece
        self._buffer = bytearray()
        self._buffer_start = 0

    def at(self, place: int, count: int) -> bytes:
        if place - self._buffer_start > _MAX_LOOKAHEAD_BYTES:
            return b""
        return self.ready_at(place, count, count)

    def ready_at(self, place: int, least: int, most: int) -> bytes:
        first = place - self._buffer_start
        assert first >= 0, "those bytes have been dropped"
        while len(self._buffer) < first + least and (piece := self._next_piece()):
            self._buffer += piece
        return bytes(self._buffer[first : first + most])

    def advance_to(self, place: int) -> None:
        """Note that decoding has reached `place`, so that bytes well before it can be dropped."""
        dropped = max(place - KEPT_BEHIND_BYTES - self._buffer_start, 0)
        del self._buffer[:dropped]
        self._buffer_start += dropped


def pieces_until(
    signature: re.Pattern[bytes] | None,
    source: ByteSource,
    start: int,
    stop: float = math.inf,
    first_match: int = 0,
) -> Iterator[bytes]:
    """Yield the bytes from `start` until a match of `signature`, until `stop`, or until the end.

    Pieces are yielded as they become available. A match before `first_match` is ignored.
    """
    place, is_last = start, False
    while place < stop and not is_last:
        most = int(min(stop - place, PIECE_BYTES)) + SIGNATURE_BYTES
        window = source.ready_at(place, SIGNATURE_BYTES + 1, most)
        if found := signature and signature.search(window, max(first_match - place, 0)):
            size, is_last = found.start(), True
        elif len(window) <= SIGNATURE_BYTES:
            size, is_last = len(window), True
        else:
            # A signature may begin in the last few bytes, so those wait for the next window.
            size = len(window) - SIGNATURE_BYTES
        if piece := window[: int(min(size, stop - place))]:
            yield piece
        place += len(piece)
