"""Files that hold their values as they lie in memory: bytes, raw samples, IQ and `.npy`."""

import tokenize
from pathlib import Path

import numpy as np

from jaxmatch.readers.ranged import RangedArray

NPY_MAGIC = b"\x93NUMPY"

_IQ_TYPES = {
    name: np.dtype([("i", part), ("q", part)])
    for name, part in {"cu8": "u1", "ci8": "i1", "ci16": "<i2", "cf32": "<f4"}.items()
}
_CU8_ZERO = 127.5 + 127.5j


class FileArray(RangedArray):
    """`length` values of type `stored`, from byte `offset` of a file; read in native byte order.

    The file is open only during a read, so any number of these can be alive.
    """

    def __init__(self, path: Path, stored: np.dtype, offset: int, length: int) -> None:
        dtype = np.dtype(np.complex64) if stored.names else stored.newbyteorder("=")
        super().__init__((length,), dtype)
        self._path = path
        self._stored = stored
        self._offset = offset

    def _read(self, start: int, stop: int) -> np.ndarray:
        offset = self._offset + start * self._stored.itemsize
        try:
            values = np.fromfile(self._path, self._stored, stop - start, offset=offset)
        except OSError as error:
            raise ValueError(f"{self._path}: {error.strerror or error}") from error
        if len(values) < stop - start:
            raise ValueError(f"{self._path}: the file has shrunk since it was opened")
        if not self._stored.names:
            return values.astype(self.dtype, copy=False)
        samples = values.view(self._stored["i"]).astype(np.float32).view(np.complex64)
        return samples - _CU8_ZERO if self._stored == _IQ_TYPES["cu8"] else samples


def sample_type(dtype: str) -> np.dtype:
    """Parse a NumPy type name, or an IQ name (which gives a type with fields `i` and `q`)."""
    try:
        stored = _IQ_TYPES[dtype] if dtype in _IQ_TYPES else np.dtype(dtype)
        if dtype in _IQ_TYPES or stored.kind in "biufc":
            return stored
    except (TypeError, ValueError, SyntaxError):
        pass
    raise ValueError(
        f"{dtype!r} is not a sample type: use a NumPy name such as int16, >f4 or complex64, "
        f"or for interleaved IQ one of {', '.join(_IQ_TYPES)}"
    )


def read_raw(path: Path, dtype: str) -> FileArray:
    """Read the whole file as values of type `dtype`."""
    stored = sample_type(dtype)
    size = path.stat().st_size
    if size % stored.itemsize:
        raise ValueError(
            f"{size} bytes is not a whole number of {stored.itemsize}-byte {dtype} samples: "
            "check the dtype, and that the file has no header and is not cut short"
        )
    return FileArray(path, stored, 0, size // stored.itemsize)


def read_npy(path: Path) -> FileArray:
    """Read a `.npy` file of numbers with shape `(n,)`, `(n, 1)` or `(1, n)`."""
    try:
        mapped = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(
            f"not a whole .npy file of numbers ({error}): save a numeric array with numpy.save"
        ) from error
    if mapped.dtype.kind not in "biufc":
        raise ValueError(f"the array has type {mapped.dtype}: save it as numbers")
    if mapped.size and sum(extent > 1 for extent in mapped.shape) > 1:
        raise ValueError(f"the array has shape {mapped.shape}: save one row or column to a file")
    # A map that stayed alive would hold a file descriptor.
    return FileArray(path, mapped.dtype, mapped.offset, mapped.size)
