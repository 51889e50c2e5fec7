"""Telling a gap in a table's first rows from a title, which also has no numbers."""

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
    """Skip a gap that outlasts the `head`, and give the `rest` from there, numbered from 1.

    There is such a gap if each line in the head's second half has an empty cell. It ends at the
    first line with more numbers than those. With no gap, no lines are given.
    """
    late = [line.strip(PADDING) for line in head[len(head) // 2 :]]
    if not all(map(_EMPTY_CELL.search, late)):
        return iter(())
    most = max((len(_DIGITS.findall(line)) for line in late), default=0)
    return itertools.dropwhile(
        lambda item: len(_DIGITS.findall(item[1])) <= most or is_comment(item[1]),
        enumerate(rest, len(head) + 1),
    )


def first_gap_row(rows: list[list[str]], start: int, numeric: list[int], dated: list[int]) -> int:
    """The first of the rows of missing values just above row `start`, or else `start`.

    Args:
        rows: Each row's cells.
        start: The first row that is plainly values.
        numeric: The places of the columns of numbers.
        dated: Those of other columns whose cells start with a digit.
    """
    top = start
    while top and all(numbers.is_missing(_cell(rows[top - 1], place)) for place in numeric):
        top -= 1
    if start == len(rows):
        return start
    model, is_headed = rows[start], bool(top) and names_columns(rows[top - 1], numeric)

    words = [place for place in range(len(model)) if place not in numeric]
    later = {place: {_cell(row, place) for row in rows[start:]} for place in words}
    is_varied = all(2 * len(labels) > len(rows) - start for labels in later.values())

    def is_label(cell: str, place: int) -> bool:
        recurs = place in later and cell in later[place]
        return numbers.is_missing(cell) or recurs or _is_written_alike(cell, _cell(model, place))

    def is_gap(number: int) -> bool:
        row = rows[number]
        if not any(row):
            return is_headed or not top
        if all(is_label(cell, place) for place, cell in enumerate(row)):
            return True
        # A row of units, just below the header, has no numbers either, but is not a gap.
        is_dated = all(_cell(row, place)[:1].isdigit() for place in dated)
        is_units = number == top and not is_varied and row not in rows[top + 1 : top + 2]
        return is_headed and len(row) == len(model) and is_dated and not is_units

    while start > top and is_gap(start - 1):
        start -= 1
    return start


def names_columns(row: list[str], numeric: list[int]) -> bool:
    """Whether a row above the values is a header, where a title would fill only its first cell."""
    return sum(map(bool, row)) > 1 or bool(numeric and _cell(row, max(numeric)))


def _cell(row: list[str], place: int) -> str:
    return row[place] if place < len(row) else ""


def _is_written_alike(cell: str, other: str) -> bool:
    """Whether both have digits in one pattern, as two times or two serial numbers do."""
    # Some writers leave out a fraction of a second that is zero.
    first, second = (
        re.sub(r"[^\W\d]+", "a", re.sub(r"(?<=:\d\d)[.,]\d+|(\d)\d*", r"\1", text))
        for text in (cell, other)
    )
    return bool(_DIGITS.search(first)) and _DIGITS.sub("0", first) == _DIGITS.sub("0", second)
