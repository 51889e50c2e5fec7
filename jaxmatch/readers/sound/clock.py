"""Find where a video's sound starts on the clock of its picture.

Times in a video are counted from its start, so sound that starts late is preceded by silence.
Containers, streams and frames here are PyAV's.
"""

from typing import Any

from jaxmatch.extras import require
from jaxmatch.readers.sound import ffmpeg

_ENCODER_DELAY_SECONDS = 0.2
"""Seconds by which sound may precede the picture just to prime its decoder.

AAC's 1,024 samples take 0.13 s at 8 kHz.
"""


def origin(container: Any) -> float | None:
    """Return the time stamp, in seconds, at which a video starts, or None if it has no picture."""
    cover_art = require("av", "audio").stream.Disposition.attached_pic
    pictures = [stream for stream in container.streams.video if not stream.disposition & cover_art]
    if not pictures:
        return None
    file_start = (container.start_time or 0) / 1e6
    starts = [float(s.start_time * s.time_base) for s in pictures if s.start_time is not None]
    picture_start = min(starts, default=file_start)
    return picture_start if picture_start - file_start < _ENCODER_DELAY_SECONDS else file_start


def lead(stream: Any, frame: Any) -> int:
    """Return the samples between a video's start and `frame`, its sound track's first."""
    start = origin(stream.container)
    if start is None or frame.pts is None:
        return 0
    return max(round((float(frame.pts * stream.time_base) - start) * frame.sample_rate), 0)


def starts_late(stream: Any) -> bool:
    """Return whether a sound track starts after its picture. This consumes its first packets."""
    if origin(stream.container) is None:
        return False
    decoded = (ffmpeg.frames_of(packet) for packet in ffmpeg.packets(stream) if packet is not None)
    frames = next(filter(None, decoded), None)
    return frames is not None and lead(stream, frames[0]) > 0
