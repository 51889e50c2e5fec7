"""Parse the ranges of speed and frequency that `align` searches: 0.05, "5%", "100ppm", "5kHz"."""

import math
import re
from collections.abc import Iterable
from typing import Any

from jaxmatch import checks
from jaxmatch.errors import InputError
from jaxmatch.index.sources import Entry
from jaxmatch.metrics.alignment import MAX_FREQUENCY_OFFSET, MAX_SPEED_CHANGE

_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\S*)\s*")
_FRACTION_PER_UNIT = {"": 1, "%": 1e-2, "ppm": 1e-6}
_HERTZ_PER_UNIT = {"Hz": 1, "kHz": 1e3, "MHz": 1e6}


def checked_ranges(
    speed: Any, frequency: Any, entries: Iterable[Entry]
) -> tuple[float | None, float]:
    """Parse and check the caller's `max_speed_change` and `max_frequency_offset`.

    Returns:
        The largest change of speed, as a fraction, or None for the default; and the largest
        frequency offset, in cycles a sample. Hertz are converted at the lowest sample rate of
        `entries`, so that the range is wide enough for every record.
    """
    frequency = frequency or 0.0
    if isinstance(speed, str):
        examples = '0.05, "5%" or "100ppm"'
        number, unit = _parse_quantity("max_speed_change", speed, _FRACTION_PER_UNIT, examples)
        speed = number * _FRACTION_PER_UNIT[unit]
    if speed is not None:
        speed = checks.number_in("max_speed_change", speed, 0, math.inf, "[]")
        if speed > MAX_SPEED_CHANGE + 1e-12:
            limit = f"{MAX_SPEED_CHANGE:g}, or {MAX_SPEED_CHANGE:.0%}"
            raise InputError(f"max_speed_change must be at most {limit}, not {speed:g}")
    if isinstance(frequency, str):
        examples = '0.001 (cycles a sample) or "5kHz"'
        frequency, unit = _parse_quantity(
            "max_frequency_offset", frequency, ["", *_HERTZ_PER_UNIT], examples
        )
        if unit:
            rates = [entry.sample_rate or 0 for entry in entries if not entry.removed]
            if not all(rates):
                raise InputError(
                    f"max_frequency_offset is in {unit}, but the data has no sample rate: give it "
                    "in cycles a sample"
                )
            frequency *= _HERTZ_PER_UNIT[unit] / min(rates, default=math.inf)
    return speed, checks.number_in(
        "max_frequency_offset, in cycles a sample,", frequency, 0, MAX_FREQUENCY_OFFSET, "[]"
    )


def _parse_quantity(name: str, text: str, units: Iterable[str], examples: str) -> tuple[float, str]:
    """Split text such as "5kHz" into its number and its unit, or raise if it is malformed."""
    parts = _NUMBER_AND_UNIT.fullmatch(text)
    if not parts or parts[2] not in units:
        raise InputError(f"{name} must look like {examples}, not {text!r}")
    return float(parts[1]), parts[2]
