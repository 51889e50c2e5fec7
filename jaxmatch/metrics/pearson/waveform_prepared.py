"""A clip of sound, compared with a record at that record's own rate, and in either polarity.

Stereo is compared by its *middle*, the mean of the channels. Where the channels are in opposite
phase the middle is silent, so their *side*, half their difference, is compared as well.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from jaxmatch.backend.runner import NUMPY, Call, Runner
from jaxmatch.data import sound
from jaxmatch.data.query import Query, query_samples
from jaxmatch.data.sources import Passage, Source, read_padded
from jaxmatch.metrics.pearson.prepared import faults_of, standard_channels
from jaxmatch.metrics.pearson.scan import PeakRule, PearsonKernel
from jaxmatch.metrics.pearson.scores import standardised
from jaxmatch.metrics.pearson.whitened_probes import WhitenedProbing, whitened_probes
from jaxmatch.metrics.prepared import Found, PreparedQuery, Probe, Windows

_SIDE_QUERY_RATIO = 4
"""The power of a query's side over that of its middle, above which the side is compared: 6 dB.

Unrelated channels have a ratio near 1, and keep the middle.
"""


class PreparedClip(PreparedQuery):
    """A clip of sound.

    Args:
        query: The clip.
        stream_rate: The sample rate of the sketched stream.
        lowest_rate: The lowest sample rate of any record.
        frame: The length of the stream's whitening frames.
        spread: How far a peak's sidelobes reach, in values of the stream.
    """

    either_sign = True
    below_floor_sigmas = 11.7
    """What a plan is sized for. One bin in 200 is then active by chance, and a peak of 8 sigmas is
    still found 98 times in 100. At 10.3, where every peak of 5.5 would be sought, one in 35 is."""

    def __init__(
        self, query: Query, stream_rate: int, lowest_rate: int, frame: int, spread: int
    ) -> None:
        samples = query_samples(query, is_complex=False)
        self._stream_rate = stream_rate
        self._lowest_rate = lowest_rate
        self._frame = frame
        self._min_score = query.threshold
        self._rate = int(query.sample_rate or stream_rate)
        self._is_side = sound.side_dominates(samples, _SIDE_QUERY_RATIO)
        mono = sound.side(samples) if self._is_side else sound.middle(samples)
        standard, states = standard_channels(False, mono, len(mono))
        # One is compared with the records, and the other mixed as the sketched stream was.
        self._compared = standard[:, 0]
        is_mono = samples.shape[1] == 1
        self._probed = self._compared if is_mono else standardised(sound.lopsided_mix(samples))
        self._kernels: dict[int, _ClipKernel] = {}
        self.faults = faults_of(states)
        self.stream_length = self._length_at(stream_rate)
        self.radius = spread

    def probing(self, longest: int) -> Call:
        # White noise at a rate below the stream's is packed into only part of the stream's band.
        noise_variance = self._stream_rate / min(self._rate, self._lowest_rate)
        how = WhitenedProbing(self._min_score, self._frame, longest, noise_variance, True)
        return Call(self._probes, how, ())

    def kernel(self, sample_rate: float | None) -> PearsonKernel:
        rate = int(sample_rate or self._rate)
        if rate not in self._kernels:
            mono = self._at_rate(self._compared, rate)
            mono = mono if rate == self._rate else standardised(mono)
            self._kernels[rate] = _ClipKernel(mono, self._min_score, self._is_side)
        return self._kernels[rate]

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        query = self._at_rate(self._probed, int(source.sample_rate or self._rate))
        data = read_padded(source.data, position, position + len(query), np.float64)
        return query, standardised(sound.lopsided_mix(data))

    def _probes(self, how: WhitenedProbing) -> Probe:
        return whitened_probes(how, self._at_rate(self._probed, self._stream_rate))

    def _length_at(self, rate: int) -> int:
        return max(1, round(len(self._compared) * rate / self._rate))

    def _at_rate(self, samples: np.ndarray, rate: int) -> np.ndarray:
        """Resample the query's `(m,)` samples, and keep NaN at its wildcards."""
        if rate == self._rate:
            return samples
        count, is_wild = self._length_at(rate), np.isnan(samples)
        padded = np.zeros(len(samples) + self._rate // rate + 2, np.float32)
        padded[: len(samples)] = np.where(is_wild, 0, samples) if is_wild.any() else samples
        result = sound.resample(padded, self._rate, rate)[:count].astype(np.float64)
        if is_wild.any():
            origins = np.minimum(np.arange(count) * self._rate // rate, len(samples) - 1)
            result[is_wild[origins]] = np.nan
        return result


class _ClipKernel(PearsonKernel):
    """Scores a mono clip against the middle of a recording, and its side if either has much."""

    def __init__(self, mono: np.ndarray, min_score: float, is_side: bool) -> None:
        rule = PeakRule(takes_strongest=True, either_sign=False)
        super().__init__(mono[:, None], len(mono), NUMPY, rule, min_score)
        self.is_side = is_side

    @property
    def key(self) -> Hashable:
        return super().key, self.is_side

    @staticmethod
    def scan(runner: Runner, data: Passage, batch: Sequence[Windows]) -> list[Found]:
        samples = data.samples.reshape(len(data.samples), -1)
        mixes = sound.middle(samples)[:, None]
        if samples.shape[1] > 1 and (batch[0].kernel.is_side or sound.side_dominates(samples, 1)):
            mixes = np.stack([mixes[:, 0], sound.side(samples)]).T
        # A clip that overhangs too far is no match, but its window still outdoes its neighbours.
        limits = data.origin, data.origin + len(samples)
        unlimited = [windows._replace(limits=limits) for windows in batch]
        return PearsonKernel.scan(runner, Passage(mixes, data.origin), unlimited)
