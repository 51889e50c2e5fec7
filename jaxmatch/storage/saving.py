"""Writing an index so that a crash, a full disk or a second writer cannot harm what is there.

Segments are immutable files under random names. They are written and synced first; then the
manifest, which alone says what the index holds, is replaced in one rename.
"""

import contextlib
import dataclasses
import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import filelock
import numpy as np

from jaxmatch.readers.listing import INDEX_MANIFEST
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.settings import Settings
from jaxmatch.segments.sources import fingerprint
from jaxmatch.storage import journal, manifest


def refuse_to_overwrite(folder: Path, remedy: str = "overwrite=True") -> None:
    """Raise if `folder` holds anything but what an interrupted first save leaves."""
    if (folder / INDEX_MANIFEST).exists():
        problem = "already holds another index"
    elif folder.is_dir() and _holds_other_files(folder):
        problem = "is a folder that holds other files"
    elif folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{str(folder)!r} is a file; an index is a folder")
    else:
        return
    raise FileExistsError(f"{str(folder)!r} {problem}: choose another path, or give {remedy}")


def save(folder: Path, settings: Settings, segments: list[Segment], overwrite: bool) -> None:
    """Store `segments`, adding to the stored index if this one grew from it."""
    if not overwrite and not (folder / INDEX_MANIFEST).exists():
        refuse_to_overwrite(folder)
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    journal.check_reserved_names(folder)
    with filelock.FileLock(folder / journal.LOCK):
        stored = (
            _stored_intact(folder, segments) if overwrite else _stored_ancestor(folder, segments)
        )
        listed = {entry["name"]: entry for entry in stored}
        order = dict.fromkeys([*([] if overwrite else listed), *(part.name for part in segments)])
        try:
            with _explaining_failure(folder):
                journal.note(folder, _listed_files(folder))
                new = [segment for segment in segments if segment.name not in listed]
                listed |= {segment.name: _write(folder, segment) for segment in new}
                _sync(folder)
                entries = [listed[name] for name in order]
                text = manifest.encode(dataclasses.asdict(settings), entries)
                _replace(folder / INDEX_MANIFEST, lambda file: file.write(text))
            _sync(folder)
            if is_new:
                _sync(folder.parent)
        finally:
            journal.clear(folder, keep=_listed_files(folder))


def _holds_other_files(folder: Path) -> bool:
    ours = {journal.LOCK, journal.JOURNAL, *journal.noted(folder)}
    return any(path.name not in ours for path in folder.iterdir())


def _listed_files(folder: Path) -> set[str]:
    """The files that the manifest lists; none if it cannot be trusted."""
    try:
        return _files_of(entry["name"] for entry in manifest.read(folder)["segments"])
    except ValueError:
        return set()


def _files_of(names: Iterable[str]) -> set[str]:
    return {name + suffix for name in names for suffix in manifest.SUFFIXES.values()}


def _stored_intact(folder: Path, segments: list[Segment]) -> list[dict[str, Any]]:
    """Those of `segments` that are stored already. Rewriting them would risk the old index."""
    names, intact = {segment.name for segment in segments}, []
    with contextlib.suppress(ValueError):
        for entry in manifest.read(folder)["segments"]:
            with contextlib.suppress(manifest.DamagedIndexError):
                if entry["name"] in names:
                    manifest.check_files(folder, entry, contents=True)
                    intact.append(entry)
    return intact


def _stored_ancestor(folder: Path, segments: list[Segment]) -> list[dict[str, Any]]:
    """The stored segments, if they are an earlier or a parallel state of this same index."""
    if (folder / INDEX_MANIFEST).exists():
        stored = manifest.read(folder)["segments"]
        if any(segment.name == stored[0]["name"] for segment in segments):
            return list(stored)
    refuse_to_overwrite(folder)
    return []


def _write(folder: Path, segment: Segment) -> dict[str, Any]:
    """Write a segment's two files, and return its entry for the manifest."""
    paths = {part: folder / (segment.name + suffix) for part, suffix in manifest.SUFFIXES.items()}
    table = json.dumps(_record_table(folder, segment), separators=(",", ":")).encode()
    rows = np.asarray(segment.rows)
    _replace(paths["sketch"], lambda file: np.save(file, rows, allow_pickle=False))
    _replace(paths["records"], lambda file: file.write(table))
    return {
        "name": segment.name,
        "record_count": len(segment.stream.entries),
        "samples": sum(entry.length for entry in segment.stream.entries),
        "blocks": segment.layout.blocks,
        "coefficients": segment.coefficients,
        "overlap": segment.layout.overlap,
        "plan": dataclasses.asdict(segment.plan),
        "encoder": dataclasses.asdict(segment.encoder),
        **{part: manifest.describe(path) for part, path in paths.items()},
    }


def _record_table(folder: Path, segment: Segment) -> dict[str, Any]:
    files, numbers = [], {file: number for number, file in enumerate(segment.stream.files)}
    for file in segment.stream.files:
        file.remember_content()
        relative = str(file.path)
        with contextlib.suppress(ValueError):  # On another drive there is no relative path.
            relative = os.path.relpath(file.path, folder.resolve())
        places = {"path": str(file.path), "relative_path": relative}
        reading = {"kind": file.kind, **file.reading.stored()}
        files.append({**places, **reading, "stamp": file.stamp, "sha256": file.digest})
    records = []
    for entry in segment.stream.entries:
        record = {"name": entry.name, "length": entry.length, "sample_rate": entry.sample_rate}
        if entry.start_time is not None:
            record["start_time"] = entry.start_time
        if entry.file:
            record |= {"file": numbers[entry.file], "number": entry.number}
        else:
            record["fingerprint"] = entry.fingerprint or fingerprint(entry.array)
        records.append(record)
    return {"files": files, "records": records}


def _replace(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    """Write under a fresh name and rename, so that no link is followed and no file is partial."""
    folder, partial = path.parent, path.with_name(f"{uuid.uuid4().hex}.partial")
    is_taken = path.name not in {INDEX_MANIFEST, *journal.noted(folder)} and os.path.lexists(path)
    journal.note(folder, [partial.name] if is_taken else [partial.name, path.name])
    with partial.open("xb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())
    if is_taken and manifest.describe(path) != manifest.describe(partial):
        raise FileExistsError(f"{str(path)!r} is in the way: move it, or choose another folder")
    partial.replace(path)


@contextlib.contextmanager
def _explaining_failure(folder: Path) -> Iterator[None]:
    try:
        yield
    except FileExistsError:
        raise
    except OSError as error:
        cause = error.strerror or f"{error}; is the disk full?"
        message = f"cannot write to {str(folder)!r} ({cause}); what was stored is unchanged"
        raise OSError(error.errno, message) if error.errno else OSError(message) from error


def _sync(folder: Path) -> None:
    """Make renames within `folder` durable. Windows cannot open a folder to do so."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
