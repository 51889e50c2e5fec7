"""Which pieces of a query are probed, and when: from coarse to fine, and only where still needed.

Extension covers a copy from any one anchor, so most pieces need no probe. A few scouts go first,
which finds any loop before all its pieces are probed. Then come pieces at a stride, and then those
that no alignment covers. What is still uncovered may keep its shape only briefly, so it is tried in
shorter pieces, while the sketch has the margin for them or the data is small enough to scan.
"""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.engine.candidates.anchors import Anchor
from jaxmatch.engine.view import IndexView, SegmentInScope
from jaxmatch.kinds.aligner import Aligner
from jaxmatch.tasks.align import probes
from jaxmatch.tasks.align.chaining import chains
from jaxmatch.tasks.align.extending import ChainExtender, Demands
from jaxmatch.tasks.align.odds import Odds, distinct
from jaxmatch.tasks.align.piece_spectra import Trial
from jaxmatch.tasks.align.probes import Pieces

_CHEAP_COEFFICIENTS = 2**25
"""Sketch coefficients times probes up to which every piece is probed, even if it is covered. So
little work is worth a short second copy."""

_FIRST_STRIDE = 4
"""With more work, one piece in this many is probed, and then those that no alignment covers. A
longer stride saves more on a long copy, and misses longer second copies."""

_SCOUTS, _GROWTH = 2, 4
"""Pieces in the first round of a long query, and the factor from one round to the next. A loop is
then probed about this many times before it is known, and a round's fixed costs stay small."""

_FINER = 8
"""The factor from one length of piece to the next. A part that long, or an eighth as long, still
stands a third as high as it would in a piece of its own length."""

_FINE_SIGMAS = 12.0
"""How high an exact copy of a finer piece must stand in the sketch: twice an anchor's height, since
only about half of such a piece agrees."""

_SKETCH_SECONDS, _SCAN_SECONDS, _PROBE_SECONDS = 5e-9, 2e-8, 1e-3
"""Roughly what a probe costs: for each coefficient, for each sample scanned, and by itself."""

_FINE_SECONDS, _FEWEST_FINE, _MOST_FINE = 0.2, 4, 16
"""What a finer length may cost beyond what the first did; the fewest pieces worth trying; and the
most, beyond two for each long piece. One anchor is enough to follow a whole copy."""

_COVERED, _FINE_COVERED = 0.95, 0.5
"""The share of a long piece, and of a finer one, that alignments must cover to spare it a probe."""

_PATIENCE = 100
"""Checking stops after this many times a round's expected false anchors have failed in a row. It
bounds the time on data that gives many false anchors."""


class ProbingRound(NamedTuple):
    """Some pieces to probe.

    Attributes:
        pieces: The query, cut to one length.
        chosen: The numbers of those to probe.
        trials: For each.
        odds: Their thresholds.
        is_dense: Whether the data is scanned instead of the sketch.
        is_owed: Whether a block that the sketch cannot see must be scanned, or else reported.
    """

    pieces: Pieces
    chosen: list[int]
    trials: list[Trial]
    odds: Odds
    is_dense: bool
    is_owed: bool


