"""Read CSV, TSV and other numbers written as text. A file that could mean two things is refused.

`layout` infers the separator, header and columns from the first lines, with `gaps` to tell missing
values from a title. `table` then parses every row. `lines`, `numbers` and `dates` serve both.

Throughout, a "gap" is a missing value, which is read as NaN; a "mark" is a decimal mark; a column's
"place" is its index from 0; and its "head" is its first values.
"""

import functools
import itertools
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers import cache
from jaxmatch.readers.column_choice import choose
from jaxmatch.readers.delimited.dates import ISO, TextClock
from jaxmatch.readers.delimited.layout import TableLayout, layout_of
from jaxmatch.readers.delimited.lines import cells_of, is_comment, line_batches
from jaxmatch.readers.delimited.numbers import is_missing, is_number
from jaxmatch.readers.delimited.table import OtherMarkError, TableParser
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.spool import spooled

_ROWS_CHECKED_FOR_EVEN_TIMES = 1000
"""Rows whose times must be exactly even for an old index's rate to be trusted unread.

Rounded times show within a few rows, and more would slow the check of each file.
"""


def read_delimited(request: Request) -> list[Track]:
    """Read the chosen columns as float64, with NaN for a missing value."""
    return cache.decoded_copy(request, "delimited", lambda: [_parse_table(request)])


def stream_numbers(request: Request, batches: Iterable[list[str]]) -> Iterator[tuple[Track, bool]]:
    """Read a table's lines as they come. The request's file holds the first of them.

    Yields:
        For each batch, its values with the rate and start that the table's times have shown so
        far; and whether the table has a column of times.
    """
    layout = layout_of(request.path, bool(request.columns))
    places = choose(layout.columns, request)
    table = TableParser(request, layout, places, layout.marks[0])
    was_even = False
    for batch_number, values in enumerate(table.pieces(batches)):
        if batch_number == 0:
            table.check_marks()
        rate, start_time = table.clock.timing()
        table.clock.thin()
        if was_even and rate is None:
            request.warn("its times are no longer evenly spaced, so later hits have no time")
            table.clock = TextClock(())
        was_even = rate is not None
        samples = values if len(places) > 1 else values[:, 0]
        yield Track(samples, rate, start_time), layout.times is not None


def layout_may_differ(request: Request) -> bool:
    """Return whether an index made with revision 2 of the readers may have other lengths or times.

    That revision took leading gaps for a title, read only ISO times, and did not round their rate.
    """
    layout = layout_of(request.path, bool(request.columns))
    if layout.starts_with_gap or layout.times is None:
        return layout.starts_with_gap
    if layout.time_formats != (ISO,):
        return True
    lines = itertools.chain.from_iterable(line_batches(request.path))
    last_line = layout.first_line + _ROWS_CHECKED_FOR_EVEN_TIMES
    head = itertools.islice(lines, layout.first_line - 1, last_line)
    rows = [cells_of(line, layout.separator) for line in head]
    cells = [row[layout.times] for row in rows if len(row) > layout.times]
    try:
        with warnings.catch_warnings(action="ignore"):  # That NumPy drops a time's zone.
            times = np.array(cells, "datetime64[ns]")
    except ValueError:
        return True
    return len(set(np.diff(times).tolist())) > 1


def has_columns(path: Path) -> bool:
    """Return whether a file starts as a table with a column of numbers."""
    layout = _layout_or_none(path)
    return layout is not None and bool(_numeric_heads(layout))


def holds_numbers(path: Path) -> bool:
    """Return whether a file starts as a table whose cells are mostly numbers."""
    if (layout := _layout_or_none(path)) is None:
        return False
    filled = [head for head in _numeric_heads(layout) if np.isfinite(head).mean() > 0.5]
    return 2 * len(filled) >= len(layout.columns)


def has_comma_separated_numbers(path: Path) -> bool:
    """Return whether commas, which could pass for decimal marks, separate columns of numbers."""
    layout = _layout_or_none(path)
    return layout is not None and layout.separator == "," and len(_numeric_heads(layout)) > 1


def _layout_or_none(path: Path) -> TableLayout | None:
    try:
        return layout_of(path, False)
    except ValueError:
        return None


def _numeric_heads(layout: TableLayout) -> list[np.ndarray]:
    """Return the first values of each column that holds numbers."""
    return [head for _, head, _ in layout.columns if head is not None and len(head)]


def _filled_columns(path: Path, layout: TableLayout, places: list[int]) -> set[int]:
    """Return those of `places` whose columns hold a number anywhere in the file."""
    lines = itertools.chain.from_iterable(line_batches(path))
    filled = set()
    for line in itertools.islice(lines, layout.first_line - 1, None):
        row = cells_of(line, layout.separator)
        if is_comment(line) or row in layout.headers:
            continue
        cells = {place: row[place] for place in places if place < len(row)}
        filled |= {p for p, cell in cells.items() if not is_missing(cell) and is_number(cell)}
        if len(filled) == len(places):
            break
    return filled


def _parse_table(request: Request) -> Track:
    """Parse the chosen columns with the likelier decimal mark, or failing that the other."""
    layout = layout_of(request.path, bool(request.columns) and not request.is_query)
    filled_later = functools.partial(_filled_columns, request.path, layout)
    places = choose(layout.columns, request, filled_later=filled_later)
    row_shape = (len(places),) if len(places) > 1 else ()
    failure = None
    for mark in layout.marks:
        table = TableParser(request, layout, places, mark)
        try:
            data = spooled(table.pieces(line_batches(request.path)), np.float64, row_shape, request)
        except OtherMarkError as error:
            failure = failure or error
            continue
        table.check_marks()
        return Track(data, *table.clock.timing())
    raise InputError(failure)
