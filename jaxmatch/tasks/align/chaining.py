"""Chains: anchors of one record and strand that lie on a line in (query, record).

A chain's surprise is the sum of its anchors', less a cost for each join. So several anchors that
are each too weak to check can together be worth it.
"""

import bisect
import collections
import math
from typing import NamedTuple

from jaxmatch.engine.candidates.anchors import Anchor
from jaxmatch.index.segment import Stream
from jaxmatch.metrics.alignment import Run
from jaxmatch.tasks.align.odds import Odds
from jaxmatch.tasks.align.probes import Pieces

_LONGEST_GAP_PIECES = 6
"""The longest step between a chain's anchors, in piece lengths. It must exceed the first round's
stride in `rounds`; a longer one bridges more missed pieces, but raises the cost of every join."""

_WIDEST_BLUR = 128
"""Samples. Two anchors of one copy lie less far than this off each other's line, in any band."""

_LEAST_OVERLAP = 1 / 16
"""The share of a piece that must lie in a record for its anchor to count there. Less checks more
records in vain, and more misses short records and copies at a record's end."""


class PlacedAnchor(NamedTuple):
    """An anchor within one record.

    Attributes:
        run: Its piece of the query, on the line that it gives, with its surprise as evidence.
        blur: About how many samples that line may be off.
        share: The piece's overlap with this record, over its largest with any record.
    """

    run: Run
    blur: float
    share: float


class Chain(NamedTuple):
    """Anchors in order.

    Attributes:
        record: Its number within the segment.
        strand: The strand of the query that they match.
        anchors: One or more.
        surprise: Minus the log of the chance that noise gives as good a chain from one place.
    """

    record: int
    strand: str
    anchors: list[PlacedAnchor]
    surprise: float


def chains(anchors: list[Anchor], stream: Stream, pieces: Pieces, odds: Odds) -> list[Chain]:
    """Each anchor in its best chain, once for every record that its piece reaches; best first."""
    groups: dict[tuple[int, str], list[PlacedAnchor]] = collections.defaultdict(list)
    for piece, variant, start, sigmas, score, band in anchors:
        first, stop = pieces.span(piece, variant.strand)
        surprise = float(odds.surprise(sigmas))
        run = Run(first, stop, start, variant.speed, variant.frequency_offset, score, surprise)
        overlaps = {
            record: min(run.end, stream.starts[record + 1]) - max(start, stream.starts[record])
            for record in range(stream.record_at(int(start)), stream.record_at(int(run.end)) + 1)
        }
        for record, overlap in overlaps.items():
            if overlap >= _LEAST_OVERLAP * run.length:
                own = run._replace(start=start - int(stream.starts[record]))
                groups[record, variant.strand].append(
                    PlacedAnchor(own, 1 / band, overlap / max(overlaps.values()))
                )
    found = [
        Chain(record, strand, members, surprise)
        for (record, strand), group in groups.items()
        for members, surprise in _chained(group, pieces, odds.variants)
    ]
    return sorted(found, key=lambda chain: -chain.surprise)


def _chained(
    anchors: list[PlacedAnchor], pieces: Pieces, variants: float
) -> list[tuple[list[PlacedAnchor], float]]:
    """Disjoint chains, each with its surprise.

    Dynamic programming finds the best chain that ends at each anchor. Those are taken best first,
    each cut short where it meets an anchor that is already taken.
    """
    anchors = sorted(anchors, key=lambda anchor: anchor.run.start)
    totals, before = [anchor.run.evidence for anchor in anchors], [-1] * len(anchors)
    by_piece: dict[int, list[int]] = collections.defaultdict(list)
    for number, anchor in enumerate(anchors):
        by_piece[anchor.run.query_start].append(number)
    firsts, starts = sorted(by_piece), [anchor.run.start for anchor in anchors]
    longest, aligner = _LONGEST_GAP_PIECES * pieces.length, pieces.aligner
    for this, anchor in enumerate(anchors):
        run = anchor.run
        earlier = (
            bisect.bisect_left(firsts, run.query_start - longest),
            bisect.bisect_left(firsts, run.query_start),
        )
        for first in firsts[slice(*earlier)]:
            # Only the anchors near its line are tried, so that a repeat's many cost no more each.
            place, others = run.at(first), by_piece[first]
            reach = _WIDEST_BLUR * aligner.channels + aligner.largest_step(pieces.length)
            ends = (
                bisect.bisect(others, place + side * reach, key=starts.__getitem__)
                for side in (-1, 1)
            )
            for other in others[slice(*ends)]:
                total = totals[other] + run.evidence
                total -= _joining_cost(anchors[other], anchor, pieces, variants)
                if other < this and total > totals[this]:
                    totals[this], before[this] = total, other
    taken, found = set(), []
    for last in sorted(range(len(anchors)), key=lambda number: -totals[number]):
        members, number = [], last
        while number >= 0 and number not in taken:
            taken.add(number)
            members.append(anchors[number])
            number = before[number]
        if members:
            rest = totals[last] - (totals[number] if number >= 0 else 0)
            alone = max(anchor.run.evidence for anchor in members)
            found.append((members[::-1], max(rest, alone)))
    return found


def _joining_cost(
    first: PlacedAnchor, second: PlacedAnchor, pieces: Pieces, variants: float
) -> float:
    """The log of the number of places in which a second anchor would have fitted as well."""
    apart = second.run.query_start - first.run.query_start
    if apart <= 0:
        return math.inf
    count, aligner = apart / pieces.length, pieces.aligner
    # A variant's speed is off by up to a few samples a piece, and that adds up along the gap.
    blur = (first.blur + second.blur) * (1 + 2 * count * bool(aligner.ranges.speed))
    steps = second.run.start - first.run.start - apart * first.run.speed
    steps = max(abs(steps), abs(steps + apart * (first.run.speed - second.run.speed)))
    if steps > blur + aligner.largest_step(pieces.length):
        return math.inf
    return math.log(2 * (steps + blur) * _LONGEST_GAP_PIECES * max(variants, 1)) + 1
