"""Compare an index with the files on disk, to find which are new, changed, moved or gone.

A file whose stamp (its size, times and inode) is unchanged is not opened. The exception is a file
that another revision of the readers indexed, until it is confirmed to give the same samples. A file
has moved if it is missing or changed, and a file with its digest is found at another path.

A source (`SourceFile`) is one file as it was read one way, so a file that was indexed by two
columns has two. A companion is another file that a source depends on, such as a SigMF description.
`found` maps each file's real path, with links resolved, to the path that it was found by.
"""

import collections
import dataclasses
import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from jaxmatch import notices, readers
from jaxmatch.api.file_choice import ChosenFile, FileChooser
from jaxmatch.data.content import Content
from jaxmatch.errors import InputError
from jaxmatch.index.sources import MISSING, Entry, SourceFile, digest_of, stamp_of
from jaxmatch.index.state import IndexState
from jaxmatch.notices import FileWarning
from jaxmatch.readers.radio_files import samples_file
from jaxmatch.spelling import suggestion


@dataclasses.dataclass
class FileDiff:
    """The changes that bring an index up to date.

    Attributes:
        state: The index after the changes that need no sketching, such as moves and pruning.
        chosen: The files to sketch.
        tally: How many files are "unchanged", "moved" and "pruned".
    """

    state: IndexState
    chosen: list[ChosenFile]
    tally: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)


def compare(
    state: IndexState,
    paths: Sequence[Path],
    chooser: FileChooser,
    is_update: bool,
    prune: bool = False,
) -> FileDiff:
    """Compare an index with files and folders, and return what must change in it.

    Args:
        state: The index.
        paths: The files and folders.
        chooser: How to read new files, and what to do with bad ones.
        is_update: True for `Index.update`, where a path may have gone. False for `Index.add`.
        prune: Whether to drop the indexed files under `paths` that no longer exist.
    """
    first_entries: dict[SourceFile, Entry] = {}
    for entry in state.entries:
        if entry.file:
            first_entries.setdefault(entry.file, entry)
    problems = {file: problem for file in first_entries if (problem := file.problem())}
    missing = [file for file, problem in problems.items() if problem == MISSING]
    if is_update:
        # A path that has gone is no error if it held indexed files.
        given = [p for p in paths if os.path.lexists(p) or not _within(missing, [p.resolve()])]
        found = _with_companions_as_owners(chooser.find(given, may_be_empty=True), first_entries)
    else:
        found = chooser.find(paths, may_be_empty=False)
    intact = {file.path for file in first_entries if file not in problems}
    unknown = {real: path for real, path in found.items() if real not in intact}
    moves = _find_moves({file: first_entries[file] for file in problems}, unknown)

    # Sort the files that were found into unchanged ones, ones to sketch again, and new ones.
    sources_at: dict[Path, list[SourceFile]] = collections.defaultdict(list)
    for file in first_entries:
        sources_at[moves.get(file, file).path].append(file)
    chosen: list[ChosenFile] = []
    new: list[Path] = []
    dropped: set[SourceFile] = set()
    confirmed: dict[SourceFile, SourceFile] = {}
    tally = collections.Counter(moved=len({file.path for file in moves}))
    for real, path in found.items():
        sources = sources_at.get(real, [])
        current = {file: moves.get(file, file) for file in sources}
        valid = _still_valid(sources, current, problems)
        # A valid file of reader revision 2 is marked as current, which spares later searches the
        # check. One of revision 1 stays as it is, since that revision has its own sound decoder.
        earlier = [current[file] for file in valid if file.reading.revision == 2]
        confirmed |= {file: file.confirmed() for file in earlier}
        columns = {file.reading.column for file in valid}
        stale = [file for file in sources if file not in valid]
        # A stale source is dropped if a valid one has its column. Any other column is sketched
        # again, once.
        dropped |= {file for file in stale if file.reading.column in columns}
        for file in {f.reading.column: f for f in stale if f not in dropped}.values():
            rate = first_entries[file].sample_rate
            chosen.append(ChosenFile(path, file.reading.renewed(), rate, is_known=True))
            columns.add(file.reading.column)
        # An indexed file also counts as new if the caller names it and asks for another column.
        column = chooser.reading.column
        if not sources or (column and column not in columns and path in paths):
            new.append(path)
        elif real in intact and not stale:
            tally["unchanged"] += 1
    chosen += chooser.choose(new, paths, [*first_entries.values()], is_update)

    # A recording that has gained a `.sigmf-data` is now known by that file.
    dropped |= {
        file
        for file in problems
        if file.companions and file.path not in found and samples_file(file.path) in found
    }
    gone = [file for file in missing if file not in moves]
    if prune:
        # A folder that was renamed has lost its files too, though it cannot be named any more.
        renamed_folders = [_renamed_folder(old.path, moved.path) for old, moved in moves.items()]
        pruned = _within(
            gone, [*(path.resolve() for path in paths), *filter(None, renamed_folders)]
        )
        dropped |= pruned
        gone = [file for file in gone if file not in pruned]
        tally["pruned"] = len({file.path for file in pruned})
    if gone:
        _warn_of_missing(gone, prune)
    if tally["unchanged"] and not is_update:
        notices.warn(
            f"passed over files already in the index: {tally['unchanged']:,}", category=FileWarning
        )
    state = state.without(lambda entry: entry.file in dropped)
    state = state.edited(lambda entry: _after_move(entry, moves))
    state = state.edited(lambda entry: _with_file(entry, confirmed))
    return FileDiff(_without_duplicates(state, found), chosen, tally)


