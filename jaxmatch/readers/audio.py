"""Audio through libsndfile, with ranged reads that equal a decode from the start."""

import contextlib
import functools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch.extras import require
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.spool import SpooledArray, borrow_spool

_EXTENSIONS = {
    *(".aif", ".aifc", ".aiff", ".au", ".caf", ".flac", ".mp2", ".mp3", ".oga", ".ogg", ".opus"),
    *(".rf64", ".sph", ".voc", ".w64", ".wav", ".wave"),
    # libsndfile cannot decode these, and an error serves better than a search of their bytes.
    *(".aac", ".m4a", ".wma"),
}
_MAGIC = re.compile(
    rb"(RIFF|RIFX|RF64)....WAVE|FORM....AIF[FC]|fLaC[\x00\x80]|ID3[\x02-\x04]\x00|caff\x00\x01"
    rb"|OggS\x00.{23}(\x01vorbis|OpusHead)|\.snd\x00|riff\x2e\x91\xcf\x11|NIST_1A\n",
    re.DOTALL,
)
_PIECE_FRAMES = 1 << 16
# Lossy frames depend on those before them, so decoding starts this far ahead of a range.
_RUN_UP_FRAMES = 1 << 16
_OGG_PAGE_BYTES = 1 << 16
# An empty file states no rate, and any rate describes it.
_EMPTY_FILE_RATE = 48_000


def is_audio(path: Path, head: bytes) -> bool:
    """Whether the extension or the first bytes say audio."""
    return path.suffix.lower() in _EXTENSIONS or bool(_MAGIC.match(head))


def read_audio(path: Path) -> tuple[Any, int]:
    """Return float32 samples, `(n,)` or `(n, channels)`, and the sample rate."""
    if not path.stat().st_size:
        return np.empty(0, np.float32), _EMPTY_FILE_RATE
    with _decoder(path) as sound:
        row = () if sound.channels == 1 else (sound.channels,)
        if sound.can_seek():
            lossy = sound.format == "OGG" or sound.subtype.startswith("MPEG")
            run_up = _RUN_UP_FRAMES if lossy else 0
            last_seek = sound.frames - 1 - (_last_ogg_page(path) if sound.format == "OGG" else 0)
            length = _length_from_tail(path, max(last_seek - run_up, 0))
            if length is not None:
                return AudioArray(path, (length, *row), run_up, last_seek), sound.samplerate
        with borrow_spool() as spool:
            offset, length = spool.size, 0
            for piece in _pieces(sound):
                spool.append(piece.tobytes())
                length += len(piece)
        return SpooledArray(spool, offset, (length, *row), np.float32), sound.samplerate


class AudioArray(RangedArray):
    """Samples decoded on demand. Each read has a fresh decoder, so no file stays open."""

    def __init__(self, path: Path, shape: tuple[int, ...], run_up: int, last_seek: int) -> None:
        super().__init__(shape, np.dtype(np.float32))
        self._path = path
        self._run_up = run_up
        self._last_seek = last_seek

    def _read(self, start: int, stop: int) -> np.ndarray:
        first = max(min(start, self._last_seek) - self._run_up, 0)
        try:
            with _decoder(self._path) as sound:
                if first:
                    sound.seek(first)
                samples = sound.read(stop - first, dtype="float32")[start - first :]
        except ValueError as error:
            raise ValueError(f"{self._path}: {error}") from error
        if len(samples) < stop - start:
            raise ValueError(
                f"{self._path}: the audio ends before sample {stop} of {len(self)}: "
                "the file is damaged, or has changed since it was opened"
            )
        return samples


@functools.cache
def _decoder_type() -> Any:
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
def _decoder(path: Path) -> Iterator[Any]:
    soundfile = require("soundfile", "audio")
    try:
        # As bytes, a name that is not valid UTF-8 opens too.
        with _decoder_type()(path if sys.platform == "win32" else os.fsencode(path)) as sound:
            yield sound
    except (soundfile.LibsndfileError, TypeError) as error:
        cause = getattr(error, "error_string", "it has no header").rstrip(".")
        raise ValueError(
            f"cannot be decoded as audio ({cause}): convert it to WAV or FLAC, "
            "or use kind 'symbols' to match its bytes"
        ) from error


def _pieces(sound: Any) -> Iterator[np.ndarray]:
    while len(piece := sound.read(_PIECE_FRAMES, dtype="float32")):
        yield piece


def _length_from_tail(path: Path, start: int) -> int | None:
    """Decode from frame `start` to the end, since headers overstate; None if it is not there."""
    try:
        with _decoder(path) as sound:
            if start:
                sound.seek(start)
            count = sum(map(len, _pieces(sound)))
    except ValueError:
        return None
    return start + count if count else None


def _last_ogg_page(path: Path) -> int:
    """Count the frames in the last page. A seek into it lands off by the page's padding."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2 * _OGG_PAGE_BYTES, 0))
        headers = re.findall(rb"OggS\x00[\x00-\x07](.{8})", file.read(), re.DOTALL)
    ends = sorted({0, *(max(int.from_bytes(end, "little", signed=True), 0) for end in headers)})
    return ends[-1] - ends[-2] if len(ends) > 1 else 0
