"""Read audio through libsndfile: uncompressed files, and any file in an index of format 1.

Decoders differ in the delay that they drop, in Opus's sample rate and in what they make of damage.
So an index that was made through libsndfile is verified through it.
"""

import contextlib
import functools
import io
import os
import re
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Request, Track, naming_errors
from jaxmatch.readers.sound import framing
from jaxmatch.readers.sound.byte_sources import ByteSpan, file_bytes
from jaxmatch.readers.spool import spooled
from jaxmatch.switches import Switch

# Checked before libsndfile sees a file, since its MP3 decoder prints.
_UNCOMPRESSED = re.compile(
    rb"(RIFF|RIFX|RF64)....WAVE(?!fmt ....[\x50\x55]\x00)|FORM....(AIF[FC]|8SVX|16SV)"
    rb"|caff|\.snd|dns\.|riff|NIST_1A|Creative Voice| paf|fap |\x64\xa3|PVF1|2BIT",
    re.DOTALL,
)
_MPEG = re.compile(rb"ID3|\xff|\x00|RIFF.{16}[\x50\x55]\x00", re.DOTALL)

_PIECE_FRAMES = 1 << 16
"""Frames (a sample of each channel) decoded at once: 256 kB a channel, to spread a call's cost."""

_WARM_UP_FRAMES = 1 << 16
"""Frames decoded before a range of lossy audio, which depends on what precedes it: about 1.5 s."""

_SAMPLE_BYTES = {
    "PCM_S8": 1,
    "PCM_U8": 1,
    "ULAW": 1,
    "ALAW": 1,
    "PCM_16": 2,
    "PCM_24": 3,
    "PCM_32": 4,
    "FLOAT": 4,
    "DOUBLE": 8,
}
"""The size of a sample, in each coding whose samples can be decoded one by one."""

_muting = threading.RLock()


def _renew_lock() -> None:
    """Give a forked child a lock of its own, as the thread that held the parent's is not there."""
    global _muting
    _muting = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class Excerpt(NamedTuple):
    """Some bytes of a file to read as a file, with `patches` over those at certain places."""

    span: ByteSpan
    patches: dict[int, bytes]


def opens_as_uncompressed(path: Path) -> bool:
    """Return whether a file is one such as WAV or AIFF, in a coding that libsndfile knows."""
    if not _UNCOMPRESSED.match(_head(path)):
        return False
    try:
        with _decoder(path):
            return True
    except ValueError:
        return False


def notes_a_cut(path: Path) -> bool:
    """Return whether libsndfile logs that the header states more bytes than the file has."""
    with _decoder(path) as sound:
        sizes = re.findall(r"(\d+) \(should be (\d+)\)", sound.extra_info)
    return any(int(stated) > int(held) + 64 for stated, held in sizes)


def read_excerpt(request: Request, excerpt: Excerpt) -> Track:
    """Read an uncompressed recording whose header, once patched, is right."""
    with _decoder(request.path, excerpt) as sound:
        row_shape = () if sound.channels == 1 else (sound.channels,)
        if sound.subtype.startswith(("MPEG", "ALAC")):
            raise InputError("its sound is in packets, which its size alone does not count")
        if not sound.can_seek():
            return Track(spooled(_pieces(sound), np.float32, row_shape, request), sound.samplerate)
        data = AudioArray(
            request.path,
            (sound.frames, *row_shape),
            warm_up=0,
            last_seek=sound.frames,
            excerpt=excerpt,
        )
        return Track(data, sound.samplerate)


def frame_bytes_of(content: bytes) -> int | None:
    """Return the bytes that one sample of all channels takes in a recording that is in memory.

    It is None if libsndfile cannot open the recording, or if its samples are coded in blocks.
    """
    soundfile = require("soundfile", "audio")
    if _MPEG.match(content):
        return None
    try:
        info = soundfile.info(io.BytesIO(content))
    except soundfile.LibsndfileError:
        return None
    return _SAMPLE_BYTES.get(info.subtype, 0) * info.channels or None


def decode_bytes(content: bytes) -> tuple[np.ndarray, int]:
    """Decode a recording that is in memory. Returns float32 `(n, channels)`, and the rate."""
    return require("soundfile", "audio").read(io.BytesIO(content), dtype="float32", always_2d=True)


def read_any(request: Request) -> Track:
    """Read as much of a file as libsndfile will: by range if it can seek, or else into a spool."""
    path = request.path
    with _decoder(path) as sound:
        row_shape = () if sound.channels == 1 else (sound.channels,)
        if sound.can_seek():
            lossy = sound.format == "OGG" or sound.subtype.startswith("MPEG")
            warm_up = _WARM_UP_FRAMES if lossy else 0
            last_seek = (
                sound.frames - 1 - (_frames_in_last_ogg_page(path) if sound.format == "OGG" else 0)
            )
            length = _length_from_tail(path, max(last_seek - warm_up, 0))
            if length is not None:
                return Track(
                    AudioArray(path, (length, *row_shape), warm_up, last_seek), sound.samplerate
                )
        return Track(spooled(_pieces(sound), np.float32, row_shape, request), sound.samplerate)


