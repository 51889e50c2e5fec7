"""gzip, bzip2, xz, zstd and a zip of one file, each known by its first bytes."""

import bz2
import contextlib
import gzip
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from jaxmatch.extras import require

_SUFFIXES = {".bgz", ".bz2", ".gz", ".xz", ".zip", ".zst", ".zstd"}
_MAGIC = re.compile(
    rb"(?P<gzip>\x1f\x8b\x08)|(?P<bzip2>BZh[1-9](1AY&SY|\x17rE8P))|(?P<xz>\xfd7zXZ\x00)"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18)|(?P<zip>PK\x03\x04)"
)


def compression_of(path: Path) -> str | None:
    """The name of the file's compression, if it has any."""
    with path.open("rb") as file:
        found = _MAGIC.match(file.read(10))
    if found and found.lastgroup == "zip" and not _is_zip_of_one(path):
        return None
    return found.lastgroup if found else None


def inner_name(name: str) -> str:
    """A file's name without the extension of its compression."""
    return Path(name).stem if Path(name).suffix.lower() in _SUFFIXES else Path(name).name


@contextlib.contextmanager
def open_unpacked(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, through its compression if it has any. Damage raises a ValueError."""
    compression = compression_of(path)
    errors: tuple[type[Exception], ...] = (EOFError, OSError, zlib.error, lzma.LZMAError)
    with contextlib.ExitStack() as stack:
        try:
            if compression == "zip":
                errors += (zipfile.BadZipFile, RuntimeError)
                archive = stack.enter_context(zipfile.ZipFile(path))
                yield stack.enter_context(archive.open(_members(archive)[0]))
            elif compression == "zstd":
                package = "compression" if sys.version_info >= (3, 14) else "backports"
                zstd = require(f"{package}.zstd", "zstd")
                errors += (zstd.ZstdError,)
                yield stack.enter_context(zstd.open(path, "rb"))
            else:
                opener = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open, None: open}
                yield stack.enter_context(opener[compression](path, "rb"))  # type: ignore[operator]
        except errors as error:
            raise ValueError(f"the file is damaged or cut short ({error})") from error


def unpacked_head(path: Path, size: int) -> bytes:
    """The first bytes of what a file unpacks to, or of the file if it does not unpack."""
    with contextlib.suppress(ValueError, ImportError), open_unpacked(path) as stream:
        return stream.read(size)
    with path.open("rb") as file:
        return file.read(size)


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
