"""Reading and writing the manifest: the JSON file that says what a stored index holds.

Beside its `format`, `version` and `checksum`, a manifest has three fields:

- `settings`: what the index was built to find.
- `segments`: a listing for each segment, which is the records and sketch of one build or addition.
  It names one file of `records`, and the `sketch` files, one for each host that wrote a share.
- `history`: the name of every segment that the index has ever held.

The draft of an unfinished build has the same form. This module does not import JAX.
"""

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


_MAX_MANIFEST_BYTES = 2**28
"""Bytes. A manifest takes kilobytes a segment, so a larger file is refused, and not parsed."""

_COUNT_FIELDS = ("record_count", "samples", "blocks", "coefficients", "overlap", "origin")
"""The fields of a listing that must be whole numbers, and not negative."""

_T = TypeVar("_T")


def encode(settings: dict[str, Any], segments: list[Listing], history: Iterable[str] = ()) -> bytes:
    """Return the bytes of a manifest. Its history is `history` plus any new segments."""
    names = dict.fromkeys([*history, *(segment["name"] for segment in segments)])
    body = {
        "format": FORMAT,
        "version": VERSION,
        "settings": settings,
        "segments": segments,
        "history": list(names),
    }
    return json.dumps({**body, "checksum": checksum(body)}, indent=1).encode()


def read(folder: Path, name: str = INDEX_MANIFEST) -> dict[str, Any]:
    """Return the manifest in `folder`, checked, and migrated to the current format's fields.

    Its `version` stays as it was stored. Pass `name=INDEX_DRAFT` to read the draft instead.

    Raises:
        FileNotFoundError: If there is no such folder.
        InputError: If the folder is not an index, is damaged, or is of a later format.
    """
    _check_present(folder, name)
    body = _verified_json(folder, name)
    try:
        if body["version"] == 1:
            body = _from_version_1(body)
        if _is_well_formed(body):
            return body
    except (KeyError, TypeError):
        pass
    raise DamagedIndexError(folder, f"{name} lacks a field, or has one of a wrong type")


def _check_present(folder: Path, name: str) -> None:
    """Raise, with advice on the likely mistake, unless `folder` holds a file called `name`."""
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
    if not (folder / name).is_file():
        advice = ""
        if (folder / INDEX_DRAFT).exists():
            advice = "; its build is not finished, and the same command goes on with it"
        raise InputError(f"{str(folder)!r} is not an index: its {name} is missing{advice}")


def _verified_json(folder: Path, name: str) -> dict[str, Any]:
    """Parse a manifest, and check its format, version and checksum. Return it less the checksum."""
    path = folder / name
    if path.stat().st_size > _MAX_MANIFEST_BYTES:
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
    return body


def _indexes_in(folder: Path) -> list[Path]:
    """List the indexes directly inside a folder, or none if it cannot be read."""
    try:
        return [path for path in folder.iterdir() if os.path.isfile(path / INDEX_MANIFEST)]
    except OSError:
        return []


def with_stable_manifest(folder: Path, work: Callable[[dict[str, Any]], _T]) -> _T:
    """Return `work(manifest)`, trying again if it fails because a writer changed the index.

    Readers take no lock, so they never wait, and need no right to write. The price is that a
    writer may remove files that the manifest listed when it was read.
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
    """Return the description of every file that these segments list."""
    return [part for segment in segments for part in (*segment["sketch"], segment["records"])]


def _from_version_1(body: dict[str, Any]) -> dict[str, Any]:
    """Migrate a manifest of version 1, which has two files a segment, with one checksum each."""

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
    """Return the SHA-256 of a manifest's fields, whatever their order and spacing."""
    text = json.dumps(body, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _is_well_formed(body: dict[str, Any]) -> bool:
    """Return whether a manifest's fields have the right types, and agree with each other.

    A missing field, or one of the wrong shape, may raise KeyError or TypeError instead.
    """
    segments = body["segments"]
    names = {segment["name"] for segment in segments}
    return (
        isinstance(body["settings"]["kind"], str)
        and 0 < len(names) == len(segments)
        and names <= set(body["history"])
        and all(map(SEGMENT_NAME.fullmatch, body["history"]))
        and all(map(_is_valid_listing, segments))
        and all(map(_is_valid_part, parts_of(segments)))
    )


def _is_valid_listing(segment: Listing) -> bool:
    """Return whether a segment's counts are valid, and its sketch files can hold its blocks."""
    shares = segment["sketch"]
    return (
        all(_is_count(segment[field]) for field in _COUNT_FIELDS)
        and isinstance(segment.get("seconds") or 0.0, float)
        and segment["blocks"] == sum(share["blocks"] for share in shares) > 0
        and all(
            _is_count(share["blocks"])
            and 0 < share["blocks"] * segment["coefficients"] < share["bytes"]
            for share in shares
        )
    )


def _is_valid_part(part: Part) -> bool:
    """Return whether a file has a name of jaxmatch's own form, and a checksum for each stripe."""
    return (
        FILE_NAME.fullmatch(part["file"]) is not None
        and _is_count(part["bytes"])
        and _is_count(part["stripe"] - 1)  # A stripe has at least one byte.
        and len(part["sha256"]) == -(-part["bytes"] // part["stripe"])
    )


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**63