def without_replaced(state: IndexState, done: Iterable[ChosenFile]) -> IndexState:
    """Return `state` without the earlier records of these files, which were sketched again."""
    places = {(file.path.resolve(), file.reading.column) for file in done if file.is_known}
    return state.without(lambda entry: bool(entry.place and entry.place[:2] in places))


def without_named(state: IndexState, names: Iterable[str]) -> IndexState:
    """Return `state` without the records that have these names, or lie in files at these paths.

    Raises `InputError` if a name is neither a record's nor a file's.
    """
    entries = state.entries
    record_names = {entry.name for entry in entries}
    files = {entry.file.path for entry in entries if entry.file}
    names = dict.fromkeys(names)
    paths = {name: Path(os.path.realpath(name)) for name in names if name not in record_names}
    for name, path in paths.items():
        if path not in files:
            advice = suggestion(name, (entry.name for entry in state.entries))
            raise InputError(f"the index has no record or file named {name!r}{advice}")
    unwanted = set(paths.values())
    return state.without(lambda e: e.name in names or bool(e.file and e.file.path in unwanted))


def _warn_of_missing(files: list[SourceFile], prune: bool) -> None:
    """Warn that these missing files stay in the index, and say how to drop them."""
    advice = "name their folder, and give --prune" if prune else "give update --prune"
    names = notices.quoted(list(dict.fromkeys(file.path for file in files)))
    notices.warn(
        f"missing, and kept in the index: {names}. To drop them, {advice}", category=FileWarning
    )


def _still_valid(
    sources: list[SourceFile],
    current: dict[SourceFile, SourceFile],
    problems: Collection[SourceFile],
) -> list[SourceFile]:
    """Return those of one file's sources whose sketch still matches the file.

    `current` maps each source to its moved version, or to itself. `problems` holds the sources that
    are missing, changed or unreadable at their stored paths.
    """
    # A file that moved may have a companion that changed.
    intact = [
        file
        for file in sources
        if not (file in problems if current[file] is file else current[file].problem())
    ]
    # After a merge, one column's records may be split between sources. So if one of those was
    # misread, all of them are sketched again.
    misread = {file.reading.column for file in intact if current[file].misreading()}
    return [file for file in intact if file.reading.column not in misread]


def _with_companions_as_owners(
    found: dict[Path, Path], files: Collection[SourceFile]
) -> dict[Path, Path]:
    """Return `found`, with each companion replaced by the indexed file that it belongs to.

    A companion stays if it is indexed itself, or if its owner is not a file in the same folder.
    """
    indexed = {file.path for file in files}
    result = dict(found)
    for file in files:
        for real in {companion.path for companion in file.companions.values()} - indexed:
            if real in found and real.parent == file.path.parent and file.path.is_file():
                result.pop(real, None)
                result.setdefault(file.path, found[real].with_name(file.path.name))
    return result


