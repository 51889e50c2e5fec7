"""Infer the layout of a table of text from its first lines: separator, header and columns.

Titles and headers come first, so the later of those lines show what a row of values looks like.
They are called the "body" here. The steps are:

1. The body gives the separator, the number of columns, and which columns hold numbers.
2. The values start at the first row that looks like the body, or at a gap just above it. A gap is
   a row of missing values, and counts as a sample.
3. The rows above the values name the columns.
4. The decimal mark is the one with which more cells are numbers.

A column's "place" is its index from 0. Lines are numbered from 1, as in messages.
"""

import collections
import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers.column_choice import Column, is_axis
from jaxmatch.readers.delimited import dates, gaps, numbers
from jaxmatch.readers.delimited.lines import PADDING, cells_of, is_comment, line_batches
from jaxmatch.readers.sizes import HEAD_ROWS

_MAX_HEAD_CHARACTERS = 1 << 20
"""Characters after which the head stops short of `HEAD_ROWS`, to keep a wide table quick."""

_LINES_AFTER_GAP = 100
"""Lines judged from beyond a gap that fills the head: enough for a majority in each column."""

_QUOTED = re.compile(r'"[^"]*"')


@dataclasses.dataclass(frozen=True)
class TableLayout:
    """The layout of a table, as its first lines show it.

    Attributes:
        separator: " " stands for any number of blanks, and "" for none: each line is one cell.
        first_line: The number of the first line of values, from 1.
        headers: The rows above the values that have a cell for each column.
        columns: Each column's name, and its first values if it holds numbers.
        marks: The decimal marks, the likelier first.
        times: The index of a column that may hold times.
        time_formats: The formats that the dates in that column could have.
        is_surely_split: Whether something shows that a comma within a cell is not a separator.
        starts_with_gap: Whether the first row has no value, and could be taken for a title.
    """

    separator: str
    first_line: int
    headers: list[list[str]]
    columns: list[Column]
    marks: tuple[str, ...]
    times: int | None
    time_formats: tuple[str, ...]
    is_surely_split: bool
    starts_with_gap: bool


class _NumberedRow(NamedTuple):
    """The cells of a line that is neither blank nor a comment, and that line's number."""

    line: int
    cells: list[str]


@dataclasses.dataclass(frozen=True)
class _TableHead:
    """The first lines of a table, split into cells.

    Attributes:
        lines: The lines as they are in the file.
        separator: As in `TableLayout`.
        width: The number of columns.
        rows: The lines that hold something, and any from beyond a gap that outlasts `lines`.
        body_columns: The cells of the body, column by column.
        numeric: The places of the columns of numbers.
        digit_led: The places of the columns whose cells all start with a digit, as dates do.
    """

    lines: list[str]
    separator: str
    width: int
    rows: list[_NumberedRow]
    body_columns: list[tuple[str, ...]]
    numeric: list[int]
    digit_led: list[int]


class _ValuesStart(NamedTuple):
    """Where a table's values start, counting any gap at their top.

    Attributes:
        row: An index into `_TableHead.rows`.
        line: The number of the line. It may precede that row's, as `rows` omits blank lines.
        headers: The rows above that have a cell for each column.
        is_gap: Whether the values start with a gap.
    """

    row: int
    line: int
    headers: list[list[str]]
    is_gap: bool


def layout_of(path: Path, wants_columns: bool) -> TableLayout:
    """Infer a file's layout. With `wants_columns`, a comma that may be a separator is one."""
    rest = itertools.chain.from_iterable(line_batches(path))
    lines = list(_head_lines(rest))
    with contextlib.suppress(ValueError):
        layout = _inferred_layout(path, lines, [], wants_columns)
        if any(map(_has_samples, layout.columns)):
            return layout
    # The first lines show no samples, so they may all be a gap.
    later = list(itertools.islice(gaps.lines_after_gap(lines, rest), _LINES_AFTER_GAP))
    return _inferred_layout(path, lines, later, wants_columns)


def _has_samples(column: Column) -> bool:
    """Return whether a column starts with some numbers, and does not just count rows or time."""
    return column.head is not None and not is_axis(column) and not np.isnan(column.head).all()


def _inferred_layout(
    path: Path, lines: list[str], later: list[tuple[int, str]], wants_columns: bool
) -> TableLayout:
    """Infer the layout from the first `lines`.

    If those are all a gap, `later` has some lines from beyond it, each with its number.
    """
    head = _split_head(lines, later, wants_columns)
    start = _values_start(head)
    headers = start.headers or _header_in_comment(head, start.line)
    columns, marks = _columns_and_marks(head, start.row, headers)
    times, time_formats = _time_column(head, columns)
    return TableLayout(
        separator=head.separator,
        first_line=start.line,
        headers=headers,
        columns=columns,
        marks=marks,
        times=times,
        time_formats=time_formats,
        is_surely_split=bool(head.separator or start.row) or path.suffix.lower() == ".tsv",
        starts_with_gap=start.is_gap or bool(later),
    )


