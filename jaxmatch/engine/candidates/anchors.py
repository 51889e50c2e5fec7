"""Find where matches probably begin in a segment, from its sketch alone.

Each piece of a query gives a *probe*, which is correlated with the sketch of every block. A peak in
that correlation is an *anchor*: a candidate to compare with the data. The sketch *covers* a block
if a match there could not have been missed, up to the plan's miss rate. A block that is too noisy
or too crowded for that is reported as uncovered, so that the caller can scan it.

Heights and floors are defined in `metrics.prepared.Probe`. A *sigma* is the standard deviation of a
height's estimate. If the data is not available, nothing will verify the anchors, so they must pass
two more tests here:

    |height| >= false_sigmas * sigma                    for a peak: `_without_chance_peaks`
    height >= lowest height - miss_sigmas * sigma       summed over the pieces: `rescore`
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmatch import threads
from jaxmatch.backend.arrays import Array, dot
from jaxmatch.backend.devices import Devices
from jaxmatch.core import budget
from jaxmatch.core.coherent_decoder import Peaks
from jaxmatch.core.query import sketch_query
from jaxmatch.core.results import Status
from jaxmatch.engine.candidates import block_search, compiling, sketch_pass
from jaxmatch.engine.candidates.probe_batches import probe_batch_arguments
from jaxmatch.engine.causes import Cause
from jaxmatch.index import device_cache
from jaxmatch.index.segment import Segment
from jaxmatch.kinds.pattern import Pattern, Variant
from jaxmatch.metrics.prepared import Probe

_UNVERIFIED_TOLERANCE_SIGMAS = 1.0
"""Sigmas taken off the margin against false hits that an unverified peak must clear.

Half of it is `budget.NOISE_TOLERANCE`. The other half keeps matches from being dropped in a full
block, whose true noise is up to 8 % above the measured noise.
"""

_MIN_UNCOVERED_SIGMAS = 7.0
"""The fewest sigmas at which an unverified peak is accepted in an uncovered block.

It is `budget.false_sigmas` at the default miss rate. A plan's own margin may be far lower, to avoid
misses, but an uncovered block makes no promise about misses.
"""

_MIN_WHOLE_QUERY_FRACTION = 0.9
"""The fraction of its pieces' summed lowest heights that an unverified match must reach.

A higher one drops matches near the threshold. A lower one keeps places where only some pieces
match.
"""

_POSITIONS_PER_CALL = 64
"""Positions scored by one call of `score_block`. The number is fixed so that it compiles once.

