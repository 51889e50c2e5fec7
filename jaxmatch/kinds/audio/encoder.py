"""Audio: a signal that is sketched at a low rate, and verified at each record's own."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import ClassVar, Self

import numpy as np

from jaxmatch.errors import InputTypeError
from jaxmatch.kinds.audio.exact import AudioPattern
from jaxmatch.kinds.audio.mixing import lopsided_mix, resample
from jaxmatch.kinds.audio.probes import surviving_share
from jaxmatch.kinds.encoder import MAX_SAMPLE_RATE, NOMINAL_RATE
from jaxmatch.kinds.patterns import Pattern
from jaxmatch.kinds.query import Query
from jaxmatch.kinds.signals import pearson
from jaxmatch.kinds.signals.samples import channels_of, is_complex_data
from jaxmatch.kinds.signals.whitened import WhitenedEncoder
from jaxmatch.kinds.sources import Source, pieces, read_padded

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
            raise InputTypeError('audio must be real; for complex data use kind="signal"')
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
        mixed = lopsided_mix(read_padded(source.data, first * own, last * own, dtype))
        if not (is_known := np.isfinite(mixed)).all():
            mixed = np.where(is_known, mixed, 0)
        return resample(mixed, rate, self.rate)[start - first * steps : stop - first * steps]

    def patterns(self, query: Query) -> list[Pattern]:
        return [AudioPattern(query, self.rate, self.lowest_rate, self.frame, self.spread)]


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
        mixed = lopsided_mix(np.asarray(sample.data, np.float64))
        power = np.abs(np.fft.rfft(np.nan_to_num(pearson.standardised(mixed)))) ** 2
        if power.any():
            kept = surviving_share(power / power.mean(), min_score)
            bins = np.ceil(len(kept) * _RATES / (sample.sample_rate or NOMINAL_RATE)).astype(int)
            weakness += 1 / (np.array([kept[:count].sum() for count in bins]) / bins + 0.01)
    # A short query at a low rate has too few samples for any sketch.
    weakness /= np.minimum(_RATES * planned_seconds / _PLANNED_SIGMAS**2, 1)
    # Near a tie the lower band wins, since codecs keep it best.
    return int(_RATES[np.argmin(weakness * _RATES**0.1)]) if weakness.any() else NOMINAL_RATE
