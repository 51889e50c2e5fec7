"""Pair SigMF descriptions with their datasets, in a folder or in an archive.

A SigMF recording is two files: a "description" in JSON (`.sigmf-meta`) and a "dataset" of samples.
The dataset is the `.sigmf-data` with the same stem, unless the description names another file in
`core:dataset`. A `.sigmf` file is a tar or zip archive of one or more such pairs.
"""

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
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    RuntimeError,  # zipfile raises it for a password or an unknown method.
)


class Member(NamedTuple):
    """A file, alone or in an archive.

    Attributes:
        size: In bytes.
        open: Opens it as a binary file. This works only while its archive is open.
        place: The file on disk and the byte offset at which its content lies. None for a zip's
            member or a sparse one, which cannot be read in place.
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
    """Return the one path that stands for a recording, given either of its files.

    That is its `.sigmf-data` if the description has one of the same stem, and otherwise its
    `.sigmf-meta`. A file that is not part of a recording stands for itself.
    """
    suffix = path.suffix.lower()
    if suffix == SIGMF_META and path.with_suffix(SIGMF_DATA).is_file():
        return path.with_suffix(SIGMF_DATA)
    if suffix == SIGMF_DATA and not path.with_suffix(SIGMF_META).is_file():
        for meta in sorted(path.parent.glob(f"*{SIGMF_META}")):
            if _dataset_named_in(meta) == path.name:
                return samples_file(meta)
    return path


def companions(path: Path) -> list[str]:
    """Return the other files that a recording is read from, as names that `beside` takes."""
    if not _is_of_a_pair(path) or not (meta := _description_path(path)).is_file():
        return []
    names = [SIGMF_META, _dataset_named_in(meta) or SIGMF_DATA]
    return [name for name in names if beside(path, name) != path and beside(path, name).is_file()]


def beside(path: Path, name: str) -> Path:
    """Return the path of a file's companion in the same folder.

    `name` is a file name, or a bare SigMF extension for a companion with the same stem as `path`.
    """
    return path.with_suffix(name) if name in (SIGMF_META, SIGMF_DATA) else path.parent / name


@contextlib.contextmanager
def recordings(request: Request) -> Iterator[list[Recording]]:
    """Yield a list of an archive's recordings, or of the one recording that a file is part of.

    The list is never empty. An archive stays open until the `with` block ends.
    """
    if _is_of_a_pair(request.path):
        yield [_recording_of_pair(request.path)]
    else:
        with _open_archive(request.path) as members:
            yield _recordings_in_archive(members, request)


def has_spare_members(path: Path) -> bool:
    """Return whether `path` is an archive with anything but one description and its own dataset.

    Only descriptions and `.sigmf-data` files are counted.
    """
    if _is_of_a_pair(path):
        return False
    with _open_archive(path) as members:
        metas = _names_ending_in(members, SIGMF_META)
        datasets = _names_ending_in(members, SIGMF_DATA)
        if len(metas) != 1 or len(datasets) > 1:
            return True
        named = dataset_name(_load_description(members[metas[0]].open))
    return bool(named and datasets) and datasets[0] != metas[0].parent / str(named)


def dataset_name(fields: dict[str, Any]) -> str | None:
    """Return the file name in `core:dataset`, or None. Raise if it leads out of the folder."""
    name = fields["global"].get("core:dataset")
    if name is None or name == "":
        return None
    if not isinstance(name, str) or not _stays_within(name):
        raise InputError(f"its core:dataset must name a file beside its .sigmf-meta, not {name!r}")
    return name


def _stays_within(name: str) -> bool:
    """Return whether a path is relative and has no "..", so that it cannot leave its folder."""
    path = PureWindowsPath(name)  # It takes either slash for a separator.
    return not path.anchor and ".." not in path.parts


def _is_of_a_pair(path: Path) -> bool:
    """Return whether a file is named as a description or a dataset, and not as an archive."""
    return path.suffix.lower() in (SIGMF_META, SIGMF_DATA)


def _description_path(path: Path) -> Path:
    """Return where the description would be, given either file of a pair with one stem."""
    return path if path.suffix.lower() == SIGMF_META else path.with_suffix(SIGMF_META)


def _dataset_named_in(meta: Path) -> str | None:
    """Return a description file's `core:dataset`, or None if it has none or cannot be read."""
    with contextlib.suppress(OSError, ValueError):  # Reading it will say what is wrong.
        return dataset_name(_load_description(lambda: meta.open("rb"))) if meta.is_file() else None
    return None


def _load_description(open_meta: Callable[[], IO[bytes]]) -> dict[str, Any]:
    """Return the JSON of the description that `open_meta` opens. It must have a "global" object."""
    try:
        with open_meta() as file:
            fields = json.load(file)
    except (ValueError, RecursionError) as error:
        raise InputError(f"its .sigmf-meta is not JSON ({error})") from error
    if not (isinstance(fields, dict) and isinstance(fields.get("global"), dict)):
        raise InputError('its .sigmf-meta has no "global" object')
    return fields


def _recording_of_pair(path: Path) -> Recording:
    """Return the recording that a description or dataset belongs to. Raise if a file is missing."""
    if not (meta := _description_path(path)).is_file():
        raise InputError("its .sigmf-meta is missing: put it beside the file, or state the --dtype")
    fields = _load_description(lambda: meta.open("rb"))
    name = dataset_name(fields) or SIGMF_DATA
    if not (file := beside(path, name)).is_file():
        what = name if name == SIGMF_DATA else f"core:dataset {name!r}"
        raise InputError(f"its {what} is missing: put it beside the file")
    dataset = Member(size=file.stat().st_size, open=lambda: file.open("rb"), place=(file, 0))
    return Recording(label="", fields=fields, dataset=dataset)


@contextlib.contextmanager
def _open_archive(path: Path) -> Iterator[dict[PurePosixPath, Member]]:
    """Open a tar or zip archive, and yield its files by name. Damage raises `InputError`."""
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


def _names_ending_in(members: dict[PurePosixPath, Member], suffix: str) -> list[PurePosixPath]:
    """Return the names of an archive's files that have this extension."""
    # macOS adds each file's attributes under its name, after "._".
    return [name for name in members if name.name.endswith(suffix) and name.name[:2] != "._"]


def _recordings_in_archive(
    members: dict[PurePosixPath, Member], request: Request
) -> list[Recording]:
    """Pair each description in an archive with its dataset, and warn of datasets left over."""
    metas = _names_ending_in(members, SIGMF_META)
    datasets = _names_ending_in(members, SIGMF_DATA)
    are_stems_unique = len({meta.stem for meta in metas}) == len(metas)
    found = []
    used = set()
    for meta in metas:
        try:
            fields = _load_description(members[meta].open)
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
