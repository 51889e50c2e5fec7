"""Warnings for a query and data whose forms differ, so that they probably cannot match as meant."""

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
"""Of a file, to tell its encoding and line ends by: hundreds of lines."""

_HEAD_SYMBOLS = 4096
"""Symbols of an array that are looked at to tell text from other numbers."""

_FOREIGN_SHARE = 0.05
"""Numbers are not taken for text if more than this share of them could not be bytes of text."""

_LONGEST_PATH = 4096
"""Characters: Linux's PATH_MAX."""

_FILES_COMPARED = 20
"""Enough to meet the usual form in a folder, and few enough to open in milliseconds."""

_NOT_UNPACKED = "searched without unpacking, which --decompress would do"
_AS_SAMPLES = "for raw samples, state their type with --dtype"


def check_not_a_path(value: Any, role: str) -> None:
    """A `str` is always text, but one that names a file was probably not meant to be."""
    if isinstance(value, str) and len(value) < _LONGEST_PATH and os.path.exists(value):
        warn(f"it is taken as text; {array_likes.NAMING_FILES}", f"the {role} {value!r}")


def check_reading(paths: Sequence[Path], kind: Kind, reading: Reading) -> None:
    """Warn of a mistakable sample type, and of compressed files that are not unpacked."""
    if message := dtype_warning(reading.dtype):
        warn(message)
    if packed := _packed(paths, kind, reading):
        warn(f"{_NOT_UNPACKED}: {quoted(packed)}")


def check_query_file(path: Path, kind: Kind, reading: Reading, entries: Sequence[Entry]) -> None:
    """Warn if a query file and the data are matched as symbols, yet differ in form."""
    if _packed([path], kind, reading):
        warn(_NOT_UNPACKED, str(path))
    if not kind.files.takes_bytes:
        return
    query = readers.look_at(path, reading)
    is_bytes = _is_bytes(query, kind, reading)
    for entry, file, data, data_is_bytes in _sample(entries, kind):
        fault = None
        source = entry.file
        # Where the data has just been opened, `check_reading` has said this already.
        is_stored_packed = source and source.digest and not source.reading.decompress
        if data_is_bytes and data.compression and is_stored_packed and not query.compression:
            fault = "the data was indexed without unpacking, which --decompress would do"
        elif is_bytes and data_is_bytes:
            fault = _between_bytes(pipes.on_disk(path), query, file, data)
        elif is_bytes and data.is_wide:
            fault = f"the query is matched as bytes, but the data is wider; {_AS_SAMPLES}"
        elif data_is_bytes and query.is_wide:
            fault = _as_bytes(data)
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
        is_too_large = head.min() < 0 or head.max() > 255
        for entry, _, data, is_bytes in _sample(entries, kind):
            if is_bytes and (is_too_large or data.format is not formats.BYTES):
                warn(_as_bytes(data), entry.name)
                return


def between_text_and_numbers(query: Any, data: Any) -> str | None:
    """Say what is wrong, if one of the two is text and the other holds numbers such as token ids.

    Wide integers may well hold characters, so their values decide, and not their type.
    """
    if not len(data):
        return None
    if isinstance(query, str | bytes):
        if isinstance(data, Text) or np.dtype(data.dtype).itemsize == 1:
            return None
        head = _first_values(data)
        is_control = (head < ord(" ")) & ~np.isin(head, list(b"\0\t\n\r"))
        if _share_beyond_a_byte(head) > _FOREIGN_SHARE or (
            isinstance(query, str) and is_control.mean() > _FOREIGN_SHARE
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
        is_foreign = ~np.isin(head := _first_values(values), _first_values(data))
        is_unlike = is_foreign.sum() > len(head) / 2
    else:
        is_unlike = data.dtype == np.uint8 and _share_beyond_a_byte(_first_values(values)) > 1 / 2
    if not is_unlike:
        return None
    return (
        "the data is text or bytes, but the query holds other numbers: if they are token ids, "
        "decode them to text, or encode the data with the same tokenizer"
    )


def _first_data(entries: Sequence[Entry], kind: Kind, with_files: bool) -> Iterator[Any]:
    """Yield the first few records in memory, and if asked the first file's, unless it is bytes."""
    first = entries[:_FILES_COMPARED]
    yield from (entry.array for entry in first if entry.array is not None)
    if with_files:
        for entry, _, look, is_bytes in itertools.islice(_sample(first, kind), 1):
            if look.is_wide and not is_bytes:
                yield entry.data


def _first_values(data: Any) -> np.ndarray:
    return read(data, 0, min(len(data), _HEAD_SYMBOLS))


def _share_beyond_a_byte(values: np.ndarray) -> float:
    return np.count_nonzero((values < 0) | (values > 255)) / max(values.size, 1)


def check_rate(name: str, rate: float | None, kind: Kind, entries: Sequence[Entry]) -> None:
    """Warn if a signal's query was sampled at another rate than a record, as only audio adapts."""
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


def _packed(paths: Sequence[Path], kind: Kind, reading: Reading) -> list[Path]:
    """The compressed files that are matched as they lie."""
    if reading.decompress or not (kind.files.takes_bytes or reading.dtype):
        return []
    packed = []
    for path in paths:
        with contextlib.suppress(OSError, ValueError):  # Reading it will say what is wrong.
            if compression_of(pipes.on_disk(path)):
                look = readers.look_at(path, reading)
                packed += [path] * (reading.dtype is not None or _is_bytes(look, kind, reading))
    return packed


def _sample(entries: Sequence[Entry], kind: Kind) -> Iterator[tuple[Entry, Path, Look, bool]]:
    """The first few records whose files are at hand, with whether each is matched as bytes."""
    for entry in itertools.islice((entry for entry in entries if entry.file), _FILES_COMPARED):
        if entry.file and entry.file.problem() is None:
            look = readers.look_at(entry.file.path, entry.file.reading)
            yield entry, entry.file.path, look, _is_bytes(look, kind, entry.file.reading)


def _is_bytes(look: Look, kind: Kind, reading: Reading) -> bool:
    return kind.files.reads_as(look.holds, reading.parses) is Content.BYTES


def _between_bytes(query_path: Path, query: Look, data_path: Path, data: Look) -> str | None:
    is_text = query.format in (formats.BYTES, formats.DELIMITED)
    if is_text and all(readers.could_hold(p, Content.SAMPLES) for p in (query_path, data_path)):
        return "both are numbers, but are matched as text; for their values use --kind signal"
    if query.holds is not Content.BYTES and query.format is not data.format:
        return f"the query is {query.format.name}, but both are matched as bytes"
    if query.compression or data.compression:
        return None
    return readers.encoding_warning(_head(query_path), _head(data_path))


def _as_bytes(data: Look) -> str:
    if data.format is formats.BYTES:
        remedy = f"{_AS_SAMPLES}, and for numbers as text use --kind signal"
        return f"the data is matched as bytes, but the query is wider; {remedy}"
    remedy = data.format.remedy or f"use --kind {guessing.suggested_kind(data.format.holds)}"
    return f"the data is {data.format.name}, but is matched as bytes: {remedy}"


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)
