"""What an index holds at one time, and how two states of it are reconciled.

A record keeps its key for life, and a state lists every segment that it has ever held. So a record
that a state lacks, though it has held that record's first segment, was removed there; any other is
simply new to it. That is all that it takes to merge the work of two writers.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

from jaxmatch.errors import InputError
from jaxmatch.index import joining
from jaxmatch.index.appending import check_channels
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings
from jaxmatch.index.sources import Entry, Key, SourceFile
from jaxmatch.notices import warn


@dataclasses.dataclass(frozen=True, eq=False)
class IndexState:
    """One state of an index. A change makes another, so one that fails changes nothing.

    Attributes:
        settings: What the index was built to find.
        segments: As they are stored, in order. One stays even when every record is removed.
        history: The names of all segments that it holds or has held. The first names the index.
    """

    settings: Settings
    segments: tuple[Segment, ...] = ()
    history: tuple[str, ...] = ()

    @functools.cached_property
    def joined(self) -> list[Segment]:
        """The segments to search, where one process holds all their rows."""
        runs = joining.runs(self.segments, joining.MOST_JOINED_BYTES)
        return [joining.joined(run) for run in runs]

    @functools.cached_property
    def entries(self) -> list[Entry]:
        """The records, but for those that are removed."""
        return [entry for segment in self.segments for entry in segment.stream.live]

    @property
    def files(self) -> list[SourceFile]:
        return list(dict.fromkeys(file for part in self.segments for file in part.stream.files))

    @property
    def is_as_built(self) -> bool:
        """Whether it has only ever grown."""
        return not _dropped_segments(self) and all(
            segment.stream.is_whole for segment in self.segments
        )

    def keyed(self) -> Iterator[tuple[Segment, Key, Entry]]:
        """Each record that is not removed, with its segment and its key."""
        for segment in self.segments:
            yield from ((segment, *pair) for pair in segment.keyed() if not pair[1].removed)

    def holding(self, segments: Iterable[Segment]) -> "IndexState":
        """The next state, with these segments."""
        held = tuple(segments)
        history = dict.fromkeys([*self.history, *(segment.name for segment in held)])
        return IndexState(self.settings, _without_dead_ends(held), tuple(history))

    def edited(self, edit: Callable[[Entry], Entry]) -> "IndexState":
        """The next state, with each record that is not removed passed through `edit`."""
        segments = tuple(
            part.with_entries([e if e.removed else edit(e) for e in part.stream.entries])
            for part in self.segments
        )
        return self if segments == self.segments else self.holding(segments)

    def without(self, is_unwanted: Callable[[Entry], bool]) -> "IndexState":
        return self.edited(lambda entry: entry.gone() if is_unwanted(entry) else entry)


def checked_merge(parts: Sequence[IndexState]) -> IndexState:
    """`merged`, for indexes that were built apart. Their settings must agree."""
    ours = parts[0].settings.named()
    for theirs in (part.settings.named() for part in parts[1:]):
        if name := next((name for name in ours if ours[name] != theirs.get(name)), None):
            values = f"{ours[name]!r} and {theirs[name]!r}"
            raise InputError(f"cannot merge indexes whose {name} differs: {values}")
    for part in parts[1:]:
        check_channels(part.segments[0].encoder.channels, parts[0].segments)
    if count := len(removed_keys(parts)):
        warn(f"left out records that were removed from one of these indexes: {count:,}")
    return merged(parts)


def merged(parts: Sequence[IndexState], on_one_disk: bool = False) -> IndexState:
    """One state with the records of all, each once, but for those that any of them removed.

    Args:
        parts: Of the same settings, in the order that their records should have.
        on_one_disk: Whether a path means the same file to all. If two have added it, and it changed
            in between, only the later stays. Indexes from several machines may share a path.
    """
    removed = removed_keys(parts)
    removed |= _repeated_keys(parts, removed, on_one_disk)
    segments: dict[str, Segment] = {}
    for part in parts:
        segments |= {segment.name: segment for segment in part.segments}
    # Compaction leaves a record in two segments. The one that no state has dropped holds it.
    dropped = {name for part in parts for name in _dropped_segments(part)}
    holders: dict[Key, str] = {}
    entries: dict[Key, Entry] = {}
    for part in parts:
        for segment, key, entry in part.keyed():
            if key not in removed:
                if key not in holders or holders[key] in dropped:
                    holders[key] = segment.name
                entries[key] = _latest(entries.get(key), entry)

    def reconciled(segment: Segment) -> Segment:
        def version(key: Key, own: Entry) -> Entry:
            if holders.get(key) != segment.name:
                return own.gone()
            entry = entries[key]
            return entry if entry.key == own.key else dataclasses.replace(entry, key=own.key)

        return segment.with_entries([version(*pair) for pair in segment.keyed()])

    history = dict.fromkeys(name for part in parts for name in part.history)
    return IndexState(parts[0].settings, (), tuple(history)).holding(
        map(reconciled, segments.values())
    )


def removed_keys(parts: Sequence[IndexState]) -> set[Key]:
    """The records that one of these states holds, and another has removed."""
    held = [{key for _, key, _ in part.keyed()} for part in parts]
    by_segment: dict[str, list[Key]] = {}
    for key in set().union(*held):
        by_segment.setdefault(key[0], []).append(key)
    return {
        key
        for part, keys in zip(parts, held, strict=True)
        for name in part.history
        for key in by_segment.get(name, ())
        if key not in keys
    }


def _repeated_keys(parts: Sequence[IndexState], removed: set[Key], on_one_disk: bool) -> set[Key]:
    """The surplus records of files that two states added, each unknown to the other."""
    repeated, seen = set[Key](), set[Key]()
    earlier: dict[object, list[tuple[Key, SourceFile]]] = {}
    for part in parts:
        own = {key: entry for _, key, entry in part.keyed() if entry.file and key not in removed}
        new = [(key, entry.place, entry.file) for key, entry in own.items() if key not in seen]
        for key, place, file in new:
            assert file is not None
            for other_key, other in earlier.get(place, ()):
                if other_key in own or other_key in repeated:
                    continue
                is_same = file.stamp == other.stamp or (file.digest or 0) == other.digest
                if is_same:
                    # Chosen by key, not order, or merges in opposite orders would remove both.
                    repeated.add(max(key, other_key))
                elif on_one_disk:
                    repeated.add(key if file.problem() else other_key)
        for key, place, file in new:
            assert file is not None
            earlier.setdefault(place, []).append((key, file))
        seen |= own.keys()
    return repeated


def _dropped_segments(part: IndexState) -> set[str]:
    """The names of the segments that a state once held, and no longer does."""
    return set(part.history).difference(segment.name for segment in part.segments)


def _latest(first: Entry | None, second: Entry) -> Entry:
    """Of two states of a record, the one that has followed its file further, or has its array."""
    if first is None or first is second:
        return second
    if second.file:
        return first if first.moves > second.moves else second
    array = first.array if second.array is None else second.array
    return dataclasses.replace(
        second, array=array, fingerprint=second.fingerprint or first.fingerprint
    )


def _without_dead_ends(segments: tuple[Segment, ...]) -> tuple[Segment, ...]:
    """Drop the segments whose records are all removed, unless they link two that have some."""
    kept: list[Segment] = []
    for run in joining.runs(segments):
        if alive := [number for number, segment in enumerate(run) if segment.stream.live]:
            kept += run[alive[0] : alive[-1] + 1]
    return tuple(kept) or segments[-1:]
