"""Write and read a segment's table of records and their source files, as JSON.

The table is `{"files": [...], "records": [...]}`. A record that came from a file refers to it by
its place in the first list. A record that came from an array has a fingerprint instead. This module
does not import JAX.
"""

import contextlib
import json
import os
import tokenize
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any

from jaxmatch import checks
from jaxmatch.errors import InputTypeError
from jaxmatch.index.settings import MAX_QUERY_LENGTH, Settings, threshold_for
from jaxmatch.index.sources import Entry, SourceFile, WatchedFile, fingerprint
from jaxmatch.kinds import Kind, kind_named
from jaxmatch.metrics.metric import Dropout
from jaxmatch.readers import Outline, Reading, beside
from jaxmatch.storage import parts
from jaxmatch.storage.manifest import Listing

_BAD_VALUE_ERRORS = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    ArithmeticError,
    # The rest come from parsing JSON or `.npy`.
    EOFError,
    RecursionError,
    SyntaxError,
    tokenize.TokenError,
)
"""The errors that using a damaged stored value can raise."""


@contextlib.contextmanager
def distrusting(folder: Path) -> Iterator[None]:
    """Turn any error that a bad stored value causes in this context into `DamagedIndexError`."""
    try:
        yield
    except parts.DamagedIndexError:
        raise
    except _BAD_VALUE_ERRORS as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise parts.DamagedIndexError(folder, fault) from error


def settings_of(folder: Path, stored: dict[str, Any]) -> Settings:
    """Return a manifest's settings, after checking its kind, query length and threshold."""
    with distrusting(folder):
        settings = Settings(**stored["settings"])
        checks.whole_number("query_length", settings.query_length, 1, MAX_QUERY_LENGTH)
        name = kind_named(settings.kind).metric.threshold_name
        thresholds = {"mismatch_rate": None, "min_score": None, name: settings.threshold}
        threshold_for(kind_named(settings.kind), **thresholds)  # Raises if it is out of range.
    return settings


def encode(folder: Path, entries: list[Entry]) -> bytes:
    """Return the JSON table of these records, with paths relative to the index's `folder`."""
    files = dict.fromkeys(entry.file for entry in entries if entry.file)
    file_numbers = {file: number for number, file in enumerate(files)}
    index_folder = folder.resolve()
    table = {
        "files": [_file_fields(index_folder, file) for file in files],
        "records": [_record_fields(entry, file_numbers) for entry in entries],
    }
    return json.dumps(table, separators=(",", ":")).encode()


def read(folder: Path, listed: Listing, kind: Kind) -> list[Entry]:
    """Return the records of the segment with this listing, after verifying the table's checksum."""
    parts.check(folder, listed["records"])
    table = folder / listed["records"]["file"]
    return _decode(folder, table.read_bytes(), kind, table.stat().st_mtime_ns)


def renewed(folder: Path, text: bytes, kind: Kind) -> bytes:
    """Return a stored table as this release would encode it, to compare it with a new one."""
    return encode(folder, _decode(folder, text, kind))


def _decode(folder: Path, text: bytes, kind: Kind, saved_at: int | None = None) -> list[Entry]:
    """Return the records of a JSON table, after checking their values.

    `saved_at` is when the table was written, in nanoseconds since 1970.
    """
    with distrusting(folder):
        table = json.loads(text)
        index_folder = folder.resolve()
        files = [_source_file(index_folder, fields, saved_at) for fields in table["files"]]
        entries = [_entry(fields, files, kind) for fields in table["records"]]
        total_length = sum(entry.length for entry in entries)
        checks.whole_number("the records' total length", total_length, 0, 2**53)
        checks.whole_number("the number of records", len(entries), 1)
        for entry in entries:
            if entry.file and not entry.file.label:  # Format 1 kept it only as a record's name.
                name = PureWindowsPath(entry.name).name
                entry.file.label = entry.name if name == entry.file.path.name else ""
            if entry.file and not entry.file.is_current:
                # Another revision of the readers indexed this file. What it saw is kept, so that
                # it can be compared with what this revision reads.
                outline = Outline(entry.number, entry.length, entry.sample_rate, entry.start_time)
                entry.file.outlines.append(outline)
    return entries


