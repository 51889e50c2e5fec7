"""Warn when a query and the data are in different forms, and so probably cannot match.

A search for symbols accepts any file as bytes. So a mistake, such as seeking text among token ids
or in a compressed file, would give no error but only no hits. These checks look at the start of the
query and of the first few records, and suggest a remedy. Values are "wide" if each takes more than
one byte, and a "fault" is the text of a warning.
"""

import contextlib
import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch import readers
from jaxmatch.api import array_likes
from jaxmatch.data.content import Content
from jaxmatch.data.sources import read
from jaxmatch.data.text import Text
from jaxmatch.errors import InputError
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind, guessing
from jaxmatch.notices import quoted, warn
from jaxmatch.readers import Look, Reading, formats, pipes
from jaxmatch.readers.compression import compression_of
from jaxmatch.readers.raw import dtype_warning

_HEAD_BYTES = 2**16
"""Bytes read from a file to tell its encoding and line ends: hundreds of lines.

This many values of an array query are also checked for whether they fit in a byte.
"""

_HEAD_SYMBOLS = 4096
"""Symbols of an array that are looked at to tell text from other numbers."""

_MAX_NON_TEXT_FRACTION = 0.05
"""Numbers are not taken for text if more than this fraction of them cannot be bytes of text."""

_MAX_PATH_LENGTH = 4096
"""Characters from which a string cannot be a path. This is Linux's PATH_MAX."""

_MAX_RECORDS_COMPARED = 20
"""Records that a query is compared with: enough to be typical, and opened in milliseconds."""

_NOT_UNPACKED = "searched without unpacking, which --decompress would do"
_DTYPE_HINT = "for raw samples, state their type with --dtype"


def check_not_a_path(value: Any, role: str) -> None:
    """Warn if a `str`, which is always taken as text, names a file. `role` says what it is for."""
    if isinstance(value, str) and len(value) < _MAX_PATH_LENGTH and os.path.exists(value):
        warn(f"it is taken as text; {array_likes.NAMING_FILES}", f"the {role} {value!r}")


def check_reading(paths: Sequence[Path], kind: Kind, reading: Reading) -> None:
    """Warn of a `dtype` that is easily mistaken, and of compressed files that are not unpacked."""
    if message := dtype_warning(reading.dtype):
        warn(message)
    if compressed := _left_compressed(paths, kind, reading):
        warn(f"{_NOT_UNPACKED}: {quoted(compressed)}")


def check_query_file(path: Path, kind: Kind, reading: Reading, entries: Sequence[Entry]) -> None:
    """Warn if a query file and the data are matched as symbols, yet differ in form."""
    if _left_compressed([path], kind, reading):
        warn(_NOT_UNPACKED, str(path))
    if not kind.files.takes_bytes:
        return
    query_look = readers.look_at(path, reading)
    query_is_bytes = _is_matched_as_bytes(query_look, kind, reading)
    for entry, data_path, data_look, data_is_bytes in _first_file_records(entries, kind):
        fault = None
        source = entry.file
        # A file with no digest has only just been opened, and `check_reading` has warned of it.
        was_indexed_compressed = source and source.digest and not source.reading.decompress
        if (
            data_is_bytes
            and data_look.compression
            and was_indexed_compressed
            and not query_look.compression
        ):
            fault = "the data was indexed without unpacking, which --decompress would do"
        elif query_is_bytes and data_is_bytes:
            fault = _fault_between_byte_files(pipes.on_disk(path), query_look, data_path, data_look)
        elif query_is_bytes and data_look.is_wide:
            fault = f"the query is matched as bytes, but the data is wider; {_DTYPE_HINT}"
        elif data_is_bytes and query_look.is_wide:
            fault = _fault_of_data_as_bytes(data_look)
        if fault:
            warn(fault, f"{path} and {entry.name}")
            return


def check_array_query(query: Any, kind: Kind, entries: Sequence[Entry]) -> None:
    """Warn if text is matched against numbers, or numbers against text or a file's bytes."""
    if not kind.files.takes_bytes:
        return
    with contextlib.suppress(InputError):  # If the search needs that data, it says what is wrong.
        for data in _first_data(entries, kind, isinstance(query, str | bytes)):
            if fault := between_text_and_numbers(query, data):
                warn(fault)
                return
    if isinstance(query, str | bytes):
        return
    values = array_likes.as_sliceable(query)
    if np.dtype(values.dtype).itemsize > 1 and len(values):
        head = np.asarray(values[:_HEAD_BYTES]).real
        exceeds_a_byte = head.min() < 0 or head.max() > 255
        for entry, _, look, is_bytes in _first_file_records(entries, kind):
            if is_bytes and (exceeds_a_byte or look.format is not formats.BYTES):
                warn(_fault_of_data_as_bytes(look), entry.name)
                return


