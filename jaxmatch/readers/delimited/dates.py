"""A column of times as text: ISO, or as spreadsheets write them."""

import contextlib
import itertools
import warnings
from datetime import datetime

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers.column_choice import Clock

ISO = "ISO"
"""Used in place of a `strptime` format for ISO 8601 times, which NumPy parses."""

_DAYS = (
    *("%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"),
)
_HOURS = "", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"


def day_formats(cell: str) -> tuple[str, ...]:
    """The formats that a cell's date could have. 01/02/2024 has two."""
    return tuple(day for day in _DAYS if _parsed(cell, day) is not None)


class TextClock:
    """Follows times in each format that they could have, to learn if one makes them even."""

    def __init__(self, formats: tuple[str, ...]) -> None:
        self._clocks = {form: Clock() for form in formats}

    def note(self, first_row: int, cells: list[str], step: int) -> None:
        """Take the times of the next rows."""
        if not (self._clocks and cells):
            return
        places = Clock.rows_to_note(len(cells), step)
        noted = [cells[place].strip() for place in places]
        for form, clock in list(self._clocks.items()):
            try:
                # NumPy converts a time with a zone to UTC, and warns that it drops the zone.
                with warnings.catch_warnings(action="ignore"):
                    clock.note(places + first_row, _times(noted, form))
            except ValueError:
                del self._clocks[form]

    def thin(self) -> None:
        """Forget some of the times noted, as `Clock.thin` does."""
        for clock in self._clocks.values():
            clock.thin()

    def timing(self) -> tuple[float | None, int | None]:
        """As `Clock.timing`. Dates that are even with either day or month first give neither."""
        timings = {clock.timing() for clock in self._clocks.values()} - {(None, None)}
        return timings.pop() if len(timings) == 1 else (None, None)


def _times(cells: list[str], form: str) -> np.ndarray:
    if form == ISO:
        return np.array(cells)
    times = list(itertools.takewhile(bool, (_parsed(cell, form) for cell in cells)))
    if len(times) < len(cells):
        raise InputError(f"{cells[len(times)]!r} is not a time")
    return np.array(times, "datetime64[us]")


def _parsed(cell: str, day: str) -> datetime | None:
    # Writers leave out a time of day, or a fraction of a second, that is zero.
    for hour in _HOURS:
        if hour.count(":") == cell.count(":"):
            with contextlib.suppress(ValueError):
                return datetime.strptime(cell, day + hour)
    return None
