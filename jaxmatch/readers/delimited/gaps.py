"""Tell a gap at the top of a table from a title or a row of units, which also have no numbers.

A gap is a row of missing values. It counts as a sample, so a wrong guess would shift the position
of every later one. A row is taken for a gap if its other cells, such as a time or a station's name,
look like those of the rows of values below it.
"""

import itertools
import re
from collections.abc import Iterator

from jaxmatch.readers.delimited import numbers
from jaxmatch.readers.delimited.lines import PADDING, is_comment

_EMPTY_CELL = re.compile(
    r'(^|[,;|\t]) *("")?([,;|\t]|$)|(^|[,;|\t "])(#?n/?a|-?nan|null|none|<na>)([,;|\t "]|$)',
    re.IGNORECASE,
)
_DIGITS = re.compile(r"\d+")


def lines_after_gap(head: list[str], rest: Iterator[str]) -> Iterator[tuple[int, str]]:
    """Skip a gap that outlasts a file's first lines, and return the lines after it.

    There is such a gap if each line in the second half of `head` has an empty cell. It ends at the
    first line of `rest` with more groups of digits than any of those.

    Returns:
        Each line with its number in the file, from 1. There are none if there is no such gap.
    """
    second_half = [line.strip(PADDING) for line in head[len(head) // 2 :]]
    if not all(map(_EMPTY_CELL.search, second_half)):
        return iter(())
    max_digit_groups = max((len(_DIGITS.findall(line)) for line in second_half), default=0)

    def is_in_gap(numbered_line: tuple[int, str]) -> bool:
        _, line = numbered_line
        return len(_DIGITS.findall(line)) <= max_digit_groups or is_comment(line)

    return itertools.dropwhile(is_in_gap, enumerate(rest, len(head) + 1))


def first_gap_row(rows: list[list[str]], start: int, numeric: list[int], dated: list[int]) -> int:
    """Return the index of the first row of a gap just above row `start`, or `start` if none.

    Args:
        rows: Each row's cells.
        start: The index of the first row that plainly holds values.
        numeric: The indices of the columns of numbers.
        dated: The indices of the other columns whose cells start with a digit, as dates do.
    """
    if start == len(rows):
        return start
    # The candidates are the rows from `top` to `start`, in which every number is missing.
    top = start
    while top and all(numbers.is_missing(_cell(rows[top - 1], place)) for place in numeric):
        top -= 1
    first_values = rows[start]
    has_header = top > 0 and names_columns(rows[top - 1], numeric)

    text_columns = [place for place in range(len(first_values)) if place not in numeric]
    labels_below = {place: {_cell(row, place) for row in rows[start:]} for place in text_columns}
    labels_vary = all(2 * len(labels) > len(rows) - start for labels in labels_below.values())

    def fits_column(cell: str, place: int) -> bool:
        """Return whether a cell is missing, or resembles those of the rows of values."""
        recurs = cell in labels_below.get(place, ())
        model = _cell(first_values, place)
        return numbers.is_missing(cell) or recurs or _is_written_alike(cell, model)

    def is_gap(index: int) -> bool:
        row = rows[index]
        if not any(row):
            return has_header or top == 0
        if all(fits_column(cell, place) for place, cell in enumerate(row)):
            return True
        # A row of units, just below the header, has no numbers either, but is not a gap.
        is_dated = all(_cell(row, place)[:1].isdigit() for place in dated)
        is_units = index == top and not labels_vary and row != rows[top + 1]
        return has_header and len(row) == len(first_values) and is_dated and not is_units

    while start > top and is_gap(start - 1):
        start -= 1
    return start


def names_columns(row: list[str], numeric: list[int]) -> bool:
    """Return whether a row above the values is a header. A title fills only its first cell."""
    return sum(map(bool, row)) > 1 or bool(numeric and _cell(row, max(numeric)))


def _cell(row: list[str], place: int) -> str:
    """Return a row's cell, or an empty one if the row is too short."""
    return row[place] if place < len(row) else ""


def _is_written_alike(cell: str, other: str) -> bool:
    """Return whether two cells have digits in the same pattern, as times or serial numbers do."""
    pattern = _digit_pattern(cell)
    return "0" in pattern and pattern == _digit_pattern(other)


def _digit_pattern(cell: str) -> str:
    """Replace each group of digits by "0" and each word by "a": "12 May" becomes "0 a"."""
    # A fraction of a second is dropped, since some writers leave out one that is zero.
    shortened = re.sub(r"(?<=:\d\d)[.,]\d+|(\d)\d*", r"\1", cell)
    return _DIGITS.sub("0", re.sub(r"[^\W\d]+", "a", shortened))
