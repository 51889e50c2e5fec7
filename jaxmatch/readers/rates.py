"""Recover the exact rate or time that a file stores only roughly.

A file may give three samples a second as an interval of 0.3333. Taken as it is, that would put
late hits at the wrong time. So the simplest number within the rounding error is taken instead.

A rate with a relative error e is known to about -log10(e) digits. It is rounded to 1, 2, ... digits
in turn, and so is its interval, until a candidate r has |r - rate| <= e * rate. The search stops a
few digits short of those that are known, since by then some candidate would fit by chance.
"""

import decimal
import math
from typing import Any

import numpy as np

_INTERVAL_UNITS = 1, 60, 3600, 86_400
"""The seconds in a second, a minute, an hour and a day. An interval may be round in any."""

_TIME_UNITS_NS = [seconds * 10**9 for seconds in reversed(_INTERVAL_UNITS)] + [10**6, 10**3]
"""The nanoseconds in each unit that a time may be rounded to, from a day to a microsecond."""

_SPARE_DIGITS = 2
"""How many fewer decimal digits a round number must have than are known, so few fit by chance."""

_MAX_SCATTER_RATIO = 1.25
"""The most that times may scatter about a round rate, over their scatter about the measured rate.

For times that were only rounded it is at most 1. This leaves a little room for a clock's jitter,
and none for its drift.
"""

_MAX_ROUNDING_FRACTION = 1e-3
"""The largest scatter of times that is put down to rounding, as a fraction of the interval.

Times that scatter more show jitter, and are not rounded.
"""


def intended_rate(stored: Any) -> float:
    """Return the rate that a stored positive rate stands for, such as 1/3600 for 0.00027778.

    A rate that is near nothing rounder is unchanged.
    """
    rate, error = _value_and_error(stored)
    return round_rate(rate, error) or rate


def rate_of_interval(stored: Any) -> float:
    """Return the rate that a stored interval, in seconds, stands for, such as 3 for 0.3333."""
    interval, error = _value_and_error(stored)
    return round_rate(1 / interval, error) or 1 / interval


def round_rate(rate: float, error: float, spare_digits: int = _SPARE_DIGITS) -> float | None:
    """Return the roundest rate within a relative `error` of `rate`, or None if none is round.

    The roundest is the one with the fewest digits, in itself or in its interval. It must have
    `spare_digits` fewer than the error leaves known, or it could fit by chance.
    """
    if not 1e-300 < rate < 1e300:
        return None
    error = max(error, 4 * math.ulp(1))
    known_digits = math.ceil(-math.log10(error))
    for digits in range(1, known_digits - spare_digits + 1):
        for candidate in _round_candidates(rate, digits):
            if abs(candidate - rate) <= error * rate:
                return candidate
    return None


def _round_candidates(rate: float, digits: int) -> list[float]:
    """Return the rates near `rate` that can be stated in so many digits, in order of preference."""
    candidates = [float(_to_digits(rate, digits))]
    for unit in _INTERVAL_UNITS:
        count = _to_digits(1 / rate / unit, digits)
        # An interval may be a fraction of a second, but only whole minutes, hours or days.
        if unit == 1 or count == int(count):
            candidates.append(float(1 / (unit * count)))
    if digits == 2:  # A power of two is as likely a rate as a number of two digits.
        candidates.append(2.0 ** round(math.log2(rate)))
    return candidates


def even_rate(rows: np.ndarray, elapsed: np.ndarray) -> tuple[float, float] | None:
    """Fit a sample rate to the times of some rows.

    Args:
        rows: `(n,)` integers that rise from 0.
        elapsed: `(n,)` float64, the seconds from row 0 to each.

    Returns:
        The rate, rounded if the times allow it, and their scatter: the range, in seconds, of their
        deviations from even spacing. None if the rate misplaces a row by half a sample or more.
    """
    if not (len(rows) and rows[-1] and 0 < elapsed[-1] < math.inf):
        return None
    measured = float(rows[-1] / elapsed[-1])
    scatter = float(np.ptp(elapsed - rows / measured))
    if not math.isfinite(scatter):
        return None
    # Either end may be off by as much as any other time is. One spare digit will do, since
    # the round rate must then fit all the times.
    rounded = round_rate(measured, 2 * scatter / elapsed[-1], spare_digits=1)
    max_scatter = _MAX_SCATTER_RATIO * scatter + 8 * math.ulp(elapsed[-1])
    candidates = []
    if rounded and np.ptp(elapsed - rows / rounded) <= max_scatter:
        candidates.append(rounded)
    candidates.append(float(f"{measured:.12g}"))
    for candidate in candidates:
        if candidate and np.abs(elapsed * candidate - rows).max() < 0.5:
            return candidate, scatter
    return None


def rounding_of_times(rate: float, scatter: float) -> float:
    """Return the nanoseconds that rounding may have moved a time, given `even_rate`'s result."""
    return scatter * 1e9 if scatter * rate < _MAX_ROUNDING_FRACTION else 0


def round_time(nanoseconds: int, error: float) -> int:
    """Round a time to the largest unit, from a day to a microsecond, that is within `error` of it.

    Both are in nanoseconds. The unit must be over ten times the error. If none fits, the time is
    returned unchanged.
    """
    for unit in _TIME_UNITS_NS:
        nearest = (nanoseconds + unit // 2) // unit * unit
        if abs(nearest - nanoseconds) <= error < unit / 10:
            return nearest
    return nanoseconds


def _to_digits(value: float, digits: int) -> decimal.Decimal:
    """Round a value to so many significant decimal digits."""
    return decimal.Decimal(f"{value:.{digits}g}")


def _value_and_error(stored: Any) -> tuple[float, float]:
    """Return a stored number, and the relative error that float32 or printing may have left."""
    value = float(stored)
    if value.is_integer():
        return value, 0
    # A float32 is often widened before it is stored.
    with np.errstate(over="ignore"):
        is_single = float(np.float32(value)) == value
    printed = decimal.Decimal(str(np.float32(value)) if is_single else repr(value))
    _, digits, exponent = printed.as_tuple()
    error = float(np.finfo(np.float32).eps) if is_single else 0
    # 0.25, 0.375 and 33.3 are meant as they are; 0.333 and 33.33 may have been cut off.
    if len(digits) >= 3 and int(exponent) <= -2 and printed != decimal.Decimal(value):
        error = max(error, 0.501 * 10.0 ** int(exponent) / value)
    # A short decimal is what was meant, and the float32 was only the nearest value to it.
    if len(digits) <= np.finfo(np.float32).precision:
        return float(printed), error
    return value, error
