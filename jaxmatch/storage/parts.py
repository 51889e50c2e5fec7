"""Checksums for the files of a stored index. The manifest's description of a file is a "part".

A file is divided into equal byte ranges, called stripes, with a checksum each. A host that loads
only its own share of a sketch then has to read and verify only the stripes that hold that share.
"""

import hashlib
from pathlib import Path
from typing import Any

from jaxmatch.errors import InputError

Part = dict[str, Any]
"""A file's name (`file`), size (`bytes`), stripe size (`stripe`) and stripe digests (`sha256`).

A file of sketches also has the number of `blocks` that it holds.
"""


_MAX_STRIPES = 64
"""Stripes in a file. With more, a host reads less beyond its share, but the manifest grows."""

_MIN_STRIPE_BYTES = 2**13
"""Bytes. It keeps a stripe's checksum, of 64 characters, under 1 % of the stripe."""

_BYTES_PER_READ = 2**20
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
    """Hash a file, and return its description for the manifest."""
    size = path.stat().st_size
    stripe = max(-(-size // _MAX_STRIPES), _MIN_STRIPE_BYTES)
    digests = [_digest(path, start, stripe) for start in range(0, size, stripe)]
    return {"file": path.name, "bytes": size, "stripe": stripe, "sha256": digests}


def check(folder: Path, part: Part, start: int = 0, stop: int | None = None) -> None:
    """Raise `DamagedIndexError` unless a file exists, has its listed size, and is unchanged.

    Only the stripes that overlap bytes `[start, stop)` are hashed; by default, all of them.
    """
    path = folder / part["file"]
    stripe = part["stripe"]
    try:
        if not path.is_file():
            raise FileNotFoundError
        if (size := path.stat().st_size) != part["bytes"]:
            raise DamagedIndexError(folder, f"{path.name} has {size} bytes, not {part['bytes']}")
        if stop is None:
            stop = size
        for number in range(start // stripe, -(-stop // stripe)):
            if _digest(path, number * stripe, stripe) != part["sha256"][number]:
                raise DamagedIndexError(folder, f"{path.name} does not match its checksum")
    except FileNotFoundError:
        raise DamagedIndexError(folder, f"{path.name} is missing") from None


def _digest(path: Path, start: int, count: int) -> str:
    """Return the SHA-256 of up to `count` bytes of a file, from byte `start`."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        file.seek(start)
        while chunk := file.read(min(count, _BYTES_PER_READ)):
            digest.update(chunk)
            count -= len(chunk)
    return digest.hexdigest()
