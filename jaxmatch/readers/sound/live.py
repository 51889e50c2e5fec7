"""Sound from a pipe, decoded as it comes, by the rules that a file is read by.

The bytes are cut into recordings by `extents` or `joints`. Uncompressed samples go to libsndfile,
and all others through FFmpeg and a `TrackTimeline`. A recording that cannot be decoded without
seeking is copied to a temporary file, and read from there once it has ended.
"""

import collections
import dataclasses
import itertools
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxmatch.errors import InputError
from jaxmatch.readers.live_pipe import LiveBytes, copy_to_file
from jaxmatch.readers.request import Request
from jaxmatch.readers.sound import (
    extents,
    faults,
    ffmpeg,
    framing,
    headers,
    joints,
    sndfile,
    sound_tracks,
)
from jaxmatch.readers.sound.byte_sources import ByteSpan, PipeBytes, pieces_until
from jaxmatch.readers.sound.decoded import planes_of
from jaxmatch.readers.sound.headers import SoundHeader
from jaxmatch.readers.sound.live_tracks import LiveTrack, SoundPiece
from jaxmatch.readers.sound.timeline import PlacedFrames, TrackTimeline

_QUIET_SECONDS = 60
"""After a warning of damage, seconds of sound with no other, so that a bad link floods no log."""

_MAX_SKIPPED_BYTES = 1 << 20
"""Bytes that are passed over in search of another recording, once a decoder has given up.

That is a minute of web radio. A stream that has not recovered by then is reported as an error.
"""

_MAX_TRAILING_FAILURES = 8
"""Packets at the end of a track that may fail because it was cut there. A cut spoils one or two."""

_MAX_TRAILING_BYTES = 1 << 16
"""Bytes that a demuxer may leave unread at the end of a recording: tags and padding."""

_INDEXED_FORMATS = ("mov", "asf", "avi", "mxf")
"""Formats whose demuxers stop at the last packet of sound, though pictures or an index follow."""

_TRIAL_FRAMES = 11
"""Frames on which libsndfile is tried. Codings that pack samples in blocks miscount so few."""


def sound_in_pipe(
    request: Request, next_piece: Callable[[], bytes], was_stopped: Callable[[], bool]
) -> Iterator[SoundPiece]:
    """Yield the samples of all the sound tracks in a pipe, as they come.

    Args:
        request: Names the pipe in warnings.
        next_piece: Waits for the pipe's next bytes, and returns none at its end.
        was_stopped: Whether the user has ended the stream. Its being cut short is then no fault.

    Raises:
        InputError: The pipe holds no sound, or a decoder has given up before its end.
    """
    return _PipeDecoder(request, PipeBytes(next_piece), was_stopped).pieces()