class AudioArray(RangedArray):
    """Samples decoded on demand. Each read has a fresh decoder, so no file stays open.

    Args:
        path: The file.
        shape: `(n,)` or `(n, channels)`.
        warm_up: The frames to decode and drop before each range.
        last_seek: The last frame to which a seek is exact.
        excerpt: The part of the file to read, if not all of it.
    """

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        warm_up: int,
        last_seek: int,
        excerpt: Excerpt | None = None,
    ) -> None:
        super().__init__(shape, np.dtype(np.float32))
        self._path = path
        self._warm_up = warm_up
        self._last_seek = last_seek
        self._excerpt = excerpt

    def _read(self, start: int, stop: int) -> np.ndarray:
        first = max(min(start, self._last_seek) - self._warm_up, 0)
        with naming_errors(self._path), _decoder(self._path, self._excerpt) as sound:
            if first:
                sound.seek(first)
            samples = sound.read(stop - first, dtype="float32")[start - first :]
        if len(samples) < stop - start:
            raise InputError(
                f"{self._path}: the audio ends before sample {stop} of {len(self)}: "
                "the file is damaged, or has changed since it was opened"
            )
        return samples


class _PatchedWindow(framing.FileWindow):
    """An excerpt of an open file. soundfile reads it with `readinto`."""

    def __init__(self, file: Any, excerpt: Excerpt) -> None:
        super().__init__(file, excerpt.span)
        self._patches = excerpt.patches
        self.name = ""  # soundfile would take a file named `.raw` to have no header.

    def readinto(self, buffer: Any) -> int:
        start = self._file.tell()
        content = bytearray(self.read(len(buffer)))
        for place, patch in self._patches.items():
            first, last = max(place, start), min(place + len(patch), start + len(content))
            if first < last:
                content[first - start : last - start] = patch[first - place : last - place]
        buffer[: len(content)] = content
        return len(content)


@functools.cache
def _decoder_type() -> Any:
    """Return a subclass of `SoundFile`. It is made on first use, as soundfile is optional."""
    soundfile = require("soundfile", "audio")

    class Decoder(soundfile.SoundFile):  # type: ignore[name-defined]
        # After each read of a seekable file soundfile seeks to where it already is, which
        # resets an MP3 decoder. `seek` itself works whatever this returns.
        def seekable(self) -> bool:
            return False

        def can_seek(self) -> bool:
            return super().seekable()

    return Decoder


@contextlib.contextmanager
def _decoder(path: Path, excerpt: Excerpt | None = None) -> Iterator[Any]:
    """Open a file or an excerpt with libsndfile, and turn its failures into `InputError`."""
    soundfile = require("soundfile", "audio")
    try:
        with contextlib.ExitStack() as stack:
            # As bytes, a name that is not valid UTF-8 opens too.
            source: Any = path if sys.platform == "win32" else os.fsencode(path)
            if excerpt:
                source = _PatchedWindow(stack.enter_context(path.open("rb")), excerpt)
            if Switch.MUTE_MP3_DECODER.is_on and _MPEG.match(_head(path)):
                stack.enter_context(_muted())
            yield stack.enter_context(_decoder_type()(source))
    except (soundfile.LibsndfileError, TypeError) as error:
        cause = getattr(error, "error_string", "it has no header").rstrip(".")
        raise InputError(
            f"cannot be decoded as audio ({cause}): convert it to WAV or FLAC, "
            "or use kind 'symbols' to match its bytes"
        ) from error


@contextlib.contextmanager
def _muted() -> Iterator[None]:
    """Shut off standard error, where libsndfile's MP3 decoder prints. It has no switch for that."""
    with _muting, open(os.devnull, "wb") as nowhere, contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # There may be no standard error.
            kept = os.dup(2)
            stack.callback(os.close, kept)
            stack.callback(os.dup2, kept, 2)
            os.dup2(nowhere.fileno(), 2)
        yield


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


def _pieces(sound: Any) -> Iterator[np.ndarray]:
    while len(piece := sound.read(_PIECE_FRAMES, dtype="float32")):
        yield piece


def _length_from_tail(path: Path, start: int) -> int | None:
    """Count a file's frames by decoding from `start` on, since headers overstate; None if none."""
    try:
        with _decoder(path) as sound:
            if start:
                sound.seek(start)
            count = sum(map(len, _pieces(sound)))
    except ValueError:
        return None
    return start + count if count else None


def _frames_in_last_ogg_page(path: Path) -> int:
    """Count the frames in the last page. A seek into it lands off by the page's padding."""
    with file_bytes(path) as source:
        pages = framing.last_ogg_pages(source, ByteSpan(0, source.size))
    ends = sorted({0, *(max(page.granule_position, 0) for page in pages)})
    return ends[-1] - ends[-2] if len(ends) > 1 else 0
