"""Choose which pieces of a query are probed, and when: coarse to fine, and only where still needed.

A round probes some pieces, chains their anchors (peaks of the correlation with the data), and
extends the chains into alignments. Extension finds a whole copy from any one anchor, so most pieces
need no probe:

1. A few pieces go first, and more in each round after. If the query loops, that shows before all
   the turns of the loop have been probed.
2. In a large job, those rounds take only every fourth piece. Then come the pieces that no alignment
   covers yet.
3. What is still unaligned may keep its shape only briefly. So it is tried in finer (shorter)
   pieces, while the sketch has the margin for them or the data is small enough to scan.

Lengths count stream samples. Heights are in sigmas, the standard deviation of the noise.
"""

import dataclasses
import math
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.engine.candidates.anchors import Anchor
from jaxmatch.engine.view import IndexView, SegmentInScope
from jaxmatch.kinds.aligner import Aligner
from jaxmatch.tasks.align import probes
from jaxmatch.tasks.align.chaining import chains
from jaxmatch.tasks.align.extending import ChainExtender, ExtensionLimits
from jaxmatch.tasks.align.odds import Odds, distinct
from jaxmatch.tasks.align.piece_spectra import Trial
from jaxmatch.tasks.align.probes import Pieces

_MAX_THOROUGH_COEFFICIENTS = 2**25
"""Sketch coefficients times probes up to which every piece is probed, even if it is aligned
already. So little work is worth spending to find a short second copy."""


@dataclasses.dataclass(frozen=True)
class _RoundTuning:
    """The tuning values for choosing the pieces of each round."""

    piece_stride: int = 4
    """In a large job, one piece in this many is probed, and then those that no alignment covers. A
    longer stride saves more on a long copy, and misses longer second copies."""

    first_round_pieces: int = 2
    """Pieces in the first round of a long query. A loop is probed about this many times before it
    is known."""

    round_growth: int = 4
    """The factor by which the number of pieces grows from one round to the next, so that the
    rounds' fixed costs stay small."""

    aligned_fraction: float = 0.95
    """The fraction of a piece that alignments must cover to spare it a probe."""

    failures_per_false_anchor: int = 100
    """Checking stops after this many times a round's expected false anchors have failed in a row.
    It bounds the time on data that gives many false anchors."""

    length_ratio: int = 8
    """The ratio of one length of piece to the next finer one. A copy whose length lies between the
    two still stands a third as high as it would in a piece of its own length."""

    min_fine_sigmas: float = 12.0
    """How high an exact copy of a finer piece must stand for the sketch to be used: twice an
    anchor's height, since only about half of such a piece agrees."""

    fine_aligned_fraction: float = 0.5
    """The fraction of a finer piece that alignments must cover to spare it a probe."""

    min_fine_pieces: int = 4
    """The fewest finer pieces of one length that are worth trying, if not all can be afforded."""

    max_fine_pieces: int = 16
    """The most finer pieces of one length that are tried, beyond two for each usual piece's length
    that is unaligned. One anchor is enough to follow a whole copy."""

    fine_extra_seconds: float = 0.2
    """The seconds that each finer length may cost, beyond the cost of probing every usual piece."""

    seconds_per_coefficient: float = 5e-9
    """Roughly what a probe costs for each coefficient of the sketch."""

    seconds_per_scanned_sample: float = 2e-8
    """Roughly what a probe costs for each sample of the data, if that is scanned instead."""

    seconds_per_probe: float = 1e-3
    """Roughly what a probe costs however small the data is."""


_TUNING = _RoundTuning()


class ProbingRound(NamedTuple):
    """A request to probe some pieces of a query.

    Attributes:
        pieces: The query, cut into pieces of one length.
        chosen: The numbers of the pieces to probe.
        trials: The variants and bands in which each is probed.
        odds: Gives the significance that their peaks need.
        is_dense: Whether the data is scanned instead of the sketch.
        is_required: Whether a block that the sketch does not cover must be scanned, or else
            reported. It is false for finer pieces, which are tried only as far as they are cheap.
    """

    pieces: Pieces
    chosen: list[int]
    trials: list[Trial]
    odds: Odds
    is_dense: bool
    is_required: bool


