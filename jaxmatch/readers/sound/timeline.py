"""Decoding a sound track's packets in order, and numbering their samples.

Neither headers nor time stamps give exact sample numbers: lengths are estimates, Matroska counts
milliseconds, and MP3 has no stamps at all. So samples are counted. Stamps serve only to notice
that sound is missing, and the count then jumps ahead, so that later sound keeps its time. In a
format with no stamps, the missing time is estimated from the bytes that gave no sound.

Files and pipes both use this, and so agree on every time.
"""

from typing import Any, NamedTuple

from jaxmatch.readers.sound import clock, ffmpeg, framing
from jaxmatch.readers.sound.byte_sources import ByteSource, ByteSpan

BARE_FORMATS = {"mp3", "aac", "ac3", "eac3", "dts"}
"""FFmpeg's names for the formats that are frames end to end, with no time stamps."""

_MAX_FILLED_SECONDS = 600
"""The longest missing stretch that is filled with silence. A longer one means a bad stamp."""

_MAX_LEAD_SECONDS = 6 * 3600
"""The most by which a video's sound may start late.

Anything later is taken for a bad stamp, such as MPEG's when it wraps round at 26 hours.
"""

_OGG_STRAY_SAMPLES = 2048
"""Samples by which any Ogg stamp may be late: a long block of Vorbis."""

_ROUNDING_SECONDS = 0.002
"""Seconds by which a stamp may be late just after damage: two of Matroska's milliseconds."""

_JITTER_SECONDS = 0.2
"""Seconds by which a stamp may be late elsewhere. Less would take a recorder's jitter for gaps."""

_SHORTFALL_SECONDS = 0.25
"""Seconds by which a stated duration or start may be off. Less would take padding for a cut."""

_TAG_SEARCH_BYTES = 200_000
"""How much of a packet that cannot be decoded is searched for a tag, to bound the time taken."""


class SoundStretch(NamedTuple):
    """From sample `start` on, the sound has this rate and so many channels.

    Samples before the first stretch are not played: an Ogg stream may start before its time 0.
    """

    start: int
    rate: int
    channels: int


class PlacedFrames(NamedTuple):
    """The sound of one packet, and its place in the track.

    Attributes:
        frames: PyAV's frames. There is at least one.
        start: The number of their first sample. Any samples skipped before it are silence.
        new_stretches: Each change of rate or channels among these frames.
        follows_break: Whether damage or missing sound comes just before them.
        fault_seconds: The time of that break, if the user should be told of it.
    """

    frames: list[Any]
    start: int
    new_stretches: list[SoundStretch]
    follows_break: bool
    fault_seconds: float | None


