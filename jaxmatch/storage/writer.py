"""Write segments into a locked folder. What is stored already is not written again.

A segment is stored as files for its packed sketch, and one for its table of records. Its *listing*
names those files, and the *manifest* holds all the listings. New files get fresh names, and a
change takes effect only when the manifest is replaced. A *draft* is the manifest of a build that
has not finished, from which a later build can resume.
"""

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
        folder: The index's folder.
        task: Identifies what a command was asked to do. If the command is killed after its commit,
            `storage.folder.was_done` can then tell that the task need not be done again.
    """

    def __init__(self, folder: Path, task: str = "") -> None:
        self.folder = folder
        self._task = task
        self._stored_manifest: dict[str, Any] | None = None
        # The files that are in the folder already, by the name of their segment.
        self._sketch_files: dict[str, list[parts.Part]] = {}
        self._table_files: dict[str, parts.Part] = {}

    def read(self, devices: Devices | None = None) -> IndexState:
        """Return the stored index, and note its files so that they are not written again.

        Without `devices`, the sketches are left on disk.
        """
        self._stored_manifest = manifest.read(self.folder)
        state = loading.state_of(self.folder, self._stored_manifest, devices)
        for listed in self._stored_manifest["segments"]:
            self._sketch_files[listed["name"]] = listed["sketch"]
            self._table_files[listed["name"]] = listed["records"]
        return state

    def salvage(self, segments: Iterable[Segment]) -> None:
        """Note which of these segments' sketches are stored and intact, so as to reuse them.

        This is for overwriting an index. If its manifest cannot be read, nothing is reused.
        """
        names = {segment.name for segment in segments}
        with contextlib.suppress(ValueError):
            for listed in manifest.read(self.folder)["segments"]:
                if listed["name"] in names and self._is_intact(listed):
                    self._sketch_files[listed["name"]] = listed["sketch"]

    def drafted(self, settings: Settings) -> Iterator[Segment]:
        """Yield the intact segments that an unfinished build with these settings saved.

        Their sketches are left on disk, and their files are noted for reuse.
        """
        try:
            draft = manifest.read(self.folder, INDEX_DRAFT)
        except ValueError:
            return
        for listed in draft["segments"]:
            if draft["settings"] == dataclasses.asdict(settings) and self._is_intact(listed):
                self._sketch_files[listed["name"]] = listed["sketch"]
                self._table_files[listed["name"]] = listed["records"]
                yield loading.segment_of(self.folder, listed, settings.kind, None)

    def lacks(self, segment: Segment) -> bool:
        """Return whether a segment's sketch has yet to be written."""
        return segment.name not in self._sketch_files

    def adopt(self, name: str, shares: list[parts.Part]) -> None:
        """Note the files that several hosts wrote, one each, as the named segment's sketch."""
        for share in shares:
            if not (self.folder / share["file"]).exists():
                raise InputError(f"{str(self.folder)!r} must be on a disk that all hosts share")
        self._sketch_files[name] = shares

    def write_sketch(self, segment: Segment) -> None:
        """Store a segment's sketch unless it is stored already. It is not needed after that."""
        if self.lacks(segment):
            (name,) = disk.fresh_names(self.folder, ".npy")
            self._sketch_files[segment.name] = [write_share(self.folder / name, segment)]

    def write(self, segment: Segment) -> Listing:
        """Store what is new of a segment, and return its listing for the manifest."""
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
            "sketch": self._sketch_files[segment.name],
            "records": self._write_table(segment),
        }

    def checkpoint(self, settings: Settings, listings: list[Listing]) -> None:
        """Save a draft of these segments, so that a later build can resume from them."""
        text = manifest.encode(dataclasses.asdict(settings), listings)
        disk.replace(self.folder, INDEX_DRAFT, text)

    def commit(self, state: IndexState, more: Sequence[Listing] = ()) -> list[Listing]:
        """Replace the manifest, and return every segment's listing.

        The new index is `state`, followed by the segments in `more`, which `write` has stored. If
        it equals the stored index, nothing is written, so an older format is left as it is.
        """
        # An index of no records holds a segment only because it must have one. `more` replaces it.
        kept = state.segments if state.entries or not more else ()
        listings = [*map(self.write, kept), *more]
        history = list(dict.fromkeys([*state.history, *(listed["name"] for listed in more)]))
        stored = self._stored_manifest
        if (
            not stored
            or history != stored["history"]
            or manifest.parts_of(listings) != manifest.parts_of(stored["segments"])
        ):
            text = manifest.encode(dataclasses.asdict(state.settings), listings, history)
            disk.replace(self.folder, INDEX_MANIFEST, text, self._task)
        return listings

    def _write_table(self, segment: Segment) -> parts.Part:
        """Return the file of a segment's records: the stored one if unchanged, or a new one."""
        text = tables.encode(self.folder, segment.stream.entries)
        if part := self._table_files.get(segment.name):
            stored = (self.folder / part["file"]).read_bytes()
            if text == stored or text == tables.renewed(self.folder, stored, segment.encoder.kind):
                return part
        (name,) = disk.fresh_names(self.folder, ".json")
        disk.create(self.folder / name, lambda file: file.write(text))
        return parts.describe(self.folder / name)

    def _is_intact(self, listed: Listing) -> bool:
        """Return whether all the files that a listing names are there, and undamaged."""
        try:
            for part in manifest.parts_of([listed]):
                parts.check(self.folder, part)
        except parts.DamagedIndexError:
            return False
        return True


def write_share(path: Path, segment: Segment) -> parts.Part:
    """Write this process's share of a segment's sketch, and return the file's description."""
    disk.create(path, lambda file: sketches.write(file, segment.rows))
    return {**parts.describe(path), "blocks": len(segment.rows)}
