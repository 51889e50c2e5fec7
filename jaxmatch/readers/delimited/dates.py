"""Parse a column of times, in ISO 8601 or a spreadsheet's format, to find the sample rate."""

import contextlib
import warnings
from datetime import datetime

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers.column_choice import Clock

ISO = "ISO"
"""Used in place of a `strptime` format for ISO 8601 times, which NumPy parses."""

_DAY_FORMATS = (
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%b %d %Y",
    "%B %d %Y",
)
_TIME_OF_DAY_FORMATS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


def day_formats(cell: str) -> tuple[str, ...]:
    """Return the `strptime` formats that a cell's date could have. 01/02/2024 has two."""
    return tuple(day for day in _DAY_FORMATS if _parse_time(cell, day) is not None)


class TextClock:
    """Finds the rate and start of a column of times whose format is not yet certain.

    It keeps one `Clock` for each possible format, and drops a format when a cell does not fit it.
    """

    def __init__(self, formats: tuple[str, ...]) -> None:
        self._clocks = {form: Clock() for form in formats}

    def note(self, first_row: int, cells: list[str], step: int) -> None:
        """Record about one in `step` of the times in `cells`, which start at row `first_row`.

        A format that one of those times does not fit is dropped.
        """
        if not (self._clocks and cells):
            return
        places = Clock.rows_to_note(len(cells), step)
        noted = [cells[place].strip() for place in places]
        for form, clock in list(self._clocks.items()):
            try:
                # NumPy converts a time with a zone to UTC, and warns that it drops the zone.
                with warnings.catch_warnings(action="ignore"):
                    clock.note(places + first_row, _parse_times(noted, form))
            except ValueError:  # NumPy's, or an `InputError`, which is one too.
                del self._clocks[form]

    def thin(self) -> None:
        """Forget some of the times noted, so that an endless stream takes bounded memory."""
        for clock in self._clocks.values():
            clock.thin()

    def timing(self) -> tuple[float | None, int | None]:
        """Return the sample rate in Hz, and the start in nanoseconds since 1970.

        Both are None if no format makes the times evenly spaced, or if two formats do and disagree,
        as day-first and month-first may.
        """
        timings = {clock.timing() for clock in self._clocks.values()} - {(None, None)}
        return timings.pop() if len(timings) == 1 else (None, None)


def _parse_times(cells: list[str], form: str) -> np.ndarray:
    """Return the cells as datetime64, or as text if they are ISO, which `Clock` parses itself."""
    if form == ISO:
        return np.array(cells)
    times = []
    for cell in cells:
        time = _parse_time(cell, form)
        if time is None:
            raise InputError(f"{cell!r} is not a time")
        times.append(time)
    return np.array(times, "datetime64[us]")


def _parse_time(cell: str, day_format: str) -> datetime | None:
    """Parse a date in this format, followed by any time of day. Return None if it does not fit."""
    # Writers leave out a time of day, or a fraction of a second, that is zero.
    for time_format in _TIME_OF_DAY_FORMATS:
        if time_format.count(":") == cell.count(":"):
            with contextlib.suppress(ValueError):
                return datetime.strptime(cell, day_format + time_format)
    return None
