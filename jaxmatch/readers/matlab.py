"""Choose which arrays of a MATLAB file to read, and find their rates, in any version of the format.

An array is named by its path: `run/data` is a struct's field, and `trials/2/data` or `cells/2` is
in the second "element" of a struct array or a cell array. A field's name never starts with a digit.
The arrays whose paths differ only in their elements' numbers are a "family", such as `trials/data`.
"""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers import column_choice
from jaxmatch.readers.column_choice import Column
from jaxmatch.readers.request import Request
from jaxmatch.readers.views import MAX_CHANNELS

OBJECTS_UNREAD = "objects such as tables are not read: save any samples in them as an array"
_ELEMENT = re.compile(r"/\d+(?=/|$)")


def sparse_unread(name: str) -> str:
    """Return the warning that a sparse array is not read."""
    return f"the sparse array {name!r} is not read: save it with full()"


def is_element(name: str) -> bool:
    """Return whether a path leads into an element of a struct array or a cell array."""
    return bool(_ELEMENT.search(name))


def chosen_records(columns: Sequence[Column], request: Request, noun: str) -> list[list[int]]:
    """Return, for each record to read, the indices in `columns` of its channels.

    A family's name, such as `trials/data`, gives a record for each element. `noun` is the format's
    word for a column, for messages.
    """
    columns = [
        column._replace(is_auxiliary=True) if _may_list_rates(column, len(columns)) else column
        for column in columns
    ]
    request = dataclasses.replace(request, columns=tuple(map(_as_path, request.columns)))
    if request.columns:
        if records := _families_asked_for(columns, request):
            return records
        return [column_choice.choose(columns, request, noun)]
    signals = column_choice.likely_signals(columns)
    elements = [place for place in signals if is_element(columns[place].name)]
    families = list(dict.fromkeys(_family(columns[place]) for place in elements))
    if elements and len(signals) == len(elements) + 1:
        (plain,) = set(signals) - set(elements)
        request.warn(
            f"{columns[plain].name!r} is read, and not the arrays in "
            f"{', '.join(map(repr, families))}: choose those with --column"
        )
        return [[plain]]
    if len(families) == 1 and elements == signals:
        return [[place] for place in elements]
    return [column_choice.choose(columns, request, noun)]


class StructRates:
    """Finds each array's rate: in its own struct, or else in the nearest one around it."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        """Collect the rates among a file's arrays of numbers, from NumPy or h5py, by path."""
        # A shorter array may be a setting, such as a gain for each channel.
        signals = {_parent(name) for name, array in arrays.items() if array.size > MAX_CHANNELS}
        # By a struct's path: the rate that it states, and those that structs within it state.
        self._stated: dict[str, float] = {}
        self._from_settings: dict[str, set[float]] = {}
        for owner, value in _rates_by_owner(arrays):
            if (rate := column_choice.stated_rate({"rate": value})) is None:
                continue
            self._stated.setdefault(owner, rate)
            # A struct with no samples holds settings, so its rate serves the structs around it.
            while owner and owner not in signals and not is_element(owner[owner.rfind("/") :]):
                owner = _parent(owner)
                self._from_settings.setdefault(owner, set()).add(rate)

    def of(self, names: Sequence[str]) -> float | None:
        """Return the rate that the arrays at these paths share, if any. Raise if they differ."""
        found = {rate for name in names if (rate := self._nearest(name))}
        if len(found) > 1:
            raise InputError("the chosen arrays differ in sample rate: choose those of one rate")
        return next(iter(found), None)

    def _nearest(self, name: str) -> float | None:
        """Return the rate of the innermost struct around a path that has one, unless it has two."""
        while name:
            name, _, leaf = name.rpartition("/")
            for owner in name, f"{_parent(name)}/*/{leaf}":
                if owner in self._stated:
                    return self._stated[owner]
            if rates := self._from_settings.get(name):
                return min(rates) if len(rates) == 1 else None
        return None


def _rates_by_owner(arrays: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each rate with the path of the struct that states it.

    A list of rates has one for each element: its second is yielded for `struct/*/2`, and so on.
    """
    for name, array in arrays.items():
        stem, _, leaf = name.rpartition("/")
        if leaf.isdecimal() and column_choice.is_rate_name(stem) and array.size == 1:
            yield f"{_parent(stem)}/*/{leaf}", array[()]
        elif column_choice.is_rate_name(leaf) and array.size == 1:
            yield stem, array[()]
        elif column_choice.is_rate_name(leaf) and array.size <= len(arrays):
            for number, value in enumerate(np.ravel(array[()]), 1):
                yield f"{stem}/*/{number}", value


def _families_asked_for(columns: Sequence[Column], request: Request) -> list[list[int]]:
    """Return a record's channels for each element, or [] unless only families were asked for."""
    families: dict[str, list[int]] = {}
    for place, column in enumerate(columns):
        if column.head is not None and column.head.size and is_element(column.name):
            families.setdefault(_family(column), []).append(place)
    named = [Column(name, None) for name in families]
    channels = []
    for wanted in column_choice.requested_columns(named, request):
        single = column_choice.place_of(columns, wanted)
        if str(wanted).isdecimal() or (single is not None and columns[single].head is not None):
            return []
        if (family := column_choice.place_of(named, wanted)) is None:
            return []
        channels.append(families[named[family].name])
    if len(set(map(len, channels))) > 1:
        raise InputError("the chosen arrays are not in the same elements: choose one of them")
    return [list(places) for places in zip(*channels, strict=True)]


def _may_list_rates(column: Column, array_count: int) -> bool:
    """Return whether an array is named as a rate, and short enough to hold one for each array."""
    is_short = column.head is not None and column.head.size < array_count
    return is_short and column_choice.is_rate_name(column.name)


def _as_path(wanted: str | int) -> str | int:
    """Convert MATLAB's own spelling, `trials(2).data` or `cells{2}`, to a path."""
    if isinstance(wanted, int):
        return wanted
    return re.sub(r"[({](\d+)[)}]", r"/\1", wanted).replace(".", "/")


def _family(column: Column) -> str:
    """Return a column's path without its elements' numbers: `trials/data` for `trials/2/data`."""
    return _ELEMENT.sub("", column.name)


def _parent(name: str) -> str:
    return name.rpartition("/")[0]
