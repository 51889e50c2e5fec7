"""Extend a tile's hit into links: the whole of the two stretches that are copies of each other.

A tile is a short stretch of one record, the source, and its hit is a match in the same or a later
record, the target. An excerpt around the tile is taken as a query, and `align`'s extension follows
the copy from the hit in both directions. That gives rows, each a list of runs: gapless parts, which
count stream samples. If the copy reaches an end of the excerpt, a longer excerpt is tried.

`align` discounts data that has a short period, or is too smooth to whiten, but such data can repeat
too. So the hit may be extended rigidly instead, on its own line, over the range that maximizes

    sum of (correlation at each sample - half of the tile's mean correlation)

A link counts places: positions on the `Timeline`, the one axis on which all the records lie.
"""

import dataclasses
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
from jaxmatch.tasks.align.extending import extend_both_ways
from jaxmatch.tasks.repeats.roots import Link
from jaxmatch.tasks.repeats.timeline import RecordStretch, Timeline


@dataclasses.dataclass(frozen=True)
class _LinkingTuning:
    """The tuning values for extending a hit."""

    first_margin_lengths: int = 2
    """The first excerpt goes this many times `min_length` beyond each end of the tile."""

    margin_growth: int = 4
    """The factor by which that margin grows while the copy reaches an end of the excerpt. The
    shorter tries then cost a third of the last."""

    max_excerpt_length: int = 2**24
    """Stream samples beyond which an excerpt stops growing, to bound memory. A later tile finds the
    rest of the copy."""

    min_significance: float = 20.0
    """Nats that a run needs to be confirmed. The hit is verified and gives the line, so this need
    not grow with the data."""

    max_gap_divisor: int = 10
    """Symbols are not followed over a gap of more than `min_length` divided by this. `align`
    crosses 300, which would join short copies that lie at even steps."""

    rescoring_radius_divisor: int = 100
    """A tile is scored again at positions within its length divided by this of a link's line: more
    than a frame of a spectrogram, and too little to add to the time."""

    rigid_cells: int = 64
    """The cells into which a tile is cut, to judge whether a rigid copy agrees. They allow it 8
    standard errors at most, and shorter ones would not be independent."""

    min_rigid_sigmas: float = 5.0
    """Standard errors by which those cells must agree, so that a random walk's chance hits fail."""

    min_hole_divisor: int = 10
    """A rigid copy is not preferred to `align`'s if it spans an unshared stretch of a tile's length
    divided by this: twice what `align` allows, since smooth data disagrees for longer by chance."""


_TUNING = _LinkingTuning()

_StreamReader = Callable[[int, int], np.ndarray]
"""Takes a start and a stop, and returns that range of a stream."""