def _find_moves(
    lost: dict[SourceFile, Entry], unknown: dict[Path, Path]
) -> dict[SourceFile, SourceFile]:
    """Return, for each lost source whose content is found elsewhere, the source at its new path.

    Args:
        lost: The sources that are missing, changed or unreadable, each with its first record.
        unknown: The part of `found` that is not intact in the index: where they may have gone.
    """
    if not lost:
        return {}
    # The lost files by their digest, and then by their old path.
    by_content: dict[str | None, dict[Path, list[SourceFile]]] = {}
    sizes: set[int] = set()
    moves: dict[SourceFile, SourceFile] = {}
    for file in lost:
        by_content.setdefault(file.digest, {}).setdefault(file.path, []).append(file)
        sizes.add(file.stamp[0])  # A stamp begins with the size. Other sizes need no hashing.
    for real, path in unknown.items():
        try:
            stamp = stamp_of(real)
            digest = digest_of(real, tuple(stamp)) if stamp[0] in sizes and real.is_file() else ""
        except OSError:
            continue  # Reading it will say what is wrong.
        # A file that is where it was has not moved: it is a companion that has changed.
        if (copies := by_content.get(digest)) and real not in copies:
            # Of several lost files with this content, prefer one with the same name.
            old = next((copy for copy in copies if copy.name == real.name), next(iter(copies)))
            pairs = {
                file: dataclasses.replace(
                    file.at(real), stamp=stamp, label=str(path), saved_at=None
                )
                for file in copies[old]
            }
            if all(file.could_be_at(real) for file in pairs) and (
                old.suffix == real.suffix or all(_reads_alike(lost[f], pairs[f]) for f in pairs)
            ):
                moves |= pairs
                del copies[old]
    return moves


def _reads_alike(first: Entry, moved: SourceFile) -> bool:
    """Return whether a file seems to give the same record under a new extension.

    A rotated log does, for example. `first` is the file's first record, as it was indexed.
    """
    try:
        look = readers.look_at(moved.path, moved.reading)
        record = moved.records[first.number]
    except (ValueError, IndexError):
        return False
    finally:
        moved.close()
    # Nothing but its extension says how the bytes of a radio capture become samples.
    is_raw = look.holds is Content.FLOATS and not moved.kind.files.takes_bytes
    return len(record.data) == first.length and not (is_raw and moved.reading.dtype is None)


def _after_move(entry: Entry, moves: dict[SourceFile, SourceFile]) -> Entry:
    """Return the entry with its file's new path and name, if that file has moved."""
    if entry.file is None or entry.file not in moves:
        return entry
    old, new = entry.file, moves[entry.file]
    name = entry.name
    # A record that is named after its file is renamed. One with its own name, as in FASTA, is not.
    rest = name.removeprefix(old.label)
    if rest != name and not rest[:1].isalnum():
        name = new.label + rest
    return dataclasses.replace(entry, name=name, file=new, moves=entry.moves + 1)


def _with_file(entry: Entry, successors: dict[SourceFile, SourceFile]) -> Entry:
    """Return the entry with its file replaced, if `successors` has a replacement for it."""
    file = successors.get(entry.file) if entry.file else None
    return dataclasses.replace(entry, file=file) if file else entry


def _without_duplicates(state: IndexState, found: dict[Path, Path]) -> IndexState:
    """Keep only the first copy of each record of these files. Index format 1 could hold more."""
    first_entries = {entry.place: entry for entry in reversed(state.entries)}
    return state.without(
        lambda e: bool(e.file and e.file.path in found) and first_entries[e.place] is not e
    )


def _within(files: Iterable[SourceFile], folders: Iterable[Path]) -> set[SourceFile]:
    """Return the files that lie at one of these paths, or anywhere below one."""
    places = set(folders)
    return {file for file in files if not places.isdisjoint([file.path, *file.path.parents])}


def _renamed_folder(old: Path, new: Path) -> Path | None:
    """Return the folder whose renaming explains a move from `old` to `new`, if it has gone.

    For a move from `a/x/f.wav` to `b/x/f.wav`, that is `a`.
    """
    folder = None
    while old.name and old.name == new.name:
        old, new = old.parent, new.parent
        folder = old
    return folder if folder and not folder.exists() else None
