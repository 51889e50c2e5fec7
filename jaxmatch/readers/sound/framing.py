"""Read what decoders overlook in a recording's framing: tags, padding and wrongly stated sizes.

Each function parses a few bytes of one container. A `span` or a `start` gives the recording's byte
offsets, since a file may be several recordings joined end to end.
"""

import io
import re
import struct
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch.readers.sound.byte_sources import KEPT_BEHIND_BYTES, ByteSource, ByteSpan

TAG = re.compile(rb"TAG|APETAGEX|ID3[\x02-\x04]|LYRICSBEGIN")
"""The start of an ID3, APE or Lyrics3 tag."""

HEAD_BYTES = 128
"""Bytes at the start of a recording that hold its stated size, or the original rate of Opus."""

_XING_FRAME_BYTES = 192
"""Bytes of an MP3's first frame that hold its Xing and LAME headers."""

_MP3_DECODER_DELAY = 529
"""Samples by which any MP3 decoder's output lags its input."""

_MIN_WAV_PLACEHOLDER_BYTES = 0x7FFF0000
"""A stated size from here up is a placeholder, if the file is shorter.

A writer to a pipe cannot go back, so it states about the largest size.
"""

_OGG_END_OF_STREAM = 4
"""The flag that the Ogg format sets on a stream's last page."""


class OggPage(NamedTuple):
    """An Ogg page's flags, and its granule position: the count of samples at its end."""

    flags: int
    granule_position: int


class FileWindow(io.RawIOBase):
    """A span of an open file, as a file of its own."""

    def __init__(self, file: Any, span: ByteSpan) -> None:
        self._file = file
        self._span = span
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
        origins = {io.SEEK_SET: start, io.SEEK_CUR: self._file.tell(), io.SEEK_END: stop}
        place = origins[whence] + offset
        return self._file.seek(min(max(place, start), stop)) - start


def id3_bytes(head: bytes) -> int:
    """Return the size of the ID3 tag that `head` starts with, without any footer, or else 0."""
    if not head.startswith(b"ID3"):
        return 0
    # The header's 10 bytes end with the size of the rest, in four big-endian digits of 7 bits.
    return 10 + sum(byte << 7 * digit for digit, byte in enumerate(reversed(head[6:10])))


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
    if not found:
        return range(0)
    flags = found[2][0]
    has_frame_count = flags & 1
    if not has_frame_count:
        return range(0)
    # The flags say which of a size, a seek table and a quality come before the encoder's name.
    skipped = sum(size for flag, size in ((2, 4), (4, 100), (8, 4)) if flags & flag)
    tag = frame[found.end() + skipped :]
    if not tag.startswith((b"LAME", b"Lavf", b"Lavc")):
        return range(0)
    is_mpeg_1 = found[1][0] & 0x08
    samples_per_frame = 1152 if is_mpeg_1 else 576
    stop = int.from_bytes(found[3]) * samples_per_frame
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
    """Return the bytes of sound that a WAV holds past its stated size; negative if it is cut short.

    A recorder that loses power leaves the size at 0, or stale, and past 4 GB it wraps round. The
    result is 0 for any other format, and 1 if the size is only a placeholder.
    """
    with path.open("rb") as file:
        file.seek(span.start)
        if not re.match(rb"RIFF....WAVE", file.read(12), re.DOTALL):
            return 0
        end = None  # Where the sound is stated to end, once its chunk is found.
        while file.tell() + 8 <= span.stop:
            name, size = struct.unpack("<4sI", file.read(8))
            if name == b"data" and end is None:
                end = file.tell() + size
                if end > span.stop:
                    return span.stop - end if size < _MIN_WAV_PLACEHOLDER_BYTES else 1
            elif end is not None:
                is_chunk = re.fullmatch(rb"[\w ]{4}", name) and file.tell() + size <= span.stop
                if TAG.match(name + size.to_bytes(4, "little")):
                    return 0
                if name == b"RIFF" or not is_chunk:
                    return 0 if _is_unpadded(file, end) else span.stop - end
            file.seek(size + size % 2, 1)
    return 0


def _is_unpadded(file: Any, end: int) -> bool:
    """Return whether a usual chunk starts at `end`, without the byte of padding that is due."""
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


def last_ogg_pages(source: ByteSource, span: ByteSpan) -> list[OggPage]:
    """Return a recording's last few Ogg pages, in order."""
    first = max(span.stop - KEPT_BEHIND_BYTES, span.start)
    tail = source.at(first, span.stop - first)
    headers = re.findall(rb"OggS\x00([\x00-\x07])(.{8})", tail, re.DOTALL)
    return [OggPage(flags[0], int.from_bytes(end, "little", signed=True)) for flags, end in headers]


def lacks_last_ogg_page(source: ByteSource, span: ByteSpan) -> bool:
    """Return whether an Ogg recording stops before the page that marks its end."""
    pages = last_ogg_pages(source, span)
    return not (pages and pages[-1].flags & _OGG_END_OF_STREAM)


def opus_rate(head: bytes) -> int | None:
    """Return the rate for Ogg Opus: the lowest of Opus's rates that covers the original's.

    FFmpeg decodes all Opus at 48 kHz, whatever it was made from, but libsndfile gives this rate.
    It is None for other formats, and where it would be 48 kHz.
    """
    found = re.match(rb"OggS.{24}OpusHead.{4}(.{4})", head, re.DOTALL)
    original = int.from_bytes(found[1], "little") if found else 0
    return next((rate for rate in (8000, 12_000, 16_000, 24_000) if 0 < original <= rate), None)


def is_plainly_whole(path: Path) -> bool:
    """Return whether libsndfile surely reads a file to its end, as a WAV whose size is right."""
    with path.open("rb") as file:
        head = file.read(4)
    if head == b"RIFF":
        return wav_excess(path, ByteSpan(0, path.stat().st_size)) <= 0
    return not re.match(rb"OggS|fLaC|ID3|\xff|\x00", head)
