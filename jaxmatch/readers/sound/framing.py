"""What decoders overlook: where files were joined end to end, and sizes that a header has wrong."""

import io
import itertools
import re
import struct
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch.readers.sizes import PIECE_BYTES

_ID3 = rb"ID3[\x02-\x04]\x00[\x00\x10\x20\x40\x80\xc0][\x00-\x7f]{4}[A-Z\x00][A-Z0-9\x00]{2}"
_FLAC = rb"fLaC[\x00\x80]\x00\x00\x22"
_OGG_FIRST_PAGE = rb"OggS\x00\x02\x00{8}....\x00{4}"
_WAV = rb"RIFF....WAVE(?:fmt |JUNK|bext|LIST)"
_MATROSKA = rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81\x01"
_MP4 = rb"\x00\x00\x00.ftyp(?:M4[ABV] |isom|iso[2-9]|mp4[12]|qt  |dash|3gp)"
_ASF = rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11\xa6\xd9"
_MPEG_FRAME = rb"\xff[\xe2-\xff]"
_MP3_HEADER = rb"\xff[\xe2-\xfb]..\x00{9,32}(?:Xing|Info)\x00\x00\x00"
# For a file that starts like the first pattern, the second starts another file.
_JOINS = {start: start for start in (_OGG_FIRST_PAGE, _FLAC, _WAV, _MATROSKA, _MP4, _ASF)}
_JOINS[_ID3] = _JOINS[_MPEG_FRAME] = _ID3 + b"|" + _MP3_HEADER

_LONGEST_MARK = 64
"""Bytes by which scanned pieces overlap. The longest pattern above, `_MP3_HEADER`, takes 43."""


_OGG_PAGE_BYTES = 1 << 16
"""Bytes that hold any Ogg page. The format's limit is 65,307."""

TAG = re.compile(rb"TAG|APETAGEX|ID3[\x02-\x04]|LYRICSBEGIN")
COMPRESSED = re.compile(
    b"|".join((_OGG_FIRST_PAGE, _FLAC, _MATROSKA, _MP4, _ASF, _MP3_HEADER)), re.S
)
"""The start of a compressed recording."""


class ByteSpan(NamedTuple):
    """The bytes `[start, stop)` of a file."""

    start: int
    stop: int


class FileWindow(io.RawIOBase):
    """A span of an open file, as a file of its own."""

    def __init__(self, file: Any, span: ByteSpan) -> None:
        self._file, self._span = file, span
        # FFmpeg takes a hint from the extension.
        self.name = "sound" + Path(file.name).suffix.encode("ascii", "ignore").decode()
        file.seek(span.start)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        left = max(self._span.stop - self._file.tell(), 0)
        return self._file.read(left if size < 0 else min(size, left))

    def seek(self, offset: int, whence: int = 0) -> int:
        start, stop = self._span
        place = (start, self._file.tell(), stop)[whence] + offset
        return self._file.seek(min(max(place, start), stop)) - start


