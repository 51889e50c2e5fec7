"""What a stored index holds, read from its manifest and tables. Does not import JAX."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch.data.sound import NOMINAL_RATE
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind, kind_named
from jaxmatch.old_formats.signals import stored_encoder
from jaxmatch.readers.listing import INDEX_MANIFEST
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
    return manifest.with_stable_manifest(
        folder, lambda stored: _rows(folder, stored, stored["segments"])
    )


def describe(folder: Path, check: bool) -> dict[str, Any]:
    """An index's settings and totals. Its files are checked by size, or if `check` in full."""
    return manifest.with_stable_manifest(folder, lambda stored: _facts(folder, stored, check))


def sample_gain(folder: Path, kind: Kind, segments: list[manifest.Listing]) -> float:
    """Work out `Index.sample_gain` from a manifest's segments."""
    sketched = 0
    for listed in segments:
        with tables.distrusting(folder):
            encoder = stored_encoder(kind, listed["encoder"])
            if kind.takes.is_sound:
                length = round((_seconds(folder, kind, listed) or 0) * NOMINAL_RATE)
                sketched += encoder.stream_length(length, NOMINAL_RATE)
            else:
                sketched += encoder.stream_length(listed["samples"], None)
    return sketched / sum(listed["blocks"] * listed["coefficients"] for listed in segments)


def _seconds(folder: Path, kind: Kind, listed: manifest.Listing) -> float | None:
    """Give the duration of a segment's records, or None if none has a sample rate."""
    if "seconds" in listed:
        return listed["seconds"]
    # Format 1 kept no durations in its manifest.
    rows = rows_of(tables.read(folder, listed, kind))
    durations = [row.length / row.sample_rate for row in rows if row.sample_rate]
    return sum(durations) if durations else None


def _totals(folder: Path, kind: Kind, segments: list[manifest.Listing]) -> dict[str, Any]:
    samples = sum(segment["samples"] for segment in segments)
    return {
        "segments": len(segments),
        "records": sum(segment["record_count"] for segment in segments),
        "samples": samples,
        "blocks": sum(segment["blocks"] for segment in segments),
        "sample_gain": round(sample_gain(folder, kind, segments), 1),
        "bytes": sum(part["bytes"] for part in manifest.parts_of(segments)),
    }


def _facts(folder: Path, stored: dict[str, Any], check: bool) -> dict[str, Any]:
    settings, segments = tables.settings_of(folder, stored), stored["segments"]
    for part in manifest.parts_of(segments):
        parts.check(folder, part, 0, None if check else 0)
    kind = kind_named(settings.kind)
    facts = {"format_version": stored["version"], **settings.named()}
    facts |= _totals(folder, kind, segments)
    facts["checksums_verified"] = check
    if kind.takes.is_sound:
        facts["query_length"] = settings.spelled_length
    durations = (_seconds(folder, kind, segment) for segment in segments)
    seconds = [duration for duration in durations if duration is not None]
    return facts | {"duration_seconds": sum(seconds)} if seconds else facts


def _rows(
    folder: Path, stored: dict[str, Any], segments: list[manifest.Listing]
) -> list[RecordRow]:
    kind = kind_named(tables.settings_of(folder, stored).kind)
    return [row for listed in segments for row in rows_of(tables.read(folder, listed, kind))]
