"""The bytes that really are sound in uncompressed recordings, whatever their headers say.

A stated size is right if tags, chunks or another recording follow it. Otherwise it is stale, as
when a recorder loses power, and the sound runs on to the next recording or the end of the file.
"""

import re
from typing import IO, NamedTuple

from jaxmatch.readers import cache
from jaxmatch.readers.request import Request
from jaxmatch.readers.sizes import PIECE_BYTES
from jaxmatch.readers.sound import framing, headers
from jaxmatch.readers.sound.framing import ByteSpan
from jaxmatch.readers.sound.headers import Chunking, SoundHeader, bytes_at

_PADDING_BYTES = 8
"""Fewer stray bytes than this are padding: W64 aligns its chunks to 8."""
_TAIL_BYTES = 1 << 20
"""Bytes at the end in which tags are looked for, when no size says where. Most cover art fits."""

_HEAD_BYTES = 64
"""Bytes read to see what starts at a place. Every pattern for a header or a tag fits in them."""

_METADATA = re.compile(
    framing.TAG.pattern + rb"|LIST|list|id3 |ID3 |cue |smpl|bext|iXML|axml|_PMX|JUNK|junk|levl|PEAK"
    rb"|COMM|COMT|MARK|INST|APPL|NAME|AUTH|ANNO|info|free|pakt"
)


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
    """The recordings in a file, or none if it does not start with an uncompressed container."""
    found: list[Extent] = []
    start, size = 0, request.path.stat().st_size
    with request.path.open("rb") as file:
        while start < size:
            if header := headers.header_at(file, start):
                extent, start = _extent(request, file, start, header)
                found.append(extent)
            elif found:  # A header that is cut short or damaged.
                stop = _next_recording(request, file, start + 1, size)
                found[-1] = found[-1]._replace(unread=found[-1].unread + stop - start)
                start = stop
            else:
                break
    return found


def is_ordinary(extents: list[Extent]) -> bool:
    """Whether libsndfile, given the file as it is, reads all of its sound and nothing else."""
    if len(extents) != 1:
        return not extents
    ((span, header, sound_stop, _),) = extents
    if not header.is_in_place or extents[0].excess:
        return False
    if header.is_size_heeded:
        return header.size is not None
    return span.stop + extents[0].unread - sound_stop < _PADDING_BYTES


def _extent(
    request: Request, file: IO[bytes], start: int, header: SoundHeader
) -> tuple[Extent, int]:
    """The recording at `start`, and where the next one starts."""
    size = file.seek(0, 2)
    if header.size is not None and (end := header.sound_start + header.size) <= size:
        reached = _past_metadata(file, start, end, size, header.chunking)
        following = _next_recording(request, file, reached, size)
        is_padded = following - reached < _PADDING_BYTES or (
            reached > end and _is_blank(file, ByteSpan(reached, following))
        )
        if is_padded or _starts_no_sound(bytes_at(file, end, _HEAD_BYTES)):
            unread = 0 if is_padded else following - reached
            return Extent(ByteSpan(start, reached), header, end, unread), following
    following = _next_recording(request, file, header.sound_start, size)
    sound_stop = _metadata_start(file, start, header, following)
    return Extent(ByteSpan(start, following), header, sound_stop), following


def _starts_no_sound(head: bytes) -> bool:
    """Whether a tag, a usual chunk or a compressed file starts here, or after a byte of padding."""
    return any(_METADATA.match(head, at) or framing.COMPRESSED.match(head, at) for at in (0, 1))


def _is_blank(file: IO[bytes], span: ByteSpan) -> bool:
    size = span.stop - span.start
    return size <= _TAIL_BYTES and not bytes_at(file, span.start, size).strip(b"\0")


def _next_recording(request: Request, file: IO[bytes], start: int, size: int) -> int:
    """The first byte from `start` on at which a header begins, or else `size`."""

    def scan() -> int:
        for offset in range(start, size, PIECE_BYTES):
            piece = bytes_at(file, offset, PIECE_BYTES + headers.LONGEST_MARK)
            if found := headers.MARK.search(piece):
                return offset + found.start()
        return size

    if near := headers.MARK.search(bytes_at(file, start, _HEAD_BYTES)):
        return start + near.start()
    is_long = size - start > PIECE_BYTES
    return cache.remembered(request, f"recording after {start}", scan) if is_long else scan()


def _metadata_start(file: IO[bytes], origin: int, header: SoundHeader, stop: int) -> int:
    """The first byte from which there are only tags and chunks until `stop`."""
    first = max(stop - _TAIL_BYTES, header.sound_start)
    for found in _METADATA.finditer(bytes_at(file, first, stop - first)):
        place = first + found.start()
        if _past_metadata(file, origin, place, stop, header.chunking) >= stop - 1:
            return place
    return stop


def _past_metadata(
    file: IO[bytes], origin: int, place: int, stop: int, chunking: Chunking | None
) -> int:
    """Where the tags and chunks from `place` on end, in a recording that starts at `origin`."""
    while True:
        # Some writers leave out the padding that is due.
        places = place + (origin - place) % (chunking.alignment if chunking else 1), place
        heads = (bytes_at(file, at, _HEAD_BYTES) for at in places)
        if any(headers.MARK.match(head) or framing.COMPRESSED.match(head) for head in heads):
            return place
        ends = (_tag_end(file, at) or _chunk_end(file, at, chunking) for at in places)
        end = next((end for end in ends if end and end <= stop + 1), None)
        if end is None:
            return min(place, stop)
        place = end


def _chunk_end(file: IO[bytes], place: int, chunking: Chunking | None) -> int | None:
    # W64 names its chunks by GUIDs, which may be any bytes.
    if not chunking or (
        chunking.name_bytes == 4 and not re.fullmatch(rb"[ -~]{4}", bytes_at(file, place, 4))
    ):
        return None
    body = chunking.body(file, place)
    return body.stop if body.stop >= body.start else None


def _tag_end(file: IO[bytes], place: int) -> int | None:
    """The end of an ID3, APE or Lyrics3 tag that starts at `place`."""
    head = bytes_at(file, place, 32)
    if not framing.TAG.match(head) or len(head) < 10:
        return None
    if head.startswith(b"ID3"):
        has_footer = bool(head[5] & 0x10)
        return place + framing.id3_bytes(head) + 10 * has_footer
    if head.startswith(b"APE"):
        return place + 32 + int.from_bytes(head[12:16], "little")
    if head.startswith(b"TAG"):
        is_extended = head.startswith(b"TAG+") and bytes_at(file, place + 227, 3) == b"TAG"
        return place + (227 if is_extended else 128)
    found = re.search(rb"LYRICS(200|END)", bytes_at(file, place, _TAIL_BYTES))
    return place + found.end() if found else None
