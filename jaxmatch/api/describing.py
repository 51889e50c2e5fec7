"""Describe a stored index from its manifest and its tables of records, without importing JAX."""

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
    """Return whether `path` is a folder with an index's manifest in it."""
    return (path / INDEX_MANIFEST).is_file()


def rows_of(entries: Iterable[Entry]) -> list[RecordRow]:
    """Return the public description of each of these records that has not been removed."""
    return [
        RecordRow(e.name, e.length, e.sample_rate, str(e.file.path) if e.file else None)
        for e in entries
        if not e.removed
    ]


def records(folder: Path) -> list[RecordRow]:
    """Return the records of the index in `folder`, in order."""
    return manifest.with_stable_manifest(folder, lambda stored: _stored_records(folder, stored))


def describe(folder: Path, check: bool) -> dict[str, Any]:
    """Return the settings and totals of the index in `folder`, as `jaxmatch info` shows them.

    The sizes of the index's own files are always checked. With `check`, so are their checksums.
    """
    return manifest.with_stable_manifest(folder, lambda stored: _description(folder, stored, check))


def sample_gain(folder: Path, kind: Kind, segments: list[manifest.Listing]) -> float:
    """Compute `Index.sample_gain` from a manifest: the numbers sketched per coefficient stored."""
    sketched = 0
    for segment in segments:
        with tables.distrusting(folder):
            encoder = stored_encoder(kind, segment["encoder"])
            if kind.takes.is_sound:
                length = round((_duration_seconds(folder, kind, segment) or 0) * NOMINAL_RATE)
                sketched += encoder.stream_length(length, NOMINAL_RATE)
            else:
                sketched += encoder.stream_length(segment["samples"], None)
    return sketched / sum(segment["blocks"] * segment["coefficients"] for segment in segments)


def _duration_seconds(folder: Path, kind: Kind, segment: manifest.Listing) -> float | None:
    """Return the total duration of a segment's records, or None if none has a sample rate."""
    if "seconds" in segment:
        return segment["seconds"]
    # Index format 1 kept no durations in its manifest.
    rows = rows_of(tables.read(folder, segment, kind))
    durations = [row.length / row.sample_rate for row in rows if row.sample_rate]
    return sum(durations) if durations else None


def _totals(folder: Path, kind: Kind, segments: list[manifest.Listing]) -> dict[str, Any]:
    """Return the counts and sizes of an index, summed over its segments."""
    samples = sum(segment["samples"] for segment in segments)
    return {
        "segments": len(segments),
        "records": sum(segment["record_count"] for segment in segments),
        "samples": samples,
        "blocks": sum(segment["blocks"] for segment in segments),
        "sample_gain": round(sample_gain(folder, kind, segments), 1),
        "bytes": sum(part["bytes"] for part in manifest.parts_of(segments)),
    }


def _description(folder: Path, stored: dict[str, Any], check: bool) -> dict[str, Any]:
    """Do the work of `describe`, for one version `stored` of the manifest."""
    settings = tables.settings_of(folder, stored)
    segments = stored["segments"]
    for part in manifest.parts_of(segments):
        parts.check(folder, part, stop=None if check else 0)  # With 0, no bytes are hashed.
    kind = kind_named(settings.kind)
    facts = {"format_version": stored["version"], **settings.named()}
    facts |= _totals(folder, kind, segments)
    facts["checksums_verified"] = check
    if kind.takes.is_sound:
        facts["query_length"] = settings.spelled_length
    durations = (_duration_seconds(folder, kind, segment) for segment in segments)
    seconds = [duration for duration in durations if duration is not None]
    return facts | {"duration_seconds": sum(seconds)} if seconds else facts


def _stored_records(folder: Path, stored: dict[str, Any]) -> list[RecordRow]:
    """Read the records of every segment that the manifest `stored` lists."""
    segments = stored["segments"]
    kind = kind_named(tables.settings_of(folder, stored).kind)
    return [row for segment in segments for row in rows_of(tables.read(folder, segment, kind))]
