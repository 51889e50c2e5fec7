"""Decode any range of compressed sound, from the marks that `counting` left.

A mark is a packet whose first sample is known. A read finds the last mark before its range, seeks
to an earlier one so that the decoder is warmed up, and decodes until it meets the later mark's
checksum. From there it counts samples. If the seek misses, it decodes from the start.
"""

import bisect
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Track, naming_errors
from jaxmatch.readers.sound import ffmpeg, framing, joining
from jaxmatch.readers.sound.byte_sources import file_bytes
from jaxmatch.readers.sound.counting import Mark, SoundPart
from jaxmatch.readers.sound.timeline import BARE_FORMATS, SoundStretch
from jaxmatch.readers.views import Slice

_SOUGHT_BY_BYTE = {*BARE_FORMATS, "ogg", "flac", "mpeg", "mpegts"}
"""The formats in which a mark is sought by its byte offset. Others use its time stamp."""
_MIN_WARM_UP_SAMPLES = 1 << 13
"""Samples decoded before a range, at the least, since lossy frames depend on those before them.

It is seven frames of MP3, or eight of AAC.
"""

_PIECE_SAMPLES = 1 << 14
"""Samples gathered for each conversion to NumPy, so that a dozen or so frames share its cost."""


class _Seek(NamedTuple):
    """The mark to seek to, which warms the decoder up, and the later mark to count samples from."""

    warm_up: Mark
    target: Mark


def joined(path: Path, parts: list[SoundPart]) -> Track:
    """Join a track's parts, at the rate and with the channels that most of the sound has."""
    with file_bytes(path) as source:
        heads = [source.at(part.span.start, framing.HEAD_BYTES) for part in parts]
    rate, channels = joining.commonest_form(
        (framing.opus_rate(head) or stretch.rate, stretch.channels, length / stretch.rate)
        for part, head in zip(parts, heads, strict=True)
        for stretch, length in _stretch_lengths(part)
    )
    sounds: list[tuple[RangedArray, int]] = [
        (Slice(Decoded(path, part, channels), stretch.start, length), stretch.rate)
        for part in parts
        for stretch, length in _stretch_lengths(part)
    ]
    return joining.at_one_rate(sounds, rate)


def _stretch_lengths(part: SoundPart) -> Iterator[tuple[SoundStretch, int]]:
    """Yield each stretch of one rate and number of channels, with its length in samples."""
    stops = [stretch.start for stretch in part.stretches[1:]] + [part.length]
    for stretch, stop in zip(part.stretches, stops, strict=True):
        yield stretch, max(stop - stretch.start, 0)


class Decoded(RangedArray):
    """A part's samples; silent in its gaps. Each read has a fresh decoder, so none stays open."""

    def __init__(self, path: Path, part: SoundPart, channels: int) -> None:
        shape = (part.length, channels) if channels > 1 else (part.length,)
        super().__init__(shape, np.dtype(np.float32))
        self._path = path
        self._part = part
        self._channels = channels

    def _read(self, start: int, stop: int) -> np.ndarray:
        out = np.zeros((self._channels, stop - start), np.float32)
        seek = self._seek_for(start)
        # Where a seek misses its mark, decoding from the start is slow but sure.
        attempts = [seek, None] if seek else [None]
        with naming_errors(self._path):
            for attempt in attempts:
                with ffmpeg.opened(self._path, self._part.span, self._part.track) as stream:
                    if not stream:
                        continue
                    if _fill(out, start, _pieces(self._frames(stream, attempt, start, stop))):
                        return out.T if self._channels > 1 else out[0]
            raise InputError(f"the sound ends before sample {stop:,}: the file has changed")

    def _seek_for(self, start: int) -> _Seek | None:
        """Return the marks by which to reach sample `start`, or None to decode from the start."""
        marks = self._part.marks
        before = marks[: bisect.bisect_right(marks, start, key=lambda mark: mark.sample)]
        findable = (mark for mark in reversed(before) if mark.byte >= 0)
        target = next(findable, None)
        if target is None:
            return None
        for mark in findable:
            if mark.sample <= target.sample - _MIN_WARM_UP_SAMPLES:
                return None if mark is marks[0] else _Seek(mark, target)
        return None

    def _frames(
        self, stream: Any, seek: _Seek | None, start: int, stop: int
    ) -> Iterator[tuple[int, Any]]:
        """Yield `(first sample, frame)` over a range, and then `(stop, None)` if all went well.

        With no `seek`, the stream is decoded from its start.
        """
        marks = self._part.marks
        packets = _packets_after_seek(stream, seek) if seek else ffmpeg.packets(stream)
        first = seek.target.packet if seek else 0
        upcoming = iter(marks[bisect.bisect_left(marks, first, key=lambda mark: mark.packet) :])
        mark = next(upcoming, None)
        sample = 0
        for number, packet in enumerate(packets, first):
            if mark and number == mark.packet:
                if seek and mark.byte >= 0 and (not packet or zlib.crc32(packet) != mark.checksum):
                    return
                # The count is reset at each mark, which carries it across any gap.
                sample = mark.sample
                mark = next(upcoming, None)
            frames = None if packet is None else ffmpeg.frames_of(packet)
            for frame in frames or ():
                if sample + frame.samples > start:
                    yield sample, frame
                sample += frame.samples
            if sample >= stop:
                break
        if sample >= stop or mark is None:
            yield stop, None


