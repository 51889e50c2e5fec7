"""From a path to records: judge the file, pick its reader, and name what that returns.

The reader depends on the kind as well as on the format. FASTA is parsed for DNA, for example, but
is plain bytes for symbols.
"""

import contextlib
import dataclasses
import math
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmatch.data.content import Content
from jaxmatch.errors import InputError
from jaxmatch.kinds import Kind, guessing, kind_named
from jaxmatch.readers import (
    cache,
    delimited,
    formats,
    pipes,
    radio_files,
    raw,
    sequences,
    sound,
    suffixes,
)
from jaxmatch.readers.compression import compression_of, open_unpacked
from jaxmatch.readers.formats import Format
from jaxmatch.readers.listing import PathName, check_readable
from jaxmatch.readers.reading import Reading
from jaxmatch.readers.record import Record
from jaxmatch.readers.request import Request, Track, naming_errors
from jaxmatch.readers.sizes import PIECE_BYTES
from jaxmatch.readers.spool import SpooledArray, explaining_write_errors, spooled
from jaxmatch.readers.views import Quadrature

_NO_OPTIONS = Reading()


class Look(NamedTuple):
    """What a file seems to be.

    Attributes:
        format: Of the file, or of what it unpacks to.
        holds: Its content. A compressed `.npy` holds BYTES, unless it is to be decompressed.
        compression: Its name, if there is any.
        is_wide: Whether it is a bare array whose values take more than a byte.
    """

    format: Format
    holds: Content
    compression: str | None
    is_wide: bool = False


def look_at(path: PathName, reading: Reading = _NO_OPTIONS) -> Look:
    """Judge a file by its first bytes and its name. With a `dtype`, all but `.npy` is raw."""
    with naming_errors(path):
        check_readable(Path(path))
        file = pipes.on_disk(Path(path))
        return look_as(formats.format_of(file), file, reading)


def could_hold(path: PathName, content: Content) -> bool:
    """Whether a file of no known format can be read as this content."""
    with naming_errors(path):
        file = pipes.on_disk(Path(path))
        if content is Content.SOUND:
            return sound.has_sound(file)
        if content is Content.SAMPLES:
            return delimited.holds_numbers(file)
        return sequences.is_bare(file, content)


def read_file(
    path: PathName, kind: str | None = None, reading: Reading = _NO_OPTIONS, is_query: bool = False
) -> list[Record]:
    """Open a file as records. The same file and arguments always give the same list.

    Args:
        path: The file, a pipe or `-`. As given, it names the record; sequences use their ids.
        kind: A kind's name. By default, the one that the file suggests.
        reading: Its options.
        is_query: A query has a limit on its size, and need not have the data's columns.

    Raises:
        InputError: The file is missing, unreadable, damaged, ambiguous or not of that kind.
    """
    name, is_piped = os.fspath(path), pipes.is_pipe(Path(path))
    try:
        look = look_at(path, reading)
        with naming_errors(path):
            file = pipes.on_disk(Path(path)).absolute()
            if kind is None:
                kind, is_parsed = guessing.guess(guessing.Evidence(look.holds), guessing.Hints())
                reading = dataclasses.replace(reading, is_parsed=is_parsed)
            keeps = reading.keeps and not is_piped
            request = Request(file, name, reading.column, reading.dtype, is_query, keeps)
            return _records(request, look, kind_named(kind), reading, is_temporary=is_piped)
    finally:
        pipes.forget(Path(path))


def read_copy(copy: Path, name: str, kind: Kind, reading: Reading) -> list[Record]:
    """Open a temporary copy of the pipe `name` as records, which outlive the copy."""
    request = Request(copy, name, reading.column, reading.dtype)
    look = look_as(formats.format_of(copy), copy, reading)
    return _records(request, look, kind, reading, is_temporary=True)


def _records(
    request: Request, look: Look, kind: Kind, reading: Reading, is_temporary: bool
) -> list[Record]:
    as_rows = kind.files.as_rows and look.holds is not Content.SOUND
    request = dataclasses.replace(request, as_rows=as_rows)
    tracks = _tracks(request, look, kind, reading)
    if is_temporary:
        tracks = [_spooled_track(track, request) for track in tracks]
    source = None if is_temporary else request.path
    return [
        Record(label or request.name, data, kind.name, rate, source, start)
        for data, rate, start, label in tracks
    ]


def check_query_size(record: Record) -> None:
    """Raise if a query that is to be read whole unpacks to more than the limit."""
    samples = math.prod(record.data.shape)
    if record.path and samples > record.path.stat().st_size:
        with naming_errors(record.name):
            Request(record.path, record.name, is_query=True).check_size(samples)


def one_for_each_recording(files: list[Path], kind: Kind, reading: Reading) -> list[Path]:
    """The files to open. A SigMF recording is two, of which one stands for both."""
    if kind.files.takes_bytes and not reading.parses:
        return files
    files = list(dict.fromkeys(map(radio_files.samples_file, files)))
    others = {
        radio_files.beside(path, name) for path in files for name in companions(path, kind, reading)
    }
    return [path for path in files if path not in others]


def companions(path: Path, kind: Kind, reading: Reading) -> list[str]:
    """The other files that a file's records depend on, as names that `beside` takes."""
    return [] if _ignores_format(kind, reading) else radio_files.companions(path)


