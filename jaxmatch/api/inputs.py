"""Whatever the caller passes as data or as a query becomes entries, or a `Query`."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch.api import arrays, evidence, files, notices
from jaxmatch.api.arrays import NAMING_FILES, array_query, as_sliceable
from jaxmatch.kinds import ENCODERS, guessing
from jaxmatch.kinds.patterns import Query
from jaxmatch.readers import Reading, pipes
from jaxmatch.segments.settings import checked_kind, threshold_for
from jaxmatch.segments.sources import Entry


class Data(NamedTuple):
    """The caller's data, opened: its kind, how its files are read, the threshold, its records."""

    kind: str
    reading: Reading
    threshold: float
    entries: list[Entry]


def open_data(
    data: Any,
    query: Any,
    kind: Any,
    reading: Reading,
    mismatch_rate: Any = None,
    min_score: Any = None,
    sample_rate: Any = None,
    name: Any = None,
) -> Data:
    """Open `Index.build`'s or `find`'s data. The query, if not None, helps to guess its kind."""
    data = arrays.unwrapped(data, reading.column)
    with pipes.forgotten_on_failure():
        hints = mismatch_rate, min_score, sample_rate
        kind, reading = settle(data, query, kind, reading, *hints)
        threshold = threshold_for(kind, mismatch_rate, min_score, ENCODERS[kind].default_threshold)
        entries = entries_of(data, kind, name, sample_rate, reading, "0")
    return Data(kind, reading, threshold, entries)


def settle(
    data: Any,
    query: Any,
    kind: Any,
    reading: Reading,
    mismatch_rate: Any,
    min_score: Any,
    sample_rate: Any,
) -> tuple[str, Reading]:
    """The kind, as named or as thresholds and inputs suggest, and how files are read for it."""
    _notice_path(data, "data")
    if (
        isinstance(query, os.PathLike)
        and not pipes.is_pipe(Path(query))
        and Path(query).is_dir()
        and not isinstance(data, list)
    ):
        raise ValueError(f"the query {str(query)!r} is a folder; the data comes first")
    is_piped = isinstance(query, os.PathLike) and pipes.is_pipe(Path(query))
    if is_piped and files.is_files(data) and Path(query) in files.named(data):
        raise ValueError(f"{query}: a pipe can be read only once, as the query or as the data")
    if kind is None:
        seen = evidence.gather(data, query, reading)
        kind, is_parsed = guessing.guess(seen, mismatch_rate, min_score, sample_rate)
        reading = dataclasses.replace(reading, is_parsed=is_parsed)
    is_iq = ENCODERS[checked_kind(kind)].takes_complex and evidence.is_complex(query, reading)
    return kind, dataclasses.replace(reading, is_iq=is_iq, keeps=query is None)


def entries_of(
    data: Any,
    kind: str,
    name: Any,
    sample_rate: Any,
    reading: Reading,
    default_name: str,
) -> list[Entry]:
    """The records in one array, in a mapping from names to arrays, or in files."""
    data = arrays.unwrapped(data, reading.column)
    if name is not None and (files.is_files(data) or isinstance(data, Mapping)):
        raise ValueError("name= is for a single array: files and mappings name their own records")
    if files.is_files(data):
        return files.open_files(data, kind, reading, sample_rate)
    if isinstance(data, Mapping) and not data:
        raise ValueError("there are no records to index")
    if reading.dtype is not None:
        raise ValueError("dtype= states the sample type of raw files; an array has its own")
    if not isinstance(data, Mapping):
        data = {default_name if name is None else name: data}
    encoder, entries = ENCODERS[kind], []
    for key, part in data.items():
        if not isinstance(key, str):
            raise TypeError(f"a record's name must be a str, not {key!r}")
        if isinstance(part, str) and not encoder.counts_mismatches:
            raise TypeError(f"a str is text, not {kind} data; {NAMING_FILES}")
        array, (rate, start) = as_sliceable(part, encoder.has_strands), arrays.timing(part)
        encoder.check_samples(array, f"record {key!r}")
        rate = encoder.checked_rate(rate or sample_rate)
        entries.append(
            Entry(key, len(array), rate, array=array, start_time=start if rate else None)
        )
    return entries


def as_query(
    query: Any,
    kind: str,
    mask: Any,
    sample_rate: Any,
    threshold: float,
    reading: Reading,
    entries: Sequence[Entry],
) -> Query:
    """A query for these records, from an array, text, bytes, or the path of a one-record file."""
    _notice_path(query, "query")
    if isinstance(query, str) and not ENCODERS[kind].counts_mismatches:
        raise TypeError(f"a {kind} query must be an array, and a str is text; {NAMING_FILES}")
    if isinstance(query, os.PathLike):
        records = files.query_records(Path(query), kind, reading, entries)
        if len(records) != 1:
            raise ValueError(f"{query} holds {len(records)} records, but a query must be one")
        return files.whole_query(records[0], kind, mask, sample_rate, threshold)
    notices.of_array_query(query, kind, entries)
    notices.of_rates("the query", arrays.timing(query)[0], kind, entries)
    return array_query(query, kind, mask, sample_rate, threshold)


def array_rate(kind: str, given: Any, entries: Iterable[Entry]) -> Any:
    """An audio array's sample rate: as given, or else the records', if they all have the same."""
    if given is not None or not ENCODERS[kind].needs_rate:
        return given
    rates = {entry.sample_rate for entry in entries if not entry.removed}
    return rates.pop() if len(rates) == 1 else None


def _notice_path(value: Any, role: str) -> None:
    """A `str` is always text, but one that names a file was probably not meant to be."""
    if isinstance(value, str) and len(value) < 4096 and os.path.exists(value):
        notices.warn(f"it is taken as text; {NAMING_FILES}", f"the {role} {value!r}")
