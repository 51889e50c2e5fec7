"""SigMF recordings become signals, with NaN for the samples that the recorder lost.

The sigmf package reads only one recording of an archive, and neither gaps nor headers among the
samples. So the samples are laid out here, and are read in place.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers import radio_files
from jaxmatch.readers.radio_description import Capture, Description, described
from jaxmatch.readers.radio_files import Member, samples_file
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.raw import FileArray, chosen_channels, native
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.sizes import LONGEST_GAP, PIECE_ROWS
from jaxmatch.readers.spool import spooled
from jaxmatch.readers.views import Interleaved, Placed

__all__ = ["layout_may_differ", "read_sigmf", "samples_file", "values_differ"]

_CLOCK_AGREEMENT_NS = 10**6
"""Nanoseconds by which captures may disagree on the start. Many recorders write milliseconds."""


class _Chunk(NamedTuple):
    """`length` samples from byte `offset` of a dataset, which lie at `position` in a record."""

    position: int
    offset: int
    length: int


class _RecordLayout(NamedTuple):
    """One record: its chunks, and each stated time in nanoseconds with its position."""

    chunks: list[_Chunk]
    times: list[tuple[int, int]]


def read_sigmf(request: Request) -> list[Track]:
    """Read each recording of an archive, or a recording by either of its two files.

    Returns:
        Tracks of `(n,)` or `(n, channels)`, in the stated type; floats, if there are gaps.
    """
    tracks = []
    with radio_files.recordings(request) as recordings:
        for label, fields, dataset in recordings:
            name = f"{request.name}#{label}" if len(recordings) > 1 else request.name
            try:
                own = list(_tracks(described(fields, request), dataset, request))
            except ValueError as error:
                if len(recordings) == 1:
                    raise
                raise InputError(f"its recording {label!r}: {error}") from error
            for number, track in enumerate(own, 1):
                full = f"{name}#{number}" if len(own) > 1 else name
                tracks.append(track._replace(name="" if full == request.name else full))
    return tracks


def layout_may_differ(request: Request) -> bool:
    """Always true: revision 2 did not watch the description for changes, and comparing is cheap."""
    return True


def values_differ(request: Request) -> bool:
    """Whether revision 2 took a header for samples, or mixed up the members of an archive."""
    with radio_files.recordings(request) as recordings:
        (_, fields, _), *others = recordings
    has_header = any(capture.header_bytes for capture in described(fields, request).captures)
    is_header_missed = has_header and not radio_files.dataset_name(fields)
    return bool(others) or is_header_missed or radio_files.has_spare_members(request.path)


def _tracks(description: Description, dataset: Member, request: Request) -> Iterator[Track]:
    for chunks, times in _record_layouts(description, dataset.size, request):
        parts = [_samples(description, dataset, chunk, request) for chunk in chunks]
        data = parts[0]
        if len(parts) > 1:
            has_gaps = sum(map(len, parts)) < chunks[-1].position + chunks[-1].length
            data = Placed([chunk.position for chunk in chunks], parts, np.nan if has_gaps else 0)
        start = _start_time(times, description.sample_rate) if description.sample_rate else None
        yield Track(chosen_channels(data, request), description.sample_rate, start)


def _record_layouts(description: Description, size: int, request: Request) -> list[_RecordLayout]:
    """Where each capture's samples lie in a dataset of `size` bytes, and in which record."""
    width = description.stored.itemsize * description.channels
    end = size - description.trailing_bytes
    first = description.captures[0]
    if end < first.header_bytes:
        raise InputError(
            f"its dataset has {size:,} bytes, fewer than its core:header_bytes and "
            "core:trailing_bytes say to skip"
        )
    # Indices should count from core:offset. Those that are below it count from the file's start.
    origin = description.offset if first.start >= description.offset else 0
    # Any samples before the first capture are described by none, but are searched all the same.
    captures = [Capture(origin), *description.captures]
    layouts, offset, position, total = [_RecordLayout([], [])], 0, 0, 0
    for capture, following in itertools.zip_longest(captures, captures[1:]):
        offset += capture.header_bytes
        held = max(end - offset, 0) // width
        wanted = following.start - capture.start if following else held
        length = min(wanted, held)
        if length and not 0 <= capture.lost <= LONGEST_GAP and layouts[-1].chunks:
            layouts.append(_RecordLayout([], []))
            position = 0
        elif layouts[-1].chunks:
            position += capture.lost
        if capture.time is not None:
            layouts[-1].times.append((capture.time, position + origin - description.offset))
        if length:
            _extend(layouts[-1].chunks, _Chunk(position, offset, length), width)
        offset, position, total = offset + length * width, position + length, total + length
        if length < wanted:
            break
    if length < wanted or offset > end or origin + total < description.annotated_end:
        request.warn("its samples end before its description does, so it may be cut short")
    elif offset < end:
        request.warn(f"it ends with {end - offset} bytes that are not a whole sample")
    return layouts if layouts[0].chunks else [_RecordLayout([_Chunk(0, 0, 0)], layouts[0].times)]


def _extend(chunks: list[_Chunk], chunk: _Chunk, width: int) -> None:
    """Add a chunk of `width`-byte samples, as part of the last if nothing lies between them."""
    if chunks:
        position, offset, length = chunks[-1]
        if (chunk.position, chunk.offset) == (position + length, offset + length * width):
            chunk = chunks.pop()._replace(length=length + chunk.length)
    chunks.append(chunk)


def _samples(
    description: Description, dataset: Member, chunk: _Chunk, request: Request
) -> RangedArray:
    """A chunk as `(n,)` or `(n, channels)`."""
    stored, count = description.stored, chunk.length * description.channels
    flat: RangedArray
    if dataset.place:
        path, start = dataset.place
        flat = FileArray(path, stored, start + chunk.offset, count)
    else:
        with dataset.open() as stream:
            stream.seek(chunk.offset)
            counts = (min(PIECE_ROWS, count - done) for done in range(0, count, PIECE_ROWS))
            pieces = (np.frombuffer(stream.read(n * stored.itemsize), stored) for n in counts)
            flat = spooled(map(native, pieces), native(np.empty(0, stored)).dtype, (), request)
    return Interleaved(flat, description.channels) if description.channels > 1 else flat


def _start_time(times: list[tuple[int, int]], rate: float) -> int | None:
    """The time of a record's first sample, if the captures that state a time agree on it."""
    starts = [time - position / rate * 1e9 for time, position in times]
    if not starts or not max(map(abs, starts)) < 2**63:
        return None
    exact = [time - round(position / rate * 1e9) for time, position in times]
    return exact[0] if max(exact) - min(exact) < _CLOCK_AGREEMENT_NS else None
