"""Opening queries: whatever the caller passes becomes a `Query`, to be read when it is needed."""

import functools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmatch import readers
from jaxmatch.api import array_likes, form_checks
from jaxmatch.api.array_likes import NAMING_FILES, as_sliceable
from jaxmatch.api.opening_data import DataForm
from jaxmatch.api.precedents import Precedents
from jaxmatch.data.query import Query
from jaxmatch.engine.options import Options
from jaxmatch.errors import InputError, InputTypeError, errors_named_after
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind


class GivenQueries(NamedTuple):
    """Queries as a caller gave them: arrays, text, bytes or files of one record, and any masks."""

    values: Sequence[Any]
    masks: Sequence[Any] | None = None

    @property
    def example(self) -> Any:
        """One of the queries, by which the data's kind can be guessed."""
        return self.values[0]


class EachRecord(NamedTuple):
    """Files and folders in which each record is a query, as the command takes them."""

    paths: Sequence[Path]

    @property
    def example(self) -> Path:
        """One of the paths, by which the data's kind can be guessed."""
        return self.paths[0]


Queries = GivenQueries | EachRecord


def array_rate(kind: Kind, given: Any, entries: Iterable[Entry]) -> Any:
    """Return an audio array's sample rate: as given, or else the one that all the records have."""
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
        self._form = form
        self._entries = options.scope.held(entries)
        self._sample_rate = array_rate(form.kind, sample_rate, entries)
        self._either_sign = options.either_sign
        self._is_read_whole = is_read_whole

    def open(self, queries: Queries) -> list[Query]:
        """Open them all. Where there are several, errors and warnings name the one at fault."""
        if isinstance(queries, EachRecord):
            return self._each_record(queries.paths)
        values, masks = queries
        return [
            self.open_one(
                value,
                None if masks is None else masks[number],
                f"query {number}" if len(values) > 1 else "",
            )
            for number, value in enumerate(values)
        ]

    def open_one(self, query: Any, mask: Any, name: str) -> Query:
        """Open an array, text, bytes or a file of one record. Errors begin with its `name`."""
        with errors_named_after(name):
            return self._of_value(query, mask, name)

    def _of_value(self, query: Any, mask: Any, name: str) -> Query:
        """Return the query in any value that a caller may pass, if it suits the data."""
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
        """Return a query for each record in these files and folders, named after the record."""
        files = readers.list_files(paths)
        queries = []
        for path in readers.one_for_each_recording(files, self._form.kind, self._form.reading):
            for record in self._records(path):
                with errors_named_after(record.name):
                    queries.append(self._of_record(record, None, record.name))
        if not queries:
            raise InputError("the query file holds no records")
        return queries

    def _records(self, path: Path) -> list[readers.Record]:
        """Return a query file's records, and warn if its form or rate does not suit the data.

        Any option for reading it that the caller left out is taken from the data's files, by
        preference from those with the same extension and folder.
        """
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
        """Return the query in an array, text or bytes. A masked array's mask adds to `mask`."""
        takes = self._form.kind.takes
        masked = None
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
