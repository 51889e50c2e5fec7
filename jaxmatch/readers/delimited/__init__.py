"""CSV, TSV and other numbers as text. What could be read in two ways is refused."""

import csv
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxmatch.readers import cache
from jaxmatch.readers.choosing import Clock, choose, is_axis
from jaxmatch.readers.delimited import numbers
from jaxmatch.readers.delimited.layout import Layout, cells_of, is_comment, layout_of, line_batches
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.spool import spooled

# A lone "3,25" could be two columns of integers, but nobody writes the integers 05 or -0.
_ONLY_DECIMAL = re.compile(r"-0,.*|.*,0\d.*|.*,\d+[eE].*")
_CLOCK_STEP = 64


def read_delimited(request: Request) -> list[Track]:
    """Read the chosen columns as float64, with NaN for a missing value."""
    return cache.decoded_copy(request, "delimited", lambda: [_track(request)])


def holds_numbers(path: Path) -> bool:
    """Whether a file starts as a table whose cells are mostly numbers."""
    try:
        columns = layout_of(path, False).columns
    except ValueError:
        return False
    heads = [column.head for column in columns if column.head is not None and len(column.head)]
    return 2 * len(heads) >= len(columns) and all(np.isfinite(h).mean() > 0.5 for h in heads)


def has_comma_separated_numbers(path: Path) -> bool:
    """Whether commas separate two columns of numbers, which could be taken for decimal commas."""
    try:
        layout = layout_of(path, False)
    except ValueError:
        return False
    return layout.separator == "," and sum(c.head is not None for c in layout.columns) > 1


class _OtherMarkError(ValueError):
    """A cell is a number, but only with the other decimal mark."""


def _track(request: Request) -> Track:
    layout = layout_of(request.path, bool(request.columns) and not request.is_query)
    places = choose(layout.columns, request)
    row = (len(places),) if len(places) > 1 else ()
    failure = None
    for mark in layout.marks:
        table = _Table(request, layout, places, mark)
        try:
            data = spooled(table.pieces(), np.float64, row, request)
        except _OtherMarkError as error:
            failure = failure or error
            continue
        table.check_commas()
        return Track(data, *table.clock.timing())
    raise ValueError(failure)