def _split_head(lines: list[str], later: list[tuple[int, str]], wants_columns: bool) -> _TableHead:
    """Find the separator, split the first lines by it, and see which columns hold numbers."""
    stated = _stated_separator(lines)
    filled: dict[int, str] = {}
    for number, padded in (*enumerate(lines, 1), *later):
        line = padded.strip(PADDING)
        if line.strip(",;|\t ") and not is_comment(line) and not (stated and number == 1):
            filled[number] = line
    body = _body_lines(list(filled.values()), len(later))
    if stated and (not body or stated in body[-1]):
        separator = stated
    else:
        separator = _separator(body, list(filled.values()), wants_columns)

    body_rows = [cells_of(line, separator) for line in body]
    width = _commonest(map(len, body_rows), 1)
    body_columns = list(zip(*(row for row in body_rows if len(row) == width), strict=True))
    rows = [_NumberedRow(number, cells_of(line, separator)) for number, line in filled.items()]
    numeric = _numeric_places(body_columns, [row.cells for row in rows])
    if rows and not numeric:
        raise InputError(
            "no column holds numbers: give one number a line, state the dtype of raw samples, "
            "or use kind 'symbols' to match the file's bytes"
        )
    digit_led = [
        place
        for place, cells in enumerate(body_columns)
        if all(cell[:1].isdigit() for cell in cells)
    ]
    return _TableHead(lines, separator, width, rows, body_columns, numeric, digit_led)


def _stated_separator(lines: list[str]) -> str:
    """Return the separator that a first line such as "sep=;" states, or "" if there is none."""
    first = lines[0].strip(PADDING) if lines else ""
    return first[4:5] if first.lower().startswith("sep=") else ""


def _body_lines(lines: list[str], later_count: int) -> list[str]:
    """Return typical rows of values: the later of the lines that have digits.

    If the last `later_count` lines come from beyond a gap, no more than that many are considered.
    """
    with_digits = [line for line in lines if re.search(r"\d", line) or line == '""']
    if later_count:
        with_digits = with_digits[-later_count:]
    skipped = len(with_digits) // 2 if len(with_digits) > 8 else len(with_digits) // 4
    return with_digits[skipped:] or lines[-1:]


def _values_start(head: _TableHead) -> _ValuesStart:
    """Find where the values start. Raise if a blank line there may or may not be a gap."""
    rows = [row.cells for row in head.rows]
    dated = [place for place in head.digit_led if place not in head.numeric]
    first_values = _first_value_row(rows, head.numeric, dated, head.width)
    start = gaps.first_gap_row(rows, first_values, head.numeric, dated)
    headers = [row for row in rows[:start] if 0 < _filled_width(row) <= head.width <= len(row) + 1]

    line = head.rows[start].line if start < len(rows) else len(head.lines) + 1
    above = head.rows[start - 1] if start else None
    blank_gap = _blank_gap_lines(head, above, line)
    if above and head.width > 1 and above.cells in headers:
        line = above.line + 1
    elif above and above.cells == [""]:
        raise ambiguous_blank(above.line)
    elif blank_gap:
        line = blank_gap[0]
    return _ValuesStart(start, line, headers, is_gap=start < first_values or bool(blank_gap))


def _blank_gap_lines(head: _TableHead, above: _NumberedRow | None, stop: int) -> list[int]:
    """Return the numbers of the lines of empty cells, just before line `stop`, that are a gap.

    `above` is the last row before them that holds something, if there is one.
    """
    if above and not gaps.names_columns(above.cells, head.numeric):
        return []
    labels = (cells for place, cells in enumerate(head.body_columns) if place not in head.numeric)
    if any(all(cells) for cells in labels):
        return []  # A gap would still have its label.
    first = above.line + 1 if above else 1
    blank = [
        number
        for number, line in enumerate(head.lines[first - 1 : stop - 1], first)
        if cells_of(line, head.separator) == [""] * head.width
    ]
    # In a single column, blank lines atop the file, or one below a header, are only spacing.
    if head.width == 1 and (len(blank) < 2 or not above):
        return []
    return blank


def _header_in_comment(head: _TableHead, first_line: int) -> list[list[str]]:
    """Return the last comment above the values as the only header, if it has a cell a column.

    NumPy and gnuplot put the columns' names there.
    """
    comments = [line for line in head.lines[: first_line - 1] if is_comment(line)]
    if not comments or head.width <= 1:
        return []
    names = cells_of(comments[-1].lstrip("# "), head.separator)
    return [names] if len(names) == head.width else []


