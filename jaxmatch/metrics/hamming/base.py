"""What the metrics of symbols and of bases share: a stream of signs, and the size of its sketch.

Each symbol becomes one value of -1, 0 or 1, so a mismatch spoils one value wherever it lies. A
match with a mismatch rate of r then has a height of at least `1 - 2 * r` in white data.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxmatch.backend.arrays import Array
from jaxmatch.backend.platforms import Platform
from jaxmatch.data.sources import read
from jaxmatch.errors import InputError
from jaxmatch.metrics.alignment import Ranges
from jaxmatch.metrics.hamming.alphabets import fits_a_device, narrowed
from jaxmatch.metrics.hamming.prepared import allowed_mismatches
from jaxmatch.metrics.hamming.probes import strength
from jaxmatch.metrics.metric import Metric, Sizing

_SCORE_STEPS = (1.0, 0.7, 0.5, 0.35)
"""The shares of white data's score that a sketch may be planned for.

They make it about 1, 2, 4 or 8 times as large. Few steps mean few compilations.
"""

_STEP_TOLERANCE = 0.85
"""The share of a step that the data must reach to be given it. The headroom covers the rest."""

_BUSY_CHANGE_RATE = 0.2
"""Changes of sign for each symbol, below which data counts as partly silent. Coin flips have 0.5.

A higher value would shrink the sketch of ordinary text, which `benchmarks/text.py` would show.
"""


@dataclasses.dataclass(frozen=True)
class Signs:
    """The encoding that leaves int8 values of -1, 0 and 1 as they are."""

    step = 1
    margins = (0, 0)
    tile_factor = 2
    """Signs take a quarter of a float's room, and their sums half."""

    def __call__(self, samples: Array, platform: Platform) -> Array:
        return samples


@dataclasses.dataclass(frozen=True)
class Hamming(Metric):
    """A window matches if at most a given share of its symbols differ from the query's."""

    threshold_name = "mismatch_rate"
    columns = frozenset({"mismatches", "edits"})
    sizing = Sizing(headroom=0.8, queries_per_block=64)
    """That headroom makes the sketch `1 / 0.8**2` times as large, but leaves almost no false bins,
    which makes it quick. The overlap of such long blocks adds only 3 %."""

    @classmethod
    def rough_score(cls, threshold: float) -> float:
        return 1 - 2 * threshold

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.int8)

    @property
    def encoding(self) -> Signs:
        return Signs()

    def suits_device(self, dtype: np.dtype) -> bool:
        return dtype.kind in "biu" and dtype.itemsize <= 4

    def checked_ranges(self, speed: float | None, frequency: float, usual_speed: float) -> Ranges:
        for name, value in (("max_speed_change", speed), ("max_frequency_offset", frequency)):
            if value:
                raise InputError(
                    f"{name} does not apply to symbols or DNA, whose insertions and deletions "
                    "are found without it"
                )
        return Ranges(0.0, 0.0)

    def frozen_data(self, data: Any, query_length: int) -> np.ndarray:
        symbols = narrowed(read(data, 0, len(data)))
        if not fits_a_device(symbols):
            raise InputError(
                "freeze takes symbols that are whole numbers of up to 32 bits, with no gap; "
                "number these symbols from 0, and index the numbers"
            )
        return symbols


def planned_score(streams: list[np.ndarray], mismatch_rate: float) -> float:
    """Return the score to plan for, so that queries like these int8 stretches would be found."""
    white_score = 1 - 2 * mismatch_rate
    strengths = [
        strength(stream, allowed_mismatches(mismatch_rate, len(stream))) / white_score
        for stream in streams
    ]
    # Long stretches of one symbol add no noise, so the rest of such data is easier to find.
    changes = [int(np.count_nonzero(s[1:] != s[:-1])) / max(len(s), 1) for s in streams]
    relief = math.sqrt(max(_BUSY_CHANGE_RATE / (float(np.mean(changes or [1.0])) + 1e-3), 1))
    # Stretches that no sketch could find, such as those of one symbol, do not set the size.
    weakest = min((value for value in strengths if value > _SCORE_STEPS[-1] / 2), default=1.0)
    reached = (step for step in _SCORE_STEPS if relief * weakest >= _STEP_TOLERANCE * step)
    return white_score * next(reached, _SCORE_STEPS[-1])
