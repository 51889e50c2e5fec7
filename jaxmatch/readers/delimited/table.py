"""Check the rows of a table whose layout is known, and turn them into numbers.

Each batch of lines is first tried a column at a time, which is fast but takes only whole rows of
plain numbers. Any other batch is parsed line by line, which handles comments, repeated headers and
gaps (missing values, read as NaN), and names the line at fault.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers.column_choice import is_axis
from jaxmatch.readers.delimited import dates, numbers
from jaxmatch.readers.delimited.layout import TableLayout, ambiguous_blank
from jaxmatch.readers.delimited.lines import cells_of, is_comment, plain_columns
from jaxmatch.readers.request import Request

# A lone "3,25" could be two columns of integers, but nobody writes the integers 05 or -0.
_ONLY_DECIMAL = re.compile(r"-0,.*|.*,0\d.*|.*,\d+[eE].*")
_SUMMARY = re.compile(r'(?im)^"?(grand |sub)?(total|sum|mean|average):?"?[,;|\t ]')

_ROWS_PER_TIME_CHECK = 64
"""Rows between the times that are checked.

Dates are slow to parse, and a lost row shifts every later time, so it shows anyway.
"""


class OtherMarkError(InputError):
    """A cell is a number, but only with the other decimal mark."""


class _ParsedRows(NamedTuple):
    """Each row's cell in the column of times, and the `(rows, chosen columns)` float64 values."""

    times: list[str]
    values: np.ndarray


