"""The manifest of a stored index, which alone says what it holds. Does not import JAX."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from jaxmatch.errors import InputError
from jaxmatch.readers.listing import INDEX_DRAFT, INDEX_MANIFEST
from jaxmatch.spelling import suggestion
from jaxmatch.storage.parts import DamagedIndexError, Part

FORMAT = "jaxmatch index"
VERSION = 2
"""The format that is written. Each earlier one is still read, through a migration."""

SEGMENT_NAME = re.compile(r"[0-9a-f]{32}")
FILE_NAME = re.compile(SEGMENT_NAME.pattern + r"\.(npy|json|partial)")

Listing = dict[str, Any]
"""What a manifest says of one segment."""


_LARGEST_MANIFEST = 2**28
"""Bytes. A manifest takes kilobytes a segment, so a larger file is refused, and not parsed."""

_COUNTS = ("record_count", "samples", "blocks", "coefficients", "overlap", "origin")
_T = TypeVar("_T")


def encode(settings: dict[str, Any], segments: list[Listing], history: Iterable[str] = ()) -> bytes:
    """The bytes of a manifest."""
    names = dict.fromkeys([*history, *(segment["name"] for segment in segments)])
    body = {"format": FORMAT, "version": VERSION, "settings": settings, "segments": segments}
    body["history"] = list(names)
    return json.dumps({**body, "checksum": checksum(body)}, indent=1).encode()


def read(folder: Path, name: str = INDEX_MANIFEST) -> dict[str, Any]:
    """The manifest in `folder`, if it is whole, in today's form whatever its `version`."""
    path = folder / name
    if not folder.exists():
        advice = suggestion(str(folder), map(str, _indexes_in(folder.parent)))
        raise FileNotFoundError(f"there is no index at {str(folder)!r}: no such folder{advice}")
    if not folder.is_dir():
        if os.path.isfile(folder.parent / INDEX_MANIFEST):
            advice = f"give the folder that holds it, {str(folder.parent)!r}"
        else:
            advice = (
                "an index is a folder, which `jaxmatch index` or Index.save writes. To search a "
                "file that has no index, use find"
            )
        raise InputError(f"{str(folder)!r} is not an index, but a file: {advice}")
    if not path.is_file():
        is_begun = (folder / INDEX_DRAFT).exists()
        advice = "; its build is not finished, and the same command goes on with it" * is_begun
        raise InputError(f"{str(folder)!r} is not an index: its {name} is missing{advice}")
    if path.stat().st_size > _LARGEST_MANIFEST:
        raise DamagedIndexError(folder, f"{name} is too large to be a manifest")
    try:
        body = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise DamagedIndexError(folder, f"{name} is not JSON ({error})") from None
    if not isinstance(body, dict) or body.get("format") != FORMAT:
        raise DamagedIndexError(folder, f"{name} is not a jaxmatch manifest")
    if body.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"the index {str(folder)!r} has format version {body.get('version')!r}, and this "
            f"release reads up to version {VERSION}: upgrade jaxmatch"
        )
    if body.pop("checksum", None) != checksum(body):
        raise DamagedIndexError(folder, f"{name} does not match its checksum")
    try:
        body = _from_version_1(body) if body["version"] == 1 else body
        if _is_well_formed(body):
            return body
    except (KeyError, TypeError):
        pass
    raise DamagedIndexError(folder, f"{name} lacks a field, or has one of a wrong type")


def _indexes_in(folder: Path) -> list[Path]:
    """List the indexes directly inside a folder, or none if it cannot be read."""
    try:
        return [path for path in folder.iterdir() if os.path.isfile(path / INDEX_MANIFEST)]
    except OSError:
        return []


def consistently(folder: Path, work: Callable[[dict[str, Any]], _T]) -> _T:
    """`work(manifest)`, begun again if a writer takes away files that it had listed.

    Readers take no lock, so they never wait, and need no right to write.
    """
    stored = read(folder)
    while True:
        try:
            return work(stored)
        except (DamagedIndexError, OSError):
            earlier, stored = stored, read(folder)
            if stored == earlier:
                raise


def parts_of(segments: Iterable[Listing]) -> list[Part]:
    """Every file of these segments."""
    return [part for segment in segments for part in (*segment["sketch"], segment["records"])]


def _from_version_1(body: dict[str, Any]) -> dict[str, Any]:
    """A manifest of version 1 in today's form. It has two files a segment, with a checksum each."""

    def part(name: str, listed: dict[str, Any]) -> Part:
        size = listed["bytes"]
        return {"file": name, "bytes": size, "stripe": size, "sha256": [listed["sha256"]]}

    segments = [
        {
            **old,
            "origin": 0,
            "sketch": [{**part(f"{old['name']}.npy", old["sketch"]), "blocks": old["blocks"]}],
            "records": part(f"{old['name']}.json", old["records"]),
        }
        for old in body["segments"]
    ]
    return {**body, "segments": segments, "history": [segment["name"] for segment in segments]}


def checksum(body: dict[str, Any]) -> str:
    """The SHA-256 of a manifest's fields, whatever their order and spacing."""
    text = json.dumps(body, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _is_well_formed(body: dict[str, Any]) -> bool:
    segments, history = body["segments"], set(body["history"])
    return (
        isinstance(body["settings"]["kind"], str)
        and 0 < len(segments) == len({segment["name"] for segment in segments} & history)
        and all(map(SEGMENT_NAME.fullmatch, body["history"]))
        and all(
            all(_is_count(segment[key]) for key in _COUNTS)
            and isinstance(segment.get("seconds") or 0.0, float)
            and segment["blocks"] == sum(share["blocks"] for share in segment["sketch"]) > 0
            and all(
                _is_count(share["blocks"])
                and 0 < share["blocks"] * segment["coefficients"] < share["bytes"]
                for share in segment["sketch"]
            )
            for segment in segments
        )
        and all(
            FILE_NAME.fullmatch(part["file"])
            and _is_count(part["bytes"])
            and _is_count(part["stripe"] - 1)
            and len(part["sha256"]) == -(-part["bytes"] // part["stripe"])
            for part in parts_of(segments)
        )
    )


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**63
