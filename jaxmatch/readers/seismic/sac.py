"""Read binary SAC: a header of 70 floats, 40 integers and some text, and then float32 samples.

The header is read with NumPy, since ObsPy is too heavy to depend on. Names in capitals, such as
NPTS, are the format's own names for its fields.
"""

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


_VERSION_OFFSET = 304
"""The offset of NVHDR, the header's version, which also shows the byte order."""

_INTERVAL_RELATIVE_ERROR = 5e-7
"""Four steps of a float32. Writers often work the sample interval out in single precision."""

_TIME_SERIES = 1
"""The value of IFTYPE for a time series, as opposed to a spectrum."""


def is_sac(path: Path) -> bool:
    """Return whether a file has a SAC header's version number, and its mark for an unset field."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    version = header[_VERSION_OFFSET : _VERSION_OFFSET + 4].strip(b"\0")
    return version in (b"\6", b"\7") and b"-12345" in header


def read_sac(request: Request) -> list[Track]:
    """Read a SAC file's one track in place, with its rate and start time."""
    with request.path.open("rb") as file:
        header = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES)
    order = "<" if header[_VERSION_OFFSET] else ">"
    floats = np.frombuffer(header, f"{order}f4", 70)
    integers = np.frombuffer(header, f"{order}i4", 40, 280).tolist()
    interval = floats[0]  # DELTA, in seconds.
    begin = floats[5]  # B, in seconds after the reference time.
    reference_time = integers[:6]  # NZYEAR to NZMSEC.
    version = integers[6]  # NVHDR.
    length = integers[9]  # NPTS.
    content = integers[15]  # IFTYPE.
    is_even = integers[35]  # LEVEN.
    if version not in (6, 7) or length < 0 or not 0 < interval < math.inf:
        raise InputError("not a binary SAC file")
    if content not in (_TIME_SERIES, _UNDEFINED) or not is_even:
        raise InputError("it holds a spectrum or uneven samples, and not a SAC time series")
    held = max(request.path.stat().st_size - _HEADER_BYTES, 0) // 4
    if held < length:
        request.warn(f"it is cut short, after {held:,} of its {length:,} samples")
    data = FileArray(request.path, np.dtype(f"{order}f4"), _HEADER_BYTES, min(length, held))
    rate = rates.round_rate(1 / float(interval), _INTERVAL_RELATIVE_ERROR)
    return [
        Track(data, rate or rates.rate_of_interval(interval), _start_time(reference_time, begin))
    ]


def _start_time(reference: list[int], begin: np.float32) -> int | None:
    """Return the time `begin` seconds after `reference`, in nanoseconds since 1970, if valid."""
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