class TableParser:
    """One pass over a file's chosen columns, with one decimal mark.

    "1,234" may be a decimal, a thousand or two columns. So the pass also gathers what the cells
    show of their marks, and `check_marks` refuses the file if it remains ambiguous.

    Args:
        request: Names the file in warnings.
        layout: The file's layout.
        places: The indices of the chosen columns.
        mark: The decimal mark to parse with.

    Attributes:
        clock: Has the rate and start that the rows' times have shown so far.
    """

    def __init__(self, request: Request, layout: TableLayout, places: list[int], mark: str) -> None:
        self._request = request
        self._layout = layout
        self._places = places
        self._mark = mark
        self._width = len(layout.columns)
        self._row_count = 0
        self.clock = dates.TextClock(layout.time_formats)

        # Where rows carry their number or time, an empty one is plainly no sample.
        self._label_column = _label_column(layout, places)
        self._is_labelled = self._label_column is not None or layout.times is not None

        # These are harmless at the end of a file, so each is held until another value comes.
        self._held_blank_line = 0  # Its number, or 0.
        self._held_short_row = ""  # Its description, for a message.
        self._held_gaps = 0

        # What the cells have shown of their decimal mark.
        self._first_comma = ""  # The first cell with a comma, and its line, for a message.
        self._first_point = ""  # The first cell with a point.
        self._has_integer = False
        self._fits_both_marks = True
        self._is_surely_split = layout.is_surely_split

    def pieces(self, batches: Iterable[list[str]]) -> Iterator[np.ndarray]:
        """Yield `(rows, columns)` float64 values, for each batch of the file's lines."""
        lines_read = 0
        for batch in batches:
            header_lines = min(max(self._layout.first_line - 1 - lines_read, 0), len(batch))
            lines = batch[header_lines:]
            first_line = lines_read + header_lines + 1
            lines_read += len(batch)
            times, values = self._parse_quickly(lines) or self._parse_by_line(lines, first_line)
            self.clock.note(self._row_count, times, _ROWS_PER_TIME_CHECK)
            self._row_count += len(times)
            yield values
        if self._held_short_row:
            self._request.warn(
                f"its last line is left out, as if cut short ({self._held_short_row})"
            )

    def check_marks(self) -> None:
        """Raise or warn if a comma or a point in the rows so far could have meant two things."""
        if self._first_comma and self._fits_both_marks:
            raise InputError(
                f"{self._first_comma} is ambiguous, as its comma could mark decimals or thousands: "
                "save the numbers with a decimal point and no thousands separator"
            )
        if self._fits_both_marks and self._first_point and self._has_integer and self._mark == ".":
            ambiguity = f"the point in {self._first_point!r} could mark decimals or thousands"
            if self._layout.separator == ";" and self._width > 1:
                raise InputError(f"{ambiguity}, which is ambiguous: save no thousands separator")
            self._request.warn(f"{ambiguity}; it is taken for a decimal point")
        if self._first_comma and (not self._is_surely_split or self._whole_parts_count_rows()):
            raise InputError(
                f"{self._first_comma} is ambiguous, as it could be one number or two columns: add "
                "a header line, such as 'value' or 'row,value', or for two columns give --column"
            )

    def _whole_parts_count_rows(self) -> bool:
        """Return whether a lone column's whole parts count up, like row numbers before a comma."""
        head = self._layout.columns[0].head
        if self._width > 1 or head is None or len(head) < 10:
            return False
        return np.array_equal(np.trunc(head), np.trunc(head[0]) + np.arange(len(head)))

    def _parse_quickly(self, lines: list[str]) -> _ParsedRows | None:
        """Parse whole rows of plain numbers a column at a time. Return None for any other lines."""
        # Until the commas' meaning is settled, each cell must be looked at.
        is_settled = self._is_surely_split and not self._fits_both_marks and self._first_comma
        is_waiting = self._held_blank_line or self._held_short_row or self._held_gaps
        if is_waiting or (self._mark == "," and not is_settled):
            return None
        columns = plain_columns(lines, self._layout.separator, self._width)
        if columns is None:
            return None
        values = [numbers.plain_values(columns[place], self._mark) for place in self._places]
        if any(column is None for column in values) or self._has_summary(lines, columns):
            return None
        self._is_surely_split = True
        for place in self._places:
            self._note_column_marks(columns[place])
        times = columns[self._layout.times or 0]
        return _ParsedRows(times, np.column_stack(values))  # type: ignore[arg-type]

    def _note_column_marks(self, cells: list[str]) -> None:
        """Note the marks in a column of plain numbers, until one settles the decimal mark."""
        if not self._fits_both_marks:
            return
        if "." not in "".join(cells):
            cells = cells[:1]  # They are all integers, so one says as much as all.
        for cell in cells:
            self._note_marks(cell.strip())
            if not self._fits_both_marks:
                return

    def _has_summary(self, lines: list[str], columns: list[list[str]]) -> bool:
        """Return whether any of these lines is a summary, such as a total."""
        if self._is_summary(lines[-1], [cells[-1] for cells in columns]):
            return True
        has_words = any(line[:1].isalpha() for line in lines)
        return has_words and bool(_SUMMARY.search("\n".join(lines)))

    def _parse_by_line(self, lines: list[str], first: int) -> _ParsedRows:
        """Parse any lines, one at a time. `first` is the first one's number, for messages."""
        times: list[str] = []
        values: list[list[float]] = []
        for number, line in enumerate(lines, first):
            row = cells_of(line, self._layout.separator)
            if is_comment(line) or (any(row) and row in self._layout.headers):
                continue
            if not any(row) and '""' not in line:
                self._hold_empty_row(number, row, is_at_top=not (self._row_count or values))
                continue
            self._check_row(number, line, row)
            # Empty rows at the end of a file are no samples, so gaps wait for the next value.
            if self._held_gaps and self._width == 1:
                self._request.warn(
                    f"the {self._held_gaps:,} blank lines below its header are taken for a gap"
                )
            values += [[np.nan] * len(self._places)] * self._held_gaps
            times += [""] * self._held_gaps
            self._held_gaps = 0
            if not self._held_short_row:
                row += [""] * (self._width - len(row))
                values.append([self._value(number, line, row[place]) for place in self._places])
                times.append(row[self._layout.times or 0])
        return _ParsedRows(times, np.array(values, np.float64).reshape(-1, len(self._places)))

    def _hold_empty_row(self, number: int, row: list[str], is_at_top: bool) -> None:
        """Hold an empty row as a gap or as an ambiguous line, unless it is only spacing."""
        could_be_sample = self._width == 1 or (len(row) > 1 and not self._is_labelled)
        if not could_be_sample:
            return
        # A file that starts with gaps shows how it writes them.
        is_whole = len(row) == self._width
        if self._layout.starts_with_gap and is_whole and (is_at_top or self._width > 1):
            self._held_gaps += 1
        else:
            self._held_blank_line = self._held_blank_line or number

    def _check_row(self, number: int, line: str, row: list[str]) -> None:
        """Raise if a row is too long, is a summary, or follows a held blank line or short row.

        A row that is too short is held, since it may be the last line of a file that was cut.
        """
        if self._held_blank_line:
            raise ambiguous_blank(self._held_blank_line)
        if self._held_short_row:
            raise InputError(f"{self._held_short_row}: write NaN for a gap, or remove the line")
        fault = f"line {number}: {line[:40]!r} has {len(row)} of {self._width} columns"
        if any(row[self._width :]):
            raise InputError(
                f"{fault}: quote any cell that holds the separator, or remove the line"
            )
        # Between blanks, nothing shows which cell is the missing one.
        cells_needed = self._width if self._layout.separator == " " else max(self._places) + 1
        if len(row) < cells_needed:
            self._held_short_row = fault
        elif self._is_summary(line, row):
            raise InputError(f"line {number}: {line[:40]!r} is a summary, not a sample: remove it")

    def _is_summary(self, line: str, row: list[str]) -> bool:
        """Return whether a row starts like a total, or has a word for its number or time."""
        place = self._label_column
        label = row[place] if place is not None and place < len(row) else ""
        is_word = label[:1].isalpha() and not numbers.is_missing(label) and label != "NaT"
        return is_word or bool(_SUMMARY.match(line))

    def _value(self, number: int, line: str, cell: str) -> float:
        """Parse a cell of line `number`, and note what it shows of the marks and the separator."""
        value = numbers.value_of(cell, self._mark)
        if value is None:
            where = f"line {number}: {cell[:40]!r}"
            if numbers.is_number(cell):
                raise OtherMarkError(
                    f"{where} has another decimal mark than other lines: use a point throughout"
                )
            raise InputError(f"{where} is not a number: correct it, or write NaN for a gap")
        if self._fits_both_marks:
            self._note_marks(cell)
        if "," in cell and not self._first_comma:
            self._first_comma = f"line {number}: {cell!r}"
        if not self._is_surely_split and not numbers.is_missing(cell):
            self._is_surely_split = (
                "," not in cell or '"' in line or bool(_ONLY_DECIMAL.match(cell))
            )
        return value

    def _note_marks(self, cell: str) -> None:
        """Note whether a cell could have either decimal mark, as 12 and 1.234 could."""
        if "." in cell or "," in cell:
            self._fits_both_marks = all(
                numbers.value_of(cell, m) is not None for m in numbers.MARKS
            )
            if "." in cell and not self._first_point:
                self._first_point = cell
        elif not numbers.is_missing(cell):
            self._has_integer = True


def _label_column(layout: TableLayout, chosen: list[int]) -> int | None:
    """Return the index of the column of ISO times, or else of an unchosen one that counts rows."""
    if layout.time_formats == (dates.ISO,):
        return layout.times
    for place, column in enumerate(layout.columns):
        if place not in chosen and is_axis(column):
            return place
    return None
