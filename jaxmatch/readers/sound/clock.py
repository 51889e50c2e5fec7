"""Where a video's sound starts on the clock of its picture."""

from typing import Any

from jaxmatch.extras import require
from jaxmatch.readers.sound import ffmpeg

_ENCODER_DELAY_SECONDS = 0.2
"""Seconds by which sound may precede the picture just to prime its decoder.

AAC's 1,024 samples take 0.13 s at 8 kHz.
"""


def origin(container: Any) -> float | None:
    """The time stamp, in seconds, at which a video starts; None for a file with no picture."""
    cover = require("av", "audio").stream.Disposition.attached_pic
    pictures = [stream for stream in container.streams.video if not stream.disposition & cover]
    if not pictures:
        return None
    first = (container.start_time or 0) / 1e6
    starts = [float(s.start_time * s.time_base) for s in pictures if s.start_time is not None]
    shown = min(starts, default=first)
    return shown if shown - first < _ENCODER_DELAY_SECONDS else first


def lead(stream: Any, frame: Any) -> int:
    """How long after a video's start its track's first `frame` comes, in samples."""
    start = origin(stream.container)
    if start is None or frame.pts is None:
        return 0
    return max(round((float(frame.pts * stream.time_base) - start) * frame.sample_rate), 0)


def starts_late(stream: Any) -> bool:
    """Whether a sound track starts after its picture. This uses up the stream's first packets."""
    if origin(stream.container) is None:
        return False
    decoded = (ffmpeg.frames_of(packet) for packet in ffmpeg.packets(stream) if packet is not None)
    frames = next(filter(None, decoded), None)
    return frames is not None and lead(stream, frames[0]) > 0
