"""Find anchors in a segment's sketch: run batches of probes over it, and judge their peaks.

A probe is one piece of a query in one trial, which is a variant and a band of frequencies. The
compiled program in `seed_decoder` gives each probe's strongest peaks in each block. Their heights
are in sigmas, the standard deviation of the noise. A peak that is significant enough becomes an
anchor.

The sketch does not cover a block, which may then be scanned instead, in two cases. It may be noisy:
even an exact copy would stand too few sigmas high there. Or it may be crowded: it holds so many
copies that they use up the seeds, the few strong bins in which the program looks for peaks.
"""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.backend.devices import Devices
from jaxmatch.engine.candidates import sketch_pass
from jaxmatch.engine.candidates.anchors import Findings, UncoveredPiece
from jaxmatch.engine.causes import Cause
from jaxmatch.index.segment import Segment
from jaxmatch.tasks.align import seed_decoder
from jaxmatch.tasks.align.piece_spectra import Trial
from jaxmatch.tasks.align.probes import HALF_BAND, NARROW_BAND
from jaxmatch.tasks.align.rounds import ProbingRound


@dataclasses.dataclass(frozen=True)
class _ProbingTuning:
    """The tuning values for batching probes, and for judging their peaks."""

    coefficients_per_batch: int = 2**17
    """The coefficients of all the probes in a batch: 1 MiB of complex64. A batch unpacks each block
    once for all its probes, but a large one leaves the cache."""

    min_batch_size: int = 4
    """The fewest probes that a batch has room for, however many coefficients each has."""

    max_batch_size: int = 12
    """The most probes in a batch. A larger one is mostly padding when a clip has only a few."""

    min_visible_sigmas: float = 9.0
    """Sigmas that an exact copy must reach for the sketch to be trusted with an altered one, which
    is lower. Blocks under it are uncovered, so raising it trades scanning time for recall."""

    seeds_per_copy: int = 8
    """Seeds that one copy may use up, with its bins in every stage and their sidelobes. A block is
    crowded only if it has enough copies to use up all the seeds."""

    stage_slack_sigmas: float = 1.0
    """Sigmas of one stage by which a peak's weaker stages may fall short before its height is cut.
    Those of a true peak average about 0.7 below its mean; a spurious peak's are near zero."""

    block_slack: int = 16
    """Samples by which a block's range is widened at each end. A peak's position is inexact, so
    without it two blocks could each leave the peak to the other."""

    short_piece_fraction: float = 0.75
    """The fraction of the plan's query length below which an uncovered block is blamed on a short
    query rather than on noise. It only chooses the message; rounding alone makes pieces somewhat
    short."""


_TUNING = _ProbingTuning()


class _ProbeLabel(NamedTuple):
    """Says which probe a member of a batch is: the index of its round, its piece and its trial."""

    round: int
    piece: int
    trial: Trial


def find_anchors(
    segment: Segment, blocks: np.ndarray, devices: Devices, rounds: Sequence[ProbingRound]
) -> list[Findings]:
    """Return each round's anchors and uncovered blocks, in this process's part of `blocks`.

    `blocks` is int64 `(n,)`, sorted. The rounds are of different queries, and share their batches.
    """
    findings = [Findings([], []) for _ in rounds]
    # The noise of each round's best probe in each block, as a fraction of an exact copy's height.
    lowest_noise = np.full((len(rounds), segment.layout.blocks), np.nan)
    is_complex = rounds[0].odds.is_complex
    is_smooth = rounds[0].pieces.aligner.traits.is_smooth
    for band in (1.0, HALF_BAND, NARROW_BAND):
        view = seed_decoder.SketchView(
            segment.plan, is_complex, is_smooth, band, rounds[0].pieces.stride
        )
        for labels, probed, batch_peaks in _run_batches(segment, blocks, devices, view, rounds):
            for member, label in enumerate(labels):
                current = rounds[label.round]
                peaks = seed_decoder.ProbePeaks(*(field[:, member] for field in batch_peaks))
                peaks = _with_true_noise(peaks, segment.noise_excess(probed, current.pieces.length))
                _add_findings(segment, view, current, label, probed, peaks, findings[label.round])
                lowest = lowest_noise[label.round]
                lowest[probed] = np.fmin(lowest[probed], peaks.noise)
    for current, found, noise in zip(rounds, findings, lowest_noise, strict=True):
        is_short = current.pieces.length < _TUNING.short_piece_fraction * segment.plan.query_length
        cause = Cause.SHORT if is_short else Cause.NOISY
        # One visible piece is enough to cover a block, since extension reaches the other pieces.
        uncovered = np.flatnonzero(noise * _TUNING.min_visible_sigmas > 1).tolist()
        found.uncovered.extend(UncoveredPiece(block, None, cause) for block in uncovered)
    return findings


