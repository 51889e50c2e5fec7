"""Unnamed temporary files that give random access to data that can only be decoded forwards."""

import contextlib
import math
import os
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Request

_SHARED_BYTES = 1 << 28
"""Bytes after which a new spool is begun.

Files share a spool to save descriptors, but its disk comes back only when all its arrays are gone.
"""


_writing = threading.Lock()
_current: "weakref.WeakValueDictionary[int, Spool]" = weakref.WeakValueDictionary()


def _renew_lock() -> None:
    """Give a forked child a lock of its own, as the thread that held the parent's is not there."""
    global _writing
    _writing = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class Spool:
    """An append-only temporary file, or else `file`. It closes when the last array in it goes."""

    def __init__(self, file: IO[bytes] | None = None) -> None:
        self.size = 0
        self._file = file or tempfile.TemporaryFile()  # noqa: SIM115
        self._seeking = threading.Lock()
        # It stays open at exit, since an exit handler may still search what it holds.
        weakref.finalize(self, self._file.close).atexit = False

    def append(self, data: bytes) -> None:
        with self._seeking, needing_room():
            self._file.seek(self.size)
            self._file.write(data)
            self._file.flush()
            self.size += len(data)

    def read_into(self, out: np.ndarray, offset: int) -> None:
        if hasattr(os, "preadv"):
            # A forked worker shares the file's position with its parent, so leave that alone.
            wanted = out.reshape(-1).view(np.uint8).data
            while wanted and (count := os.preadv(self._file.fileno(), [wanted[: 2**30]], offset)):
                wanted, offset = wanted[count:], offset + count
            missing = len(wanted)
        else:
            with self._seeking:
                self._file.seek(offset)
                missing = out.nbytes - self._file.readinto(out.data)  # type: ignore[attr-defined]
        if missing:
            raise OSError("a decoded copy of the data was cut short while in use: try again")


@contextlib.contextmanager
def needing_room() -> Iterator[None]:
    """Explain a failure to write a temporary file."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write its decoded copy to {tempfile.gettempdir()} "
            f"({error.strerror}): set TMPDIR to a folder with room"
        ) from error


@contextlib.contextmanager
def borrow_spool() -> Iterator[Spool]:
    """Lend a spool to one writer at a time, so that what it appends is contiguous."""
    with _writing:
        # Keyed by process, so that a forked child never appends to its parent's file.
        spool = _current.get(os.getpid())
        if spool is None or spool.size >= _SHARED_BYTES:
            spool = _current[os.getpid()] = Spool()
        yield spool


class SpooledArray(RangedArray):
    """An array that starts `offset` bytes into a spool. It pickles as its values."""

    def __init__(self, spool: Spool, offset: int, shape: tuple[int, ...], dtype: Any) -> None:
        super().__init__(shape, np.dtype(dtype))
        self._spool = spool
        self._offset = offset

    def _read(self, start: int, stop: int) -> np.ndarray:
        out = np.empty((stop - start, *self.shape[1:]), self.dtype)
        row_bytes = self.dtype.itemsize * math.prod(self.shape[1:])
        self._spool.read_into(out, self._offset + start * row_bytes)
        return out

    def __reduce__(self) -> tuple[Any, ...]:
        return spooled, ([self[:]], self.dtype, self.shape[1:])


def spooled(
    pieces: Iterable[np.ndarray],
    dtype: Any,
    row: tuple[int, ...] = (),
    request: Request | None = None,
) -> SpooledArray:
    """Join `(k, *row)` pieces into an array of `dtype`, within any limit of the `request`."""
    dtype = np.dtype(dtype).newbyteorder("=")
    with borrow_spool() as spool:
        offset, length = spool.size, 0
        for piece in pieces:
            length += len(piece)
            if request:
                request.check_size(length * math.prod(row))
            spool.append(piece.astype(dtype, copy=False).tobytes())
    return SpooledArray(spool, offset, (length, *row), dtype)
