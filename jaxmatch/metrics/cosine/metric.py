"""The metric for sequences of vectors: the mean cosine of the rows that line up.

Each row x is scaled to length 1, the data's mean row is subtracted, and the rows are laid end to
end as the stream. Its inner product with a query's unit rows y is then

    sum of cos(x, y) - sum of (mean . y)

and the second sum depends on the query alone. Subtracting the mean removes the part that all rows
have in common, which would otherwise correlate everywhere, as noise.

The sketch's size does not depend on the rows' width. It grows with the number of rows over which
they stay alike. `fit` measures that by trying stretches of the data as queries, and gives it as the
*planned score*: that of a match in white data that would be as easy to find.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jaxmatch.backend import arrays, platforms
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.magnitude import squared
from jaxmatch.backend.platforms import Platform
from jaxmatch.core import vectors
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, channels_of, check_same_channels, is_single, read
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.metrics.alignment import Ranges, StrandAligner
from jaxmatch.metrics.cosine import scores as cosines
from jaxmatch.metrics.cosine.align import RowAligner
from jaxmatch.metrics.cosine.prepared import PreparedRows
from jaxmatch.metrics.cosine.probes import SPREAD_ROWS, VectorProbing, floor_of
from jaxmatch.metrics.metric import Metric, Sizing, check_query_fits
from jaxmatch.metrics.prepared import PreparedQuery

_MIN_SQUARED_MEAN = 0.02
"""The squared length above which the mean row is subtracted. A shorter one adds little noise, and
without it similar data shares one encoder, and so its compiled code."""

_MAX_SQUARED_MEAN_DISTANCE = 0.05
"""The squared distance between two mean rows, beyond which their records get plans of their own."""

_USUAL_SCORE_FRACTION = 0.45
"""About the planned score over the threshold, for rows that stay alike for a few steps. It serves
where the data gives no usable measure, and for estimates that are made before any is seen."""

_MIN_SCORE_FRACTION = 1 / 8
"""The lowest planned score over the threshold. It takes 13 times the usual sketch. Below it a scan
is quicker, so such data is planned with `_USUAL_SCORE_FRACTION`, for easier queries."""

_DECIMATIONS = (8, 4, 2, 1)
"""The factors by which a plan's transforms may be shortened, in the order that they are tried.
Beyond 8, reading the sketch takes longer than its transforms."""

_MIN_DECIMATED_SCORE_FRACTION = 0.95
"""The fraction of the score that a decimation must keep. Decimating adds noise where the rows span
few dimensions."""

_SCORE_STEPS_PER_OCTAVE = 16
"""Planned scores are rounded to these steps, so that similar data shares compiled code. That
changes a sketch's size by at most 4 %."""

_MIN_UNSCALED_PEAK = 1e-30
"""A row whose largest magnitude is below this is scaled up before it is cast to float32, whose
range is about 1e±38."""

_MAX_UNSCALED_PEAK = 1e30
"""A row whose largest magnitude is above this is scaled down before that cast."""


class _ValidMeans:
    """The set of all valid `vectors.mean_row` strings, against which `in` checks a stored one."""

    def __contains__(self, text: object) -> bool:
        is_hex = re.fullmatch("([0-9a-f]{4})*", str(text))
        return bool(is_hex and (np.abs(vectors.mean_row(str(text))) <= 1).all())


@dataclasses.dataclass(frozen=True)
class UnitRows:
    """The encoding that brings rows of `channels` numbers to length 1, and subtracts their mean."""

    channels: int
    mean: str

    margins = (0, 0)
    tile_factor = 1

    @property
    def step(self) -> int:
        return self.channels

    def __call__(self, samples: Array, platform: Platform) -> Array:
        scale = vectors.unit_rows_quickly if platform.has_cheap_branches else vectors.unit_rows
        return vectors.centred_stream(scale(samples.reshape(-1, self.channels)), self.mean)


