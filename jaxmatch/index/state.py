"""The contents of an index at one moment, and how two such states are merged.

A record is one named sequence, described by an `Entry`. A segment holds the records of one build or
addition, with their sketch. A removed record stays in its segment's sketch, and is only marked.

Two writers' work can be merged without a log of their changes. Each record has a key that it keeps
for life: (the segment that it was added in, its number there). Each state has a history: the names
of all the segments that it has ever held. So if a state lacks the record with key (s, n):

    s in history      ->  the record was removed there, and the merge removes it too
    s not in history  ->  the record is new to that state, and the merge keeps it
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxmatch.errors import InputError
from jaxmatch.index import joining
from jaxmatch.index.appending import check_channels
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings
from jaxmatch.index.sources import Entry, Key, SourceFile
from jaxmatch.notices import warn


class LiveRecord(NamedTuple):
    """A record that has not been removed, with the segment that holds it and its lifelong key."""

    segment: Segment
    key: Key
    entry: Entry


@dataclasses.dataclass(frozen=True, eq=False)
class IndexState:
    """An immutable state of an index. A change makes a new one, so a failed change does no harm.

    Attributes:
        settings: What the index was built to find.
        segments: As they are stored, in order. One stays even when every record is removed.
        history: The names of all segments it holds or has held. The first identifies the index.
    """

    settings: Settings
    segments: tuple[Segment, ...] = ()
    history: tuple[str, ...] = ()

    @functools.cached_property
    def joined(self) -> list[Segment]:
        """The segments to search, with small consecutive ones joined into one.

        This process must hold the whole sketch, and not only one host's share.
        """
        groups = joining.joinable_groups(self.segments, joining.MAX_JOINED_BYTES)
        return [joining.joined(group) for group in groups]

    @functools.cached_property
    def entries(self) -> list[Entry]:
        """The records that have not been removed."""
        return [entry for segment in self.segments for entry in segment.stream.live]

    @property
    def files(self) -> list[SourceFile]:
        """The files of the records that have not been removed, each once."""
        files = (file for segment in self.segments for file in segment.stream.files)
        return list(dict.fromkeys(files))

    @property
    def has_only_grown(self) -> bool:
        """Whether the index has only ever grown, with no record removed and no segment dropped."""
        return not _dropped_segments(self) and all(
            segment.stream.is_whole for segment in self.segments
        )

    def live_records(self) -> Iterator[LiveRecord]:
        """Yield each record that has not been removed."""
        for segment in self.segments:
            for key, entry in segment.keyed():
                if not entry.removed:
                    yield LiveRecord(segment, key, entry)

    def with_segments(self, segments: Iterable[Segment]) -> "IndexState":
        """Return the next state, which has these segments in place of the present ones.

        Their names join the history. Those that hold only removed records may be dropped.
        """
        held = tuple(segments)
        history = dict.fromkeys([*self.history, *(segment.name for segment in held)])
        return IndexState(self.settings, _without_empty_segments(held), tuple(history))

    def edited(self, edit: Callable[[Entry], Entry]) -> "IndexState":
        """Return the next state, with each record that is not removed passed through `edit`.

        If no record changes, this state itself is returned.
        """
        segments = tuple(
            segment.with_entries(
                [entry if entry.removed else edit(entry) for entry in segment.stream.entries]
            )
            for segment in self.segments
        )
        return self if segments == self.segments else self.with_segments(segments)

    def without(self, is_unwanted: Callable[[Entry], bool]) -> "IndexState":
        """Return the next state, with the unwanted records marked as removed."""
        return self.edited(lambda entry: entry.gone() if is_unwanted(entry) else entry)


def checked_merge(states: Sequence[IndexState]) -> IndexState:
    """Merge indexes that were built separately, or raise if their settings or channels differ."""
    first, *others = states
    ours = first.settings.named()
    for other in others:
        theirs = other.settings.named()
        for name in ours:
            if ours[name] != theirs.get(name):
                values = f"{ours[name]!r} and {theirs[name]!r}"
                raise InputError(f"cannot merge indexes whose {name} differs: {values}")
    for other in others:
        check_channels(other.segments[0].encoder.metric.channels, first.segments)
    if count := len(_removed_keys(states)):
        warn(f"left out records that were removed from one of these indexes: {count:,}")
    return merged(states)


def merged(states: Sequence[IndexState], on_one_disk: bool = False) -> IndexState:
    """Return a state with the records of all `states`, each once, except those that any removed.

    Args:
        states: They have the same settings, and are in the order that their records should have.
        on_one_disk: Whether a path means the same file to all. If two have added it, and it changed
            in between, only the later stays. Indexes from several machines may share a path.
    """
    removed = _removed_keys(states)
    removed |= _duplicate_keys(states, removed, on_one_disk)
    survivors = _surviving_records(states, removed)
    segments = {segment.name: segment for state in states for segment in state.segments}
    history = dict.fromkeys(name for state in states for name in state.history)
    empty = IndexState(states[0].settings, segments=(), history=tuple(history))
    return empty.with_segments(_with_survivors(segment, survivors) for segment in segments.values())


def _removed_keys(states: Sequence[IndexState]) -> set[Key]:
    """Return the keys of the records that one of these states holds, and another has removed."""
    live_keys = [{record.key for record in state.live_records()} for state in states]
    keys_added_in: dict[str, list[Key]] = {}
    for key in set().union(*live_keys):
        segment_name, _ = key
        keys_added_in.setdefault(segment_name, []).append(key)
    return {
        key
        for state, own_keys in zip(states, live_keys, strict=True)
        for segment_name in state.history
        for key in keys_added_in.get(segment_name, ())
        if key not in own_keys
    }


def _duplicate_keys(states: Sequence[IndexState], removed: set[Key], on_one_disk: bool) -> set[Key]:
    """Return the keys to drop where two states independently added the same record of a file.

    Records in `removed` are ignored. `merged` describes `on_one_disk`.
    """
    duplicates: set[Key] = set()
    seen: set[Key] = set()
    # The records of earlier states, by `Entry.place`: which part of which file they are.
    earlier: dict[object, list[tuple[Key, SourceFile]]] = {}
    for state in states:
        own = {
            record.key: record.entry
            for record in state.live_records()
            if record.entry.file and record.key not in removed
        }
        new = {key: entry for key, entry in own.items() if key not in seen}
        for key, entry in new.items():
            assert entry.file is not None
            for other_key, other_file in earlier.get(entry.place, ()):
                if other_key in own or other_key in duplicates:
                    continue
                if _has_same_content(entry.file, other_file):
                    # Chosen by key, not order, or merges in opposite orders would remove both.
                    duplicates.add(max(key, other_key))
                elif on_one_disk:
                    is_stale = entry.file.problem()
                    duplicates.add(key if is_stale else other_key)
        for key, entry in new.items():
            assert entry.file is not None
            earlier.setdefault(entry.place, []).append((key, entry.file))
        seen |= own.keys()
    return duplicates


def _has_same_content(first: SourceFile, second: SourceFile) -> bool:
    """Return whether two versions of a file are known to be equal, by their stamps or digests."""
    return first.stamp == second.stamp or (bool(first.digest) and first.digest == second.digest)


def _surviving_records(states: Sequence[IndexState], removed: set[Key]) -> dict[Key, LiveRecord]:
    """Return, for each key not in `removed`, its latest entry and the segment that will hold it.

    Compaction copies a record into a new segment and drops the old one, so two states may have it
    in different segments. The first that no state has dropped is chosen.
    """
    dropped = {name for state in states for name in _dropped_segments(state)}
    survivors: dict[Key, LiveRecord] = {}
    for state in states:
        for record in state.live_records():
            if record.key in removed:
                continue
            known = survivors.get(record.key, record)
            holder = record.segment if known.segment.name in dropped else known.segment
            entry = _latest_entry(known.entry, record.entry)
            survivors[record.key] = LiveRecord(holder, record.key, entry)
    return survivors


def _with_survivors(segment: Segment, survivors: dict[Key, LiveRecord]) -> Segment:
    """Return `segment` with the survivors that it holds updated, and its other records removed."""
    entries = []
    for key, own in segment.keyed():
        survivor = survivors.get(key)
        if survivor is None or survivor.segment.name != segment.name:
            entries.append(own.gone())
        elif survivor.entry.key == own.key:
            entries.append(survivor.entry)
        else:
            # `Entry.key` is None in a record's first segment, so it depends on the holder.
            entries.append(dataclasses.replace(survivor.entry, key=own.key))
    return segment.with_entries(entries)


def _dropped_segments(state: IndexState) -> set[str]:
    """Return the names of the segments that a state once held, and no longer does."""
    return set(state.history).difference(segment.name for segment in state.segments)


def _latest_entry(first: Entry, second: Entry) -> Entry:
    """Return the more up to date of two versions of a record. `second` wins a tie.

    For a record in a file, that is the one that has followed the file through more moves. For an
    array, the result has the data and the fingerprint if either version does.
    """
    if first is second:
        return second
    if second.file:
        return first if first.moves > second.moves else second
    array = first.array if second.array is None else second.array
    return dataclasses.replace(
        second, array=array, fingerprint=second.fingerprint or first.fingerprint
    )


def _without_empty_segments(segments: tuple[Segment, ...]) -> tuple[Segment, ...]:
    """Drop the segments whose records are all removed, but always keep at least one segment.

    An empty segment also stays if it links two that have records, in a group of which each
    continues the stream of the one before. Without it, those two could not be joined.
    """
    kept: list[Segment] = []
    for group in joining.joinable_groups(segments):
        if occupied := [number for number, segment in enumerate(group) if segment.stream.live]:
            kept += group[occupied[0] : occupied[-1] + 1]
    return tuple(kept) or segments[-1:]
