"""Make one pass over a sound track, to find its true length, its damage, and where to seek.

A `TrackTimeline` numbers the samples. Time stamps are too rough to seek to a sample by, so about
once a second the pass leaves a `Mark`: a packet's first sample, its byte offset and its checksum.
`decoded` later seeks to the byte, knows the packet by its checksum, and counts on from there.
"""

import dataclasses
import zlib
from typing import Any, NamedTuple

from jaxmatch.readers.request import Request
from jaxmatch.readers.sound import clock, ffmpeg, framing
from jaxmatch.readers.sound.byte_sources import ByteSpan, file_bytes
from jaxmatch.readers.sound.timeline import SoundStretch, TrackTimeline

_SECONDS_PER_MARK = 1
"""Seconds between marks. Closer ones waste less decoding on each read, but take more memory."""

_RANGED_QUERY_FACTOR = 16
"""A query that is read by range may have this many times `MAX_QUERY_SAMPLES`.

It is not held in memory, so this only bounds the time spent counting: 13 hours at 44.1 kHz.
"""

_MAX_VORBIS_BLOCK_SAMPLES = 8192
"""Samples in the longest block that the Vorbis specification allows."""

_VORBIS_STRAY_SAMPLES = 512
"""Samples by which FFmpeg may misplace a Vorbis packet where the block size changes.

With the usual blocks, that is (2048 - 256) / 4 = 448.
"""


class Mark(NamedTuple):
    """A packet whose first sample is known, so that decoding can start from it.

    Attributes:
        packet: Its number in the stream.
        sample: The number of its first sample.
        byte: Its offset in the recording, or -1 if it cannot be sought.
        stamp: Its time stamp, in the stream's own unit.
        checksum: Its CRC-32, which shows that a seek has found it.
    """

    packet: int
    sample: int
    byte: int
    stamp: int
    checksum: int


@dataclasses.dataclass
class SoundPart:
    """One sound track of one of the files that were joined.

    The cache stores the fields by position, so their order must stay.

    Attributes:
        span: The bytes of that file.
        track: Its number among that file's sound tracks, from 0.
        length: In samples.
        marks: About one a second, and one after each gap.
        stretches: Each change of rate or channels.
        faults: The seconds at which it is damaged.
        is_cut: Whether it ends before it should.
        has_decoder: Whether FFmpeg knows its coding.
    """

    span: ByteSpan
    track: int
    length: int = 0
    marks: list[Mark] = dataclasses.field(default_factory=list)
    stretches: list[SoundStretch] = dataclasses.field(default_factory=list)
    faults: list[float] = dataclasses.field(default_factory=list)
    is_cut: bool = False
    has_decoder: bool = True

    @classmethod
    def from_stored(cls, fields: list[Any]) -> "SoundPart":
        """Rebuild a part from the values of its fields, as the cache's JSON gives them back."""
        span, track, length, marks, stretches, faults, is_cut, has_decoder = fields
        return cls(
            span=ByteSpan(*span),
            track=track,
            length=length,
            marks=[Mark(*mark) for mark in marks],
            stretches=[SoundStretch(*stretch) for stretch in stretches],
            faults=faults,
            is_cut=is_cut,
            has_decoder=has_decoder,
        )


def by_decoding(stream: Any, part: SoundPart, request: Request) -> SoundPart:
    """Fill in `part` by decoding the whole stream. This works for any format."""
    timeline = TrackTimeline(stream)
    next_mark = 0
    last_byte = None
    for number, packet in enumerate(ffmpeg.packets(stream)):
        if (placed := timeline.place(packet)) is None:
            continue
        if placed.fault_seconds is not None:
            part.faults.append(placed.fault_seconds)
        part.stretches += placed.new_stretches
        # Only the first packet at a byte, as of an Ogg page, can be told from the others.
        is_findable = packet.pos not in (None, last_byte) and (
            timeline.is_bare or packet.pts is not None
        )
        is_due = placed.start >= next_mark and (is_findable or not part.marks)
        if is_due or placed.follows_break:
            byte, stamp = (packet.pos, packet.pts or 0) if is_findable else (-1, 0)
            part.marks.append(Mark(number, placed.start, byte, stamp, zlib.crc32(packet)))
            next_mark = placed.start + _SECONDS_PER_MARK * timeline.rate
            request.check_size(placed.start // _RANGED_QUERY_FACTOR)
        last_byte = packet.pos
    part.length = timeline.length
    if timeline.failures and not part.length:
        part.faults.append(0.0)
    with file_bytes(request.path) as source:
        head = source.at(part.span.start, framing.HEAD_BYTES)
        is_wav_cut = framing.wav_excess(request.path, part.span) < 0
        part.is_cut = is_wav_cut or timeline.is_cut_short(source, part.span, head)
    return part


def by_stamps(stream: Any, part: SoundPart, request: Request) -> SoundPart | None:
    """Fill in `part` without decoding, or return None unless the stream is intact Ogg Vorbis.

    This is five times faster. Ogg's pages have checksums and count samples. FFmpeg may misplace
    the start of a packet where the block size changes, but not its end.
    """
    if (stream.container.format.name, stream.codec_context.name) != ("ogg", "vorbis"):
        return None
    rate = stream.rate
    origin = None  # The time stamp of sample 0. Ogg's stamps count samples.
    last_byte = None
    next_mark = 0
    for number, packet in enumerate(ffmpeg.packets(stream)):
        if packet is None or (packet.size and (packet.pts is None or not packet.duration)):
            return None
        if not packet.size:
            continue
        # Where all the sound fits in one page, the last duration can be negative, and wraps round.
        if packet.duration > _MAX_VORBIS_BLOCK_SAMPLES:
            return None
        end = packet.pts + packet.duration
        if origin is None:  # The first packet only primes the decoder.
            origin = end
            video_start = clock.origin(stream.container)
            if video_start is not None and origin * stream.time_base > video_start:
                return None
            continue
        skipped = end - origin - part.length - packet.duration
        if not 0 <= skipped < _VORBIS_STRAY_SAMPLES:
            return None
        if part.length >= next_mark and packet.pos != last_byte:
            part.marks.append(Mark(number, part.length, packet.pos, packet.pts, zlib.crc32(packet)))
            next_mark = part.length + _SECONDS_PER_MARK * rate
        part.length = end - origin
        last_byte = packet.pos
    part.stretches.append(SoundStretch(max(-(origin or 0), 0), rate, stream.layout.nb_channels))
    with file_bytes(request.path) as source:
        part.is_cut = framing.lacks_last_ogg_page(source, part.span)
    return part if part.marks else None