class Rounds:
    """The alignment of one query with one segment.

    Args:
        view: The call's.
        part: The segment.
        aligner: The query.
        is_scan: Whether the caller asked to ignore the sketch.
        min_length: The shortest stretch that the caller asked for, in stream samples, if any.

    Attributes:
        extender: What has been found.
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
        self._view, self._part, self._segment = view, part, part.segment
        self._aligner, self._is_scan, self._min_length = aligner, is_scan, min_length
        self._is_dense = part.segment.rows is None or is_scan
        self._shortest = aligner.min_length
        self._pieces = Pieces(aligner, max(part.segment.plan.query_length, self._shortest))
        self.extender = ChainExtender(
            part.segment.stream, aligner, self._pieces.length, view.at_hand
        )
        self.is_blind = self._pieces.is_blind

    def run(self) -> Generator[ProbingRound, list[Anchor], None]:
        """Yields each round, and is sent its anchors."""
        if self.is_blind:
            return
        first = self._level(self._pieces, self._is_dense, is_owed=True)
        work = len(first.pieces) * first.odds.variants * self._coefficients
        is_thorough = work <= _CHEAP_COEFFICIENTS or self._is_scan or not self._view.verified
        asked = self._min_length and max(self._min_length // 2, self._shortest)
        is_enough = bool(asked and 2 * self._pieces.length <= 3 * asked)
        is_thorough |= is_enough and bool(asked and asked < _FIRST_STRIDE * self._pieces.length)
        yield from self._probe(first, self._in_stages(first.pieces, is_thorough), 0)
        if asked and not is_enough:
            level = self._level(Pieces(self._aligner, asked), self._is_dense, is_owed=True)
            yield from self._probe(level, self._in_stages(level.pieces, is_thorough=True), 0)
        elif not asked and self._view.verified:
            allowance = _FINE_SECONDS + len(first.pieces) * self._seconds(first)
            for length in self._finer_lengths():
                yield from self._probe_finer(length, allowance)

    @property
    def _coefficients(self) -> int:
        return len(self._part.blocks) * self._segment.coefficients

    def _sigmas(self, length: int) -> float:
        """How high an exact copy of a piece stands in the sketch of white data."""
        return math.sqrt(
            2 * self._segment.coefficients * length / self._segment.layout.block_length
        )

    def _level(self, pieces: Pieces, is_dense: bool, is_owed: bool) -> ProbingRound:
        """A round for these pieces, with none chosen yet."""
        sigmas = math.sqrt(pieces.length) if is_dense else self._sigmas(pieces.length)
        trials = (probes.trials if is_owed else probes.fine_trials)(pieces, sigmas)
        positions = sum(len(each.segment.stream) for each in self._view.parts) + pieces.length
        variants, is_complex = sum(t.band for t in trials), self._segment.encoder.is_complex
        odds = Odds(positions // pieces.stride, variants, len(pieces), is_complex)
        return ProbingRound(pieces, [], trials, odds, is_dense, is_owed)

    def _seconds(self, level: ProbingRound) -> float:
        """Roughly, to probe one of its pieces."""
        samples = min(len(self._part.blocks) * self._segment.plan.length, len(self._segment.stream))
        each = _SCAN_SECONDS * samples if level.is_dense else _SKETCH_SECONDS * self._coefficients
        return level.odds.variants * each + len(level.trials) * _PROBE_SECONDS

    def _in_stages(self, pieces: Pieces, is_thorough: bool) -> Iterator[list[int]]:
        """The pieces of each round, which are chosen once the last is done."""
        numbers, is_left = np.arange(len(pieces)), np.ones(len(pieces), bool)
        stride = 1 if is_thorough or len(pieces) <= _FIRST_STRIDE else _FIRST_STRIDE
        # The fewest that leave no `stride` pieces in a row without one.
        is_planned = numbers % stride == (len(pieces) % stride + stride - 1) // 2
        count = _SCOUTS if len(pieces) > _FIRST_STRIDE and self._view.verified else len(pieces)
        while True:
            is_open = self._coverage(pieces) < _COVERED
            wanted = is_left & is_planned & (is_open | ~self._is_looping(pieces))
            wanted = np.flatnonzero(wanted if wanted.any() else is_left & is_open)
            if not len(wanted):
                return
            chosen = _spread(wanted, count)
            is_left[chosen], count = False, count * _GROWTH
            yield chosen

    def _finer_lengths(self) -> Iterator[int]:
        length = self._pieces.length
        while length >= 2 * (finest := self._aligner.finest_piece(self._pieces.length)):
            yield (length := max(length // _FINER, finest))

    def _probe_finer(
        self, length: int, allowance: float
    ) -> Generator[ProbingRound, list[Anchor], None]:
        """Probe some uncovered pieces of this length, if that takes under `allowance` seconds."""
        is_dense = self._is_dense or self._sigmas(length) < _FINE_SIGMAS
        level = self._level(Pieces(self._aligner, length), is_dense, is_owed=False)
        shares = self._coverage(level.pieces, self._aligner.defaults.clear_score)
        uncovered = np.flatnonzero(shares < _FINE_COVERED)
        affordable = int(allowance / self._seconds(level))
        if len(uncovered) and affordable >= min(_FEWEST_FINE, len(uncovered)):
            usual = _MOST_FINE + 2 * len(uncovered) * length // self._pieces.length
            # A short piece matches a stock phrase too, so a copy must go on beyond it.
            least = max(3 * length / 4, self._pieces.length / _FINER)
            yield from self._probe(level, iter([_spread(uncovered, min(affordable, usual))]), least)

    def _probe(
        self, level: ProbingRound, stages: Iterator[list[int]], least_length: float
    ) -> Generator[ProbingRound, list[Anchor], None]:
        """Probe, chain and extend, for each stage's pieces."""
        pieces, odds, stream, weak = level.pieces, level.odds, self._segment.stream, list[Anchor]()
        false_checks = self._aligner.defaults.false_checks
        lowest = odds.threshold_for_false_peaks(false_checks)
        # A stretch as short as was asked for would fill too little of a long piece's window.
        window = min(self._pieces.length, _FINER * pieces.length)
        window = window if level.is_owed else self._pieces.length
        for chosen in stages:
            new = distinct((yield level._replace(chosen=chosen)), pieces.length)
            worthy = [
                chain
                for chain in chains([*weak, *new], stream, pieces, odds)
                if chain.significance >= lowest
                and self._view.scope.holds(stream.entries[chain.record])
            ]
            patience = _PATIENCE * false_checks * len(chosen)
            self.extender.extend(
                worthy, Demands(odds.row_threshold, least_length, patience, window)
            )
            # These may yet make a chain with the anchors of later pieces.
            weak += [anchor for anchor in new if odds.significance(anchor.sigmas) < lowest]

    def _coverage(self, pieces: Pieces, least_score: float = 0.0) -> np.ndarray:
        """`(pieces,)`: the share of each that runs of this score cover, on either strand."""
        total = self._aligner.length
        spans = sorted(
            (total - run.query_end, total - run.query_start) if strand == "-" else run[:2]
            for strand, run in self.extender.runs()
            if abs(run.score) >= least_score
        )
        ends = np.maximum.accumulate([0, 0, *(end for span in spans for end in span)])
        covered = np.repeat(np.cumsum([0, *(ends[1::2] - ends[::2])]), 2)[1:-1]
        return np.diff(np.interp(pieces.edges, ends, covered)) / np.diff(pieces.edges)

    def _is_looping(self, pieces: Pieces) -> np.ndarray:
        """bool `(pieces,)`: those that repeat one which has been probed."""
        total = self._aligner.length
        places = [total - at if strand == "-" else at for strand, at in self.extender.looping]
        return np.histogram(places, pieces.edges)[0] > 0


def _spread(numbers: np.ndarray, count: int) -> list[int]:
    """At most `count` of these, evenly spaced and away from the ends."""
    count = min(count, len(numbers))
    return numbers[(2 * np.arange(count) + 1) * len(numbers) // (2 * count)].tolist()
