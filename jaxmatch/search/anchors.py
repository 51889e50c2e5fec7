"""The sketch's part of a search: where matches probably begin, and where it cannot tell."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.core import budget
from jaxmatch.core.levels import Target
from jaxmatch.core.query import QuerySketch, sketch_query
from jaxmatch.core.results import Matches, Status
from jaxmatch.kinds.base import Pattern, Probe, Variant
from jaxmatch.kinds.correlate import dot
from jaxmatch.progress import tracked
from jaxmatch.search import programs
from jaxmatch.search.causes import Cause
from jaxmatch.segments.lanes import Lanes, Round
from jaxmatch.segments.segment import Segment

_BATCH_COEFFICIENTS = 2**18
_MOST_BLOCKS_A_BATCH = 32
_MOST_MATCHES_A_BLOCK = 1024
_VERIFIED_FALSE_SIGMAS = 5.5
"""A false candidate costs only its verification, far less than scanning a noisy block."""

_WHOLE_QUERY_SLACK = 0.9
_SCORED_AT_ONCE = 64


class Sought(NamedTuple):
    """One variant of a query, with its pieces.

    Attributes:
        pattern: The variant.
        probes: Its pieces; none if the sketch is not to be consulted.
        unfit: Why the sketch can vouch for no block at all, if so.
    """

    pattern: Pattern
    probes: list[Probe]
    unfit: Cause | None


class Anchor(NamedTuple):
    """A place where the sketch sees a piece of the query.

    Attributes:
        piece: The piece's number.
        variant: Of the query.
        position: Where the piece begins in the segment's stream.
        sigmas: Its height above the block's noise.
        score: Its signed height, over that of an exact copy.
    """

    piece: int
    variant: Variant
    position: int
    sigmas: float
    score: float


class Doubt(NamedTuple):
    """A block in which the sketch cannot vouch for a piece, or for the whole query if None."""

    block: int
    piece: int | None
    cause: Cause


class Leads(NamedTuple):
    """What one segment's sketch says of one variant of a query."""

    anchors: list[Anchor]
    doubts: list[Doubt]


