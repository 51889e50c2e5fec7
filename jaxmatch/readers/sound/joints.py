"""Where one compressed recording ends and the next begins, in files joined end to end.

Decoders stop at a joint, or carry on with the wrong settings. So the bytes are cut wherever the
signature that the first recording starts with appears again, and each part is decoded afresh.
Uncompressed recordings state their size, and `extents` finds their joints.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from jaxmatch.readers.sound.byte_sources import (
    SIGNATURE_BYTES,
    ByteSource,
    ByteSpan,
    file_bytes,
    pieces_until,
)
from jaxmatch.readers.sound.framing import id3_bytes

_ID3 = rb"ID3[\x02-\x04]\x00[\x00\x10\x20\x40\x80\xc0][\x00-\x7f]{4}[A-Z\x00][A-Z0-9\x00]{2}"
_FLAC = rb"fLaC[\x00\x80]\x00\x00\x22"
_OGG_FIRST_PAGE = rb"OggS\x00\x02\x00{8}....\x00{4}"
_WAV = rb"RIFF....WAVE(?:fmt |JUNK|bext|LIST)"
_MATROSKA = rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81\x01"
_MP4 = rb"\x00\x00\x00.ftyp(?:M4[ABV] |isom|iso[2-9]|mp4[12]|qt  |dash|3gp)"
_ASF = rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11\xa6\xd9"
_MPEG_FRAME = rb"\xff[\xe2-\xff]"
_MP3_HEADER = rb"\xff[\xe2-\xfb]..\x00{9,32}(?:Xing|Info)\x00\x00\x00"

# For bytes that start like a key, its value is the signature of each later recording.
_SIGNATURES = {start: start for start in (_OGG_FIRST_PAGE, _FLAC, _WAV, _MATROSKA, _MP4, _ASF)}
_SIGNATURES[_ID3] = _SIGNATURES[_MPEG_FRAME] = _ID3 + b"|" + _MP3_HEADER

_OGG_HEADER_BYTES = 4096
"""Bytes within which all the first pages of a multiplexed Ogg file lie."""

COMPRESSED = re.compile(
    b"|".join((_OGG_FIRST_PAGE, _FLAC, _MATROSKA, _MP4, _ASF, _MP3_HEADER)), re.DOTALL
)
"""The start of a compressed recording."""


def signature_of(source: ByteSource) -> re.Pattern[bytes] | None:
    """Return the pattern that starts each later recording, or None if the format has none."""
    head = source.at(0, SIGNATURE_BYTES)
    for start, signature in _SIGNATURES.items():
        if re.match(start, head, re.DOTALL):
            return re.compile(signature, re.DOTALL)
    return None


def pieces_until_joint(
    source: ByteSource, start: int, signature: re.Pattern[bytes] | None
) -> Iterator[bytes]:
    """Yield the bytes of the recording that begins at `start`, as they become available."""
    return pieces_until(signature, source, start, first_match=_header_stop(source, start))


def spans_of(path: Path) -> list[ByteSpan]:
    """Return the recordings that were joined to make a file. Most often there is one."""
    with file_bytes(path) as source:
        signature = signature_of(source)
        if signature is None:
            return [ByteSpan(0, source.size)]
        spans, start = [], 0
        while start < source.size:
            stop = start + sum(map(len, pieces_until_joint(source, start, signature)))
            spans.append(ByteSpan(start, stop))
            start = stop
    return spans


def _header_stop(source: ByteSource, start: int) -> int:
    """Return the first place at which a signature would begin another recording.

    Before it, one is part of this recording's header: the MP3 header after an ID3 tag, or the
    first page of another track of the same Ogg file.
    """
    head = source.at(start, 10)
    if head.startswith(b"ID3"):
        return start + id3_bytes(head) + 11  # The tag may have a footer of 10 bytes.
    place = start
    while place - start < _OGG_HEADER_BYTES and source.at(place, 6) == b"OggS\x00\x02":
        segment_count = int.from_bytes(source.at(place + 26, 1))
        place += 27 + segment_count + sum(source.at(place + 27, segment_count))
    return max(place, start + 1)