def _columns_and_marks(
    head: _TableHead, start: int, headers: list[list[str]]
) -> tuple[list[Column], tuple[str, ...]]:
    """Return the columns with their values from row `start` on, and the decimal marks in order."""
    value_rows = head.rows[start:]
    table = [row.cells + [""] * (head.width - len(row.cells)) for row in value_rows]
    names = _names(headers, head.width, table)
    # A named column that is blank so far may hold numbers after a long gap.
    numeric = head.numeric + [
        place
        for place, name in enumerate(names)
        if (name or not table) and all(numbers.is_missing(row[place]) for row in table)
    ]
    marks = _decimal_marks([row[place] for row in table for place in numeric])
    # Lines from beyond a gap are left out, since a column of row numbers would jump there.
    if rows_in_head := sum(row.line <= len(head.lines) for row in value_rows):
        table = table[:rows_in_head]
    columns = [
        Column(name, _values([row[place] for row in table], marks[0]) if place in numeric else None)
        for place, name in enumerate(names)
    ]
    return columns, marks


def _time_column(head: _TableHead, columns: list[Column]) -> tuple[int | None, tuple[str, ...]]:
    """Return the place of the first column of ISO times, or else of other dates, and its formats.

    The result is `(None, ())` if there is neither.
    """
    row = [cells[0] for cells in head.body_columns]
    for place in head.digit_led:
        if re.match(r"\d{4}-\d\d-\d\d", row[place]):
            return place, (dates.ISO,)
    for place, cell in enumerate(row):
        has_year = columns[place].head is None and re.search(r"\d{4}", cell)
        if has_year and (formats := dates.day_formats(cell)):
            return place, formats
    return None, ()


def ambiguous_blank(line: int) -> InputError:
    """Return the error for an empty line that may be a gap. A wrong guess shifts positions."""
    return InputError(
        f"line {line} is empty, which is ambiguous: write NaN there for a gap, or remove the line"
    )


def _head_lines(lines: Iterable[str]) -> Iterator[str]:
    """Yield the first lines: `HEAD_ROWS` of them, or fewer if they are very long."""
    size = 0
    for line in itertools.islice(lines, HEAD_ROWS):
        yield line
        if (size := size + len(line)) > _MAX_HEAD_CHARACTERS:
            return


def _commonest(counts: Iterable[int], default: int) -> int:
    tally = collections.Counter(counts)
    return max(tally, key=tally.__getitem__, default=default)


def _filled_width(row: list[str]) -> int:
    """Return the number of cells in a row, not counting empty ones at its end."""
    return max((place + 1 for place, cell in enumerate(row) if cell), default=0)


def _separator(body: list[str], lines: list[str], wants_columns: bool) -> str:
    """Infer the separator, as `TableLayout` spells it, from the `body` of these `lines`."""
    # A separator within quotes says nothing.
    bare = [_QUOTED.sub('""', line) for line in body]

    def in_most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in bare) > len(bare)

    if found := next((mark for mark in ";|\t" if in_most(re.escape(mark))), None):
        # Tabs may only pad the cells between commas.
        return "," if found == "\t" and in_most(",\t") else found
    if not in_most(","):
        return " " if in_most(r"\S[ \t]+\S") else ""
    if in_most(r"\S +\S") and in_most(r"^(\s*([^\s,]+|[-+]?\d+,\d+([eE][-+]?\d+)?)(?!\S))+$"):
        # In "2024-05-01 12:00:00,5" the comma is the separator; in "0,01 2,5" it is not.
        return " "
    return "," if _commas_separate(bare, lines, wants_columns) else ""


def _commas_separate(body: list[str], lines: list[str], wants_columns: bool) -> bool:
    """Return whether the commas in `body` separate columns, and are not part of one number."""
    values = [line.rstrip(", ") for line in body]
    if 2 * sum(map(numbers.is_number, values)) <= len(values):
        return True
    # In "8," and then "9,-0.5", the second column starts with a gap.
    is_pair = all(map(numbers.is_number, values[-1].split(",")))
    if body[0].endswith(",") and is_pair and not numbers.is_number(values[-1]):
        return True
    # Each line could be one number. A header of as many fields as they have says otherwise.
    fields = _commonest((line.count(",") + 1 for line in body), 1)
    for line in lines:
        names = cells_of(line, ",")
        is_number = numbers.is_number(line.rstrip(", "))
        if len(names) == fields and (not names[0] or not numbers.is_meant_as_value(names[0])):
            # ",0" is the header that pandas gives one column with no name.
            if line == lines[0] == ",0" or not is_number:
                return True
        elif is_number:
            return wants_columns and line is lines[0]
    return False


