"""Writing in place: an `Index` that is changed where it is stored, as the command does it.

Each change holds the folder's lock from start to end, and shows all at once or not at all. Batches
of files are written as they are sketched, and a draft lists them in case this run is killed.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch.api import attaching, describing
from jaxmatch.api.building import Builder
from jaxmatch.api.file_diff import FileDiff
from jaxmatch.api.file_sketching import FileBatch, Sink
from jaxmatch.api.index import Index
from jaxmatch.backend.devices import Devices
from jaxmatch.errors import InputError
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings
from jaxmatch.kinds import kind_named
from jaxmatch.kinds.guessing import Hints
from jaxmatch.readers import Reading
from jaxmatch.storage import folder as disk
from jaxmatch.storage import manifest
from jaxmatch.storage.writer import Writer
from jaxmatch.units import Amount


class ChangeSummary(NamedTuple):
    """What a change did.

    Attributes:
        nbytes: The size of the sketch as it now is.
        sample_gain: Likewise.
        tally: How many files were "added", "replaced", "moved", "pruned", "unchanged" or "skipped",
            and how many were "resumed" from an earlier run.
    """

    nbytes: int
    sample_gain: float
    tally: collections.Counter[str]


class _FolderSink(Sink):
    """Writes each new segment into a locked folder, and holds only its entry for the manifest."""

    wants_batches = True

    def __init__(self, writer: Writer) -> None:
        super().__init__()
        self.writer = writer
        self._written: list[manifest.Listing] = []
        self._resumable: list[manifest.Listing] = []

    def resume(self, diff: FileDiff) -> Iterator[FileBatch]:
        """Yield the segments that a killed run saved, as far as their files are still wanted.

        A file counts if it is to be read in the same way, and has neither moved nor changed.
        """
        waiting = {(str(file.path), file.reading): file for file in diff.chosen}
        for segment in self.writer.drafted(diff.state.settings) if waiting else ():
            if segment.name in diff.state.history:
                continue
            saved = {
                file: waiting.pop((file.label, file.reading))
                for file in segment.stream.files
                if (file.label, file.reading) in waiting
                and Path(file.label).resolve() == file.path
                and not file.problem()
            }
            if saved:
                entries = [e if e.file in saved else e.gone() for e in segment.stream.entries]
                yield FileBatch([*saved.values()], [segment.with_entries(entries)])

    def keep(self, batch: FileBatch, settings: Settings, is_last: bool) -> list[Segment]:
        """Write a batch's segments, and unless it is the last, list them in the folder's draft."""
        listings = [self.writer.write(segment) for segment in batch.segments]
        files = [file for segment in batch.segments for file in segment.stream.files]
        for file in files:
            file.close()
        self._written += listings
        # A file whose records lie in several segments could be resumed in part, so it is not.
        self._resumable += listings if len(set(files)) == len(files) else []
        if self._resumable and listings and not is_last:
            self.writer.checkpoint(settings, self._resumable)
        return []

    def keep_sketch(self, segment: Segment) -> Segment:
        self.writer.write_sketch(segment)
        return segment.without_sketch()

    def open_index(self, with_rows: bool = False, sources: Path | None = None) -> Index:
        """Return the stored index, with this as the sink of its changes."""
        state = self.writer.read(Devices(None) if with_rows else None)
        return Index(attaching.with_sources(state, sources), Devices(None), self)

    def commit(self, index: Index, keeps_draft: bool = False) -> ChangeSummary:
        """Make the stored index this one, followed by all that was written here."""
        listings = self.writer.commit(index._state, self._written)
        if not keeps_draft:
            disk.drop_draft(self.writer.folder)
        nbytes = sum(share["bytes"] for listed in listings for share in listed["sketch"])
        gain = describing.sample_gain(self.writer.folder, index._contents.kind, listings)
        return ChangeSummary(nbytes, gain, self.tally)


def build(
    folder: Path,
    paths: Sequence[Path],
    query_length: str | None,
    settings: dict[str, Any],
    reading: dict[str, Any],
    *,
    append: bool,
    overwrite: bool,
    skip_errors: bool,
) -> ChangeSummary:
    """Build an index of files straight into a folder, or with `append`, add to the one there.

    If a killed run of this same build had already committed, it is repeated as an addition, which
    changes nothing.

    `settings` is `kind`, `mismatch_rate`, `min_score` and `sample_gain`, each of which may be None.
    `reading` is `dtype`, `column` and `decompress`.
    """
    if append and overwrite:
        raise InputError("give --append or --overwrite, not both")
    task = f"index {paths} {query_length} {settings} {reading}"
    remedy = "--append or --overwrite"
    if not overwrite and not disk.is_in_use(folder):
        disk.refuse_to_overwrite(folder, "--overwrite" if append else remedy)
    with _locked(folder, task) as sink:
        is_stored = describing.holds_an_index(folder)
        if (append and is_stored) or (not overwrite and disk.was_done(folder, task)):
            index = sink.open_index()
            _check_settings(index._state.settings, query_length, settings)
            index.add(list(paths), skip_errors=skip_errors, **reading)
            return sink.commit(index)
        if not overwrite:
            disk.refuse_to_overwrite(folder, remedy)
        if query_length is None:
            raise InputError("a new index needs --query-length, such as 100k or, for audio, 10s")
        hints = Hints(settings["kind"], settings["mismatch_rate"], settings["min_score"])
        plan_options = {"sample_gain": settings["sample_gain"]}
        devices = Devices(None)
        builder = Builder(query_length, hints, Reading.asked(**reading), plan_options, devices)
        return sink.commit(Index(builder.from_files(list(paths), skip_errors, sink), devices, sink))


def change(
    folder: Path,
    edit: Callable[[Index], None],
    *,
    task: str = "",
    with_rows: bool = False,
    sources: Path | None = None,
) -> ChangeSummary:
    """Call a method that changes an index, on the one in `folder`.

    Args:
        folder: The index's.
        edit: Makes the change.
        task: Names a change that would fail if it were made twice, so that a run which was killed
            after its commit can be repeated. Such a change leaves an unfinished build alone.
        with_rows: Whether the change needs the stored sketch.
        sources: As `Index.load`'s `data`.
    """
    manifest.read(folder)  # A folder that holds no index gets no lock file.
    with _locked(folder, task) as sink:
        index = sink.open_index(with_rows, sources)
        if not (task and disk.was_done(folder, task)):
            edit(index)
        return sink.commit(index, keeps_draft=bool(task))


def replace(folder: Path, make: Callable[[], Index], task: str, overwrite: bool) -> ChangeSummary:
    """Store the index that `make` gives, which may be made from the one there. See `change`."""
    if not overwrite and not disk.is_in_use(folder):
        disk.refuse_to_overwrite(folder, "--overwrite")
    with _locked(folder, task) as sink:
        if not overwrite and disk.was_done(folder, task):
            return sink.commit(sink.open_index(), keeps_draft=True)
        if not overwrite:
            disk.refuse_to_overwrite(folder, "--overwrite")
        index = make()
        sink.writer.salvage(index._state.segments)
        return sink.commit(index)


@contextlib.contextmanager
def _locked(folder: Path, task: str) -> Iterator[_FolderSink]:
    """Hold the folder's lock, and yield the sink that writes to it."""
    with disk.locked(folder, announce=True):
        yield _FolderSink(Writer(folder, task))


def _check_settings(settings: Settings, query_length: str | None, asked: dict[str, Any]) -> None:
    """Raise if a setting that is given with an addition differs from the index's own."""
    given, own = dict(asked), settings.named()
    if query_length is not None:
        # A length that depends on a record's sample rate cannot be compared.
        is_timed = Amount.parse("query_length", query_length).is_seconds
        takes = kind_named(settings.kind).takes
        if is_timed == takes.is_sound:
            given["query_length"] = takes.parse_length("query_length", query_length, None)
    for name, value in given.items():
        if value is not None and value != own.get(name):
            raise InputError(
                f"cannot append with {name} {value!r}: the index has {own.get(name)!r}"
            )
