"""Choose which of a file's columns is the signal, and find the rate of its samples.

A "column" here is any named array in a file: a table's column, an HDF5 dataset, a MATLAB variable
or a channel. Each is judged by its name and its "head", which is its first values. A column that
only counts rows or time is an "axis". If the user names no column, and just one numeric column is
not an axis, that one is the signal. Otherwise the error lists the columns to choose from.

The sample rate comes from a scalar that is named as one (`stated_rate`), or from a column of evenly
spaced times (`Clock`).
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers import rates
from jaxmatch.readers.request import Request
from jaxmatch.spelling import suggestion

_MAX_COLUMNS_LISTED = 20
"""The most columns named in an error message: a few lines of a terminal."""

_MAX_NAME_CHARACTERS = 60
"""The length to which a column's name is cut in an error message."""

_AXIS_STEP_TOLERANCE = 0.01
"""A column rises evenly if its steps differ by at most this fraction of the largest."""

_FIRST_ROWS_NOTED = 64
"""The number of leading rows whose times are all checked.

Rows taken at a fixed step alone could miss the pattern in which the times were rounded.
"""

_MAX_TIMES_KEPT = 4096
"""The times that a stream's clock keeps. A few thousand fix the rate as well as all would."""

_AXIS_NAME = re.compile(
    r"(t|ts|n|no|nr|i|x|id|idx|row|sec|seconds?|ms|us|ns|samples?|epoch|utc|zeit|temps|tiempo|)"
    r"([^a-z].*)?|.*(time|date|index|elapsed|unnamed).*",
    re.IGNORECASE,
)
"""The usual names of a counter or a time column. The empty name is one of them."""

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
"""The usual names of a sample rate, in lower case, with letters only and without a final "hz"."""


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
    """Return the indices of the columns that were asked for, or else of the signal's column.

    A query need not use the data's column names. If it lacks them, its own signal columns are
    taken, provided that there is only one, or as many as were asked for.

    Args:
        columns: All the file's columns.
        request: Says which columns were asked for, and whether the file is a query or has vectors.
        noun: The format's word for a column, for messages. "column" means that it is a table.
        filled_later: Given the indices of a table's columns whose heads are all NaN, returns those
            of them that hold numbers further down.

    Raises:
        InputError: A column that was asked for is missing or not numeric, or the choice is unclear.
    """
    numeric = _numeric_places(columns)
    signals = likely_signals(columns)
    asked = requested_columns(columns, request)
    found = [place_of(columns, wanted) for wanted in asked]
    usable = [place for place in found if place is not None and place in numeric]
    if asked and len(usable) == len(asked):
        return usable

    may_guess = request.is_query or not asked
    if may_guess and request.as_rows:
        # Vectors are one array with two axes, or else all the columns of a table.
        is_table = noun == "column"
        matrices = [place for place in numeric if columns[place].head.ndim > 1]  # type: ignore[union-attr]
        if is_table and len(matrices) > 1:
            matrices = _without_empty(columns, matrices, filled_later)
        if len(matrices) == 1:
            return matrices
        if is_table and not matrices and len(signals) > 1:
            non_axes = [place for place in numeric if not is_axis(columns[place])]
            return _without_empty(columns, non_axes, filled_later)
    if request.is_query and asked and len(signals) == len(asked):
        return signals
    if may_guess and len(signals) == 1:
        return signals
    raise _choice_error(columns, asked, noun)


def _numeric_places(columns: Sequence[Column]) -> list[int]:
    """Return the indices of the columns that hold arrays of numbers."""
    return [place for place, column in enumerate(columns) if column.head is not None]


def _choice_error(columns: Sequence[Column], asked: list[str | int], noun: str) -> InputError:
    """Return an error that says why no column could be chosen, and lists the choices."""
    numeric = _numeric_places(columns)
    advice = ""
    if asked:
        wanted = next(name for name in asked if place_of(columns, name) not in numeric)
        if place_of(columns, wanted) is None:
            fault = f"it has no {noun} {wanted!r}"
            advice = suggestion(wanted, (columns[place].name for place in numeric))
        else:
            fault = f"{wanted!r} is not a signal"
    elif likely_signals(columns):
        fault = f"it has several {noun}s of numbers"
    else:
        fault = f"it has no {noun} of samples"
    remedy = "choose with --column, by name or number, from" if numeric else "it has"
    return InputError(f"{fault}; {remedy}: {_list_columns(columns) or 'nothing'}{advice}")


def _list_columns(columns: Sequence[Column]) -> str:
    """Return the numbers and names of the first columns, for an error message."""
    labels = [
        f"{number} {column.name[:_MAX_NAME_CHARACTERS]!r}"
        for number, column in enumerate(columns[:_MAX_COLUMNS_LISTED], 1)
    ]
    listing = ", ".join(labels).replace(" ''", " (unnamed)")
    if len(columns) > _MAX_COLUMNS_LISTED:
        listing += f" and {len(columns) - _MAX_COLUMNS_LISTED:,} more"
    return listing


def _without_empty(
    columns: Sequence[Column], places: list[int], filled_later: Callable[[list[int]], Iterable[int]]
) -> list[int]:
    """Return the indices `places`, less those of columns with no number, unless that is all.

    A vector with a missing number is a gap, so one empty column would make a gap of every row.
    """
    blank = [place for place in places if _has_blank_head(columns[place])]
    if len(blank) in (0, len(places)):
        return places
    empty = set(blank).difference(filled_later(blank))
    return [place for place in places if place not in empty]


