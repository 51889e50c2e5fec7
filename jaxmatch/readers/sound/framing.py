"""What decoders overlook in a recording's framing: tags, and sizes that a header has wrong."""

import io
import re
import struct
from pathlib import Path
from typing import Any

from jaxmatch.readers.sound.byte_sources import KEPT_BEHIND_BYTES, ByteSource, ByteSpan

TAG = re.compile(rb"TAG|APETAGEX|ID3[\x02-\x04]|LYRICSBEGIN")
"""The start of an ID3, APE or Lyrics3 tag."""

HEAD_BYTES = 128
"""Bytes at the start of a recording that hold its stated size, or the original rate of Opus."""

_XING_FRAME_BYTES = 192
"""Bytes of an MP3's first frame that hold its Xing and LAME headers."""

_MP3_DECODER_DELAY = 529
"""Samples by which any MP3 decoder's output lags its input."""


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


def id3_bytes(head: bytes) -> int:
    """The size of the ID3 tag that `head` starts with, if any."""
    size = sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1]))
    return 10 + size if head.startswith(b"ID3") else 0


def is_adts(source: ByteSource, start: int) -> bool:
    """Return whether the recording that begins at `start` is bare frames of AAC."""
    first_frame = start + id3_bytes(source.at(start, 10))
    return bool(re.match(rb"\xff[\xf0\xf1\xf8\xf9]", source.at(first_frame, 2)))


def mp3_end_padding(source: ByteSource, start: int) -> range:
    """Return the samples that an MP3's LAME header marks as the encoder's padding, if it has one.

    They are numbered as FFmpeg stamps the frames. FFmpeg drops them only if it can learn the
    file's size, which a pipe does not have.
    """
    frame = source.at(start + id3_bytes(source.at(start, 10)), _XING_FRAME_BYTES)
    found = re.match(rb"\xff(.)..\x00{9,32}(?:Xing|Info)\0\0\0(.)(....)", frame, re.DOTALL)
    if not found or not found[2][0] & 1:
        return range(0)
    # The flags say which of a size, a seek table and a quality come before the encoder's name.
    skipped = sum(size for flag, size in ((2, 4), (4, 100), (8, 4)) if found[2][0] & flag)
    tag = frame[found.end() + skipped :]
    if not tag.startswith((b"LAME", b"Lavf", b"Lavc")):
        return range(0)
    is_mpeg_1 = found[1][0] & 0x08
    stop = int.from_bytes(found[3]) * (1152 if is_mpeg_1 else 576)
    padding = int.from_bytes(tag[22:24]) & 0xFFF
    return range(stop - padding + _MP3_DECODER_DELAY, stop)


def has_index_at_end(source: ByteSource, start: int) -> bool:
    """Return whether an MP4 has its samples before the index that is needed to decode them."""
    if source.at(start + 4, 4) != b"ftyp":
        return False
    place = start
    while len(box := source.at(place, 8)) == 8:
        size, name = struct.unpack(">I4s", box)
        if name in (b"moov", b"mdat") or size < 8:
            return name == b"mdat"
        place += size
    return False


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


def stated_bytes(head: bytes) -> int:
    """Return the size that an AVI or a Matroska file states in its `head`, or 0 if none."""
    if found := re.match(rb"RIFF(....)AVI ", head, re.DOTALL):
        return int.from_bytes(found[1], "little") % 0xFFFFFFFF
    # A live stream states all ones, which this pattern does not match.
    if found := re.match(rb"\x1a\x45\xdf\xa3.*?\x18\x53\x80\x67\x01\x00(.{6})", head, re.DOTALL):
        return int.from_bytes(found[1], "big")
    return 0


def last_ogg_pages(source: ByteSource, span: ByteSpan) -> list[tuple[int, int]]:
    """Return the flags and the granule position of each of a recording's last few pages."""
    first = max(span.stop - KEPT_BEHIND_BYTES, span.start)
    tail = source.at(first, span.stop - first)
    headers = re.findall(rb"OggS\x00([\x00-\x07])(.{8})", tail, re.DOTALL)
    return [(flags[0], int.from_bytes(end, "little", signed=True)) for flags, end in headers]


def lacks_last_ogg_page(source: ByteSource, span: ByteSpan) -> bool:
    """Return whether the final Ogg page lacks flag 4, which marks the end of a stream."""
    return not any(flags & 4 for flags, _ in last_ogg_pages(source, span)[-1:])


def opus_rate(head: bytes) -> int | None:
    """Return the rate for Ogg Opus: the lowest of Opus's rates that covers the original's.

    FFmpeg decodes all Opus at 48 kHz, whatever it was made from, but libsndfile gives this rate.
    It is None for other formats, and where it would be 48 kHz.
    """
    found = re.match(rb"OggS.{24}OpusHead.{4}(.{4})", head, re.DOTALL)
    original = int.from_bytes(found[1], "little") if found else 0
    return next((rate for rate in (8000, 12_000, 16_000, 24_000) if 0 < original <= rate), None)


def is_plainly_whole(path: Path) -> bool:
    """Whether a file is a WAV whose size is right, or another that libsndfile reads to its end."""
    with path.open("rb") as file:
        head = file.read(4)
    if head == b"RIFF":
        return wav_excess(path, ByteSpan(0, path.stat().st_size)) <= 0
    return not re.match(rb"OggS|fLaC|ID3|\xff|\x00", head)