class Linker:
    """Extends the hits of tiles into links.

    Args:
        timeline: The records.
        encoders: The encoder of each record.
        threshold: What a tile's hit must reach.
    """

    def __init__(self, timeline: Timeline, encoders: list[Encoder], threshold: float) -> None:
        self._timeline = timeline
        self._encoders = encoders
        self._threshold = threshold
        # All the hits of one tile begin with the same excerpt.
        self._cached_aligner = functools.lru_cache(maxsize=2)(self._new_aligner)

    def links(self, tile: RecordStretch, record: int, hit: Hit) -> list[Link]:
        """Extend a tile's hit, which lies in the record of this number, and return the links.

        There are several if the copy breaks off and goes on, and none if it cannot be followed.
        """
        timeline = self._timeline
        source = timeline.entries[tile.record]
        margin = _TUNING.first_margin_lengths * timeline.samples(tile.record, timeline.min_length)
        tile_start, tile_stop = timeline.span(tile)
        half_tile = (tile_stop - tile_start) / 2
        while True:
            start, stop = max(tile.start - margin, 0), min(tile.stop + margin, source.length)
            excerpt = RecordStretch(tile.record, start, stop)
            links = self._links_within(excerpt, tile, record, hit)
            low, high = timeline.span(excerpt)
            may_go_on = any(
                (start > 0 and link.source[0] < low + half_tile)
                or (stop < source.length and link.source[-1] > high - half_tile)
                for link in links
            )
            length = self._encoders[record].stream_length(stop - start, source.sample_rate)
            if not may_go_on or _TUNING.margin_growth * length > _TUNING.max_excerpt_length:
                return [self._rescored(link, tile, record) for link in links]
            margin *= _TUNING.margin_growth

    def _links_within(
        self, excerpt: RecordStretch, tile: RecordStretch, record: int, hit: Hit
    ) -> list[Link]:
        """Extend a hit as far as an excerpt around its tile allows, and return the links."""
        timeline = self._timeline
        encoder = self._encoders[record]
        source, target = timeline.entries[tile.record], timeline.entries[record]
        source_scale = encoder.samples_per_step(source.sample_rate)
        target_scale = encoder.samples_per_step(target.sample_rate)
        query, aligner = self._cached_aligner(excerpt, encoder)

        # On the other strand, the query is the excerpt backwards.
        origin, direction = (excerpt.stop, -1) if hit.strand == "-" else (excerpt.start, 1)
        tile_in_query = sorted(abs(end - origin) for end in (tile.start, tile.stop))
        first, stop = (encoder.stream_length(end, source.sample_rate) for end in tile_in_query)
        # The tile's start was rounded to a stream sample, and the hit moves by as much.
        hit_start = hit.position / target_scale + first - tile_in_query[0] / source_scale
        hit_run = Run(first, stop, hit_start)

        rows = _extend_hit(aligner, query, encoder, target, hit.strand or "", hit_run)
        if not aligner.traits.is_linear:
            rows = [part for runs in rows for part in _split_at_gaps(runs, timeline.min_length)]
        links = []
        for in_query, in_target in map(_run_ends, rows):
            # A link's source must rise, so on the other strand both are reversed.
            source_positions = origin + direction * source_scale * in_query[::direction]
            source_places = timeline.place(tile.record, source_positions)
            target_places = timeline.place(record, target_scale * in_target[::direction])
            links.append(Link(np.asarray(source_places), np.asarray(target_places), hit.score))
        return links

    def _rescored(self, link: Link, tile: RecordStretch, record: int) -> Link:
        """Return a link with a fairer score, if the tile that found it sticks out of it.

        Such a tile matched only in part. It is shifted to lie within the link and scored again, and
        the link takes the higher score.
        """
        timeline = self._timeline
        start, stop = timeline.span(tile)
        shift = max(link.source[0] - start, 0) + min(link.source[-1] - stop, 0)
        if not shift or link.length < stop - start:
            return link
        shifted = timeline.stretch(start + shift, stop + shift)
        query = self._query_of(shifted, self._threshold)
        try:
            patterns = self._encoders[record].patterns(query)
        except InputError:  # The shifted tile may be constant.
            return link
        # There is one pattern for each strand.
        pattern = patterns[1] if link.direction < 0 else patterns[0]
        position = timeline.stretch(*link.image(start + shift, stop + shift)).start
        radius = (shifted.stop - shifted.start) // _TUNING.rescoring_radius_divisor + 1
        nearby = RecordRange(0, position - radius, position + radius + 1)
        results = scan(NUMPY, [timeline.entries[record]], [(pattern, [nearby])])
        scores = [score for _, _, found in results for score in found.scores]
        return link._replace(score=float(max([link.score, *scores])))

    def _new_aligner(self, excerpt: RecordStretch, encoder: Encoder) -> tuple[Query, Aligner]:
        """Return an excerpt as a query, and its aligner with the kind's default range of speeds."""
        query = self._query_of(excerpt, threshold=0.0)
        return query, Aligner(encoder, query, encoder.checked_ranges(None, 0.0))

    def _query_of(self, stretch: RecordStretch, threshold: float) -> Query:
        """Return a stretch of a record as a query, without reading it yet."""
        entry = self._timeline.entries[stretch.record]
        samples = lazy_excerpt(entry.data, stretch.start, stretch.stop)
        return Query(samples, None, entry.sample_rate, threshold)


def _extend_hit(
    aligner: Aligner, query: Query, encoder: Encoder, target: Source, strand: str, hit_run: Run
) -> list[list[Run]]:
    """Extend a hit as `align` would, or else rigidly, and return the runs of each row.

    `hit_run` is the tile's range of the query, on the hit's line. The rigid copy is taken if
    `align` finds nothing. Except in sound and symbols, it is also taken if it has no unshared
    stretch, and is longer than `align`'s rows by over half a tile.
    """
    rows = _aligned_rows(aligner, aligner.compare(target, strand, hit_run.length), hit_run)
    if rows and (encoder.kind.takes.is_sound or not aligner.traits.is_linear):
        return rows

    # Only the aligner has a named strand's stream. Otherwise both sides are read unwhitened.
    if strand:
        read_query = functools.partial(aligner.stream, strand)
    else:
        read_query = functools.partial(encoder.stream, query)
    read_target = functools.partial(encoder.stream, target)
    target_length = encoder.stream_length(len(target.data), target.sample_rate)
    channels = encoder.metric.channels
    hit_run = hit_run._replace(start=round(hit_run.start / channels) * channels)
    line = hit_run.over(0, aligner.length).within(aligner.length, target_length)
    rigid = _rigid_run(read_query, read_target, line, hit_run)
    if rigid is None:
        return rows
    aligned_length = sum(runs[-1].query_end - runs[0].query_start for runs in rows)
    is_better = not rigid.holes and rigid.length > aligned_length + hit_run.length / 2
    return [[rigid]] if is_better or not rows else rows


