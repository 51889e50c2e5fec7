"""A cache on disk of what was learnt by decoding large files, so that the next process need not.

An entry is either a small JSON value (`remembered`) or a copy of a file's decoded samples
(`decoded_copy`). Its name is a hash of the file's path, size, times and inode, so a changed file
never meets a stale entry. When the cache is full, the least recently used entries are removed.

The cache only saves time, so any failure to read or write it is ignored. It is in the user's cache
folder, and `JAXMATCH_CACHE=0` turns it off.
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
from jaxmatch.switches import Switch, user_cache_folder

_REVISION = 4
"""Part of every key. Raise it when a reader changes what it gives, to retire the old entries."""

_MAX_CACHE_BYTES = 8 * 10**9
"""The size of the whole cache: room for two human genomes, at a byte a base, and no more."""

_MIN_FILE_BYTES = 1 << 19
"""The smallest file that gets entries.

A smaller one is quick to decode again, and a folder of them would flood the cache.
"""

_MIN_COPY_BYTES = 1 << 23
"""The smallest decoded copy that is kept. A smaller one saves too little time for its disk."""

_MAX_FREE_SPACE_FRACTION = 0.25
"""The largest fraction of the disk's free space that one entry may take."""

_ENTRY_NAME = re.compile(r"[0-9a-f]{64}(\.\w+\.part)?")
"""The name of an entry, whole or partly written. No other file is ever removed."""


def remembered(request: Request, topic: str, compute: Callable[[], Any]) -> Any:
    """Return `compute()`, or its cached result for this file.

    Args:
        request: The file. A new result is stored only if `request.keeps` is set.
        topic: A label that tells apart the entries of one file.
        compute: Computes a small value that JSON can hold. A cached tuple comes back as a list.
    """
    entry = _entry_path(request, topic)
    if entry is None:
        return compute()
    with contextlib.suppress(OSError, ValueError):
        result = json.loads(entry.read_bytes())
        os.utime(entry)  # Marks it as recently used.
        return result
    result = compute()
    if request.keeps:
        _write_entry(entry, [json.dumps(result).encode()], size=0)
    return result


def decoded_copy(request: Request, topic: str, decode: Callable[[], list[Track]]) -> list[Track]:
    """Return the tracks that `decode()` gives, or a cached copy of them.

    `topic` is a label that tells apart the ways of decoding one file. A new copy is stored only if
    `request.keeps` is set.
    """
    topic = f"{topic} {request.columns}"
    if request.as_rows:
        topic += " as rows"
    entry = _entry_path(request, topic)
    if entry is None:
        return decode()
    with contextlib.suppress(OSError, ValueError, TypeError):
        return _read_copy(entry)
    tracks = decode()
    size = sum(track.data.dtype.itemsize * math.prod(track.data.shape) for track in tracks)
    if request.keeps and _MIN_COPY_BYTES <= size <= _MAX_CACHE_BYTES:
        _write_entry(entry, _serialize(tracks), size)
    return tracks


def _serialize(tracks: list[Track]) -> Iterator[bytes]:
    """Yield the bytes of a decoded copy: a line of JSON about the tracks, then their samples."""
    header = [
        [track.data.shape, track.data.dtype.str, track.sample_rate, track.start_time, track.name]
        for track in tracks
    ]
    yield json.dumps(header).encode() + b"\n"
    for track in tracks:
        yield from (piece.tobytes() for piece in track.data.pieces())


def _read_copy(entry: Path) -> list[Track]:
    """Open what `_serialize` wrote, as tracks that read their samples from the entry's file."""
    file = entry.open("rb")
    spool = Spool(file)
    header = json.loads(file.readline())
    offset = file.tell()
    tracks = []
    for shape, dtype, sample_rate, start_time, name in header:
        data = SpooledArray(spool, offset, tuple(shape), dtype)
        tracks.append(Track(data, sample_rate, start_time, name))
        offset += data.dtype.itemsize * math.prod(shape)
    if offset != os.fstat(file.fileno()).st_size:
        raise InputError("the copy is cut short")
    os.utime(entry)  # Marks it as recently used.
    return tracks


def _entry_path(request: Request, topic: str) -> Path | None:
    """Return where a file's entry belongs, whether or not it exists.

    Returns None if the cache is off, the file is small or a query, or there is no usable folder.
    """
    if not Switch.CACHE.is_on:
        return None
    status = request.path.stat()
    if status.st_size < _MIN_FILE_BYTES or request.is_query:
        return None
    stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
    key = hashlib.sha256(ascii((_REVISION, topic, request.path.resolve(), stamp)).encode())
    folder = _private_folder(create=request.keeps)
    return None if folder is None else folder / key.hexdigest()


def _private_folder(create: bool) -> Path | None:
    """Return the cache's folder, or None if it is missing or is open to other users."""
    try:
        folder = user_cache_folder() / "jaxmatch-decoded"
        if create:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # `Path.home` raises RuntimeError if there is no home.
        return None
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        return None
    return folder


def _write_entry(entry: Path, pieces: Iterable[bytes], size: int) -> None:
    """Write an entry whole or not at all, and only if that leaves most of the free space.

    `size` is the number of bytes to make room for, or 0 for an entry that is too small to matter.
    """
    with contextlib.suppress(OSError):
        # Listing the folder is slow, so only one small entry in 256 prompts it.
        if size or entry.name.startswith("00"):
            _make_room(entry.parent, size)
        if size > shutil.disk_usage(entry.parent).free * _MAX_FREE_SPACE_FRACTION:
            return
        handle, part = tempfile.mkstemp(".part", f"{entry.name}.", entry.parent)
        try:
            with open(handle, "wb") as file:
                file.writelines(pieces)
            os.replace(part, entry)
        finally:
            Path(part).unlink(missing_ok=True)


def _make_room(folder: Path, size: int) -> None:
    """Remove the least recently used entries, until `size` more bytes fit."""
    statuses = {path: path.stat() for path in folder.iterdir() if _ENTRY_NAME.fullmatch(path.name)}
    newest_first = sorted(statuses, key=lambda path: -statuses[path].st_mtime_ns)
    total = size
    for path in newest_first:
        total += statuses[path].st_size
        if total > _MAX_CACHE_BYTES:
            path.unlink(missing_ok=True)