def between_text_and_numbers(query: Any, data: Any) -> str | None:
    """Return a fault if one of the two is text and the other holds numbers such as token ids.

    Wide integers may well hold characters, so their values decide, and not their type.
    """
    if not len(data):
        return None
    if isinstance(query, str | bytes):
        if isinstance(data, Text) or np.dtype(data.dtype).itemsize == 1:
            return None
        head = _first_values(data)
        is_control = (head < ord(" ")) & ~np.isin(head, list(b"\0\t\n\r"))
        if _fraction_outside_byte_range(head) > _MAX_NON_TEXT_FRACTION or (
            isinstance(query, str) and is_control.mean() > _MAX_NON_TEXT_FRACTION
        ):
            return (
                "the query is text, and is sought as its bytes, but the data holds other numbers: "
                "if they are token ids, encode the query with the same tokenizer"
            )
        return None
    values = array_likes.as_sliceable(query)
    if np.dtype(values.dtype).itemsize == 1 or np.dtype(values.dtype).kind == "c":
        return None
    if isinstance(data, Text):
        head = _first_values(values)
        is_foreign = ~np.isin(head, _first_values(data))
        is_unlike = is_foreign.sum() > len(head) / 2
    else:
        is_unlike = (
            data.dtype == np.uint8 and _fraction_outside_byte_range(_first_values(values)) > 1 / 2
        )
    if not is_unlike:
        return None
    return (
        "the data is text or bytes, but the query holds other numbers: if they are token ids, "
        "decode them to text, or encode the data with the same tokenizer"
    )


def _first_data(entries: Sequence[Entry], kind: Kind, with_files: bool) -> Iterator[Any]:
    """Yield the data of those of the first few records that are in memory.

    If `with_files`, also yield that of the first record in a file, if it is read as wide values.
    """
    first = entries[:_MAX_RECORDS_COMPARED]
    yield from (entry.array for entry in first if entry.array is not None)
    if with_files:
        for entry, _, look, is_bytes in itertools.islice(_first_file_records(first, kind), 1):
            if look.is_wide and not is_bytes:
                yield entry.data


def _first_values(data: Any) -> np.ndarray:
    """Return the first `_HEAD_SYMBOLS` values of `data`, as an array."""
    return read(data, 0, min(len(data), _HEAD_SYMBOLS))


def _fraction_outside_byte_range(values: np.ndarray) -> float:
    return np.count_nonzero((values < 0) | (values > 255)) / max(values.size, 1)


def check_rate(name: str, rate: float | None, kind: Kind, entries: Sequence[Entry]) -> None:
    """Warn if a query's sample rate differs from a record's. Only audio is resampled to fit."""
    if not rate:
        return
    for entry in entries:
        if not entry.removed and kind.takes.rates_conflict(entry.sample_rate, rate):
            warn(
                f"it has {rate:g} samples a second and {entry.name} has {entry.sample_rate:g}, "
                "but signals are matched sample by sample: resample the query",
                name,
            )
            return


def _left_compressed(paths: Sequence[Path], kind: Kind, reading: Reading) -> list[Path]:
    """Return those of the files whose compressed bytes would be matched, without unpacking."""
    if reading.decompress or not (kind.files.takes_bytes or reading.dtype):
        return []
    compressed = []
    for path in paths:
        with contextlib.suppress(OSError, ValueError):  # Reading it will say what is wrong.
            if compression_of(pipes.on_disk(path)):
                look = readers.look_at(path, reading)
                if reading.dtype is not None or _is_matched_as_bytes(look, kind, reading):
                    compressed.append(path)
    return compressed


def _first_file_records(
    entries: Sequence[Entry], kind: Kind
) -> Iterator[tuple[Entry, Path, Look, bool]]:
    """Look at the files of the first few records that have one, passing over any not intact.

    Yields:
        The record, its file's path, what that file seems to be, and whether it is matched as bytes.
    """
    for entry in itertools.islice(
        (entry for entry in entries if entry.file), _MAX_RECORDS_COMPARED
    ):
        if entry.file and entry.file.problem() is None:
            look = readers.look_at(entry.file.path, entry.file.reading)
            yield entry, entry.file.path, look, _is_matched_as_bytes(look, kind, entry.file.reading)


def _is_matched_as_bytes(look: Look, kind: Kind, reading: Reading) -> bool:
    """Return whether such a file is matched byte by byte, and not parsed into values."""
    return kind.files.reads_as(look.holds, reading.parses) is Content.BYTES


def _fault_between_byte_files(
    query_path: Path, query: Look, data_path: Path, data: Look
) -> str | None:
    """Return why two files that are both matched as bytes may fail to match, or None."""
    is_text = query.format in (formats.BYTES, formats.DELIMITED)
    if is_text and all(readers.could_hold(p, Content.SAMPLES) for p in (query_path, data_path)):
        return "both are numbers, but are matched as text; for their values use --kind signal"
    if query.holds is not Content.BYTES and query.format is not data.format:
        return f"the query is {query.format.name}, but both are matched as bytes"
    if query.compression or data.compression:
        return None
    return readers.encoding_warning(_first_bytes(query_path), _first_bytes(data_path))


def _fault_of_data_as_bytes(data: Look) -> str:
    """Return the fault, with a remedy, for a wide query whose data is matched as bytes."""
    if data.format is formats.BYTES:
        remedy = f"{_DTYPE_HINT}, and for numbers as text use --kind signal"
        return f"the data is matched as bytes, but the query is wider; {remedy}"
    remedy = data.format.remedy or f"use --kind {guessing.suggested_kind(data.format.holds)}"
    return f"the data is {data.format.name}, but is matched as bytes: {remedy}"


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)
