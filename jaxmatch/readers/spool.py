"""Give random access to data that can only be decoded from start to end.

Such data is decoded once and appended to a "spool", which is an unnamed temporary file. A
`SpooledArray` then reads ranges of it. Many arrays share a spool, which is closed, and so deleted,
when the last of them is garbage collected.
"""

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

_MAX_SHARED_BYTES = 1 << 28
"""Bytes after which a new spool is begun.

Files share a spool to save descriptors, but its disk comes back only when all its arrays are gone.
"""


_MAX_READ_BYTES = 2**30
"""The most bytes asked for in one system call."""

_writer_lock = threading.Lock()
_spool_by_process: "weakref.WeakValueDictionary[int, Spool]" = weakref.WeakValueDictionary()


def _renew_lock() -> None:
    """Give a forked child a lock of its own, as the thread that held the parent's is not there."""
    global _writer_lock
    _writer_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class Spool:
    """An append-only file that is closed when the last array in it is garbage collected.

    It is a new temporary file, unless an open `file` is given, such as an entry of the cache.
    """

    def __init__(self, file: IO[bytes] | None = None) -> None:
        self.size = 0
        self._file = file or tempfile.TemporaryFile()  # noqa: SIM115
        self._seek_lock = threading.Lock()
        # It stays open at exit, since an exit handler may still search what it holds.
        weakref.finalize(self, self._file.close).atexit = False

    def append(self, data: bytes) -> None:
        """Write bytes at the end, and flush them so that they can be read at once."""
        with self._seek_lock, explaining_write_errors():
            self._file.seek(self.size)
            self._file.write(data)
            self._file.flush()
            self.size += len(data)

    def read_into(self, out: np.ndarray, offset: int) -> None:
        """Fill the contiguous array `out` with the bytes that start at `offset`."""
        if hasattr(os, "preadv"):
            # A forked worker shares the file's position with its parent, so leave that alone.
            unfilled = out.reshape(-1).view(np.uint8).data
            while unfilled:
                count = os.preadv(self._file.fileno(), [unfilled[:_MAX_READ_BYTES]], offset)
                if not count:
                    break
                unfilled = unfilled[count:]
                offset += count
            missing = len(unfilled)
        else:
            with self._seek_lock:
                self._file.seek(offset)
                missing = out.nbytes - self._file.readinto(out.data)  # type: ignore[attr-defined]
        if missing:
            raise OSError("a decoded copy of the data was cut short while in use: try again")


@contextlib.contextmanager
def explaining_write_errors() -> Iterator[None]:
    """Turn a failure to write a temporary file into an `InputError` that says to set TMPDIR."""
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
    with _writer_lock:
        # Keyed by process, so that a forked child never appends to its parent's file.
        spool = _spool_by_process.get(os.getpid())
        if spool is None or spool.size >= _MAX_SHARED_BYTES:
            spool = _spool_by_process[os.getpid()] = Spool()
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
    """Write pieces end to end in a spool, and return them as one lazy `(n, *row)` array.

    Args:
        pieces: Arrays of shape `(k, *row)`, for any `k`.
        dtype: The type to convert them to. The result has native byte order.
        row: The shape of one row: `()` for a single channel.
        request: If given, and for a query, the limit on a query's size is enforced.
    """
    dtype = np.dtype(dtype).newbyteorder("=")
    with borrow_spool() as spool:
        offset = spool.size
        length = 0
        for piece in pieces:
            length += len(piece)
            if request:
                request.check_size(length * math.prod(row))
            spool.append(piece.astype(dtype, copy=False).tobytes())
    return SpooledArray(spool, offset, (length, *row), dtype)
