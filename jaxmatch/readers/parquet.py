"""Parquet and Arrow tables, through pyarrow."""

import collections
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.column_choice import Clock, Column, choose
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.sizes import HEAD_ROWS, piece_rows
from jaxmatch.readers.spool import spooled

_BATCH_ROWS = 1 << 18
"""Rows decoded at once: 2 MB for each column of float64, which is copied a few times over."""

_CLOCK_STEP = 1024
"""Rows between the timestamps that are checked. A lost row shifts all later ones, so it shows."""


def read_parquet(request: Request) -> list[Track]:
    """Read the chosen columns. A null is a gap, and evenly spaced timestamps give the timing."""
    arrow = require("pyarrow", "tables")
    # An open file, since pyarrow would take a name such as s3://a for an address.
    with request.path.open("rb") as file:
        try:
            table = _Arrow(file) if file.read(6) == b"ARROW1" else _Parquet(file)
            return [_track(table, request)]
        except (arrow.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"not a whole Parquet or Arrow file ({error})") from error


class _Parquet:
    def __init__(self, file: Any) -> None:
        self._file = require("pyarrow.parquet", "tables").ParquetFile(
            file, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
        )
        self.schema = self._file.schema_arrow

    def batches(self, names: list[str], rows: int) -> Iterator[Any]:
        return self._file.iter_batches(rows, columns=names, use_threads=False)


class _Arrow:
    def __init__(self, file: Any) -> None:
        self._file = require("pyarrow.ipc", "tables").open_file(file)
        self.schema = self._file.schema

    def batches(self, names: list[str], rows: int) -> Iterator[Any]:
        for number in range(self._file.num_record_batches):
            batch = self._file.get_batch(number)
            batch.validate(full=True)
            yield from (batch.slice(start, rows) for start in range(0, len(batch), rows))


def _track(table: _Parquet | _Arrow, request: Request) -> Track:
    types = require("pyarrow", "tables").types
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    numeric = [
        field.name
        for field in table.schema
        for own in [
            field.type.value_type if request.as_rows and _is_list(field.type) else field.type
        ]
        if any(test(own) for test in tests)
    ]
    times = [field.name for field in table.schema if types.is_timestamp(field.type)][:1]
    counts = collections.Counter(table.schema.names)
    if any(counts[name] > 1 for name in numeric + times):
        raise InputError("two of its columns have the same name: rename one")
    first = next(table.batches(numeric, HEAD_ROWS), None) or table.schema.empty_table()
    columns = [
        Column(name, _numbers(first[name]) if name in numeric else None)
        for name in table.schema.names
    ]

    def filled_later(places: list[int]) -> Iterator[int]:
        for place in places:
            name = columns[place].name
            values = (_numbers(batch[name]) for batch in table.batches([name], _BATCH_ROWS))
            if not all(np.isnan(part).all() for part in values):
                yield place

    names = [columns[place].name for place in choose(columns, request, filled_later=filled_later)]
    heads = [_numbers(first[name]) for name in names]
    widths = [head.shape[1] if head.ndim > 1 else 1 for head in heads]
    clock, row = Clock(), (sum(widths),) if sum(widths) > 1 else ()
    step = min(_BATCH_ROWS, piece_rows(row))

    def pieces() -> Iterator[np.ndarray]:
        done = 0
        for batch in filter(len, table.batches([*dict.fromkeys(names), *times], step)):
            for name in times:
                rows = clock.rows_to_note(len(batch), _CLOCK_STEP)
                clock.note(done + rows, batch[name].to_numpy(zero_copy_only=False)[rows])
            done += len(batch)
            yield np.column_stack(
                [_numbers(batch[name], width) for name, width in zip(names, widths, strict=True)]
            )

    dtype = np.result_type(*heads)
    if dtype.kind != "f":
        batches = table.batches([*dict.fromkeys(names)], _BATCH_ROWS)
        if any(batch[name].null_count for batch in batches for name in names):
            dtype = np.dtype(np.float64)
    data = spooled(pieces(), dtype, row, request)
    return Track(data, *clock.timing())


def _is_list(own: Any) -> bool:
    types = require("pyarrow", "tables").types
    return types.is_list(own) or types.is_large_list(own) or types.is_fixed_size_list(own)


def _rows(column: Any, width: int | None) -> np.ndarray:
    """A column of lists as float `(n, width)`, by default the longest's. An empty one is a gap."""
    compute = require("pyarrow.compute", "tables")
    lengths = compute.list_value_length(column).fill_null(0).to_numpy()
    width = int(lengths.max(initial=0)) if width is None else width
    if others := set(lengths.tolist()) - {0, width}:
        raise InputError(f"its vectors must have one length, not {width} and {others.pop()}")
    values = _numbers(compute.list_flatten(column))
    rows = np.full((len(lengths), width), np.nan, np.result_type(values, np.float32))
    rows[lengths > 0] = values.reshape(np.count_nonzero(lengths), width)
    return rows


def _numbers(column: Any, width: int | None = None) -> np.ndarray:
    """A column in its own type; as floats, with NaN, if it has nulls. Lists become `_rows`."""
    if _is_list(column.type):
        return _rows(column, width)
    types = require("pyarrow", "tables").types
    if types.is_decimal(column.type) or types.is_boolean(column.type):
        column = column.cast("float64", safe=False)
    return column.to_numpy(zero_copy_only=False)
