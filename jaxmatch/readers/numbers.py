"""One column of numbers, as spreadsheets and people write it."""

import csv
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxmatch.readers.spool import SpooledArray, borrow_spool
from jaxmatch.readers.text import open_text

_PIECE_VALUES = 1 << 16
_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[\s'=(<>$€£+-]*[.,]?\d")
# A spreadsheet's error, such as #DIV/0!, or a decimal with a word before it.
_SPOILT_VALUE = re.compile(r"#[A-Z/0]+[!?]|\S+ -?\d+[.,]\d+$")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")
_SIMPLE_LINE = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
# A lone "3,25" could be two columns of integers, but nobody writes the integers 05 or -0.
_ONLY_DECIMAL = re.compile(r"-0,.*|.*,0\d.*|.*,\d+[eE].*")
_ONE_COLUMN = "save the one column to search in a file of its own, or use kind 'symbols' for bytes"


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}'\u2019\xa0\u202f\u2009]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?")


# For each decimal mark: what a number looks like, and how to respell it for `float`.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_RESPELL = {
    ".": str.maketrans("", "", ",'\u2019\xa0\u202f\u2009"),
    ",": str.maketrans(",", ".", ".'\u2019\xa0\u202f\u2009"),
}


def read_numbers(path: Path) -> SpooledArray:
    """Read the column as `(n,)` float64, with NaN for a missing value."""
    mark = _decimal_mark(path)
    values = (
        math.nan if cell.lower() in _MISSING else float(cell.translate(_RESPELL[mark]))
        for _, cell, _ in _cells(path)
    )
    with borrow_spool() as spool:
        offset, length = spool.size, 0
        while len(piece := np.fromiter(itertools.islice(values, _PIECE_VALUES), np.float64)):
            spool.append(piece.tobytes())
            length += len(piece)
    return SpooledArray(spool, offset, (length,), np.float64)


def _decimal_mark(path: Path) -> str:
    """Check every cell, and return the one decimal mark that explains them all."""
    marks = [".", ","]
    first_comma = ""
    one_column = path.suffix.lower() == ".tsv"
    for line, cell, delimited in _cells(path):
        fitting = [mark for mark in marks if _NUMBER[mark].fullmatch(cell)]
        if not fitting:
            if _is_special(cell):
                continue
            raise ValueError(f"line {line}: {cell[:40]!r} {_fault(cell)}")
        marks = fitting
        if "," in cell and not first_comma:
            first_comma = f"line {line}: {cell!r}"
        one_column = one_column or delimited or "," not in cell or bool(_ONLY_DECIMAL.match(cell))
    if first_comma and len(marks) > 1:
        raise ValueError(
            f"{first_comma} is ambiguous, as its comma could mark decimals or thousands: "
            "save the numbers with a decimal point and no thousands separator"
        )
    if first_comma and not one_column:
        raise ValueError(
            f"{first_comma} is ambiguous, as it could be one number or two columns: "
            f"if it is one number, add a header line such as 'value'; if not, {_ONE_COLUMN}"
        )
    return marks[0]


def _is_special(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(_INFINITE.fullmatch(cell))


def _fault(cell: str) -> str:
    if any(pattern.fullmatch(cell) for pattern in _NUMBER.values()):
        return "has another decimal mark than the lines above: use a decimal point throughout"
    parts = re.split(r"[,\s|]+", cell)
    if sum(bool(_STARTS_AS_NUMBER.match(part)) for part in parts) > 1:
        return f"looks like several columns: {_ONE_COLUMN}"
    return "is not a number: correct it, or write NaN for a gap"


def _cells(path: Path) -> Iterator[tuple[int, str, bool]]:
    """Yield each value's line number, its text, and whether it is known to be a single cell."""
    header: tuple[int, str] | None = None
    column = blank = 0
    started = has_words = False
    for line, row in _rows(path):
        if not started and (row.lower().startswith("sep=") or _COMMENT.match(row)):
            has_words = True
            continue
        cells, delimited = ([row], False) if _SIMPLE_LINE.fullmatch(row) else _split(line, row)
        filled = [(place, cell) for place, cell in enumerate(cells) if cell]
        if not filled and row != '""':
            blank = blank or line
            continue
        place, cell = filled[0] if filled else (column, "")
        if not started:
            if filled and not any(_is_value(text) for _, text in filled):
                header, has_words = (line, row), True
                continue
            if header:
                _check_header(*header)
            if header and not filled:
                raise _ambiguous_blank(line)
            started, column, blank = True, place, 0
        if blank:
            raise _ambiguous_blank(blank)
        if len(filled) > 1 or place != column:
            raise ValueError(f"line {line}: {row[:40]!r} has several columns: {_ONE_COLUMN}")
        yield line, cell, delimited or header is not None
    if has_words and not started:
        raise ValueError(
            "no line is a number: give one number a line, state the dtype of raw samples, "
            "or use kind 'symbols' to match the file's bytes"
        )


def _ambiguous_blank(line: int) -> ValueError:
    # Either guess could shift every later position.
    return ValueError(
        f"line {line} is empty, which is ambiguous: write NaN there for a gap, or remove the line"
    )


def _is_value(cell: str) -> bool:
    """Whether `cell` is meant as a value, so that a mistyped one is not skipped as a header."""
    return _is_special(cell) or bool(_STARTS_AS_NUMBER.match(cell) or _SPOILT_VALUE.match(cell))


def _check_header(line: int, row: str) -> None:
    for delimiter in ",;\t":
        if sum(bool(name.strip()) for name in next(csv.reader([row], delimiter=delimiter))) > 1:
            raise ValueError(
                f"line {line}: {row[:40]!r} names several columns: {_ONE_COLUMN}. "
                "If it is one name, put it in double quotes"
            )


def _split(line: int, row: str) -> tuple[list[str], bool]:
    """Return a row's cells, and whether quotes or another delimiter show where they end."""
    delimiter = next((mark for mark in ";\t" if mark in row), ",")
    if delimiter == "," and '"' not in row:
        # Commas at the end are empty cells; one inside may be a decimal mark.
        return [row.rstrip(", ")], False
    try:
        cells = next(csv.reader([row], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {line}: {row[:40]!r} is not a number ({error})") from error
    return [cell.strip() for cell in cells], True


def _rows(path: Path) -> Iterator[tuple[int, str]]:
    """Yield numbered lines, trimmed of all but their tabs."""
    with open_text(path, newline="") as text:
        line, previous = 0, ""
        for row in text:
            # CR CR LF, which CSV writers make on Windows, is one line end.
            if not (row == "\r\n" and previous.endswith("\r")):
                line += 1
                if "\0" in row:
                    raise ValueError("binary data, not numbers as text: state the samples' dtype")
                yield line, row.strip(" \r\n\xa0\ufeff\u200b\x1a").replace("\u2212", "-")
            previous = row
