"""Running probes over a segment's sketch, a bank at a time."""

import collections
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.core import bank
from jaxmatch.search import sketch_pass
from jaxmatch.search.align.odds import Odds
from jaxmatch.search.align.probes import NARROW, Pieces, Trial
from jaxmatch.search.anchors import Doubt, Findings
from jaxmatch.search.causes import Cause
from jaxmatch.segments.devices import Devices
from jaxmatch.segments.segment import Segment

_BANK_COEFFICIENTS, _SMALLEST_BANK, _LARGEST_BANK = 2**15, 4, 8
"""Coefficients in a bank (256 KiB of complex64), and its fewest and most probes. A bank unpacks
each block once for all its probes, but a wide one leaves the cache, and is mostly padding when a
clip has only a few."""

_VISIBLE_SIGMAS = 9.0
"""Sigmas that an exact copy must reach for the sketch to be trusted with an altered one, which is
lower. Blocks under it are doubted, so raising it trades scanning time for recall."""

_SEEDS_A_COPY = 8
"""Seeds that one copy may use up, with its bins in every stage and their sidelobes. A block is
crowded only if it has enough copies to use up all the seeds."""

_STAGE_SLACK = 1.0
"""Sigmas of one stage by which a peak's weaker stages may fall short before its height is cut.
Those of a true peak average about 0.7 below its mean; a ghost's are near zero."""

_BLOCK_SLACK = 16
"""Samples by which a block's range is widened at each end. A peak's position is inexact, so without
it two blocks could each leave the peak to the other."""

_SHORT_PIECE_SHARE = 0.75
"""The share of the plan's query length below which a doubt is blamed on a short query rather than
on noise. It only chooses the message; rounding alone makes pieces somewhat short."""


class _Result(NamedTuple):
    probes: list[tuple[int, Trial]]
    blocks: np.ndarray
    peaks: bank.BankPeaks


