"""Repeats from end to end: each tile is searched for in what follows it, in order."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxmatch import notices
from jaxmatch.backend.devices import Devices
from jaxmatch.data.query import IncomparableError, Query
from jaxmatch.data.sources import read
from jaxmatch.engine import costs
from jaxmatch.engine.hits import Hits
from jaxmatch.engine.options import Options
from jaxmatch.engine.scope import Scope
from jaxmatch.engine.search import QUERIES_PER_PASS, Search
from jaxmatch.engine.select import place_columns
from jaxmatch.engine.view import IndexView
from jaxmatch.errors import InputError
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings
from jaxmatch.progress import tracked
from jaxmatch.tasks.repeats import grouping
from jaxmatch.tasks.repeats.linking import Linker
from jaxmatch.tasks.repeats.roots import Link, Roots
from jaxmatch.tasks.repeats.table import Repeats
from jaxmatch.tasks.repeats.timeline import RecordStretch, Timeline, changes
from jaxmatch.units import Amount

_LENGTH_SLACK = 0.9
"""The share of `min_length` that an occurrence must have, since its ends are inexact."""

_VALUES_A_PASS = 2**23
"""Numbers in the tiles of one pass, beyond which it takes no more: 32 MB of float32."""

_MOST_COPIED = 0.1
"""The share of a tile that may be a later occurrence, as an inexact end makes it. With more it is
not searched for: what lies beyond has tiles of its own, if it is long enough to be a group."""

_SHARES_COMPARED = (0.1, 0.3, 0.5, 0.7, 0.9)
"""Places within a tile and its hit. The hit is known if most of them are joined already."""


class RepeatFinder:
    """Finds the repeats of one call.

    Args:
        segments: The records, sketched or not.
        settings: Theirs. A tile is as long as their `query_length`, or half `min_length` if less.
        devices: Where the searches run.
        min_length: In the units of `query_length`.
        threshold: What a tile's hit must reach.
        has_index: As for `Search`.
    """

    def __init__(
        self,
        segments: list[Segment],
        settings: Settings,
        devices: Devices,
        min_length: int,
        threshold: float,
        has_index: bool,
    ) -> None:
        self._settings, self._threshold, self._has_index = settings, threshold, has_index
        self._view = view = IndexView(segments, devices, Scope(), verify=True)
        if not view.verified:
            raise InputError(
                "repeats reads the data, and some is not at hand: give its place with data= or "
                "--sources"
            )
        self.entries, self._kind = view.entries, segments[0].encoder.kind
        self._timeline = Timeline(view.entries, self._kind.takes, min_length)
        self._tile_length = min(settings.query_length, min_length // 2)
        self._tiles = list(self._timeline.tiles(self._tile_length))
        self._encoders = [part.encoder for part in segments for _ in part.stream.entries]
        self._linker = Linker(self._timeline, self._encoders, threshold)
        self._least = _LENGTH_SLACK * min_length
        # Links too short to report are kept apart, since they would cut up those that are not.
        self._roots, self._known, self._links = Roots(self._least), Roots(self._least), list[Link]()
        self._scanned_shares, self._faults, self._pauses = list[float](), list[str](), 0

    def seconds(self) -> costs.SearchCosts:
        """Roughly what all the searches would take, each way."""
        for tile, query in self._queries(iter(self._tiles)):
            segment = next(
                s for s in self._view.segments if s.encoder is self._encoders[tile.record]
            )
            try:
                patterns = segment.encoder.patterns(query)
            except (InputError, IncomparableError):
                continue
            each = costs.of_search(segment, patterns[0], 1.0, QUERIES_PER_PASS)
            samples = sum(len(part.stream) for part in self._view.segments) / 2
            own = costs.PROBING_PER_SAMPLE * query.data.size + costs.PER_QUERY
            count = len(self._tiles) * len(patterns)
            return costs.SearchCosts(*(count * (own + samples * cost) for cost in each))
        return costs.SearchCosts(0.0, 0.0)

    def run(self, min_count: int, across: bool) -> Repeats:
        """The groups with this many occurrences; if `across`, only those in several records."""
        left = self._queries(iter(tracked(self._tiles, "tiles", len(self._tiles))))
        with notices.silenced():  # What is odd about one tile is nothing to the caller.
            while batch := _one_pass(left):
                self._search(batch)
        timeline = self._timeline
        found = grouping.groups(self._roots, self._links, self._least, timeline.without_pauses)
        found.sort(key=lambda group: (-round(sum(m.stop - m.start for m in group)), group[0]))
        placed = ([(timeline.stretch(*m[:2]), m) for m in group] for group in found)
        return self._table(
            [
                group
                for group in placed
                if len(group) >= min_count and len({at.record for at, _ in group}) > across
            ]
        )

    def _queries(self, tiles: Iterator[RecordStretch]) -> Iterator[tuple[RecordStretch, Query]]:
        """The tiles that are worth a search when their turn comes."""
        for tile in itertools.filterfalse(self._is_copied, tiles):
            entry = self.entries[tile.record]
            samples = read(entry.data, tile.start, tile.stop)
            longest_pause = np.diff(changes(samples), prepend=0, append=len(samples)).max()
            if 2 * longest_pause <= len(samples):
                yield tile, Query(samples, None, entry.sample_rate, self._threshold)
            else:
                self._pauses += 1

    def _is_copied(self, tile: RecordStretch) -> bool:
        return self._roots.copied(*self._timeline.span(tile)) > _MOST_COPIED * self._tile_length

    def _search(self, batch: list[tuple[RecordStretch, Query]]) -> None:
        """Probe these tiles at once. Their anchors are verified in turn, if still of interest."""
        (first, _), view = batch[0], self._view
        passed = {entry: entry.length for entry in self.entries[: first.record]}
        scope = Scope(passed=passed | {self.entries[first.record]: first.stop})
        exclusion = Amount("exclusion", (first.stop - first.start) // 2, is_seconds=False)
        options = Options(True, None, exclusion, False, False, scope)
        search = Search(view.segments, self._settings, view.devices, options, self._has_index)
        probed = search.propose([query for _, query in batch])
        # Scans share their work, so those are done together.
        dense = [number for number in range(len(batch)) if probed[number].needs_dense_scan]
        results = dict(zip(dense, search.finish([probed[number] for number in dense]), strict=True))
        for number, (tile, _) in enumerate(batch):
            if self._is_copied(tile):
                continue
            if number not in results:
                is_new = functools.partial(self._is_new, tile)
                (results[number],) = search.finish([probed[number]], is_new)
            if isinstance(hits := results.pop(number), Hits):
                self._follow(tile, hits)
            else:
                self._faults.append(f"Some of the data could not be searched for: {hits}.")

    def _is_new(self, tile: RecordStretch, record: int, position: int) -> bool:
        """Whether a hit there would follow the tile, and is not joined to it yet."""
        if (record, position) < (tile.record, tile.stop):
            return False
        here, there = self._timeline.place(*tile[:2]), self._timeline.place(record, position)
        steps = [share * self._tile_length for share in _SHARES_COMPARED]
        joined = sum(self._known.are_joined(here + step, there + step) for step in steps)
        return 2 * joined < len(steps)

    def _follow(self, tile: RecordStretch, hits: Hits) -> None:
        self._scanned_shares.append(hits.dense_fraction)
        if not hits.complete:
            self._faults.append(hits.reason)
        placed = zip(hits._record_numbers.tolist(), hits, strict=True)
        # An array may be its own other strand, and must be known as an array first.
        for record, hit in sorted(placed, key=lambda pair: pair[1].strand == "-"):
            if self._is_new(tile, record, hit.position):
                for link in self._linker.links(tile, record, hit):
                    self._known.add(link)
                    start, stop = self._timeline.without_pauses(*link.source[[0, -1]])
                    if stop - start >= self._least:
                        self._links.append(self._roots.add(link))

    def _table(self, groups: list[list[tuple[RecordStretch, grouping.GroupMember]]]) -> Repeats:
        rows = [(*at, number) for number, group in enumerate(groups) for at, _ in group]
        records, positions, ends, numbers = np.array(rows, np.int64).reshape(-1, 4).T.copy()
        members = [(member, group[0][1]) for group in groups for _, member in group]
        strands = ["+-"[member.is_reversed != first.is_reversed] for member, first in members]
        entries = [self.entries[record] for record in records]
        reasons = self._faults[:1]
        if self._has_index and self._tile_length < self._settings.query_length:
            reasons.append("The data was scanned: min_length is under twice the query length.")
        if 2 * self._pauses > len(self._tiles):
            reasons.append("Most of the data is constant for so long that it counts as silence.")
        return Repeats(
            **place_columns(self._view, entries, [1] * len(entries), positions, ends),
            scores=np.array([member.score for member, _ in members], float),
            mismatches=None,
            strands=np.array(strands, "U1") if "strand" in self._kind.columns else None,
            verified=True,
            complete=not self._faults,
            reason=" ".join(reasons),
            dense_fraction=math.fsum(self._scanned_shares) / max(len(self._scanned_shares), 1),
            _record_numbers=records,
            groups=numbers,
        )


def _one_pass(left: Iterator[tuple[RecordStretch, Query]]) -> list[tuple[RecordStretch, Query]]:
    batch, values = [], 0
    for tile, query in left:
        batch.append((tile, query))
        values += query.data.size
        if len(batch) == QUERIES_PER_PASS or values >= _VALUES_A_PASS:
            break
    return batch
