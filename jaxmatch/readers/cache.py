"""What was learnt by decoding a large file, kept in the user's cache folder for the next process.

An entry is keyed by the file's place, size, times and inode, so a changed file never meets a stale
one. The cache is only ever a short cut: any failure to read or write it is passed over.
"""

import contextlib
import hashlib
import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxmatch.errors import InputError
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.spool import Spool, SpooledArray

_REVISION = 4
"""Part of every key. Raise it when a reader changes what it gives, to retire the old entries."""


_MOST_BYTES = 8 * 10**9
"""Bytes in the whole cache. Room for two human genomes, at a byte a base, and no more."""


_LEAST_FILE_BYTES = 1 << 19
"""Bytes. A smaller file is quick to decode again, and a folder of them would flood the cache."""

_LEAST_COPY_BYTES = 1 << 23
"""Bytes of decoded samples. A smaller copy would save too little time to be worth its disk."""

_ENTRY = re.compile(r"[0-9a-f]{64}(\.\w+\.part)?")


def is_caching_on() -> bool:
    """Return whether caches on disk may be read and written: true unless `JAXMATCH_CACHE` is 0."""
    return os.environ.get("JAXMATCH_CACHE") != "0"


def remembered(request: Request, topic: str, work_out: Callable[[], Any]) -> Any:
    """`work_out()`, from the cache if it is there. It must be small, and fit for JSON.

    `topic` tells apart the entries of one file. A cached tuple comes back as a list.
    """
    entry = _entry(request, topic)
    if entry is None:
        return work_out()
    with contextlib.suppress(OSError, ValueError):
        result = json.loads(entry.read_bytes())
        os.utime(entry)
        return result
    result = work_out()
    if request.keeps:
        _write(entry, [json.dumps(result).encode()], 0)
    return result


def decoded_copy(request: Request, topic: str, decode: Callable[[], list[Track]]) -> list[Track]:
    """The tracks that `decode` spools, from a copy in the cache if there is one."""
    entry = _entry(request, f"{topic} {request.columns}" + " as rows" * request.as_rows)
    if entry is None:
        return decode()
    with contextlib.suppress(OSError, ValueError, TypeError):
        return _read_copy(entry)
    tracks = decode()
    size = sum(track.data.dtype.itemsize * math.prod(track.data.shape) for track in tracks)
    if request.keeps and _LEAST_COPY_BYTES <= size <= _MOST_BYTES:
        _write(entry, _serialized(tracks), size)
    return tracks


def _serialized(tracks: list[Track]) -> Iterator[bytes]:
    """A line of JSON that describes the tracks, and then their values."""
    rows = [[data.shape, data.dtype.str, rate, start, name] for data, rate, start, name in tracks]
    yield json.dumps(rows).encode() + b"\n"
    for track in tracks:
        yield from (piece.tobytes() for piece in track.data.pieces())


def _read_copy(entry: Path) -> list[Track]:
    file = entry.open("rb")
    spool, tracks = Spool(file), []
    rows, offset = json.loads(file.readline()), file.tell()
    for shape, dtype, rate, start, name in rows:
        data = SpooledArray(spool, offset, tuple(shape), dtype)
        tracks.append(Track(data, rate, start, name))
        offset += data.dtype.itemsize * math.prod(shape)
    if offset != os.fstat(file.fileno()).st_size:
        raise InputError("the copy is cut short")
    os.utime(entry)
    return tracks


def _entry(request: Request, topic: str) -> Path | None:
    """Where the entry would be. None for a small file, a query, or a user with no cache folder."""
    if not is_caching_on():
        return None
    status = request.path.stat()
    if status.st_size < _LEAST_FILE_BYTES or request.is_query:
        return None
    stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
    key = hashlib.sha256(ascii((_REVISION, topic, request.path.resolve(), stamp)).encode())
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "jaxmatch-decoded"
        if request.keeps:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        owner = folder.stat()
    except (OSError, RuntimeError):
        return None
    is_private = os.name != "posix" or (owner.st_uid == os.getuid() and not owner.st_mode & 0o077)
    return folder / key.hexdigest() if is_private else None


def _write(entry: Path, pieces: Iterable[bytes], size: int) -> None:
    """Write an entry whole or not at all, and only if that leaves most of the free space."""
    with contextlib.suppress(OSError):
        # Listing the folder is slow, so only one small entry in 256 prompts it.
        if size or entry.name.startswith("00"):
            _make_room(entry.parent, size)
        if size > shutil.disk_usage(entry.parent).free / 4:
            return
        handle, part = tempfile.mkstemp(".part", f"{entry.name}.", entry.parent)
        try:
            with open(handle, "wb") as file:
                file.writelines(pieces)
            os.replace(part, entry)
        finally:
            Path(part).unlink(missing_ok=True)


def _make_room(folder: Path, size: int) -> None:
    """Remove the entries that were used longest ago, until `size` more bytes fit."""
    entries = [(path.stat(), path) for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        size += status.st_size
        if size > _MOST_BYTES:
            path.unlink(missing_ok=True)
