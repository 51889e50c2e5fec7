"""Compressed sound, decoded by range from the marks that its survey left."""

import bisect
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Track, naming_errors
from jaxmatch.readers.sound import ffmpeg, framing, joining
from jaxmatch.readers.sound.byte_sources import file_bytes
from jaxmatch.readers.sound.counting import Mark, SoundPart
from jaxmatch.readers.sound.timeline import BARE_FORMATS
from jaxmatch.readers.views import Slice

_SOUGHT_BY_BYTE = {*BARE_FORMATS, "ogg", "flac", "mpeg", "mpegts"}
_RUN_UP_SAMPLES = 1 << 13
"""Samples decoded before a range, at the least, since lossy frames depend on those before them.

It is seven frames of MP3, or eight of AAC.
"""

_PIECE_SAMPLES = 1 << 14
"""Samples gathered for each conversion to NumPy, so that a dozen or so frames share its cost."""


def joined(path: Path, parts: list[SoundPart]) -> Track:
    """The parts end to end, at the rate and with the channels that most of the sound has."""
    runs = [
        (part, run, max(end - run.start, 0))
        for part in parts
        for run, end in zip(
            part.runs, [*(r.start for r in part.runs[1:]), part.length], strict=True
        )
    ]
    with file_bytes(path) as source:
        heads = {part.span: source.at(part.span.start, framing.HEAD_BYTES) for part in parts}
    rate, channels = joining.commonest_form(
        (framing.opus_rate(heads[part.span]) or run.rate, run.channels, length / run.rate)
        for part, run, length in runs
    )
    sounds: list[tuple[RangedArray, int]] = [
        (Slice(Decoded(path, part, channels), run.start, length), run.rate)
        for part, run, length in runs
    ]
    return joining.at_one_rate(sounds, rate)


class Decoded(RangedArray):
    """A part's samples; silent in its gaps. Each read has a fresh decoder, so none stays open."""

    def __init__(self, path: Path, part: SoundPart, channels: int) -> None:
        shape = (part.length, channels) if channels > 1 else (part.length,)
        super().__init__(shape, np.dtype(np.float32))
        self._path, self._part, self._channels = path, part, channels

    def _read(self, start: int, stop: int) -> np.ndarray:
        out = np.zeros((self._channels, stop - start), np.float32)
        marks = self._part.marks
        before = marks[: bisect.bisect_right(marks, start, key=lambda mark: mark.sample)]
        findable = (mark for mark in reversed(before) if mark.byte >= 0)
        target = next(findable, None)
        ahead = (mark for mark in findable if mark.sample <= target.sample - _RUN_UP_SAMPLES)  # type: ignore[union-attr]
        run_up = next(ahead, marks[0])
        # Where a seek misses its mark, decoding from the start is slow but sure.
        attempts = [(run_up, target), None] if target and run_up is not marks[0] else [None]
        with naming_errors(self._path):
            for route in attempts:
                with ffmpeg.opened(self._path, self._part.span, self._part.track) as stream:
                    if stream and _fill(
                        out, start, _pieces(self._frames(stream, route, start, stop))
                    ):
                        return out.T if self._channels > 1 else out[0]
            raise InputError(f"the sound ends before sample {stop:,}: the file has changed")

    def _frames(
        self, stream: Any, route: tuple[Mark, Mark] | None, start: int, stop: int
    ) -> Iterator[tuple[int, Any]]:
        """Yield `(first sample, frame)` over a range, and then `(stop, None)` if all went well.

        `route` is the mark to seek to and the one to count from, or None to decode from the start.
        """
        marks = self._part.marks
        packets = _from_mark(stream, *route) if route else ffmpeg.packets(stream)
        first = route[1].packet if route else 0
        upcoming = iter(marks[bisect.bisect_left(marks, first, key=lambda mark: mark.packet) :])
        mark, sample = next(upcoming, None), 0
        for number, packet in enumerate(packets, first):
            if mark and number == mark.packet:
                if route and mark.byte >= 0 and (not packet or zlib.crc32(packet) != mark.checksum):
                    return
                sample, mark = mark.sample, next(upcoming, None)
            for frame in (packet is not None and ffmpeg.frames_of(packet)) or ():
                if sample + frame.samples > start:
                    yield sample, frame
                sample += frame.samples
            if sample >= stop:
                break
        if sample >= stop or mark is None:
            yield stop, None


def _from_mark(stream: Any, run_up: Mark, target: Mark) -> Iterator[Any]:
    """Yield the packets from `target` on, with the decoder warmed up; none if the seek misses."""
    container = stream.container
    try:
        if container.format.name in _SOUGHT_BY_BYTE:
            container.seek(run_up.byte, unsupported_byte_offset=True)
        else:
            container.seek(run_up.stamp, stream=stream)
    except require("av", "audio").FFmpegError:
        return
    packets, is_warm = ffmpeg.packets(stream), False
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
    """Join consecutive frames as `(channels, n)`. To convert each costs as much as decoding it."""
    av = require("av", "audio")
    queue, first, end = av.AudioFifo(), 0, 0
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
            queue, first = av.AudioFifo(), sample
            queue.write(frame)
        end = sample + frame.samples


def planes_of(frame: Any) -> np.ndarray:
    """A frame as `(channels, n)` floats, with full scale at 1."""
    values = frame.to_ndarray()
    if not frame.format.is_planar:
        values = values.reshape(frame.samples, -1).T
    if values.dtype.kind == "f":
        return values
    full_scale = np.float32(2.0 ** (8 * values.itemsize - 1))
    return values / full_scale - np.float32(values.dtype.kind == "u")


def _fill(out: np.ndarray, start: int, pieces: Iterable[tuple[int, np.ndarray | None]]) -> bool:
    """Copy the pieces into `out`, whose first sample is `start`. Return whether it is whole."""
    for first, planes in pieces:
        if planes is None:
            return True
        planes = planes[:, max(start - first, 0) : max(start + out.shape[1] - first, 0)]
        planes = planes if len(planes) == len(out) else planes.mean(axis=0, keepdims=True)
        out[:, max(first - start, 0) :][:, : planes.shape[1]] = planes
    return False
