"""Aligning signals and audio: followed a piece at a time, and scored by whitened correlation."""

import functools
import math

import numpy as np

from jaxmatch.kinds.align import judging, lines
from jaxmatch.kinds.align.base import Aligner, Comparison, Guess, Ranges, Run
from jaxmatch.kinds.align.windows import Window
from jaxmatch.kinds.base import NOMINAL_RATE, Encoder, Query, Source, read

_USUAL_SPEED_CHANGE = 0.002
_QUERY_TILE, _RECORD_TILE, _RECORDS_KEPT = 2**18, 2**11, 4
_SAMPLES_COMPARED = 2**14
_SHORTEST_WINDOW = 32
_STEPS_A_PIECE, _SMALLEST_STEP = 100, 16
_FOLLOWING_SURPRISE = 20.0
_WANDER = 4.0
"""Samples by which a copy may leave its line from one piece to the next, as a clock wanders."""


class SignalAligner(Aligner):
    """The query is read by range, so it may be as long as a record."""

    has_sign = True
    is_smooth = True
    is_read_by_range = True
    shortest = 256
    usual_piece = 2**15
    usual_threshold = 0.5
    false_checks = 0.3

    def __init__(self, encoder: Encoder, query: Query | Source, ranges: Ranges) -> None:
        assert not isinstance(query, Query)
        if np.dtype(query.data.dtype).kind == "c" and encoder.dtype.kind != "c":
            raise TypeError("the query is complex but the data is real: index the data as complex")
        if not _varies(query):
            raise ValueError("the query is constant, so it has no correlation with anything")
        self._encoder, self.ranges, self.own_length = encoder, ranges, len(query.data)
        self._query = self._window(query, _QUERY_TILE)
        self._record = functools.lru_cache(_RECORDS_KEPT)(lambda r: self._window(r, _RECORD_TILE))
        self.length, self.sample_rate = self._query.length, query.sample_rate

    @classmethod
    def checked_ranges(cls, encoder: Encoder, speed: float | None, frequency: float) -> Ranges:
        if encoder.dtype.kind == "c":
            return Ranges(speed or 0.0, frequency)
        if frequency:
            raise ValueError(
                "max_frequency_offset applies only to complex signals; for a change of pitch, "
                "give max_speed_change"
            )
        return Ranges(_USUAL_SPEED_CHANGE if speed is None else speed, 0.0)

    def stream(self, strand: str, start: int, stop: int) -> np.ndarray:
        return self._query(start, stop)

    def compare(self, record: Source, strand: str, piece: int) -> Comparison:
        return _Waves(self._query, self._record(record), self, piece, self._encoder.spread)

    def largest_step(self, piece: int) -> int:
        return max(piece // _STEPS_A_PIECE, _SMALLEST_STEP)

    def _window(self, source: Source, tile: int) -> Window:
        length = self._encoder.stream_length(len(source.data), source.sample_rate)
        return Window(lambda start, stop: self._encoder.stream(source, start, stop), length, tile)


class AudioAligner(SignalAligner):
    """Polarity means nothing in sound."""

    has_sign = False
    usual_piece = 10 * NOMINAL_RATE
    usual_threshold = 0.6


class _Waves(Comparison):
    def __init__(
        self, query: Window, record: Window, aligner: Aligner, piece: int, spread: int
    ) -> None:
        self._query, self._record, self._piece = query, record, piece
        self._ranges, self._step = aligner.ranges, aligner.largest_step(piece)
        self._cell = max(piece // judging.CELLS, 1)
        # The first and last samples of a stream are whitened without their context.
        self._edge = min(max(2 * spread, 2 * self._cell), piece // 16)

    def confirm(self, guess: Guess, needed: float) -> Run | None:
        return self._examine(guess.run, 4 * guess.blur, 6 * guess.blur, needed)

    def follow(self, run: Run, direction: int) -> Run | None:
        here = run.query_end if direction > 0 else run.query_start
        limits = run.over(0, self._query.length).within(self._query.length, self._record.length)
        limit = limits.query_end if direction > 0 else limits.query_start
        if direction * (limit - here) <= 0:
            return None
        # With some of the run in the window, what follows need not stand on its own.
        back = max(self._piece // 4, self._piece - abs(limit - here))
        for behind, lag in ((min(back, run.length), _WANDER), (0, self._step)):
            ends = sorted((here - direction * behind, here + direction * (self._piece - behind)))
            found = self._examine(run.over(*ends), lag, 2 * _WANDER, _FOLLOWING_SURPRISE)
            if found is None:
                continue
            reached = found.query_end if direction > 0 else found.query_start
            if reached == limit or direction * (reached - here) > 8 * self._cell:
                new = found.over(max(found.query_start, min(here, reached)), reached)
                new = new if direction > 0 else found.over(reached, min(found.query_end, here))
                return new._replace(evidence=found.evidence * new.length / found.length)
        return None

    def _examine(self, run: Run, lag: float, drift: float, needed: float) -> Run | None:
        """The copy within a window of the query, near its line."""
        lengths = self._query.length, self._record.length
        window, run = run, run.within(*lengths)
        if run.length < _SHORTEST_WINDOW:
            return None
        leeway = lines.Leeway(lag, drift * bool(self._ranges.speed), bool(self._ranges.frequency))
        fitted, band = lines.fit(self._part(run), self._record, run, leeway)
        if abs(fitted.speed - run.speed) * run.length > _WANDER:
            leeway = leeway._replace(lag=_WANDER, drift=_WANDER)
            fitted, band = lines.fit(self._part(run), self._record, fitted, leeway)
        run = fitted.over(window.query_start, window.query_end).within(*lengths)
        if run.length < _SHORTEST_WINDOW:
            return None
        pair = np.stack([self._part(run), lines.along(self._record, run, 0)])
        first, stop = judging.extent(pair, band, self._cell, self._edge)
        pair = pair[:, first:stop]
        surprise = judging.surprise(pair, band, self._cell) if pair.size >= _SHORTEST_WINDOW else 0
        if surprise < needed:
            return None
        score, reals = judging.correlation(pair), (stop - first) * (1 + np.iscomplexobj(pair))
        evidence = max(-reals / 2 * math.log(1 - 0.99 * score**2), surprise)
        run = run.over(run.query_start + first, run.query_start + stop)
        return run._replace(score=score, evidence=evidence)

    def _part(self, run: Run) -> np.ndarray:
        return self._query(run.query_start, run.query_end)


def _varies(source: Source) -> bool:
    """Whether a channel has two different finite samples. It usually reads only the first few."""
    lowest, highest = np.inf, -np.inf
    for start in range(0, len(source.data), _SAMPLES_COMPARED):
        values = read(source.data, start, min(start + _SAMPLES_COMPARED, len(source.data)))
        parts = np.stack([values.real, values.imag]).astype(np.float64)
        lowest = np.minimum(lowest, parts.min(axis=1, initial=np.inf, where=np.isfinite(parts)))
        highest = np.maximum(highest, parts.max(axis=1, initial=-np.inf, where=np.isfinite(parts)))
        if np.any(lowest < highest):
            return True
    return False
