"""Sound from a pipe, decoded as it comes."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.request import Request
from jaxmatch.readers.sound import ffmpeg
from jaxmatch.readers.sound.decoded import planes_of

_OPTIONS = {"ignore_length": "1", "probesize": "65536", "analyzeduration": "500000"}
"""A recorder cannot know the length that it writes in its header. FFmpeg's usual look ahead, of
5 MB or 5 s, would hold back the first hits."""


@contextlib.contextmanager
def decoding(request: Request, pipe: Any) -> Iterator[tuple[int, Iterator[np.ndarray]]]:
    """Yield the first sound track's rate, and its float32 `(n, channels)` pieces."""
    with ffmpeg.track_in(pipe, 0, _OPTIONS) as stream:
        if stream is None or not stream.rate:
            raise InputError(
                "it has no sound that can be read as it comes: pipe WAV, or name a file"
            )
        yield stream.rate, _samples(request, stream, stream.rate, stream.layout)


def _samples(request: Request, stream: Any, rate: int, layout: Any) -> Iterator[np.ndarray]:
    """At the first rate and channels throughout, whatever later parts have."""
    av, form, resampler, is_damaged = require("av", "audio"), None, None, False
    for packet in ffmpeg.packets(stream):
        frames = None if packet is None else ffmpeg.frames_of(packet)
        if frames is None and not is_damaged:
            is_damaged = True
            request.warn("it is damaged or cut short, so any later positions may be early")
        for frame in frames or ():
            if form != (form := (frame.format.name, frame.layout.name, frame.rate)):
                resampler = av.AudioResampler(frame.format, layout, rate)
            frame.pts = None
            yield from (planes_of(part).T for part in resampler.resample(frame))  # type: ignore[union-attr]
