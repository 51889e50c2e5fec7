"""Choose how to read a file from how similar files in the index were read.

An index stores each file's `Reading`: options such as its dtype and column. These are precedents
for later data files and for query files, so the caller need not repeat them. The indexed files are
grouped by (extension, folder), where None stands for any. A file follows the first group that
exists of: same extension and folder, same extension, same folder, all files. Within a group, files
are ordered by modification time, so the order in which they were added does not matter.
"""

import contextlib
import dataclasses
from collections.abc import Iterable
from pathlib import Path

from jaxmatch import readers
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind, guessing
from jaxmatch.notices import silenced, warn
from jaxmatch.readers import Reading, formats

_SAMPLES_COMPARED = 4096
"""Samples from the start of a query that show whether two ways of reading it agree."""


class Precedents:
    """The readings of an index's files, by extension and folder. False if it has no files."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        # For each group: its readings, oldest first, each with a record of its newest file.
        self._groups: dict[tuple[str | None, Path | None], dict[Reading, Entry]] = {}
        # For each reading: its rank by the age of its oldest file, where 0 is the oldest.
        self._age_order: dict[Reading, int] = {}
        entry_of = {entry.file: entry for entry in entries if entry.file}
        # Sort by modification time. Ties must not depend on the order in which indexes were merged.
        for file in sorted(entry_of, key=lambda f: (f.stamp[1], f.path, repr(f.reading))):
            reading = file.reading.renewed()
            self._age_order.setdefault(reading, len(self._age_order))
            suffix, folder = file.path.suffix.lower(), file.path.parent
            for key in ((suffix, folder), (suffix, None), (None, folder), (None, None)):
                group = self._groups.setdefault(key, {})
                group.pop(reading, None)  # So that it moves to the end.
                group[reading] = entry_of[file]

    def __bool__(self) -> bool:
        return bool(self._groups)

    def sibling(self, path: Path) -> Entry | None:
        """Return a record of the newest indexed file with this extension, or None.

        Files in the same folder are preferred.
        """
        suffix = path.suffix.lower()
        group = self._groups.get((suffix, path.resolve().parent)) or self._groups.get(
            (suffix, None)
        )
        return next(reversed(group.values())) if group else None

    def for_data(self, path: Path, asked: Reading) -> Reading:
        """Return how to read a new data file, given the options that the caller `asked` for.

        If none were asked for, it is read like the newest file with its extension. Failing that, a
        file of no known format is read like the newest in its folder. In any other case it inherits
        only `is_parsed` and `is_iq`.
        """
        if not self:
            return asked
        newest = next(reversed(self._closest_group(path)))
        if asked != Reading():
            return asked.like(newest)
        is_neighbour = (None, path.resolve().parent) in self._groups and _has_no_format(path)
        return newest if self.sibling(path) or is_neighbour else asked.like(newest)

    def for_query(self, path: Path, kind: Kind, asked: Reading) -> Reading:
        """Return how to read a query file. Options that were not `asked` for are the data's.

        If similar files were read in several ways, the oldest that works is chosen, with a warning
        if they give different samples.
        """
        if not self:
            return asked
        # The oldest way comes first, so that adding other files does not change how it is read.
        precedents = sorted(self._closest_group(path), key=self._age_order.__getitem__)
        options = list(
            dict.fromkeys(self._with_defaults(path, kind, asked, stored) for stored in precedents)
        )
        if len(options) == 1:
            return options[0]
        by_samples: dict[object, Reading] = {}
        for reading in options:
            with contextlib.suppress(ValueError), silenced():
                by_samples.setdefault(_samples_key(path, kind, reading), reading)
        chosen = next(iter(by_samples.values()), options[0])
        if len(by_samples) > 1:
            warn(
                "the data's files were read in several ways, and this one is read with dtype "
                f"{chosen.dtype} and column {list(chosen.column) or None}; to choose, state the "
                "dtype or column, or name the records to search",
                str(path),
            )
        return chosen

    def _closest_group(self, path: Path) -> dict[Reading, Entry]:
        """Return the group of indexed files that are most like this one. There must be some."""
        suffix, folder = path.suffix.lower(), path.resolve().parent
        keys = (suffix, folder), (suffix, None), (None, folder), (None, None)
        return next(self._groups[key] for key in keys if key in self._groups)

    def _with_defaults(self, path: Path, kind: Kind, asked: Reading, stored: Reading) -> Reading:
        """Return `asked`, with each option that it leaves unset taken from `stored`."""
        reading = dataclasses.replace(
            asked.like(stored),
            dtype=asked.dtype or stored.dtype,
            column=asked.column or stored.column,
            decompress=asked.decompress or stored.decompress,
        )
        if reading.dtype and not self.sibling(path) and not kind.files.takes_bytes:
            # The dtype of raw data does not apply to a query in a format such as CSV.
            own = dataclasses.replace(reading, dtype=None)
            return own if readers.look_at(path, own).holds is guessing.Content.SAMPLES else reading
        return reading


def _samples_key(path: Path, kind: Kind, reading: Reading) -> object:
    """Return a key that is equal for readings that give the same lengths and first samples.

    A pipe can be read only once, so its key is made of the options themselves.
    """
    if readers.is_pipe(path):
        return reading.dtype, reading.column, reading.decompress
    records = readers.read_file(path, kind.name, reading, is_query=True)
    return tuple((len(r.data), r.data[:_SAMPLES_COMPARED].tobytes()) for r in records)


def _has_no_format(path: Path) -> bool:
    """Return whether a file is of no known format, or cannot be examined."""
    with contextlib.suppress(ValueError):  # Reading it will say what is wrong.
        return readers.look_at(path).format is formats.BYTES
    return True
