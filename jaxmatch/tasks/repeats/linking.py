"""From a tile's hit to the whole of the two stretches, by `align`'s extension."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from jaxmatch.backend.magnitude import squared
from jaxmatch.backend.runner import NUMPY
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, lazy_excerpt
from jaxmatch.engine.hits import Hit
from jaxmatch.engine.scan import RecordRange, scan
from jaxmatch.errors import InputError
from jaxmatch.kinds.aligner import Aligner
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics.alignment import Comparison, Run, holes_in
from jaxmatch.tasks.align.extending import extended
from jaxmatch.tasks.repeats.roots import Link
from jaxmatch.tasks.repeats.timeline import RecordStretch, Timeline

_FIRST_REACH, _GROWTH = 2, 4
"""Least lengths on each side of a tile that are taken as the query at first, and the factor by
which that grows while the copy reaches an end. The shorter tries then cost a third of the last."""

_LONGEST_EXCERPT = 2**24
"""Stream samples beyond which it stops growing, to bound memory. A later tile goes on."""

_NEEDED_SURPRISE = 20.0
"""Nats. The hit is verified and gives the line, so this need not grow with the data."""

_GAPS_A_LENGTH = 10
"""Symbols are not followed over a gap of more than the least length over this. `align` crosses 300,
which would join short copies that lie at even steps."""

_REACHES_A_TILE = 100
"""A tile is scored again within its length over this of its line: beyond a frame of a spectrogram,
and too little to add to the time."""

_CELLS = 64
"""Cells of a tile in which a rigid copy's agreement is judged. They allow it 8 standard errors at
most, and shorter ones would not be independent."""

_HOLES_A_TILE = 10
"""A rigid copy is not preferred to `align`'s if it spans an unshared stretch of a tile over this:
twice what `align` allows, since smooth data disagrees for longer by chance."""

_RIGID_SIGMAS = 5.0
"""Standard errors by which those cells must agree, so that a random walk's chance hits do not."""


class Linker:
    """Extends hits.

    Args:
        timeline: The records.
        encoders: Of each record.
        threshold: Of a hit.
    """

    def __init__(
        self,
        timeline: Timeline,
        encoders: list[Encoder],
        threshold: float,
    ) -> None:
        self._timeline, self._encoders = timeline, encoders
        self._threshold = threshold
        self._aligner = functools.lru_cache(maxsize=2)(self._new_aligner)

    def links(self, tile: RecordStretch, record: int, hit: Hit) -> list[Link]:
        """The stretches that a hit in the record of this number is part of."""
        timeline, source = self._timeline, self._timeline.entries[tile.record]
        reach = _FIRST_REACH * timeline.samples(tile.record, timeline.min_length)
        edge = timeline.place(tile.record, tile.stop) - timeline.place(tile.record, tile.start)
        while True:
            start, stop = max(tile.start - reach, 0), min(tile.stop + reach, source.length)
            excerpt = RecordStretch(tile.record, start, stop)
            links, (low, high) = self._within(excerpt, tile, record, hit), timeline.span(excerpt)
            goes_on = any(
                (start > 0 and link.source[0] < low + edge / 2)
                or (stop < source.length and link.source[-1] > high - edge / 2)
                for link in links
            )
            length = self._encoders[record].stream_length(stop - start, source.sample_rate)
            if not goes_on or _GROWTH * length > _LONGEST_EXCERPT:
                return [self._rescored(link, tile, record) for link in links]
            reach *= _GROWTH

    def _within(
        self, excerpt: RecordStretch, tile: RecordStretch, record: int, hit: Hit
    ) -> list[Link]:
        """The links whose source lies in an excerpt around the tile."""
        timeline, encoder = self._timeline, self._encoders[record]
        source, target = timeline.entries[tile.record], timeline.entries[record]
        scale, step = (encoder.samples_per_step(entry.sample_rate) for entry in (source, target))
        query, aligner = self._aligner(excerpt, encoder)
        # On the other strand, the query is the excerpt backwards.
        origin, way = (excerpt.stop, -1) if hit.strand == "-" else (excerpt.start, 1)
        ends = sorted(abs(end - origin) for end in (tile.start, tile.stop))
        first, last = (encoder.stream_length(end, source.sample_rate) for end in ends)
        near = Run(first, last, hit.position / step + first - ends[0] / scale)
        rows = _rows(aligner, query, encoder, target, hit.strand or "", near)
        if not aligner.traits.is_linear:
            rows = [part for runs in rows for part in _apart(runs, timeline.min_length)]
        return [
            Link(
                np.asarray(timeline.place(tile.record, origin + way * scale * ours[::way])),
                np.asarray(timeline.place(record, step * theirs[::way])),
                hit.score,
            )
            for ours, theirs in map(_knots, rows)
        ]

    def _rescored(self, link: Link, tile: RecordStretch, record: int) -> Link:
        """If the tile sticks out of a link, that gets the score of the nearest one within it."""
        timeline, (start, stop) = self._timeline, self._timeline.span(tile)
        shift = max(link.source[0] - start, 0) + min(link.source[-1] - stop, 0)
        if not shift or link.length < stop - start:
            return link
        ours, target = timeline.stretch(start + shift, stop + shift), timeline.entries[record]
        source = timeline.entries[ours.record]
        query = Query(
            lazy_excerpt(source.data, *ours[1:]), None, source.sample_rate, self._threshold
        )
        try:
            pattern = self._encoders[record].patterns(query)[link.direction < 0]
        except InputError:  # It may lie in a pause.
            return link
        position = timeline.stretch(*link.image(start + shift, stop + shift)).start
        reach = (ours.stop - ours.start) // _REACHES_A_TILE + 1
        nearby = RecordRange(0, position - reach, position + reach + 1)
        results = scan(NUMPY, [target], [(pattern, [nearby])])
        scores = [score for _, _, found in results for score in found.scores]
        return link._replace(score=float(max([link.score, *scores])))

    def _new_aligner(self, excerpt: RecordStretch, encoder: Encoder) -> tuple[Query, Aligner]:
        entry = self._timeline.entries[excerpt.record]
        query = Query(lazy_excerpt(entry.data, *excerpt[1:]), None, entry.sample_rate, 0.0)
        ranges = encoder.checked_ranges(None, 0.0)
        return query, Aligner(encoder, query, ranges)


