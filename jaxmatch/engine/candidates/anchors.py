"""The sketch's part of a search: where matches probably begin, and where it cannot tell."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmatch import threads
from jaxmatch.backend.arrays import dot
from jaxmatch.backend.devices import Devices
from jaxmatch.core import budget
from jaxmatch.core.coherent_decoder import Peaks
from jaxmatch.core.query import sketch_query
from jaxmatch.core.results import Status
from jaxmatch.engine.candidates import block_search, compiling, sketch_pass
from jaxmatch.engine.candidates.probe_banks import bank_arguments
from jaxmatch.engine.causes import Cause
from jaxmatch.index import device_cache
from jaxmatch.index.segment import Segment
from jaxmatch.kinds.pattern import Pattern, Variant
from jaxmatch.metrics.prepared import Probe

_UNVERIFIED_TOLERANCE = 1.0
"""Sigmas taken off the false-hit margin of an unverified peak: `budget.NOISE_TOLERANCE`, and as
much again so that nothing is dropped in a full block, whose noise is up to 8 % above the
measured."""

_UNVOUCHED_SIGMAS = 7.0
"""The fewest sigmas for an unverified peak in a doubted block: `budget.false_sigmas` at the default
miss rate. A plan's own may be far lower to avoid misses, but such a block promises nothing of
those."""

_WHOLE_QUERY_SLACK = 0.9
"""The share of its pieces' lowest heights that an unverified match must reach over the whole query.
Higher drops matches near the threshold, and lower keeps places where only some pieces match."""

_SCORED_AT_ONCE = 64
"""Positions in one call of `score_block`, fixed so that it compiles once. Each call transforms the
block again, and a larger one scores more padding."""


class ProbedPattern(NamedTuple):
    """One variant of a query, with its probes.

    Attributes:
        pattern: The variant.
        probes: One for each piece. There are none if the sketch cannot see the query at all.
    """

    pattern: Pattern
    probes: list[Probe]

    @property
    def radius(self) -> int:
        """How far a match may lie from its peak in the sketch, in stream samples."""
        return max([self.pattern.prepared.radius, *(probe.radius for probe in self.probes)])


class Anchor(NamedTuple):
    """A place where the sketch sees a piece of the query.

    Attributes:
        piece: The piece's number.
        variant: Of the query.
        position: Where the piece begins in the segment's stream.
        sigmas: Its height above the block's noise.
        score: Its signed height, over that of an exact copy.
        band: The share of the frequencies that it was found in.
    """

    piece: int
    variant: Variant
    position: int
    sigmas: float
    score: float
    band: float = 1.0


class Doubt(NamedTuple):
    """A block where the sketch may have missed a piece, or the whole query if `piece` is None."""

    block: int
    piece: int | None
    cause: Cause


class Findings(NamedTuple):
    """What one segment's sketch says of one variant of a query."""

    anchors: list[Anchor]
    doubts: list[Doubt]


class _Piece(NamedTuple):
    """A probe in a bank: its pattern, where its findings go, and its number."""

    probed: ProbedPattern
    findings: Findings
    number: int


