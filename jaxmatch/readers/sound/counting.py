"""One pass over a sound track, which finds its true length, its damage, and where to seek.

Neither headers nor time stamps give exact sample numbers: lengths are estimates, Matroska counts
milliseconds, and MP3 has no stamps at all. So samples are counted, and packets are found again by
their place in the file and their checksum.
"""

import dataclasses
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch.readers.request import Request
from jaxmatch.readers.sound import clock, ffmpeg, framing

BARE_FORMATS = {"mp3", "aac", "ac3", "eac3", "dts"}
"""Frames end to end, with no time stamps."""


_MARK_SECONDS = 1
"""Seconds between marks. Closer ones waste less decoding on each read, but take more memory."""

_RANGED_ALLOWANCE = 16
"""A query that is read by range may have this many times `MAX_QUERY_SAMPLES`.

It is not held in memory, so this only bounds the time spent counting: 13 hours at 44.1 kHz.
"""

_LONGEST_FILLED_SECONDS = 600
"""Seconds of missing sound that are filled with silence. A longer gap is taken for a bad stamp."""

_LONGEST_LEAD_SECONDS = 6 * 3600
"""Seconds by which a video's sound may start late.

Anything later is taken for a bad stamp, such as MPEG's when it wraps round at 26 hours.
"""

_VORBIS_STRAY_SAMPLES = 512
"""Samples by which FFmpeg may misplace a Vorbis packet where the block size changes.

With the usual blocks, that is (2048 - 256) / 4 = 448.
"""

_OGG_STRAY_SAMPLES = 2048
"""Samples by which any Ogg stamp may be late: a long block of Vorbis."""


_ROUNDING_SECONDS = 0.002
"""Seconds by which a stamp may be late just after damage: two of Matroska's milliseconds."""

_JITTER_SECONDS = 0.2
"""Seconds by which it may be late elsewhere. Less would take a live recorder's jitter for gaps."""


_SHORTFALL_SECONDS = 0.25
"""Seconds by which a stated duration or start may be off. Less would take padding for a cut."""


class Mark(NamedTuple):
    """A packet whose first sample is known, so that decoding can start from it.

    Attributes:
        packet: Its number in the stream.
        sample: The number of its first sample.
        byte: Its place in the span, or -1 if it cannot be sought.
        stamp: Its time stamp, in the stream's own unit.
        checksum: Its CRC-32, which shows that a seek has found it.
    """

    packet: int
    sample: int
    byte: int
    stamp: int
    checksum: int


class SampleRun(NamedTuple):
    """From sample `start` on, the sound has this rate and so many channels.

    Samples before the first run are not played: an Ogg stream may start before its time 0.
    """

    start: int
    rate: int
    channels: int


@dataclasses.dataclass
class SoundPart:
    """One sound track of one of the files that were joined.

    Attributes:
        span: The bytes of that file.
        track: Its number among that file's sound tracks, from 0.
        length: In samples.
        marks: About one a second, and one after each gap.
        runs: Each change of rate or channels.
        faults: The seconds at which it is damaged.
        is_cut: Whether it ends before it should.
        has_decoder: Whether FFmpeg knows its coding.
    """

    span: framing.ByteSpan
    track: int
    length: int = 0
    marks: list[Mark] = dataclasses.field(default_factory=list)
    runs: list[SampleRun] = dataclasses.field(default_factory=list)
    faults: list[float] = dataclasses.field(default_factory=list)
    is_cut: bool = False
    has_decoder: bool = True

    @classmethod
    def from_stored(cls, row: list[Any]) -> "SoundPart":
        span, track, length, marks, runs, *rest = row
        marks, runs = [Mark(*mark) for mark in marks], [SampleRun(*run) for run in runs]
        return cls(framing.ByteSpan(*span), track, length, marks, runs, *rest)


def by_decoding(stream: Any, part: SoundPart, request: Request) -> SoundPart:
    """Fill in `part` by decoding the whole stream. This works for any format."""
    return _Counter(stream, part).count(request)


