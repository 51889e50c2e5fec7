"""What a stored index holds, read from its manifest and tables. Does not import JAX."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch.kinds import kind_named
from jaxmatch.readers.listing import INDEX_MANIFEST
from jaxmatch.segments.sources import Entry
from jaxmatch.storage import manifest, parts, tables


class RecordRow(NamedTuple):
    """One record of an index.

    Attributes:
        name: What hits call it.
        length: In its own samples, bytes or bases.
        sample_rate: For audio, and for signals that state one.
        file: The absolute path of the file that holds it, if any.
    """

    name: str
    length: int
    sample_rate: float | None
    file: str | None


def holds_an_index(path: Path) -> bool:
    return (path / INDEX_MANIFEST).is_file()


def rows_of(entries: Iterable[Entry]) -> list[RecordRow]:
    return [
        RecordRow(e.name, e.length, e.sample_rate, str(e.file.path) if e.file else None)
        for e in entries
        if not e.removed
    ]


def records(folder: Path) -> list[RecordRow]:
    """The records of the index in `folder`, in order."""
    return manifest.consistently(folder, lambda stored: _rows(folder, stored, stored["segments"]))


def describe(folder: Path, check: bool) -> dict[str, Any]:
    """An index's settings and totals. Its files are checked by size, or if `check` in full."""
    return manifest.consistently(folder, lambda stored: _facts(folder, stored, check))


def totals(segments: list[manifest.Listing]) -> dict[str, Any]:
    samples = sum(segment["samples"] for segment in segments)
    coefficients = sum(segment["blocks"] * segment["coefficients"] for segment in segments)
    return {
        "segments": len(segments),
        "records": sum(segment["record_count"] for segment in segments),
        "samples": samples,
        "blocks": sum(segment["blocks"] for segment in segments),
        "sample_gain": round(samples / coefficients, 1),
        "bytes": sum(part["bytes"] for part in manifest.parts_of(segments)),
    }


def _facts(folder: Path, stored: dict[str, Any], check: bool) -> dict[str, Any]:
    settings, segments = tables.settings_of(folder, stored), stored["segments"]
    for part in manifest.parts_of(segments):
        parts.check(folder, part, 0, None if check else 0)
    facts = {"format_version": stored["version"], **settings.named(), **totals(segments)}
    facts["checksums_verified"] = check
    if settings.encoder_type.needs_rate:
        facts["query_length"] = settings.spelled_length
    seconds = [segment["seconds"] for segment in segments if segment.get("seconds") is not None]
    # Format 1 kept no durations in its manifest.
    older = _rows(folder, stored, [segment for segment in segments if "seconds" not in segment])
    seconds += [row.length / row.sample_rate for row in older if row.sample_rate]
    return facts | {"duration_seconds": sum(seconds)} if seconds else facts


def _rows(
    folder: Path, stored: dict[str, Any], segments: list[manifest.Listing]
) -> list[RecordRow]:
    kind = kind_named(tables.settings_of(folder, stored).kind)
    return [row for listed in segments for row in rows_of(tables.read(folder, listed, kind))]
