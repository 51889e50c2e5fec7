"""Writing segments into a locked folder. What is stored already is not written again."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxmatch.backend.devices import Devices
from jaxmatch.errors import InputError
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings
from jaxmatch.index.state import IndexState
from jaxmatch.readers.listing import INDEX_DRAFT, INDEX_MANIFEST
from jaxmatch.storage import folder as disk
from jaxmatch.storage import loading, manifest, parts, sketches, tables
from jaxmatch.storage.manifest import Listing


class Writer:
    """One change to an index. Nothing of it shows until `commit`. The caller holds the lock.

    Args:
        folder: The index's.
        task: Names what a command was asked to do, for `folder.was_done`.
    """

    def __init__(self, folder: Path, task: str = "") -> None:
        self.folder, self._task = folder, task
        self._stored: dict[str, Any] | None = None
        self._sketches: dict[str, list[parts.Part]] = {}
        self._tables: dict[str, parts.Part] = {}

    def read(self, devices: Devices | None = None) -> IndexState:
        """What is stored. Without `devices`, the rows are left on disk."""
        self._stored = manifest.read(self.folder)
        state = loading.state_of(self.folder, self._stored, devices)
        for listed in self._stored["segments"]:
            self._sketches[listed["name"]] = listed["sketch"]
            self._tables[listed["name"]] = listed["records"]
        return state

    def salvage(self, segments: Iterable[Segment]) -> None:
        """Before overwriting an index, note the intact sketches of these segments, for reuse."""
        names = {segment.name for segment in segments}
        with contextlib.suppress(ValueError):
            for listed in manifest.read(self.folder)["segments"]:
                if listed["name"] in names and self._is_intact(listed):
                    self._sketches[listed["name"]] = listed["sketch"]

    def drafted(self, settings: Settings) -> Iterator[Segment]:
        """The intact segments that an unfinished build with these settings saved, without rows."""
        try:
            draft = manifest.read(self.folder, INDEX_DRAFT)
        except ValueError:
            return
        for listed in draft["segments"]:
            if draft["settings"] == dataclasses.asdict(settings) and self._is_intact(listed):
                self._sketches[listed["name"]] = listed["sketch"]
                self._tables[listed["name"]] = listed["records"]
                yield loading.segment_of(self.folder, listed, settings.kind, None)

    def lacks(self, segment: Segment) -> bool:
        """Whether a segment's sketch has yet to be written."""
        return segment.name not in self._sketches

    def adopt(self, name: str, shares: list[parts.Part]) -> None:
        """Take the files that several hosts wrote as a segment's sketch."""
        for share in shares:
            if not (self.folder / share["file"]).exists():
                raise InputError(f"{str(self.folder)!r} must be on a disk that all hosts share")
        self._sketches[name] = shares

    def write_sketch(self, segment: Segment) -> None:
        """Store a segment's rows if they are new. After that they are not needed."""
        if self.lacks(segment):
            (name,) = disk.fresh_names(self.folder, ".npy")
            self._sketches[segment.name] = [write_share(self.folder / name, segment)]

    def write(self, segment: Segment) -> Listing:
        """Store what is new of a segment, and return its entry for the manifest."""
        self.write_sketch(segment)
        live = segment.stream.live
        seconds = [entry.length / entry.sample_rate for entry in live if entry.sample_rate]
        return {
            "name": segment.name,
            "record_count": len(live),
            "samples": sum(entry.length for entry in live),
            "seconds": sum(seconds) if seconds else None,
            "blocks": segment.layout.blocks,
            "coefficients": segment.coefficients,
            "overlap": segment.layout.overlap,
            "origin": segment.stream.origin,
            "follows": segment.follows,
            "is_cut": segment.is_cut,
            "plan": {k: v for k, v in dataclasses.asdict(segment.plan).items() if k != "channels"},
            "encoder": segment.encoder.stored(),
            "sketch": self._sketches[segment.name],
            "records": self._table(segment),
        }

    def checkpoint(self, settings: Settings, listings: list[Listing]) -> None:
        """Keep these segments for the next build, if this one does not finish."""
        text = manifest.encode(dataclasses.asdict(settings), listings)
        disk.replace(self.folder, INDEX_DRAFT, text)

    def commit(self, state: IndexState, more: Sequence[Listing] = ()) -> list[Listing]:
        """Store `state`, followed by the written segments `more`. Return every segment's listing.

        If that is what is stored, nothing is written, so an index of an older format stays so.
        """
        # An index of no records holds a segment only because it must have one.
        kept = state.segments if state.entries or not more else ()
        listings = [*map(self.write, kept), *more]
        history = list(dict.fromkeys([*state.history, *(listed["name"] for listed in more)]))
        stored = self._stored or {"history": None}
        if history != stored["history"] or (
            manifest.parts_of(listings) != manifest.parts_of(stored["segments"])
        ):
            text = manifest.encode(dataclasses.asdict(state.settings), listings, history)
            disk.replace(self.folder, INDEX_MANIFEST, text, self._task)
        return listings

    def _table(self, segment: Segment) -> parts.Part:
        """The file of a segment's records: the stored one if nothing has changed, or a new one."""
        text = tables.encode(self.folder, segment.stream.entries)
        if part := self._tables.get(segment.name):
            stored = (self.folder / part["file"]).read_bytes()
            if text == stored or text == tables.renewed(self.folder, stored, segment.encoder.kind):
                return part
        (name,) = disk.fresh_names(self.folder, ".json")
        disk.create(self.folder / name, lambda file: file.write(text))
        return parts.describe(self.folder / name)

    def _is_intact(self, listed: Listing) -> bool:
        try:
            for part in manifest.parts_of([listed]):
                parts.check(self.folder, part)
        except parts.DamagedIndexError:
            return False
        return True


def write_share(path: Path, segment: Segment) -> parts.Part:
    """Write the rows that this process holds."""
    disk.create(path, lambda file: sketches.write(file, segment.rows))
    return {**parts.describe(path), "blocks": len(segment.rows)}
