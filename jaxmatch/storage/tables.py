"""A segment's table of records and their files, as JSON. Does not import JAX."""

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
    *(LookupError, TypeError, ValueError, AttributeError, ArithmeticError),
    *(EOFError, RecursionError, SyntaxError, tokenize.TokenError),  # From parsing JSON or `.npy`.
)


@contextlib.contextmanager
def distrusting(folder: Path) -> Iterator[None]:
    """Whatever is wrong with a stored value, say that the index is damaged."""
    try:
        yield
    except parts.DamagedIndexError:
        raise
    except _BAD_VALUE_ERRORS as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise parts.DamagedIndexError(folder, fault) from error


def settings_of(folder: Path, stored: dict[str, Any]) -> Settings:
    """A manifest's settings, checked."""
    with distrusting(folder):
        settings = Settings(**stored["settings"])
        checks.whole_number("query_length", settings.query_length, 1, MAX_QUERY_LENGTH)
        name = kind_named(settings.kind).metric.threshold_name
        given = {"mismatch_rate": None, "min_score": None, name: settings.threshold}
        threshold_for(kind_named(settings.kind), **given)
    return settings


def encode(folder: Path, entries: list[Entry]) -> bytes:
    """The table of these records, for an index in `folder`."""
    files = dict.fromkeys(entry.file for entry in entries if entry.file)
    numbers, home = {file: number for number, file in enumerate(files)}, folder.resolve()
    table = {
        "files": [_file_fields(home, file) for file in files],
        "records": [_record_fields(entry, numbers) for entry in entries],
    }
    return json.dumps(table, separators=(",", ":")).encode()


def read(folder: Path, listed: Listing, kind: Kind) -> list[Entry]:
    """A segment's records, with the table's checksum verified."""
    parts.check(folder, listed["records"])
    table = folder / listed["records"]["file"]
    return _decode(folder, table.read_bytes(), kind, table.stat().st_mtime_ns)


def renewed(folder: Path, text: bytes, kind: Kind) -> bytes:
    """A stored table, encoded again by this release, so that it can be compared with a new one."""
    return encode(folder, _decode(folder, text, kind))


def _decode(folder: Path, text: bytes, kind: Kind, saved_at: int | None = None) -> list[Entry]:
    with distrusting(folder):
        table, home = json.loads(text), folder.resolve()
        files = [_source_file(home, fields, saved_at) for fields in table["files"]]
        entries = [_entry(fields, files, kind) for fields in table["records"]]
        checks.whole_number("the records' total length", sum(e.length for e in entries), 0, 2**53)
        checks.whole_number("the number of records", len(entries), 1)
        for entry in entries:
            if entry.file and not entry.file.label:  # Format 1 kept it only as a record's name.
                name = PureWindowsPath(entry.name).name
                entry.file.label = entry.name if name == entry.file.path.name else ""
            if entry.file and not entry.file.is_current:
                outline = Outline(entry.number, entry.length, entry.sample_rate, entry.start_time)
                entry.file.outlines.append(outline)
    return entries


def _file_fields(home: Path, file: SourceFile) -> dict[str, Any]:
    relative = str(file.path)
    with contextlib.suppress(ValueError):  # On another drive there is no relative path.
        if file.path.is_absolute():
            relative = os.path.relpath(file.path, home).replace(os.sep, "/")
    places = {"path": str(file.path), "relative_path": relative, "label": file.label}
    reading = {"kind": file.kind.name, **file.reading.stored()}
    fields = {**places, **reading, "stamp": file.stamp, "sha256": file.digest}
    if file.companions:
        # Of several hosts, another may have hashed the file, and only its own digest was shared.
        fields["companions"] = {
            name: {"stamp": companion.stamp, "sha256": companion.remember_content()}
            for name, companion in file.companions.items()
        }
    return fields


def _record_fields(entry: Entry, numbers: dict[SourceFile, int]) -> dict[str, Any]:
    fields = {"name": entry.name, "length": entry.length, "sample_rate": entry.sample_rate}
    if entry.start_time is not None:
        fields["start_time"] = entry.start_time
    if entry.file:
        fields |= {"file": numbers[entry.file], "number": entry.number}
    elif not entry.removed:
        fields["fingerprint"] = entry.fingerprint or fingerprint(entry.array)
    rare = {
        "removed": entry.removed,
        "key": entry.key,
        "moves": entry.moves,
        "dropouts": entry.dropouts,
    }
    return fields | {name: value for name, value in rare.items() if value}


def _source_file(home: Path, fields: dict[str, Any], saved_at: int | None) -> SourceFile:
    """A record's file: at its path relative to the index, or else at its absolute path.

    The first finds data that was moved along with the index.
    """
    kind, reading = kind_named(fields["kind"]), Reading.from_stored(fields)
    options = [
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
        for path in _places(home, fields["path"], fields["relative_path"])
    ]
    if len(options) > 1 and options[0].problem() and not options[1].problem():
        return options[1]
    return options[0]


def _stamp_and_digest(fields: dict[str, Any]) -> tuple[list[int], str | None]:
    """A file's stamp and digest."""
    size, modified, changed, inode = map(int, fields["stamp"])
    return [size, modified, changed, inode], fields["sha256"]


def _places(home: Path, path: str, relative: str) -> list[Path]:
    """Where a file may be, with the likelier place first."""
    if not path.startswith("/"):  # Written on Windows. Elsewhere a backslash is part of a name.
        if PureWindowsPath(relative).drive:
            return [Path(path)]
        relative = PureWindowsPath(relative).as_posix()
    if os.path.normpath(os.path.join(home, relative)) == path:
        return [Path(path)]
    moved = (home / relative).resolve()
    if not Path(path).is_absolute():
        return [moved]
    return list(dict.fromkeys([moved, Path(path)])) if os.path.isfile(moved) else [Path(path)]


def _entry(fields: dict[str, Any], files: list[SourceFile], kind: Kind) -> Entry:
    if not isinstance(fields["name"], str):
        raise InputTypeError("a record's name is not text")
    start, key, is_removed = fields.get("start_time"), fields.get("key"), "removed" in fields
    if start is not None:
        start = checks.whole_number("a start time", start, 1 - 2**63, 2**63 - 1)
    has_file = "file" in fields
    return Entry(
        fields["name"],
        checks.whole_number("a record's length", fields["length"], 0),
        kind.takes.checked_rate(fields["sample_rate"]),
        files[fields["file"]] if has_file else None,
        checks.whole_number("a record's number", fields["number"], 0) if has_file else 0,
        fingerprint=None if has_file or is_removed else str(fields["fingerprint"]),
        start_time=start,
        removed=is_removed,
        key=(str(key[0]), int(key[1])) if key else None,
        moves=int(fields.get("moves", 0)),
        dropouts=tuple(Dropout(*map(int, dropout)) for dropout in fields.get("dropouts", ())),
    )
