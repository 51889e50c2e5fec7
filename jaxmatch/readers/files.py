"""Read a file as records: recognise its format, pick a reader, and name the tracks it returns.

The reader depends on the kind as well as on the format. FASTA is parsed for DNA, for example, but
is plain bytes for symbols. A track is one sequence as a reader returns it, and a spool is a
temporary store of decoded samples.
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
    """What a file seems to be, from its name and its first bytes.

    Attributes:
        format: The format of the file, or of what it unpacks to.
        holds: Its content. A compressed `.npy` holds BYTES, unless it is to be decompressed.
        compression: The name of its compression, if it has any.
        is_wide: Whether it is a bare array whose values take more than a byte.
    """

    format: Format
    holds: Content
    compression: str | None
    is_wide: bool = False


def look_at(path: PathName, reading: Reading = _NO_OPTIONS) -> Look:
    """Recognise a file by its first bytes and its name. With a `dtype`, all but `.npy` is raw."""
    with naming_errors(path):
        check_readable(Path(path))
        file = pipes.on_disk(Path(path))
        return look_as(formats.format_of(file), file, reading)


def could_hold(path: PathName, content: Content) -> bool:
    """Return whether a file of no known format can be read as this content."""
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
    name = os.fspath(path)
    is_piped = pipes.is_pipe(Path(path))
    try:
        look = look_at(path, reading)
        with naming_errors(path):
            file = pipes.on_disk(Path(path)).absolute()
            if kind is None:
                kind, is_parsed = guessing.guess(guessing.Evidence(look.holds), guessing.Hints())
                reading = dataclasses.replace(reading, is_parsed=is_parsed)
            keeps = reading.keeps and not is_piped
            request = Request(file, name, reading.column, reading.dtype, is_query, keeps)
            return _read_records(request, look, kind_named(kind), reading, is_temporary=is_piped)
    finally:
        pipes.forget(Path(path))


def read_copy(copy: Path, name: str, kind: Kind, reading: Reading) -> list[Record]:
    """Open a temporary copy of the pipe `name` as records, which outlive the copy."""
    request = Request(copy, name, reading.column, reading.dtype)
    look = look_as(formats.format_of(copy), copy, reading)
    return _read_records(request, look, kind, reading, is_temporary=True)


def _read_records(
    request: Request, look: Look, kind: Kind, reading: Reading, is_temporary: bool
) -> list[Record]:
    """Read a file's tracks, and return them as named records.

    If the file `is_temporary`, the samples are copied to spools, so that it can be deleted.
    """
    as_rows = kind.files.as_rows and look.holds is not Content.SOUND
    request = dataclasses.replace(request, as_rows=as_rows)
    tracks = _read_tracks(request, look, kind, reading)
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
    """Return the files to open, with only one for each recording that is made of several.

    A SigMF recording, for example, has a file of samples and a file that describes them.
    """
    if kind.files.takes_bytes and not reading.parses:
        return files
    files = list(dict.fromkeys(map(radio_files.samples_file, files)))
    companion_paths = {
        radio_files.beside(path, name) for path in files for name in companions(path, kind, reading)
    }
    return [path for path in files if path not in companion_paths]


def companions(path: Path, kind: Kind, reading: Reading) -> list[str]:
    """Return the other files that a file's records depend on, as names that `beside` takes."""
    return [] if _ignores_format(kind, reading) else radio_files.companions(path)


def named_type(path: Path, kind: Kind, reading: Reading) -> str | None:
    """Return the sample type that a file's extension implies, if any. The file need not exist."""
    if _ignores_format(kind, reading):
        return None
    return suffixes.SAMPLE_TYPES.get(formats.own_suffix(path))


def _ignores_format(kind: Kind, reading: Reading) -> bool:
    """Return whether a file is read as bytes or samples of a stated type, whatever its name."""
    return bool(reading.dtype) or (kind.files.takes_bytes and not reading.parses)


def look_as(file_format: Format, file: Path, reading: Reading) -> Look:
    """Return the `Look` of a file whose format is recognised, once `reading` is allowed for.

    A column can make a table of a file of no known format, and a `dtype` makes raw samples of
    anything but a `.npy` array.
    """
    compression = compression_of(file)
    if file_format is formats.BYTES and reading.column and delimited.has_columns(file):
        file_format = formats.DELIMITED
    is_npy = (
        file_format is formats.NPY
        and file.stat().st_size
        and (reading.decompress or not compression)
    )
    if not is_npy and reading.dtype is None:
        if file_format is formats.NPY:  # It is empty, or is left compressed.
            return Look(file_format if compression else formats.BYTES, Content.BYTES, compression)
        return Look(file_format, file_format.holds, compression)
    # It is an array, whose dtype is in its `.npy` header or was stated by the caller.
    dtype = raw.npy_type(file) if is_npy else raw.sample_type(reading.dtype or "")
    holds = Content.INTEGERS if dtype.kind in "biu" else Content.FLOATS
    return Look(file_format if is_npy else formats.RAW, holds, compression, dtype.itemsize > 1)


