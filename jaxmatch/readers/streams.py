"""Decode a stream into chunks of samples as it arrives, with the values that a file would give.

Sound, tables, sequences and bare samples (raw values with no header) are decoded from a pipe as
they arrive. Any other format needs seeking, so it is copied to a temporary file and read when the
pipe ends. The format is recognised from the stream's first bytes, its "head".
"""

import dataclasses
import io
import itertools
import math
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.data.content import Content
from jaxmatch.errors import InputError
from jaxmatch.kinds import Kind
from jaxmatch.readers import compression, delimited, files, formats, pipes, raw, sequences
from jaxmatch.readers.delimited.lines import lines_in
from jaxmatch.readers.live_pipe import LiveBytes, LivePipe, LiveText, copy_to_file
from jaxmatch.readers.reading import Reading
from jaxmatch.readers.record import Record
from jaxmatch.readers.request import Request, naming_errors
from jaxmatch.readers.sound import live
from jaxmatch.readers.text import detect_encoding

_MAGIC_BYTES = 12
"""Bytes from the start of a pipe that are enough to recognise a compression, `.npy` or WAV."""

_HEAD_LINES = 32
"""A text's layout is judged once it has this many lines. More would hold back a slow sensor."""

_HEAD_BYTES = 2**14
"""It is also judged once it has this many bytes, since its lines may be long."""

_TEXT_FORMATS = (formats.BYTES, formats.DELIMITED, formats.DNA, formats.PROTEIN)
"""A pipe whose head looks like one of these formats is read as text while it arrives."""


class StreamChunk(NamedTuple):
    """The next samples of one record of a stream.

    Records in one lane follow each other. A broadcast's sound tracks come interleaved, and so
    each has a lane of its own.

    Attributes:
        samples: `(n,)` or `(n, channels)`.
        new_record: The name of the record that they begin, or None if they go on with the last.
        sample_rate: Samples a second, if the stream states it.
        start_time: Of the record's first sample, in nanoseconds since 1970 UTC, if that is known.
        is_dated: Whether this or a later chunk may have a `start_time`.
        lane: Names the lane.
    """

    samples: np.ndarray
    new_record: str | None = None
    sample_rate: float | None = None
    start_time: int | None = None
    is_dated: bool = False
    lane: str = ""


def chunks_of(
    path: Path, kind: Kind, reading: Reading, channels: int, should_end: Callable[[], bool]
) -> Iterator[StreamChunk]:
    """Yield the chunks of a file, a pipe or `-`, until it ends or `should_end()`.

    Raw samples have this many interleaved `channels`.
    """
    is_raw = reading.dtype and (
        pipes.is_pipe(path) or files.look_at(path, reading).format is formats.RAW
    )
    if not is_raw and not pipes.is_pipe(path):
        yield from _chunks_of_records(files.read_file(path, kind.name, reading), should_end)
        return
    with naming_errors(path), tempfile.TemporaryDirectory() as folder:
        as_rows = kind.files.as_rows
        request = Request(Path(folder, path.name), str(path), reading.column, as_rows=as_rows)
        pipe = LiveBytes(LivePipe(path, should_end).read)
        reader = _PipeReader(request, kind, reading, channels, should_end)
        is_iq = reading.is_iq or reading.column == ("iq",)
        seen_lanes: set[str] = set()
        try:
            for chunk in reader.chunks(pipe):
                if chunk.lane not in seen_lanes:
                    seen_lanes.add(chunk.lane)
                    chunk = chunk._replace(new_record=chunk.new_record or chunk.lane or str(path))
                yield chunk._replace(samples=_as_iq(chunk.samples)) if is_iq else chunk
        except InputError:
            # A stream that was told to end may be cut anywhere, so it only seems damaged.
            if not should_end():
                raise


def _chunks_of_records(
    records: list[Record], should_end: Callable[[], bool]
) -> Iterator[StreamChunk]:
    """Yield each record in pieces, until `should_end()`. A record's first chunk has its name."""
    is_dated = any(record.start_time is not None for record in records)
    for record in records:
        pieces = itertools.takewhile(lambda _: not should_end(), record.data.pieces())
        for number, piece in enumerate(pieces):
            name = None if number else record.name
            yield StreamChunk(piece, name, record.sample_rate, record.start_time, is_dated)


