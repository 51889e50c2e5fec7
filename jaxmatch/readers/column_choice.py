"""Which of a file's columns, datasets or variables is the signal, and what times its samples."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers import rates
from jaxmatch.readers.request import Request
from jaxmatch.spelling import suggestion

_MOST_LISTED = 20
"""Columns named in an error message: a few lines of a terminal."""


_FIRST_ROWS_NOTED = 64
"""Rows whose times are all checked. A fixed step alone could miss the pattern of their rounding."""

_MAX_TIMES_KEPT = 4096
"""Times that a stream's clock keeps. A few thousand fix the rate as well as all would."""

_AXIS_NAME = re.compile(
    r"(t|ts|n|no|nr|i|x|id|idx|row|sec|seconds?|ms|us|ns|samples?|epoch|utc|zeit|temps|tiempo|)"
    r"([^a-z].*)?|.*(time|date|index|elapsed|unnamed).*",
    re.IGNORECASE,
)
_RATE_NAMES = {
    "fs",
    "sr",
    "sfreq",
    "srate",
    "rate",
    "samplerate",
    "samplingrate",
    "samplefrequency",
    "samplingfrequency",
    "fsample",
}


class Column(NamedTuple):
    """A column, dataset or variable.

    Attributes:
        name: Empty if it has none.
        head: Its first values, or None if it holds no signal: text, dates, or a single number.
        is_auxiliary: Whether the file marks it as describing others, as a coordinate does.
    """

    name: str
    head: np.ndarray | None
    is_auxiliary: bool = False


def choose(
    columns: Sequence[Column],
    request: Request,
    noun: str = "column",
    filled_later: Callable[[list[int]], Iterable[int]] = lambda _: (),
) -> list[int]:
    """The indices of the columns that were asked for, or else of the one that holds the signal.

    A query need not have the data's names: it may give its own signals, if they are as many or one.
    `noun` is the format's word for a column, for messages. `filled_later` is given the indices of
    a table's columns whose heads are empty, and returns those that hold numbers further down.
    """
    numeric = [place for place, column in enumerate(columns) if column.head is not None]
    signals = likely_signals(columns)
    asked = asked_for(columns, request)
    named = [place_of(columns, wanted) for wanted in asked]
    places = [place for place in named if place is not None and place in numeric]
    if named and len(places) == len(named):
        return places
    if request.as_rows and (request.is_query or not named):
        # Vectors are one array with two axes, or else all the columns of a table.
        wide = [place for place in numeric if columns[place].head.ndim > 1]  # type: ignore[union-attr]
        if len(wide) > 1 and noun == "column":
            wide = _without_empty(columns, wide, filled_later)
        if len(wide) == 1:
            return wide
        if not wide and noun == "column" and len(signals) > 1:
            others = [place for place in numeric if not is_axis(columns[place])]
            return _without_empty(columns, others, filled_later)
    if request.is_query and named and len(signals) == len(named):
        return signals
    if len(signals) == 1 and (request.is_query or not named):
        return signals
    advice = ""
    if named:
        wanted, place = next(
            pair for pair in zip(asked, named, strict=True) if pair[1] not in numeric
        )
        fault = f"it has no {noun} {wanted!r}" if place is None else f"{wanted!r} is not a signal"
        if place is None:
            advice = suggestion(wanted, (columns[each].name for each in numeric))
    else:
        fault = f"it has several {noun}s of numbers" if signals else f"it has no {noun} of samples"
    listed = [f"{place + 1} {column.name[:60]!r}" for place, column in enumerate(columns)]
    more = f" and {len(listed) - _MOST_LISTED:,} more" if len(listed) > _MOST_LISTED else ""
    listing = ", ".join(listed[:_MOST_LISTED]).replace(" ''", " (unnamed)") + more
    remedy = "choose with --column, by name or number, from" if numeric else "it has"
    raise InputError(f"{fault}; {remedy}: {listing or 'nothing'}{advice}")


def _without_empty(
    columns: Sequence[Column], places: list[int], filled_later: Callable[[list[int]], Iterable[int]]
) -> list[int]:
    """Leave out the columns that hold no number, unless that is all of them.

    A vector with a missing number is a gap, so one empty column would make a gap of every row.
    """
    blank = [place for place in places if np.isnan(columns[place].head).all()]  # type: ignore[arg-type]
    if len(blank) in (0, len(places)):
        return places
    empty = set(blank).difference(filled_later(blank))
    return [place for place in places if place not in empty]


def likely_signals(columns: Sequence[Column]) -> list[int]:
    """The indices of the columns that could be the signal.

    Those that have values and are not axes come first. Failing those, ones that start with a gap;
    and last, ones that rise evenly as an axis does, but are not named as one.
    """
    numeric = [place for place, column in enumerate(columns) if column.head is not None]
    numeric = [place for place in numeric if not columns[place].is_auxiliary] or numeric
    others = [place for place in numeric if not is_axis(columns[place])]
    filled = [place for place in others if not np.isnan(columns[place].head).all()]  # type: ignore[arg-type]
    is_alone = sum(bool(column.name) or column.head is not None for column in columns) == 1
    ramps = [place for place in numeric if is_alone or not _is_named_axis(columns[place])]
    return filled or others or ramps