def _aligned_rows(aligner: Aligner, comparison: Comparison, hit_run: Run) -> list[list[Run]]:
    """Return the runs of each row that `align`'s extension gives from a hit.

    There are none if the data does not confirm the hit, or the copy spans at most half the tile.
    """
    # A verified hit is placed to within one sample.
    run = comparison.confirm(hit_run, blur=1.0, needed=_TUNING.min_significance)
    if run is None:
        return []
    chain = extend_both_ways(comparison, run)
    if 2 * chain.length <= hit_run.length:
        return []
    # A link need not be straight, so rows are cut only where the copy breaks off.
    rows = [row.runs for row in chain.rows(is_linear=False)]
    if not aligner.traits.is_linear:  # Symbols, whose ends edit distance has already placed.
        return rows
    # Only the chain's two outer ends may grow, or neighbouring rows could overlap.
    half_tile = hit_run.length // aligner.channels // 2 * aligner.channels
    return [
        _with_ends(
            runs,
            _refined_end(comparison, runs[0], -half_tile, may_grow=runs is rows[0]),
            _refined_end(comparison, runs[-1], half_tile, may_grow=runs is rows[-1]),
        )
        for runs in rows
    ]


def _refined_end(comparison: Comparison, run: Run, reach: int, may_grow: bool) -> int:
    """Return a better estimate of a run's end in the query, or of its start if `reach` is negative.

    The copy is confirmed again in a window that goes `reach` samples beyond that end. The end may
    move inwards by up to half of `reach`, and outwards only if `may_grow`.

    Extension stops within a thirtieth of a window of the end, or rounds up to that window's edge.
    This step brings the error at the ends of repeats in sound from up to 0.13 s to 0.05 s.
    """
    old_end = run.query_end if reach > 0 else run.query_start
    window = run.over(*sorted((old_end - 2 * reach, old_end + reach)))
    confirmed = comparison.confirm(window, 1.0, _TUNING.min_significance)
    if confirmed is None:
        return old_end
    new_end = confirmed.query_end if reach > 0 else confirmed.query_start
    inward_fraction = (old_end - new_end) / reach
    return new_end if inward_fraction <= 0.5 and (may_grow or inward_fraction > 0) else old_end


def _with_ends(runs: list[Run], start: int, stop: int) -> list[Run]:
    """Cut or lengthen a row to `[start, stop)` of the query, unless that would leave nothing."""
    kept = [run for run in runs if run.query_end > start and run.query_start < stop]
    if not kept or start >= stop:
        return runs
    kept[0] = kept[0].over(start, kept[0].query_end)
    kept[-1] = kept[-1].over(kept[-1].query_start, stop)
    return kept


def _rigid_run(
    read_query: _StreamReader, read_target: _StreamReader, line: Run, hit_run: Run
) -> Run | None:
    """Return the part of `line` around a hit in which the two streams agree about as in the tile.

    It is None if chance could explain the tile's own agreement. The run's `holes` are the stretches
    within it that disagree.
    """
    in_query = read_query(line.query_start, line.query_end)
    in_target = read_target(int(line.start), int(line.end))
    pair = np.stack([in_query, in_target]) * np.float32(1)  # Symbols' streams are integers.
    products = pair[1] * pair[0].conj()
    powers = squared(pair).mean(axis=0)
    tile_start = max(hit_run.query_start - line.query_start, 0)
    tile_stop = max(hit_run.query_end - line.query_start, 0)

    # If the cells' sums were independent noise, their total's variance would be their energy.
    cells = np.array_split(products[tile_start:tile_stop], _TUNING.rigid_cells)
    cell_sums = np.array([cell.sum() for cell in cells], complex)
    total = cell_sums.sum()
    if not abs(total) ** 2 > _TUNING.min_rigid_sigmas**2 * squared(cell_sums).sum():
        return None

    # A sample gains if it agrees, at the tile's phase, over half as well as the tile does.
    tile_correlation = abs(total) / powers[tile_start:tile_stop].sum()
    gains = (products * (abs(total) / total)).real - tile_correlation / 2 * powers
    middle = (tile_start + min(tile_stop, len(gains))) // 2
    start = middle - _best_prefix_length(gains[:middle][::-1])
    stop = middle + _best_prefix_length(gains[middle:])
    if start == stop:
        return None
    min_hole = hit_run.length / _TUNING.min_hole_divisor
    holes = holes_in(gains[start:stop], min_hole, line.query_start + start)
    return line.over(line.query_start + start, line.query_start + stop)._replace(holes=holes)


def _best_prefix_length(gains: np.ndarray) -> int:
    """Return how many of the first gains have the largest sum, which may be none."""
    return int(np.argmax(np.cumsum(np.append(0.0, gains))))


def _split_at_gaps(runs: list[Run], min_length: int) -> list[list[Run]]:
    """Split a row of symbols at each gap that is too long for a repeat of `min_length`."""
    parts = [runs[:1]]
    for before, run in itertools.pairwise(runs):
        gap = max(run.query_start - before.query_end, run.start - before.end)
        if gap * _TUNING.max_gap_divisor > min_length:
            parts.append([])
        parts[-1].append(run)
    return parts


def _run_ends(runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
    """Return the runs' ends in the query and the target: float64 `(2 * runs,)`, never falling."""
    in_query = [float(end) for run in runs for end in (run.query_start, run.query_end)]
    in_target = [end for run in runs for end in (run.start, run.end)]
    return np.maximum.accumulate(in_query), np.maximum.accumulate(in_target)
