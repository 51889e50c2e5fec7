"""Opening queries: whatever the caller passes becomes a `Query`, to be read when it is needed."""

import dataclasses
import functools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch import readers
from jaxmatch.api import array_likes, form_checks
from jaxmatch.api.array_likes import NAMING_FILES, as_sliceable
from jaxmatch.api.opening_data import DataForm
from jaxmatch.api.precedents import Precedents
from jaxmatch.data.query import Query
from jaxmatch.engine.options import Options
from jaxmatch.engine.table import Answers
from jaxmatch.errors import InputError, InputTypeError, errors_named_after
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind

__all__ = ["Answers", "EachRecord", "QueryOpener", "array_rate", "as_asked", "sample_query"]


@dataclasses.dataclass(frozen=True)
class EachRecord:
    """In place of one query: each record of these files and folders, as the command asks.

    `find`, `align` and the methods of `Index` then return `Answers`, with a table for each.
    """

    paths: Sequence[Path]


def sample_query(query: Any) -> Any:
    """One that shows what the queries hold, to tell the data's kind by."""
    return query.paths[0] if isinstance(query, EachRecord) else query


def as_asked(query: Any, answers: Answers) -> Any:
    """All the answers for `EachRecord`, and else the one table."""
    return answers if isinstance(query, EachRecord) else answers.tables[0]


def array_rate(kind: Kind, given: Any, entries: Iterable[Entry]) -> Any:
    """An audio array's sample rate: as given, or else the records', if they all have the same."""
    if given is not None:
        return given
    return kind.takes.assumed_rate(entry.sample_rate for entry in entries if not entry.removed)


class QueryOpener:
    """Opens the queries of one call.

    Args:
        form: The data's, with what the caller said about reading query files.
        entries: The data's records. A query file is read as the files of those in scope were.
        sample_rate: The caller's, for a query that states none.
        options: The call's.
        is_read_whole: Whether a query will be held in memory, so that its size has a limit.
    """

    def __init__(
        self,
        form: DataForm,
        entries: Sequence[Entry],
        sample_rate: Any,
        options: Options,
        is_read_whole: bool = True,
    ) -> None:
        self._form, self._entries = form, options.scope.held(entries)
        self._sample_rate = array_rate(form.kind, sample_rate, entries)
        self._either_sign, self._is_read_whole = options.either_sign, is_read_whole

    def open(self, query: Any, mask: Any = None, name: str = "") -> list[Query]:
        """One query from an array, text, bytes or a file; or several, from `EachRecord`."""
        if isinstance(query, EachRecord):
            return self._each_record(query.paths)
        with errors_named_after(name):
            return [self._one(query, mask, name)]

    def _one(self, query: Any, mask: Any, name: str) -> Query:
        kind = self._form.kind
        if isinstance(query, os.PathLike):
            if len(records := self._records(Path(query))) != 1:
                raise InputError(f"{query} holds {len(records)} records, but a query must be one")
            return self._of_record(records[0], mask, name)
        form_checks.check_not_a_path(query, "query")
        if isinstance(query, str | bytes) and not kind.takes.may_be_text:
            raise InputTypeError(
                f"a {kind.name} query must be an array, not {type(query).__name__}; {NAMING_FILES}"
            )
        query = array_likes.single_trace(query)
        if kind.files.as_rows:
            query = array_likes.without_empty_columns(query)
        rate = array_likes.timing(query)[0]
        form_checks.check_array_query(query, kind, self._entries)
        form_checks.check_rate("the query", rate, kind, self._entries)
        return self._of_array(
            query.data if array_likes.is_trace(query) else query, rate, mask, name
        )

    @functools.cached_property
    def _precedents(self) -> Precedents:
        return Precedents(self._entries)

    def _each_record(self, paths: Sequence[Path]) -> list[Query]:
        files, queries = readers.list_files(paths), []
        for path in readers.one_for_each_recording(files, self._form.kind, self._form.reading):
            for record in self._records(path):
                with errors_named_after(record.name):
                    queries.append(self._of_record(record, None, record.name))
        if not queries:
            raise InputError("the query file holds no records")
        return queries

    def _records(self, path: Path) -> list[readers.Record]:
        kind = self._form.kind
        reading = self._precedents.for_query(path, kind, self._form.reading)
        form_checks.check_query_file(path, kind, reading, self._entries)
        records = readers.read_file(path, kind.name, reading, is_query=True)
        for rate in {record.sample_rate for record in records}:
            form_checks.check_rate(str(path), rate, kind, self._entries)
        return records

    def _of_record(self, record: readers.Record, mask: Any, name: str) -> Query:
        if self._is_read_whole:
            readers.check_query_size(record)
        return self._of_array(record.data, record.sample_rate, mask, name)

    def _of_array(self, data: Any, sample_rate: float | None, mask: Any, name: str) -> Query:
        takes, masked = self._form.kind.takes, None
        if np.ma.isMaskedArray(data):
            masked = np.ma.getmaskarray(data)
            # A signal's masked values become gaps too, since `align` reads it without its mask.
            data = data.data if takes.may_be_text else data
        if not isinstance(data, str | bytes):
            data = as_sliceable(data)
            takes.check(data, "the query")
        if mask is not None:
            mask = array_likes.on_host(mask)
            if mask.shape != (len(data),) or mask.dtype != bool:
                raise InputError(
                    f"mask must be bool of shape ({len(data)},), true at each wildcard, "
                    f"not {mask.dtype} of shape {mask.shape}"
                )
        if masked is not None and len(data):
            rows = masked.reshape(len(data), -1).any(axis=1)
            mask = rows if mask is None else mask | rows
        rate = takes.checked_rate(sample_rate or self._sample_rate)
        return Query(data, mask, rate, self._form.threshold, self._either_sign, name)
