"""Read SigMF radio recordings as signals, with NaN for the samples that the recorder lost.

A recording is a "dataset" of raw samples and a JSON "description". The description divides the
dataset into "captures", each of which may follow some header bytes, or some lost samples. A short
loss becomes a gap of NaN, so that later positions stay true. A long one starts a new record.

The sigmf package reads only one recording of an archive, and handles neither gaps nor headers among
the samples. So the samples are located here, and are read in place.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers import radio_files
from jaxmatch.readers.radio_description import Capture, Description, parse_description
from jaxmatch.readers.radio_files import Member
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.raw import FileArray, chosen_channels, native
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.sizes import MAX_FILLED_GAP, PIECE_ROWS
from jaxmatch.readers.spool import spooled
from jaxmatch.readers.views import Interleaved, Placed

_CLOCK_AGREEMENT_NS = 10**6
"""Nanoseconds by which captures may disagree on the start. Many recorders write milliseconds."""


class _Chunk(NamedTuple):
    """`length` samples from byte `offset` of a dataset, which lie at `position` in a record."""

    position: int
    offset: int
    length: int


class _RecordLayout(NamedTuple):
    """Where the samples of one record are, and when they were taken.

    Attributes:
        chunks: Its stretches of samples, in order.
        times: Pairs of a stated time, in nanoseconds since 1970 UTC, and its position in samples.
    """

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
                recording_tracks = list(
                    _recording_tracks(parse_description(fields, request), dataset, request)
                )
            except ValueError as error:
                if len(recordings) == 1:
                    raise
                raise InputError(f"its recording {label!r}: {error}") from error
            for number, track in enumerate(recording_tracks, 1):
                full_name = f"{name}#{number}" if len(recording_tracks) > 1 else name
                tracks.append(track._replace(name="" if full_name == request.name else full_name))
    return tracks


def layout_may_differ(request: Request) -> bool:
    """Return True, so that the records in an index of reader revision 2 are always compared.

    That revision did not watch the description for changes, and comparing is cheap.
    """
    return True


def values_differ(request: Request) -> bool:
    """Return whether reader revision 2 took a header for samples, or mixed up archive members."""
    with radio_files.recordings(request) as recordings:
        first, *others = recordings
    captures = parse_description(first.fields, request).captures
    has_header = any(capture.header_bytes for capture in captures)
    is_header_missed = has_header and not radio_files.dataset_name(first.fields)
    return bool(others) or is_header_missed or radio_files.has_spare_members(request.path)


def _recording_tracks(
    description: Description, dataset: Member, request: Request
) -> Iterator[Track]:
    """Yield a track for each record of one recording."""
    for chunks, times in _record_layouts(description, dataset.size, request):
        parts = [_chunk_samples(description, dataset, chunk, request) for chunk in chunks]
        data = parts[0]
        if len(parts) > 1:
            has_gaps = sum(map(len, parts)) < chunks[-1].position + chunks[-1].length
            data = Placed([chunk.position for chunk in chunks], parts, np.nan if has_gaps else 0)
        start = _start_time(times, description.sample_rate) if description.sample_rate else None
        yield Track(chosen_channels(data, request), description.sample_rate, start)


def _record_layouts(description: Description, size: int, request: Request) -> list[_RecordLayout]:
    """Locate each capture's samples in a dataset of `size` bytes, and group them into records.

    Warns if the dataset and its description end at different places. There is always at least one
    layout, and each has at least one chunk, which may be empty.
    """
    sample_bytes = description.stored.itemsize * description.channels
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

    layouts = [_RecordLayout([], [])]
    offset = 0  # In bytes, within the dataset.
    position = 0  # In samples, within the current record, counting its gaps.
    samples_found = 0
    for capture, following in itertools.zip_longest(captures, captures[1:]):
        offset += capture.header_bytes
        available = max(end - offset, 0) // sample_bytes
        expected = following.start - capture.start if following else available
        length = min(expected, available)
        if layouts[-1].chunks:
            can_fill_gap = 0 <= capture.lost <= MAX_FILLED_GAP
            if length and not can_fill_gap:
                layouts.append(_RecordLayout([], []))
                position = 0
            else:
                position += capture.lost
        if capture.time is not None:
            layouts[-1].times.append((capture.time, position + origin - description.offset))
        if length:
            _append_chunk(layouts[-1].chunks, _Chunk(position, offset, length), sample_bytes)
        offset += length * sample_bytes
        position += length
        samples_found += length
        if length < expected:
            break

    if length < expected or offset > end or origin + samples_found < description.annotated_end:
        request.warn("its samples end before its description does, so it may be cut short")
    elif offset < end:
        request.warn(f"it ends with {end - offset} bytes that are not a whole sample")
    if not layouts[0].chunks:
        return [_RecordLayout([_Chunk(position=0, offset=0, length=0)], layouts[0].times)]
    return layouts


def _append_chunk(chunks: list[_Chunk], chunk: _Chunk, sample_bytes: int) -> None:
    """Append a chunk, or merge it into the last one if no gap or header lies between them."""
    if chunks:
        last = chunks[-1]
        follows_in_record = chunk.position == last.position + last.length
        follows_in_dataset = chunk.offset == last.offset + last.length * sample_bytes
        if follows_in_record and follows_in_dataset:
            chunks[-1] = last._replace(length=last.length + chunk.length)
            return
    chunks.append(chunk)


def _chunk_samples(
    description: Description, dataset: Member, chunk: _Chunk, request: Request
) -> RangedArray:
    """Return a chunk's samples as a lazy `(n,)` or `(n, channels)` array.

    They are read in place if the dataset is stored plainly, and otherwise from a temporary copy.
    """
    stored = description.stored
    count = chunk.length * description.channels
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
    """Return the time of a record's first sample, or None unless the stated times agree on it.

    Times are in nanoseconds since 1970 UTC. `times` pairs each with its position in samples.
    """
    # Floats show whether the times fit in int64. Only integers keep every nanosecond.
    rough_starts = [time - position / rate * 1e9 for time, position in times]
    if not rough_starts or not max(map(abs, rough_starts)) < 2**63:
        return None
    starts = [time - round(position / rate * 1e9) for time, position in times]
    return starts[0] if max(starts) - min(starts) < _CLOCK_AGREEMENT_NS else None