def find_anchors(
    segment: Segment,
    blocks: np.ndarray,
    probed: Iterable[ProbedPattern],
    devices: Devices,
    verifying: bool,
    count: int,
) -> list[tuple[ProbedPattern, Findings]]:
    """Each of about `count` patterns with its findings, in this process's part of these blocks.

    They are taken from `probed` a bank at a time, so the next are made while the device works.
    """
    results: list[tuple[ProbedPattern, Findings]] = []
    width = compiling.bank_size(segment, devices.platform)

    def pieces() -> Iterator[_Piece]:
        for wanted in probed:
            results.append((wanted, Findings([], [])))
            sought = (n for n, probe in enumerate(wanted.probes) if probe.is_sought)
            yield from (_Piece(*results[-1], number) for number in sought)

    def banks(left: Iterator[_Piece]) -> Iterator[tuple[list[_Piece], Any]]:
        while bank := list(itertools.islice(left, width)):
            pairs = [(wanted.pattern, wanted.probes[number]) for wanted, _, number in bank]
            yield bank, bank_arguments(segment, pairs, width, devices, verifying, count)

    made = banks(pieces())
    if (first := next(made, None)) is None:
        return results
    made = itertools.chain([first], made)
    # A sketch that has to be sent, or read from disk, is passed over once for all the banks.
    groups: Any = ([bank] for bank in made) if device_cache.is_small(segment) else [made]
    how = compiling.decoding(segment, devices.platform)
    program = sketch_pass.Program(
        block_search.search_blocks, how, True, block_search.fetched, threads.map_beside
    )
    launches = sketch_pass.run(segment, blocks, devices, program, groups, -(-count // width))
    for bank, share, decoded in launches:
        for member, row, peaks in decoded:
            wanted, findings, piece = bank[member]
            if not verifying and peaks.accepted.any():
                peaks = _without_chance_peaks(segment, wanted, piece, share[row], peaks)
            anchors, doubts = _findings(segment, wanted, piece, share[row], peaks)
            findings.anchors.extend(anchors)
            findings.doubts.extend(doubts)
    return results


def rescore(
    segment: Segment, probed: ProbedPattern, starts: list[int], devices: Devices
) -> dict[int, float]:
    """The scores of those `starts` at which the sketch matches the whole query, not just a piece.

    `starts` are stream positions. A match's pieces may lie in other hosts' blocks, so all hosts
    must call this together.
    """
    all_starts = np.array(
        sorted({start for part in devices.gather(starts) for start in part}), np.int64
    )
    layout, held = segment.layout, devices.held(segment.layout.blocks)
    heights, variances = np.zeros(len(all_starts)), np.zeros(len(all_starts))
    exact = lowest = 0.0
    for probe in probed.probes if len(all_starts) else []:
        energy = float(dot(probe.values, probe.values))
        query = sketch_query(segment.plan, probe.values).multipliers
        exact += probe.exact * energy
        lowest += _WHOLE_QUERY_SLACK * probe.reach * energy
        blocks = np.clip((all_starts + probe.offset) // layout.hop, 0, layout.blocks - 1)
        for block in (int(block) for block in np.unique(blocks) if int(block) in held):
            row = np.asarray(segment.rows[np.array([block - segment.first_block])])[0]
            members = np.flatnonzero(blocks == block)
            for group in np.array_split(members, -(-len(members) // _SCORED_AT_ONCE)):
                positions = np.resize(all_starts[group] + probe.offset, _SCORED_AT_ONCE)
                positions = (positions - block * layout.hop).astype(np.int32)
                scores, noise = block_search.score_block(segment.plan, row, query, positions)
                heights[group] += energy * np.asarray(scores)[: len(group)]
                variances[group] += (energy * float(noise)) ** 2
    heights, variances = np.sum(devices.gather([heights.tolist(), variances.tolist()]), axis=0)
    margins = budget.miss_sigmas(segment.plan.miss_rate) * np.sqrt(variances)
    whole = (
        np.abs(heights) if probed.pattern.prepared.either_sign else heights
    ) >= lowest - margins
    kept = dict(
        zip(all_starts[whole].tolist(), (heights[whole] / (exact or 1)).tolist(), strict=True)
    )
    return {start: kept[start] for start in starts if start in kept}


def _sigma(peaks: Peaks) -> float:
    """The noise measured in the block, kept above zero so that it can divide."""
    return max(float(peaks.noise), 1e-30)


def _without_chance_peaks(
    segment: Segment, probed: ProbedPattern, piece: int, block: int, peaks: Peaks
) -> Peaks:
    """Reject the peaks that chance could explain, in a search that will not verify them.

    Each must stand out of all the noise, not just the part that the bins measure. If a rejected
    peak is high enough to be a match, the block becomes NOISY.
    """
    positions, heights, valid, status, _ = peaks
    probe, sigma, miss_rate = probed.probes[piece], _sigma(peaks), segment.plan.miss_rate
    measured = sigma * segment.noise_excess(np.array(block), probe.length)
    chance = np.maximum(
        probed.pattern.prepared.chance_heights(probe, np.asarray(positions)), measured
    )
    sigmas = budget.false_sigmas(miss_rate) - _UNVERIFIED_TOLERANCE
    lowest_match = probe.floor - budget.miss_sigmas(miss_rate) * sigma
    # A plan at its limit leaves many blocks just short, and its rates still hold there.
    is_nearly_vouched = lowest_match > (sigmas - _UNVERIFIED_TOLERANCE) * sigma
    is_nearly_vouched &= bool(status == Status.NOISY)
    if status and not (is_nearly_vouched and miss_rate <= budget.USELESS_MISS_RATE):
        sigmas = max(sigmas, _UNVOUCHED_SIGMAS)
    is_chance = valid & (np.abs(heights) < sigmas * chance)
    if not status and (np.abs(heights[is_chance]) >= lowest_match).any():
        status = np.int32(Status.NOISY)  # type: ignore[assignment]
    return peaks._replace(accepted=valid & ~is_chance, status=status)


def _findings(
    segment: Segment, probed: ProbedPattern, piece: int, block: int, peaks: Peaks
) -> Findings:
    """A block's accepted peaks as anchors, and a status other than OK as a doubt."""
    positions, heights, valid, status, _ = peaks
    probe, sigma = probed.probes[piece], _sigma(peaks)
    valid = valid & segment.layout.is_own(block, positions, segment.encoder.metric.spread)
    starts = positions[valid].astype(np.int64) + block * segment.layout.hop
    anchors = [
        Anchor(piece, probed.pattern.variant, start, abs(height) / sigma, height / probe.exact)
        for start, height in zip(starts.tolist(), heights[valid].tolist(), strict=True)
    ]
    is_doubtful = status and probe.required
    return Findings(
        anchors, [Doubt(block, piece, Cause[Status(int(status)).name])] if is_doubtful else []
    )
