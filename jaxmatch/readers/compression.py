"""gzip, bzip2, xz, zstd and a zip of one file, each known by its first bytes."""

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

_PIECE_BYTES = 1 << 16
"""Bytes given to a decompressor at once. Small, since often only a file's head is wanted."""

_PROOF_BYTES = 1 << 18
"""Bytes unpacked to prove that a file of raw samples is compressed.

Samples that only happen to begin like a compressed file fail within their first few kB.
"""


def compression_of(path: Path) -> str | None:
    """The name of the file's compression, if it has any."""
    with path.open("rb") as file:
        compression = begins_as(file.read(10))
    if compression == "zip" and not _is_zip_of_one(path):
        return None
    if compression and path.suffix.lower() in WITH_ANY_START and not _unpacks(path, compression):
        return None
    return compression


def begins_as(head: bytes) -> str | None:
    """The name of the compression that these first bytes show, if any."""
    found = _MAGIC.match(head)
    return found.lastgroup if found else None


def member_name(path: Path) -> str | None:
    """The name of the file in a zip of one."""
    if compression_of(path) != "zip":
        return None
    with zipfile.ZipFile(path) as archive:
        return _members(archive)[0]


def inner_name(name: str) -> str:
    """A file's name without the extension of its compression."""
    return Path(name).stem if Path(name).suffix.lower() in _SUFFIXES else Path(name).name


def open_unpacked(path: Path) -> contextlib.AbstractContextManager[IO[bytes]]:
    """Open a file, through its compression if it has any. Damage raises `InputError`."""
    return _opened(path, compression_of(path))


def _unpacks(path: Path, compression: str) -> bool:
    with contextlib.suppress(ValueError, ImportError), _opened(path, compression) as stream:
        return bool(stream.read(_PROOF_BYTES))
    return False


@contextlib.contextmanager
def _opened(path: Path, compression: str | None) -> Iterator[IO[bytes]]:
    with path.open("rb") as file, unpacked(file, compression) as stream:
        yield stream


@contextlib.contextmanager
def unpacked(file: IO[bytes], compression: str | None) -> Iterator[IO[bytes]]:
    """What an open file unpacks to. Only a zip needs to seek."""
    errors: tuple[type[Exception], ...] = (EOFError, OSError, zlib.error, lzma.LZMAError)
    with contextlib.ExitStack() as stack:
        try:
            if compression == "zip":
                errors += (zipfile.BadZipFile, RuntimeError)
                archive = stack.enter_context(zipfile.ZipFile(file))
                yield stack.enter_context(archive.open(_members(archive)[0]))
            elif compression == "zstd":
                package = "compression" if sys.version_info >= (3, 14) else "backports"
                zstd = require(f"{package}.zstd", "zstd")
                errors += (zstd.ZstdError,)
                yield stack.enter_context(zstd.open(file, "rb"))
            elif compression in _DECOMPRESSORS:
                yield io.BufferedReader(_Streams(file, _DECOMPRESSORS[compression]), _PIECE_BYTES)
            else:
                stream: Any = stack.enter_context(gzip.open(file)) if compression else file
                yield stream
        except errors as error:
            raise InputError(f"the file is damaged or cut short ({error})") from error


def unpacked_head(path: Path, size: int) -> bytes:
    """The first bytes of what a file unpacks to, or of the file if it does not unpack."""
    with contextlib.suppress(ValueError, ImportError), open_unpacked(path) as stream:
        return stream.read(size)
    with path.open("rb") as file:
        return file.read(size)


class _Streams(io.RawIOBase):
    """What bzip2 or xz streams unpack to, end to end, as pbzip2 and `cat` write them.

    `bz2.open` and `lzma.open` take padding, or a later stream whose start is damaged, for the end.
    """

    def __init__(self, file: IO[bytes], new_decompressor: Callable[[], Any]) -> None:
        self._file, self._new_decompressor = file, new_decompressor
        self._decompressor, self._place = new_decompressor(), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._place

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence != io.SEEK_SET:
            raise io.UnsupportedOperation("a compressed file is sought only from its start")
        self._file.seek(0)
        self._decompressor, self._place = self._new_decompressor(), 0
        while self._place < offset and self.read(min(offset - self._place, _PIECE_BYTES)):
            pass
        return self._place

    def readinto(self, out: Any) -> int:
        data = b""
        while len(out) and not data:
            packed = b""
            if self._decompressor.eof:
                packed = self._decompressor.unused_data
                while not (packed := packed.lstrip(b"\0")):
                    if not (packed := self._file.read(_PIECE_BYTES)):
                        return 0
                self._decompressor = self._new_decompressor()
            elif self._decompressor.needs_input and not (packed := self._file.read(_PIECE_BYTES)):
                raise EOFError("it ends within a compressed stream")
            data = self._decompressor.decompress(packed, len(out))
        out[: len(data)] = data
        self._place += len(data)
        return len(data)


def _is_zip_of_one(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            names = _members(archive)
        return len(names) == 1 and not names[0].endswith(".npy")
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def _members(archive: zipfile.ZipFile) -> list[str]:
    """The archive's files, without the attributes that macOS adds."""
    return [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