class Rounds:
    """The alignment of one query with one segment.

    Args:
        view: The part of the index that the call searches.
        part: The segment.
        aligner: The query.
        is_scan: Whether the caller asked to ignore the sketch.
        min_length: The shortest stretch that the caller asked for, in stream samples, if any.

    Attributes:
        extender: Holds the alignments that have been found.
        is_blind: Whether the query is constant or periodic, so that nothing can be probed.
    """

    def __init__(
        self,
        view: IndexView,
        part: SegmentInScope,
        aligner: Aligner,
        is_scan: bool,
        min_length: int | None,
    ) -> None:
        self._view = view
        self._part, self._segment = part, part.segment
        self._aligner = aligner
        self._is_scan = is_scan
        self._min_length = min_length
        self._is_dense = part.segment.rows is None or is_scan
        self._usual = Pieces(aligner, max(part.segment.plan.query_length, aligner.min_length))
        self.extender = ChainExtender(
            part.segment.stream, aligner, self._usual.length, view.is_available
        )
        self.is_blind = self._usual.is_blind

    def run(self) -> Generator[ProbingRound, list[Anchor], None]:
        """Yield each round, and take its anchors from `send`. The results go to `extender`.

        The usual pieces, of about the plan's query length, come first. Then come pieces that are
        short enough for `min_length`, if those were not, or with no `min_length`, finer ones.
        """
        if self.is_blind:
            return
        usual = self._blank_round(self._usual, self._is_dense, is_required=True)
        work = len(usual.pieces) * usual.odds.variants * self._coefficients
        is_thorough = work <= _MAX_THOROUGH_COEFFICIENTS or self._is_scan or not self._view.verified
        if not self._min_length:
            yield from self._run_rounds(usual, self._schedule(usual.pieces, is_thorough))
            if self._view.verified:
                usual_seconds = len(usual.pieces) * self._seconds_per_piece(usual)
                for length in self._finer_lengths():
                    yield from self._run_finer(length, _TUNING.fine_extra_seconds + usual_seconds)
            return

        # Any stretch of `min_length` holds a whole piece of half that length. The usual pieces
        # serve if they are up to 1.5 times as long, but a stride must not step over the stretch.
        needed = max(self._min_length // 2, self._aligner.min_length)
        are_short_enough = 2 * self._usual.length <= 3 * needed
        is_thorough |= are_short_enough and needed < _TUNING.piece_stride * self._usual.length
        yield from self._run_rounds(usual, self._schedule(usual.pieces, is_thorough))
        if not are_short_enough:
            pieces = Pieces(self._aligner, needed)
            shorter = self._blank_round(pieces, self._is_dense, is_required=True)
            yield from self._run_rounds(shorter, self._schedule(pieces, is_thorough=True))

    @property
    def _coefficients(self) -> int:
        """The number of complex coefficients in the sketch of the blocks in scope."""
        return len(self._part.blocks) * self._segment.coefficients

    def _sketch_sigmas(self, length: int) -> float:
        """Return how high an exact copy of a piece this long stands in the sketch of white data."""
        segment = self._segment
        return math.sqrt(2 * segment.coefficients * length / segment.layout.block_length)

    def _blank_round(self, pieces: Pieces, is_dense: bool, is_required: bool) -> ProbingRound:
        """Return a round with the trials and odds for these pieces, but with none chosen yet."""
        sigmas = math.sqrt(pieces.length) if is_dense else self._sketch_sigmas(pieces.length)
        choose_trials = probes.trials if is_required else probes.unit_speed_trials
        trials = choose_trials(pieces, sigmas)
        # False rows are limited for the whole query, so the positions of every segment count.
        positions = sum(len(each.segment.stream) for each in self._view.parts) + pieces.length
        variants = sum(trial.band for trial in trials)
        is_complex = self._segment.encoder.is_complex
        odds = Odds(positions // pieces.stride, variants, len(pieces), is_complex)
        return ProbingRound(pieces, [], trials, odds, is_dense, is_required)

    def _seconds_per_piece(self, blank: ProbingRound) -> float:
        """Estimate the seconds needed to probe one of a round's pieces, in all its trials."""
        if blank.is_dense:
            in_blocks = len(self._part.blocks) * self._segment.plan.length
            samples = min(in_blocks, len(self._segment.stream))
            per_variant = _TUNING.seconds_per_scanned_sample * samples
        else:
            per_variant = _TUNING.seconds_per_coefficient * self._coefficients
        return blank.odds.variants * per_variant + len(blank.trials) * _TUNING.seconds_per_probe

    def _schedule(self, pieces: Pieces, is_thorough: bool) -> Iterator[list[int]]:
        """Yield the numbers of each round's pieces, chosen from what earlier rounds have found.

        The planned pieces come first: all if `is_thorough`, and else those at a stride. They are
        probed even if aligned, to find second copies, unless they only repeat a probed piece. Then
        come any others that are still unaligned.
        """
        is_long = len(pieces) > _TUNING.piece_stride
        stride = _TUNING.piece_stride if is_long and not is_thorough else 1
        # These are the fewest that leave no `stride` pieces in a row without one.
        first_planned = (len(pieces) % stride + stride - 1) // 2
        is_planned = np.arange(len(pieces)) % stride == first_planned
        is_unprobed = np.ones(len(pieces), bool)
        count = _TUNING.first_round_pieces if is_long and self._view.verified else len(pieces)
        while True:
            is_unaligned = self._aligned_fractions(pieces) < _TUNING.aligned_fraction
            is_wanted = is_unprobed & is_planned & (is_unaligned | ~self._is_in_loop(pieces))
            if not is_wanted.any():
                is_wanted = is_unprobed & is_unaligned
            if not is_wanted.any():
                return
            chosen = _evenly_spaced(np.flatnonzero(is_wanted), count)
            is_unprobed[chosen] = False
            count *= _TUNING.round_growth
            yield chosen

    def _finer_lengths(self) -> Iterator[int]:
        """Yield ever shorter lengths of piece, until one is under twice the kind's finest."""
        length = self._usual.length
        finest = self._aligner.finest_piece(length)
        while length >= 2 * finest:
            length = max(length // _TUNING.length_ratio, finest)
            yield length

    def _run_finer(
        self, length: int, max_seconds: float
    ) -> Generator[ProbingRound, list[Anchor], None]:
        """Run one round of unaligned pieces of this length, if enough fit in `max_seconds`."""
        is_dense = self._is_dense or self._sketch_sigmas(length) < _TUNING.min_fine_sigmas
        blank = self._blank_round(Pieces(self._aligner, length), is_dense, is_required=False)
        fractions = self._aligned_fractions(blank.pieces, self._aligner.defaults.clear_score)
        unaligned = np.flatnonzero(fractions < _TUNING.fine_aligned_fraction)
        affordable = int(max_seconds / self._seconds_per_piece(blank))
        if len(unaligned) and affordable >= min(_TUNING.min_fine_pieces, len(unaligned)):
            useful = _TUNING.max_fine_pieces + 2 * len(unaligned) * length // self._usual.length
            chosen = _evenly_spaced(unaligned, min(affordable, useful))
            # A short piece matches a stock phrase too, so very short alignments are not kept.
            min_chain_length = max(3 * length / 4, self._usual.length / _TUNING.length_ratio)
            yield from self._run_rounds(blank, [chosen], min_chain_length)

    def _run_rounds(
        self, blank: ProbingRound, schedule: Iterable[list[int]], min_chain_length: float = 0
    ) -> Generator[ProbingRound, list[Anchor], None]:
        """Yield a round for each list of pieces, and chain and extend the anchors sent back."""
        pieces, odds = blank.pieces, blank.odds
        stream = self._segment.stream
        false_checks = self._aligner.defaults.false_checks
        check_threshold = odds.threshold_for_false_peaks(false_checks)
        # Anchors are checked, and copies followed, in windows of this many samples of the query.
        window = self._usual.length
        if blank.is_required:
            # The caller asked for stretches as short as these pieces. One would fill so little of a
            # usual window that it would not be significant there.
            window = min(window, _TUNING.length_ratio * pieces.length)
        weak: list[Anchor] = []
        for chosen in schedule:
            anchors = yield blank._replace(chosen=chosen)
            anchors = distinct(anchors, pieces.length)
            worth_checking = [
                chain
                for chain in chains([*weak, *anchors], stream, pieces, odds)
                if chain.significance >= check_threshold
                and self._view.scope.holds(stream.entries[chain.record])
            ]
            max_failures = _TUNING.failures_per_false_anchor * false_checks * len(chosen)
            limits = ExtensionLimits(odds.row_threshold, min_chain_length, max_failures, window)
            self.extender.extend(worth_checking, limits)
            # Those too weak to check alone may yet make a chain with the anchors of later pieces.
            weak += [each for each in anchors if odds.significance(each.sigmas) < check_threshold]

    def _aligned_fractions(self, pieces: Pieces, min_score: float = 0.0) -> np.ndarray:
        """Return the fraction of each piece that lies in runs found so far: float64 `(pieces,)`.

        Runs on either strand count, if the magnitude of their score is at least `min_score`.
        """
        total = self._aligner.length
        spans = sorted(
            (total - run.query_end, total - run.query_start)
            if strand == "-"
            else (run.query_start, run.query_end)
            for strand, run in self.extender.runs()
            if abs(run.score) >= min_score
        )
        # A running maximum makes the spans disjoint. The first is empty, so that there is one.
        ends = np.maximum.accumulate([0, 0, *(end for span in spans for end in span)])
        # The count of aligned samples before each end rises along a span, and is flat between two.
        aligned_before = np.repeat(np.cumsum([0, *(ends[1::2] - ends[::2])]), 2)[1:-1]
        return np.diff(np.interp(pieces.edges, ends, aligned_before)) / np.diff(pieces.edges)

    def _is_in_loop(self, pieces: Pieces) -> np.ndarray:
        """Return which pieces are known to repeat one that has been probed: bool `(pieces,)`."""
        positions = [
            self._aligner.length - position if strand == "-" else position
            for strand, position in self.extender.loop_positions
        ]
        return np.histogram(positions, pieces.edges)[0] > 0


def _evenly_spaced(numbers: np.ndarray, count: int) -> list[int]:
    """Return at most `count` of these numbers: the middle one of each of that many equal parts."""
    count = min(count, len(numbers))
    return numbers[(2 * np.arange(count) + 1) * len(numbers) // (2 * count)].tolist()
