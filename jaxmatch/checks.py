"""Checks of scalar arguments, with messages that name the argument."""

import numbers
from typing import Any

from jaxmatch.errors import InputError, InputTypeError

_LEAST_SCORE = 1e-12
"""A lower `min_score` is taken as this, which is below a score's rounding. Floors divide by its
square, which must not underflow."""


def whole_number(name: str, value: Any, low: int, high: int | None = None, unit: str = "") -> int:
    """`value` as an int from `low` to `high`. A float such as 1e5 passes if it is whole."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer():
        raise InputTypeError(f"{name} must be a whole number, not {value!r}")
    if value < low or (high is not None and value > high):
        bounds = f"at least {low:,}" if high is None else f"from {low:,} to {high:,}"
        bounds = f"{bounds} {unit}".strip()
        raise InputError(f"{name} must be {bounds}, not {int(value):,}")
    return int(value)


def number_in(name: str, value: Any, low: float, high: float, ends: str, unit: str = "") -> float:
    """`value` as a float in an interval whose `ends` are written "[)", "(]" or "[]"."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise InputTypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        bounds = f"{ends[0]}{low:g}, {high:g}{ends[1]} {unit}".strip()
        raise InputError(f"{name} must lie in {bounds}, not {number:g}")
    return number


def thresholds(mismatch_rate: Any, min_score: Any) -> tuple[float | None, float | None]:
    """The two ways to say how close a match must be, of which at most one may be given."""
    if mismatch_rate is not None and min_score is not None:
        raise InputError("give mismatch_rate (for symbols) or min_score (for signals), not both")
    if mismatch_rate is not None:
        return number_in("mismatch_rate", mismatch_rate, 0, 0.5, "[)"), None
    if min_score is not None:
        return None, max(number_in("min_score", min_score, 0, 1, "(]"), _LEAST_SCORE)
    return None, None
