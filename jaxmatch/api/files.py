"""Files become records to index, or queries."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxmatch import readers
from jaxmatch.api import notices
from jaxmatch.api.arrays import array_query
from jaxmatch.api.precedents import Precedents
from jaxmatch.kinds import ENCODERS, guessing
from jaxmatch.kinds.patterns import Query
from jaxmatch.progress import tracked
from jaxmatch.readers import Reading
from jaxmatch.readers.radio import samples_file
from jaxmatch.segments.sources import Entry, SourceFile


def is_files(data: Any) -> bool:
    """Whether `data` is a path object, or a list of them. A `str` is text, never a path."""
    items = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(item, os.PathLike) for item in items)


def named(paths: Any) -> set[Path]:
    return {Path(path) for path in (paths if isinstance(paths, list | tuple) else [paths])}


def belongs(path: Path, kind: str, reading: Reading) -> bool:
    """Whether a file in a folder is data for an index of `kind`."""
    try:
        holds = None if guessing.takes_bytes(kind) else readers.look_at(path, reading).holds
    except ValueError:
        return True  # Reading it will say what is wrong.
    return holds is None or guessing.belongs(kind, holds)


def data_files(paths: Any, kind: str, reading: Reading) -> list[Path]:
    """The files that were named, and those in the folders that hold this kind of data."""
    files, wanted = sources(readers.list_files(paths), kind, reading), named(paths)
    # Folders hold cover art and notes too. If nothing looks right, the caller knows better.
    others = {path for path in files if path not in wanted and not belongs(path, kind, reading)}
    if len(others) not in (0, len(files)):
        notices.warn(f"left out what is not {kind} data: {notices.listed(sorted(others))}")
        files = [path for path in files if path not in others]
    notices.of_reading(files, kind, reading)
    return files


def sources(files: list[Path], kind: str, reading: Reading) -> list[Path]:
    """The files to open: each SigMF recording once, by the file that holds its samples."""
    if guessing.takes_bytes(kind) and not reading.parses:
        return files
    files = list(dict.fromkeys(map(samples_file, files)))
    companions = {
        readers.beside(path, name)
        for path in files
        for name in readers.companions(path, kind, reading)
    }
    return [path for path in files if path not in companions]


def open_file(path: Path, kind: str, reading: Reading, sample_rate: Any) -> list[Entry]:
    """The records of one file. `sample_rate` is for those that state none.

    A pipe cannot be read again, so its records are held as arrays are.
    """
    source = None if readers.is_pipe(path) else SourceFile.open(path, kind, reading)
    records = source.records if source else readers.read_file(path, kind, reading)
    encoder, entries = ENCODERS[kind], []
    for number, record in enumerate(records):
        encoder.check_samples(record.data, repr(str(path)))
        rate = encoder.checked_rate(record.sample_rate or sample_rate)
        array, start = None if source else record.data, record.start_time if rate else None
        entries.append(
            Entry(record.name, len(record.data), rate, source, number, array, start_time=start)
        )
    return entries


def open_files(paths: Any, kind: str, reading: Reading, sample_rate: Any) -> list[Entry]:
    """The records of files and folders."""
    files = data_files(paths, kind, reading)
    opened = (
        open_file(p, kind, reading, sample_rate) for p in tracked(files, "opening", len(files))
    )
    if entries := [entry for part in opened for entry in part]:
        return entries
    raise ValueError("the files hold no records to index")


def has_namesakes(entries: Iterable[Entry]) -> bool:
    """Whether records in different files have the same name."""
    places = {(entry.name, entry.file and entry.file.path) for entry in entries}
    return len({name for name, _ in places}) < len(places)


def query_records(
    path: Path, kind: str, reading: Reading, entries: Sequence[Entry]
) -> list[readers.Record]:
    """The records of a query file, which is read as the data's files were unless stated."""
    reading = Precedents(entries).for_query(path, kind, reading)
    notices.of_query_file(path, kind, reading, entries)
    records = readers.read_file(path, kind, reading, is_query=True)
    for rate in {record.sample_rate for record in records}:
        notices.of_rates(str(path), rate, kind, entries)
    return records


def whole_query(
    record: readers.Record, kind: str, mask: Any, sample_rate: Any, threshold: float
) -> Query:
    """A record of a query file, read into memory."""
    readers.check_query_size(record)
    return array_query(record.data, kind, mask, record.sample_rate or sample_rate, threshold)


def read_queries(
    paths: Sequence[Path], kind: str, reading: Reading, threshold: float, entries: Sequence[Entry]
) -> tuple[list[str], list[Query]]:
    """The name and the query of each record in these files. An empty one is refused later."""
    names, queries = [], []
    for path in sources(readers.list_files(paths), kind, reading):
        for record in query_records(path, kind, reading, entries):
            try:
                queries.append(whole_query(record, kind, None, None, threshold))
            except ValueError as error:
                cause = str(error).removeprefix(f"{record.name}: ")
                raise ValueError(f"{record.name}: {cause}") from error
            names.append(record.name)
    if not queries:
        raise ValueError("the query file holds no records")
    return names, queries
