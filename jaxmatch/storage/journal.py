"""The journal, which tells jaxmatch's own files from the user's in an index's folder.

A name proves nothing, since users name files by their MD5 too. A file is ours only if the manifest
lists it, or the draft of an unfinished build, or the journal: a writer notes there each file that
it is about to make or to orphan, so that the next writer can clear up after one that was killed.
"""

import contextlib
import os
from collections.abc import Collection, Iterable
from pathlib import Path

from jaxmatch.readers.listing import INDEX_DRAFT, INDEX_JOURNAL, INDEX_LOCK, INDEX_MANIFEST
from jaxmatch.storage import manifest

_HEADER = b"jaxmatch journal\n"

_SIGNATURE_SEARCH_BYTES = 4096
"""Bytes at the start of a file that are searched for the text which marks it as jaxmatch's."""


def check_reserved_names(folder: Path) -> None:
    """Raise if a file of the user's has a name that an index needs."""
    signatures = {
        INDEX_LOCK: b"",  # The lock file is empty.
        INDEX_JOURNAL: _HEADER,
        INDEX_MANIFEST: manifest.FORMAT.encode(),
        INDEX_DRAFT: manifest.FORMAT.encode(),
    }
    for name, signature in signatures.items():
        try:
            with (folder / name).open("rb") as file:
                head = file.read(_SIGNATURE_SEARCH_BYTES)
        except (FileNotFoundError, NotADirectoryError):
            continue
        # A killed writer may have left only the start of the signature.
        is_ours = signature.startswith(head) or (signature and signature in head)
        if not is_ours or (name == INDEX_JOURNAL and (folder / name).is_symlink()):
            raise FileExistsError(
                f"{str(folder / name)!r} was not written by jaxmatch, or is damaged, and an index "
                "needs that name: move it, or choose another folder"
            )


def noted_files(folder: Path) -> set[str]:
    """Return the names of the files that are noted in the journal."""
    return set(filter(manifest.FILE_NAME.fullmatch, entries(folder)))


def entries(folder: Path) -> list[str]:
    """Return every entry in the journal: file names, and the receipts that record commits."""
    try:
        return (folder / INDEX_JOURNAL).read_bytes().decode("ascii", "replace").split()
    except (FileNotFoundError, NotADirectoryError):
        return []


def note(folder: Path, names: Iterable[str]) -> None:
    """Add names to the journal, durably. The caller holds the lock."""
    with (folder / INDEX_JOURNAL).open("ab") as file:
        # A killed writer may have left half a header, or half a name with no newline after it.
        missing_header = _HEADER[file.tell() :]
        lines = "".join(f"\n{name}\n" for name in names)
        file.write(missing_header + lines.encode())
        file.flush()
        os.fsync(file.fileno())


def clear(folder: Path, keep: Collection[str]) -> None:
    """Remove the noted files, except those in `keep`, and then the journal."""
    # What cannot be removed now, as on Windows while it is mapped, stays noted for next time.
    with contextlib.suppress(OSError):
        for name in noted_files(folder).difference(keep):
            (folder / name).unlink(missing_ok=True)
        (folder / INDEX_JOURNAL).unlink(missing_ok=True)
