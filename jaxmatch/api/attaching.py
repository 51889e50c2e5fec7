"""Attach a loaded index to the data that it was built from, so that it can verify its hits.

A stored index holds no samples. For a file it keeps the path and a digest of the content, and for
an array a fingerprint (a hash of its values). These show whether the data given is the right data.
"""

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
    """Return a loaded index's state, attached to the `data` that was given to `Index.load`.

    `data` is None, the arrays that were indexed, or paths among which to look for files that have
    moved. A file that is found there is updated in place.
    """
    if is_files(data):
        by_size = collections.defaultdict(list)
        for path in readers.list_files(data):
            by_size[path.stat().st_size].append(path)
        for file in state.files:
            file.relocate(by_size[file.stamp[0]])  # A stamp begins with the size.
    elif data is not None:
        return _with_arrays(state, unwrapped(data, ()))
    return state


def _with_arrays(state: IndexState, data: Any) -> IndexState:
    """Return the state with arrays attached to those of its records that came from no file.

    `data` is one array, a list of all of them in order, or a dict of some of them by name.
    """
    array_entries = [entry for entry in state.entries if not entry.file]
    if isinstance(data, Mapping):
        unknown = set(data) - {entry.name for entry in array_entries}
        # If records have been removed, the caller's original dict may still name them.
        if unknown and state.has_only_grown:
            raise InputError(f"the index has no record from an array named {unknown.pop()!r}")
        given = {entry: data[entry.name] for entry in array_entries if entry.name in data}
    else:
        is_many = isinstance(data, list | tuple) and len(data) > 0 and hasattr(data[0], "__len__")
        arrays = data if is_many else [data]
        if len(arrays) != len(array_entries):
            raise InputError(
                f"the index has {len(array_entries)} records from arrays, but data= gives "
                f"{len(arrays)}; give them all in a list, or some in a dict by name"
            )
        given = dict(zip(array_entries, arrays, strict=True))

    def with_array(entry: Entry) -> Entry:
        """Return the entry with its array, if one is given. Raise if it is not the one indexed."""
        if entry not in given:
            return entry
        takes = kind_named(state.settings.kind).takes
        part = without_empty_columns(given[entry]) if takes.files.as_rows else given[entry]
        array = as_sliceable(part, takes.masked_value)
        # Index format 1 ignored masks, so its fingerprint is of the underlying values.
        versions = [array, given[entry].data] if np.ma.isMaskedArray(given[entry]) else [array]
        if len(array) != entry.length or all(fingerprint(x) != entry.fingerprint for x in versions):
            raise InputError(
                f"data= differs from what record {entry.name!r} was built from, in its length, "
                "dtype or values"
            )
        return dataclasses.replace(entry, array=array)

    return state.edited(with_array)
