"""A stream becomes pieces of samples as it comes. A file is read as any other, piece by piece."""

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
from jaxmatch.readers.live_pipe import LiveBytes, LivePipe, LiveText
from jaxmatch.readers.reading import Reading
from jaxmatch.readers.request import Request, naming_errors
from jaxmatch.readers.sound import live
from jaxmatch.readers.text import detect_encoding

_MAGIC_BYTES = 12
"""Those that tell a compression, `.npy` or WAV."""

_HEAD_LINES, _HEAD_BYTES = 32, 2**14
"""A text is judged once it has this many lines or bytes. More would hold back a slow sensor."""


class StreamChunk(NamedTuple):
    """Some samples, `(n,)` or `(n, channels)`, and their rate if the stream states one.

    `record` is the name of the record that they begin, or None if they go on with the last.
    """

    samples: np.ndarray
    sample_rate: float | None = None
    record: str | None = None


def chunks_of(
    path: Path, kind: Kind, reading: Reading, channels: int, should_end: Callable[[], bool]
) -> Iterator[StreamChunk]:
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
                yield StreamChunk(piece, record.sample_rate, None if number else record.name)
        return
    with naming_errors(path), tempfile.TemporaryDirectory() as folder:
        as_rows = kind.encoder.takes_rows()
        request = Request(Path(folder, "head"), str(path), reading.column, as_rows=as_rows)
        chunks = _piped(
            request, LiveBytes(LivePipe(path, should_end).read), kind, reading, channels
        )
        try:
            for number, (samples, rate, name) in enumerate(chunks):
                if (reading.is_iq or reading.column == ("iq",)) and _is_pair(samples):
                    samples = samples[:, 0] + np.complex64(1j) * samples[:, 1]
                yield StreamChunk(
                    samples, rate, name if number and name is None else name or str(path)
                )
        except InputError:
            # A stream that was told to end is cut anywhere, which is no fault of its own.
            if not should_end():
                raise


def _piped(
    request: Request, pipe: LiveBytes, kind: Kind, reading: Reading, channels: int
) -> Iterator[StreamChunk]:
    content = kind.reads_as(Content.RESIDUES, True) if reading.is_parsed else kind.supposes
    is_bare = bool(reading.dtype) or (kind.takes_bytes and not reading.parses)
    may_be_packed = reading.decompress or not is_bare
    packing = compression.begins_as(pipe.head(_has_magic)) if may_be_packed else None
    if packing == "zip":
        raise InputError("a zip cannot be read as it comes: unpack it into the pipe")
    with compression.unpacked(pipe, packing) as unpacked:  # type: ignore[arg-type]
        stream = LiveBytes(unpacked.read1) if packing else pipe  # type: ignore[attr-defined]
        if not (head := stream.head(bool if is_bare else _has_magic)):
            return
        is_sound = re.match(formats.SOUND.magic, head, re.DOTALL) and not kind.takes_bytes
        if head.startswith(np.lib.format.MAGIC_PREFIX):
            shape, is_fortran, dtype = raw.npy_header(stream)  # type: ignore[arg-type]
            if (is_fortran and len(shape) > 1) or len(shape) > 2 or dtype.kind not in "biufc":
                raise InputError("a piped .npy must hold a row of numbers for each sample")
            yield from _raw(request, stream, dtype, math.prod(shape[1:]))
        elif is_bare:
            yield from _raw(request, stream, raw.sample_type(reading.dtype or "uint8"), channels)
        elif is_sound or content is Content.SOUND:
            with live.decoding(request, stream) as (rate, pieces):
                yield from (StreamChunk(_chosen(piece, request), rate) for piece in pieces)
        else:
            yield from _text(request, stream, Content.SAMPLES if reading.column else content)


def _has_magic(head: bytes) -> bool:
    return len(head) >= _MAGIC_BYTES


def _raw(
    request: Request, stream: LiveBytes, dtype: np.dtype, channels: int
) -> Iterator[StreamChunk]:
    rest, size = b"", dtype.itemsize * channels
    while piece := stream.piece():
        whole = rest + piece
        rows = len(whole) // size
        samples = raw.native(np.frombuffer(whole, dtype, rows * channels))
        rest = whole[rows * size :]
        yield StreamChunk(_chosen(samples.reshape(rows, channels), request))
    if rest:
        request.warn(f"it ends {len(rest)} bytes into a sample of {size}: check the dtype")


def _text(request: Request, stream: LiveBytes, content: Content) -> Iterator[StreamChunk]:
    head = stream.head(lambda head: head.count(b"\n") >= _HEAD_LINES or len(head) >= _HEAD_BYTES)
    encoding, mark = detect_encoding(head)
    stream.read(len(mark))
    lines = head[len(mark) :].decode(encoding, "replace")
    request.path.write_bytes((lines[: lines.rfind("\n") + 1] or lines).encode())
    text: Any = LiveText(stream.piece, encoding)
    if content is Content.SAMPLES:
        yield from map(
            StreamChunk, delimited.stream_numbers(request, lines_in(iter(text.read, "")))
        )
    else:
        for name, letters in sequences.stream_letters(request, text, content):
            yield StreamChunk(np.frombuffer(letters, np.uint8), None, name)


def _chosen(samples: np.ndarray, request: Request) -> np.ndarray:
    """The channels that were asked for, of `(n, channels)`; `(n,)` if that is one."""
    samples = samples[:, raw.channel_places(samples.shape[1], request)]
    return samples[:, 0] if samples.shape[1] == 1 else samples


def _is_pair(samples: np.ndarray) -> bool:
    return samples.shape[1:] == (2,) and samples.dtype.kind != "c"