Fewer take more calls, each of which transforms the block again. More score more padding.
"""


class ProbedPattern(NamedTuple):
    """One variant of a query (a strand, say), with its probes.

    Attributes:
        pattern: The variant, ready to be compared with the data.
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
        variant: The variant of the query that the piece is from.
        position: Where the piece begins in the segment's stream.
        sigmas: Its height, in standard deviations of the block's noise.
        score: Its signed height, over that of an exact copy.
        band: The fraction of the frequencies that it was found in.
    """

    piece: int
    variant: Variant
    position: int
    sigmas: float
    score: float
    band: float = 1.0


class UncoveredPiece(NamedTuple):
    """A block where the sketch may have missed a piece, or the whole query if `piece` is None."""

    block: int
    piece: int | None
    cause: Cause


class Findings(NamedTuple):
    """One pattern's anchors in a segment's sketch, and the blocks left uncovered for it."""

    anchors: list[Anchor]
    uncovered: list[UncoveredPiece]


class _Piece(NamedTuple):
    """A probe in a batch: its pattern, that pattern's findings, and the piece's number."""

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
    """Return each pattern with its findings, in this process's share of these blocks.

    Args:
        segment: The segment whose sketch is searched.
        blocks: int64 `(n,)`, sorted.
        probed: The patterns. They are consumed a batch of probes at a time, so that the next can be
            made while the device works.
        devices: Where the search runs.
        verifying: Whether the caller will compare the anchors with the data.
        count: About how many patterns `probed` yields. It sizes the progress bar, and decides
            whether sketching the probes is worth compiling.
    """
    results: list[tuple[ProbedPattern, Findings]] = []
    width = compiling.probe_batch_size(segment, devices.platform)

    def sought_pieces() -> Iterator[_Piece]:
        """Yield the pieces to seek, and add each pattern to `results` as it is reached."""
        for each in probed:
            findings = Findings([], [])
            results.append((each, findings))
            sought = (number for number, probe in enumerate(each.probes) if probe.is_sought)
            yield from (_Piece(each, findings, number) for number in sought)

    def in_batches(pieces: Iterator[_Piece]) -> Iterator[tuple[list[_Piece], Any]]:
        while batch := list(itertools.islice(pieces, width)):
            pairs = [(each.pattern, each.probes[number]) for each, _, number in batch]
            yield batch, probe_batch_arguments(segment, pairs, width, devices, verifying, count)

    batches = in_batches(sought_pieces())
    if (first := next(batches, None)) is None:
        return results
    batches = itertools.chain([first], batches)
    # A large sketch has to be sent, or read from disk, on each pass. So all batches share one pass.
    groups: Any = ([batch] for batch in batches) if device_cache.is_small(segment) else [batches]
    program = sketch_pass.Program(
        block_search.search_blocks,
        compiling.decoding(segment, devices.platform),
        quick_compile=True,
        fetch=block_search.fetched,
        spread=threads.map_beside,
    )
    launches = sketch_pass.run(segment, blocks, devices, program, groups, -(-count // width))
    for batch, searched_blocks, decoded in launches:
        for probe_index, block_index, peaks in decoded:
            each, findings, piece = batch[probe_index]
            block = searched_blocks[block_index]
            if not verifying and peaks.accepted.any():
                peaks = _without_chance_peaks(segment, each, piece, block, peaks)
            anchors, uncovered = _block_findings(segment, each, piece, block, peaks)
            findings.anchors.extend(anchors)
            findings.uncovered.extend(uncovered)
    return results


def rescore(
    segment: Segment, probed: ProbedPattern, starts: list[int], devices: Devices
) -> dict[int, float]:
    """Return the score of each start at which the sketch matches the whole query, not just a piece.

    `starts` are positions in the stream. A score is the sum of the pieces' heights, each weighted
    by its energy, over that sum for an exact copy. A match's pieces may lie in other hosts' blocks,
    so all hosts must call this together.
    """
    all_starts = np.array(
        sorted({start for of_host in devices.gather(starts) for start in of_host}), np.int64
    )
    probes = probed.probes if len(all_starts) else []
    layout = segment.layout
    held = devices.held(layout.blocks)
    heights, variances = np.zeros((2, len(all_starts)))
    exact_height = lowest_height = 0.0
    for probe in probes:
        energy = float(dot(probe.values, probe.values))
        multipliers = sketch_query(segment.plan, probe.values).multipliers
        exact_height += probe.exact * energy
        lowest_height += _MIN_WHOLE_QUERY_FRACTION * probe.reach * energy
        piece_starts = all_starts + probe.offset
        for indices, scores, sigma in _read_heights(segment, held, multipliers, piece_starts):
            heights[indices] += energy * scores
            variances[indices] += (energy * sigma) ** 2
    heights, variances = np.sum(devices.gather([heights.tolist(), variances.tolist()]), axis=0)

    margins = budget.miss_sigmas(segment.plan.miss_rate) * np.sqrt(variances)
    strengths = np.abs(heights) if probed.pattern.prepared.either_sign else heights
    is_match = strengths >= lowest_height - margins
    scores = heights[is_match] / (exact_height or 1)
    score_at = dict(zip(all_starts[is_match].tolist(), scores.tolist(), strict=True))
    return {start: score_at[start] for start in starts if start in score_at}


def _read_heights(
    segment: Segment, held: range, multipliers: Array, starts: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Read one probe's heights off the sketch, at those `starts` that lie in the `held` blocks.

    Yields some indices into `starts`, the heights there, and the sigma of their block.
    """
    layout = segment.layout
    blocks = np.clip(starts // layout.hop, 0, layout.blocks - 1)
    for block in (block for block in np.unique(blocks).tolist() if block in held):
        packed = np.asarray(segment.rows[np.array([block - segment.first_block])])[0]
        in_block = np.flatnonzero(blocks == block)
        for indices in np.array_split(in_block, -(-len(in_block) // _POSITIONS_PER_CALL)):
            positions = np.resize(starts[indices], _POSITIONS_PER_CALL)  # Pads by repeating.
            positions = (positions - block * layout.hop).astype(np.int32)
            heights, sigma = block_search.score_block(segment.plan, packed, multipliers, positions)
            yield indices, np.asarray(heights)[: len(indices)], float(sigma)


def _sigma(peaks: Peaks) -> float:
    """Return the noise measured in the block, kept above zero so that it can be a divisor."""
    return max(float(peaks.noise), 1e-30)


def _without_chance_peaks(
    segment: Segment, probed: ProbedPattern, piece: int, block: int, peaks: Peaks
) -> Peaks:
    """Reject the peaks that chance could explain, in a search that will not verify them.

    The decoder judged them by the noise that the block's bins show. Here each must stand out of the
    true noise at its position, which may be higher. If a rejected peak is high enough to be a
    match, the block becomes NOISY.
    """
    positions, heights, is_accepted, status, _ = peaks
    probe = probed.probes[piece]
    sigma = _sigma(peaks)
    miss_rate = segment.plan.miss_rate
    block_noise = sigma * segment.noise_excess(np.array(block), probe.length)
    true_noise = np.maximum(
        probed.pattern.prepared.chance_heights(probe, np.asarray(positions)), block_noise
    )
    min_sigmas = budget.false_sigmas(miss_rate) - _UNVERIFIED_TOLERANCE_SIGMAS
    lowest_match = probe.floor - budget.miss_sigmas(miss_rate) * sigma
    # A plan at its limit leaves many blocks just short of covered. Its rates still hold there.
    is_nearly_covered = (
        status == Status.NOISY
        and lowest_match > (min_sigmas - _UNVERIFIED_TOLERANCE_SIGMAS) * sigma
        and miss_rate <= budget.USELESS_MISS_RATE
    )
    if status and not is_nearly_covered:  # `Status.OK` is 0.
        min_sigmas = max(min_sigmas, _MIN_UNCOVERED_SIGMAS)
    is_chance = is_accepted & (np.abs(heights) < min_sigmas * true_noise)
    if not status and (np.abs(heights[is_chance]) >= lowest_match).any():
        status = np.int32(Status.NOISY)  # type: ignore[assignment]
    return peaks._replace(accepted=is_accepted & ~is_chance, status=status)


def _block_findings(
    segment: Segment, probed: ProbedPattern, piece: int, block: int, peaks: Peaks
) -> Findings:
    """Return one piece's accepted peaks in a block as anchors, placed in the stream.

    Peaks that a neighbouring block answers for are left out. The block is reported as uncovered if
    its status is not OK and the piece is a required one.
    """
    positions, heights, is_accepted, status, _ = peaks
    probe = probed.probes[piece]
    sigma = _sigma(peaks)
    is_kept = is_accepted & segment.layout.is_own(block, positions, segment.encoder.metric.spread)
    starts = positions[is_kept].astype(np.int64) + block * segment.layout.hop
    anchors = [
        Anchor(piece, probed.pattern.variant, start, abs(height) / sigma, height / probe.exact)
        for start, height in zip(starts.tolist(), heights[is_kept].tolist(), strict=True)
    ]
    if status and probe.required:
        return Findings(anchors, [UncoveredPiece(block, piece, Cause[Status(int(status)).name])])
    return Findings(anchors, [])
