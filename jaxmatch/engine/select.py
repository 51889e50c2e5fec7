"""One query's matches, collected from every segment, strand and host, and turned into `Hits`.

A query may match millions of places. So matches are kept as bare columns, and under `top_k` only
those that can still be among the best.
"""

import collections
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxmatch import timing
from jaxmatch.backend.devices import Devices
from jaxmatch.engine.candidates.ranges import Candidates
from jaxmatch.engine.causes import Cause, reason
from jaxmatch.engine.hits import Hits
from jaxmatch.engine.options import Options
from jaxmatch.engine.view import IndexView
from jaxmatch.index.settings import Settings
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.metrics.prepared import NOTHING, Found

_SLACK_ROWS = 2**16
"""Surplus matches held under `top_k` before the weakest are dropped. Dropping reads them all, so
fewer do it more often, and more hold more memory, at 24 bytes each."""

_FILTERED_AT_ONCE = 256
"""Matches that one NumPy step rids of those already excluded, before Python visits the rest. Fewer
take more steps, and more let through matches that the same batch goes on to exclude."""


class _RecordStrand(NamedTuple):
    """A track: one strand of one record. `window` is the length of a match there."""

    record: int
    strand: str
    window: int


class HitCollector:
    """Matches so far, and the blocks that the sketch did not answer.

    Args:
        view: What is searched.
        kind: Decides the columns and the default exclusion.
        options: The caller's options.
    """

    def __init__(self, view: IndexView, kind: Kind, options: Options) -> None:
        self._view, self._entries = view, view.entries
        self._kind, self._options = kind, options
        self._tracks: dict[_RecordStrand, list[Found]] = collections.defaultdict(list)
        self._rows = self._widest_exclusion = 0
        self.scanned: dict[str, Cause] = {}
        self.unanswered: dict[str, Cause] = {}

    def add(self, record: int, pattern: Pattern, found: Found) -> None:
        """Take in some of a pattern's matches in the record of this number in the index."""
        if len(found.positions):
            window = pattern.window(self._entries[record].sample_rate)
            self._keep(_RecordStrand(record, pattern.variant.strand, window), found)

    def note_blocks(self, segment: int, candidates: Candidates) -> None:
        """Take in the blocks of a segment that one pattern had scanned, or left unanswered."""
        self.scanned |= {f"{segment}/{block}": why for block, why in candidates.scanned.items()}
        self.unanswered |= {
            f"{segment}/{block}": why for block, why in candidates.unanswered.items()
        }

    def share(self, devices: Devices) -> None:
        """Take in what the other hosts found. If a host is gone it raises, so no hit is lost."""
        if devices.hosts == 1:
            return
        mine = [
            (track, [column.tolist() for column in _joined(parts)])
            for track, parts in self._tracks.items()
        ]
        causes = [
            {block: why.name for block, why in blocks.items()}
            for blocks in (self.scanned, self.unanswered)
        ]
        self._tracks.clear()
        self._rows = 0
        for tracks, scanned, unanswered in devices.gather([mine, *causes]):
            for track, columns in tracks:
                self._keep(_RecordStrand(*track), Found(*map(np.array, columns)))
            self.scanned |= {block: Cause[name] for block, name in scanned.items()}
            self.unanswered |= {block: Cause[name] for block, name in unanswered.items()}

    def hits(self, blocks: int, settings: Settings, verified: bool) -> Hits:
        """The final, sorted hits of a search of this many blocks. It empties the collector."""
        for track, parts in self._tracks.items():
            parts[:] = [_best_of_neighbours(_joined(parts), self._exclusion(track))]
        if self._options.top_k:
            self._keep_best(self._options.top_k)
        return Hits(
            **self._columns(),
            verified=verified,
            complete=not self.unanswered,
            reason=reason(self.scanned.values(), self.unanswered.values(), blocks, settings),
            dense_fraction=len(self.scanned) / max(blocks, 1),
        )

    def _exclusion(self, track: _RecordStrand) -> int:
        """The distance, in the record's samples, within which only the best match is kept."""
        if self._options.exclusion is None:
            return int(track.window * self._kind.defaults.exclusion)
        return min(self._options.exclusion.samples(self._entries[track.record].sample_rate), 2**62)

    def _keep(self, track: _RecordStrand, found: Found) -> None:
        self._tracks[track].append(found)
        self._rows += len(found.positions)
        if self._options.top_k:
            # Each of the best hits displaces, at most, all others within its exclusion distance.
            self._widest_exclusion = max(self._widest_exclusion, self._exclusion(track))
            needed = self._options.top_k * (2 * self._widest_exclusion + 1)
            if self._rows > 2 * needed + _SLACK_ROWS:
                self._keep_best(needed)

    def _keep_best(self, count: int) -> None:
        """Keep the strongest matches and, of equal ones, the first."""
        tracks = sorted(self._tracks)
        joined = [_strongest(_joined(self._tracks.pop(track)), count) for track in tracks]
        sizes = [len(found.positions) for found in joined]
        everything = Found(*map(np.concatenate, zip(NOTHING, *joined, strict=True)))
        records = np.repeat([track.record for track in tracks], sizes)
        is_best = np.zeros(sum(sizes), bool)
        is_best[np.lexsort((everything.positions, records, -abs(everything.scores)))[:count]] = True
        for track, found, stop, size in zip(tracks, joined, np.cumsum(sizes), sizes, strict=True):
            if (chosen := is_best[stop - size : stop]).any():
                self._tracks[track] = [_take(found, chosen)]
        self._rows = int(is_best.sum())

    def _columns(self) -> dict[str, Any]:
        """The array fields of `Hits`. Each track must be down to one part, and is let go."""
        tracks = sorted(self._tracks)
        sizes = [len(self._tracks[track][0].positions) for track in tracks]
        found = _concatenated([self._tracks.pop(track)[0] for track in tracks])
        entries = [self._entries[track.record] for track in tracks]
        numbers = np.repeat(np.array([track.record for track in tracks], np.int64), sizes)
        strands = None
        if "strand" in self._kind.columns:
            # Only the order within a record changes, so the other columns need no sorting.
            order = np.lexsort((found.positions, numbers))
            found = _take(found, order)
            strands = np.repeat(np.array([track.strand for track in tracks], "U1"), sizes)[order]
        ends = np.repeat(np.array([track.window for track in tracks], np.int64), sizes)
        ends += found.positions
        return {
            **place_columns(self._view, entries, sizes, found.positions, ends),
            "scores": found.scores,
            "mismatches": found.mismatches if "mismatches" in self._kind.columns else None,
            "strands": strands,
            "_record_numbers": numbers,
        }


