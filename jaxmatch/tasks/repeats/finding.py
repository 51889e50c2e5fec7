"""The driver of `repeats`: search for each tile in the data that follows it, and link the hits.

Tiles are short stretches of the data, spaced so that every repeat of `min_length` holds a whole
one. Each is the query of an ordinary search. A hit is extended into a link: a pair of whole
stretches that are copies. `Roots` joins the links, so that each later occurrence points to the
earliest, and at the end the occurrences are cut into groups.

Tiles are taken in order. A tile that lies in a known later occurrence is skipped, and so is a hit
that known links explain. So k copies cost about k extensions, and not k^2.

A place is a position on the `Timeline`, the one axis on which all the records lie. A pause is a
constant run, such as silence, and is no repeat.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator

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
from jaxmatch.tasks.repeats.timeline import RecordStretch, Timeline, change_positions
from jaxmatch.units import Amount

_MIN_LENGTH_FRACTION = 0.9
"""The fraction of `min_length` that an occurrence must have, since its ends are inexact."""

_MAX_VALUES_PER_BATCH = 2**23
"""A batch takes no further tile once its tiles hold this many numbers: 32 MB of float32."""

_MAX_COPIED_FRACTION = 0.1
"""The fraction of a tile that may lie in a later occurrence, as an inexact end can make it. With
more it is not searched for: what lies beyond has tiles of its own, if it is long enough to be a
group."""

_COMPARED_FRACTIONS = (0.1, 0.3, 0.5, 0.7, 0.9)
"""Points along a tile and along its hit, as fractions of the tile's length. The hit is already
known if the two are joined at most of them."""

_TileQuery = tuple[RecordStretch, Query]
"""A tile, and its samples as a query."""


class RepeatFinder:
    """Finds the repeats of one call.

    Args:
        segments: The records, sketched or not.
        settings: The segments' settings. A tile is as long as their `query_length`, or half of
            `min_length` if that is less.
        devices: Where the searches run.
        min_length: The shortest repeat to find, in places, which are the units of `query_length`.
        threshold: What a tile's hit must reach.
        has_index: Whether the caller gave an index, and so may be told that it does not suit.

    Attributes:
        entries: The records of all the segments, in order.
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
        self._settings = settings
        self._threshold = threshold
        self._has_index = has_index
        self._view = IndexView(segments, devices, Scope(), verify=True)
        if not self._view.verified:
            raise InputError(
                "repeats reads the data, and some is not at hand: give its place with data= or "
                "--sources"
            )
        self.entries = self._view.entries
        self._kind = segments[0].encoder.kind
        self._timeline = Timeline(self.entries, self._kind.takes, min_length)
        self._tile_length = min(settings.query_length, min_length // 2)
        self._tiles = list(self._timeline.tiles(self._tile_length))
        self._record_encoders = [part.encoder for part in segments for _ in part.stream.entries]
        self._linker = Linker(self._timeline, self._record_encoders, threshold)
        self._min_reported = _MIN_LENGTH_FRACTION * min_length
        # Links too short to report would cut up the others, so they stay out of `_roots` and
        # `_links`. `_all_roots` has them too, so that they are not extended again.
        self._roots = Roots(self._min_reported)
        self._links: list[Link] = []
        self._all_roots = Roots(self._min_reported)
        self._dense_fractions: list[float] = []
        self._incomplete_reasons: list[str] = []
        self._silent_tile_count = 0

    def seconds(self) -> costs.SearchCosts:
        """Estimate the seconds that all the searches would take, from a sketch and by scanning.

        The first tile that can be searched for stands for them all.
        """
        segments = self._view.segments
        for tile, query in self._queries(self._tiles):
            encoder = self._record_encoders[tile.record]
            segment = next(each for each in segments if each.encoder is encoder)
            try:
                patterns = encoder.patterns(query)
            except (InputError, IncomparableError):
                continue
            per_sample = costs.of_search(segment, patterns[0], 1.0, QUERIES_PER_PASS)
            # A tile is sought only in what follows it, which is half of the data on average.
            samples = sum(len(each.stream) for each in segments) / 2
            fixed = costs.PROBING_PER_SAMPLE * query.data.size + costs.PER_QUERY
            count = len(self._tiles) * len(patterns)
            return costs.SearchCosts(*(count * (fixed + samples * cost) for cost in per_sample))
        return costs.SearchCosts(0.0, 0.0)

    def run(self, min_count: int, across: bool) -> Repeats:
        """Return the groups that have at least `min_count` occurrences.

        If `across`, a group must also lie in more than one record. Those that cover the most data
        come first.
        """
        remaining = self._queries(tracked(self._tiles, "tiles", len(self._tiles)))
        with notices.silenced():  # A warning about one tile would mean nothing to the caller.
            while batch := _next_batch(remaining):
                self._search(batch)
        timeline = self._timeline
        groups = grouping.groups(
            self._roots, self._links, self._min_reported, timeline.without_pauses
        )
        groups.sort(key=lambda group: (-round(sum(m.stop - m.start for m in group)), group[0]))
        min_records = 2 if across else 1
        kept = []
        for group in groups:
            located = [(timeline.stretch(member.start, member.stop), member) for member in group]
            records = {stretch.record for stretch, _ in located}
            if len(group) >= min_count and len(records) >= min_records:
                kept.append(located)
        return self._table(kept)

    def _queries(self, tiles: Iterable[RecordStretch]) -> Iterator[_TileQuery]:
        """Yield each tile with its query, unless it is a known copy or over half is one pause.

        It is lazy, so each tile is judged by the links that are known when its turn comes.
        """
        for tile in itertools.filterfalse(self._is_copied, tiles):
            entry = self.entries[tile.record]
            samples = read(entry.data, tile.start, tile.stop)
            run_lengths = np.diff(change_positions(samples), prepend=0, append=len(samples))
            if 2 * run_lengths.max() <= len(samples):
                yield tile, Query(samples, None, entry.sample_rate, self._threshold)
            else:
                self._silent_tile_count += 1

    def _is_copied(self, tile: RecordStretch) -> bool:
        """Return whether more than a little of a tile is a known copy of earlier data."""
        copied = self._roots.copied(*self._timeline.span(tile))
        return copied > _MAX_COPIED_FRACTION * self._tile_length

    def _search(self, batch: list[_TileQuery]) -> None:
        """Search for a batch of tiles, and link their hits.

        One pass over the sketch proposes candidates for them all. Those are then verified a tile at
        a time, so that whatever the earlier tiles' links explain can be skipped.
        """
        first_tile, _ = batch[0]
        search = self._search_after(first_tile)
        proposed = search.propose([query for _, query in batch])
        # Dense scans share their work, so those are done together.
        dense = [number for number, each in enumerate(proposed) if each.needs_dense_scan]
        dense_results = search.finish([proposed[number] for number in dense])
        results = dict(zip(dense, dense_results, strict=True))
        for number, (tile, _) in enumerate(batch):
            if self._is_copied(tile):
                continue
            if number in results:
                result = results.pop(number)
            else:
                (result,) = search.finish([proposed[number]], functools.partial(self._is_new, tile))
            if isinstance(result, Hits):
                self._link_hits(tile, result)
            else:
                reason = f"Some of the data could not be searched for: {result}."
                self._incomplete_reasons.append(reason)

    def _search_after(self, tile: RecordStretch) -> Search:
        """Return a search of the data that follows a tile, for hits half a tile or more apart."""
        skipped = {entry: entry.length for entry in self.entries[: tile.record]}
        skipped[self.entries[tile.record]] = tile.stop
        options = Options(
            verify=True,
            top_k=None,
            exclusion=Amount("exclusion", (tile.stop - tile.start) // 2, is_seconds=False),
            either_sign=False,
            scan=False,
            scope=Scope(passed=skipped),
        )
        view = self._view
        return Search(view.segments, self._settings, view.devices, options, self._has_index)

    def _is_new(self, tile: RecordStretch, record: int, position: int) -> bool:
        """Return whether a hit there would come after the tile, and is not yet joined to it."""
        if (record, position) < (tile.record, tile.stop):
            return False
        tile_place = self._timeline.place(tile.record, tile.start)
        hit_place = self._timeline.place(record, position)
        offsets = [fraction * self._tile_length for fraction in _COMPARED_FRACTIONS]
        joined_count = sum(
            self._all_roots.are_joined(tile_place + offset, hit_place + offset)
            for offset in offsets
        )
        return 2 * joined_count < len(offsets)

    def _link_hits(self, tile: RecordStretch, hits: Hits) -> None:
        """Extend each new hit of a tile into links, and add them to the roots.

        Every link joins `_all_roots`, so that its copy is not extended again. It is reported only
        if it is long enough without the pauses at its ends. The share of the data that was scanned
        for the tile, and any reason why its search was incomplete, are noted for the result.
        """
        self._dense_fractions.append(hits.dense_fraction)
        if not hits.complete:
            self._incomplete_reasons.append(hits.reason)
        numbered = zip(hits._record_numbers.tolist(), hits, strict=True)
        # The forward strand goes first: a tandem array may be its own reverse complement, and would
        # otherwise be linked as an inverted repeat.
        for record, hit in sorted(numbered, key=lambda pair: pair[1].strand == "-"):
            if self._is_new(tile, record, hit.position):
                for link in self._linker.links(tile, record, hit):
                    self._all_roots.add(link)
                    start, stop = self._timeline.without_pauses(link.source[0], link.source[-1])
                    if stop - start >= self._min_reported:
                        # `add` returns the link, shortened if its two stretches overlap.
                        self._links.append(self._roots.add(link))

    def _table(self, groups: list[list[tuple[RecordStretch, grouping.GroupMember]]]) -> Repeats:
        """Return the groups as a table, with one row for each occurrence."""
        rows = [(*stretch, number) for number, group in enumerate(groups) for stretch, _ in group]
        records, positions, ends, group_numbers = np.array(rows, np.int64).reshape(-1, 4).T.copy()
        # Each member is paired with its group's first, since strands are relative to that one.
        members = [(member, group[0][1]) for group in groups for _, member in group]
        strands = [
            "+" if member.is_reversed == first.is_reversed else "-" for member, first in members
        ]
        entries = [self.entries[record] for record in records]
        reasons = self._incomplete_reasons[:1]
        if self._has_index and self._tile_length < self._settings.query_length:
            reasons.append("The data was scanned: min_length is under twice the query length.")
        if 2 * self._silent_tile_count > len(self._tiles):
            reasons.append("Most of the data is constant for so long that it counts as silence.")
        return Repeats(
            **place_columns(self._view, entries, [1] * len(entries), positions, ends),
            scores=np.array([member.score for member, _ in members], float),
            mismatches=None,
            strands=np.array(strands, "U1") if "strand" in self._kind.columns else None,
            verified=True,
            complete=not self._incomplete_reasons,
            reason=" ".join(reasons),
            dense_fraction=math.fsum(self._dense_fractions) / max(len(self._dense_fractions), 1),
            _record_numbers=records,
            groups=group_numbers,
        )


def _next_batch(remaining: Iterator[_TileQuery]) -> list[_TileQuery]:
    """Take the tiles for one pass over the sketch. The list is empty once none remain."""
    batch = []
    values = 0
    for tile, query in remaining:
        batch.append((tile, query))
        values += query.data.size
        if len(batch) == QUERIES_PER_PASS or values >= _MAX_VALUES_PER_BATCH:
            break
    return batch
