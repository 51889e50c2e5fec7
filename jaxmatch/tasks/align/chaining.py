"""Chaining: group the anchors of one record and strand that lie on a line in (query, record).

An anchor is a peak of one piece of the query, placed in the data. Its significance is minus the log
of the probability that noise gives as high a peak at one position, in nats. For a chain,

    significance = sum of its anchors' significances - sum of the costs of its joins

where a join costs the log of the number of places in which the next anchor would have fitted as
well. So several anchors that are each too weak to check can together be worth it. Dynamic
programming finds the best chains.
"""

import bisect
import collections
import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxmatch.engine.candidates.anchors import Anchor
from jaxmatch.index.segment import Stream
from jaxmatch.metrics.alignment import Run
from jaxmatch.tasks.align.odds import Odds
from jaxmatch.tasks.align.probes import Pieces

_MAX_GAP_PIECES = 6
"""The longest step between a chain's anchors, in piece lengths. It must exceed the first round's
stride in `rounds`; a longer one bridges more missed pieces, but raises the cost of every join."""

_MAX_BLUR = 128
"""Samples. Two anchors of one copy lie less far than this off each other's line, in any band."""

_MIN_OVERLAP_FRACTION = 1 / 16
"""The fraction of a piece that must lie in a record for its anchor to count there. Less checks more
records in vain, and more misses short records and copies at a record's end."""


class PlacedAnchor(NamedTuple):
    """An anchor within one record.

    Attributes:
        run: Its piece of the query, on the line that the anchor gives. The run's `evidence` is the
            anchor's significance.
        blur: About how many samples that line may be off.
        share: The piece's overlap with this record, over its largest overlap with any record.
    """

    run: Run
    blur: float
    share: float


class Chain(NamedTuple):
    """Anchors that lie on one line.

    Attributes:
        record: The record's number within the segment.
        strand: The strand of the query that they match.
        anchors: One or more, in order of position.
        significance: Minus the log of the chance that noise gives as good a chain from one place.
    """

    record: int
    strand: str
    anchors: list[PlacedAnchor]
    significance: float


def chains(anchors: list[Anchor], stream: Stream, pieces: Pieces, odds: Odds) -> list[Chain]:
    """Return the chains that these anchors form, the most significant first.

    Each anchor is in one chain for every record that its piece overlaps.
    """
    groups: dict[tuple[int, str], list[PlacedAnchor]] = collections.defaultdict(list)
    for anchor in anchors:
        for record, placed in _place_in_records(anchor, stream, pieces, odds):
            groups[record, anchor.variant.strand].append(placed)
    found = [
        Chain(record, strand, members, significance)
        for (record, strand), group in groups.items()
        for members, significance in _disjoint_chains(group, pieces, odds.variants)
    ]
    return sorted(found, key=lambda chain: -chain.significance)


def _place_in_records(
    anchor: Anchor, stream: Stream, pieces: Pieces, odds: Odds
) -> Iterator[tuple[int, PlacedAnchor]]:
    """Yield each record that an anchor's piece overlaps, with the anchor in its positions."""
    variant = anchor.variant
    query_start, query_end = pieces.span(anchor.piece, variant.strand)
    run = Run(
        query_start,
        query_end,
        start=anchor.position,
        speed=variant.speed,
        frequency_offset=variant.frequency_offset,
        score=anchor.score,
        evidence=float(odds.significance(anchor.sigmas)),
    )
    overlaps = {
        record: min(run.end, stream.starts[record + 1]) - max(run.start, stream.starts[record])
        for record in range(stream.record_at(int(run.start)), stream.record_at(int(run.end)) + 1)
    }
    for record, overlap in overlaps.items():
        if overlap >= _MIN_OVERLAP_FRACTION * run.length:
            in_record = run._replace(start=run.start - int(stream.starts[record]))
            share = overlap / max(overlaps.values())
            yield record, PlacedAnchor(in_record, blur=1 / anchor.band, share=share)


