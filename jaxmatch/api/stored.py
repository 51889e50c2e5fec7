"""Stored indexes, joined again to the data that they were built from, and to each other."""

import collections
import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch import readers
from jaxmatch.api import files
from jaxmatch.api.arrays import as_sliceable, unwrapped
from jaxmatch.kinds import ENCODERS
from jaxmatch.segments.contents import Contents, merged, removed_keys
from jaxmatch.segments.growing import check_channels
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.settings import Settings
from jaxmatch.segments.sources import Entry, fingerprint
from jaxmatch.storage import loading


def load(folder: Path, data: Any) -> tuple[Settings, list[Segment]]:
    """The settings in `folder` and the segments to search, joined to any `data`."""
    return next(load_all([folder], data))[1:]


def load_all(folders: Sequence[Path], data: Any) -> Iterator[tuple[Path, Settings, list[Segment]]]:
    """`load` for each folder. Those with the same settings are merged, and come as the first."""
    groups: dict[tuple[Settings, int], dict[Path, Contents]] = {}
    for folder in folders:
        contents = loading.load(folder, Lanes(None))
        groups.setdefault((contents.settings, contents.segments[0].encoder.channels), {})[
            folder
        ] = contents
    for (settings, _), group in groups.items():
        first, *others = group.values()
        contents = joined_to(united([first, *others]) if others else first, data)
        yield next(iter(group)), settings, contents.joined


def joined_to(contents: Contents, data: Any) -> Contents:
    """An index as it was loaded, with the caller's `data`: arrays, moved files, or None."""
    if files.is_files(data):
        by_size = collections.defaultdict(list)
        for path in readers.list_files(data):
            by_size[path.stat().st_size].append(path)
        for file in contents.files:
            file.relocate(by_size[file.stamp[0]])
    elif data is not None:
        return _with_arrays(contents, unwrapped(data, ()))
    return contents


def united(parts: Sequence[Contents]) -> Contents:
    """One index with the records of all, in order. Their settings must agree."""
    ours = parts[0].settings.named()
    for theirs in (part.settings.named() for part in parts[1:]):
        if name := next((name for name in ours if ours[name] != theirs.get(name)), None):
            values = f"{ours[name]!r} and {theirs[name]!r}"
            raise ValueError(f"cannot merge indexes whose {name} differs: {values}")
    for part in parts[1:]:
        check_channels(part.segments[0].encoder.channels, parts[0].segments)
    if count := len(removed_keys(parts)):
        warnings.warn(
            f"left out records that were removed from one of these indexes: {count:,}", stacklevel=3
        )
    return merged(parts)


def _with_arrays(contents: Contents, data: Any) -> Contents:
    """The index, with the arrays that it was built from: one, a list, or a dict by name."""
    wanting = [entry for entry in contents.entries if not entry.file]
    if isinstance(data, Mapping):
        unknown = set(data) - {entry.name for entry in wanting}
        # The arrays that an index was built from still serve after some of them are removed.
        if unknown and contents.is_as_built:
            raise ValueError(f"the index has no record from an array named {unknown.pop()!r}")
        given = {entry: data[entry.name] for entry in wanting if entry.name in data}
    else:
        is_many = isinstance(data, list | tuple) and len(data) > 0 and hasattr(data[0], "__len__")
        arrays = data if is_many else [data]
        if len(arrays) != len(wanting):
            raise ValueError(
                f"the index has {len(wanting)} records from arrays, but data= gives {len(arrays)}; "
                "give them all in a list, or some in a dict by name"
            )
        given = dict(zip(wanting, arrays, strict=True))

    def supplied(entry: Entry) -> Entry:
        if entry not in given:
            return entry
        array = as_sliceable(given[entry], ENCODERS[contents.settings.kind].has_strands)
        # Format 1 took the values under a mask for data.
        forms = [array, given[entry].data] if np.ma.isMaskedArray(given[entry]) else [array]
        if len(array) != entry.length or all(fingerprint(x) != entry.fingerprint for x in forms):
            raise ValueError(
                f"data= differs from what record {entry.name!r} was built from, in its length, "
                "dtype or values"
            )
        return dataclasses.replace(entry, array=array)

    return contents.edited(supplied)