@dataclasses.dataclass(frozen=True)
class Cosine(Metric):
    """A window of `(n, d)` rows matches if its mean cosine is a peak that reaches the threshold.

    Attributes:
        channels: The width of a row, d.
        mean: The mean of the unit rows, as the text that `vectors.mean_row` decodes. It is empty
            if the mean is near zero.
        decimation: The largest factor of d by which a plan's transforms may be shortened.
    """

    channels: int = 1
    mean: str = ""
    decimation: int = 1

    sizing = Sizing(headroom=0.82, queries_per_block=24)
    """The headroom is for queries that are smoother than usual. With less, the screening stage
    clears fewer blocks, as benchmarks/vectors.py shows. The overlap makes the sketch 9 % larger.
    With longer blocks, a query's own sketch would take longer than all else in a short search."""

    stored_values: ClassVar = {
        "channels": range(2, vectors.MAX_VECTOR_CHANNELS + 1),
        "mean": _ValidMeans(),
        "decimation": _DECIMATIONS,
    }

    @classmethod
    def from_stored(cls, fields: Mapping[str, Any]) -> Self:
        metric = super().from_stored(fields)
        if metric.channels == 1 or len(metric.mean) not in (0, 4 * metric.channels):
            raise InputError("its encoder's mean does not fit its channels")
        return metric

    @classmethod
    def rough_score(cls, threshold: float) -> float:
        return _USUAL_SCORE_FRACTION * threshold

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32)

    @property
    def encoding(self) -> UnitRows:
        return UnitRows(self.channels, self.mean)

    @property
    def row_width(self) -> int:
        return self.channels

    @property
    def spread(self) -> int:
        return SPREAD_ROWS * self.channels

    @classmethod
    def fit(
        cls,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        """Measure the mean row, choose the largest harmless decimation, and plan a score."""
        check_same_channels(channels_of(source.data) for source in sources)
        channels = channels_of(sources[0].data)
        check_query_fits(query_length, channels, "rows")
        stretches = [cosines.cosine_query(None, sample.data[:query_length]) for sample in samples]
        stretches = [stretch for stretch in stretches if stretch.size]
        mean = _mean_as_text(stretches)
        # One stretch has no other to be tried in. A score of 0 leads to the usual one below.
        scores = _typical_scores(stretches, mean, threshold) if len(stretches) > 1 else {1: 0.0}
        lowest_allowed = _MIN_DECIMATED_SCORE_FRACTION * scores[1]
        decimation = next(factor for factor in scores if scores[factor] >= lowest_allowed)
        score = scores[decimation]
        if score < _MIN_SCORE_FRACTION * threshold:
            score = _USUAL_SCORE_FRACTION * threshold
        steps = round(_SCORE_STEPS_PER_OCTAVE * math.log2(min(score, threshold)))
        return cls(channels, mean, decimation), 2 ** (steps / _SCORE_STEPS_PER_OCTAVE)

    def suits(self, sources: Sequence[Source]) -> bool:
        return all(channels_of(source.data) == self.channels for source in sources)

    def is_like(self, other: Self) -> bool:
        # "0000" decodes to a single zero, which broadcasts as a mean row of zeros.
        means = [vectors.mean_row(each.mean or "0000") for each in (self, other)]
        return bool(squared(means[0] - means[1]).sum() < _MAX_SQUARED_MEAN_DISTANCE)

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        first, skipped = divmod(start, self.channels)
        rows = read(source.data, first, -(-(start + len(out)) // self.channels))
        if not is_single(rows.dtype):
            # Unscaled, a row could overflow in single precision, or a faint one round to a gap.
            rows = cosines.as_unit_rows(rows)
        out[:] = rows.reshape(-1)[skipped : skipped + len(out)]

    def stream(self, source: Source, start: int, stop: int) -> np.ndarray:
        first, skipped = divmod(start, self.channels)
        rows = cosines.read_unit_rows(source, first, -(-stop // self.channels))
        return vectors.centred_stream(rows, self.mean)[skipped : skipped + stop - start]

    def prepare(self, query: Query) -> PreparedQuery:
        self._check_width(query)
        return PreparedRows(query, self.mean)

    def aligner(self, query: Query, ranges: Ranges) -> StrandAligner:
        self._check_width(query)
        return RowAligner(query, ranges, self.mean)

    def frozen_data(self, data: Any, query_length: int) -> np.ndarray:
        rows = read(data, 0, len(data))
        if is_single(rows.dtype) or platforms.has_x64():
            return rows
        # A cosine ignores a row's scale, but gradients are simpler if it is kept. So only the rows
        # that float32 could not hold are scaled.
        peaks = np.abs(rows).max(axis=1, keepdims=True)
        is_extreme = (peaks > 0) & ((peaks < _MIN_UNSCALED_PEAK) | (peaks > _MAX_UNSCALED_PEAK))
        with np.errstate(invalid="ignore"):
            return (rows / np.where(is_extreme, peaks, 1)).astype(np.float32)

    def traced_query(self, y: Array, data_dtype: np.dtype) -> tuple[Array, Array]:
        if y.shape[1:] != (self.channels,):
            raise InputError(
                f"the query must have shape (rows, {self.channels}), as the data's rows have "
                f"{self.channels} numbers, not {y.shape}; vmap over other axes"
            )
        if np.iscomplexobj(y):
            raise InputTypeError("the query is complex, but vectors are real")
        return y.astype(arrays.namespace(y).result_type(y, data_dtype, np.float32)), np.True_

    def window_scorer(self) -> Callable[[Array, Array], Array]:
        def score(window: Array, y: Array) -> Array:
            dtype = arrays.namespace(y).result_type(y, window, np.float32)
            return cosines.mean_cosine(window.astype(dtype), y.astype(dtype))

        return score

    def _check_width(self, query: Query) -> None:
        """Raise InputError unless the query's rows are as wide as the data's."""
        if (width := channels_of(query.data)) != self.channels:
            raise InputError(
                f"the query's rows have {width:,} numbers, and the data's have {self.channels:,}"
            )


def _mean_as_text(stretches: list[cosines.CosineQuery]) -> str:
    """Return the mean unit row of some stretches of the data, as float16 in hex.

    The text is empty if the mean is too short to matter, once chance has been allowed for.
    """
    if len(stretches) < 2:
        return ""
    means = np.array([stretch.rows.sum(axis=0) / stretch.size for stretch in stretches])
    mean = means.mean(axis=0)
    # The squared standard error: what sampling alone adds to the mean's squared length.
    by_chance = means.var(axis=0, ddof=1).sum() / len(means)
    is_long = mean @ mean - by_chance > _MIN_SQUARED_MEAN
    return mean.astype("<f2").tobytes().hex() if is_long else ""


def _typical_scores(
    stretches: list[cosines.CosineQuery], mean: str, threshold: float
) -> dict[int, float]:
    """Return the score to plan for with each decimation that divides the rows' width.

    Each stretch of the data is tried as a query in its two neighbours in the list, which stand for
    unrelated data. Its score is its floor, the lowest height of a match, over the root of its
    noise. The noise is the energy of that correlation at the shifts that share the sketch's bins
    with shifts of whole rows: the multiples of the decimation. The lower quartile of the stretches'
    scores is returned.
    """
    channels = stretches[0].rows.shape[1]
    size = arrays.fast_length(max(len(stretch.rows) for stretch in stretches)) * channels
    fft = arrays.fft_for(stretches[0].rows)
    data_spectra = [
        fft.rfft(vectors.centred_stream(stretch.rows, mean).astype("f4"), size)
        for stretch in stretches
    ]
    scores: dict[int, list[float]] = {n: [] for n in _DECIMATIONS if channels % n == 0}
    for number, stretch in enumerate(stretches):
        if mean:  # The mean is subtracted from the data, but not from a query.
            query_spectrum = fft.rfft(vectors.flattened(stretch.rows).astype("f4"), size)
        else:
            query_spectrum = data_spectra[number]
        others = {(number + step) % len(stretches) for step in (1, -1)}
        power = sum(
            squared(fft.irfft(data_spectra[other] * query_spectrum.conj(), size))
            / stretches[other].size
            for other in others
        ) / (len(others) * stretch.size)
        how = VectorProbing(mean, either_sign=False)
        floor = max(floor_of(how, stretch, threshold) / stretch.size, 0)
        for factor, trials in scores.items():
            trials.append(floor / math.sqrt(factor * power[::factor].sum() + 1e-6))
    return {factor: float(np.quantile(trials, 0.25)) for factor, trials in scores.items()}