def _is_named_axis(column: Column) -> bool:
    return bool(_AXIS_NAME.fullmatch(column.name.rpartition("/")[2]))


def is_axis(column: Column) -> bool:
    """Whether a column counts rows or time: it rises evenly, or rises and is named for it."""
    head = column.head
    if head is None or head.ndim > 1 or head.dtype.kind == "c":
        return False
    # Quartered, so that no difference overflows.
    steps = np.diff(head[np.isfinite(head)].astype(np.float64) / 4)
    if not len(steps) or steps.min() < 0 or not steps.any():
        return False
    if _is_named_axis(column) and (column.name or len(steps) > 1):
        return True
    return len(steps) > 1 and bool(np.ptp(steps) <= 0.01 * steps.max())


def is_rate_name(name: str) -> bool:
    return re.sub("[^a-z]|hz$", "", name.rpartition("/")[2].lower()) in _RATE_NAMES


def stated_rate(scalars: Mapping[str, Any]) -> float | None:
    """The sample rate, if one of these variables or attributes is named as one."""
    for name in scalars:
        if is_rate_name(name) and (rate := positive_number(scalars[name])) is not None:
            return rates.meant_rate(rate)
    return None


def positive_number(stored: Any) -> Any:
    """The one finite number above 0 that a variable or attribute holds, or else None."""
    values = np.ravel(stored)
    is_one = values.size == 1 and values.dtype.kind in "iuf"
    return values[0] if is_one and 0 < values[0] < math.inf else None


class Clock:
    """Follows a column of times, to learn whether they are evenly spaced."""

    def __init__(self) -> None:
        self._rows: list[np.ndarray] = []
        self._times: list[np.ndarray] = []

    @staticmethod
    def rows_to_note(count: int, step: int) -> np.ndarray:
        """Which of `count` rows to check: the first few, every `step`-th, and the last."""
        return np.unique(np.r_[: min(count, _FIRST_ROWS_NOTED), 0:count:step, count - 1])

    def note(self, rows: Any, times: np.ndarray) -> None:
        """Take `(n,)` rising row numbers and their times, as UTC datetime64 or ISO text."""
        self._rows.append(np.asarray(rows))
        # Nanoseconds span only the years 1678 to 2261, and NumPy wraps round outside them.
        seconds = np.array(times, "datetime64[s]")
        fits = (seconds >= np.datetime64("1678")) & (seconds < np.datetime64("2262"))
        exact = np.full(len(fits), "NaT", "datetime64[ns]")
        exact[fits] = np.array(times[fits], "datetime64[ns]")
        self._times.append(exact)

    def thin(self) -> None:
        """Forget some of the times noted, so that an endless stream's take bounded memory.

        The first and the last stay. A lost row shifts all later times, so it still shows.
        """
        if not self._rows:
            return
        rows, times = np.concatenate(self._rows), np.concatenate(self._times)
        kept = self.rows_to_note(len(rows), 1 + len(rows) // _MAX_TIMES_KEPT)
        self._rows, self._times = [rows[kept]], [times[kept]]

    def timing(self) -> tuple[float | None, int | None]:
        """The sample rate and start time, if they place every row noted within half a sample."""
        if not self._rows:
            return None, None
        rows, times = np.concatenate(self._rows), np.concatenate(self._times)
        if np.isnat(times).any():
            return None, None
        # In two parts, since nanoseconds overflow after 292 years.
        seconds, nanoseconds = np.divmod(times.astype(np.int64), 10**9)
        elapsed = (seconds - seconds[0]) + (nanoseconds - nanoseconds[0]) / 1e9
        if (even := rates.even_rate(rows, elapsed)) is None:
            return None, None
        rate, scatter = even
        rounding = rates.rounding_of_times(rate, scatter)
        return rate, rates.round_time(int(times[0].astype(np.int64)), rounding)


def asked_for(columns: Sequence[Column], request: Request) -> list[str | int]:
    """The names and numbers that a request gives, one for each channel."""
    return [part for wanted in request.columns for part in _split_names(columns, wanted)]


def _split_names(columns: Sequence[Column], wanted: str | int) -> Sequence[str | int]:
    """A list such as "x,y" as its names, unless a column is called that."""
    is_list = isinstance(wanted, str) and place_of(columns, wanted) is None
    return str(wanted).split(",") if is_list else [wanted]


def place_of(columns: Sequence[Column], wanted: str | int) -> int | None:
    """A column's index, or None. Tried in turn: its name, its number from 1, its name's end."""
    names = [column.name for column in columns]
    if names.count(wanted) > 1:  # type: ignore[arg-type]
        raise InputError(f"several columns are named {wanted!r}: give --column a number from 1")
    if wanted in names:
        return names.index(str(wanted))
    if str(wanted).isdecimal():
        return int(wanted) - 1 if 1 <= int(wanted) <= len(names) else None
    # The end of a path or of a seismic code is enough: "strain", "BHZ".
    ending = re.compile(rf"(^|[/.]){re.escape(str(wanted).strip('/ '))}$", re.IGNORECASE)
    alike = [place for place, name in enumerate(names) if name and ending.search(name)]
    return alike[0] if len(alike) == 1 else None
