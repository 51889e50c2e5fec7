"""An audio query, compared with a record at that record's own rate, in either polarity."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from jaxmatch.backend.runner import Call, Runner, rounded_length
from jaxmatch.data.query import Query
from jaxmatch.data.sound import lopsided_mix, middle, resample, side, side_dominates
from jaxmatch.data.sources import Passage, Source, read_padded
from jaxmatch.metrics.correlation import Tiles
from jaxmatch.metrics.pearson import scores as pearson
from jaxmatch.metrics.pearson.prepared import query_samples, varying
from jaxmatch.metrics.pearson.scan import PeakRule, Scorer, SignalMember, scan_signal
from jaxmatch.metrics.pearson.whitened_probes import WhitenedProbing, whitened_probes
from jaxmatch.metrics.prepared import Found, Pattern, Probe, Wanted

_SIDE_QUERY_RATIO = 4
"""The power of a query's side over that of its middle, above which the side is what is compared: 6
dB. Unrelated channels have a ratio near 1, and keep the middle."""


class AudioPattern(Pattern):
    """A clip, compared by the mean of its channels, or by their difference if that is much louder.

    Args:
        query: The clip.
        stream_rate: The `AudioEncoder`'s `rate`.
        lowest_rate: The lowest sample rate of its records.
        frame: Its frame length.
        spread: How far a peak's sidelobes reach, in stream samples.
    """

    either_sign = True
    idle_sigmas = 11.7
    """What a plan is sized for. One bin in 200 is then loud by chance, and a peak of 8 sigmas is
    still found 98 times in 100. At 10.3, where every peak of 5.5 would be sought, one in 35 is."""

    def __init__(
        self, query: Query, stream_rate: int, lowest_rate: int, frame: int, spread: int
    ) -> None:
        samples = query_samples(query, is_complex=False)
        self._stream_rate, self._lowest_rate, self._frame = stream_rate, lowest_rate, frame
        self._min_score = query.threshold
        self._rate = int(query.sample_rate or stream_rate)
        self._is_side = side_dominates(samples, _SIDE_QUERY_RATIO)
        self._mono = varying((side if self._is_side else middle)(samples)[:, None])[0][:, 0]
        is_mono = samples.shape[1] == 1
        self._mixed = self._mono if is_mono else pearson.standardised(lopsided_mix(samples))
        self._scorers: dict[int, Scorer] = {}
        self.stream_length, self.radius = self.window(stream_rate), spread

    def window(self, sample_rate: float | None) -> int:
        return max(1, round(len(self._mono) * (sample_rate or self._rate) / self._rate))

    def valid_starts(self, length: int, sample_rate: float | None) -> tuple[int, int]:
        window = self.window(sample_rate)
        overhang = math.ceil(window * (1 - pearson.FULL_OVERLAP)) + 1
        if length < window - overhang:
            return 0, 0
        return -overhang, length - window + overhang + 1

    def probing(self, longest: int) -> Call:
        # White noise at a rate below the stream's is packed into only part of the stream's band.
        in_band = self._stream_rate / min(self._rate, self._lowest_rate)
        how = WhitenedProbing(self._min_score, self._frame, longest, in_band, True)
        return Call(self._probes, how, ())

    def _probes(self, how: WhitenedProbing) -> Probe:
        return whitened_probes(how, self._at_rate(self._mixed, self._stream_rate))

    def scan_key(self, source: Source) -> Hashable:
        return self._scorer(source).key, self._is_side

    def scan_step(self, runner: Runner, source: Source) -> int:
        return Tiles.of(runner, rounded_length(self.window(source.sample_rate))).windows

    @staticmethod
    def scan(runner: Runner, source: Source, bank: Sequence[Wanted]) -> list[Found]:
        # A peak must beat its neighbours, so one more window is read on each side.
        start = min(wanted.start for wanted in bank) - 1
        stop = max(stop + pattern.window(source.sample_rate) for pattern, _, stop in bank)
        data = read_padded(source.data, start, stop, np.result_type(source.data.dtype, np.float32))
        data = data.reshape(len(data), -1)
        mixes = middle(data)[:, None]
        if data.shape[1] > 1 and (bank[0].pattern._is_side or side_dominates(data, 1)):
            mixes = np.stack([mixes[:, 0], side(data)]).T
        members = [
            SignalMember(pattern._scorer(source), low, high, (start, stop))
            for pattern, low, high in bank
        ]
        return scan_signal(runner, Passage(mixes, start), members)

    def _scorer(self, source: Source) -> Scorer:
        """The query at a record's rate, to compare with each mix of its channels."""
        rate = int(source.sample_rate or self._rate)
        if rate not in self._scorers:
            mono = self._at_rate(self._mono, rate)
            mono = mono if rate == self._rate else pearson.standardised(mono)
            rule = PeakRule(takes_strongest=True, either_sign=False)
            self._scorers[rate] = Scorer(mono[:, None], len(mono), rule, self._min_score)
        return self._scorers[rate]

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        query = self._at_rate(self._mixed, int(source.sample_rate or self._rate))
        data = read_padded(source.data, position, position + len(query), np.float64)
        return query, pearson.standardised(lopsided_mix(data))

    def _at_rate(self, samples: np.ndarray, rate: int) -> np.ndarray:
        """The query's `(m,)` samples at another rate, wildcards included."""
        if rate == self._rate:
            return samples
        count, is_wild = self.window(rate), np.isnan(samples)
        padded = np.zeros(len(samples) + self._rate // rate + 2, np.float32)
        padded[: len(samples)] = np.where(is_wild, 0, samples) if is_wild.any() else samples
        result = resample(padded, self._rate, rate)[:count].astype(np.float64)
        if is_wild.any():
            origins = np.minimum(np.arange(count) * self._rate // rate, len(samples) - 1)
            result[is_wild[origins]] = np.nan
        return result