def spans_of(path: Path) -> list[ByteSpan]:
    """The files that were joined to make this one. Most often there is one."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(_LONGEST_MARK)
        mark = next((_JOINS[start] for start in _JOINS if re.match(start, head, re.DOTALL)), None)
        starts = [0]
        for offset in range(0, size if mark else 0, PIECE_BYTES):
            file.seek(offset)
            for found in re.finditer(mark or b"", file.read(PIECE_BYTES + _LONGEST_MARK), re.S):
                place = offset + found.start()
                if place > starts[-1] and not _is_within_header(file, starts[-1], place):
                    starts.append(place)
    return [ByteSpan(*pair) for pair in itertools.pairwise([*starts, size])]


def _is_within_header(file: Any, start: int, place: int) -> bool:
    """Whether a mark at `place` is part of the header at `start`: a second tag or Ogg stream."""
    file.seek(start)
    head = file.read(512)
    if head.startswith(b"ID3"):
        return place <= start + id3_bytes(head) + 10
    if head.startswith(b"OggS"):
        file.seek(start)
        pages = re.findall(rb"OggS\x00(.)", file.read(min(place - start, 4096)), re.DOTALL)
        return set(pages) == {b"\x02"} and place - start < 4096
    return False


def id3_bytes(head: bytes) -> int:
    """The size of the ID3 tag that `head` starts with, if any."""
    size = sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1]))
    return 10 + size if head.startswith(b"ID3") else 0


def is_adts(path: Path, span: ByteSpan) -> bool:
    """Whether a span is bare frames of AAC."""
    with path.open("rb") as file:
        file.seek(span.start)
        file.seek(span.start + id3_bytes(file.read(10)))
        return bool(re.match(rb"\xff[\xf0\xf1\xf8\xf9]", file.read(2)))


def wav_excess(path: Path, span: ByteSpan) -> int:
    """The bytes of sound that a WAV holds past the size it states; negative if it is cut short.

    A recorder that loses power leaves the size at 0, or stale, and past 4 GB it wraps round.
    """
    with path.open("rb") as file:
        file.seek(span.start)
        if not re.match(rb"RIFF....WAVE", file.read(12), re.DOTALL):
            return 0
        end = None
        while file.tell() + 8 <= span.stop:
            name, size = struct.unpack("<4sI", file.read(8))
            if name == b"data" and end is None:
                end = file.tell() + size
                if end > span.stop:
                    # A writer to a pipe cannot go back, so it states about the largest size.
                    return span.stop - end if size < 0x7FFF0000 else 1
            elif end is not None:
                is_chunk = re.fullmatch(rb"[\w ]{4}", name) and file.tell() + size <= span.stop
                if TAG.match(name + size.to_bytes(4, "little")):
                    return 0
                if name == b"RIFF" or not is_chunk:
                    return 0 if _is_unpadded(file, end) else span.stop - end
            file.seek(size + size % 2, 1)
    return 0


def _is_unpadded(file: Any, end: int) -> bool:
    """Whether a usual chunk follows data of odd size without the byte of padding that is due."""
    file.seek(end)
    return file.read(4).lower() in (b"list", b"id3 ", b"cue ")


def states_more_bytes(path: Path, span: ByteSpan) -> bool:
    """Whether an AVI's or a Matroska file's header gives it more bytes than it has."""
    with path.open("rb") as file:
        file.seek(span.start)
        head = file.read(128)
    stated = 0
    if found := re.match(rb"RIFF(....)AVI ", head, re.DOTALL):
        stated = int.from_bytes(found[1], "little") % 0xFFFFFFFF
    # A live stream states all ones, which this pattern does not match.
    elif found := re.match(rb"\x1a\x45\xdf\xa3.*?\x18\x53\x80\x67\x01\x00(.{6})", head, re.DOTALL):
        stated = int.from_bytes(found[1], "big")
    return stated > span.stop - span.start


def last_ogg_pages(path: Path, span: ByteSpan) -> list[tuple[int, int]]:
    """The flags and the granule position of the last few pages."""
    with path.open("rb") as file:
        file.seek(max(span.stop - 2 * _OGG_PAGE_BYTES, span.start))
        tail = file.read(span.stop - file.tell())
    headers = re.findall(rb"OggS\x00([\x00-\x07])(.{8})", tail, re.DOTALL)
    return [(flags[0], int.from_bytes(end, "little", signed=True)) for flags, end in headers]


def opus_rate(path: Path, span: ByteSpan) -> int | None:
    """The rate at which libsndfile gives Ogg Opus: the lowest of Opus's that covers the original.

    None for other formats, and where that rate is 48 kHz.
    """
    with path.open("rb") as file:
        file.seek(span.start)
        found = re.match(rb"OggS.{24}OpusHead.{4}(.{4})", file.read(64), re.DOTALL)
    original = int.from_bytes(found[1], "little") if found else 0
    return next((rate for rate in (8000, 12_000, 16_000, 24_000) if 0 < original <= rate), None)


def is_plainly_whole(path: Path) -> bool:
    """Whether a file is a WAV whose size is right, or another that libsndfile reads to its end."""
    with path.open("rb") as file:
        head = file.read(4)
    if head == b"RIFF":
        return wav_excess(path, ByteSpan(0, path.stat().st_size)) <= 0
    return not re.match(rb"OggS|fLaC|ID3|\xff|\x00", head)
