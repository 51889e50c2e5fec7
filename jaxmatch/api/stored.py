"""A stored index, joined again to the data that it was built from."""

import collections
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxmatch import readers
from jaxmatch.api import files
from jaxmatch.api.arrays import as_sliceable
from jaxmatch.segments.segment import Segment, Stream
from jaxmatch.segments.settings import Settings
from jaxmatch.segments.sources import Entry, fingerprint
from jaxmatch.storage import loading


def load(folder: Path, data: Any) -> tuple[Settings, list[Segment]]:
    """The settings and segments in `folder`, joined to any `data`: arrays, or moved files."""
    settings, segments = loading.load(folder)
    if files.is_files(data):
        by_size = collections.defaultdict(list)
        for path in readers.list_files(data):
            by_size[path.stat().st_size].append(path)
        for file in (file for segment in segments for file in segment.stream.files):
            file.relocate(by_size[file.stamp[0]])
    elif data is not None:
        segments = _with_arrays(segments, data)
    return settings, segments


def _with_arrays(segments: list[Segment], data: Any) -> list[Segment]:
    """The segments, with the arrays that they were built from: one, a list, or a dict by name."""
    wanting = [entry for segment in segments for entry in segment.stream.entries if not entry.file]
    if isinstance(data, Mapping):
        if unknown := set(data) - {entry.name for entry in wanting}:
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
        array = as_sliceable(given[entry])
        if len(array) != entry.length or fingerprint(array) != entry.fingerprint:
            raise ValueError(
                f"data= differs from what record {entry.name!r} was built from, in its length, "
                "dtype or values"
            )
        return dataclasses.replace(entry, array=array)

    return [
        dataclasses.replace(
            part, stream=Stream([*map(supplied, part.stream.entries)], part.encoder)
        )
        for part in segments
    ]