@dataclasses.dataclass(frozen=True)
class _PipeReader:
    """Decodes a pipe in the way that its first bytes call for.

    `request.path` is a temporary file, for the pipe's head or for a copy of all of it. The other
    fields are the arguments of `chunks_of`.
    """

    request: Request
    kind: Kind
    reading: Reading
    channels: int
    should_end: Callable[[], bool]

    def chunks(self, pipe: LiveBytes) -> Iterator[StreamChunk]:
        """Yield the pipe's chunks, undoing any compression on the way."""
        reading = self.reading
        is_bare = bool(reading.dtype) or (self.kind.files.takes_bytes and not reading.parses)
        may_be_compressed = reading.decompress or not is_bare
        compression_name = (
            compression.compression_of_head(pipe.head(_has_magic)) if may_be_compressed else None
        )
        if compression_name == "zip":
            yield from self._chunks_via_file(pipe)
            return
        with compression.unpacked(pipe, compression_name) as unpacked:  # type: ignore[arg-type]
            stream = LiveBytes(unpacked.read1) if compression_name else pipe  # type: ignore[attr-defined]
            # Bare samples wait only for a first byte, and other formats for their magic bytes.
            if not (head := stream.head(bool if is_bare else _has_magic)):
                return
            if head.startswith(np.lib.format.MAGIC_PREFIX):
                yield from self._npy_chunks(stream)
            elif is_bare:
                dtype = raw.sample_type(reading.dtype or "uint8")
                yield from self._raw_chunks(stream, dtype, self.channels)
            else:
                yield from self._parsed_chunks(stream, head)

    def _parsed_chunks(self, stream: LiveBytes, head: bytes) -> Iterator[StreamChunk]:
        """Return the chunks of a stream that is neither `.npy` nor bare samples."""
        kind = self.kind
        content = (
            kind.files.reads_as(Content.RESIDUES, True)
            if self.reading.is_parsed
            else kind.files.fallback
        )
        is_sound = re.match(formats.SOUND.magic, head, re.DOTALL) and not kind.files.takes_bytes
        if is_sound or content is Content.SOUND:
            return self._sound_chunks(stream)
        head = stream.head(_has_text_head)
        copy = self.request.path
        copy.write_bytes(head)
        look = files.look_as(formats.format_of(copy), copy, self.reading)
        if look.format in _TEXT_FORMATS:
            return self._text_chunks(
                stream, head, Content.SAMPLES if self.reading.column else content
            )
        # This raises at once, and not at the pipe's end, if the kind cannot take that format.
        file_format = files.reader_for(look, kind, self.reading, self.request)
        return (
            self._sound_chunks(stream)
            if file_format is formats.SOUND
            else self._chunks_via_file(stream)
        )

    def _sound_chunks(self, stream: LiveBytes) -> Iterator[StreamChunk]:
        """Yield decoded sound, with a lane for each track."""
        for track, samples, rate in live.sound_in_pipe(self.request, stream.piece, self.should_end):
            yield StreamChunk(self._chosen_channels(samples), sample_rate=rate, lane=track)

    def _npy_chunks(self, stream: LiveBytes) -> Iterator[StreamChunk]:
        """Return the chunks of a `.npy` stream: as they arrive, if its channels are interleaved."""
        header = io.BytesIO(stream.head(_has_npy_header))
        shape, is_fortran, dtype = raw.npy_header(header)
        channels = math.prod(shape[1:])
        # Planar data has one whole channel after another, so it cannot be decoded as it comes.
        # A signal's channels lie along the shorter axis. A live writer may state a length of 0.
        is_planar = len(shape) > 1 and (
            is_fortran or (0 < shape[0] < channels and not self.request.as_rows)
        )
        if is_planar or len(shape) > 2 or dtype.kind not in "biufc":
            return self._chunks_via_file(stream)
        stream.read(header.tell())  # Skips the header, which `head` only peeked at.
        return self._raw_chunks(stream, dtype, channels)

    def _raw_chunks(
        self, stream: LiveBytes, dtype: np.dtype, channels: int
    ) -> Iterator[StreamChunk]:
        """Yield interleaved samples. One that is split between two reads waits for its rest."""
        rest = b""
        sample_bytes = dtype.itemsize * channels
        while piece := stream.piece():
            received = rest + piece
            count = len(received) // sample_bytes
            samples = raw.native(np.frombuffer(received, dtype, count * channels))
            rest = received[count * sample_bytes :]
            yield StreamChunk(self._chosen_channels(samples.reshape(count, channels)))
        if rest:
            self.request.warn(
                f"it ends {len(rest)} bytes into a sample of {sample_bytes}: check the dtype"
            )

    def _text_chunks(
        self, stream: LiveBytes, head: bytes, content: Content
    ) -> Iterator[StreamChunk]:
        """Yield the numbers of a table if `content` is SAMPLES, or else sequences' letters."""
        encoding, byte_order_mark = detect_encoding(head)
        stream.read(len(byte_order_mark))
        lines = head[len(byte_order_mark) :].decode(encoding, "replace")
        # The parsers work out the layout from this file, so it gets the head's whole lines.
        self.request.path.write_bytes((lines[: lines.rfind("\n") + 1] or lines).encode())
        text: Any = LiveText(stream.piece, encoding)
        if content is Content.SAMPLES:
            batches = lines_in(iter(text.read, ""))
            for track, is_dated in delimited.stream_numbers(self.request, batches):
                yield StreamChunk(track.data, None, track.sample_rate, track.start_time, is_dated)
        else:
            for name, letters in sequences.stream_letters(self.request, text, content):
                yield StreamChunk(np.frombuffer(letters, np.uint8), name)

    def _chunks_via_file(self, stream: LiveBytes) -> Iterator[StreamChunk]:
        """Read a format that needs seeking, once all of it has come."""
        copy_to_file(iter(stream.piece, b""), self.request)
        records = files.read_copy(self.request.path, self.request.name, self.kind, self.reading)
        # Ctrl-C is how an endless pipe is ended, and what has come by then is still searched.
        yield from _chunks_of_records(records, lambda: False)

    def _chosen_channels(self, samples: np.ndarray) -> np.ndarray:
        """Return the channels that were asked for, of `(n, channels)`; `(n,)` if that is one."""
        samples = samples[:, raw.channel_places(samples.shape[1], self.request)]
        return samples[:, 0] if samples.shape[1] == 1 else samples


def _has_magic(head: bytes) -> bool:
    return len(head) >= _MAGIC_BYTES


def _has_text_head(head: bytes) -> bool:
    """Return whether enough text has arrived to judge its layout."""
    return head.count(b"\n") >= _HEAD_LINES or len(head) >= _HEAD_BYTES


def _has_npy_header(head: bytes) -> bool:
    """Return whether all of a `.npy` header has come. It ends its line, after the closing brace."""
    return bool(re.search(rb"\} *\n", head)) or len(head) >= _HEAD_BYTES


def _as_iq(samples: np.ndarray) -> np.ndarray:
    """Return two real channels as one complex one, and any other samples as they are."""
    if samples.shape[1:] != (2,) or samples.dtype.kind == "c":
        return samples
    return samples[:, 0] + np.complex64(1j) * samples[:, 1]
