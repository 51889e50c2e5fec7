"""Lengths and positions as people write them: 4096, "100k", "10s" or "1:05:00"."""

import math
import numbers
import re
import sys
from typing import Any, NamedTuple

from jaxmatch.errors import InputError, InputTypeError

_AMOUNT = re.compile(r"(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kKMG]?)[bB]?|(ms|s|min|h))")
_CLOCK = re.compile(r"(?:(\d+):(?=[0-5]?\d:))?(\d+):([0-5]?\d(?:\.\d+)?)")
_COUNTS = {"": 1, "k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9}
_SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600}


class Amount(NamedTuple):
    """A count of samples or a duration. `name` is the argument's, for messages."""

    name: str
    value: float
    is_seconds: bool

    @classmethod
    def parse(cls, name: str, given: Any) -> "Amount":
        """From a whole number that is not negative, or from text."""
        if isinstance(given, str):
            if clock := _CLOCK.fullmatch(given.strip()):
                hours, minutes, seconds = (float(part or 0) for part in clock.groups())
                total = 3600 * hours + 60 * minutes + seconds
                if math.isfinite(total):
                    return cls(name, total, True)
            parts = _AMOUNT.fullmatch(given.strip())
            if not parts or float(parts[1]) > 2**63:
                raise InputError(
                    f'{name} must look like 100000, "100k", "10s" or "1:05:00", not {given!r}'
                )
            if parts[3]:
                return cls(name, float(parts[1]) * _SECONDS[parts[3]], True)
            given = round(float(parts[1]) * _COUNTS[parts[2]], 6)
        is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
        if isinstance(given, int) and abs(given) > sys.float_info.max:
            raise InputError(f"{name} is too large")
        if not is_number or not float(given).is_integer():
            raise InputTypeError(f"{name} must be a whole number, not {given!r}")
        if given < 0:
            raise InputError(f"{name} must be at least 0, not {int(given):,}")
        return cls(name, int(given), False)

    def samples(self, sample_rate: float | None) -> int:
        """As a count of samples at this rate."""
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
    """Seconds as h:mm:ss, with this many decimals."""
    whole, fraction = divmod(round(abs(seconds) * 10**decimals), 10**decimals)
    text = f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"
    text += f".{fraction:0{decimals}}" if decimals else ""
    return f"-{text}" if seconds < 0 and (whole or fraction) else text
