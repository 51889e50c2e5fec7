"""Read numeric columns of Parquet and Arrow (Feather) tables, through pyarrow.

The chosen columns are decoded a batch of rows at a time into a temporary file, as the channels of
one signal. When vectors are wanted, a column of lists gives one vector for each row.
"""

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

_BUFFER_BYTES = 1 << 20
"""The size of the buffer through which pyarrow reads a Parquet file."""


def read_parquet(request: Request) -> list[Track]:
    """Read the chosen columns. A null is a gap, and evenly spaced timestamps give the timing."""
    arrow = require("pyarrow", "tables")
    # An open file, since pyarrow would take a name such as s3://a for an address.
    with request.path.open("rb") as file:
        try:
            table = _ArrowTable(file) if file.read(6) == b"ARROW1" else _ParquetTable(file)
            return [_read_track(table, request)]
        except (arrow.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"not a whole Parquet or Arrow file ({error})") from error


class _ParquetTable:
    """An open Parquet file, with the same interface as `_ArrowTable`."""

    def __init__(self, file: Any) -> None:
        self._file = require("pyarrow.parquet", "tables").ParquetFile(
            file, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        )
        self.schema = self._file.schema_arrow

    def batches(self, names: list[str], rows: int) -> Iterator[Any]:
        """Yield record batches of the named columns, each of at most `rows` rows."""
        return self._file.iter_batches(rows, columns=names, use_threads=False)


class _ArrowTable:
    """An open Arrow file, with the same interface as `_ParquetTable`."""

    def __init__(self, file: Any) -> None:
        self._file = require("pyarrow.ipc", "tables").open_file(file)
        self.schema = self._file.schema

    def batches(self, names: list[str], rows: int) -> Iterator[Any]:
        """Yield batches of at most `rows` rows. They hold every column, named or not."""
        for number in range(self._file.num_record_batches):
            batch = self._file.get_batch(number)
            batch.validate(full=True)
            yield from (batch.slice(start, rows) for start in range(0, len(batch), rows))


def _read_track(table: _ParquetTable | _ArrowTable, request: Request) -> Track:
    """Decode the chosen columns as `(n,)` or `(n, channels)`, timed by the first time column."""
    types = require("pyarrow", "tables").types
    numeric = [field.name for field in table.schema if _is_numeric(field.type, request.as_rows)]
    time_names = [field.name for field in table.schema if types.is_timestamp(field.type)][:1]
    counts = collections.Counter(table.schema.names)
    if any(counts[name] > 1 for name in numeric + time_names):
        raise InputError("two of its columns have the same name: rename one")

    chosen = _choose_columns(table, numeric, request)
    names = [column.name for column in chosen]
    heads = [np.asarray(column.head) for column in chosen]
    widths = [head.shape[1] if head.ndim > 1 else 1 for head in heads]
    row_shape = (sum(widths),) if sum(widths) > 1 else ()
    batch_rows = min(_BATCH_ROWS, piece_rows(row_shape))
    distinct_names = list(dict.fromkeys(names))
    clock = Clock()

    def pieces() -> Iterator[np.ndarray]:
        """Yield each batch as `(rows, channels)`, and note its times in `clock`."""
        rows_done = 0
        for batch in filter(len, table.batches(distinct_names + time_names, batch_rows)):
            for name in time_names:
                rows = clock.rows_to_note(len(batch), _CLOCK_STEP)
                clock.note(rows_done + rows, batch[name].to_numpy(zero_copy_only=False)[rows])
            rows_done += len(batch)
            yield np.column_stack(
                [_to_numpy(batch[name], width) for name, width in zip(names, widths, strict=True)]
            )

    dtype = np.result_type(*heads)
    # A null becomes NaN, which integers cannot hold.
    if dtype.kind != "f" and _has_nulls(table, distinct_names):
        dtype = np.dtype(np.float64)
    data = spooled(pieces(), dtype, row_shape, request)
    sample_rate, start_time = clock.timing()
    return Track(data, sample_rate, start_time)


def _choose_columns(
    table: _ParquetTable | _ArrowTable, numeric: list[str], request: Request
) -> list[Column]:
    """Return the columns to read, with their first values. `numeric` names the candidates."""
    first_rows = next(table.batches(numeric, HEAD_ROWS), None) or table.schema.empty_table()
    list_names = [name for name in numeric if _is_list(first_rows[name].type)]

    def head_of(name: str) -> np.ndarray | None:
        """Return a column's first values, or None if they cannot be a signal or vectors."""
        try:
            return _to_numpy(first_rows[name]) if name in numeric else None
        except InputError:
            # Lists of uneven length, such as tokens, are a fault only in the column that is meant.
            is_meant = name in request.columns if request.columns else list_names == [name]
            if is_meant:
                raise
            return None

    columns = [Column(name, head_of(name)) for name in table.schema.names]

    def filled_later(places: list[int]) -> Iterator[int]:
        """Yield those of these column indices whose columns hold a number anywhere."""
        for place in places:
            name = columns[place].name
            values = (_to_numpy(batch[name]) for batch in table.batches([name], _BATCH_ROWS))
            if not all(np.isnan(part).all() for part in values):
                yield place

    return [columns[place] for place in choose(columns, request, filled_later=filled_later)]


def _has_nulls(table: _ParquetTable | _ArrowTable, names: list[str]) -> bool:
    """Return whether any of the named columns has a null. This may read them to the end."""
    batches = table.batches(names, _BATCH_ROWS)
    return any(batch[name].null_count for batch in batches for name in names)


def _is_numeric(arrow_type: Any, allow_lists: bool) -> bool:
    """Return whether a column of this type holds numbers or booleans, or allowed lists of them."""
    types = require("pyarrow", "tables").types
    if allow_lists and _is_list(arrow_type):
        arrow_type = arrow_type.value_type
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    return any(test(arrow_type) for test in tests)


def _is_list(arrow_type: Any) -> bool:
    types = require("pyarrow", "tables").types
    tests = types.is_list, types.is_large_list, types.is_fixed_size_list
    return any(test(arrow_type) for test in tests)


def _lists_as_matrix(column: Any, width: int | None) -> np.ndarray:
    """Return a column of lists as floats, `(n, width)`. An empty or null list gives a row of NaN.

    If `width` is None, it is the length of the longest list. Any other length is an error.
    """
    compute = require("pyarrow.compute", "tables")
    lengths = compute.list_value_length(column).fill_null(0).to_numpy()
    width = int(lengths.max(initial=0)) if width is None else width
    if others := set(lengths.tolist()) - {0, width}:
        raise InputError(f"its vectors must have one length, not {width} and {others.pop()}")
    values = _to_numpy(compute.list_flatten(column))
    rows = np.full((len(lengths), width), np.nan, np.result_type(values, np.float32))
    rows[lengths > 0] = values.reshape(np.count_nonzero(lengths), width)
    return rows


def _to_numpy(column: Any, width: int | None = None) -> np.ndarray:
    """Return a column as `(n,)` in its own type, or as floats with NaN if it has nulls.

    Decimals and booleans become float64. A column of lists becomes `(n, width)`.
    """
    if _is_list(column.type):
        return _lists_as_matrix(column, width)
    types = require("pyarrow", "tables").types
    if types.is_decimal(column.type) or types.is_boolean(column.type):
        column = column.cast("float64", safe=False)
    return column.to_numpy(zero_copy_only=False)
