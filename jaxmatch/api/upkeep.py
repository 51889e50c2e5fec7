"""Changes to an index where it is stored, as the command makes them.

Each holds the folder's lock from start to end, and shows all at once or not at all. A build writes
its batches as it goes and lets go of them, and a draft lists them for the next run if it is killed.
"""

import collections
import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch.api import catalogue, changes, stored
from jaxmatch.api.intake import Intake, Wanted
from jaxmatch.kinds import ENCODERS
from jaxmatch.readers import Reading
from jaxmatch.readers.listing import INDEX_MANIFEST
from jaxmatch.segments.compaction import compacted
from jaxmatch.segments.contents import Contents
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.settings import Settings, parse_query_length
from jaxmatch.storage import folder as disk
from jaxmatch.storage import loading, manifest
from jaxmatch.storage.writer import Writer
from jaxmatch.units import Amount


class Report(NamedTuple):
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


def build(
    folder: Path,
    paths: Sequence[Path],
    query_length: str | None,
    asked: dict[str, Any],
    *,
    append: bool,
    overwrite: bool,
    skip_errors: bool,
    **reading: Any,
) -> Report:
    """Sketch files into a new index, or with `append` into the one that is there.

    `asked` is `kind`, `mismatch_rate`, `min_score` and `sample_gain`, each of which may be None.
    The other keywords are `dtype`, `column` and `decompress`.
    """
    if append and overwrite:
        raise ValueError("give --append or --overwrite, not both")
    task, remedy = f"index {paths} {query_length} {asked} {reading}", "--append or --overwrite"
    intake = Intake("", Reading.asked(**reading), None, skip_errors)
    if not overwrite and not disk.is_in_use(folder):
        disk.refuse_to_overwrite(folder, "--overwrite" if append else remedy)
    with disk.locked(folder, announce=True):
        writer = Writer(folder, task)
        is_stored = (folder / INDEX_MANIFEST).exists()
        if (append and is_stored) or (not overwrite and disk.was_done(folder, task)):
            contents = writer.read()
            _check_settings(contents.settings, query_length, asked)
            intake.kind = contents.settings.kind
            return _take_in(writer, changes.compare(contents, paths, intake, False), intake)
        if not overwrite:
            disk.refuse_to_overwrite(folder, remedy)
        if query_length is None:
            raise ValueError("a new index needs --query-length, such as 100k or, for audio, 10s")
        thresholds, plan = (
            (asked["mismatch_rate"], asked["min_score"]),
            {"sample_gain": asked["sample_gain"]},
        )
        settings, wanted = intake.begin(paths, query_length, asked["kind"], thresholds, plan)
        return _take_in(writer, changes.Changes(Contents(settings), wanted), intake)


def update(
    folder: Path, paths: Sequence[Path], *, prune: bool, skip_errors: bool, **reading: Any
) -> Report:
    """`Index.update`, in place. The other keywords are `dtype`, `column` and `decompress`."""
    manifest.read(folder)
    with disk.locked(folder, announce=True):
        writer = Writer(folder)
        contents = writer.read()
        intake = Intake(contents.settings.kind, Reading.asked(**reading), None, skip_errors)
        return _take_in(writer, changes.compare(contents, paths, intake, True, prune), intake)


def remove(folder: Path, names: Sequence[str]) -> Report:
    """`Index.remove`, in place."""
    manifest.read(folder)
    with disk.locked(folder, announce=True):
        task = f"remove {names}"
        writer = Writer(folder, task)
        contents = writer.read()
        if not disk.was_done(folder, task):
            contents = changes.without_named(contents, names)
        return _report(writer.commit(contents))


def compact(folder: Path, sources: Path | None) -> Report:
    """`Index.load(folder, sources).compact()`, in place."""
    manifest.read(folder)
    with disk.locked(folder, announce=True):
        writer, lanes = Writer(folder), Lanes(None)
        contents = stored.joined_to(writer.read(lanes), sources)
        segments = []
        for segment in compacted(contents, lanes):
            writer.write_sketch(segment)
            segments.append(dataclasses.replace(segment, rows=None))
        listings = writer.commit(contents.holding(segments))
        disk.drop_draft(folder)
        return _report(listings)


