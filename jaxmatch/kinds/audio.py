"""Audio: a signal that is sketched at a low rate, and verified at each record's own."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import ClassVar, Self

import numpy as np

from jaxmatch.extras import require
from jaxmatch.kinds import dense, pearson, weighting
from jaxmatch.kinds.base import MAX_SAMPLE_RATE, NOMINAL_RATE
from jaxmatch.kinds.patterns import Found, Pattern, Probe, Query
from jaxmatch.kinds.samples import channels_of, is_complex_data, query_samples, varying
from jaxmatch.kinds.sources import Source, pieces, read_padded
from jaxmatch.kinds.whitened import WhitenedEncoder

_COLOUR_ALLOWANCE = 19
"""The plan allows for a query whose typical frequency has this much less power than its mean."""

_RATES = np.array([4000, 8000, 16_000, 32_000])
_PLANNED_SIGMAS = 12
_READ_AT_ONCE = 2**23
_FILTER_MARGIN = 256
"""Stream samples at each end of a stretch that the resampler's filter may spoil."""


@dataclasses.dataclass(frozen=True)
class AudioEncoder(WhitenedEncoder):
    """Mixes the channels, resamples, and whitens.

    Attributes:
        rate: The stream's samples a second.
        lowest_rate: The lowest sample rate of any record.
    """

    rate: int = NOMINAL_RATE
    lowest_rate: int = NOMINAL_RATE

    kind = "audio"
    default_threshold = 0.6
    build_cost = 6e-9
    needs_rate = True
    takes_complex = False
    most_channels = 64
    field_values: ClassVar = {
        **WhitenedEncoder.field_values,
        "rate": range(1000, 48_001),
        "lowest_rate": range(1, MAX_SAMPLE_RATE + 1),
    }

    def samples_per_step(self, sample_rate: float | None) -> float:
        return (sample_rate or self.rate) / self.rate

    def stream_length(self, length: int, sample_rate: float | None) -> int:
        return round(length / self.samples_per_step(sample_rate))

    def fit(
        self,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        if is_complex_data(sources):
            raise TypeError('audio must be real; for complex data use kind="signal"')
        lowest = min(
            (int(source.sample_rate or self.rate) for source in sources), default=self.rate
        )
        score, seconds = (
            min(0.5, (1 + _COLOUR_ALLOWANCE * (1 / threshold**2 - 1)) ** -0.5),
            query_length / NOMINAL_RATE,
        )
        rate = _best_rate(samples, threshold, seconds * score**2)
        # So short a frame that the query's ends, whitened without their context, matter little.
        frame = min(max(1 << (round(seconds * rate) // 32).bit_length(), 32), 512)
        return dataclasses.replace(self, frame=frame, rate=rate, lowest_rate=lowest), score

    def suits(self, sources: Sequence[Source]) -> bool:
        return all(
            (source.sample_rate or 0) >= min(self.lowest_rate, self.rate) for source in sources
        )

    def samples(self, source: Source, start: int, stop: int) -> np.ndarray:
        # A block at the record's own rate and channels is hundreds of megabytes.
        values = self.samples_per_step(source.sample_rate) * channels_of(source.data)
        spans = pieces(max(stop - start, 1), max(int(_READ_AT_ONCE / values), 16 * _FILTER_MARGIN))
        parts = [self._resampled(source, start + span.start, start + span.stop) for span in spans]
        return np.concatenate(parts)[: stop - start]

    def _resampled(self, source: Source, start: int, stop: int) -> np.ndarray:
        rate = int(source.sample_rate or self.rate)
        # Reading from an instant that both rates sample keeps every stretch on one grid.
        steps, own = self.rate // math.gcd(rate, self.rate), rate // math.gcd(rate, self.rate)
        first, last = (start - _FILTER_MARGIN) // steps, (stop + _FILTER_MARGIN) // steps + 1
        dtype = np.result_type(source.data.dtype, np.float32)
        mixed = _lopsided_mix(read_padded(source.data, first * own, last * own, dtype))
        if not (is_known := np.isfinite(mixed)).all():
            mixed = np.where(is_known, mixed, 0)
        return _resample(mixed, rate, self.rate)[start - first * steps : stop - first * steps]

    def patterns(self, query: Query) -> list[Pattern]:
        return [_AudioPattern(query, self)]


class _AudioPattern(Pattern):
    either_sign = True

    def __init__(self, query: Query, encoder: AudioEncoder) -> None:
        samples = query_samples(query, is_complex=False)
        self._encoder, self._min_score = encoder, query.threshold
        self._rate = int(query.sample_rate or encoder.rate)
        self._is_side = _side_dominates(samples, 4)
        self._mono = varying((_side if self._is_side else _middle)(samples)[:, None])[0][:, 0]
        is_mono = samples.shape[1] == 1
        self._mixed = self._mono if is_mono else pearson.standardised(_lopsided_mix(samples))
        self._pearsons: dict[int, dense.Scorer] = {}
        self.stream_length, self.radius = self.window(encoder.rate), encoder.spread

    def window(self, sample_rate: float | None) -> int:
        return max(1, round(len(self._mono) * (sample_rate or self._rate) / self._rate))

    def valid_starts(self, length: int, sample_rate: float | None) -> tuple[int, int]:
        window = self.window(sample_rate)
        overhang = math.ceil(window * (1 - pearson.FULL_OVERLAP)) + 1
        if length < window - overhang:
            return 0, 0
        return -overhang, length - window + overhang + 1

    def probes(self, longest: int) -> list[Probe]:
        encoder = self._encoder
        in_band = encoder.rate / min(self._rate, encoder.lowest_rate)
        samples = self._at_rate(self._mixed, encoder.rate)
        return weighting.probes(samples, self._min_score, encoder.frame, longest, in_band, True)

    def scan(self, source: Source, start: int, stop: int) -> Found:
        rate = int(source.sample_rate or self._rate)
        if rate not in self._pearsons:
            self._pearsons[rate] = dense.Scorer(self._at_rate(self._mono, rate), rate == self._rate)
        dtype = np.result_type(source.data.dtype, np.float32)
        data = read_padded(source.data, start - 1, stop + self.window(rate), dtype)
        data = data.reshape(len(data), -1)
        mixes = [_middle(data)]
        if data.shape[1] > 1 and (self._is_side or _side_dominates(data, 1)):
            mixes.append(_side(data))
        pairs = [(self._pearsons[rate], mix) for mix in mixes]
        return dense.matches(pairs, _strongest, self._min_score, False, start - 1, start, stop)

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        query = self._at_rate(self._mixed, int(source.sample_rate or self._rate))
        data = read_padded(source.data, position, position + len(query), np.float64)
        return query, pearson.standardised(_lopsided_mix(data))

    def _at_rate(self, samples: np.ndarray, rate: int) -> np.ndarray:
        """The query's `(m,)` samples at another rate, wildcards included."""
        if rate == self._rate:
            return samples
        count, is_wild = self.window(rate), np.isnan(samples)
        padded = np.zeros(len(samples) + self._rate // rate + 2, np.float32)
        padded[: len(samples)] = np.where(is_wild, 0, samples) if is_wild.any() else samples
        result = _resample(padded, self._rate, rate)[:count].astype(np.float64)
        result[is_wild[np.minimum(np.arange(count) * self._rate // rate, len(samples) - 1)]] = (
            np.nan
        )
        return result


def _strongest(scores: list[np.ndarray], live: np.ndarray) -> np.ndarray:
    return np.abs(scores).max(axis=0)


def _best_rate(samples: Iterable[Source], min_score: float, planned_seconds: float) -> int:
    """The rate whose band best survives noise: low for music and speech, high for birdsong.

    A sketch's size depends on the query's duration and not on the rate, so a band that holds
    nothing only wastes coefficients.

    Args:
        samples: Stretches of the records.
        min_score: Sets how much white noise a match may hold.
        planned_seconds: The query's duration times the square of the planned score.
    """
    weakness = np.zeros(len(_RATES))
    for sample in samples:
        mixed = _lopsided_mix(np.asarray(sample.data, np.float64))
        power = np.abs(np.fft.rfft(np.nan_to_num(pearson.standardised(mixed)))) ** 2
        if power.any():
            kept = weighting.surviving_share(power / power.mean(), min_score)
            bins = np.ceil(len(kept) * _RATES / (sample.sample_rate or NOMINAL_RATE)).astype(int)
            weakness += 1 / (np.array([kept[:count].sum() for count in bins]) / bins + 0.01)
    # A short query at a low rate has too few samples for any sketch.
    weakness /= np.minimum(_RATES * planned_seconds / _PLANNED_SIGMAS**2, 1)
    # Near a tie the lower band wins, since codecs keep it best.
    return int(_RATES[np.argmin(weakness * _RATES**0.1)]) if weakness.any() else NOMINAL_RATE


def _resample(samples: np.ndarray, old_rate: int, new_rate: int) -> np.ndarray:
    if old_rate == new_rate:
        return samples
    # The resampler works in single precision, so extreme levels are brought into range for it.
    peak = max(samples.max(), -samples.min())
    if samples.dtype == np.float32 and 1e-10 < peak < 1e10:
        return require("soxr", "audio").resample(samples, old_rate, new_rate)
    peak = peak or 1
    return require("soxr", "audio").resample(samples / peak, old_rate, new_rate) * peak


def _lopsided_mix(samples: np.ndarray) -> np.ndarray:
    """One channel of `(n,)` or `(n, channels)`. The first counts extra, so a pair never cancels."""
    if samples.ndim == 1:
        return samples
    return _middle(samples) + 0.25 * samples[:, 0]


def _middle(samples: np.ndarray) -> np.ndarray:
    # A sum of columns is many times faster than a reduction along the short axis.
    with np.errstate(invalid="ignore"):
        return (
            sum(samples.T[1:], samples[:, 0]) / samples.shape[1]
            if samples.shape[1] > 1
            else samples[:, 0]
        )


def _side(samples: np.ndarray) -> np.ndarray:
    return (samples[:, 0] - samples[:, 1]) / 2


def _side_dominates(samples: np.ndarray, ratio: float) -> bool:
    """Whether the first two channels are mostly in opposite phase, judged on every 61st sample."""
    if samples.shape[1] < 2:
        return False
    steps = np.nan_to_num(np.diff(samples[::61, :2], axis=0), posinf=0, neginf=0)
    return bool(np.abs(_side(steps)).sum() > math.sqrt(ratio) * np.abs(_middle(steps)).sum())
