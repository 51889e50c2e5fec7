"""Open a local file or a pipe with FFmpeg, through PyAV, and let it reach nothing else.

PyAV keeps FFmpeg from printing. Containers, streams, packets and frames here are PyAV's.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.sound import framing
from jaxmatch.readers.sound.byte_sources import ByteSource, ByteSpan, FileBytes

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

MAX_FAULTS_IN_A_ROW = 1000
"""Failed reads after which a stream is given up. A demuxer may get past damage, or never move."""

IGNORE_WAV_SIZE = {"ignore_length": "1"}
"""The option that has a WAV read to the end of its bytes, whatever size it states."""

NO_DECODER = "FFmpeg has no decoder for its sound: convert it to WAV or FLAC"


class UndecodableError(InputError):
    """FFmpeg cannot make sense of a recording."""


class NoDecoderError(InputError):
    """A sound track is in a coding that FFmpeg does not know."""


@contextlib.contextmanager
def opened(path: Path, span: ByteSpan, track: int) -> Iterator[Any]:
    """Yield the sound track with this number, from 0, or None if the span has no such track."""
    with path.open("rb") as file:
        options = options_for(FileBytes(file), span.start)
        if framing.wav_excess(path, span) > 0:
            options |= IGNORE_WAV_SIZE
        with container_of(framing.FileWindow(file, span), options) as container:
            streams = container.streams.audio
            stream = streams[track] if track < len(streams) else None
            if stream is not None and stream.codec_context is None:
                raise NoDecoderError(NO_DECODER)
            select([] if stream is None else [stream], container)
            yield stream


def options_for(source: ByteSource, start: int) -> dict[str, str]:
    """Return FFmpeg's options for the recording that begins at `start`."""
    if framing.is_adts(source, start):
        # The parser would renumber the bytes, and so hide those that the demuxer passes over.
        return {"fflags": "+noparse+nofillin"}
    return {}


@contextlib.contextmanager
def container_of(file: Any, options: dict[str, str]) -> Iterator[Any]:
    """Yield FFmpeg's container for an open file, which need not be able to seek."""
    av = require("av", "audio")
    # FFmpeg gets an open file and may use no protocol, so it can reach nothing else.
    options = options | {"protocol_whitelist": "none", "format_whitelist": _allowed_formats()}
    try:
        with av.open(file, "r", container_options=options, metadata_errors="ignore") as container:
            yield container
    except av.FFmpegError as error:
        raise UndecodableError(
            f"cannot be decoded as audio ({error.strerror}): it is damaged, cut short or not a "
            "recording. Use kind 'symbols' to match its bytes"
        ) from error


def select(streams: Sequence[Any], container: Any) -> None:
    """Set up these streams' decoders, and have the demuxer pass over all other streams."""
    chosen = {stream.index for stream in streams}
    for stream in container.streams:
        if stream.index not in chosen:
            stream.discard = require("av", "audio").stream.Discard.all
        elif stream.codec_context.name == "flac":
            stream.codec_context.options = {"err_detect": "crccheck+explode"}


def packets(*streams: Any) -> Iterator[Any]:
    """Yield the packets of some streams of one container, and None wherever the demuxer fails.

    Each stream's last packet is empty, and drains its decoder.
    """
    av = require("av", "audio")
    faults = 0
    while faults < MAX_FAULTS_IN_A_ROW:
        try:
            for packet in streams[0].container.demux(streams):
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
    """Return FFmpeg's formats, but for those that refer to other files, joined by commas."""
    return ",".join(sorted(require("av", "audio").formats_available - _REFERRING_FORMATS))