def named_type(path: Path, kind: Kind, reading: Reading) -> str | None:
    """The sample type that a file's name alone gives it. The file need not exist."""
    if _ignores_format(kind, reading):
        return None
    return suffixes.SAMPLE_TYPES.get(formats.own_suffix(path))


def _ignores_format(kind: Kind, reading: Reading) -> bool:
    """Whether a file is read as bytes or as samples of a stated type, whatever it is named."""
    return bool(reading.dtype) or (kind.files.takes_bytes and not reading.parses)


def look_as(known: Format, file: Path, reading: Reading) -> Look:
    """How a file is read, if its first bytes and its name give this format."""
    compression = compression_of(file)
    if known is formats.BYTES and reading.column and delimited.has_columns(file):
        known = formats.DELIMITED
    is_npy = (
        known is formats.NPY and file.stat().st_size and (reading.decompress or not compression)
    )
    if not is_npy and reading.dtype is None:
        if known is formats.NPY:
            return Look(known if compression else formats.BYTES, Content.BYTES, compression)
        return Look(known, known.holds, compression)
    dtype = raw.npy_type(file) if is_npy else raw.sample_type(reading.dtype or "")
    holds = Content.INTEGERS if dtype.kind in "biu" else Content.FLOATS
    return Look(known if is_npy else formats.RAW, holds, compression, dtype.itemsize > 1)


def _tracks(request: Request, look: Look, kind: Kind, reading: Reading) -> list[Track]:
    known = reader_for(look, kind, reading, request)
    if known is formats.SOUND and reading.revision == 1:
        return sound.read_as_format_1(request)
    stays_packed = known in (formats.BYTES, formats.RAW) and not reading.decompress
    if look.compression and not (known.is_text or stays_packed):
        topic = f"unpacked {known.name} {request.dtype}"
        tracks = cache.decoded_copy(request, topic, lambda: _unpacked(request, look, known))
    else:
        tracks = known.read(request)
    if known.holds in guessing.ARRAYS:
        guessing.check_array(kind.name, tracks[0].data.dtype)
    is_iq = reading.is_iq or reading.column == ("iq",)
    return [_as_iq(track) for track in tracks] if is_iq else tracks


def reader_for(look: Look, kind: Kind, reading: Reading, request: Request) -> Format:
    """The format to read a file as: its own, if the kind takes what that holds.

    Otherwise it is the usual format for what the kind takes, unless the file plainly is not that.
    """
    known, is_parsed = look.format, reading.parses
    wanted = kind.files.reads_as(look.holds, is_parsed and kind.files.takes_bytes)
    if wanted is Content.BYTES:
        is_bare = (
            request.is_query and is_parsed and sequences.is_bare(request.path, Content.RESIDUES)
        )
        return formats.PROTEIN if is_bare else formats.BYTES
    if wanted is look.holds or known.holds in guessing.ARRAYS:
        return known
    # A recording under the name of raw samples can still be had by asking for audio.
    if (
        known is formats.RAW_IQ
        and wanted is Content.SOUND
        and formats.has_magic(request.path, formats.SOUND)
    ):
        return formats.SOUND
    if known.remedy:
        raise InputError(
            f"it is {known.name}, which is not read as {kind.name} data: {known.remedy}"
        )
    if known is not formats.BYTES and not (
        known.is_text and formats.FALLBACK_FORMATS[wanted].is_text
    ):
        suited = guessing.suggested_kind(known.holds)
        other = "" if suited == "symbols" else ", or 'symbols' to match its bytes"
        raise InputError(
            f"it is {known.name}, and not {kind.name} data: use kind '{suited}'{other}"
        )
    return formats.FALLBACK_FORMATS[wanted]


@contextlib.contextmanager
def seekable(request: Request, look: Look, known: Format) -> Iterator[Request]:
    """Yield the request, or one for an unpacked copy if the file's reader needs to seek."""
    if known.is_text or not look.compression:
        yield request
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"unpacked{formats.suffix_of(request.path)}")
        with open_unpacked(request.path) as stream, copy.open("wb") as file:
            while chunk := stream.read(PIECE_BYTES):
                request.check_size(file.tell() // 8)  # Allows for samples of 8 bytes.
                with explaining_write_errors():
                    file.write(chunk)
        yield dataclasses.replace(request, path=copy, keeps=False)


def _unpacked(request: Request, look: Look, known: Format) -> list[Track]:
    """Read a compressed file with a reader that needs to seek."""
    if known is formats.BYTES:
        with open_unpacked(request.path) as stream:
            chunks = iter(lambda: stream.read(PIECE_BYTES), b"")
            pieces = (np.frombuffer(chunk, np.uint8) for chunk in chunks)
            return [Track(spooled(pieces, np.uint8, (), request))]
    with seekable(request, look, known) as plain:
        return [_spooled_track(track, request) for track in known.read(plain)]


def _spooled_track(track: Track, request: Request) -> Track:
    """The track with its samples in a spool, so that its temporary file can go."""
    data = track.data
    if isinstance(data, SpooledArray):
        return track
    return track._replace(data=spooled(data.pieces(), data.dtype, data.shape[1:], request))


def _as_iq(track: Track) -> Track:
    is_pair = track.data.shape[1:] == (2,) and track.data.dtype.kind != "c"
    return track._replace(data=Quadrature(track.data)) if is_pair else track
