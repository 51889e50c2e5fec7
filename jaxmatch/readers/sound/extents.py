"""Find the bytes that really are sound in uncompressed recordings, whatever their headers say.

A stated size is right if tags, chunks or another recording follow it. Otherwise it is stale, as
when a recorder loses power, and the sound runs on to the next recording or the end of the file.

`extents_of` applies this rule to a file, where it can jump to a stated end. `sound_pieces` and
`pieces_after_sound` apply it to a pipe, going forwards only. A "place" is a byte offset.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxmatch.readers import cache
from jaxmatch.readers.request import Request
from jaxmatch.readers.sizes import PIECE_BYTES
from jaxmatch.readers.sound import framing, headers, joints
from jaxmatch.readers.sound.byte_sources import (
    SIGNATURE_BYTES,
    ByteSource,
    ByteSpan,
    FileBytes,
    file_bytes,
    pieces_until,
)
from jaxmatch.readers.sound.headers import Chunking, SoundHeader

_PADDING_BYTES = 8
"""Fewer stray bytes than this are padding: W64 aligns its chunks to 8."""
_TAIL_BYTES = 1 << 20
"""Bytes at the end in which tags are looked for, when no size says where. Most cover art fits."""

_METADATA = re.compile(
    framing.TAG.pattern + rb"|LIST|list|id3 |ID3 |cue |smpl|bext|iXML|axml|_PMX|JUNK|junk|levl|PEAK"
    rb"|COMM|COMT|MARK|INST|APPL|NAME|AUTH|ANNO|info|free|pakt"
)
"""The start of a tag, or the name of a chunk that commonly follows the sound."""


class Extent(NamedTuple):
    """One of the recordings that were joined to make a file. Most often there is one.

    Attributes:
        span: Its bytes, with its chunks and tags.
        header: What it says of itself.
        sound_stop: The byte at which its sound really ends.
        unread: The bytes after `span` that are neither sound, tags nor padding.
    """

    span: ByteSpan
    header: SoundHeader
    sound_stop: int
    unread: int = 0

    @property
    def size(self) -> int:
        """The bytes of sound."""
        return self.sound_stop - self.header.sound_start

    @property
    def excess(self) -> int:
        """The bytes of sound past the stated size; negative if it is cut short."""
        return 0 if self.header.size is None else self.size - self.header.size


def extents_of(request: Request) -> list[Extent]:
    """Return the recordings in a file, or none if it does not start as an uncompressed one."""
    found: list[Extent] = []
    start = 0
    with file_bytes(request.path) as source:
        while start < source.size:
            if header := headers.header_at(source, start):
                extent, start = _extent(request, source, start, header)
                found.append(extent)
            elif found:  # A header that is cut short or damaged.
                stop = _next_recording(request, source, start + 1)
                found[-1] = found[-1]._replace(unread=found[-1].unread + stop - start)
                start = stop
            else:
                break
    return found


def is_ordinary(extents: list[Extent]) -> bool:
    """Return whether libsndfile, given the file as it is, reads all its sound and nothing else."""
    if len(extents) != 1:
        return not extents
    (extent,) = extents
    if not extent.header.is_in_place or extent.excess:
        return False
    if extent.header.is_size_heeded:
        return extent.header.size is not None
    return extent.span.stop + extent.unread - extent.sound_stop < _PADDING_BYTES


def sound_pieces(source: ByteSource, start: int, header: SoundHeader) -> Iterator[bytes]:
    """Yield the bytes of sound of the recording that begins at `start`, as they come."""
    place = header.sound_start
    if header.size is not None:
        for piece in pieces_until(headers.MARK, source, place, place + header.size):
            place += len(piece)
            yield piece
        if place < header.sound_start + header.size or _is_end_right(source, start, header):
            return
    for piece in pieces_until(headers.MARK, source, place):
        span = ByteSpan(place, place + len(piece))
        sound_stop = _trailer_start(source, start, span, header.chunking)
        yield piece[: sound_stop - place]
        if sound_stop < span.stop:
            return
        place = span.stop


def pieces_after_sound(
    source: ByteSource, start: int, header: SoundHeader, sound_stop: int
) -> Iterator[tuple[int, bool]]:
    """Go from the end of a recording's sound to the next recording, or the end of the source.

    Yields:
        The size of each piece that is passed over, and whether it is unread: neither a tag, a
        chunk nor padding.
    """
    reached = _past_metadata(source, start, sound_stop, header.chunking)
    is_padded = _is_padding(source, sound_stop, reached)
    yield reached - sound_stop, False
    for piece in pieces_until(headers.MARK, source, reached):
        yield len(piece), not is_padded


def _extent(
    request: Request, source: FileBytes, start: int, header: SoundHeader
) -> tuple[Extent, int]:
    """Return the recording at `start`, and where the next one starts."""
    if header.size is not None and _is_end_right(source, start, header):
        end = header.sound_start + header.size
        reached = _past_metadata(source, start, end, header.chunking)
        following = _next_recording(request, source, reached)
        unread = 0 if _is_padding(source, end, reached) else following - reached
        return Extent(ByteSpan(start, reached), header, end, unread), following
    following = _next_recording(request, source, header.sound_start)
    tail = ByteSpan(max(following - _TAIL_BYTES, header.sound_start), following)
    sound_stop = _trailer_start(source, start, tail, header.chunking)
    return Extent(ByteSpan(start, following), header, sound_stop), following


def _is_end_right(source: ByteSource, start: int, header: SoundHeader) -> bool:
    """Return whether the sound ends where the header says: what follows there is not sound."""
    end = header.sound_start + (header.size or 0)
    if not source.reaches(end):
        return False
    # There may be one byte of padding before a tag, a usual chunk or a compressed file.
    head = source.at(end, SIGNATURE_BYTES)
    if any(_METADATA.match(head, at) or joints.COMPRESSED.match(head, at) for at in (0, 1)):
        return True
    return _is_padding(source, end, _past_metadata(source, start, end, header.chunking))


def _is_padding(source: ByteSource, sound_stop: int, metadata_stop: int) -> bool:
    """Return whether only padding lies between `metadata_stop` and the next recording or the end.

    A long stretch of zeros counts as padding only after metadata. Directly after the sound, it
    may be silence.
    """
    max_bytes = _TAIL_BYTES if metadata_stop > sound_stop else _PADDING_BYTES - 1
    size = 0
    is_blank = True
    for piece in pieces_until(headers.MARK, source, metadata_stop, metadata_stop + max_bytes + 1):
        size += len(piece)
        is_blank = is_blank and not piece.strip(b"\0")
        if size >= _PADDING_BYTES and not is_blank:
            return False
    return size <= max_bytes


def _trailer_start(
    source: ByteSource, start: int, span: ByteSpan, chunking: Chunking | None
) -> int:
    """Return the first place in `span` from which only tags and chunks follow, or else its stop.

    They must reach the next recording or the end of the source, but for a byte of padding.
    """
    # A tag's name may begin in the span and end beyond it.
    content = source.at(span.start, span.stop - span.start + SIGNATURE_BYTES)
    for found in _METADATA.finditer(content):
        place = span.start + found.start()
        if place >= span.stop:
            break
        reached = _past_metadata(source, start, place, chunking, _TAIL_BYTES)
        if sum(map(len, pieces_until(headers.MARK, source, reached, reached + 2))) <= 1:
            return place
    return span.stop


def _next_recording(request: Request, source: FileBytes, start: int) -> int:
    """Return the first byte from `start` on at which a header begins, or else the file's size."""

    def scan() -> int:
        return start + sum(map(len, pieces_until(headers.MARK, source, start)))

    if near := headers.MARK.search(source.at(start, SIGNATURE_BYTES)):
        return start + near.start()
    is_long = source.size - start > PIECE_BYTES
    return cache.remembered(request, f"recording after {start}", scan) if is_long else scan()