class _PipeDecoder:
    """Decodes the recordings in a pipe one after another, and joins them track by track."""

    def __init__(
        self, request: Request, source: PipeBytes, was_stopped: Callable[[], bool]
    ) -> None:
        self._request = request
        self._source = source
        self._was_stopped = was_stopped
        self._place = 0
        self._tracks: dict[int, LiveTrack] = {}
        self._track_count = 1
        self._left_out: set[int] = set()
        self._last_warning_seconds: float | None = None

    def pieces(self) -> Iterator[SoundPiece]:
        is_uncompressed = headers.header_at(self._source, 0) is not None
        try:
            yield from (
                self._uncompressed_recordings()
                if is_uncompressed
                else self._compressed_recordings()
            )
        except InputError:
            yield from self._flush()
            raise
        yield from self._flush()
        if not self._tracks:
            raise InputError(faults.NO_SOUND)

    def _flush(self) -> Iterator[SoundPiece]:
        for track in self._tracks.values():
            yield from track.flush()

    def _consumed(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        """Yield the pipe's next pieces, and move the current place past each."""
        for piece in pieces:
            self._advance(len(piece))
            if piece:
                yield piece

    def _advance(self, count: int) -> None:
        self._place += count
        self._source.advance_to(self._place)

    def _uncompressed_recordings(self) -> Iterator[SoundPiece]:
        """Decode a pipe that starts with an uncompressed header, one recording after another."""
        source = self._source
        while source.reaches(self._place + 1):
            start, unread = self._place, 0
            if header := headers.header_at(source, start):
                yield from self._uncompressed_recording(start, header)
                passed = extents.pieces_after_sound(source, start, header, self._place)
            else:  # The header is cut short or damaged.
                pieces = pieces_until(headers.MARK, source, start, first_match=start + 1)
                passed = ((len(piece), True) for piece in pieces)
            for size, is_unread in passed:
                self._advance(size)
                unread += size if is_unread else 0
                if unread > _MAX_SKIPPED_BYTES:
                    raise self._giving_up()
            if unread:
                self._request.warn(faults.left_unread(unread))

    def _uncompressed_recording(self, start: int, header: SoundHeader) -> Iterator[SoundPiece]:
        """Decode one recording: by libsndfile if it can take any piece, else FFmpeg or a file."""
        head = self._source.at(start, header.sound_start - start)
        self._advance(len(head))
        sound = self._consumed(extents.sound_pieces(self._source, start, header))

        def with_header(samples: bytes) -> bytes:
            content = bytearray(head + samples)
            patches = headers.patches_stating(len(samples), header, head[:4], start)
            for place, patch in patches.items():
                content[place - start : place - start + len(patch)] = patch
            return bytes(content)

        if frame_bytes := _frame_bytes(with_header, header):
            for samples in _whole_frames(sound, frame_bytes):
                yield from self._track(0).add(*sndfile.decode_bytes(with_header(samples)))
        elif head.startswith(b"RIFF"):
            yield from self._through_ffmpeg(itertools.chain([head], sound), ffmpeg.IGNORE_WAV_SIZE)
        else:
            # The chunks that describe the sound may come after it.
            rest = self._consumed(pieces_until(headers.MARK, self._source, header.sound_start))
            yield from self._through_file(itertools.chain([head], rest))
            return
        if self._place < header.sound_start + (header.size or 0):
            self._warn_of_cut()

    def _compressed_recordings(self) -> Iterator[SoundPiece]:
        """Decode a pipe of compressed recordings, one after another."""
        source, signature = self._source, joints.signature_of(self._source)
        while source.reaches(self._place + 1):
            start = self._place
            is_tag = framing.TAG.match(source.at(start, 8))
            content = self._consumed(joints.pieces_until_joint(source, start, signature))
            try:
                if framing.has_index_at_end(source, start):
                    yield from self._through_file(content)
                else:
                    yield from self._through_ffmpeg(content, ffmpeg.options_for(source, start))
            except ffmpeg.UndecodableError:
                # As in a file, one bad recording among several hides no other.
                if not self._skip(content) and (start == 0 or source.reaches(self._place + 1)):
                    raise
                if not is_tag:
                    self._warn_of_damage(self._seconds())

    def _through_file(self, content: Iterator[bytes]) -> Iterator[SoundPiece]:
        """Decode a recording that needs seeking, once all of it has come."""
        with tempfile.TemporaryDirectory() as folder:
            copy = dataclasses.replace(self._request, path=Path(folder, "recording"))
            copy_to_file(content, copy)
            tracks = sound_tracks(copy)
            self._track_count = max(self._track_count, len(tracks))
            for number, (data, rate, *_) in tracks.items():
                for samples in data.pieces():
                    yield from self._track(number).add(
                        samples.reshape(len(samples), -1), int(rate or 1)
                    )

    def _through_ffmpeg(
        self, content: Iterator[bytes], options: dict[str, str]
    ) -> Iterator[SoundPiece]:
        """Decode all the sound tracks of one recording."""
        start = self._place
        head = self._source.at(start, framing.HEAD_BYTES)
        padding = framing.mp3_end_padding(self._source, start)
        with ffmpeg.container_of(LiveBytes(lambda: next(content, b"")), options) as container:
            timelines = self._timelines(container)
            failures = yield from self._decoded(
                container, timelines, framing.opus_rate(head), padding
            )
            if container.format.name.startswith(_INDEXED_FORMATS) and not failures:
                collections.deque(content, maxlen=0)  # Consume what follows the sound.
            stopped_at = self._place
            is_followed = self._skip(content)
            if failures > _MAX_TRAILING_FAILURES or self._place - stopped_at > _MAX_TRAILING_BYTES:
                if not is_followed:
                    raise self._giving_up()
                self._warn_of_damage(self._seconds())
                return
            for number, timeline in timelines.items():
                if timeline.failures > _MAX_TRAILING_FAILURES:
                    self._warn_of_lost_track(number)
                elif timeline.is_cut_short(self._source, ByteSpan(start, self._place), head):
                    self._warn_of_cut()

    def _timelines(self, container: Any) -> dict[int, TrackTimeline]:
        """Return a timeline for each sound track that has a decoder, by its number from 0."""
        streams = dict(enumerate(container.streams.audio))
        known = {n: stream for n, stream in streams.items() if stream.codec_context is not None}
        if not known:
            raise ffmpeg.UndecodableError(ffmpeg.NO_DECODER if streams else faults.NO_SOUND)
        for number in sorted(streams.keys() - known.keys() - self._left_out):
            self._left_out.add(number)
            self._request.warn(faults.track_left_out(number, has_decoder=False))
        self._track_count = max(self._track_count, len(known))
        ffmpeg.select(list(known.values()), container)
        return {number: TrackTimeline(stream) for number, stream in known.items()}

    def _decoded(
        self,
        container: Any,
        timelines: dict[int, TrackTimeline],
        opus_rate: int | None,
        padding: range,
    ) -> Generator[SoundPiece, None, int]:
        """Yield the tracks' samples. Returns the fewest failures that any track has ended with."""
        streams = container.streams.audio
        numbers = {streams[number].index: number for number in timelines}
        # For each track, the sample of its timeline up to which sound has been given.
        reached: dict[int, int] = {}
        for packet in ffmpeg.packets(*(streams[number] for number in timelines)):
            for number in timelines if packet is None else [numbers[packet.stream.index]]:
                timeline = timelines[number]
                if placed := timeline.place(packet):
                    track = self._track(number)
                    if number not in reached:
                        reached[number], rate, channels = placed.new_stretches[0]
                        yield from track.begin(rate, channels, opus_rate)
                    yield from self._add(
                        track, placed, reached[number], _count_in(padding, packet, timeline.rate)
                    )
                    reached[number] = max(reached[number], timeline.length)
                elif timeline.failures == ffmpeg.MAX_FAULTS_IN_A_ROW:
                    fewest = min(other.failures for other in timelines.values())
                    if fewest > _MAX_TRAILING_FAILURES:
                        return fewest
                    self._warn_of_lost_track(number)
        return min(timeline.failures for timeline in timelines.values())

    def _add(
        self, track: LiveTrack, placed: PlacedFrames, reached: int, padding: int
    ) -> Iterator[SoundPiece]:
        """Add a packet's sound to a track that has been given its samples before `reached`.

        The packet's last `padding` samples are the encoder's padding, if its header is right.
        """
        if placed.fault_seconds is not None:
            self._warn_of_damage(track.seconds)
        yield from track.add_silence(max(placed.start - reached, 0))
        early = max(reached - placed.start, 0)
        left = max(sum(frame.samples for frame in placed.frames) - padding, 0)
        for frame in placed.frames:
            samples = planes_of(frame).T
            if left > early:
                yield from track.add(samples[early:left], frame.sample_rate)
            if left < len(samples):
                track.add_padding(samples[left:])
            early, left = max(early - len(samples), 0), max(left - len(samples), 0)

    def _skip(self, content: Iterator[bytes]) -> bool:
        """Pass over the rest of a recording, within a limit. Returns whether another follows."""
        limit = self._place + _MAX_SKIPPED_BYTES
        if any(self._place > limit for _ in content):
            return False
        return self._source.reaches(self._place + 1)

    def _track(self, number: int) -> LiveTrack:
        """Return the track with this number from 0, starting it if it is new."""
        if number not in self._tracks:
            name = self._request.name
            is_numbered = self._track_count > 1 or bool(self._tracks)
            self._tracks[number] = LiveTrack(f"{name}#{number + 1}" if is_numbered else name)
        return self._tracks[number]

    def _seconds(self) -> float:
        """Return the time that the sound has reached."""
        return max((track.seconds for track in self._tracks.values()), default=0.0)

    def _giving_up(self) -> InputError:
        """Return the error for a pipe whose sound cannot be decoded any further."""
        if not self._tracks:
            return InputError(faults.ALL_DAMAGED)
        return InputError(
            f"its sound cannot be decoded beyond {self._seconds():.1f} s: it is damaged, or its "
            "coding has changed. Start again, or convert it as it comes: ffmpeg -i SOURCE -f wav -"
        )

    def _warn_of_damage(self, seconds: float) -> None:
        last = self._last_warning_seconds
        if last is None or seconds - last >= _QUIET_SECONDS:
            self._last_warning_seconds = seconds
            self._request.warn(faults.damaged(seconds, is_first=last is None))

    def _warn_of_cut(self) -> None:
        if not self._was_stopped():
            self._request.warn(faults.CUT_SHORT)

    def _warn_of_lost_track(self, number: int) -> None:
        if number in self._left_out:
            return
        self._left_out.add(number)
        if number in self._tracks:
            seconds = self._tracks[number].seconds
            self._request.warn(f"sound track {number + 1} cannot be decoded beyond {seconds:.1f} s")
        else:
            self._request.warn(faults.track_left_out(number, has_decoder=True))


def _count_in(samples: range, packet: Any, rate: int) -> int:
    """Return how many of a packet's samples lie in a range, by its time stamp."""
    if not samples or packet.pts is None or not packet.duration:
        return 0
    start, stop = (
        round(t * packet.time_base * rate) for t in (packet.pts, packet.pts + packet.duration)
    )
    return max(min(stop, samples.stop) - max(start, samples.start), 0)


def _frame_bytes(with_header: Callable[[bytes], bytes], header: SoundHeader) -> int | None:
    """Return the bytes of a frame, if libsndfile can decode any number of frames on their own.

    `with_header` makes a whole recording of some bytes of sound.
    """
    if not header.is_in_place:
        return None
    size = sndfile.frame_bytes_of(with_header(bytes(4096)))
    if size is None:
        return None
    samples, _ = sndfile.decode_bytes(with_header(bytes(_TRIAL_FRAMES * size)))
    return size if len(samples) == _TRIAL_FRAMES else None


def _whole_frames(pieces: Iterable[bytes], frame_bytes: int) -> Iterator[bytes]:
    """Yield the same bytes, cut only between frames. A partial frame at the end is dropped."""
    rest = b""
    for piece in pieces:
        rest += piece
        if size := len(rest) - len(rest) % frame_bytes:
            yield rest[:size]
            rest = rest[size:]
