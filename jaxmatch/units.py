"""Lengths and positions as people write them: 4096, "100k", "10s" or "1:05:00"."""

import math
import numbers
import re
import sys
from typing import Any, NamedTuple

from jaxmatch.errors import InputError, InputTypeError

_AMOUNT = re.compile(
    r"""(?P<number> \d+\.?\d*(?:e\d+)? | \.\d+ ) \s*
    (?: (?P<prefix>[kKMG]?) [bB]? | (?P<time_unit>ms|s|min|h) )""",
    re.VERBOSE,
)
"""A count such as "100k" or "5Mb", where the b (bytes or bases) is ignored; or a time, "10s"."""

_CLOCK = re.compile(r"(?:(\d+):(?=[0-5]?\d:))?(\d+):([0-5]?\d(?:\.\d+)?)")
"""`[hours:]minutes:seconds`. The minutes may exceed 59 only if there are no hours."""

_PREFIX_FACTORS = {"": 1, "k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9}
_SECONDS_PER_UNIT = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600}


class Amount(NamedTuple):
    """A count of samples or a duration. `name` is the argument's, for messages."""

    name: str
    value: float
    is_seconds: bool

    @classmethod
    def parse(cls, name: str, given: Any) -> "Amount":
        """Read the argument called `name`: text, or a whole number that is not negative."""
        if isinstance(given, str):
            return cls._from_text(name, given)
        return cls._from_count(name, given)

    @classmethod
    def _from_text(cls, name: str, text: str) -> "Amount":
        """Read a clock time, a duration with its unit, or a count with an optional prefix."""
        if match := _CLOCK.fullmatch(text.strip()):
            hours, minutes, seconds = (float(part or 0) for part in match.groups())
            total = 3600 * hours + 60 * minutes + seconds
            if math.isfinite(total):
                return cls(name, total, is_seconds=True)
        match = _AMOUNT.fullmatch(text.strip())
        if not match or float(match["number"]) > 2**63:
            raise InputError(
                f'{name} must look like 100000, "100k", "10s" or "1:05:00", not {text!r}'
            )
        number = float(match["number"])
        if match["time_unit"]:
            return cls(name, number * _SECONDS_PER_UNIT[match["time_unit"]], is_seconds=True)
        # Without rounding, floating-point error could make a count such as "1.001k" fractional.
        return cls._from_count(name, round(number * _PREFIX_FACTORS[match["prefix"]], 6))

    @classmethod
    def _from_count(cls, name: str, given: Any) -> "Amount":
        """Return a count of samples, or raise unless `given` is whole and not negative."""
        is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
        if isinstance(given, int) and abs(given) > sys.float_info.max:
            raise InputError(f"{name} is too large")
        if not is_number or not float(given).is_integer():
            raise InputTypeError(f"{name} must be a whole number, not {given!r}")
        if given < 0:
            raise InputError(f"{name} must be at least 0, not {int(given):,}")
        return cls(name, int(given), is_seconds=False)

    def samples(self, sample_rate: float | None) -> int:
        """Return the amount in samples. A duration needs `sample_rate`, in hertz."""
        if not self.is_seconds:
            return int(self.value)
        if sample_rate is None:
            raise InputError(
                f"{self.name} of {self.value:g}s is a duration, but the data has no sample rate: "
                "give a number of samples"
            )
        if not math.isfinite(samples := self.value * sample_rate):
            raise InputError(f"{self.name} of {self.value:g}s is too long at this sample rate")
        return round(samples)


def clock(seconds: float, decimals: int = 3) -> str:
    """Format a time as h:mm:ss, with this many decimals."""
    whole, fraction = divmod(round(abs(seconds) * 10**decimals), 10**decimals)
    text = f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"
    if decimals:
        text += f".{fraction:0{decimals}}"
    return f"-{text}" if seconds < 0 and (whole or fraction) else text
