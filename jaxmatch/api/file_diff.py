"""What has become of an index's files: which are new, changed, moved or gone.

A file whose size, times and inode are as they were is not opened, unless an earlier release
indexed it and it has yet to be found to read as it did then.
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
from jaxmatch.readers.radio import samples_file
from jaxmatch.spelling import suggestion


@dataclasses.dataclass
class FileDiff:
    """What brings an index up to date.

    Attributes:
        state: With all that needs no sketching done: moves followed, and the gone dropped.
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
    """Compare an index with files and folders.

    Args:
        state: The index.
        paths: The files and folders.
        chooser: How to read new files, and what to do with bad ones.
        is_update: Whether a path may have gone. Otherwise this is an addition.
        prune: Whether to drop the files that are missing from `paths`.
    """
    firsts: dict[SourceFile, Entry] = {}
    for entry in state.entries:
        if entry.file:
            firsts.setdefault(entry.file, entry)
    problems = {file: problem for file in firsts if (problem := file.problem())}
    missing = [file for file, problem in problems.items() if problem == MISSING]
    if is_update:
        given = [p for p in paths if os.path.lexists(p) or not _within(missing, [p.resolve()])]
    found = chooser.find(given if is_update else paths, may_be_empty=is_update)
    found = _by_their_owners(found, firsts) if is_update else found
    intact = {file.path for file in firsts if file not in problems}
    unknown = {real: path for real, path in found.items() if real not in intact}
    moves = _moves({file: firsts[file] for file in problems}, unknown)

    known: dict[Path, list[SourceFile]] = collections.defaultdict(list)
    for file in firsts:
        known[moves.get(file, file).path].append(file)
    chosen, dropped, new, confirmed = [], set(), [], dict[SourceFile, SourceFile]()
    tally = collections.Counter(moved=len({file.path for file in moves}))
    for real, path in found.items():
        sources = known.get(real, [])
        current = {file: moves.get(file, file) for file in sources}
        usable = _usable(sources, current, problems)
        # Noting this spares later searches the check. Revision 1 has its own decoder, so it stays.
        earlier = [current[file] for file in usable if file.reading.revision == 2]
        confirmed |= {file: file.confirmed() for file in earlier}
        columns = {file.reading.column for file in usable}
        stale = [file for file in sources if file not in usable]
        dropped |= {file for file in stale if file.reading.column in columns}
        for file in {f.reading.column: f for f in stale if f not in dropped}.values():
            chosen.append(ChosenFile(path, file.reading.renewed(), firsts[file].sample_rate, True))
            columns.add(file.reading.column)
        column = chooser.reading.column
        if not sources or (column and column not in columns and path in paths):
            new.append(path)
        elif real in intact and not stale:
            tally["unchanged"] += 1
    chosen += chooser.choose(new, paths, [*firsts.values()], is_update)

    # A recording that has gained a `.sigmf-data` is now known by that file.
    dropped |= {
        file
        for file in problems
        if file.companions and file.path not in found and samples_file(file.path) in found
    }
    gone = [file for file in missing if file not in moves]
    if prune:
        # A folder that was renamed has lost its files too, though it cannot be named any more.
        homes = [_renamed_folder(old.path, moved.path) for old, moved in moves.items()]
        pruned = _within(gone, [*(path.resolve() for path in paths), *filter(None, homes)])
        dropped, gone = dropped | pruned, [file for file in gone if file not in pruned]
        tally["pruned"] = len({file.path for file in pruned})
    if gone:
        advice = "name their folder, and give --prune" if prune else "give update --prune"
        names = notices.quoted(list(dict.fromkeys(file.path for file in gone)))
        notices.warn(
            f"missing, and kept in the index: {names}. To drop them, {advice}", category=FileWarning
        )
    if tally["unchanged"] and not is_update:
        notices.warn(
            f"passed over files already in the index: {tally['unchanged']:,}", category=FileWarning
        )
    state = state.without(lambda entry: entry.file in dropped)
    state = state.edited(lambda entry: _moved(entry, moves))
    state = state.edited(lambda entry: _with_file(entry, confirmed))
    return FileDiff(_each_once(state, found), chosen, tally)


def without_replaced(state: IndexState, done: Iterable[ChosenFile]) -> IndexState:
    """`state` less the earlier records of these files, which have been sketched again."""
    places = {(file.path.resolve(), file.reading.column) for file in done if file.is_known}
    return state.without(lambda entry: bool(entry.place and entry.place[:2] in places))


def without_named(state: IndexState, names: Iterable[str]) -> IndexState:
    """`state` less the records of these names, or of the files at these paths."""
    entries = state.entries
    own, files = {e.name for e in entries}, {e.file.path for e in entries if e.file}
    names = dict.fromkeys(names)
    paths = {name: Path(os.path.realpath(name)) for name in names if name not in own}
    for name, path in paths.items():
        if path not in files:
            advice = suggestion(name, (entry.name for entry in state.entries))
            raise InputError(f"the index has no record or file named {name!r}{advice}")
    unwanted = set(paths.values())
    return state.without(lambda e: e.name in names or bool(e.file and e.file.path in unwanted))


