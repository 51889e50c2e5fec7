"""Collect one query's matches from every segment, strand and host, and turn them into `Hits`.

Matches are grouped by *track*: one strand of one record. Within a track, a match is dropped if a
better one that is kept lies nearer than the *exclusion* distance. This is non-maximum suppression.

A query may match millions of places, so matches are held as bare columns. Under `top_k`, the
weakest are dropped on the way. A hit displaces only the matches within the exclusion distance to
either side, so the final hits are among the best `top_k * (2 * exclusion + 1)` matches.
"""

import collections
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

_MAX_SURPLUS_MATCHES = 2**16
"""Surplus matches that are held under `top_k` before the weakest are dropped.

Dropping reads every match, so a smaller surplus takes more time. A larger one takes more memory, at
24 bytes a match.
"""

_MATCHES_PER_FILTER = 256
"""Matches from which one NumPy step removes the excluded ones, before Python visits the rest.

Fewer take more steps. More let through matches that the same batch goes on to exclude.
"""


class _RecordStrand(NamedTuple):
    """A track: one strand of one record. `window` is the length of a match there."""

    record: int
    strand: str
    window: int


class HitCollector:
    """One query's matches so far, and the blocks that the sketch did not cover for it.

    Attributes:
        scanned: The cause of each block that was scanned densely. Keys are "segment/block", as
            text so that they can be sent between hosts.
        unanswered: The same for each block that needed a scan, but whose data was not available.
    """

    def __init__(self, view: IndexView, kind: Kind, options: Options) -> None:
        self._view = view
        self._entries = view.entries
        self._kind = kind
        self._options = options
        self._tracks: dict[_RecordStrand, list[Found]] = collections.defaultdict(list)
        self._match_count = self._widest_exclusion = 0
        self._score_to_beat = 0.0
        self._count_when_ranked = 0
        self.scanned: dict[str, Cause] = {}
        self.unanswered: dict[str, Cause] = {}

    def add(self, record: int, pattern: Pattern, found: Found) -> None:
        """Add some of a pattern's matches in one record, given by its number in the whole index."""
        if len(found.positions):
            window = pattern.window(self._entries[record].sample_rate)
            self._keep(_RecordStrand(record, pattern.variant.strand, window), found)

    def score_to_beat(self) -> float:
        """Return a magnitude of score below which no further match can be among the `top_k` hits.

        Of matches that lie two exclusion distances apart, no two can be displaced by the same hit.
        So if k such matches reach a score, at least k final hits do. Matches below an earlier score
        to beat are dropped on the way.
        """
        top_k = self._options.top_k
        # Ranking reads every match, so it waits until their number has changed by an eighth.
        if top_k and 8 * abs(self._match_count - self._count_when_ranked) > self._match_count:
            strengths = [np.empty(0)]
            for track, parts in self._tracks.items():
                found = _sorted_unique(parts)
                parts[:] = [_take(found, abs(found.scores) >= self._score_to_beat)]
                distance = min(2 * self._exclusion(track), 2**62)
                strengths.append(abs(_best_of_neighbours(parts[0], distance).scores))
            self._match_count = sum(len(parts[0].positions) for parts in self._tracks.values())
            self._count_when_ranked = self._match_count
            if len(apart := np.concatenate(strengths)) >= top_k:
                kth_best = float(np.partition(apart, -top_k)[-top_k])
                self._score_to_beat = max(self._score_to_beat, kth_best)
        return self._score_to_beat

    def note_blocks(self, segment: int, candidates: Candidates) -> None:
        """Record which blocks of a segment were scanned, or left unanswered, for one pattern."""
        self.scanned |= {f"{segment}/{block}": cause for block, cause in candidates.scanned.items()}
        self.unanswered |= {
            f"{segment}/{block}": cause for block, cause in candidates.unanswered.items()
        }

    def note_pruned(self, segment: int, blocks: set[int]) -> None:
        """Record that these blocks, if they were to be scanned by choice, were mostly ruled out."""
        for key in (f"{segment}/{block}" for block in blocks):
            if self.scanned.get(key) is Cause.UNSKETCHED:
                del self.scanned[key]

    def share(self, devices: Devices) -> None:
        """Exchange matches and causes with the other hosts, so that each has them all.

        All hosts must call this together. If one is gone it raises, rather than lose hits.
        """
        if devices.hosts == 1:
            return
        own_tracks = [
            (track, [column.tolist() for column in _sorted_unique(parts)])
            for track, parts in self._tracks.items()
        ]
        causes = [
            {block: cause.name for block, cause in blocks.items()}
            for blocks in (self.scanned, self.unanswered)
        ]
        self._tracks.clear()  # The gather returns this host's own matches too.
        self._match_count = 0
        for tracks, scanned, unanswered in devices.gather([own_tracks, *causes]):
            for track, columns in tracks:
                self._keep(_RecordStrand(*track), Found(*map(np.array, columns)))
            self.scanned |= {block: Cause[name] for block, name in scanned.items()}
            self.unanswered |= {block: Cause[name] for block, name in unanswered.items()}

    def hits(self, blocks: int, settings: Settings, verified: bool) -> Hits:
        """Return the final, sorted hits of a search of this many blocks. Empty the collector."""
        for track, parts in self._tracks.items():
            parts[:] = [_best_of_neighbours(_sorted_unique(parts), self._exclusion(track))]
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
        """Return the distance, in the record's samples, within which only the best is kept."""
        if self._options.exclusion is None:
            return int(track.window * self._kind.defaults.exclusion)
        return min(self._options.exclusion.samples(self._entries[track.record].sample_rate), 2**62)

    def _keep(self, track: _RecordStrand, found: Found) -> None:
        """Add matches to a track. Under `top_k`, drop the weakest if too many have piled up."""
        self._tracks[track].append(found)
        self._match_count += len(found.positions)
        if self._options.top_k:
            # Each of the best hits displaces, at most, all others within its exclusion distance.
            self._widest_exclusion = max(self._widest_exclusion, self._exclusion(track))
            needed = self._options.top_k * (2 * self._widest_exclusion + 1)
            if self._match_count > 2 * needed + _MAX_SURPLUS_MATCHES:
                self._keep_best(needed)

    def _keep_best(self, count: int) -> None:
        """Keep the `count` strongest matches of all tracks. Ties go to the earliest place."""
        tracks = sorted(self._tracks)
        by_track = [_strongest(_sorted_unique(self._tracks.pop(track)), count) for track in tracks]
        sizes = [len(found.positions) for found in by_track]
        everything = Found(*map(np.concatenate, zip(NOTHING, *by_track, strict=True)))
        records = np.repeat([track.record for track in tracks], sizes)
        is_best = np.zeros(sum(sizes), bool)
        best_first = np.lexsort((everything.positions, records, -abs(everything.scores)))
        is_best[best_first[:count]] = True
        for track, found, stop, size in zip(tracks, by_track, np.cumsum(sizes), sizes, strict=True):
            if (chosen := is_best[stop - size : stop]).any():
                self._tracks[track] = [_take(found, chosen)]
        self._match_count = int(is_best.sum())

    def _columns(self) -> dict[str, Any]:
        """Return the array fields of `Hits`, and empty the tracks. Each must have one part."""
        tracks = sorted(self._tracks)
        sizes = [len(self._tracks[track][0].positions) for track in tracks]
        found = _concatenated([self._tracks.pop(track)[0] for track in tracks])
        entries = [self._entries[track.record] for track in tracks]
        numbers = np.repeat(np.array([track.record for track in tracks], np.int64), sizes)
        strands = None
        if "strand" in self._kind.columns:
            # Interleave each record's strands by position. Only the order within a record changes,
            # so the columns that depend on the record alone need no sorting.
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
    """Return the columns of `Hits` that say where and when each row lies.

    The rows come in groups: the next `sizes[i]` of them are in the record `entries[i]`. `positions`
    and `ends` are int64 `(rows,)`, in samples of the row's record.
    """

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
    """Return the parts end to end. The list is emptied as they are copied, to free their memory."""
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


