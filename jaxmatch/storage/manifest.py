"""The manifest of a stored index, and checks of the files that it lists. Does not import JAX."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from jaxmatch.readers.listing import INDEX_MANIFEST

FORMAT, VERSION = "jaxmatch index", 1
SUFFIXES = {"sketch": ".npy", "records": ".json"}
SEGMENT_NAME = re.compile(r"[0-9a-f]{32}")

_LARGEST_MANIFEST = 2**28


class DamagedIndexError(ValueError):
    """A stored index that cannot be trusted."""

    def __init__(self, folder: Path, fault: str) -> None:
        super().__init__(
            f"the index {str(folder)!r} is damaged: {fault}. Restore it, or index the data again"
        )


def encode(settings: dict[str, Any], segments: list[dict[str, Any]]) -> bytes:
    """The bytes of a manifest."""
    body = {"format": FORMAT, "version": VERSION, "settings": settings, "segments": segments}
    return json.dumps({**body, "checksum": _checksum(body)}, indent=1).encode()


def read(folder: Path) -> dict[str, Any]:
    """The manifest in `folder`, if it is whole and of a version that this release reads."""
    path = folder / INDEX_MANIFEST
    if not folder.exists():
        raise FileNotFoundError(f"there is no index at {str(folder)!r}: no such folder")
    if not path.is_file():
        raise ValueError(f"{str(folder)!r} is not an index: its {INDEX_MANIFEST} is missing")
    if path.stat().st_size > _LARGEST_MANIFEST:
        raise DamagedIndexError(folder, f"{INDEX_MANIFEST} is too large to be a manifest")
    try:
        body = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise DamagedIndexError(folder, f"{INDEX_MANIFEST} is not JSON ({error})") from None
    if not isinstance(body, dict) or body.get("format") != FORMAT:
        raise DamagedIndexError(folder, f"{INDEX_MANIFEST} is not a jaxmatch manifest")
    if body.get("version") != VERSION:
        raise ValueError(
            f"the index {str(folder)!r} has format version {body.get('version')!r}, and this "
            f"release reads up to version {VERSION}: upgrade jaxmatch"
        )
    if body.pop("checksum", None) != _checksum(body):
        raise DamagedIndexError(folder, f"{INDEX_MANIFEST} does not match its checksum")
    if not _is_well_formed(body):
        raise DamagedIndexError(
            folder, f"{INDEX_MANIFEST} lacks a field, or has one of a wrong type"
        )
    return body


def describe(path: Path) -> dict[str, Any]:
    """A file's size and checksum, as the manifest lists them."""
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {"bytes": path.stat().st_size, "sha256": digest}


def check_files(folder: Path, segment: dict[str, Any], contents: bool) -> None:
    """Raise unless a segment's files are there at their sizes and, if `contents`, unchanged."""
    for part, suffix in SUFFIXES.items():
        path, listed = folder / (segment["name"] + suffix), segment[part]
        if not path.is_file():
            raise DamagedIndexError(folder, f"{path.name} is missing")
        if (size := path.stat().st_size) != listed["bytes"]:
            raise DamagedIndexError(folder, f"{path.name} has {size} bytes, not {listed['bytes']}")
        if contents and describe(path) != listed:
            raise DamagedIndexError(folder, f"{path.name} does not match its checksum")


def _checksum(body: dict[str, Any]) -> str:
    text = json.dumps(body, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _is_well_formed(body: dict[str, Any]) -> bool:
    counts = ("record_count", "samples", "blocks", "coefficients", "overlap")
    try:
        return (
            isinstance(body["settings"]["kind"], str)
            and len(body["segments"]) > 0
            and all(
                SEGMENT_NAME.fullmatch(segment["name"])
                and all(type(segment[key]) is int and 0 <= segment[key] < 2**63 for key in counts)
                and all(type(segment[part]["bytes"]) is int for part in SUFFIXES)
                and 0 < segment["blocks"] * segment["coefficients"] < segment["sketch"]["bytes"]
                for segment in body["segments"]
            )
        )
    except (KeyError, TypeError):
        return False
