"""Checks of scalar arguments, with messages that name the argument."""

import numbers
from typing import Any

from jaxmatch.errors import InputError, InputTypeError

_MIN_SCORE = 1e-12
"""A smaller `min_score` is raised to this, which is below a score's rounding error. The search
divides by the square of the threshold, which must not underflow."""


def whole_number(name: str, value: Any, low: int, high: int | None = None, unit: str = "") -> int:
    """Return `value` as an int, or raise unless it is a whole number from `low` to `high`.

    Both ends are included, and a float such as 1e5 passes. `name` and `unit` are for the message.
    """
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer():
        raise InputTypeError(f"{name} must be a whole number, not {value!r}")
    if value < low or (high is not None and value > high):
        bounds = f"at least {low:,}" if high is None else f"from {low:,} to {high:,}"
        bounds = f"{bounds} {unit}".strip()
        raise InputError(f"{name} must be {bounds}, not {int(value):,}")
    return int(value)


def number_in(name: str, value: Any, low: float, high: float, ends: str, unit: str = "") -> float:
    """Return `value` as a float, or raise unless it lies between `low` and `high`.

    `ends` is "[)", "(]" or "[]", where a square bracket includes that end. `name` and `unit` are
    for the message.
    """
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise InputTypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    meets_low = number >= low if ends[0] == "[" else number > low
    meets_high = number <= high if ends[1] == "]" else number < high
    if not (meets_low and meets_high):
        bounds = f"{ends[0]}{low:g}, {high:g}{ends[1]} {unit}".strip()
        raise InputError(f"{name} must lie in {bounds}, not {number:g}")
    return number


def thresholds(mismatch_rate: Any, min_score: Any) -> tuple[float | None, float | None]:
    """Check the two ways to say how close a match must be, and return them as floats or None.

    At most one of `mismatch_rate` and `min_score` may be given.
    """
    if mismatch_rate is not None and min_score is not None:
        raise InputError("give mismatch_rate (for symbols) or min_score (for signals), not both")
    if mismatch_rate is not None:
        return number_in("mismatch_rate", mismatch_rate, 0, 0.5, "[)"), None
    if min_score is not None:
        return None, max(number_in("min_score", min_score, 0, 1, "(]"), _MIN_SCORE)
    return None, None