def _sorted_unique(parts: list[Found]) -> Found:
    """Return one track's matches by rising position, each once. The list is left empty."""
    found = _concatenated(parts)
    if (found.positions[1:] > found.positions[:-1]).all():
        return found
    return _take(found, np.unique(found.positions, return_index=True)[1])


def _strongest(found: Found, count: int) -> Found:
    """Return the `count` strongest matches, in their order. Ties go to the earliest."""
    if len(found.scores) <= count:
        return found
    strengths = abs(found.scores)
    weakest = np.partition(strengths, -count)[-count]
    is_kept = strengths > weakest
    ties = np.flatnonzero(strengths == weakest)
    is_kept[ties[: count - np.count_nonzero(is_kept)]] = True
    return _take(found, is_kept)


def _best_of_neighbours(found: Found, distance: int) -> Found:
    """Return what non-maximum suppression leaves of matches that are sorted by position.

    From the strongest down, each match that is left is kept, and excludes all others that are
    nearer than `distance`.
    """
    positions = found.positions
    if distance <= 1 or (np.diff(positions) >= distance).all():
        return found
    is_left = np.ones(len(positions), bool)
    is_kept = np.zeros(len(positions), bool)
    best_first = np.argsort(-abs(found.scores), kind="stable")
    for first in range(0, len(best_first), _MATCHES_PER_FILTER):
        batch = best_first[first : first + _MATCHES_PER_FILTER]
        for row in batch[is_left[batch]].tolist():
            if is_left[row]:  # An earlier match of this batch may have excluded it.
                near = positions.searchsorted(
                    [positions[row] - distance + 1, positions[row] + distance]
                )
                is_kept[row] = True
                is_left[near[0] : near[1]] = False
    return _take(found, is_kept)
