"""The metric for audio: a signal that is sketched at a low rate, and verified at each record's own.

The stream is a recording's channels mixed to one, resampled, and whitened frame by frame. Whitening
raises the quiet frequencies, and any noise in them. Take a match at Pearson correlation r, with
white noise, and a frequency at which the query has 1/A of its mean power. After whitening, the
correlation there is only

    1 / sqrt(1 + A * (1 / r**2 - 1))

The sketch is planned for that score, with a fixed A. The stream's rate is chosen from the data, as
the one whose band such noise harms least.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import ClassVar, Self

import numpy as np

from jaxmatch.data.query import Query
from jaxmatch.data.sound import (
    MAX_SAMPLE_RATE,
    NOMINAL_RATE,
    lopsided_mix,
    read_mono,
    resampled_length,
)
from jaxmatch.data.sources import Source
from jaxmatch.metrics.alignment import Ranges, StrandAligner
from jaxmatch.metrics.metric import Sizing
from jaxmatch.metrics.pearson import scores as pearson
from jaxmatch.metrics.pearson.waveform_prepared import PreparedClip
from jaxmatch.metrics.pearson.whitened import FRAMES, WhitenedPearson
from jaxmatch.metrics.pearson.whitened_probes import signal_fraction
from jaxmatch.metrics.prepared import PreparedQuery

_COLOUR_ALLOWANCE = 19
"""A in the formula above: a ratio of powers, 13 dB. The plan allows for a query whose typical
frequency is this far below its mean. More enlarges the sketch, and less leaves more queries to the
scan, which `benchmarks/audio.py` would show."""

_MAX_PLANNED_SCORE = 0.5
"""The highest score that a sketch is planned for, so that a strict threshold leaves margin."""

_STREAM_RATES = np.array([4000, 8000, 16_000, 32_000])
"""Hertz: the rates that a stream may have. They are an octave apart, so that similar data gets the
same one."""

_PLANNED_SIGMAS = 12
"""Standard deviations that a match must stand above the noise: the default budget's 11.7,
rounded."""

_MAX_FRAMES_PER_QUERY = 32
"""The frame is the power of two that gives a query from half this many frames to this many, kept
within 32 to 512 samples. So the query's ends, which are whitened without their context, matter
little."""


@dataclasses.dataclass(frozen=True)
class WaveformPearson(WhitenedPearson):
    """Mixes a recording's channels, resamples it, and whitens it.

    Attributes:
        rate: The stream's samples a second.
        lowest_rate: The lowest sample rate of any record.
    """

    rate: int = NOMINAL_RATE
    lowest_rate: int = NOMINAL_RATE

    sizing = Sizing(headroom=1.0, queries_per_block=13, has_screening_stage=False)
    """With blocks of that length, a default plan's stages are short enough for quick transforms,
    and a query's own sketch, which is as large as a block's, costs little. The overlap makes the
    sketch 18 % larger. Peaks are sought so far below the floor that no stage can clear a block."""

    stored_values: ClassVar = {
        "frame": FRAMES,
        "is_complex": (False, True),
        "rate": range(1000, 48_001),
        "lowest_rate": range(1, MAX_SAMPLE_RATE + 1),
    }

    @classmethod
    def fit(
        cls,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        """Choose the stream's rate and frame. `query_length` counts samples at `NOMINAL_RATE`."""
        lowest_rate = min(int(source.sample_rate or NOMINAL_RATE) for source in sources)
        noise_to_signal = 1 / threshold**2 - 1
        score = min(_MAX_PLANNED_SCORE, (1 + _COLOUR_ALLOWANCE * noise_to_signal) ** -0.5)
        seconds = query_length / NOMINAL_RATE
        rate = _best_rate(samples, threshold, seconds * score**2)
        frame = 1 << (round(seconds * rate) // _MAX_FRAMES_PER_QUERY).bit_length()
        frame = min(max(frame, FRAMES[0]), FRAMES[-1])
        return cls(frame=frame, rate=rate, lowest_rate=lowest_rate), score

    def suits(self, sources: Sequence[Source]) -> bool:
        """Return whether no record fills less of the stream's band than the fitted ones do."""
        lowest_allowed = min(self.lowest_rate, self.rate)
        return all((source.sample_rate or 0) >= lowest_allowed for source in sources)

    def stream_length(self, length: int, sample_rate: float | None) -> int:
        return resampled_length(length, sample_rate, self.rate)

    def elements_per_value(self, sample_rate: float | None) -> float:
        return (sample_rate or self.rate) / self.rate

    def samples(self, source: Source, start: int, stop: int) -> np.ndarray:
        return read_mono(source, self.rate, start, stop)

    def prepare(self, query: Query) -> PreparedQuery:
        return PreparedClip(query, self.rate, self.lowest_rate, self.frame, self.spread)

    def aligner(self, query: Query, ranges: Ranges) -> StrandAligner:
        aligner = super().aligner(query, ranges)
        aligner.traits = aligner.traits._replace(has_sign=False)  # Polarity cannot be heard.
        return aligner


def _best_rate(samples: Iterable[Source], min_score: float, planned_seconds: float) -> int:
    """Return the rate whose band best survives noise: low for music and speech, high for birdsong.

    A sketch's size depends on the query's duration and not on the rate, so a band that holds
    nothing only wastes coefficients. Each rate is given a cost. For each stretch, that adds the
    inverse of the signal's mean fraction of a noisy match's power, over the rate's band.

    Args:
        samples: Stretches of the records.
        min_score: Sets how much white noise a match may hold.
        planned_seconds: The query's duration times the square of the planned score.
    """
    costs = np.zeros(len(_STREAM_RATES))
    for sample in samples:
        mixed = lopsided_mix(np.asarray(sample.data, np.float64))
        power = np.abs(np.fft.rfft(np.nan_to_num(pearson.standardised(mixed)))) ** 2
        if power.any():
            fractions = signal_fraction(power / power.mean(), min_score)
            own_rate = sample.sample_rate or NOMINAL_RATE
            # A band may reach beyond the record's own. The bins there count as holding nothing.
            band_bins = np.ceil(len(fractions) * _STREAM_RATES / own_rate).astype(int)
            means = np.array([fractions[:count].sum() for count in band_bins]) / band_bins
            costs += 1 / (means + 0.01)
    # A short query at a low rate has too few samples for any sketch.
    costs /= np.minimum(_STREAM_RATES * planned_seconds / _PLANNED_SIGMAS**2, 1)
    if not costs.any():
        return NOMINAL_RATE
    # Near a tie the lower band wins, since codecs keep it best.
    return int(_STREAM_RATES[np.argmin(costs * _STREAM_RATES**0.1)])
