"""Binary SAC. Its header is read with NumPy, since ObsPy is too heavy to depend on."""

import calendar
import math
from pathlib import Path

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers import rates
from jaxmatch.readers.raw import FileArray
from jaxmatch.readers.request import Request, Track

_HEADER_BYTES = 632
"""Set by the format: 70 floats and 40 integers of 4 bytes, and 192 bytes of text."""

_UNDEFINED = -12345
"""What the format puts in a field that is not set."""


_VERSION_BYTE = 304
"""The offset of NVHDR, the header's version, which also shows the byte order."""

_INTERVAL_ERROR = 5e-7
"""Relative: four steps of a float32. Writers often work the interval out in single precision."""


def is_sac(path: Path) -> bool:
    """Whether a file has the version of a SAC header, and that header's mark for an unset field."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    return header[_VERSION_BYTE:][:4].strip(b"\0") in (b"\6", b"\7") and b"-12345" in header


def read_sac(request: Request) -> list[Track]:
    """Read binary SAC: 70 floats, 40 integers and some text, and then float32 samples."""
    with request.path.open("rb") as file:
        header = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES)
    order = "<" if header[_VERSION_BYTE] else ">"
    floats = np.frombuffer(header, f"{order}f4", 70)
    integers = np.frombuffer(header, f"{order}i4", 40, 280).tolist()
    version, length, content, is_even = (integers[place] for place in (6, 9, 15, 35))
    if version not in (6, 7) or length < 0 or not 0 < floats[0] < math.inf:
        raise InputError("not a binary SAC file")
    if content not in (1, _UNDEFINED) or not is_even:
        raise InputError("it holds a spectrum or uneven samples, and not a SAC time series")
    held = max(request.path.stat().st_size - _HEADER_BYTES, 0) // 4
    if held < length:
        request.warn(f"it is cut short, after {held:,} of its {length:,} samples")
    data = FileArray(request.path, np.dtype(f"{order}f4"), _HEADER_BYTES, min(length, held))
    rate = rates.round_rate(1 / float(floats[0]), _INTERVAL_ERROR)
    return [Track(data, rate or rates.rate_of_interval(floats[0]), _start(integers[:6], floats[5]))]


def _start(reference: list[int], begin: np.float32) -> int | None:
    """Nanoseconds since 1970, from a reference time and the seconds after it."""
    year, day, hour, minute, second, millisecond = reference
    if _UNDEFINED in (*reference, begin):
        return None
    try:
        seconds = calendar.timegm((year, 1, day, hour, minute, second))
        # The shortest decimal that gives this float32 is the one that was meant.
        microseconds = round(float(str(begin)) * 1e6)
        start = seconds * 10**9 + millisecond * 10**6 + microseconds * 1000
    except (ValueError, OverflowError):
        return None
    return start if abs(start) < 2**63 else None
