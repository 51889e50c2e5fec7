"""Attaching a loaded index to the data that it was built from, so that it can verify its hits."""

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmatch import readers
from jaxmatch.api.array_likes import as_sliceable, unwrapped, without_empty_columns
from jaxmatch.api.file_choice import is_files
from jaxmatch.errors import InputError
from jaxmatch.index.sources import Entry, fingerprint
from jaxmatch.index.state import IndexState
from jaxmatch.kinds import kind_named


def with_sources(state: IndexState, data: Any) -> IndexState:
    """An index as it was loaded, with the caller's `data`: arrays, moved files, or None."""
    if is_files(data):
        by_size = collections.defaultdict(list)
        for path in readers.list_files(data):
            by_size[path.stat().st_size].append(path)
        for file in state.files:
            file.relocate(by_size[file.stamp[0]])
    elif data is not None:
        return _with_arrays(state, unwrapped(data, ()))
    return state


def _with_arrays(state: IndexState, data: Any) -> IndexState:
    """The index, with the arrays that it was built from: one, a list, or a dict by name."""
    wanting = [entry for entry in state.entries if not entry.file]
    if isinstance(data, Mapping):
        unknown = set(data) - {entry.name for entry in wanting}
        # The arrays that an index was built from still serve after some of them are removed.
        if unknown and state.has_only_grown:
            raise InputError(f"the index has no record from an array named {unknown.pop()!r}")
        given = {entry: data[entry.name] for entry in wanting if entry.name in data}
    else:
        is_many = isinstance(data, list | tuple) and len(data) > 0 and hasattr(data[0], "__len__")
        arrays = data if is_many else [data]
        if len(arrays) != len(wanting):
            raise InputError(
                f"the index has {len(wanting)} records from arrays, but data= gives {len(arrays)}; "
                "give them all in a list, or some in a dict by name"
            )
        given = dict(zip(wanting, arrays, strict=True))

    def supplied(entry: Entry) -> Entry:
        if entry not in given:
            return entry
        takes = kind_named(state.settings.kind).takes
        part = without_empty_columns(given[entry]) if takes.files.as_rows else given[entry]
        array = as_sliceable(part, takes.masked_value)
        # Format 1 took the values under a mask for data.
        forms = [array, given[entry].data] if np.ma.isMaskedArray(given[entry]) else [array]
        if len(array) != entry.length or all(fingerprint(x) != entry.fingerprint for x in forms):
            raise InputError(
                f"data= differs from what record {entry.name!r} was built from, in its length, "
                "dtype or values"
            )
        return dataclasses.replace(entry, array=array)

    return state.edited(supplied)
