"""How a table of text is laid out, judged from its first lines: separator, header, columns."""

import collections
import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers.column_choice import Column, is_axis
from jaxmatch.readers.delimited import dates, gaps, numbers
from jaxmatch.readers.delimited.lines import PADDING, cells_of, is_comment, line_batches
from jaxmatch.readers.sizes import HEAD_ROWS

_HEAD_CHARACTERS = 1 << 20
"""Characters after which the head stops short of `HEAD_ROWS`, to keep a wide table quick."""

_LINES_AFTER_GAP = 100
"""Lines judged from beyond a gap that fills the head: enough for a majority in each column."""

_QUOTED = re.compile(r'"[^"]*"')


@dataclasses.dataclass(frozen=True)
class TableLayout:
    """What the first lines show.

    Attributes:
        separator: " " stands for any run of blanks, and "" for none: each line is one cell.
        first_line: The number of the first line of values, from 1.
        headers: The rows above the values that have a cell for each column.
        columns: Their names, and the first values of those that hold numbers.
        marks: The decimal marks, the likelier first.
        times: The place of a column that may hold times.
        time_formats: Those that its dates could have.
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


def layout_of(path: Path, wants_columns: bool) -> TableLayout:
    """Work out the layout. With `wants_columns`, a comma that may be a separator is one."""
    rest = itertools.chain.from_iterable(line_batches(path))
    lines = list(_head_lines(rest))
    with contextlib.suppress(ValueError):
        layout = _inferred_layout(path, lines, [], wants_columns)
        if any(map(_has_samples, layout.columns)):
            return layout
    later = list(itertools.islice(gaps.lines_after_gap(lines, rest), _LINES_AFTER_GAP))
    return _inferred_layout(path, lines, later, wants_columns)


def _has_samples(column: Column) -> bool:
    return column.head is not None and not is_axis(column) and not np.isnan(column.head).all()


def _inferred_layout(
    path: Path, lines: list[str], later: list[tuple[int, str]], wants_columns: bool
) -> TableLayout:
    """The layout from the first lines and, if those are all a gap, some numbered later ones."""
    stated = next((line[4:5] for line in _trimmed(lines[:1]) if line.lower()[:4] == "sep="), None)
    numbered = [
        (number, line)
        for number, padded in (*enumerate(lines, 1), *later)
        if (line := padded.strip(PADDING)).strip(",;|\t ")
        and not is_comment(line)
        and not (stated and number == 1)
    ]
    with_digits = [line for _, line in numbered if re.search(r"\d", line) or line == '""']
    with_digits = with_digits[-len(later) :]
    # Titles and headers come first, so the later lines show the form of a row.
    body = with_digits[len(with_digits) // (2 if len(with_digits) > 8 else 4) :] or [
        line for _, line in numbered[-1:]
    ]
    stated = stated if stated and all(stated in line for line in body[-1:]) else None
    separator = stated or _separator(body, [line for _, line in numbered], wants_columns)
    body_rows = [cells_of(line, separator) for line in body]
    width = _commonest(map(len, body_rows), 1)
    body_cells = list(zip(*(row for row in body_rows if len(row) == width), strict=True))
    rows = [(number, cells_of(line, separator)) for number, line in numbered]
    numeric = _numeric_places(body_cells, [row for _, row in rows])
    if numbered and not numeric:
        raise InputError(
            "no column holds numbers: give one number a line, state the dtype of raw samples, "
            "or use kind 'symbols' to match the file's bytes"
        )

    # Where the values start, counting any rows of missing values at their top.
    dated = [place for place, cells in enumerate(body_cells) if all(c[:1].isdigit() for c in cells)]
    labels = [place for place in dated if place not in numeric]
    plain_start = _first_value_row(rows, numeric, labels, width)
    start = gaps.first_gap_row([row for _, row in rows], plain_start, numeric, labels)
    headers = [row for _, row in rows[:start] if 0 < _filled_width(row) <= width <= len(row) + 1]
    first_line = rows[start][0] if start < len(rows) else len(lines) + 1
    is_headed = bool(start) and gaps.names_columns(rows[start - 1][1], numeric)
    top = rows[start - 1][0] + 1 if start else 1
    empty = _empty_rows(lines, top, first_line, separator, width) if is_headed or not start else []
    if any(all(cells) for place, cells in enumerate(body_cells) if place not in numeric):
        empty = []  # A gap would still have its label.
    # In a single column, blank lines atop the file, or one below a header, are only spacing.
    empty = [] if width == 1 and (len(empty) < 2 or not start) else empty
    if start and width > 1 and rows[start - 1][1] in headers:
        first_line = top
    elif start and rows[start - 1][1] == [""]:
        raise ambiguous_blank(rows[start - 1][0])
    elif empty:
        first_line = empty[0]

    # The columns: their names, and their first values.
    if not headers:
        # NumPy and gnuplot put the names in a comment.
        above = [line.lstrip("# ") for line in lines[: first_line - 1] if is_comment(line)][-1:]
        headers = [row for line in above if len(row := cells_of(line, separator)) == width > 1]
    table = [row + [""] * (width - len(row)) for _, row in rows[start:]]
    names = _names(headers, width, table)
    # A column may start with a long gap.
    is_blank = [all(numbers.is_missing(row[place]) for row in table) for place in range(width)]
    numeric += [
        place for place, name in enumerate(names) if is_blank[place] and (name or not table)
    ]
    marks = _decimal_marks([row[place] for row in table for place in numeric])
    # Lines from beyond a gap are left out, since a column of row numbers would jump there.
    table = table[: sum(number <= len(lines) for number, _ in rows[start:])] or table
    columns = [
        Column(name, _head([row[place] for row in table], marks[0]) if place in numeric else None)
        for place, name in enumerate(names)
    ]
    times, formats = _time_column([cells[0] for cells in body_cells], dated, numeric)
    is_sure = bool(separator or start or stated) or path.suffix.lower() == ".tsv"
    has_gap = start < plain_start or bool(empty or later)
    return TableLayout(
        separator, first_line, headers, columns, marks, times, formats, is_sure, has_gap
    )


def _time_column(
    row: list[str], dated: list[int], numeric: list[int]
) -> tuple[int | None, tuple[str, ...]]:
    """The first column of ISO times, or else of other dates, and the formats that it could have."""
    for place in dated:
        if re.match(r"\d{4}-\d\d-\d\d", row[place]):
            return place, (dates.ISO,)
    for place, cell in enumerate(row):
        has_year = place not in numeric and re.search(r"\d{4}", cell)
        if has_year and (formats := dates.day_formats(cell)):
            return place, formats
    return None, ()


def _empty_rows(lines: list[str], first: int, stop: int, separator: str, width: int) -> list[int]:
    """The numbers of the lines in a range that are an empty cell for each column."""
    return [
        number
        for number, line in enumerate(lines[first - 1 : stop - 1], first)
        if cells_of(line, separator) == [""] * width
    ]


def ambiguous_blank(line: int) -> InputError:
    """The error for an empty line that may be a gap. A wrong guess would shift later positions."""
    return InputError(
        f"line {line} is empty, which is ambiguous: write NaN there for a gap, or remove the line"
    )


def _head_lines(lines: Iterable[str]) -> Iterator[str]:
    size = 0
    for line in itertools.islice(lines, HEAD_ROWS):
        yield line
        if (size := size + len(line)) > _HEAD_CHARACTERS:
            return


def _trimmed(lines: list[str]) -> list[str]:
    return [line.strip(PADDING) for line in lines]


def _commonest(counts: Iterable[int], default: int) -> int:
    return next(iter(collections.Counter(counts).most_common(1)), (default,))[0]


def _filled_width(row: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(row) if cell), default=0)


def _separator(body: list[str], lines: list[str], wants_columns: bool) -> str:
    """The separator, as `TableLayout` has it. `body` is typical rows, and `lines` all of them."""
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
    values = [line.rstrip(", ") for line in bare]
    if 2 * sum(map(numbers.is_number, values)) <= len(values):
        return ","
    # In "8," and then "9,-0.5", the second column starts with a gap.
    is_pair = all(map(numbers.is_number, values[-1].split(",")))
    if bare[0].endswith(",") and is_pair and not numbers.is_number(values[-1]):
        return ","
    # Each line could be one number. A header of as many fields as they have says otherwise.
    fields = _commonest((line.count(",") + 1 for line in bare), 1)
    for line in lines:
        names = cells_of(line, ",")
        if len(names) == fields and (not names[0] or not numbers.is_meant_as_value(names[0])):
            if line == lines[0] == ",0" or not numbers.is_number(line.rstrip(", ")):
                return ","
        elif numbers.is_number(line.rstrip(", ")):
            return "," if wants_columns and line is lines[0] else ""
    return ""


def _numeric_places(body: list[tuple[str, ...]], rows: list[list[str]]) -> list[int]:
    """The columns whose filled cells are mostly numbers."""
    places = []
    for place, cells in enumerate(body):
        filled = [cell for cell in cells if not numbers.is_missing(cell)]
        filled = filled or [
            row[place]
            for row in rows[1:]
            if place < len(row) and not numbers.is_missing(row[place])
        ]
        count = sum(map(numbers.is_number, filled))
        if filled and 2 * count >= len(filled):
            places.append(place)
    is_gap = bool(body) and all(numbers.is_missing(cell) for cells in body for cell in cells)
    return places or [0] * is_gap


def _first_value_row(
    rows: list[tuple[int, list[str]]], numeric: list[int], dated: list[int], width: int
) -> int:
    """The first row that is meant as values. What comes before it is a title or a header."""
    for start, (_, row) in enumerate(rows):
        cells = [row[place] for place in (*numeric, *dated) if place < len(row)]
        meant = [numbers.is_meant_as_value(cell) for cell in cells if cell]
        # pandas numbers the columns that have no names.
        counted = [str(number) for number in range(width)]
        is_counted = width > 1 and not start and row in (["", *counted[:-1]], counted)
        below = [cell for _, other in rows[1:2] for cell in other]
        if is_counted and any(below[:1]) and (not row[0] or any("." in cell for cell in below)):
            continue
        is_note = len(row) < width and not all(map(numbers.is_number, row))
        is_gap = (
            row == [""]
            and not start
            and all(r == [""] or numbers.is_number(r[0]) for _, r in rows[:3])
        )
        if is_gap or (meant and all(meant) and not is_note and not _is_title(row, width)):
            return start
        is_after_header = start and width > 1 and _is_header(rows[start - 1][1], width)
        if is_after_header and len(row) == width and any(map(numbers.is_number, cells)):
            return start
    return len(rows)


def _is_title(row: list[str], width: int) -> bool:
    """Whether a row is words or a date in one cell, padded out as spreadsheets do."""
    is_value = numbers.is_number(row[0]) or numbers.is_missing(row[0])
    return width > 1 and _filled_width(row) == 1 and not is_value


def _is_header(row: list[str], width: int) -> bool:
    return len(row) == width and all(row[1:]) and not any(map(numbers.is_meant_as_value, row))


def _names(headers: list[list[str]], width: int, table: list[list[str]]) -> list[str]:
    """The first of the fullest headers just above the values: a row of units may follow it."""
    fullest = max((sum(map(bool, row)) for row in headers[-2:]), default=0)
    named = [row for row in headers[-2:] if sum(map(bool, row)) == fullest]
    worded = [row for row in named if not any(map(numbers.is_number, row))]
    names = (worded or named or [[""] * width])[0]
    # R gives its column of row names no name, and some writers end each row with a separator.
    is_last_empty = not any(row[width - 1] for row in table)
    return ([*names, ""] if is_last_empty or len(names) >= width else ["", *names])[:width]


def _decimal_marks(cells: list[str]) -> tuple[str, ...]:
    """Both decimal marks, with the one that fits more of the cells first."""

    def misfits(mark: str) -> int:
        return sum(numbers.value_of(cell, mark) is None for cell in cells)

    return tuple(sorted(numbers.MARKS, key=misfits))


def _head(cells: list[str], mark: str) -> np.ndarray:
    return np.array([numbers.value_of(cell, mark) for cell in cells], np.float64)
