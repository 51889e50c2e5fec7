"""Read files whose values are stored as they lie in memory: bytes, raw samples, IQ and `.npy`.

IQ is complex radio samples, stored as interleaved real (I) and imaginary (Q) parts. All these files
are read in place, a range at a time.
"""

import contextlib
import re
import tokenize
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers.column_choice import Column, choose
from jaxmatch.readers.compression import open_unpacked
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.suffixes import SAMPLE_TYPES
from jaxmatch.readers.views import Channel, shaped, side_by_side
from jaxmatch.spelling import suggestion

_SIGMF_TYPE = re.compile(
    r"(?P<domain>[cr])(?P<number>f32|f64|[ius](?:8|16|32))(?:_(?P<endian>[lb])e)?"
)
"""A SigMF type name such as "ci16_le": complex or real, the number's type, and its byte order."""

_USUAL_TYPES = (
    *("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
    *("float16", "float32", "float64", "complex64", "complex128"),
    *("cu8", "ci8", "ri16_le", "rf32_le", "ci16_le", "cf32_le"),
)
"""The type names that may be suggested for a misspelt one."""

_MISTAKEN_TYPES = {"u8": "uint8", "i8": "int8"}
"""Names that NumPy reads as 8 bytes, each with the 8-bit type that was probably meant."""


class NpyHeader(NamedTuple):
    """What a `.npy` header states. `is_fortran` is true if the first axis varies fastest."""

    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype


class FileArray(RangedArray):
    """`length` values of type `stored`, from byte `offset` of a file; read in native byte order.

    The file is open only during a read, so any number of these can be alive.
    """

    def __init__(self, path: Path, stored: np.dtype, offset: int, length: int) -> None:
        super().__init__((length,), native(np.empty(0, stored)).dtype)
        self._path = path
        self._stored = stored
        self._offset = offset

    def _read(self, start: int, stop: int) -> np.ndarray:
        offset = self._offset + start * self._stored.itemsize
        try:
            values = np.fromfile(self._path, self._stored, stop - start, offset=offset)
        except OSError as error:
            raise InputError(f"{self._path}: {error.strerror or error}") from error
        if len(values) < stop - start:
            raise InputError(f"{self._path}: the file has shrunk since it was opened")
        return native(values)


def native(values: np.ndarray) -> np.ndarray:
    """Convert `(n,)` values of a `sample_type` to ordinary numbers in native byte order.

    Pairs of I and Q become complex numbers. Unsigned pairs are centred on zero.
    """
    if not values.dtype.names:
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    part = values.dtype["i"]
    parts = values.view(part).astype(np.result_type(part, np.float32))
    if part.kind == "u":
        parts -= np.iinfo(part).max / 2
    return parts.view(np.result_type(parts, np.complex64))


def sample_type(dtype: str) -> np.dtype:
    """Parse a NumPy or SigMF type name. A complex SigMF type has the fields `i` and `q`."""
    if isinstance(dtype, str) and (sigmf := _SIGMF_TYPE.fullmatch(dtype)):
        order = ">" if sigmf["endian"] == "b" else "<"
        letter = sigmf["number"][0].replace("s", "i")  # Some recorders write cs16 for ci16.
        bits = int(sigmf["number"][1:])
        part = np.dtype(f"{order}{letter}{bits // 8}")
        return np.dtype([("i", part), ("q", part)]) if sigmf["domain"] == "c" else part
    try:
        if np.dtype(dtype).kind in "biufc":
            return np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        pass
    raise InputError(
        f"{dtype!r} is not a sample type: use a NumPy name such as int16, >f4 or complex64, "
        "or a SigMF name such as ri16_le or, for interleaved IQ, cu8, ci16_le or cf32_le"
        + suggestion(dtype, _USUAL_TYPES)
    )


def dtype_warning(dtype: str | None) -> str | None:
    """Return a warning if NumPy reads this type's size as bytes where bits were probably meant."""
    if not isinstance(dtype, str) or dtype not in _MISTAKEN_TYPES:
        return None
    meant = _MISTAKEN_TYPES[dtype]
    return f"dtype {dtype} is NumPy's 64-bit {np.dtype(dtype)}; for 8 bits, use {meant}"


def read_bytes(request: Request) -> list[Track]:
    """Read any file as `(n,)` uint8."""
    return [Track(FileArray(request.path, np.dtype(np.uint8), 0, request.path.stat().st_size))]


def read_raw(request: Request) -> list[Track]:
    """Read the whole file as values of the stated type, or of that which its extension gives."""
    dtype = request.dtype or SAMPLE_TYPES.get(request.path.suffix.lower())
    if dtype is None:  # Such as `x.cf32.gz`, when it is not gzip.
        raise InputError("it is named as compressed, but is not: rename it, or state the dtype")
    stored = sample_type(dtype)
    size = request.path.stat().st_size
    if size % stored.itemsize:
        raise InputError(
            f"{size} bytes is not a whole number of {stored.itemsize}-byte {dtype} samples: "
            "check the dtype, and that the file has no header and is not cut short"
        )
    return [Track(FileArray(request.path, stored, 0, size // stored.itemsize))]


def npy_type(path: Path) -> np.dtype:
    """Return the dtype that a `.npy` file's header states. The file may be compressed."""
    with open_unpacked(path) as stream:
        if stream.read(6) != np.lib.format.MAGIC_PREFIX:
            raise InputError("not a .npy file: write it with numpy.save, or change its extension")
        stream.seek(0)
        with _explaining_npy_errors():
            return npy_header(stream).dtype


def npy_header(stream: IO[bytes]) -> NpyHeader:
    """Read the header at the start of a `.npy` stream, and leave the stream at the first value."""
    if np.lib.format.read_magic(stream) == (1, 0):
        return NpyHeader(*np.lib.format.read_array_header_1_0(stream))
    return NpyHeader(*np.lib.format.read_array_header_2_0(stream))


@contextlib.contextmanager
def _explaining_npy_errors() -> Iterator[None]:
    """Turn the many errors that NumPy raises for a bad `.npy` file into one `InputError`."""
    try:
        yield
    except (ValueError, SyntaxError, TypeError, OverflowError, tokenize.TokenError) as error:
        raise InputError(
            f"not a whole .npy file of numbers ({error}): save a numeric array with numpy.save"
        ) from error


def read_npy(request: Request) -> list[Track]:
    """Read a `.npy` file of numbers: a row, a column, or channels along its shorter axis."""
    with _explaining_npy_errors():
        mapped = np.lib.format.open_memmap(request.path, mode="r")
    if mapped.dtype.kind not in "biufc":
        raise InputError(f"the array has type {mapped.dtype}: save it as numbers")
    # A map that stayed alive would hold a file descriptor.
    flat = FileArray(request.path, mapped.dtype, mapped.offset, mapped.size)
    data = shaped(flat, mapped.shape, np.isfortran(mapped), request.as_rows)
    return [Track(chosen_channels(data, request))]


def chosen_channels(data: RangedArray, request: Request) -> RangedArray:
    """Return the channels that were asked for by number, of an array whose channels are unnamed.

    All are kept if none was asked for, or if the column is "iq", which joins two channels later.
    """
    if len(data.shape) == 1 or request.columns in ((), ("iq",)):
        return data
    places = channel_places(data.shape[1], request)
    return side_by_side([Channel(data, place) for place in places])


def channel_places(count: int, request: Request) -> list[int]:
    """Return the indices of the channels that were asked for, or else of all `count` of them."""
    if count == 1 or request.columns in ((), ("iq",)):
        return list(range(count))
    return choose([Column("", np.empty(0))] * count, request, "channel")