def _disjoint_chains(
    anchors: list[PlacedAnchor], pieces: Pieces, variants: float
) -> Iterator[tuple[list[PlacedAnchor], float]]:
    """Split one record's and strand's anchors into chains, and yield each with its significance.

    The best chains that end at each anchor are taken best first. Each is cut short where it meets
    an anchor that is already taken.
    """
    anchors = sorted(anchors, key=lambda anchor: anchor.run.start)
    totals, predecessors = _best_chain_to_each(anchors, pieces, variants)
    taken = set()
    for last in sorted(range(len(anchors)), key=lambda number: -totals[number]):
        members = []
        number = last
        while number >= 0 and number not in taken:
            taken.add(number)
            members.append(anchors[number])
            number = predecessors[number]
        if members:
            cut_off = totals[number] if number >= 0 else 0
            best_alone = max(anchor.run.evidence for anchor in members)
            yield members[::-1], max(totals[last] - cut_off, best_alone)


def _best_chain_to_each(
    anchors: list[PlacedAnchor], pieces: Pieces, variants: float
) -> tuple[list[float], list[int]]:
    """Find the best chain that ends at each anchor. They must be sorted by position in the record.

    Returns:
        For each anchor, that chain's significance, and the index of its previous anchor or -1.
    """
    totals = [anchor.run.evidence for anchor in anchors]
    predecessors = [-1] * len(anchors)
    record_starts = [anchor.run.start for anchor in anchors]
    by_piece: dict[int, list[int]] = collections.defaultdict(list)
    for number, anchor in enumerate(anchors):
        by_piece[anchor.run.query_start].append(number)
    piece_starts = sorted(by_piece)
    max_gap = _MAX_GAP_PIECES * pieces.length
    reach = _MAX_BLUR * pieces.aligner.channels + pieces.aligner.largest_step(pieces.length)

    def candidates_before(run: Run) -> Iterator[int]:
        """Yield the indices of the anchors of earlier pieces that lie near a run's line.

        Only those are tried, so that a repeat's many anchors cost no more each.
        """
        first = bisect.bisect_left(piece_starts, run.query_start - max_gap)
        stop = bisect.bisect_left(piece_starts, run.query_start)
        for piece_start in piece_starts[first:stop]:
            expected = run.at(piece_start)
            numbers = by_piece[piece_start]
            low = bisect.bisect(numbers, expected - reach, key=record_starts.__getitem__)
            high = bisect.bisect(numbers, expected + reach, key=record_starts.__getitem__)
            yield from numbers[low:high]

    for number, anchor in enumerate(anchors):
        for other in candidates_before(anchor.run):
            total = totals[other] + anchor.run.evidence
            total -= _joining_cost(anchors[other], anchor, pieces, variants)
            if other < number and total > totals[number]:
                totals[number] = total
                predecessors[number] = other
    return totals, predecessors


def _joining_cost(
    first: PlacedAnchor, second: PlacedAnchor, pieces: Pieces, variants: float
) -> float:
    """Return the log of the number of places in which a second anchor would have fitted as well.

    It is infinite if the two cannot be of one copy. `variants` is the number tried for each piece.
    """
    apart = second.run.query_start - first.run.query_start
    if apart <= 0:
        return math.inf
    aligner = pieces.aligner
    blur = first.blur + second.blur
    if aligner.ranges.speed:
        # A variant's speed is off by up to a few samples a piece, and that adds up along the gap.
        blur *= 1 + 2 * (apart / pieces.length)
    at_first_speed = second.run.start - first.run.start - apart * first.run.speed
    at_second_speed = at_first_speed + apart * (first.run.speed - second.run.speed)
    off_line = max(abs(at_first_speed), abs(at_second_speed))
    if off_line > blur + aligner.largest_step(pieces.length):
        return math.inf
    return math.log(2 * (off_line + blur) * _MAX_GAP_PIECES * max(variants, 1)) + 1
