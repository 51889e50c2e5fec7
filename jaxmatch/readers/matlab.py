"""Which arrays of a MATLAB file to read, and the rate of each, for every version of the format.

An array is named by its path: `run/data` is a struct's field, and `trials/2/data` or `cells/2` is
in the second element of a struct array or a cell array. A field's name never starts with a digit.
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
    return f"the sparse array {name!r} is not read: save it with full()"


def is_element(name: str) -> bool:
    return bool(_ELEMENT.search(name))


def chosen_records(columns: Sequence[Column], request: Request, noun: str) -> list[list[int]]:
    """For each record, the places of its channels.

    A name without its element's number, such as `trials/data`, gives a record for each element.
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
        """Take the arrays of numbers, from NumPy or h5py."""
        # A shorter array may be a setting, such as a gain for each channel.
        signals = {_parent(name) for name, array in arrays.items() if array.size > MAX_CHANNELS}
        self._stated: dict[str, float] = {}
        self._lent: dict[str, set[float]] = {}
        for owner, value in _rates_by_owner(arrays):
            if (rate := column_choice.stated_rate({"rate": value})) is None:
                continue
            self._stated.setdefault(owner, rate)
            # A struct with no samples holds settings, so its rate serves the structs around it.
            while owner and owner not in signals and not is_element(owner[owner.rfind("/") :]):
                self._lent.setdefault(owner := _parent(owner), set()).add(rate)

    def of(self, names: Sequence[str]) -> float | None:
        """The rate of these channels."""
        found = {rate for name in names if (rate := self._nearest(name))}
        if len(found) > 1:
            raise InputError("the chosen arrays differ in sample rate: choose those of one rate")
        return next(iter(found), None)

    def _nearest(self, name: str) -> float | None:
        while name:
            name, _, leaf = name.rpartition("/")
            for owner in name, f"{_parent(name)}/*/{leaf}":
                if owner in self._stated:
                    return self._stated[owner]
            if lent := self._lent.get(name):
                return min(lent) if len(lent) == 1 else None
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
    """The records, if every name that was asked for is that of an array in several elements."""
    families: dict[str, list[int]] = {}
    for place, column in enumerate(columns):
        if column.head is not None and column.head.size and is_element(column.name):
            families.setdefault(_family(column), []).append(place)
    named = [Column(name, None) for name in families]
    channels = []
    for wanted in column_choice.asked_for(named, request):
        single = column_choice.place_of(columns, wanted)
        if str(wanted).isdecimal() or (single is not None and columns[single].head is not None):
            return []
        if (family := column_choice.place_of(named, wanted)) is None:
            return []
        channels.append(families[named[family].name])
    if len(set(map(len, channels))) > 1:
        raise InputError("the chosen arrays are not in the same elements: choose one of them")
    return [list(places) for places in zip(*channels, strict=True)]


def _may_list_rates(column: Column, most: int) -> bool:
    """Whether it is named as a rate, and is short enough to hold one for each other array."""
    is_short = column.head is not None and column.head.size < most
    return is_short and column_choice.is_rate_name(column.name)


def _as_path(wanted: str | int) -> str | int:
    """MATLAB's own spelling, `trials(2).data` or `cells{2}`, as a path."""
    if isinstance(wanted, int):
        return wanted
    return re.sub(r"[({](\d+)[)}]", r"/\1", wanted).replace(".", "/")


def _family(column: Column) -> str:
    """Its path without the numbers of elements: `trials/data` for `trials/2/data`."""
    return _ELEMENT.sub("", column.name)


def _parent(name: str) -> str:
    return name.rpartition("/")[0]
