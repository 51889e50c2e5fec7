"""Which description goes with which dataset, among SigMF files in a folder or in an archive."""

import contextlib
import functools
import json
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any, NamedTuple

from jaxmatch.errors import InputError
from jaxmatch.readers.request import Request
from jaxmatch.readers.suffixes import SIGMF_DATA, SIGMF_META

_ARCHIVE_FAULTS = (
    *(tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(EOFError, RuntimeError),  # zipfile raises the last for a password or an unknown method.
)


class Member(NamedTuple):
    """A file, alone or in an archive.

    Attributes:
        size: In bytes.
        open: Gives its bytes, while its archive is open.
        place: The file and the offset at which those lie, unless they are packed.
    """

    size: int
    open: Callable[[], Any]
    place: tuple[Path, int] | None


class Recording(NamedTuple):
    """A description's JSON and its dataset. `label` tells it from others in its archive."""

    label: str
    fields: dict[str, Any]
    dataset: Member


def samples_file(path: Path) -> Path:
    """The file that stands for a recording: its own `.sigmf-data`, or else its `.sigmf-meta`.

    Any other file stands for itself.
    """
    suffix = path.suffix.lower()
    if suffix == SIGMF_META and path.with_suffix(SIGMF_DATA).is_file():
        return path.with_suffix(SIGMF_DATA)
    if suffix == SIGMF_DATA and not path.with_suffix(SIGMF_META).is_file():
        metas = sorted(path.parent.glob(f"*{SIGMF_META}"))
        return next((samples_file(m) for m in metas if _dataset_named_in(m) == path.name), path)
    return path


def companions(path: Path) -> list[str]:
    """The other files that a recording is read from, as names that `beside` takes."""
    if not _is_of_a_pair(path) or not (meta := _meta_of(path)).is_file():
        return []
    names = [SIGMF_META, _dataset_named_in(meta) or SIGMF_DATA]
    return [name for name in names if beside(path, name) != path and beside(path, name).is_file()]


def beside(path: Path, name: str) -> Path:
    """Where a file's companion is. One that shares its stem is named by its extension alone."""
    return path.with_suffix(name) if name in (SIGMF_META, SIGMF_DATA) else path.parent / name


@contextlib.contextmanager
def recordings(request: Request) -> Iterator[list[Recording]]:
    """The recordings of an archive, or the one that a file belongs to. There is at least one."""
    if _is_of_a_pair(request.path):
        yield [_of_pair(request.path)]
    else:
        with _members(request.path) as members:
            yield _of_archive(members, request)


def has_spare_members(path: Path) -> bool:
    """Whether an archive has more than one description, or a `.sigmf-data` that is not its own."""
    if _is_of_a_pair(path):
        return False
    with _members(path) as members:
        metas, datasets = (_ending_in(members, suffix) for suffix in (SIGMF_META, SIGMF_DATA))
        if len(metas) != 1 or len(datasets) > 1:
            return True
        named = dataset_name(_fields(members[metas[0]].open))
    return bool(named and datasets) and datasets[0] != metas[0].parent / str(named)


def dataset_name(fields: dict[str, Any]) -> str | None:
    """What `core:dataset` says. It may not lead out of the description's folder."""
    name = fields["global"].get("core:dataset")
    if name is None or name == "":
        return None
    if not isinstance(name, str) or not _stays_within(name):
        raise InputError(f"its core:dataset must name a file beside its .sigmf-meta, not {name!r}")
    return name


def _stays_within(name: str) -> bool:
    path = PureWindowsPath(name)  # It takes either slash for a separator.
    return not path.anchor and ".." not in path.parts


def _is_of_a_pair(path: Path) -> bool:
    return path.suffix.lower() in (SIGMF_META, SIGMF_DATA)


def _meta_of(path: Path) -> Path:
    return path if path.suffix.lower() == SIGMF_META else path.with_suffix(SIGMF_META)


def _dataset_named_in(meta: Path) -> str | None:
    with contextlib.suppress(OSError, ValueError):  # Reading it will say what is wrong.
        return dataset_name(_fields(lambda: meta.open("rb"))) if meta.is_file() else None
    return None


def _fields(open_meta: Callable[[], IO[bytes]]) -> dict[str, Any]:
    try:
        with open_meta() as file:
            fields = json.load(file)
    except (ValueError, RecursionError) as error:
        raise InputError(f"its .sigmf-meta is not JSON ({error})") from error
    if not (isinstance(fields, dict) and isinstance(fields.get("global"), dict)):
        raise InputError('its .sigmf-meta has no "global" object')
    return fields


def _of_pair(path: Path) -> Recording:
    if not (meta := _meta_of(path)).is_file():
        raise InputError("its .sigmf-meta is missing: put it beside the file, or state the --dtype")
    fields = _fields(lambda: meta.open("rb"))
    name = dataset_name(fields) or SIGMF_DATA
    if not (file := beside(path, name)).is_file():
        what = name if name == SIGMF_DATA else f"core:dataset {name!r}"
        raise InputError(f"its {what} is missing: put it beside the file")
    return Recording("", fields, Member(file.stat().st_size, lambda: file.open("rb"), (file, 0)))


@contextlib.contextmanager
def _members(path: Path) -> Iterator[dict[PurePosixPath, Member]]:
    """The files in a tar or zip archive."""
    try:
        with path.open("rb") as file:
            is_zip = file.read(4) == b"PK\x03\x04"
        if is_zip:
            with zipfile.ZipFile(path) as packed:
                yield {
                    PurePosixPath(entry.filename): Member(
                        entry.file_size, functools.partial(packed.open, entry), None
                    )
                    for entry in packed.infolist()
                    if not entry.is_dir()
                }
        else:
            with tarfile.open(path, "r:") as archive:
                yield {
                    PurePosixPath(entry.name): Member(
                        entry.size,
                        functools.partial(archive.extractfile, entry),
                        None if entry.issparse() else (path, entry.offset_data),
                    )
                    for entry in archive
                    if entry.isfile()
                }
    except _ARCHIVE_FAULTS as error:
        raise InputError(f"not a whole SigMF archive ({error})") from error


def _ending_in(members: dict[PurePosixPath, Member], suffix: str) -> list[PurePosixPath]:
    # macOS adds each file's attributes under its name, after "._".
    return [name for name in members if name.name.endswith(suffix) and name.name[:2] != "._"]


def _of_archive(members: dict[PurePosixPath, Member], request: Request) -> list[Recording]:
    metas, datasets = (_ending_in(members, suffix) for suffix in (SIGMF_META, SIGMF_DATA))
    are_stems_unique = len({meta.stem for meta in metas}) == len(metas)
    found, used = [], set()
    for meta in metas:
        try:
            fields = _fields(members[meta].open)
            name = dataset_name(fields)
        except ValueError as error:
            raise InputError(f"its member {str(meta)!r}: {error}") from error
        dataset = meta.parent / name if name else meta.with_suffix(SIGMF_DATA)
        if dataset not in members and len(metas) == len(datasets) == 1:
            dataset = datasets[0]  # One was renamed, but they can only belong together.
        if dataset in members:
            label = meta.stem if are_stems_unique else str(meta.with_suffix(""))
            found.append(Recording(label, fields, members[dataset]))
            used.add(dataset)
        elif fields["global"].get("core:metadata_only") is not True:
            raise InputError(f"the SigMF archive lacks {str(dataset)!r}, which it describes")
    if not found:
        raise InputError("the SigMF archive holds no .sigmf-meta with its dataset")
    if spare := [str(name) for name in datasets if name not in used]:
        request.warn(f"left out what no .sigmf-meta describes: {', '.join(spare)}")
    return found
