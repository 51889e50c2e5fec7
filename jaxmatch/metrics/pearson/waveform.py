"""Audio: a signal that is sketched at a low rate, and verified at each record's own."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import ClassVar, Self

import numpy as np

from jaxmatch.data.query import Query
from jaxmatch.data.sound import lopsided_mix, resample
from jaxmatch.data.sources import Source, pieces, read_padded
from jaxmatch.errors import InputTypeError
from jaxmatch.kinds.encoder import MAX_SAMPLE_RATE, NOMINAL_RATE
from jaxmatch.metrics.pearson import scores as pearson
from jaxmatch.metrics.pearson.samples import channels_of, is_complex_data
from jaxmatch.metrics.pearson.waveform_prepared import AudioPattern
from jaxmatch.metrics.pearson.whitened import WhitenedEncoder
from jaxmatch.metrics.pearson.whitened_probes import surviving_share
from jaxmatch.metrics.prepared import Pattern

_COLOUR_ALLOWANCE = 19
"""A ratio of powers, 13 dB. The plan allows for a query whose typical frequency is this far below
its mean. More enlarges the sketch, and less leaves more queries to the scan, which
`benchmarks/audio.py` would show."""

_HIGHEST_SCORE = 0.5
"""The highest score that a sketch is planned for, so that a strict threshold still leaves
margin."""

_RATES = np.array([4000, 8000, 16_000, 32_000])
"""Hertz: the rates that a stream may have. They are an octave apart, so that like data gets the
same."""

_PLANNED_SIGMAS = 12
"""Standard deviations that a match must stand above the noise: the default budget's 11.7,
rounded."""

_READ_AT_ONCE = 2**23
"""Values of a record, over all its channels, that are resampled at once: 32 MB of float32."""

_FILTER_MARGIN = 256
"""Stream samples at each end of a stretch that the resampler's filter may spoil. They are read and
dropped, so that stretches join without a seam."""

_FRAMES_A_QUERY = 32
"""The frame is the next power of two above a query over this, from 32 to 512 samples. So the
query's ends, which are whitened without their context, matter little."""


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
    """It leaves room below the 0.71 of a clip in noise as loud as itself."""

    build_cost = 6e-9
    """Seconds a sample, roughly. Resampling and whitening cost more than normalising."""

    has_screening_stage = False
    """Peaks are sought so far below the floor that no one stage could clear a block."""
    queries_a_block = 13
    """A default plan's stages are then under `geometry.LONGEST_QUICK`, and a query's own sketch,
    which is as large as a block's, costs little. The overlap makes the sketch 18 % larger."""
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
        score = min(_HIGHEST_SCORE, (1 + _COLOUR_ALLOWANCE * (1 / threshold**2 - 1)) ** -0.5)
        seconds = query_length / NOMINAL_RATE
        rate = _best_rate(samples, threshold, seconds * score**2)
        frame = min(max(1 << (round(seconds * rate) // _FRAMES_A_QUERY).bit_length(), 32), 512)
        return dataclasses.replace(self, frame=frame, rate=rate, lowest_rate=lowest), score

    def suits(self, sources: Sequence[Source]) -> bool:
        return all(
            (source.sample_rate or 0) >= min(self.lowest_rate, self.rate) for source in sources
        )

    def samples(self, source: Source, start: int, stop: int) -> np.ndarray:
        # Read in parts: a block at the record's own rate and channels is hundreds of megabytes.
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