def merge(folders: Sequence[Path], target: Path, overwrite: bool) -> Report:
    """`Index.merge` of stored indexes, into another folder or over one of them."""
    task = f"merge {folders}"
    if not overwrite and not disk.is_in_use(target):
        disk.refuse_to_overwrite(target, "--overwrite")
    with disk.locked(target, announce=True):
        writer = Writer(target, task)
        if disk.was_done(target, task) and not overwrite:
            return _report(manifest.read(target)["segments"])
        if not overwrite:
            disk.refuse_to_overwrite(target, "--overwrite")
        contents = stored.united([loading.load(folder, Lanes(None)) for folder in folders])
        writer.salvage(contents.segments)
        listings = writer.commit(contents)
        disk.drop_draft(target)
        return _report(listings)


def _take_in(writer: Writer, change: changes.Changes, intake: Intake) -> Report:
    """Sketch the wanted files, less those that an earlier run saved, and commit."""
    contents, wanted, tally = change.contents, change.wanted, change.tally
    settings, before = contents.settings, change.lasting()
    listings: list[manifest.Listing] = []
    resumable: list[manifest.Listing] = []
    done: list[Wanted] = []

    def keep(segment: Segment, files: Iterable[Wanted], is_resumable: bool = True) -> None:
        listings.append(writer.write(segment))
        resumable.extend(listings[-1:] if is_resumable else [])
        done.extend(files)
        # Later batches need only one segment of each plan, and the last.
        plan = segment.encoder, segment.plan
        before[:] = [part for part in before if (part.encoder, part.plan) != plan]
        before.append(dataclasses.replace(segment, rows=None))
        for file in segment.stream.files:
            file.close()

    waiting = {(str(file.path), file.reading): file for file in wanted}
    for segment in writer.drafted(settings) if wanted else ():
        saved = {
            file: waiting.pop((file.label, file.reading))
            for file in segment.stream.files
            if (file.label, file.reading) in waiting
            and Path(file.label).resolve() == file.path
            and not file.problem()
        }
        if saved and segment.name not in contents.history:
            entries = [e if e.file in saved else e.gone() for e in segment.stream.entries]
            keep(segment.with_entries(entries), saved.values())
        else:
            waiting |= {(str(file.path), file.reading): file for file in saved.values()}
    tally["resumed"] = len(done)
    for batch in intake.sketch([*waiting.values()], settings, Lanes(None), before, True):
        files = [file for segment in batch.segments for file in segment.stream.files]
        while batch.segments:  # Each is let go of, or it would be held while the next is made.
            # A file whose records lie in several segments could be resumed in part, so it is not.
            keep(batch.segments.pop(0), (), is_resumable=len(set(files)) == len(files))
        done += batch.files
        if files and len(done) + len(intake.skipped) < len(wanted):
            writer.checkpoint(settings, resumable)
    if not (contents.segments or listings):
        raise intake.nothing_to_index()
    listings = writer.commit(changes.without_replaced(contents, done), listings)
    disk.drop_draft(writer.folder)
    tally.update("replaced" if file.is_known else "added" for file in done)
    tally["skipped"] = len(intake.skipped)
    return _report(listings)._replace(tally=tally)


def _report(listings: list[manifest.Listing]) -> Report:
    nbytes = sum(share["bytes"] for listed in listings for share in listed["sketch"])
    return Report(nbytes, catalogue.totals(listings)["sample_gain"], collections.Counter())


def _check_settings(settings: Settings, query_length: str | None, asked: dict[str, Any]) -> None:
    """An index keeps its settings, so those given with an addition must agree with them."""
    given, own = dict(asked), settings.named()
    if query_length is not None:
        # A length that depends on a record's sample rate cannot be compared.
        is_timed = Amount.parse("query_length", query_length).is_seconds
        if is_timed == ENCODERS[settings.kind].needs_rate:
            given["query_length"] = parse_query_length(settings.kind, query_length, None)
    for name, value in given.items():
        if value is not None and value != own.get(name):
            raise ValueError(
                f"cannot append with {name} {value!r}: the index has {own.get(name)!r}"
            )
