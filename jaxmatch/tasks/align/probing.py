"""Running probes over a segment's sketch, a bank at a time."""

import collections
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.backend.devices import Devices
from jaxmatch.engine.candidates import sketch_pass
from jaxmatch.engine.candidates.anchors import Doubt, Findings
from jaxmatch.engine.causes import Cause
from jaxmatch.index.segment import Segment
from jaxmatch.tasks.align import bank
from jaxmatch.tasks.align.piece_spectra import Trial
from jaxmatch.tasks.align.probes import HALF, NARROW
from jaxmatch.tasks.align.rounds import ProbingRound

_BANK_COEFFICIENTS, _SMALLEST_BANK, _LARGEST_BANK = 2**17, 4, 12
"""Coefficients in a bank (1 MiB of complex64), and its fewest and most probes. A bank unpacks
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


class _BankProbe(NamedTuple):
    """One probe of a bank: its round's number, its piece, and its trial."""

    round: int
    piece: int
    trial: Trial


def find_anchors(
    segment: Segment, blocks: np.ndarray, devices: Devices, rounds: Sequence[ProbingRound]
) -> list[Findings]:
    """What this process's part of some sorted blocks says of each round. They share the banks."""
    findings = [Findings([], []) for _ in rounds]
    lowest_noise = np.full((len(rounds), segment.layout.blocks), np.nan)
    first = rounds[0]
    for band in (1.0, HALF, NARROW):
        traits = first.odds.is_complex, first.pieces.aligner.traits.is_smooth
        view = bank.SketchView(segment.plan, *traits, band, first.pieces.stride)
        for members, numbers, peaks in _run_banks(segment, blocks, devices, view, rounds):
            for place, member in enumerate(members):
                own, current = bank.ProbePeaks(*(c[:, place] for c in peaks)), rounds[member.round]
                own = _with_shared_noise(own, segment.noise_excess(numbers, current.pieces.length))
                _add_anchors(segment, view, current, member, numbers, own, findings[member.round])
                lowest = lowest_noise[member.round]
                lowest[numbers] = np.fmin(lowest[numbers], own.noise)
    for current, found, noise in zip(rounds, findings, lowest_noise, strict=True):
        is_short = current.pieces.length < _SHORT_PIECE_SHARE * segment.plan.query_length
        cause = Cause.SHORT if is_short else Cause.NOISY
        # A block is doubted only if no piece is visible in it, since extension covers the others.
        unseen = np.flatnonzero(noise * _VISIBLE_SIGMAS > 1).tolist()
        found.doubts.extend(Doubt(block, None, cause) for block in unseen)
    return findings


def _run_banks(
    segment: Segment,
    blocks: np.ndarray,
    devices: Devices,
    view: bank.SketchView,
    rounds: Sequence[ProbingRound],
) -> Iterator[tuple[list[_BankProbe], np.ndarray, bank.ProbePeaks]]:
    """For each bank in the view's band, and each device's part of each batch: blocks and peaks."""
    # A round's first trial is its widest, and all but the narrow ones share that one's banks.
    tried = [
        [t for t in r.trials if view.band == (NARROW if t.band == NARROW else r.trials[0].band)]
        for r in rounds
    ]
    count = sum(len(r.chosen) * len(trials) for r, trials in zip(rounds, tried, strict=True))
    if not count:
        return
    frequencies = _frequencies(view)
    flattening = devices.share(rounds[0].pieces.aligner.flattening(frequencies))
    width = min(max(_BANK_COEFFICIENTS // len(frequencies), _SMALLEST_BANK), _LARGEST_BANK)
    probes = (
        (_BankProbe(number, piece, trial), spectrum)
        for number, current in enumerate(rounds)
        for piece, trial, spectrum in current.pieces.probes(current.chosen, tried[number])
    )

    def banks() -> Iterator[list[tuple[list[_BankProbe], Any]]]:
        """Each bank is a group of its own, since there may be too many to hold at once."""
        while some := list(itertools.islice(probes, width)):
            multipliers = np.zeros((width, len(frequencies)), np.complex64)
            for row, (member, spectrum) in enumerate(some):
                multipliers[row] = spectrum.multipliers(member.trial, frequencies, view.plan)
            yield [([member for member, _ in some], (devices.share(multipliers), flattening))]

    program = sketch_pass.Program(bank.probe_blocks, view)
    results = sketch_pass.run(segment, blocks, devices, program, banks(), -(-count // width))
    for members, share, peaks in results:
        numbers = blocks[slice(*blocks.searchsorted([share.start, share.stop]))]
        yield members, numbers, bank.ProbePeaks(*(c[numbers - share.start] for c in peaks))


_frequencies = functools.lru_cache(maxsize=4)(bank.SketchView.frequencies)


def _with_shared_noise(peaks: bank.ProbePeaks, ratios: np.ndarray) -> bank.ProbePeaks:
    """One probe's peaks, rescaled for the noise that stages share, which a bank cannot see."""
    return peaks._replace(
        sigmas=peaks.sigmas / ratios[:, None],
        stage_sigmas=peaks.stage_sigmas / ratios[:, None, None],
        noise=peaks.noise * ratios,
    )


def _add_anchors(
    segment: Segment,
    view: bank.SketchView,
    current: ProbingRound,
    member: _BankProbe,
    blocks: np.ndarray,
    peaks: bank.ProbePeaks,
    findings: Findings,
) -> None:
    """Add one probe's peaks in these blocks to the findings, and crowded blocks to the doubts."""
    positions, sigmas, stage_sigmas, is_inverted, is_full, noise = map(np.asarray, peaks)
    stages, odds, pieces = view.plan.stages, current.odds, current.pieces
    rows, seeds = np.nonzero(sigmas > odds.sigmas_under(odds.anchor_threshold))
    # A ghost, made where the bins of real peaks cross, is low in its other stages.
    others = max(min((stages + 1) // 2, stages - 2), 1)
    weaker = np.sort(stage_sigmas[rows, seeds], axis=-1)[:, :others].mean(axis=-1)
    heights = np.clip((weaker + _STAGE_SLACK) * math.sqrt(stages), 0, sigmas[rows, seeds])
    copies = collections.defaultdict(set)
    columns = rows, seeds, heights, odds.significance(heights)
    for row, seed, height, significance in zip(
        *(column.tolist() for column in columns), strict=True
    ):
        block = int(blocks[row])
        middle = block * segment.layout.hop + int(positions[row, seed])
        low, high = answered_middles(segment, block)
        if low <= middle < high and significance >= odds.anchor_threshold:
            score = height * float(noise[row]) * (-1) ** int(is_inverted[row, seed])
            findings.anchors.append(pieces.anchor(*member[1:], middle, height, score))
        if is_full[row] and significance >= odds.row_threshold:
            copies[block].add(middle * 4 // pieces.length)
    crowd = view.decimated.seeds // _SEEDS_A_COPY if copies else 0
    findings.doubts.extend(
        Doubt(block, member.piece, Cause.CROWDED) for block in copies if len(copies[block]) >= crowd
    )


def answered_middles(segment: Segment, block: int) -> tuple[int, int]:
    """The half-open range of stream positions in which a block answers for a piece's middle."""
    layout = segment.layout
    low, high = (bound + layout.overlap // 2 for bound in layout.owned(block))
    return low - _BLOCK_SLACK, high + _BLOCK_SLACK
