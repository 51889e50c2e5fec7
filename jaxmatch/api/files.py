"""Files become records to index, or queries."""

import collections
import dataclasses
import os
import warnings
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxmatch import readers
from jaxmatch.api.arrays import array_query
from jaxmatch.kinds import ENCODERS, guessing
from jaxmatch.kinds.base import Query
from jaxmatch.progress import tracked
from jaxmatch.readers import Reading
from jaxmatch.segments.sources import Entry, SourceFile

_HEAD_BYTES = 2**16
_FILES_COMPARED = 20


def is_files(data: Any) -> bool:
    """Whether `data` is a path object, or a list of them. A `str` is text, never a path."""
    items = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(item, os.PathLike) for item in items)


def looks_like(paths: Any, reading: Reading) -> str:
    """The kind that has the most bytes in these files and folders."""
    sizes: collections.Counter[str] = collections.Counter()
    for path in readers.list_files(paths):
        sizes[readers.guess_kind(path, reading.dtype)] += path.stat().st_size
    return sizes.most_common(1)[0][0]


def is_plain_bases(path: Path) -> bool:
    """Whether a file is bases in even lines. A cut from a file's bytes starts with a short one."""
    lines = _head(path).removeprefix(b"\xef\xbb\xbf").split()
    is_even = all(len(line) == len(lines[0]) for line in lines[:-1])
    is_even = is_even and all(len(line) <= len(lines[0]) for line in lines[-1:])
    return is_even and not b"".join(lines).upper().translate(None, b"ACGTUMRSVWYHKDBN")


def data_files(paths: Any, kind: str, reading: Reading) -> list[Path]:
    """The files that were named, and those in the folders that hold this kind of data."""
    named = {Path(path) for path in (paths if isinstance(paths, list | tuple) else [paths])}
    files = readers.list_files(paths)

    def belongs(path: Path) -> bool:
        is_array = path.suffix.lower() == ".npy"
        return guessing.belongs(kind, readers.guess_kind(path, reading.dtype), is_array)

    # Folders hold cover art and notes too. If nothing looks right, the caller knows better.
    others = {path for path in files if path not in named and not belongs(path)}
    if len(others) in (0, len(files)):
        return files
    listed = ", ".join(repr(str(path)) for path in sorted(others)[:5])
    more = f" and {len(others) - 5:,} more" if len(others) > 5 else ""
    warnings.warn(f"left out what is not {kind} data: {listed}{more}", stacklevel=4)
    return [path for path in files if path not in others]


def open_file(path: Path, kind: str, reading: Reading, sample_rate: Any) -> list[Entry]:
    """The records of one file. `sample_rate` is for those that state none."""
    source, encoder, entries = SourceFile.open(path, kind, reading), ENCODERS[kind], []
    for number, record in enumerate(source.records):
        encoder.check_samples(record.data, repr(str(path)))
        rate = encoder.checked_rate(record.sample_rate or sample_rate)
        place = record.name, len(record.data), rate, source, number
        entries.append(Entry(*place, start_time=record.start_time))
    return entries


def open_files(
    paths: Any, kind: str, reading: Reading, sample_rate: Any, known: Collection[Path]
) -> list[Entry]:
    """The records of files and folders, but for the files that are `known`."""
    files = data_files(paths, kind, reading)
    new = [path for path in files if path.resolve() not in known]
    if len(new) < len(files):
        warnings.warn(
            f"passed over files already in the index: {len(files) - len(new):,}", stacklevel=4
        )
    opened = (open_file(p, kind, reading, sample_rate) for p in tracked(new, "opening", len(new)))
    entries = [entry for part in opened for entry in part]
    if new and not entries:
        raise ValueError("the files hold no records to index")
    return entries


def has_namesakes(entries: Iterable[Entry]) -> bool:
    """Whether records in different files have the same name."""
    places = {(entry.name, entry.file and entry.file.path) for entry in entries}
    return len({name for name, _ in places}) < len(places)


def query_records(
    path: Path, kind: str, reading: Reading, entries: Sequence[Entry]
) -> list[readers.Record]:
    """The records of a query file. A raw one has the data's sample type, unless one is stated."""
    if reading.dtype is None and entries[0].file:
        reading = dataclasses.replace(reading, dtype=entries[0].file.reading.dtype)
    return readers.read_file(path, kind, reading)


def read_queries(
    paths: Sequence[Path], kind: str, reading: Reading, threshold: float, entries: Sequence[Entry]
) -> tuple[list[str], list[Query]]:
    """The name and the query of each record in these files. An empty one is refused later."""
    names, queries = [], []
    for path in readers.list_files(paths):
        for record in query_records(path, kind, reading, entries):
            try:
                queries.append(array_query(record.data, kind, None, record.sample_rate, threshold))
            except ValueError as error:
                raise ValueError(f"{record.name}: {error}") from error
            names.append(record.name)
        if ENCODERS[kind].counts_mismatches and not ENCODERS[kind].has_strands:
            _warn_of_encodings(path, entries)
    if not queries:
        raise ValueError("the query file holds no records")
    return names, queries


def _warn_of_encodings(query: Path, entries: Sequence[Entry]) -> None:
    for entry in entries[:_FILES_COMPARED]:
        if entry.file and entry.file.problem() is None:
            difference = readers.encoding_warning(_head(query), _head(entry.file.path))
            if difference:
                warnings.warn(f"{query} and {entry.name}: {difference}", stacklevel=1)
                return


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)