def by_stamps(stream: Any, part: SoundPart, request: Request) -> SoundPart | None:
    """Fill in `part` without decoding, or return None unless the stream is intact Ogg Vorbis.

    This is five times faster. Ogg's pages have checksums and count samples. FFmpeg may misplace
    the start of a packet where the block size changes, but not its end.
    """
    if (stream.container.format.name, stream.codec_context.name) != ("ogg", "vorbis"):
        return None
    origin, last_byte, next_mark, rate = None, None, 0, stream.rate
    for number, packet in enumerate(ffmpeg.packets(stream)):
        if packet is None or (packet.size and (packet.pts is None or not packet.duration)):
            return None
        if not packet.size:
            continue
        end = packet.pts + packet.duration
        if origin is None:  # The first packet only primes the decoder.
            origin, video_start = end, clock.origin(stream.container)
            if video_start is not None and origin * stream.time_base > video_start:
                return None
            continue
        if not 0 <= end - origin - part.length - packet.duration < _VORBIS_STRAY_SAMPLES:
            return None
        if part.length >= next_mark and packet.pos != last_byte:
            part.marks.append(Mark(number, part.length, packet.pos, packet.pts, zlib.crc32(packet)))
            next_mark = part.length + _MARK_SECONDS * rate
        part.length, last_byte = end - origin, packet.pos
    part.runs.append(SampleRun(max(-(origin or 0), 0), rate, stream.layout.nb_channels))
    part.is_cut = _lacks_last_page(request.path, part)
    return part if part.marks else None


def _lacks_last_page(path: Path, part: SoundPart) -> bool:
    """Whether the final Ogg page lacks flag 4, which marks the end of a stream."""
    return not any(flags & 4 for flags, _ in framing.last_ogg_pages(path, part.span)[-1:])


