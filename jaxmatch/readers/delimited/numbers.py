"""Parse numbers as spreadsheets and people write them.

A number may have either decimal mark, thousands separators, full-width punctuation, or an
accountant's minus sign: (12) or 12-.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

MARKS = ".", ","
"""The decimal marks. Each is the other's thousands separator."""

_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>"}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[\s'=(<>$€£+-]*[.,]?\d")
# A spreadsheet's error, such as #DIV/0!, or a decimal with a word before it.
_SPOILT_VALUE = re.compile(r"#[A-Z/0]+[!?]|\S+ -?\d+[.,]\d+$")
_ACCOUNTING_NEGATIVE = re.compile(r"^\((\d[^()]*)\)$|^(\d.*)-$")
_FULL_WIDTH_TO_ASCII = str.maketrans("\uff0e\uff0c\uff0d", ".,-")
_GROUPING = "'\u2019\xa0\u202f\u2009"
"""Thousands separators that go with either decimal mark: apostrophes and special spaces."""


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number with decimal mark `point` and thousands separator `group`."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_GROUPING}]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?")


# For each decimal mark: what a number looks like, and how to respell it for `float`.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_RESPELL = {
    ".": str.maketrans("", "", "," + _GROUPING),
    ",": str.maketrans(",", ".", "." + _GROUPING),
}
_NOT_PLAIN = {mark: re.compile(rf"[^-+0-9eE \n{mark}]") for mark in MARKS}


def value_of(cell: str, mark: str) -> float | None:
    """Return a trimmed cell's number, NaN if it is missing, or None if it is neither."""
    if _NUMBER[mark].fullmatch(cell):
        return float(cell.translate(_RESPELL[mark]))
    if cell.lower() in _MISSING:
        return math.nan
    if _INFINITE.fullmatch(cell):
        return float(cell)
    respelt = _ACCOUNTING_NEGATIVE.sub(r"-\1\2", cell.translate(_FULL_WIDTH_TO_ASCII))
    return float(respelt.translate(_RESPELL[mark])) if _NUMBER[mark].fullmatch(respelt) else None


def plain_values(cells: Sequence[str], mark: str) -> np.ndarray | None:
    """Convert cells to float64, faster than `value_of` can.

    Returns None unless every cell is only digits, signs, an exponent and this decimal mark.
    """
    text = "\n".join(cells)
    if _NOT_PLAIN[mark].search(text):
        return None
    try:
        respelt = text.replace(",", ".").split("\n") if mark == "," else cells
        return np.fromiter(map(float, respelt), np.float64, len(cells))
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, with either decimal mark."""
    return not is_missing(cell) and any(value_of(cell, mark) is not None for mark in MARKS)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_meant_as_value(cell: str) -> bool:
    """Return whether a cell looks like a value, even a mistyped one, and not like a name."""
    is_value = bool(cell) and value_of(cell, ".") is not None
    return is_value or bool(_STARTS_AS_NUMBER.match(cell) or _SPOILT_VALUE.match(cell))