def place_columns(
    view: IndexView, entries: list[Entry], sizes: list[int], positions: np.ndarray, ends: np.ndarray
) -> dict[str, Any]:
    """The columns of `Hits` that say where and when, for `sizes` rows in each of these records."""

    def per_hit(values: list[Any], dtype: Any) -> np.ndarray:
        return np.repeat(np.array(values, dtype), sizes)

    columns = {
        "records": per_hit([entry.name for entry in entries], object),
        "positions": positions,
        "ends": ends,
        "seconds": None,
        "files": per_hit([entry.file and str(entry.file.path) for entry in entries], object),
    }
    rates = [entry.sample_rate for entry in entries]
    if view.has_rates:
        columns["seconds"] = timing.seconds_at(positions, rates, sizes)
        columns["end_seconds"] = timing.seconds_at(ends, rates, sizes)
    if view.has_rates and view.has_start_times:
        starts = [entry.start_time for entry in entries]
        columns["times"] = timing.times_at(positions, rates, starts, sizes)
    return columns


def _take(found: Found, rows: np.ndarray) -> Found:
    return Found(*(column[rows] for column in found))


def _concatenated(parts: list[Found]) -> Found:
    """The parts end to end. Each is let go as it is copied, so the list is left empty."""
    if len(parts) == 1:
        return parts.pop()
    stop = sum(len(part.positions) for part in parts)
    whole = Found(*(np.empty(stop, column.dtype) for column in NOTHING))
    while parts:
        part = parts.pop()
        for column, values in zip(whole, part, strict=True):
            column[stop - len(values) : stop] = values
        stop -= len(part.positions)
    return whole


def _joined(parts: list[Found]) -> Found:
    """One track's matches by rising position, each once. The list is left empty."""
    found = _concatenated(parts)
    if (found.positions[1:] > found.positions[:-1]).all():
        return found
    return _take(found, np.unique(found.positions, return_index=True)[1])


def _strongest(found: Found, count: int) -> Found:
    """At most `count` of the sorted matches and, of equal ones, the first. It sorts nothing."""
    if len(found.scores) <= count:
        return found
    sizes = abs(found.scores)
    weakest = np.partition(sizes, -count)[-count]
    is_kept = sizes > weakest
    is_kept[np.flatnonzero(sizes == weakest)[: count - np.count_nonzero(is_kept)]] = True
    return _take(found, is_kept)


def _best_of_neighbours(found: Found, distance: int) -> Found:
    """Drop each of the sorted matches that is nearer than `distance` to a better one."""
    positions = found.positions
    if distance <= 1 or (np.diff(positions) >= distance).all():
        return found
    is_open, is_kept = np.ones(len(positions), bool), np.zeros(len(positions), bool)
    order = np.argsort(-abs(found.scores), kind="stable")
    firsts = range(0, len(order), _FILTERED_AT_ONCE)
    batches = (order[first : first + _FILTERED_AT_ONCE] for first in firsts)
    for row in itertools.chain.from_iterable(rows[is_open[rows]].tolist() for rows in batches):
        if is_open[row]:
            near = positions.searchsorted(
                [positions[row] - distance + 1, positions[row] + distance]
            )
            is_kept[row], is_open[near[0] : near[1]] = True, False
    return _take(found, is_kept)