class TrackTimeline:
    """Decodes one sound track of one recording from its start.

    Attributes:
        length: The samples so far, with those that are missing.
        rate: The sample rate of the latest frame.
        failures: The packets and reads that have failed since the latest frame.
        is_bare: Whether the format has no time stamps.
    """

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._format = stream.container.format.name
        self._seconds_per_tick = float(stream.time_base)
        self._is_video = clock.origin(stream.container) is not None
        self.length = 0
        self.rate = stream.rate or 48_000
        self.failures = 0
        self.is_bare = self._format in BARE_FORMATS
        self._stretch: SoundStretch | None = None
        self._seconds_before_stretch = 0.0
        self._states_own_duration = True
        # The second at which the next frame is due, by the file's clock. Sound may start late.
        start = stream.container.start_time
        self._due = None if start is None else start / 1e6
        self._losses = _BareLosses()

    def place(self, packet: Any) -> PlacedFrames | None:
        """Decode the next item of `ffmpeg.packets`. Returns None if it gives no sound."""
        frames = self._decode(packet)
        if not frames:
            return None
        gap = self._losses.take_gap(frames[0]) if self.is_bare else self._stamped_gap(frames)
        follows_break = bool(gap or self.failures)
        fault_seconds = self._seconds() if follows_break and self.length else None
        if self._is_video and self._stretch is None:
            if not self._skip_late_start(frames[0]):
                fault_seconds = 0.0
        elif gap <= _MAX_FILLED_SECONDS * self.rate:
            self.length += gap
        self.failures = 0
        start = self.length
        return PlacedFrames(frames, start, self._count(frames), follows_break, fault_seconds)

    def is_cut_short(self, source: ByteSource, span: ByteSpan, head: bytes) -> bool:
        """Return whether the track has ended before it should, once all packets are placed.

        `span` is the recording's place in `source`, and `head` its first bytes. The size that a
        WAV states is not checked here.
        """
        if self.failures:
            return True
        if self._format == "ogg":
            return framing.lacks_last_ogg_page(source, span)
        if framing.stated_bytes(head) > span.stop - span.start:
            return True
        stream, container = self._stream, self._stream.container
        # A bare stream's duration is a guess, unless it has a header, which also sets a start time.
        is_guessed = self._format == "wav" or (self.is_bare and not stream.start_time)
        if is_guessed or not self._states_own_duration:
            return False
        stated = (stream.duration or 0) * self._seconds_per_tick
        if not stated and len(container.streams) == 1:
            stated = ((container.duration or 0) - (container.start_time or 0)) / 1e6
        seconds = self._seconds()
        return stated - seconds > _SHORTFALL_SECONDS + 0.001 * seconds

    def _decode(self, packet: Any) -> list[Any] | None:
        """Decode a packet, and count it among the failures if it is damaged."""
        if packet is None:
            self.failures += 1
            return None
        frames = ffmpeg.frames_of(packet)
        if self.is_bare:
            self._losses.note(packet, frames)
        is_rejected = frames is None and not framing.TAG.search(bytes(packet)[:_TAG_SEARCH_BYTES])
        if is_rejected or packet.is_corrupt:
            self.failures += 1
        return frames

    def _seconds(self) -> float:
        """Return the duration of the sound so far."""
        stretch = self._stretch
        if stretch is None:
            return 0.0
        return self._seconds_before_stretch + (self.length - stretch.start) / stretch.rate

    def _skip_late_start(self, first: Any) -> bool:
        """Skip the time by which a video's sound follows its picture, if that is believable."""
        # A track that starts beyond FFmpeg's first look gets the whole file's start and duration.
        unseen = ((first.pts or 0) - (self._stream.start_time or 0)) * self._seconds_per_tick
        self._states_own_duration = unseen <= _SHORTFALL_SECONDS
        lead = clock.lead(self._stream, first)
        if lead > _MAX_LEAD_SECONDS * first.sample_rate:
            return False
        self.length = lead
        return True

    def _count(self, frames: list[Any]) -> list[SoundStretch]:
        """Add the frames to the length, and return the stretches that begin among them."""
        new_stretches = []
        for frame in frames:
            form = frame.sample_rate, frame.layout.nb_channels
            if self._stretch is None or form != (self._stretch.rate, self._stretch.channels):
                start = self.length
                if self._stretch is None:
                    start = max(-(frame.pts or 0), 0) if self._format == "ogg" else 0
                self._seconds_before_stretch = self._seconds()
                self._stretch = SoundStretch(start, *form)
                self.rate = frame.sample_rate
                new_stretches.append(self._stretch)
            self.length += frame.samples
        return new_stretches

    def _stamped_gap(self, frames: list[Any]) -> int:
        """Return the samples missing before these frames. Demuxers drop a bad page in silence."""
        first = frames[0]
        gap = 0
        if first.pts is not None:
            second = first.pts * self._seconds_per_tick
            late = 0 if self._due is None else (second - self._due) * self.rate
            if late > max(self._tolerance(), 0.5):
                gap = round(late)
            self._due = second
        if self._due is not None:
            for frame in frames:
                self._due += frame.samples / frame.sample_rate
        return gap

    def _tolerance(self) -> float:
        """Return the samples by which a time stamp may be late with no sound missing."""
        if self._format == "flac":
            return 0
        if self._format == "ogg":
            return _OGG_STRAY_SAMPLES
        # A live recorder stamps by the wall clock, and silence put in would spoil a match.
        return self.rate * (_ROUNDING_SECONDS if self.failures else _JITTER_SECONDS)


class _BareLosses:
    """Estimates the sound that is missing from a stream with no stamps, from its bit rate."""

    def __init__(self) -> None:
        self._next_byte = 0
        self._lost_bytes = 0
        self._sound_bytes = 0
        self._sound_samples = 0
        self._has_begun = False

    def note(self, packet: Any, frames: list[Any] | None) -> None:
        """Count the bytes in or just before this packet that gave no sound."""
        if not packet.size or packet.pos is None:
            return
        if self._next_byte:
            self._lost_bytes += max(packet.pos - self._next_byte, 0)
        self._next_byte = packet.pos + packet.size
        if frames is None:
            self._lost_bytes += packet.size
            return
        # The MP3 decoder passes over zeros without a word.
        zeros = packet.size - len(bytes(packet).lstrip(b"\0"))
        self._lost_bytes += zeros
        self._sound_bytes += packet.size - zeros
        self._sound_samples += sum(frame.samples for frame in frames)

    def take_gap(self, frame: Any) -> int:
        """Return the samples lost just before `frame`, in whole frames at the mean bit rate.

        Bytes before the first frame count for nothing, since a stream may be joined anywhere.
        """
        lost_bytes, self._lost_bytes = self._lost_bytes, 0
        has_begun, self._has_begun = self._has_begun, True
        if not (lost_bytes and has_begun):
            return 0
        lost_samples = lost_bytes * self._sound_samples / self._sound_bytes
        return round(lost_samples / frame.samples) * frame.samples