def _numeric_places(body_columns: list[tuple[str, ...]], rows: list[list[str]]) -> list[int]:
    """Return the places of the columns whose filled cells are mostly numbers.

    A column that is empty in the body is judged by all `rows` but the first. If the whole body is
    missing values, the first column counts as numbers.
    """
    places = []
    for place, cells in enumerate(body_columns):
        filled = [cell for cell in cells if not numbers.is_missing(cell)]
        if not filled:
            all_cells = (row[place] for row in rows[1:] if place < len(row))
            filled = [cell for cell in all_cells if not numbers.is_missing(cell)]
        if filled and 2 * sum(map(numbers.is_number, filled)) >= len(filled):
            places.append(place)
    if places or not body_columns:
        return places
    is_all_gap = all(numbers.is_missing(cell) for cells in body_columns for cell in cells)
    return [0] if is_all_gap else []


def _first_value_row(
    rows: list[list[str]], numeric: list[int], dated: list[int], width: int
) -> int:
    """Return the index of the first row that is meant as values, or `len(rows)` if none is.

    What comes before it is a title or a header. `numeric` and `dated` are the places of the
    columns of numbers, and of the others that start with a digit.
    """
    for index, row in enumerate(rows):
        if index == 0 and _starts_with_numbered_header(rows, width):
            continue
        if index == 0 and _starts_with_quoted_gap(rows):
            return index
        cells = [row[place] for place in (*numeric, *dated) if place < len(row)]
        are_values = any(cells) and all(numbers.is_meant_as_value(cell) for cell in cells if cell)
        is_note = len(row) < width and not all(map(numbers.is_number, row))
        if are_values and not is_note and not _is_title(row, width):
            return index
        is_after_header = index > 0 and width > 1 and _is_header(rows[index - 1], width)
        if is_after_header and len(row) == width and any(map(numbers.is_number, cells)):
            return index
    return len(rows)


def _starts_with_numbered_header(rows: list[list[str]], width: int) -> bool:
    """Return whether the first row is 0, 1, 2 and so on, as pandas heads columns with no names."""
    counted = [str(number) for number in range(width)]
    if width <= 1 or len(rows) < 2 or rows[0] not in (["", *counted[:-1]], counted):
        return False
    first, second = rows[:2]
    return any(second[:1]) and (not first[0] or any("." in cell for cell in second))


def _starts_with_quoted_gap(rows: list[list[str]]) -> bool:
    """Return whether the first row is one empty cell in quotes, above numbers or more such rows."""
    return rows[0] == [""] and all(row == [""] or numbers.is_number(row[0]) for row in rows[:3])


def _is_title(row: list[str], width: int) -> bool:
    """Return whether a row is words or a date in one cell, padded out as spreadsheets do."""
    is_value = numbers.is_number(row[0]) or numbers.is_missing(row[0])
    return width > 1 and _filled_width(row) == 1 and not is_value


def _is_header(row: list[str], width: int) -> bool:
    """Return whether a row names every column, except perhaps the first, and holds no value."""
    return len(row) == width and all(row[1:]) and not any(map(numbers.is_meant_as_value, row))


def _names(headers: list[list[str]], width: int, table: list[list[str]]) -> list[str]:
    """Return a name for each of `width` columns, empty where there is none.

    A row of units may follow the names, so the last two headers are considered. The fuller one is
    taken, then one with no numbers, then the first. `table` is the rows of values.
    """
    fullest = max((sum(map(bool, row)) for row in headers[-2:]), default=0)
    named = [row for row in headers[-2:] if sum(map(bool, row)) == fullest]
    worded = [row for row in named if not any(map(numbers.is_number, row))]
    names = (worded or named or [[""] * width])[0]
    # R gives its column of row names no name, and some writers end each row with a separator.
    is_last_empty = not any(row[width - 1] for row in table)
    if len(names) >= width:
        return names[:width]
    return [*names, ""] if is_last_empty else ["", *names]


def _decimal_marks(cells: list[str]) -> tuple[str, ...]:
    """Return both decimal marks, with the one that fits more of the cells first."""

    def misfits(mark: str) -> int:
        return sum(numbers.value_of(cell, mark) is None for cell in cells)

    return tuple(sorted(numbers.MARKS, key=misfits))


def _values(cells: list[str], mark: str) -> np.ndarray:
    """Return the cells as float64, with NaN for any that is not a number."""
    return np.array([numbers.value_of(cell, mark) for cell in cells], np.float64)
