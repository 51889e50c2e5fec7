"""The rows of a table whose layout is known, checked and turned into numbers."""

import re
from collections.abc import Iterable, Iterator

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

_CLOCK_STEP = 64
"""Rows between the times that are checked.

Dates are slow to parse, and a lost row shifts every later time, so it shows anyway.
"""


class OtherMarkError(InputError):
    """A cell is a number, but only with the other decimal mark."""


class TableParser:
    """One pass over a file's chosen columns, with one decimal mark.

    "1,234" may be a decimal, a thousand or two columns. So the pass also gathers what the cells
    show of their marks, and `check_marks` refuses the file if that leaves a doubt.
    """

    def __init__(self, request: Request, layout: TableLayout, places: list[int], mark: str) -> None:
        self._request, self._layout, self._places, self._mark = request, layout, places, mark
        self._width = len(layout.columns)
        # Where rows carry their number or time, an empty one is plainly no sample.
        axes = [place for place, column in enumerate(layout.columns) if is_axis(column)]
        is_iso = layout.time_formats == (dates.ISO,)
        labels = [layout.times] if is_iso else [place for place in axes if place not in places]
        self._label = next(iter(labels), None)
        self._is_labelled = self._label is not None or layout.times is not None
        self.clock = dates.TextClock(layout.time_formats)
        # Blank lines and short rows are harmless at the end of a file, so are held until a value.
        self._rows = self._blank_line = self._held_gaps = 0
        self._short_row = self._first_comma = self._first_point = ""
        self._has_whole = False
        self._fits_both, self._is_surely_split = True, layout.is_surely_split

    def pieces(self, batches: Iterable[list[str]]) -> Iterator[np.ndarray]:
        """Yield `(rows, columns)` float64 values, for each batch of the file's lines."""
        done = 0
        for lines in batches:
            skipped = min(max(self._layout.first_line - 1 - done, 0), len(lines))
            first, done, lines = done + skipped + 1, done + len(lines), lines[skipped:]
            times, values = self._parse_quickly(lines) or self._parse_by_line(lines, first)
            self.clock.note(self._rows, times, _CLOCK_STEP)
            self._rows += len(times)
            yield values
        if self._short_row:
            self._request.warn(f"its last line is left out, as if cut short ({self._short_row})")

    def check_marks(self) -> None:
        """After the last row: raise or warn if a comma or a point could have meant two things."""
        if self._first_comma and self._fits_both:
            raise InputError(
                f"{self._first_comma} is ambiguous, as its comma could mark decimals or thousands: "
                "save the numbers with a decimal point and no thousands separator"
            )
        if self._fits_both and self._first_point and self._has_whole and self._mark == ".":
            doubt = f"the point in {self._first_point!r} could mark decimals or thousands"
            if self._layout.separator == ";" and self._width > 1:
                raise InputError(f"{doubt}, which is ambiguous: save no thousands separator")
            self._request.warn(f"{doubt}; it is taken for a decimal point")
        if self._first_comma and (not self._is_surely_split or self._counts_rows()):
            raise InputError(
                f"{self._first_comma} is ambiguous, as it could be one number or two columns: add "
                "a header line, such as 'value' or 'row,value', or for two columns give --column"
            )

    def _counts_rows(self) -> bool:
        """Whether a lone column's whole parts count up, as row numbers before a comma would."""
        head = self._layout.columns[0].head
        if self._width > 1 or head is None or len(head) < 10:
            return False
        return np.array_equal(np.trunc(head), np.trunc(head[0]) + np.arange(len(head)))

    def _parse_quickly(self, lines: list[str]) -> tuple[list[str], np.ndarray] | None:
        """The quick way, for whole rows of plain numbers. Return their times and their values."""
        # Until the commas' meaning is settled, each cell is evidence.
        is_settled = self._is_surely_split and not self._fits_both and self._first_comma
        is_waiting = self._blank_line or self._short_row or self._held_gaps
        if is_waiting or (self._mark == "," and not is_settled):
            return None
        columns = plain_columns(lines, self._layout.separator, self._width)
        if columns is None:
            return None
        values = [numbers.plain_values(columns[place], self._mark) for place in self._places]
        if any(column is None for column in values) or self._has_summary(lines, columns):
            return None
        self._is_surely_split = True
        for cells in (columns[place] for place in self._places if self._fits_both):
            for cell in cells if "." in "".join(cells) else cells[:1]:
                if self._fits_both:
                    self._note_marks(cell.strip())
        return columns[self._layout.times or 0], np.column_stack(values)  # type: ignore[arg-type]

    def _has_summary(self, lines: list[str], columns: list[list[str]]) -> bool:
        if self._is_summary(lines[-1], [cells[-1] for cells in columns]):
            return True
        has_words = any(line[:1].isalpha() for line in lines)
        return has_words and bool(_SUMMARY.search("\n".join(lines)))

    def _parse_by_line(self, lines: list[str], first: int) -> tuple[list[str], np.ndarray]:
        """The slow way, for any lines. `first` is the number of the first, for messages."""
        times: list[str] = []
        values: list[list[float]] = []
        for number, line in enumerate(lines, first):
            row = cells_of(line, self._layout.separator)
            if is_comment(line) or (any(row) and row in self._layout.headers):
                continue
            if not any(row) and '""' not in line:
                is_sample = self._width == 1 or (len(row) > 1 and not self._is_labelled)
                if is_sample and self._is_gap(row, is_at_top=not (self._rows or values)):
                    self._held_gaps += 1
                elif is_sample:
                    self._blank_line = self._blank_line or number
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
            if not self._short_row:
                row += [""] * (self._width - len(row))
                values.append([self._value(number, line, row[place]) for place in self._places])
                times.append(row[self._layout.times or 0])
        return times, np.array(values, np.float64).reshape(-1, len(self._places))

    def _is_gap(self, row: list[str], is_at_top: bool) -> bool:
        """Whether an empty row is a gap. A file that starts with some shows how it writes them."""
        is_whole = len(row) == self._width
        return self._layout.starts_with_gap and is_whole and (is_at_top or self._width > 1)

    def _check_row(self, number: int, line: str, row: list[str]) -> None:
        if self._blank_line:
            raise ambiguous_blank(self._blank_line)
        if self._short_row:
            raise InputError(f"{self._short_row}: write NaN for a gap, or remove the line")
        fault = f"line {number}: {line[:40]!r} has {len(row)} of {self._width} columns"
        if any(row[self._width :]):
            raise InputError(
                f"{fault}: quote any cell that holds the separator, or remove the line"
            )
        # Between blanks, nothing shows which cell is the missing one.
        if len(row) <= (self._width - 1 if self._layout.separator == " " else max(self._places)):
            self._short_row = fault
        elif self._is_summary(line, row):
            raise InputError(f"line {number}: {line[:40]!r} is a summary, not a sample: remove it")

    def _is_summary(self, line: str, row: list[str]) -> bool:
        label = "".join(row[self._label :][:1]) if self._label is not None else ""
        is_word = label[:1].isalpha() and not numbers.is_missing(label) and label != "NaT"
        return is_word or bool(_SUMMARY.match(line))

    def _value(self, number: int, line: str, cell: str) -> float:
        value = numbers.value_of(cell, self._mark)
        if value is None:
            where = f"line {number}: {cell[:40]!r}"
            if numbers.is_number(cell):
                raise OtherMarkError(
                    f"{where} has another decimal mark than other lines: use a point throughout"
                )
            raise InputError(f"{where} is not a number: correct it, or write NaN for a gap")
        if self._fits_both:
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
            self._fits_both = all(numbers.value_of(cell, m) is not None for m in numbers.MARKS)
            self._first_point = self._first_point or cell * ("." in cell)
        elif not numbers.is_missing(cell):
            self._has_whole = True