def _packets_after_seek(stream: Any, seek: _Seek) -> Iterator[Any]:
    """Yield the packets from the target on, with the decoder warmed up; none if the seek misses."""
    warm_up, target = seek
    container = stream.container
    try:
        if container.format.name in _SOUGHT_BY_BYTE:
            container.seek(warm_up.byte, unsupported_byte_offset=True)
        else:
            container.seek(warm_up.stamp, stream=stream)
    except require("av", "audio").FFmpegError:
        return
    packets = ffmpeg.packets(stream)
    is_warm = False
    for packet in filter(None, packets):
        # After damage, a parser's count of bytes falls behind, so the packet may lie further on.
        if packet.pos is not None and packet.pos >= target.byte:
            if is_warm and zlib.crc32(packet) == target.checksum:
                yield packet
                yield from packets
                return
            if not is_warm:
                return
        ffmpeg.frames_of(packet)
        is_warm = True


def _pieces(frames: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, np.ndarray | None]]:
    """Join consecutive frames, and yield `(first sample, (channels, n) floats)`.

    Converting each frame alone would cost as much as decoding it. The None that ends a complete
    range is passed on.
    """
    av = require("av", "audio")
    queue = av.AudioFifo()
    first = end = 0  # The queue holds samples `[first, end)`.
    for sample, frame in frames:
        if frame is None or sample != end or end - first > _PIECE_SAMPLES:
            if end > first:
                yield first, planes_of(queue.read())
            first = sample
        if frame is None:
            yield sample, None
            return
        frame.pts = None
        try:
            queue.write(frame)
        except ValueError:  # Its rate, channels or sample type are new.
            if sample > first:
                yield first, planes_of(queue.read())
            queue = av.AudioFifo()
            first = sample
            queue.write(frame)
        end = sample + frame.samples


def planes_of(frame: Any) -> np.ndarray:
    """Return a frame as `(channels, n)` floats, with full scale at 1."""
    values = frame.to_ndarray()
    if not frame.format.is_planar:
        values = values.reshape(frame.samples, -1).T
    if values.dtype.kind == "f":
        return values
    full_scale = np.float32(2.0 ** (8 * values.itemsize - 1))
    midpoint = np.float32(1 if values.dtype.kind == "u" else 0)
    return values / full_scale - midpoint


def _fill(out: np.ndarray, start: int, pieces: Iterable[tuple[int, np.ndarray | None]]) -> bool:
    """Copy the pieces into `out`, whose first sample is `start`. Return whether it is whole."""
    for first, planes in pieces:
        if planes is None:
            return True
        planes = planes[:, max(start - first, 0) : max(start + out.shape[1] - first, 0)]
        if len(planes) != len(out):
            planes = planes.mean(axis=0, keepdims=True)
        offset = max(first - start, 0)
        out[:, offset : offset + planes.shape[1]] = planes
    return False