def _has_blank_head(column: Column) -> bool:
    """Return whether the first values of a numeric column are all NaN."""
    return bool(np.isnan(column.head).all())  # type: ignore[arg-type]


def likely_signals(columns: Sequence[Column]) -> list[int]:
    """Return the indices of the columns that could be the signal.

    Auxiliary columns count only if there are no other numeric ones. The result is the first of
    these groups that is not empty:

    1. Columns that are not axes, and have a number in their heads.
    2. Columns that are not axes, but start with a long gap.
    3. Columns that rise evenly but are not named as axes, or a file's only column.
    """
    numeric = _numeric_places(columns)
    candidates = [place for place in numeric if not columns[place].is_auxiliary] or numeric
    non_axes = [place for place in candidates if not is_axis(columns[place])]
    filled = [place for place in non_axes if not _has_blank_head(columns[place])]
    is_alone = sum(bool(column.name) or column.head is not None for column in columns) == 1
    ramps = [place for place in candidates if is_alone or not _has_axis_name(columns[place])]
    return filled or non_axes or ramps


def _has_axis_name(column: Column) -> bool:
    """Return whether the last part of a column's path is empty, or names a counter or a time."""
    return bool(_AXIS_NAME.fullmatch(column.name.rpartition("/")[2]))


def is_axis(column: Column) -> bool:
    """Return whether a column counts rows or time: it rises evenly, or rises and is so named."""
    head = column.head
    if head is None or head.ndim > 1 or head.dtype.kind == "c":
        return False
    # Quartered, so that no difference overflows.
    steps = np.diff(head[np.isfinite(head)].astype(np.float64) / 4)
    if not len(steps) or steps.min() < 0 or not steps.any():
        return False
    if _has_axis_name(column) and (column.name or len(steps) > 1):
        return True
    return len(steps) > 1 and bool(np.ptp(steps) <= _AXIS_STEP_TOLERANCE * steps.max())


def is_rate_name(name: str) -> bool:
    """Return whether the last part of a path names a sample rate, as "Fs" and "rate_Hz" do."""
    return re.sub("[^a-z]|hz$", "", name.rpartition("/")[2].lower()) in _RATE_NAMES


def stated_rate(scalars: Mapping[str, Any]) -> float | None:
    """Return the sample rate, if one of these variables or attributes is named as one."""
    for name in scalars:
        if is_rate_name(name) and (rate := positive_number(scalars[name])) is not None:
            return rates.intended_rate(rate)
    return None


def positive_number(stored: Any) -> Any:
    """Return a stored value as a NumPy scalar if it is one finite positive number, or else None."""
    values = np.ravel(stored)
    is_one = values.size == 1 and values.dtype.kind in "iuf"
    return values[0] if is_one and 0 < values[0] < math.inf else None


class Clock:
    """Collects some of the times in a column, to learn whether they are evenly spaced.

    Pass each batch's times to `note`, at the rows that `rows_to_note` picks. Then ask for `timing`.
    """

    def __init__(self) -> None:
        self._rows: list[np.ndarray] = []
        self._times: list[np.ndarray] = []

    @staticmethod
    def rows_to_note(count: int, step: int) -> np.ndarray:
        """Return which of `count` rows to check: the first few, every `step`-th, and the last."""
        return np.unique(np.r_[: min(count, _FIRST_ROWS_NOTED), 0:count:step, count - 1])

    def note(self, rows: Any, times: np.ndarray) -> None:
        """Record `(n,)` rising row numbers and their times, as UTC datetime64 or ISO text."""
        self._rows.append(np.asarray(rows))
        # Nanoseconds span only the years 1678 to 2261, and NumPy wraps round outside them.
        seconds = np.array(times, "datetime64[s]")
        fits = (seconds >= np.datetime64("1678")) & (seconds < np.datetime64("2262"))
        exact = np.full(len(fits), "NaT", "datetime64[ns]")
        exact[fits] = np.array(times[fits], "datetime64[ns]")
        self._times.append(exact)

    def thin(self) -> None:
        """Forget some of the noted times, so that an endless stream takes bounded memory.

        The first and the last are kept. A lost row shifts all later times, so it is still noticed.
        """
        if not self._rows:
            return
        rows = np.concatenate(self._rows)
        times = np.concatenate(self._times)
        kept = self.rows_to_note(len(rows), 1 + len(rows) // _MAX_TIMES_KEPT)
        self._rows = [rows[kept]]
        self._times = [times[kept]]

    def timing(self) -> tuple[float | None, int | None]:
        """Return the samples per second, and the start time in nanoseconds since 1970 UTC.

        Both are None unless they place every noted row within half a sample of its time.
        """
        if not self._rows:
            return None, None
        rows = np.concatenate(self._rows)
        times = np.concatenate(self._times)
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


def requested_columns(columns: Sequence[Column], request: Request) -> list[str | int]:
    """Return the column names and numbers that a request asks for, one for each channel."""
    return [part for wanted in request.columns for part in _split_names(columns, wanted)]


def _split_names(columns: Sequence[Column], wanted: str | int) -> Sequence[str | int]:
    """Split a list such as "x,y" into its names, unless a column has that very name."""
    if isinstance(wanted, str) and place_of(columns, wanted) is None:
        return wanted.split(",")
    return [wanted]


def place_of(columns: Sequence[Column], wanted: str | int) -> int | None:
    """Return the index of the column that `wanted` refers to, or None if there is no such column.

    `wanted` is tried as a whole name, then as a number from 1, then as the end of just one name.
    """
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
