"""A stream becomes pieces of samples as it comes. A file is read as any other, piece by piece."""

import functools
import itertools
import math
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.kinds import Kind
from jaxmatch.kinds.guessing import Content
from jaxmatch.readers import compression, delimited, files, formats, pipes, raw, sequences
from jaxmatch.readers.delimited.lines import lines_in
from jaxmatch.readers.live_pipe import LivePipe, LiveText
from jaxmatch.readers.reading import Reading
from jaxmatch.readers.request import Request, naming_errors
from jaxmatch.readers.sound import live

_MAGIC_BYTES = 12
"""Those that tell a compression, `.npy` or WAV."""

_HEAD_LINES, _HEAD_BYTES = 32, 2**14
"""A text is judged once it has this many lines or bytes. More would hold back a slow sensor."""

_PIECE_BYTES = 2**20
"""The most that are read at once."""


class Chunk(NamedTuple):
    """Some samples, `(n,)` or `(n, channels)`, and their rate if the stream states one.

    `record` is the name of the record that they begin, or None if they go on with the last.
    """

    samples: np.ndarray
    sample_rate: float | None = None
    record: str | None = None


def chunks_of(
    path: Path, kind: Kind, reading: Reading, channels: int, should_end: Callable[[], bool]
) -> Iterator[Chunk]:
    """The chunks of a file, a pipe or `-`, until it ends or `should_end()`.

    Raw samples have this many interleaved `channels`.
    """
    is_raw = reading.dtype and (
        pipes.is_pipe(path) or files.look_at(path, reading).format is formats.RAW
    )
    if not is_raw and not pipes.is_pipe(path):
        for record in files.read_file(path, kind.name, reading):
            pieces = itertools.takewhile(lambda _: not should_end(), record.data.pieces())
            for number, piece in enumerate(pieces):
                yield Chunk(piece, record.sample_rate, None if number else record.name)
        return
    with naming_errors(path), tempfile.TemporaryDirectory() as folder:
        as_rows = kind.encoder.has_rows and not kind.encoder.needs_rate
        request = Request(Path(folder, "head"), str(path), reading.column, as_rows=as_rows)
        chunks = _piped(request, LivePipe(path, should_end), kind, reading, channels)
        try:
            for number, (samples, rate, name) in enumerate(chunks):
                if (reading.is_iq or reading.column == ("iq",)) and _is_pair(samples):
                    samples = samples[:, 0] + np.complex64(1j) * samples[:, 1]
                yield Chunk(samples, rate, name if number and name is None else name or str(path))
        except InputError:
            # A stream that was told to end is cut anywhere, which is no fault of its own.
            if not should_end():
                raise


def _piped(
    request: Request, pipe: LivePipe, kind: Kind, reading: Reading, channels: int
) -> Iterator[Chunk]:
    content = kind.reads_as(Content.RESIDUES, True) if reading.is_parsed else kind.supposes
    is_bytes = reading.dtype or (kind.takes_bytes and not reading.parses)
    head = pipe.head(lambda head: bool(is_bytes and head) or len(head) >= _MAGIC_BYTES)
    if not head:
        return
    packing = (
        None
        if is_bytes and not reading.decompress
        else compression.begins_as(pipe.head(lambda head: len(head) >= _MAGIC_BYTES))
    )
    if packing == "zip":
        raise InputError("a zip cannot be read as it comes: unpack it into the pipe")
    with compression.unpacked(pipe, packing) as stream:  # type: ignore[arg-type]
        read = functools.partial(stream.read1 if packing else stream.read, _PIECE_BYTES)  # type: ignore[attr-defined]
        is_sound = re.match(formats.SOUND.magic, head, re.DOTALL) and not kind.takes_bytes
        if head.startswith(np.lib.format.MAGIC_PREFIX):
            shape, is_fortran, dtype = raw.npy_header(stream)
            if (is_fortran and len(shape) > 1) or len(shape) > 2 or dtype.kind not in "biufc":
                raise InputError(
                    "a piped .npy must hold numbers, a row for each sample, in C order"
                )
            yield from _raw(request, read, dtype, math.prod(shape[1:]))
        elif is_bytes:
            yield from _raw(request, read, raw.sample_type(reading.dtype or "uint8"), channels)
        elif is_sound or content is Content.SOUND:
            with live.decoding(request, stream) as (rate, pieces):
                yield from (Chunk(_chosen(piece, request), rate) for piece in pieces)
        else:
            yield from _text(request, read, Content.SAMPLES if reading.column else content)


def _raw(
    request: Request, read: Callable[[], bytes], dtype: np.dtype, channels: int
) -> Iterator[Chunk]:
    rest, size = b"", dtype.itemsize * channels
    while piece := read():
        whole = rest + piece
        count, rest = len(whole) // size * channels, whole[len(whole) // size * size :]
        yield Chunk(
            _chosen(raw.native(np.frombuffer(whole, dtype, count)).reshape(-1, channels), request)
        )
    if rest:
        request.warn(f"it ends {len(rest)} bytes into a sample of {size}: check the dtype")


def _text(request: Request, read: Callable[[], bytes], content: Content) -> Iterator[Chunk]:
    head = b""
    while head.count(b"\n") < _HEAD_LINES and len(head) < _HEAD_BYTES and (piece := read()):
        head += piece
    request.path.write_bytes(head[: head.rfind(b"\n") + 1] or head)
    pieces = itertools.chain([head], iter(read, b""))
    text: Any = LiveText(lambda: next(pieces, b""))
    if content is Content.SAMPLES:
        yield from map(Chunk, delimited.stream_numbers(request, lines_in(iter(text.read, ""))))
    else:
        for name, letters in sequences.stream_letters(request, text, content):
            yield Chunk(np.frombuffer(letters, np.uint8), None, name)


def _chosen(samples: np.ndarray, request: Request) -> np.ndarray:
    """The channels that were asked for, of `(n, channels)`; `(n,)` if that is one."""
    samples = samples[:, raw.channel_places(samples.shape[1], request)]
    return samples[:, 0] if samples.shape[1] == 1 else samples


def _is_pair(samples: np.ndarray) -> bool:
    return samples.shape[1:] == (2,) and samples.dtype.kind != "c"