def _rows(
    aligner: Aligner, query: Query, encoder: Encoder, record: Source, strand: str, near: Run
) -> list[list[Run]]:
    """The runs of each row that extension gives from a tile's line."""
    rows = _followed(aligner, aligner.compare(record, strand, near.length), near)
    if rows and (encoder.kind.takes.is_sound or not aligner.traits.is_linear):
        return rows
    # `align` discounts what has a short period, or is too smooth to whiten. It repeats even so.
    ours = aligner.stream if strand else lambda _, start, stop: encoder.stream(query, start, stop)
    length = encoder.stream_length(len(record.data), record.sample_rate)
    near = near._replace(
        start=round(near.start / encoder.metric.channels) * encoder.metric.channels
    )
    whole = near.over(0, aligner.length).within(aligner.length, length)
    readers = functools.partial(ours, strand), functools.partial(encoder.stream, record)
    if (run := _rigid(*readers, whole, near)) is None:
        return rows
    followed = sum(runs[-1].query_end - runs[0].query_start for runs in rows)
    is_better = not run.holes and run.length > followed + near.length / 2
    return [[run]] if is_better or not rows else rows


def _followed(aligner: Aligner, comparison: Comparison, near: Run) -> list[list[Run]]:
    """The rows that `align` would give, unless they are shorter than half the tile."""
    run = comparison.confirm(near, 1.0, _NEEDED_SURPRISE)
    if run is None or 2 * (chain := extended(comparison, run)).length <= near.length:
        return []
    rows = [row.runs for row in chain.rows(is_linear=False)]
    if not aligner.traits.is_linear:
        return rows
    reach = near.length // aligner.channels // 2 * aligner.channels
    return [
        _over(
            runs,
            _settled_end(comparison, runs[0], -reach, runs is rows[0]),
            _settled_end(comparison, runs[-1], reach, runs is rows[-1]),
        )
        for runs in rows
    ]


def _settled_end(comparison: Comparison, run: Run, reach: int, may_grow: bool) -> int:
    """A run's end in the query (or for a negative `reach`, its start), sought that far beyond.

    Following stops within a thirtieth of a window of the end, or rounds up to that window's edge.
    Without this, the ends of repeats in sound were off by up to 0.13 s, not 0.05.
    """
    here = run.query_end if reach > 0 else run.query_start
    window = run.over(*sorted((here - 2 * reach, here + reach)))
    if (found := comparison.confirm(window, 1.0, _NEEDED_SURPRISE)) is None:
        return here
    there = found.query_end if reach > 0 else found.query_start
    shrinking = (here - there) / reach
    return there if shrinking <= 0.5 and (may_grow or shrinking > 0) else here


def _over(runs: list[Run], start: int, stop: int) -> list[Run]:
    """A row, cut or drawn out to a range of the query."""
    kept = [run for run in runs if run.query_end > start and run.query_start < stop]
    if not kept or start >= stop:
        return runs
    kept[0] = kept[0].over(start, kept[0].query_end)
    kept[-1] = kept[-1].over(kept[-1].query_start, stop)
    return kept


def _rigid(
    ours: Callable[[int, int], np.ndarray],
    theirs: Callable[[int, int], np.ndarray],
    whole: Run,
    near: Run,
) -> Run | None:
    """The part of a line around `near` in which two streams agree about as well as there."""
    pair = np.stack([ours(*whole[:2]), theirs(int(whole.start), int(whole.end))]) * np.float32(1)
    products, powers = pair[1] * pair[0].conj(), squared(pair).mean(axis=0)
    tile = slice(*(max(end - whole.query_start, 0) for end in near[:2]))
    cells = np.array([part.sum() for part in np.array_split(products[tile], _CELLS)], complex)
    total = cells.sum()
    if not abs(total) ** 2 > _RIGID_SIGMAS**2 * squared(cells).sum():
        return None
    gains = (products * (abs(total) / total)).real - abs(total) / powers[tile].sum() / 2 * powers
    middle = (tile.start + min(tile.stop, len(gains))) // 2
    before, after = (
        int(np.argmax(np.cumsum(np.append(0.0, side))))
        for side in (gains[:middle][::-1], gains[middle:])
    )
    first = whole.query_start + middle - before
    holes = holes_in(gains[middle - before : middle + after], near.length / _HOLES_A_TILE, first)
    return (
        whole.over(first, first + before + after)._replace(holes=holes) if before + after else None
    )


def _apart(runs: list[Run], min_length: int) -> list[list[Run]]:
    """A row of symbols, cut at the gaps that are too long for so short a repeat."""
    parts = [runs[:1]]
    for before, run in itertools.pairwise(runs):
        gap = max(run.query_start - before.query_end, run.start - before.end)
        parts += [[]] * (gap * _GAPS_A_LENGTH > min_length)
        parts[-1].append(run)
    return parts


def _knots(runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
    """The runs' ends in the query and in the record: float64 `(2 * runs,)`, never falling."""
    ours = [float(end) for run in runs for end in run[:2]]
    theirs = [end for run in runs for end in (run.start, run.end)]
    return np.maximum.accumulate(ours), np.maximum.accumulate(theirs)
