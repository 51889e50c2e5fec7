"""Which files in an index's folder are jaxmatch's own.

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


def check_reserved_names(folder: Path) -> None:
    """Raise if a file of the user's has a name that an index needs."""
    marks = {INDEX_LOCK: b"", INDEX_JOURNAL: _HEADER}
    marks |= dict.fromkeys((INDEX_MANIFEST, INDEX_DRAFT), manifest.FORMAT.encode())
    for name, mark in marks.items():
        try:
            with (folder / name).open("rb") as file:
                head = file.read(4096)
        except (FileNotFoundError, NotADirectoryError):
            continue
        # A killed writer may have left only the start of its mark.
        is_ours = mark.startswith(head) or (mark and mark in head)
        if not is_ours or (name == INDEX_JOURNAL and (folder / name).is_symlink()):
            raise FileExistsError(
                f"{str(folder / name)!r} was not written by jaxmatch, or is damaged, and an index "
                "needs that name: move it, or choose another folder"
            )


def noted(folder: Path) -> set[str]:
    """The names of files in the journal."""
    return set(filter(manifest.FILE_NAME.fullmatch, words(folder)))


def words(folder: Path) -> list[str]:
    """Every entry in the journal: the names of files, and the receipts of commits."""
    try:
        return (folder / INDEX_JOURNAL).read_bytes().decode("ascii", "replace").split()
    except (FileNotFoundError, NotADirectoryError):
        return []


def note(folder: Path, names: Iterable[str]) -> None:
    """Add names to the journal, durably. The caller holds the lock."""
    with (folder / INDEX_JOURNAL).open("ab") as file:
        file.write(_HEADER[file.tell() :] + "".join(f"\n{name}\n" for name in names).encode())
        file.flush()
        os.fsync(file.fileno())


def clear(folder: Path, keep: Collection[str]) -> None:
    """Remove the noted files but those in `keep`, and then the journal."""
    # What cannot be removed now, as on Windows while it is mapped, stays noted for next time.
    with contextlib.suppress(OSError):
        for name in noted(folder).difference(keep):
            (folder / name).unlink(missing_ok=True)
        (folder / INDEX_JOURNAL).unlink(missing_ok=True)
