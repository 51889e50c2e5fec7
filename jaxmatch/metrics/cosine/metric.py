"""Sequences of vectors: each row at length 1, less the mean row, and laid end to end.

The sketch's size does not depend on the rows' width. It grows with the number of rows over which
they stay alike, which is measured.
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

_LEAST_MEAN = 0.02
"""The squared length from which a mean row is subtracted. A shorter one adds little noise, and
without it like data shares one encoder, and so its compiled code."""

_UNLIKE_MEANS = 0.05
"""The squared distance between two mean rows, beyond which their records get plans of their own."""

_USUAL_SCORE_SHARE = 0.45
"""About the planned score over the threshold, for rows that stay alike for a few steps. It serves
only estimates that are made before any data is seen."""

_LEAST_SCORE_SHARE = 1 / 8
"""The lowest such share. It takes 13 times the usual sketch, and below it a scan is quicker, so
such data is planned for easier queries."""

_DECIMATIONS, _LEAST_KEPT = (8, 4, 2, 1), 0.95
"""Those that are tried, and the share of the score that one must keep. It costs noise where rows
span few dimensions. Beyond 8, reading the sketch takes longer than its transforms."""

_STEPS_AN_OCTAVE = 16
"""Planned scores are rounded to these steps, so that like data shares compiled code. That changes a
sketch's size by at most 4 %."""

_PLAIN_PEAKS = (1e-30, 1e30)
"""A row's largest magnitude, between which single precision holds it. Its range is about 1e±38."""


class _Means:
    """The set of all valid `vectors.mean_row` strings."""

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
        channels: d.
        mean: The mean of the unit rows, as `vectors.mean_row` spells it; empty if it is near zero.
        decimation: As for `Metric`.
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
        "mean": _Means(),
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
        return _USUAL_SCORE_SHARE * threshold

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
        check_same_channels(channels_of(source.data) for source in sources)
        channels = channels_of(sources[0].data)
        check_query_fits(query_length, channels, "rows")
        queries = [cosines.cosine_query(None, sample.data[:query_length]) for sample in samples]
        queries = [query for query in queries if query.size]
        mean = _spelled_mean(queries)
        scores = _typical_scores(queries, mean, threshold) if len(queries) > 1 else {1: 0.0}
        decimation = next(n for n in scores if scores[n] >= _LEAST_KEPT * scores[1])
        score = scores[decimation]
        if score < _LEAST_SCORE_SHARE * threshold:
            score = _USUAL_SCORE_SHARE * threshold
        steps = round(_STEPS_AN_OCTAVE * math.log2(min(score, threshold)))
        return cls(channels, mean, decimation), 2 ** (steps / _STEPS_AN_OCTAVE)

    def suits(self, sources: Sequence[Source]) -> bool:
        return all(channels_of(source.data) == self.channels for source in sources)

    def is_like(self, other: Self) -> bool:
        means = [vectors.mean_row(each.mean or "0000") for each in (self, other)]
        return bool(squared(means[0] - means[1]).sum() < _UNLIKE_MEANS)

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        first, skipped = divmod(start, self.channels)
        rows = read(source.data, first, -(-(start + len(out)) // self.channels))
        # Single precision could overflow, or round a faint row to a gap.
        rows = rows if is_single(rows.dtype) else cosines.as_unit_rows(rows)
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
        # A cosine ignores a row's scale, but gradients are simpler if it is kept.
        peaks = np.abs(rows).max(axis=1, keepdims=True)
        is_extreme = (peaks > 0) & ((peaks < _PLAIN_PEAKS[0]) | (peaks > _PLAIN_PEAKS[1]))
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
        if (width := channels_of(query.data)) != self.channels:
            raise InputError(
                f"the query's rows have {width:,} numbers, and the data's have {self.channels:,}"
            )


def _spelled_mean(stretches: list[cosines.CosineQuery]) -> str:
    """The mean of their rows, unless it is short, or no longer than chance would make it."""
    if len(stretches) < 2:
        return ""
    means = np.array([stretch.rows.sum(axis=0) / stretch.size for stretch in stretches])
    mean = means.mean(axis=0)
    by_chance = means.var(axis=0, ddof=1).sum() / len(means)
    return mean.astype("<f2").tobytes().hex() if mean @ mean - by_chance > _LEAST_MEAN else ""


def _typical_scores(
    stretches: list[cosines.CosineQuery], mean: str, threshold: float
) -> dict[int, float]:
    """By decimation: the score in white data that is as easy to find as a usual match in these.

    Each stretch is tried as a query in two others. Its noise is the energy of their correlation at
    all the shifts that share the bins of whole rows.
    """
    channels, count = stretches[0].rows.shape[1], max(len(stretch.rows) for stretch in stretches)
    size, fft = arrays.fast_length(count) * channels, arrays.fft_for(stretches[0].rows)
    streams = [fft.rfft(vectors.centred_stream(s.rows, mean).astype("f4"), size) for s in stretches]
    scores: dict[int, list[float]] = {n: [] for n in _DECIMATIONS if channels % n == 0}
    for number, stretch in enumerate(stretches):
        own = (
            fft.rfft(vectors.flattened(stretch.rows).astype("f4"), size)
            if mean
            else streams[number]
        )
        others = {(number + step) % len(stretches) for step in (1, -1)}
        power = sum(
            squared(fft.irfft(streams[other] * own.conj(), size)) / stretches[other].size
            for other in others
        ) / (len(others) * stretch.size)
        floor = max(floor_of(VectorProbing(mean, False), stretch, threshold) / stretch.size, 0)
        for factor, own_scores in scores.items():
            own_scores.append(floor / math.sqrt(factor * power[::factor].sum() + 1e-6))
    return {factor: float(np.quantile(values, 0.25)) for factor, values in scores.items()}
