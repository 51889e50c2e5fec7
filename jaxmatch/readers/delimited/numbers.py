"""Numbers as spreadsheets and people write them."""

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
_ACCOUNTANTS = re.compile(r"^\((\d[^()]*)\)$|^(\d.*)-$")
_FULL_WIDTH = str.maketrans("\uff0e\uff0c\uff0d", ".,-")
_GROUPING = "'\u2019\xa0\u202f\u2009"


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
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
    """A trimmed cell's number, NaN if it is missing, or None if it is neither."""
    if _NUMBER[mark].fullmatch(cell):
        return float(cell.translate(_RESPELL[mark]))
    if cell.lower() in _MISSING:
        return math.nan
    if _INFINITE.fullmatch(cell):
        return float(cell)
    respelt = _ACCOUNTANTS.sub(r"-\1\2", cell.translate(_FULL_WIDTH))
    return float(respelt.translate(_RESPELL[mark])) if _NUMBER[mark].fullmatch(respelt) else None


def plain_values(cells: Sequence[str], mark: str) -> np.ndarray | None:
    """The quick way: the values, if all the cells are bare digits, signs and this decimal mark."""
    text = "\n".join(cells)
    if _NOT_PLAIN[mark].search(text):
        return None
    try:
        respelt = text.replace(",", ".").split("\n") if mark == "," else cells
        return np.fromiter(map(float, respelt), np.float64, len(cells))
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return not is_missing(cell) and any(value_of(cell, mark) is not None for mark in MARKS)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_meant_as_value(cell: str) -> bool:
    """Whether a filled cell is meant as a value, so that a mistyped one is not taken for a name."""
    is_special = bool(cell) and value_of(cell, ".") is not None
    return is_special or bool(_STARTS_AS_NUMBER.match(cell) or _SPOILT_VALUE.match(cell))
