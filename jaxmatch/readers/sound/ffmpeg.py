"""Opening a local file, and nothing else, with FFmpeg. PyAV keeps it from printing."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.sound import framing

# These hold no media, but name other files or addresses that do.
_REFERRING_FORMATS = {
    "concat",
    "dash",
    "hls",
    "imf",
    "lavfi",
    "rtp",
    "rtsp",
    "sap",
    "sdp",
    "vobsub",
}

_MOST_FAULTS_IN_A_ROW = 1000
"""Failed reads after which a stream is given up. A demuxer may get past damage, or never move."""

NO_DECODER = "FFmpeg has no decoder for its sound: convert it to WAV or FLAC"


class NoDecoderError(InputError):
    """A sound track is in a coding that FFmpeg does not know."""


@contextlib.contextmanager
def opened(path: Path, span: framing.ByteSpan, track: int) -> Iterator[Any]:
    """Yield the sound track with this number, from 0, or None if the span has no such track."""
    options = {}
    if framing.wav_excess(path, span) > 0:
        options["ignore_length"] = "1"
    if framing.is_adts(path, span):
        # The parser would renumber the bytes, and so hide those that the demuxer passes over.
        options["fflags"] = "+noparse+nofillin"
    with (
        path.open("rb") as file,
        track_in(framing.FileWindow(file, span), track, options) as stream,
    ):
        yield stream


@contextlib.contextmanager
def track_in(file: Any, track: int, options: dict[str, str]) -> Iterator[Any]:
    """As `opened`, for an open file and these options of FFmpeg."""
    av = require("av", "audio")
    # FFmpeg gets an open file and may use no protocol, so it can reach nothing else.
    options = options | {"protocol_whitelist": "none", "format_whitelist": _allowed_formats()}
    try:
        with av.open(file, "r", container_options=options, metadata_errors="ignore") as container:
            stream = next(iter(container.streams.audio[track:]), None)
            for other in container.streams:
                if other is not stream:
                    other.discard = av.stream.Discard.all
            if stream is not None and stream.codec_context is None:
                raise NoDecoderError(NO_DECODER)
            if stream is not None and stream.codec_context.name == "flac":
                stream.codec_context.options = {"err_detect": "crccheck+explode"}
            yield stream
    except av.FFmpegError as error:
        raise InputError(
            f"cannot be decoded as audio ({error.strerror}): it is damaged, cut short or not a "
            "recording. Use kind 'symbols' to match its bytes"
        ) from error


def packets(stream: Any) -> Iterator[Any]:
    """Yield the stream's packets, and None at damage. The last is empty, and drains the decoder."""
    av = require("av", "audio")
    faults = 0
    while faults < _MOST_FAULTS_IN_A_ROW:
        try:
            for packet in stream.container.demux(stream):
                faults = 0
                yield packet
            return
        except av.FFmpegError:
            faults += 1
            yield None


def frames_of(packet: Any) -> list[Any] | None:
    """Decode a packet, or return None if it is damaged."""
    try:
        return packet.decode()
    except require("av", "audio").FFmpegError:
        return None


@functools.cache
def _allowed_formats() -> str:
    return ",".join(sorted(require("av", "audio").formats_available - _REFERRING_FORMATS))