def decoding(segment: Segment) -> programs.Decoding:
    """The decoder's static arguments: room for copies that lie back to back, and some more."""
    plan = segment.plan
    most = min(plan.length // plan.query_length + 64, _MOST_MATCHES_A_BLOCK)
    spread = min(segment.encoder.spread, min(plan.stage_lengths) // 4)
    return programs.Decoding(plan, most, segment.layout.overlap, spread)


def consult(
    segment: Segment, blocks: np.ndarray, sought: list[Sought], lanes: Lanes, verifying: bool
) -> list[Leads]:
    """The leads for each of `sought`, in one pass over this process's part of these blocks."""
    bank = [
        (
            number,
            piece,
            (_sketch_probe(segment, probe), _target(segment, pattern, probe, verifying)),
        )
        for number, (pattern, probes, _) in enumerate(sought)
        for piece, probe in enumerate(probes)
        if probe.reach is not None
    ]
    all_leads = [Leads([], []) for _ in sought]
    if not bank:
        return all_leads
    size = min(max(_BATCH_COEFFICIENTS // segment.coefficients, 1), _MOST_BLOCKS_A_BATCH)
    shares, longest = lanes.divide(segment.layout.blocks, blocks)
    firsts = range(0, longest, size)

    def rounds() -> Iterator[Round]:
        for first in firsts:
            batches = [_batch(segment, share[first : first + size], size) for share in shares]
            for _, _, arguments in bank:
                yield batches, arguments

    results = lanes.run(programs.search_blocks, decoding(segment), rounds())
    results = iter(tracked(results, "searching", len(firsts) * len(bank)))
    for (first, (number, piece, _)), result in zip(
        itertools.product(firsts, bank), results, strict=True
    ):
        for share, (matches, noise) in zip(shares, result, strict=True):
            leads = _leads(
                segment, sought[number], piece, share[first : first + size], matches, noise
            )
            all_leads[number].anchors.extend(leads.anchors)
            all_leads[number].doubts.extend(leads.doubts)
    return all_leads


def rescore(segment: Segment, sought: Sought, starts: list[int], lanes: Lanes) -> dict[int, float]:
    """Of `starts` from all hosts, those that match the whole query and not just a piece of it."""
    everyone = np.array(
        sorted({start for part in lanes.gather(starts) for start in part}), np.int64
    )
    layout, held = segment.layout, lanes.held(segment.layout.blocks)
    heights, variances = np.zeros(len(everyone)), np.zeros(len(everyone))
    exact = lowest = 0.0
    for probe in sought.probes if len(everyone) else []:
        energy, query = dot(probe.template, probe.template), _sketch_probe(segment, probe)
        exact += probe.exact * energy
        lowest += _WHOLE_QUERY_SLACK * (probe.reach or probe.floor) * energy
        blocks = np.clip((everyone + probe.offset) // layout.hop, 0, layout.blocks - 1)
        for block in (int(block) for block in np.unique(blocks) if int(block) in held):
            row = _batch(segment, np.array([block]), 1)[0]
            members = np.flatnonzero(blocks == block)
            for group in np.array_split(members, -(-len(members) // _SCORED_AT_ONCE)):
                positions = np.resize(everyone[group] + probe.offset, _SCORED_AT_ONCE)
                positions = (positions - block * layout.hop).astype(np.int32)
                scores, noise = programs.score_block(segment.plan, row, query, positions)
                heights[group] += energy * np.asarray(scores)[: len(group)]
                variances[group] += (energy * float(noise)) ** 2
    heights, variances = np.sum(lanes.gather([heights.tolist(), variances.tolist()]), axis=0)
    margins = budget.miss_sigmas(segment.plan.miss_rate) * np.sqrt(variances)
    whole = (np.abs(heights) if sought.pattern.either_sign else heights) >= lowest - margins
    kept = dict(
        zip(everyone[whole].tolist(), (heights[whole] / (exact or 1)).tolist(), strict=True)
    )
    return {start: kept[start] for start in starts if start in kept}


def _sketch_probe(segment: Segment, probe: Probe) -> QuerySketch:
    # Every probe is padded to the same length, so a new query compiles nothing.
    padding = (0, segment.layout.overlap - len(probe.template))
    return sketch_query(segment.plan, np.pad(probe.template, padding))


def _target(segment: Segment, pattern: Pattern, probe: Probe, verifying: bool) -> Target:
    sigmas = budget.false_sigmas(segment.plan.miss_rate) - budget.NOISE_TOLERANCE
    return Target(
        floor=np.float32(probe.floor),
        reach=np.float32(probe.reach),
        false_sigmas=np.float32(min(sigmas, _VERIFIED_FALSE_SIGMAS) if verifying else sigmas),
        first=np.int32(-segment.layout.overlap),
        last=np.int32(segment.layout.block_length),
        either_sign=np.bool_(pattern.either_sign),
    )


def _batch(segment: Segment, blocks: np.ndarray, size: int) -> np.ndarray:
    """The rows of these blocks, and rows of zeros up to `size`."""
    assert segment.rows is not None
    rows = np.asarray(segment.rows[blocks - segment.first_block])
    return rows if len(rows) == size else np.pad(rows, ((0, size - len(rows)), (0, 0)))


def _leads(
    segment: Segment,
    sought: Sought,
    piece: int,
    blocks: np.ndarray,
    matches: Matches,
    noise: np.ndarray,
) -> Leads:
    """A batch's matches as anchors, and its failures as doubts."""
    layout, slack, probe = segment.layout, segment.encoder.spread, sought.probes[piece]
    statuses, leads = np.asarray(matches.status)[: len(blocks)], Leads([], [])
    for row in np.flatnonzero(statuses) if probe.required else []:
        leads.doubts.append(Doubt(int(blocks[row]), piece, Cause[Status(statuses[row]).name]))
    for row, slot in zip(*np.nonzero(matches.valid[: len(blocks)]), strict=True):
        position = int(blocks[row]) * layout.hop + int(matches.positions[row, slot])
        low, high = layout.owned(blocks[row])
        # Outside its own range a block sees only part of a copy; its neighbour sees the whole.
        if low - slack <= position < high + slack:
            height = float(matches.scores[row, slot])
            sigmas = abs(height) / max(float(noise[row]), 1e-30)
            variant = sought.pattern.variant
            leads.anchors.append(Anchor(piece, variant, position, sigmas, height / probe.exact))
    return leads