class Prober:
    """Probes this process's part of some sorted blocks for the pieces of one query."""

    def __init__(
        self, segment: Segment, blocks: np.ndarray, pieces: Pieces, odds: Odds, devices: Devices
    ) -> None:
        self._segment, self._pieces, self._odds, self._devices = segment, pieces, odds, devices
        self._blocks = blocks

    def find_anchors(self, chosen: list[int], trials: list[Trial]) -> Findings:
        """What the sketch says of each trial of each chosen piece."""
        findings, plan = Findings([], []), self._segment.plan
        lowest_noise: dict[int, float] = collections.defaultdict(lambda: math.inf)
        for is_narrow in (False, True):
            traits = self._odds.is_complex, self._pieces.aligner.is_smooth
            view = bank.BankView(plan, *traits, NARROW if is_narrow else 1.0, self._pieces.stride)
            tried = [trial for trial in trials if (trial.band <= NARROW) == is_narrow]
            for result in self._run_banks(view, chosen, tried) if tried else ():
                self._add_anchors(view.decimated, result, findings)
                for block, noise in zip(result.blocks.tolist(), result.peaks.noise, strict=True):
                    lowest_noise[block] = min(lowest_noise[block], noise.min())
        is_short = self._pieces.length < _SHORT_PIECE_SHARE * plan.query_length
        cause = Cause.SHORT if is_short else Cause.NOISY
        # A block is doubted only if no piece is visible in it, since extension covers the others.
        unseen = [block for block, noise in lowest_noise.items() if noise * _VISIBLE_SIGMAS > 1]
        findings.doubts.extend(Doubt(block, piece, cause) for block in unseen for piece in chosen)
        return findings

    def _run_banks(
        self, view: bank.BankView, chosen: list[int], trials: list[Trial]
    ) -> Iterator[_Result]:
        """The peaks of each bank in each device's part of each batch."""
        frequencies = view.frequencies()
        flattening = self._devices.share(self._pieces.aligner.flattening(frequencies))
        width = min(max(_BANK_COEFFICIENTS // len(frequencies), _SMALLEST_BANK), _LARGEST_BANK)

        def banks() -> Iterator[list[tuple[list[tuple[int, Trial]], Any]]]:
            """Each bank is a group of its own, since there may be too many to hold at once."""
            probes = self._pieces.probes(chosen, trials)
            while members := list(itertools.islice(probes, width)):
                multipliers = np.zeros((width, len(frequencies)), np.complex64)
                for row, (_, trial, spectrum) in enumerate(members):
                    multipliers[row] = spectrum.multipliers(trial, frequencies, view.plan)
                yield [
                    (
                        [member[:2] for member in members],
                        (self._devices.share(multipliers), flattening),
                    )
                ]

        program = sketch_pass.Program(bank.probe_blocks, view)
        count = -(-len(chosen) * len(trials) // width)
        results = sketch_pass.run(
            self._segment, self._blocks, self._devices, program, banks(), count
        )
        for probes, share, peaks in results:
            blocks = self._blocks[slice(*self._blocks.searchsorted([share.start, share.stop]))]
            used = bank.BankPeaks(
                *(column[blocks - share.start, : len(probes)] for column in peaks)
            )
            yield _Result(probes, blocks, self._with_shared_noise(blocks, used))

    def _with_shared_noise(self, blocks: np.ndarray, peaks: bank.BankPeaks) -> bank.BankPeaks:
        """The peaks, rescaled for the noise that stages share, which the bank cannot measure."""
        ratios = self._segment.noise_excess(blocks, self._pieces.length)[:, None]
        return peaks._replace(
            sigmas=peaks.sigmas / ratios[..., None],
            stage_sigmas=peaks.stage_sigmas / ratios[..., None, None],
            noise=peaks.noise * ratios,
        )

    def _add_anchors(self, view: bank.BankView, result: _Result, findings: Findings) -> None:
        """Add a batch's peaks to the findings, and its crowded blocks to the doubts."""
        positions, sigmas, stage_sigmas, is_inverted, is_full, noise = map(np.asarray, result.peaks)
        layout, stages, odds = self._segment.layout, view.plan.stages, self._odds
        # A ghost, made where the bins of real peaks cross, is low in its other stages.
        others = max(min((stages + 1) // 2, stages - 2), 1)
        weaker = np.sort(stage_sigmas, axis=-1)[..., :others].mean(axis=-1)
        sigmas = np.clip((weaker + _STAGE_SLACK) * math.sqrt(stages), 0, sigmas)
        surprises, copies = odds.surprise(sigmas), collections.defaultdict(set)
        for row, member, seed in np.argwhere(surprises >= odds.of_an_anchor).tolist():
            block, height = int(result.blocks[row]), float(sigmas[row, member, seed])
            middle = block * layout.hop + int(positions[row, member, seed])
            low, high = answered_middles(self._segment, block)
            if low <= middle < high:
                score = (
                    height * float(noise[row, member]) * (-1) ** int(is_inverted[row, member, seed])
                )
                findings.anchors.append(
                    self._pieces.anchor(*result.probes[member], middle, height, score)
                )
            if surprises[row, member, seed] >= odds.of_a_row:
                copies[row, member].add(middle * 4 // self._pieces.length)
        for (row, member), found in copies.items():
            if len(found) >= view.seeds // _SEEDS_A_COPY and is_full[row, member]:
                block, piece = int(result.blocks[row]), result.probes[member][0]
                findings.doubts.append(Doubt(block, piece, Cause.CROWDED))


def answered_middles(segment: Segment, block: int) -> tuple[int, int]:
    """The half-open range of stream positions in which a block answers for a piece's middle."""
    layout = segment.layout
    low, high = (bound + layout.overlap // 2 for bound in layout.owned(block))
    return low - _BLOCK_SLACK, high + _BLOCK_SLACK


def exact_sigmas(segment: Segment, piece_length: int) -> float:
    """How high an exact copy of a piece stands in the sketch of white data."""
    return math.sqrt(2 * segment.coefficients * piece_length / segment.layout.block_length)
