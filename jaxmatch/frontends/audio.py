"""The front end of sound that is compared by its waveform."""

import math

from jaxmatch.data.gaps import FULL_OVERLAP
from jaxmatch.data.sound import resampling_lookback
from jaxmatch.frontends import inputs
from jaxmatch.frontends.base import FrontEnd


class Waveform(FrontEnd):
    """Leaves the samples as they are, and lets a clip overhang an end of the recording.

    Hits are verified at each record's own rate, so it is the metric that mixes and resamples.
    """

    takes = inputs.SOUND

    def valid_starts(self, length: int, window: int) -> tuple[int, int]:
        overhang = math.ceil(window * (1 - FULL_OVERLAP)) + 1
        if length < window - overhang:
            return 0, 0
        return -overhang, length - window + overhang + 1

    def margins(self, sample_rate: float | None) -> tuple[int, int]:
        return resampling_lookback(sample_rate), 1