def _usable(
    sources: list[SourceFile],
    current: dict[SourceFile, SourceFile],
    problems: Collection[SourceFile],
) -> list[SourceFile]:
    """Of the readings of one file, those whose sketch still holds. `current` follows any move."""
    # A file that moved may have a companion that changed.
    intact = [
        file
        for file in sources
        if not (file in problems if current[file] is file else current[file].problem())
    ]
    # Merged indexes can hold a file's records in part from each, so all are made again.
    misread = {file.reading.column for file in intact if current[file].misreading()}
    return [file for file in intact if file.reading.column not in misread]


def _by_their_owners(found: dict[Path, Path], files: Collection[SourceFile]) -> dict[Path, Path]:
    """`found`, with each file that is only another's companion replaced by that other."""
    own, given = {file.path for file in files}, dict(found)
    for file in files:
        for real in {companion.path for companion in file.companions.values()} - own:
            if real in found and real.parent == file.path.parent and file.path.is_file():
                given.pop(real, None)
                given.setdefault(file.path, found[real].with_name(file.path.name))
    return given


def _moves(
    lost: dict[SourceFile, Entry], unknown: dict[Path, Path]
) -> dict[SourceFile, SourceFile]:
    """For each lost file whose content is at one of these places, the file there."""
    by_content: dict[str | None, dict[Path, list[SourceFile]]] = {}
    sizes, moves = set(), dict[SourceFile, SourceFile]()
    for file in lost:
        by_content.setdefault(file.digest, {}).setdefault(file.path, []).append(file)
        sizes.add(file.stamp[0])
    for real, path in unknown.items() if sizes else ():
        try:
            stamp = stamp_of(real)
            digest = digest_of(real, tuple(stamp)) if stamp[0] in sizes and real.is_file() else ""
        except OSError:
            continue  # Reading it will say what is wrong.
        # A file that is where it was has not moved: it is a companion that has changed.
        if (twins := by_content.get(digest)) and real not in twins:
            old = next((twin for twin in twins if twin.name == real.name), next(iter(twins)))
            pairs = {
                file: dataclasses.replace(
                    file.at(real), stamp=stamp, label=str(path), saved_at=None
                )
                for file in twins[old]
            }
            if all(file.could_be_at(real) for file in pairs) and (
                old.suffix == real.suffix or all(_reads_alike(lost[f], pairs[f]) for f in pairs)
            ):
                moves |= pairs
                del twins[old]
    return moves


def _reads_alike(first: Entry, moved: SourceFile) -> bool:
    """Whether a file gives the same record under a new extension, as a rotated log does."""
    try:
        look, record = readers.look_at(moved.path, moved.reading), moved.records[first.number]
    except (ValueError, IndexError):
        return False
    finally:
        moved.close()
    # Nothing but its extension says how the bytes of a radio capture become samples.
    is_raw = look.holds is Content.FLOATS and not moved.kind.files.takes_bytes
    return len(record.data) == first.length and not (is_raw and moved.reading.dtype is None)


def _moved(entry: Entry, moves: dict[SourceFile, SourceFile]) -> Entry:
    if entry.file is None or entry.file not in moves:
        return entry
    old, new, name = entry.file, moves[entry.file], entry.name
    # A record is named after its file, or has a name of its own, as a sequence does.
    rest = name.removeprefix(old.label)
    if rest != name and not rest[:1].isalnum():
        name = new.label + rest
    return dataclasses.replace(entry, name=name, file=new, moves=entry.moves + 1)


def _with_file(entry: Entry, successors: dict[SourceFile, SourceFile]) -> Entry:
    file = successors.get(entry.file) if entry.file else None
    return dataclasses.replace(entry, file=file) if file else entry


def _each_once(state: IndexState, found: dict[Path, Path]) -> IndexState:
    """Drop all but the first copy of each record of these files. Format 1 could hold several."""
    firsts = {entry.place: entry for entry in reversed(state.entries)}
    return state.without(
        lambda e: bool(e.file and e.file.path in found) and firsts[e.place] is not e
    )


def _within(files: Iterable[SourceFile], folders: Iterable[Path]) -> set[SourceFile]:
    places = set(folders)
    return {file for file in files if not places.isdisjoint([file.path, *file.path.parents])}


def _renamed_folder(old: Path, new: Path) -> Path | None:
    """The folder whose new name explains a file's move, if it is no longer there."""
    folder = None
    while old.name and old.name == new.name:
        folder, old, new = old.parent, old.parent, new.parent
    return folder if folder and not folder.exists() else None