class _Table:
    """One reading of a file's chosen columns, with one decimal mark."""

    def __init__(self, request: Request, layout: Layout, places: list[int], mark: str) -> None:
        self._request, self._layout, self._places, self._mark = request, layout, places, mark
        self._width = len(layout.columns)
        # Where rows carry their number or time, an empty one is plainly no sample.
        self._is_labelled = layout.times is not None or (
            self._width > 1 and any(map(is_axis, layout.columns))
        )
        self.clock = Clock()
        self._is_timed = layout.times is not None
        self._rows = self._blank_line = 0
        self._short_row = self._first_comma = ""
        self._fits_both, self._is_surely_split = True, layout.is_surely_split

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield `(rows, columns)` values."""
        done = 0
        for lines in line_batches(self._request.path):
            skipped = min(max(self._layout.first_line - 1 - done, 0), len(lines))
            first, done, lines = done + skipped + 1, done + len(lines), lines[skipped:]
            rows, values = self._plain(lines) or self._careful(lines, first)
            self._note_times(rows)
            yield values
        if self._short_row:
            self._request.warn(f"its last line is left out, as if cut short ({self._short_row})")

    def check_commas(self) -> None:
        if self._first_comma and self._fits_both:
            raise ValueError(
                f"{self._first_comma} is ambiguous, as its comma could mark decimals or thousands: "
                "save the numbers with a decimal point and no thousands separator"
            )
        head = self._layout.columns[0].head
        is_counted = head is not None and len(head) > 9 and (np.diff(np.trunc(head)) == 1).all()
        if self._first_comma and (not self._is_surely_split or (is_counted and self._width == 1)):
            raise ValueError(
                f"{self._first_comma} is ambiguous, as it could be one number or two columns: add "
                "a header line, such as 'value' or 'row,value', or for two columns give --column"
            )

    def _plain(self, lines: list[str]) -> tuple[list[list[str]], np.ndarray] | None:
        """The quick way, for whole rows of plain numbers."""
        separator = self._layout.separator
        if self._blank_line or self._short_row or not lines:
            return None
        rows: list[list[str]] = []
        if separator:
            try:
                reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
                rows = [line.split() for line in lines] if separator == " " else list(reader)
            except csv.Error:
                return None
            if len(rows) != len(lines) or set(map(len, rows)) != {self._width}:
                return None
        columns = [[row[place] for row in rows] if separator else lines for place in self._places]
        # Until the commas' meaning is settled, each cell is evidence.
        is_settled = self._is_surely_split and not self._fits_both
        if self._mark == "," and not (is_settled and self._first_comma):
            return None
        values = [numbers.plain_values(cells, self._mark) for cells in columns]
        if any(column is None for column in values) or any(map(is_comment, _hashed(lines))):
            return None
        self._is_surely_split = True
        if self._fits_both:
            dotted = (cell.strip() for cells in columns for cell in cells if "." in cell)
            self._fits_both = all(numbers.value_of(cell, ",") is not None for cell in dotted)
        return rows, np.column_stack(values)  # type: ignore[arg-type]

    def _careful(self, lines: list[str], first: int) -> tuple[list[list[str]], np.ndarray]:
        rows, values = [], []
        for number, line in enumerate(lines, first):
            row = cells_of(line, self._layout.separator)
            if is_comment(line) or (any(row) and row in self._layout.headers):
                continue
            if not any(row) and '""' not in line:
                is_sample = self._width == 1 or (len(row) > 1 and not self._is_labelled)
                self._blank_line = self._blank_line or (number if is_sample else 0)
                continue
            self._check_row(number, line, row)
            if not self._short_row:
                row += [""] * (self._width - len(row))
                values.append([self._value(number, line, row[place]) for place in self._places])
                rows.append(row)
        return rows, np.array(values, np.float64).reshape(-1, len(self._places))

    def _check_row(self, number: int, line: str, row: list[str]) -> None:
        if self._blank_line:
            # Either guess could shift every later position.
            raise ValueError(
                f"line {self._blank_line} is empty, which is ambiguous: "
                "write NaN there for a gap, or remove the line"
            )
        if self._short_row:
            raise ValueError(f"{self._short_row}: write NaN for a gap, or remove the line")
        fault = f"line {number}: {line[:40]!r} has {len(row)} of {self._width} columns"
        if any(row[self._width :]):
            raise ValueError(
                f"{fault}: quote any cell that holds the separator, or remove the line"
            )
        # Between blanks, nothing shows which cell is the missing one.
        if len(row) <= (self._width - 1 if self._layout.separator == " " else max(self._places)):
            self._short_row = fault
        elif self._width > 1 and re.fullmatch(
            r"(?i)(grand |sub)?(total|sum|mean|average):?", row[0]
        ):
            raise ValueError(f"line {number}: {line[:40]!r} is a summary, not a sample: remove it")

    def _value(self, number: int, line: str, cell: str) -> float:
        value = numbers.value_of(cell, self._mark)
        if value is None:
            where = f"line {number}: {cell[:40]!r}"
            if numbers.is_number(cell):
                raise _OtherMarkError(
                    f"{where} has another decimal mark than other lines: use a point throughout"
                )
            raise ValueError(f"{where} is not a number: correct it, or write NaN for a gap")
        if self._fits_both:
            self._fits_both = all(numbers.value_of(cell, m) is not None for m in numbers.MARKS)
        if "," in cell and not self._first_comma:
            self._first_comma = f"line {number}: {cell!r}"
        if not self._is_surely_split and not numbers.is_missing(cell):
            self._is_surely_split = (
                "," not in cell or '"' in line or bool(_ONLY_DECIMAL.match(cell))
            )
        return value

    def _note_times(self, rows: list[list[str]]) -> None:
        if self._is_timed and rows:
            places = [*range(0, len(rows), _CLOCK_STEP), len(rows) - 1]
            cells = [rows[place][self._layout.times or 0].strip() for place in places]
            try:
                # NumPy converts a time with a zone to UTC, and warns that it drops the zone.
                with warnings.catch_warnings(action="ignore"):
                    self.clock.note(np.add(places, self._rows), np.array(cells, "datetime64[ns]"))
            except ValueError:
                self.clock, self._is_timed = Clock(), False
        self._rows += len(rows)


def _hashed(lines: list[str]) -> list[str]:
    return [line for line in lines if "#" in line]
