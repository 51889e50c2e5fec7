"""Recognise and unpack gzip, bzip2, xz, zstd, and zip archives that hold a single file.

A compression is recognised by a file's first bytes, and not by its extension.
"""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.suffixes import WITH_ANY_START

_SUFFIXES = {".bgz", ".bz2", ".gz", ".xz", ".zip", ".zst", ".zstd"}
_MAGIC = re.compile(
    rb"(?P<gzip>\x1f\x8b\x08)|(?P<bzip2>BZh[1-9](1AY&SY|\x17rE8P))|(?P<xz>\xfd7zXZ\x00)"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18)|(?P<zip>PK\x03\x04)"
)
_DECOMPRESSORS = {"bzip2": bz2.BZ2Decompressor, "xz": lzma.LZMADecompressor}

_MAGIC_BYTES = 10
"""The length of the longest signature in `_MAGIC`, which is that of bzip2."""

_PIECE_BYTES = 1 << 16
"""Bytes given to a decompressor at once. Small, since often only a file's head is wanted."""

_TRIAL_BYTES = 1 << 18
"""Bytes unpacked to prove that a file of raw samples is compressed.

Samples that only happen to begin like a compressed file fail within their first few kB.
"""


def compression_of(path: Path) -> str | None:
    """Return the name of a file's compression, such as "gzip", or None if it has none.

    Raw samples can begin with any bytes, so a file that is named as raw samples must also pass a
    trial of unpacking.
    """
    with path.open("rb") as file:
        compression = compression_of_head(file.read(_MAGIC_BYTES))
    if compression == "zip" and not _is_zip_of_one(path):
        return None
    if compression and path.suffix.lower() in WITH_ANY_START and not _unpacks(path, compression):
        return None
    return compression


def compression_of_head(head: bytes) -> str | None:
    """Return the name of the compression whose signature `head` starts with, or None."""
    found = _MAGIC.match(head)
    return found.lastgroup if found else None


def member_name(path: Path) -> str | None:
    """Return the name of the only file in a zip archive, or None if `path` is no such archive."""
    if compression_of(path) != "zip":
        return None
    with zipfile.ZipFile(path) as archive:
        return _member_names(archive)[0]


def inner_name(name: str) -> str:
    """Return a file's name without the extension of its compression: "a.fa" for "a.fa.gz"."""
    return Path(name).stem if Path(name).suffix.lower() in _SUFFIXES else Path(name).name


def open_unpacked(path: Path) -> contextlib.AbstractContextManager[IO[bytes]]:
    """Open a file, through its compression if it has any. Damage raises `InputError`."""
    return _open_as(path, compression_of(path))


def _unpacks(path: Path, compression: str) -> bool:
    """Return whether the start of a file unpacks with this compression, and is not empty."""
    with contextlib.suppress(ValueError, ImportError), _open_as(path, compression) as stream:
        return bool(stream.read(_TRIAL_BYTES))
    return False


@contextlib.contextmanager
def _open_as(path: Path, compression: str | None) -> Iterator[IO[bytes]]:
    """Open a file through the named compression, or as it is if that is None."""
    with path.open("rb") as file, unpacked(file, compression) as stream:
        yield stream


@contextlib.contextmanager
def unpacked(file: IO[bytes], compression: str | None) -> Iterator[IO[bytes]]:
    """Yield a stream of what an open file unpacks to. Only a zip needs `file` to be seekable.

    A decoding error within the `with` block is raised as `InputError`.
    """
    errors: tuple[type[Exception], ...] = (EOFError, OSError, zlib.error, lzma.LZMAError)
    with contextlib.ExitStack() as stack:
        try:
            if compression == "zip":
                errors += (zipfile.BadZipFile, RuntimeError)
                archive = stack.enter_context(zipfile.ZipFile(file))
                yield stack.enter_context(archive.open(_member_names(archive)[0]))
            elif compression == "zstd":
                package = "compression" if sys.version_info >= (3, 14) else "backports"
                zstd = require(f"{package}.zstd", "zstd")
                errors += (zstd.ZstdError,)
                yield stack.enter_context(zstd.open(file, "rb"))
            elif compression in _DECOMPRESSORS:
                streams = _ConcatenatedStreams(file, _DECOMPRESSORS[compression])
                yield io.BufferedReader(streams, _PIECE_BYTES)
            elif compression == "gzip":
                gzipped: Any = stack.enter_context(gzip.open(file))
                yield gzipped
            else:
                yield file
        except errors as error:
            raise InputError(f"the file is damaged or cut short ({error})") from error


def unpacked_head(path: Path, size: int) -> bytes:
    """Return the first `size` bytes that a file unpacks to, or its own if it does not unpack."""
    with contextlib.suppress(ValueError, ImportError), open_unpacked(path) as stream:
        return stream.read(size)
    with path.open("rb") as file:
        return file.read(size)


class _ConcatenatedStreams(io.RawIOBase):
    """The unpacked bytes of bzip2 or xz streams laid end to end, as pbzip2 and `cat` write them.

    `bz2.open` and `lzma.open` will not do: they silently stop at padding, or at a later stream
    whose start is damaged.
    """

    def __init__(self, file: IO[bytes], new_decompressor: Callable[[], Any]) -> None:
        self._file = file
        self._new_decompressor = new_decompressor
        self._decompressor = new_decompressor()
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence != io.SEEK_SET:
            raise io.UnsupportedOperation("a compressed file is sought only from its start")
        # A stream can only be decoded forwards, so start again and discard up to the offset.
        self._file.seek(0)
        self._decompressor = self._new_decompressor()
        self._position = 0
        while self._position < offset and self.read(min(offset - self._position, _PIECE_BYTES)):
            pass
        return self._position

    def readinto(self, out: Any) -> int:
        data = b""
        while len(out) and not data:
            packed = b""
            if self._decompressor.eof:
                packed = self._skip_padding()
                if not packed:
                    return 0
                self._decompressor = self._new_decompressor()
            elif self._decompressor.needs_input:
                packed = self._file.read(_PIECE_BYTES)
                if not packed:
                    raise EOFError("it ends within a compressed stream")
            data = self._decompressor.decompress(packed, len(out))
        out[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _skip_padding(self) -> bytes:
        """Skip the zeros after a finished stream. Return the next stream's first bytes, if any."""
        packed = self._decompressor.unused_data.lstrip(b"\0")
        while not packed and (piece := self._file.read(_PIECE_BYTES)):
            packed = piece.lstrip(b"\0")
        return packed


def _is_zip_of_one(path: Path) -> bool:
    """Return whether a zip archive holds just one file. A `.npz` of one array does not count."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = _member_names(archive)
        return len(names) == 1 and not names[0].endswith(".npy")
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def _member_names(archive: zipfile.ZipFile) -> list[str]:
    """Return the names of an archive's files, without folders or the attributes that macOS adds."""
    return [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
