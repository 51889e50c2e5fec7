"""Chains: anchors of one record and strand that lie on a line in (query, record)."""

import collections
import math
from typing import NamedTuple

from jaxmatch.kinds.align.base import Guess, Run
from jaxmatch.search.align.leads import Lead, Odds
from jaxmatch.search.align.probes import Pieces
from jaxmatch.segments.segment import Stream

_LONGEST_GAP_PIECES = 6
_LOOKED_BACK = 256
_LEAST_OVERLAP = 1 / 16


class Link(NamedTuple):
    """A lead within one record.

    Attributes:
        guess: Its piece, on the line that it gives. The run's evidence is the lead's surprise.
        share: How much of the piece lies in this record, of the most that lies in any.
    """

    guess: Guess
    share: float


class Chain(NamedTuple):
    """Links in order.

    Attributes:
        record: Its number within the segment.
        strand: The query's.
        links: One or more.
        surprise: Minus the log of the chance that noise gives as good a chain from one place.
    """

    record: int
    strand: str
    links: list[Link]
    surprise: float


def chains(leads: list[Lead], stream: Stream, pieces: Pieces, odds: Odds) -> list[Chain]:
    """Each lead in its best chain, once for every record that its piece reaches; best first."""
    groups: dict[tuple[int, str], list[Link]] = collections.defaultdict(list)
    for (piece, variant, start, sigmas, score), band in leads:
        first, stop = pieces.span(piece, variant.strand)
        surprise = float(odds.surprise(sigmas))
        run = Run(first, stop, start, variant.speed, variant.frequency_offset, score, surprise)
        overlaps = {
            record: min(run.end, stream.starts[record + 1]) - max(start, stream.starts[record])
            for record in range(stream.record_at(int(start)), stream.record_at(int(run.end)) + 1)
        }
        for record, overlap in overlaps.items():
            if overlap >= _LEAST_OVERLAP * run.length:
                guess = Guess(run._replace(start=start - int(stream.starts[record])), 1 / band)
                groups[record, variant.strand].append(Link(guess, overlap / max(overlaps.values())))
    found = [
        Chain(record, strand, links, surprise)
        for (record, strand), group in groups.items()
        for links, surprise in _chained(group, pieces, odds.variants)
    ]
    return sorted(found, key=lambda chain: -chain.surprise)


def _chained(links: list[Link], pieces: Pieces, variants: float) -> list[tuple[list[Link], float]]:
    """The best chain that ends at each link, by dynamic programming; then the best, disjoint."""
    links = sorted(links, key=lambda link: link.guess.run.start)
    totals, before = [link.guess.run.evidence for link in links], [-1] * len(links)
    for this, link in enumerate(links):
        for other in range(this - 1, max(this - _LOOKED_BACK, 0) - 1, -1):
            earlier = links[other].guess
            if link.guess.run.start - earlier.run.start > _LONGEST_GAP_PIECES * pieces.length:
                break
            cost = _joining_cost(earlier, link.guess, pieces, variants)
            if totals[other] + link.guess.run.evidence - cost > totals[this]:
                totals[this], before[this] = totals[other] + link.guess.run.evidence - cost, other
    taken, found = set(), []
    for last in sorted(range(len(links)), key=lambda number: -totals[number]):
        members, number = [], last
        while number >= 0 and number not in taken:
            taken.add(number)
            members.append(links[number])
            number = before[number]
        if members:
            rest = totals[last] - (totals[number] if number >= 0 else 0)
            alone = max(link.guess.run.evidence for link in members)
            found.append((members[::-1], max(rest, alone)))
    return found


def _joining_cost(first: Guess, second: Guess, pieces: Pieces, variants: float) -> float:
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