def _file_fields(index_folder: Path, file: SourceFile) -> dict[str, Any]:
    """Return a source file's JSON fields: where it is, how to read it, and how to spot a change.

    `index_folder` must be resolved. Companions are the files beside it that are read with it.
    """
    relative = str(file.path)
    with contextlib.suppress(ValueError):  # On another drive there is no relative path.
        if file.path.is_absolute():
            relative = os.path.relpath(file.path, index_folder).replace(os.sep, "/")
    places = {"path": str(file.path), "relative_path": relative, "label": file.label}
    reading = {"kind": file.kind.name, **file.reading.stored()}
    fields = {**places, **reading, "stamp": file.stamp, "sha256": file.digest}
    if file.companions:
        # Another host may have hashed the file, and shared its digest but not the companions'.
        fields["companions"] = {
            name: {"stamp": companion.stamp, "sha256": companion.remember_content()}
            for name, companion in file.companions.items()
        }
    return fields


def _record_fields(entry: Entry, file_numbers: dict[SourceFile, int]) -> dict[str, Any]:
    """Return a record's JSON fields. Optional ones are left out unless they are set."""
    fields = {"name": entry.name, "length": entry.length, "sample_rate": entry.sample_rate}
    if entry.start_time is not None:
        fields["start_time"] = entry.start_time
    if entry.file:
        fields |= {"file": file_numbers[entry.file], "number": entry.number}
    elif not entry.removed:
        fields["fingerprint"] = entry.fingerprint or fingerprint(entry.array)
    optional = {
        "removed": entry.removed,
        "key": entry.key,
        "moves": entry.moves,
        "dropouts": entry.dropouts,
    }
    return fields | {name: value for name, value in optional.items() if value}


def _source_file(index_folder: Path, fields: dict[str, Any], saved_at: int | None) -> SourceFile:
    """Return the source file that these JSON fields describe.

    Its path relative to the index is preferred, which finds data that was moved along with the
    index. Its absolute path is used if the first has no file, or only the second is intact.
    """
    kind, reading = kind_named(fields["kind"]), Reading.from_stored(fields)
    choices = [
        SourceFile(
            path,
            *_stamp_and_digest(fields),
            kind=kind,
            reading=reading,
            label=str(fields.get("label", "")),
            companions={
                name: WatchedFile(beside(path, name), *_stamp_and_digest(own))
                for name, own in fields.get("companions", {}).items()
            },
            saved_at=saved_at,
        )
        for path in _possible_paths(index_folder, fields["path"], fields["relative_path"])
    ]
    if len(choices) > 1 and choices[0].problem() and not choices[1].problem():
        return choices[1]
    return choices[0]


def _stamp_and_digest(fields: dict[str, Any]) -> tuple[list[int], str | None]:
    """Return a file's stored stamp (its size, two times and inode) and its SHA-256, if any."""
    size, modified, changed, inode = map(int, fields["stamp"])
    return [size, modified, changed, inode], fields["sha256"]


def _possible_paths(index_folder: Path, path: str, relative: str) -> list[Path]:
    """Return the one or two paths at which a file may be, with the likelier first.

    `path` is where it was when the table was written, and `relative` is the same from the index's
    folder. The two lead to different places if the index has moved since.
    """
    if not path.startswith("/"):  # Written on Windows. Elsewhere a backslash is part of a name.
        if PureWindowsPath(relative).drive:
            return [Path(path)]
        relative = PureWindowsPath(relative).as_posix()
    if os.path.normpath(os.path.join(index_folder, relative)) == path:
        return [Path(path)]
    moved = (index_folder / relative).resolve()
    if not Path(path).is_absolute():
        return [moved]
    return list(dict.fromkeys([moved, Path(path)])) if os.path.isfile(moved) else [Path(path)]


def _entry(fields: dict[str, Any], files: list[SourceFile], kind: Kind) -> Entry:
    """Return the record that these JSON fields describe, after checking their values."""
    if not isinstance(fields["name"], str):
        raise InputTypeError("a record's name is not text")
    key = fields.get("key")
    is_removed = "removed" in fields
    start_time = fields.get("start_time")
    if start_time is not None:
        start_time = checks.whole_number("a start time", start_time, 1 - 2**63, 2**63 - 1)
    has_file = "file" in fields
    return Entry(
        fields["name"],
        checks.whole_number("a record's length", fields["length"], 0),
        kind.takes.checked_rate(fields["sample_rate"]),
        files[fields["file"]] if has_file else None,
        checks.whole_number("a record's number", fields["number"], 0) if has_file else 0,
        fingerprint=None if has_file or is_removed else str(fields["fingerprint"]),
        start_time=start_time,
        removed=is_removed,
        key=(str(key[0]), int(key[1])) if key else None,
        moves=int(fields.get("moves", 0)),
        dropouts=tuple(Dropout(*map(int, dropout)) for dropout in fields.get("dropouts", ())),
    )