class _Counter:
    """Decodes a stream from its start, and fills in a `SoundPart`."""

    def __init__(self, stream: Any, part: SoundPart) -> None:
        self._stream, self._part = stream, part
        self._format = stream.container.format.name
        self._tick = float(stream.time_base)
        self._rate = stream.rate or 48_000
        # The second at which the next frame is due, by the file's clock. Sound may start late.
        start = stream.container.start_time
        self._due = None if start is None else start / 1e6
        self._is_video = clock.origin(stream.container) is not None
        self._is_unprobed = False
        self._sound_bytes = self._sound_samples = 0
        self._next_byte = 0
        self._form: tuple[int, int] | None = None

    def count(self, request: Request) -> SoundPart:
        part, is_bare = self._part, self._format in BARE_FORMATS
        next_mark, last_byte, lost, is_broken = 0, None, 0, False
        for number, packet in enumerate(ffmpeg.packets(self._stream)):
            frames = None if packet is None else ffmpeg.frames_of(packet)
            if packet is not None and is_bare:
                lost += self._lost_bytes(packet, frames)
            is_broken |= packet is not None and packet.is_corrupt
            if not frames:
                is_tag = frames is None and packet and framing.TAG.search(bytes(packet)[:200_000])
                is_broken |= frames is None and not is_tag
                continue
            gap = (
                self._bare_gap(lost, frames[0]) if is_bare else self._stamped_gap(frames, is_broken)
            )
            if (gap or is_broken) and part.length:
                part.faults.append(part.length / self._rate)
            if self._is_video and not part.runs:
                self._fill_late_start(frames[0])
            elif 0 < gap <= _LONGEST_FILLED_SECONDS * self._rate:
                part.length += gap
            byte = packet.pos
            if gap or is_broken or part.length >= next_mark:
                # Only the first packet at a byte, as of an Ogg page, can be told from the others.
                is_findable = byte not in (None, last_byte) and (is_bare or packet.pts is not None)
                if is_findable or gap or is_broken or not part.marks:
                    at, stamp = (byte, packet.pts or 0) if is_findable else (-1, 0)
                    part.marks.append(Mark(number, part.length, at, stamp, zlib.crc32(packet)))
                    next_mark = part.length + _MARK_SECONDS * self._rate
                    request.check_size(part.length // _RANGED_ALLOWANCE)
            last_byte, lost, is_broken = byte, 0, False
            self._count_frames(frames)
        part.is_cut = is_broken or self._ends_early(request.path)
        if is_broken and not part.length:
            part.faults.append(0.0)
        return part

    def _fill_late_start(self, first: Any) -> None:
        """Fill with silence the time by which a video's first sound follows its picture."""
        lead = clock.lead(self._stream, first)
        # A track that starts beyond FFmpeg's first look gets the whole file's start and duration.
        unseen = ((first.pts or 0) - (self._stream.start_time or 0)) * self._tick
        self._is_unprobed = unseen > _SHORTFALL_SECONDS
        if lead <= _LONGEST_LEAD_SECONDS * first.sample_rate:
            self._part.length = lead
        else:
            self._part.faults.append(0.0)

    def _count_frames(self, frames: list[Any]) -> None:
        part = self._part
        for frame in frames:
            form = frame.sample_rate, frame.layout.nb_channels
            if form != self._form:
                self._form = form
                is_early = self._format == "ogg" and (frame.pts or 0) < 0
                first = -frame.pts if is_early else 0
                part.runs.append(SampleRun(part.length if part.runs else first, *form))
                self._rate = frame.sample_rate
            part.length += frame.samples

    def _stamped_gap(self, frames: list[Any], is_broken: bool) -> int:
        """The samples missing before these frames. Demuxers drop a damaged page in silence."""
        first, gap = frames[0], 0
        if first.pts is not None:
            late = 0 if self._due is None else (first.pts * self._tick - self._due) * self._rate
            if late > 0.5 and late > self._tolerance(is_broken):
                gap = round(late)
            self._due = first.pts * self._tick
        if self._due is not None:
            for frame in frames:
                self._due += frame.samples / frame.sample_rate
        return gap

    def _tolerance(self, is_broken: bool) -> float:
        """The samples by which a time stamp may be late with no sound missing."""
        if self._format == "flac":
            return 0
        if self._format == "ogg":
            return _OGG_STRAY_SAMPLES
        # A live recorder stamps by the wall clock, and silence put in would spoil a match.
        return self._rate * (_ROUNDING_SECONDS if is_broken else _JITTER_SECONDS)

    def _lost_bytes(self, packet: Any, frames: list[Any] | None) -> int:
        """The bytes in or just before this packet that gave no sound."""
        if not packet.size or packet.pos is None:
            return 0
        lost = max(packet.pos - self._next_byte, 0) if self._next_byte else 0
        self._next_byte = packet.pos + packet.size
        if frames is None:
            return lost + packet.size
        # The MP3 decoder passes over zeros without a word.
        zeros = packet.size - len(bytes(packet).lstrip(b"\0"))
        self._sound_bytes += packet.size - zeros
        self._sound_samples += sum(frame.samples for frame in frames)
        return lost + zeros

    def _bare_gap(self, lost: int, frame: Any) -> int:
        """The samples, in whole frames, that `lost` bytes held at the mean bit rate so far."""
        if not lost or not self._part.length:
            return 0
        return round(lost * self._sound_samples / self._sound_bytes / frame.samples) * frame.samples

    def _ends_early(self, path: Path) -> bool:
        part, stream = self._part, self._stream
        if self._format == "ogg":
            return _lacks_last_page(path, part)
        if self._format == "wav":
            return framing.wav_excess(path, part.span) < 0
        if framing.states_more_bytes(path, part.span):
            return True
        # A bare stream's duration is a guess, unless it has a header, which also sets a start time.
        if self._format in BARE_FORMATS and not stream.start_time:
            return False
        if self._is_unprobed:
            return False
        stated = (stream.duration or 0) * self._tick
        if not stated and len(stream.container.streams) == 1:
            stated = ((stream.container.duration or 0) - (stream.container.start_time or 0)) / 1e6
        ends = [run.start for run in part.runs[1:]] + [part.length]
        seconds = sum(
            (end - run.start) / run.rate for run, end in zip(part.runs, ends, strict=False)
        )
        return stated - seconds > _SHORTFALL_SECONDS + 0.001 * seconds
