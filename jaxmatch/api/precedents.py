"""A file is read as the most like of an index's files were, whatever the order they came in."""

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
"""From the start of a query, to tell whether two ways of reading it give the same samples."""


class Precedents:
    """How an index's files were read, by their extension and folder."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self._likes: dict[tuple[str | None, Path | None], dict[Reading, Entry]] = {}
        self._ages: dict[Reading, int] = {}
        firsts = {entry.file: entry for entry in entries if entry.file}
        # The newest file of each sort speaks for it. Ties must not fall to the order of a merge.
        for file in sorted(firsts, key=lambda f: (f.stamp[1], f.path, repr(f.reading))):
            self._ages.setdefault(file.reading.renewed(), len(self._ages))
            suffix, folder = file.path.suffix.lower(), file.path.parent
            for likeness in ((suffix, folder), (suffix, None), (None, folder), (None, None)):
                readings = self._likes.setdefault(likeness, {})
                readings.pop(file.reading.renewed(), None)
                readings[file.reading.renewed()] = firsts[file]

    def __bool__(self) -> bool:
        return bool(self._likes)

    def sibling(self, path: Path) -> Entry | None:
        """A record of the most like file with this one's extension, if there is any."""
        suffix = path.suffix.lower()
        likes = self._likes.get((suffix, path.resolve().parent)) or self._likes.get((suffix, None))
        return next(reversed(likes.values())) if likes else None

    def for_data(self, path: Path, asked: Reading) -> Reading:
        """How to read a new file. If nothing was asked, as its extension or its folder was."""
        if not self:
            return asked
        reading = next(reversed(self._nearest(path)))
        if asked != Reading():
            return asked.like(reading)
        is_neighbour = (None, path.resolve().parent) in self._likes and _has_no_format(path)
        return reading if self.sibling(path) or is_neighbour else asked.like(reading)

    def for_query(self, path: Path, kind: Kind, asked: Reading) -> Reading:
        """How to read a query file. Each option that was not asked for is the data's."""
        if not self:
            return asked
        # The oldest way comes first, so that adding other files does not change how it is read.
        likes = sorted(self._nearest(path), key=self._ages.__getitem__)
        options = list(dict.fromkeys(self._filled_in(path, kind, asked, like) for like in likes))
        if len(options) == 1:
            return options[0]
        results: dict[object, Reading] = {}
        for reading in options:
            with contextlib.suppress(ValueError), silenced():
                results.setdefault(_what_it_gives(path, kind, reading), reading)
        chosen = next(iter(results.values()), options[0])
        if len(results) > 1:
            warn(
                "the data's files were read in several ways, and this one is read with dtype "
                f"{chosen.dtype} and column {list(chosen.column) or None}; to choose, state the "
                "dtype or column, or name the records to search",
                str(path),
            )
        return chosen

    def _nearest(self, path: Path) -> dict[Reading, Entry]:
        suffix, folder = path.suffix.lower(), path.resolve().parent
        likenesses = (suffix, folder), (suffix, None), (None, folder), (None, None)
        return next(self._likes[likeness] for likeness in likenesses if likeness in self._likes)

    def _filled_in(self, path: Path, kind: Kind, asked: Reading, stored: Reading) -> Reading:
        reading = dataclasses.replace(
            asked.like(stored),
            dtype=asked.dtype or stored.dtype,
            column=asked.column or stored.column,
            decompress=asked.decompress or stored.decompress,
        )
        if reading.dtype and not self.sibling(path) and not kind.files.takes_bytes:
            # The type of raw data does not hold for a query that states its own.
            own = dataclasses.replace(reading, dtype=None)
            return own if readers.look_at(path, own).holds is guessing.Content.SAMPLES else reading
        return reading


def _what_it_gives(path: Path, kind: Kind, reading: Reading) -> object:
    """Equal for readings that give the same samples. A pipe can be read only once, so is not."""
    if readers.is_pipe(path):
        return reading.dtype, reading.column, reading.decompress
    records = readers.read_file(path, kind.name, reading, is_query=True)
    return tuple((len(r.data), r.data[:_SAMPLES_COMPARED].tobytes()) for r in records)


def _has_no_format(path: Path) -> bool:
    with contextlib.suppress(ValueError):  # Reading it will say what is wrong.
        return readers.look_at(path).format is formats.BYTES
    return True
