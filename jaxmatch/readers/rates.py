"""Recover the exact rate or time that a file stores only roughly.

A file may give three samples a second as an interval of 0.3333. Taken as it is, that would put
late hits at the wrong time. So the simplest number within the rounding error is taken instead.
"""

import decimal
import math
from typing import Any

import numpy as np

_INTERVAL_UNITS = 1, 60, 3600, 86_400
"""The seconds in a second, a minute, an hour and a day. An interval may be round in any."""

_TIME_UNITS = [seconds * 10**9 for seconds in reversed(_INTERVAL_UNITS)] + [10**6, 10**3]
_SPARE_DIGITS = 2
"""Decimal digits. A round number has this many fewer than are known, so few fit by chance."""

_MOST_SCATTER_GAINED = 1.25
"""A ratio: the times' scatter about a round rate, over that about the measured rate.

For times that were only rounded it is at most 1. This leaves a little room for a clock's jitter,
and none for its drift.
"""

_LARGEST_ROUNDING = 1e-3
"""A share of the sampling interval. Times that scatter more show jitter, and are not rounded."""


def meant_rate(stored: Any) -> float:
    """The rate meant by a positive number of samples a second, as 1/3600 is by 0.00027778.

    Pass it in the type that it was stored in. One that stands for nothing rounder is unchanged.
    """
    rate, error = _as_written(stored)
    return round_rate(rate, error) or rate


def rate_of_interval(stored: Any) -> float:
    """As `meant_rate`, from the seconds between samples: 3 from 0.3333."""
    interval, error = _as_written(stored)
    return round_rate(1 / interval, error) or 1 / interval


def round_rate(rate: float, error: float, spare_digits: int = _SPARE_DIGITS) -> float | None:
    """The rate within this relative error that has the fewest digits, or whose interval has.

    None if no rate there is rounder than chance would make it.
    """
    if not 1e-300 < rate < 1e300:
        return None
    error = max(error, 4 * math.ulp(1))
    for digits in range(1, math.ceil(-math.log10(error)) - spare_digits + 1):
        counts = ((unit, _to_digits(1 / rate / unit, digits)) for unit in _INTERVAL_UNITS)
        intervals = (unit * count for unit, count in counts if unit == 1 or count == int(count))
        rates = [float(_to_digits(rate, digits)), *(float(1 / interval) for interval in intervals)]
        if digits == 2:  # A power of two is as likely a rate as a number of two digits.
            rates.append(2.0 ** round(math.log2(rate)))
        for candidate in rates:
            if abs(candidate - rate) <= error * rate:
                return candidate
    return None


def even_rate(rows: np.ndarray, elapsed: np.ndarray) -> tuple[float, float] | None:
    """The rate that places every row within half a sample, and the times' scatter in seconds.

    Args:
        rows: `(n,)` integers that rise from 0.
        elapsed: `(n,)` float64, the seconds from row 0 to each.
    """
    if not (len(rows) and rows[-1] and 0 < elapsed[-1] < math.inf):
        return None
    measured = float(rows[-1] / elapsed[-1])
    scatter = float(np.ptp(elapsed - rows / measured))
    if not math.isfinite(scatter):
        return None
    # Either end may be off by as much as any other time is. One spare digit will do, since
    # the round rate must then fit all the times.
    rate = round_rate(measured, 2 * scatter / elapsed[-1], spare_digits=1)
    slack = 8 * math.ulp(elapsed[-1])
    is_as_good = rate and np.ptp(elapsed - rows / rate) <= _MOST_SCATTER_GAINED * scatter + slack
    for candidate in (rate if is_as_good else None), float(f"{measured:.12g}"):
        if candidate and np.abs(elapsed * candidate - rows).max() < 0.5:
            return candidate, scatter
    return None


def rounding_of_times(rate: float, scatter: float) -> float:
    """How many nanoseconds a time may be off by rounding, given what `even_rate` found."""
    return scatter * 1e9 if scatter * rate < _LARGEST_ROUNDING else 0


def round_time(nanoseconds: int, error: float) -> int:
    """The whole day, hour, minute, second or the like within `error` nanoseconds, if any is."""
    for unit in _TIME_UNITS:
        nearest = (nanoseconds + unit // 2) // unit * unit
        if abs(nearest - nanoseconds) <= error < unit / 10:
            return nearest
    return nanoseconds


def _to_digits(value: float, digits: int) -> decimal.Decimal:
    return decimal.Decimal(f"{value:.{digits}g}")


def _as_written(stored: Any) -> tuple[float, float]:
    """A number, and how far, relatively, its type or its printing may have moved it."""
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
    return (float(printed) if len(digits) <= np.finfo(np.float32).precision else value), error
