"""The sketch's part of a search: where matches probably begin, and where it cannot tell."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from jaxmatch.core import budget
from jaxmatch.core.levels import Target
from jaxmatch.core.query import QuerySketch, sketch_query
from jaxmatch.core.results import Matches, Status
from jaxmatch.kinds.base import Pattern, Probe, dot
from jaxmatch.progress import tracked
from jaxmatch.search import programs
from jaxmatch.segments.lanes import Lanes, Round
from jaxmatch.segments.segment import Segment

_BATCH_COEFFICIENTS = 2**18
_MOST_BLOCKS_A_BATCH = 32
_MOST_MATCHES_A_BLOCK = 1024
_VERIFIED_FALSE_SIGMAS = 5.5
"""A false candidate costs only its verification, far less than scanning a noisy block."""

_WHOLE_QUERY_SLACK = 0.9
_SCORED_AT_ONCE = 64


@dataclasses.dataclass
class Leads:
    """What one segment's sketch says of one pattern.

    Attributes:
        pattern: The query, on one strand.
        probes: Its pieces; none if the sketch was not consulted.
        scores: For each stream position where a match may begin, its estimated score.
        doubts: Block, probe offset and cause, wherever the sketch cannot vouch for a probe.
    """

    pattern: Pattern
    probes: list[Probe]
    scores: dict[int, float] = dataclasses.field(default_factory=dict)
    doubts: list[tuple[int, int, str]] = dataclasses.field(default_factory=list)


def decoding(segment: Segment) -> programs.Decoding:
    """The decoder's static arguments: room for copies that lie back to back, and some more."""
    plan = segment.plan
    most = min(plan.length // plan.query_length + 64, _MOST_MATCHES_A_BLOCK)
    spread = min(segment.encoder.spread, min(plan.stage_lengths) // 4)
    return programs.Decoding(plan, most, segment.layout.overlap, spread)


def consult(segment: Segment, all_leads: list[Leads], lanes: Lanes, verifying: bool) -> None:
    """Fill in the leads, in one pass over this process's part of the sketch."""
    sought = [
        (leads, probe, (_sketch_probe(segment, probe), _target(segment, probe, verifying)))
        for leads in all_leads
        for probe in leads.probes
        if probe.reach is not None
    ]
    if not sought:
        return
    size = min(max(_BATCH_COEFFICIENTS // segment.coefficients, 1), _MOST_BLOCKS_A_BATCH)
    shares = lanes.shares(segment.layout.blocks)
    firsts = range(0, lanes.longest_share(segment.layout.blocks), size)

    def rounds() -> Iterator[Round]:
        for first in firsts:
            batches = [_batch(segment, share[first : first + size], size) for share in shares]
            for _, _, arguments in sought:
                yield batches, arguments

    results = lanes.run(programs.search_blocks, decoding(segment), rounds())
    results = iter(tracked(results, "searching", len(firsts) * len(sought)))
    for (first, (leads, probe, _)), result in zip(
        itertools.product(firsts, sought), results, strict=True
    ):
        for share, matches in zip(shares, result, strict=True):
            _note(segment, leads, probe, share[first : first + size], matches)


def rescore(segment: Segment, leads: Leads, starts: list[int], lanes: Lanes) -> dict[int, float]:
    """Of `starts` from all hosts, those that match the whole query and not just a piece of it."""
    everyone = np.array(
        sorted({start for part in lanes.gather(starts) for start in part}), np.int64
    )
    layout, held = segment.layout, lanes.held(segment.layout.blocks)
    heights, variances = np.zeros(len(everyone)), np.zeros(len(everyone))
    exact = lowest = 0.0
    for probe in leads.probes if len(everyone) else []:
        energy, query = dot(probe.template, probe.template), _sketch_probe(segment, probe)
        exact += probe.exact * energy
        lowest += _WHOLE_QUERY_SLACK * (probe.reach or probe.floor) * energy
        blocks = np.clip((everyone + probe.offset) // layout.hop, 0, layout.blocks - 1)
        for block in (int(block) for block in np.unique(blocks) if int(block) in held):
            row = _batch(segment, range(block, block + 1), 1)[0]
            members = np.flatnonzero(blocks == block)
            for group in np.array_split(members, -(-len(members) // _SCORED_AT_ONCE)):
                positions = np.resize(everyone[group] + probe.offset, _SCORED_AT_ONCE)
                positions = (positions - block * layout.hop).astype(np.int32)
                scores, noise = programs.score_block(segment.plan, row, query, positions)
                heights[group] += energy * np.asarray(scores)[: len(group)]
                variances[group] += (energy * float(noise)) ** 2
    heights, variances = np.sum(lanes.gather([heights.tolist(), variances.tolist()]), axis=0)
    heights = np.abs(heights) if segment.encoder.either_sign else heights
    margins = budget.miss_sigmas(segment.plan.miss_rate) * np.sqrt(variances)
    whole = heights >= lowest - margins
    kept = dict(
        zip(everyone[whole].tolist(), (heights[whole] / (exact or 1)).tolist(), strict=True)
    )
    return {start: kept[start] for start in starts if start in kept}


def _sketch_probe(segment: Segment, probe: Probe) -> QuerySketch:
    # Every probe is padded to the same length, so a new query compiles nothing.
    padding = (0, segment.layout.overlap - len(probe.template))
    return sketch_query(segment.plan, np.pad(probe.template, padding))


def _target(segment: Segment, probe: Probe, verifying: bool) -> Target:
    sigmas = budget.false_sigmas(segment.plan.miss_rate) - budget.NOISE_TOLERANCE
    return Target(
        floor=np.float32(probe.floor),
        reach=np.float32(probe.reach),
        false_sigmas=np.float32(min(sigmas, _VERIFIED_FALSE_SIGMAS) if verifying else sigmas),
        first=np.int32(-segment.layout.overlap),
        last=np.int32(segment.layout.block_length),
        either_sign=np.bool_(segment.encoder.either_sign),
    )


def _batch(segment: Segment, blocks: range, size: int) -> np.ndarray:
    """The rows of these blocks, and rows of zeros up to `size`."""
    assert segment.rows is not None
    start = blocks.start - segment.first_block
    rows = np.asarray(segment.rows[start : start + len(blocks)])
    return rows if len(rows) == size else np.pad(rows, ((0, size - len(rows)), (0, 0)))


def _note(segment: Segment, leads: Leads, probe: Probe, blocks: range, matches: Matches) -> None:
    """Add a batch's matches to the leads, and its failures to the doubts."""
    layout, slack = segment.layout, segment.encoder.spread
    statuses = np.asarray(matches.status)[: len(blocks)]
    for row in np.flatnonzero(statuses) if probe.required else []:
        leads.doubts.append((blocks[row], probe.offset, Status(statuses[row]).name))
    for row, slot in zip(*np.nonzero(matches.valid[: len(blocks)]), strict=True):
        position = blocks[row] * layout.hop + int(matches.positions[row, slot])
        low, high = layout.owned(blocks[row])
        # Outside its own range a block sees only part of a copy; its neighbour sees the whole.
        if low - slack <= position < high + slack:
            start, score = position - probe.offset, abs(float(matches.scores[row, slot]))
            leads.scores[start] = max(leads.scores.get(start, 0), score / probe.exact)