def _past_metadata(
    source: ByteSource,
    start: int,
    place: int,
    chunking: Chunking | None,
    max_bytes: float = math.inf,
) -> int:
    """Return where the tags and chunks from `place` on end, in a recording that begins at `start`.

    Any that would end more than `max_bytes` bytes after `place` are not counted.
    """
    limit = place + max_bytes
    while True:
        # Some writers leave out the padding that is due.
        places = place + (start - place) % (chunking.alignment if chunking else 1), place
        heads = (source.at(at, SIGNATURE_BYTES) for at in places)
        if any(headers.MARK.match(head) or joints.COMPRESSED.match(head) for head in heads):
            return place
        ends = (_tag_end(source, at) or _chunk_end(source, at, chunking) for at in places)
        # The last chunk's size may count a byte of padding that was not written.
        end = next((end for end in ends if end and end <= limit and source.reaches(end - 1)), None)
        if end is None:
            return place
        if not source.reaches(end):
            return end - 1
        place = end


def _chunk_end(source: ByteSource, place: int, chunking: Chunking | None) -> int | None:
    """Return the end of a chunk that starts at `place`, if one could."""
    if not chunking:
        return None
    # W64 names its chunks by GUIDs, which may be any bytes.
    if chunking.name_bytes == 4 and not re.fullmatch(rb"[ -~]{4}", source.at(place, 4)):
        return None
    body = chunking.body(source, place)
    return body.stop if body.stop >= body.start else None


def _tag_end(source: ByteSource, place: int) -> int | None:
    """Return the end of an ID3, APE or Lyrics3 tag that starts at `place`, if one does."""
    head = source.at(place, 32)
    if not framing.TAG.match(head) or len(head) < 10:
        return None
    if head.startswith(b"ID3"):
        footer_bytes = 10 if head[5] & 0x10 else 0
        return place + framing.id3_bytes(head) + footer_bytes
    if head.startswith(b"APE"):
        return place + 32 + int.from_bytes(head[12:16], "little")
    if head.startswith(b"TAG"):
        is_extended = head.startswith(b"TAG+") and source.at(place + 227, 3) == b"TAG"
        return place + (227 if is_extended else 128)
    found = re.search(rb"LYRICS(200|END)", source.at(place, _TAIL_BYTES))
    return place + found.end() if found else None