def _read_tracks(request: Request, look: Look, kind: Kind, reading: Reading) -> list[Track]:
    """Read a file with the reader that suits it and the kind, unpacking it first if need be."""
    file_format = reader_for(look, kind, reading, request)
    if file_format is formats.SOUND and reading.revision == 1:
        return sound.read_as_format_1(request)
    stays_compressed = file_format in (formats.BYTES, formats.RAW) and not reading.decompress
    if look.compression and not (file_format.is_text or stays_compressed):
        topic = f"unpacked {file_format.name} {request.dtype}"
        tracks = cache.decoded_copy(
            request, topic, lambda: _read_unpacked(request, look, file_format)
        )
    else:
        tracks = file_format.read(request)
    if file_format.holds in guessing.ARRAYS:
        guessing.check_array(kind.takes, tracks[0].data.dtype)
    is_iq = reading.is_iq or reading.column == ("iq",)
    return [_as_iq(track) for track in tracks] if is_iq else tracks


def reader_for(look: Look, kind: Kind, reading: Reading, request: Request) -> Format:
    """Return the format to read a file as, for data of this kind.

    That is the file's own format, if the kind takes what it holds. Otherwise it is the usual format
    for what the kind takes. Raises `InputError` if the file is plainly something else.
    """
    file_format = look.format
    is_parsed = reading.parses
    wanted = kind.files.reads_as(look.holds, is_parsed and kind.files.takes_bytes)
    if wanted is Content.BYTES:
        # A query for parsed sequences may be a protein's letters alone, with no FASTA header.
        is_bare = (
            request.is_query and is_parsed and sequences.is_bare(request.path, Content.RESIDUES)
        )
        return formats.PROTEIN if is_bare else formats.BYTES
    if wanted is look.holds or file_format.holds in guessing.ARRAYS:
        return file_format
    # A sound file with the extension of raw IQ samples is read as sound if audio is asked for.
    if (
        file_format is formats.RAW_IQ
        and wanted is Content.SOUND
        and formats.has_magic(request.path, formats.SOUND)
    ):
        return formats.SOUND
    if file_format.remedy:
        raise InputError(
            f"it is {file_format.name}, which is not read as {kind.name} data: {file_format.remedy}"
        )
    # Only a file of no known format, or text that is to be read as other text, may fall back.
    if file_format is not formats.BYTES and not (
        file_format.is_text and formats.FALLBACK_FORMATS[wanted].is_text
    ):
        suited = guessing.suggested_kind(file_format.holds)
        other = "" if suited == "symbols" else ", or 'symbols' to match its bytes"
        raise InputError(
            f"it is {file_format.name}, and not {kind.name} data: use kind '{suited}'{other}"
        )
    return formats.FALLBACK_FORMATS[wanted]


@contextlib.contextmanager
def seekable(request: Request, look: Look, file_format: Format) -> Iterator[Request]:
    """Yield the request, or one for an unpacked copy if the file's reader needs to seek."""
    if file_format.is_text or not look.compression:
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


def _read_unpacked(request: Request, look: Look, file_format: Format) -> list[Track]:
    """Read a compressed file into spools: as its unpacked bytes, or by a reader that must seek."""
    if file_format is formats.BYTES:
        with open_unpacked(request.path) as stream:
            chunks = iter(lambda: stream.read(PIECE_BYTES), b"")
            pieces = (np.frombuffer(chunk, np.uint8) for chunk in chunks)
            return [Track(spooled(pieces, np.uint8, (), request))]
    with seekable(request, look, file_format) as plain:
        return [_spooled_track(track, request) for track in file_format.read(plain)]


def _spooled_track(track: Track, request: Request) -> Track:
    """Return the track with its samples in a spool, so that its temporary file can be deleted."""
    data = track.data
    if isinstance(data, SpooledArray):
        return track
    return track._replace(data=spooled(data.pieces(), data.dtype, data.shape[1:], request))


def _as_iq(track: Track) -> Track:
    """Return a track of two real channels as one complex channel, and any other as it is."""
    is_pair = track.data.shape[1:] == (2,) and track.data.dtype.kind != "c"
    return track._replace(data=Quadrature(track.data)) if is_pair else track
