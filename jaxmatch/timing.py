"""Positions in records as seconds, and as dates.

Each function takes the positions of several records end to end: `counts[i]` of them lie in a
record whose sample rate is `rates[i]`.
"""

import functools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

_RATE_ERROR = 5e-12
"""Relative. A measured rate is stored to twelve digits, so it may be off by this much."""


def seconds_at(
    positions: np.ndarray, rates: Sequence[float | None], counts: Sequence[int]
) -> np.ndarray:
    """Return float64 seconds from each record's start, or NaN in a record that has no rate."""
    rate = np.repeat(np.array([each or np.nan for each in rates], float), counts)
    period = np.repeat(np.array([_whole_seconds(each) for each in rates], float), counts)
    return np.where(period, positions * period, positions / rate)


def times_at(
    positions: np.ndarray,
    rates: Sequence[float | None],
    start_times: Sequence[int | None],
    counts: Sequence[int],
) -> np.ndarray:
    """Return datetime64[ns] times, or NaT in a record whose start is None.

    `start_times` are in nanoseconds since 1970 UTC.
    """
    origins = np.repeat(np.array(start_times, "datetime64[ns]"), counts)
    # A record with no start has no times, so any interval will do for it.
    intervals = [
        _sample_interval(rate if rate and start is not None else 1)
        for rate, start in zip(rates, start_times, strict=True)
    ]
    wholes = np.repeat(np.array([whole for whole, _ in intervals], np.int64), counts)
    fractions = np.repeat(np.array([fraction for _, fraction in intervals], float), counts)
    elapsed = positions * wholes + np.rint(positions * fractions).astype(np.int64)
    return origins + elapsed.view("m8[ns]")


@functools.lru_cache
def _sample_interval(sample_rate: float) -> tuple[int, float]:
    """Return the whole nanoseconds between samples, and the fraction of one that is left.

    No float holds a rate such as one an hour, and its error would grow with the position.
    """
    interval = 10**9 / Fraction(str(sample_rate))
    nearest = round(interval, -3)
    whole, rest = divmod(nearest if abs(nearest / interval - 1) <= _RATE_ERROR else interval, 1)
    return int(whole), float(rest)


def _whole_seconds(sample_rate: float | None) -> float:
    """Return the seconds between samples if they are a whole number, or else 0."""
    seconds, rest = divmod(_sample_interval(sample_rate)[0] if sample_rate else 0, 10**9)
    return 0 if rest else seconds