def _run_batches(
    segment: Segment,
    blocks: np.ndarray,
    devices: Devices,
    view: seed_decoder.SketchView,
    rounds: Sequence[ProbingRound],
) -> Iterator[tuple[list[_ProbeLabel], np.ndarray, seed_decoder.ProbePeaks]]:
    """Run the probes that belong to the view's band over the sketch, a batch at a time.

    Yields:
        A batch's labels, the numbers of some blocks, and its peaks there, whose leading axes are
        `(blocks, probes)`. A batch that is not full has padding after its labelled probes.
    """
    trials = [_trials_read_in(view.band, current) for current in rounds]
    count = sum(len(each.chosen) * len(own) for each, own in zip(rounds, trials, strict=True))
    if not count:
        return
    frequencies = _cached_frequencies(view)
    flattening = devices.share(rounds[0].pieces.aligner.flattening(frequencies))
    batch_size = _TUNING.coefficients_per_batch // len(frequencies)
    batch_size = min(max(batch_size, _TUNING.min_batch_size), _TUNING.max_batch_size)
    probes = (
        (_ProbeLabel(number, piece, trial), spectrum)
        for number, current in enumerate(rounds)
        for piece, trial, spectrum in current.pieces.probes(current.chosen, trials[number])
    )

    def groups() -> Iterator[list[tuple[list[_ProbeLabel], Any]]]:
        """Yield each batch as a group of its own, since there may be too many to hold at once."""
        while batch := list(itertools.islice(probes, batch_size)):
            multipliers = np.zeros((batch_size, len(frequencies)), np.complex64)
            for member, (label, spectrum) in enumerate(batch):
                multipliers[member] = spectrum.multipliers(label.trial, frequencies, view.plan)
            yield [([label for label, _ in batch], (devices.share(multipliers), flattening))]

    program = sketch_pass.Program(seed_decoder.probe_blocks, view)
    results = sketch_pass.run(segment, blocks, devices, program, groups(), -(-count // batch_size))
    for labels, block_range, peaks in results:
        wanted = blocks[slice(*blocks.searchsorted([block_range.start, block_range.stop]))]
        offsets = wanted - block_range.start
        yield labels, wanted, seed_decoder.ProbePeaks(*(field[offsets] for field in peaks))


def _trials_read_in(band: float, current: ProbingRound) -> list[Trial]:
    """Return those of a round's trials that are run when this band of the sketch is read.

    Narrow trials have batches of their own. All others share those of the round's widest trial,
    which is its first.
    """
    widest = current.trials[0].band
    return [
        trial
        for trial in current.trials
        if band == (NARROW_BAND if trial.band == NARROW_BAND else widest)
    ]


_cached_frequencies = functools.lru_cache(maxsize=4)(seed_decoder.SketchView.frequencies)


def _with_true_noise(peaks: seed_decoder.ProbePeaks, ratios: np.ndarray) -> seed_decoder.ProbePeaks:
    """Rescale one probe's peaks by `(blocks,)` ratios of the true noise to the measured noise.

    The program takes the stages to be independent, and so misses the noise that they share.
    """
    return peaks._replace(
        sigmas=peaks.sigmas / ratios[:, None],
        stage_sigmas=peaks.stage_sigmas / ratios[:, None, None],
        noise=peaks.noise * ratios,
    )


def _add_findings(
    segment: Segment,
    view: seed_decoder.SketchView,
    current: ProbingRound,
    label: _ProbeLabel,
    blocks: np.ndarray,
    peaks: seed_decoder.ProbePeaks,
    findings: Findings,
) -> None:
    """Add one probe's significant peaks to `findings` as anchors, and note the crowded blocks.

    The leading axis of `peaks` goes with `blocks`.
    """
    positions, sigmas, stage_sigmas, is_inverted, is_full, noise = map(np.asarray, peaks)
    odds, pieces = current.odds, current.pieces
    indices, seeds = np.nonzero(sigmas > odds.sigmas_under(odds.anchor_threshold))
    heights = _capped_by_weak_stages(sigmas[indices, seeds], stage_sigmas[indices, seeds])
    columns = (column.tolist() for column in (indices, seeds, heights, odds.significance(heights)))
    copies_by_block = collections.defaultdict(set)
    for index, seed, height, significance in zip(*columns, strict=True):
        block = int(blocks[index])
        middle = block * segment.layout.hop + int(positions[index, seed])
        low, high = owned_middles(segment, block)
        if low <= middle < high and significance >= odds.anchor_threshold:
            sign = -1 if is_inverted[index, seed] else 1
            score = height * float(noise[index]) * sign
            findings.anchors.append(pieces.anchor(label.piece, label.trial, middle, height, score))
        if is_full[index] and significance >= odds.row_threshold:
            # Peaks in the same quarter of a piece's length count as one copy.
            copies_by_block[block].add(middle * 4 // pieces.length)
    for block, copies in copies_by_block.items():
        if len(copies) >= view.decimated.seeds // _TUNING.seeds_per_copy:
            findings.uncovered.append(UncoveredPiece(block, label.piece, Cause.CROWDED))


def _capped_by_weak_stages(sigmas: np.ndarray, stage_sigmas: np.ndarray) -> np.ndarray:
    """Return `(peaks,)` heights, cut to what the weaker of their `(peaks, stages)` heights support.

    A true peak is about as high in every stage, and sqrt(stages) times that in all together. A
    spurious one, made where the bins of true peaks cross, is low in its other stages.
    """
    stages = stage_sigmas.shape[-1]
    weak_count = max(min((stages + 1) // 2, stages - 2), 1)
    weak_mean = np.sort(stage_sigmas, axis=-1)[:, :weak_count].mean(axis=-1)
    return np.clip((weak_mean + _TUNING.stage_slack_sigmas) * math.sqrt(stages), 0, sigmas)


def owned_middles(segment: Segment, block: int) -> tuple[int, int]:
    """Return the half-open range of stream positions in which a block reports a piece's middle.

    Blocks overlap, and a peak outside this range is left to a neighbour.
    """
    layout = segment.layout
    low, high = (bound + layout.overlap // 2 for bound in layout.owned(block))
    return low - _TUNING.block_slack, high + _TUNING.block_slack
