"""The files that a manifest lists. Each stripe has a checksum, so a host checks only its share."""

import hashlib
from pathlib import Path
from typing import Any

from jaxmatch.errors import InputError

Part = dict[str, Any]
"""`file`, its size in `bytes`, the bytes in a `stripe`, and the `sha256` of each stripe."""


_MOST_STRIPES = 64
"""Stripes in a file. With more, a host reads less beyond its share, but the manifest grows."""

_LEAST_STRIPE_BYTES = 2**13
"""Bytes. It keeps a stripe's checksum, of 64 characters, under 1 % of the stripe."""

_HASHED_AT_ONCE = 2**20
"""Bytes read at a time, so that a stripe of any size takes little memory."""


class DamagedIndexError(InputError):
    """A stored index that cannot be trusted."""

    def __init__(self, folder: Path, fault: str) -> None:
        super().__init__(
            f"the index {str(folder)!r} is damaged: {fault}. Restore it, or index the data again"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickling would call `__init__` with the message alone.
        return InputError, self.args


def describe(path: Path) -> Part:
    """A file as the manifest lists it."""
    size = path.stat().st_size
    stripe = max(-(-size // _MOST_STRIPES), _LEAST_STRIPE_BYTES)
    digests = [_digest(path, start, stripe) for start in range(0, size, stripe)]
    return {"file": path.name, "bytes": size, "stripe": stripe, "sha256": digests}


def check(folder: Path, part: Part, start: int = 0, stop: int | None = None) -> None:
    """Raise unless a file is there at its size, and is unchanged from byte `start` to `stop`."""
    path, stripe = folder / part["file"], part["stripe"]
    try:
        if not path.is_file():
            raise FileNotFoundError
        if (size := path.stat().st_size) != part["bytes"]:
            raise DamagedIndexError(folder, f"{path.name} has {size} bytes, not {part['bytes']}")
        for number in range(start // stripe, -(-(size if stop is None else stop) // stripe)):
            if _digest(path, number * stripe, stripe) != part["sha256"][number]:
                raise DamagedIndexError(folder, f"{path.name} does not match its checksum")
    except FileNotFoundError:
        raise DamagedIndexError(folder, f"{path.name} is missing") from None


def _digest(path: Path, start: int, count: int) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        file.seek(start)
        while piece := file.read(min(count, _HASHED_AT_ONCE)):
            digest.update(piece)
            count -= len(piece)
    return digest.hexdigest()
