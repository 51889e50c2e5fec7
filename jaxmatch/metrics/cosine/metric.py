"""Sequences of vectors: each row at length 1, less the mean row, and laid end to end.

The sketch's size does not depend on the rows' width. It grows with the number of rows over which
they stay alike, which is measured.
"""

import dataclasses
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.magnitude import squared
from jaxmatch.core import vectors
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, is_single, read
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics import tiling
from jaxmatch.metrics.cosine import scores as cosines
from jaxmatch.metrics.cosine.locator import VectorLocator
from jaxmatch.metrics.cosine.prepared import VectorPattern
from jaxmatch.metrics.cosine.probes import SPREAD_ROWS, VectorProbing, floor_of
from jaxmatch.metrics.pearson.samples import channels_of, check_same_channels, check_stream_query
from jaxmatch.metrics.prepared import Pattern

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


class _Means:
    """The set of all valid `vectors.mean_row` strings."""

    def __contains__(self, text: object) -> bool:
        is_hex = re.fullmatch("([0-9a-f]{4})*", str(text))
        return bool(is_hex and (np.abs(vectors.mean_row(str(text))) <= 1).all())


@dataclasses.dataclass(frozen=True)
class VectorEncoder(Encoder):
    """Encodes `(n, d)` rows. A subclass may make them from other samples, in `rows_of`.

    Attributes:
        channels: d. Until it is fitted it is 1, so that lengths count rows.
        mean: Of the unit rows, as `vectors.mean_row` spells it.
        decimation: As for `Encoder`.
        overhang: The share of a match that may lie beyond an end of its record.
        scan_cost: As for `Pattern`.
        why_empty: What is wrong with a query that has only gaps.
    """

    channels: int = 1
    mean: str = ""
    decimation: int = 1

    kind = "vectors"
    threshold_name = "min_score"
    default_threshold = 0.7
    """As for signals: rows in noise as strong as themselves have a cosine just above this."""
    default_exclusion = 1 / 8
    """As for signals."""
    headroom = 0.82
    """Room for queries that are smoother than the usual one. With less, the screening stage clears
    fewer blocks; benchmarks/vectors.py shows that, and the size."""
    queries_a_block = 24
    """The overlap then makes the sketch 9 % larger. Longer blocks would make a query's own sketch,
    which is as large as a block's, take longer than all else in a short search."""
    keeps_channels = has_rows = True
    most_channels = vectors.MOST_CHANNELS
    field_values: ClassVar[dict[str, Any]] = {
        "channels": range(2, most_channels + 1),
        "mean": _Means(),
        "decimation": _DECIMATIONS,
    }

    overhang: ClassVar[float] = 0.0
    scan_cost: ClassVar[float] = 4e-9
    why_empty: ClassVar[str] = "every row of the query is a gap: zero, not finite, or a wildcard"

    @classmethod
    def from_stored(cls, fields: dict[str, Any]) -> Encoder:
        encoder = super().from_stored(fields)
        assert isinstance(encoder, VectorEncoder)
        if encoder.channels == 1 or len(encoder.mean) not in (0, 4 * encoder.channels):
            raise InputError("its encoder's mean does not fit its channels")
        return encoder

    @classmethod
    def check_samples(cls, data: Any, what: str) -> None:
        shape: tuple[int, ...] = getattr(data, "shape", (len(data),))
        if len(shape) != 2 or not 2 <= shape[1] <= cls.most_channels:
            raise InputError(
                f"as vectors, {what} must have shape (rows, d), with d from 2 to "
                f"{cls.most_channels}, not {shape}"
            )
        if np.dtype(data.dtype).kind == "c":
            raise InputTypeError(f"{what} is complex: give vectors its two parts side by side")

    @classmethod
    def rough_score(cls, threshold: float) -> float:
        return cls.headroom * _USUAL_SCORE_SHARE * threshold

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32)

    @property
    def encoding(self) -> tiling.UnitRows:
        return tiling.UnitRows(self.channels, self.mean)

    @property
    def spread(self) -> int:
        return SPREAD_ROWS * self.channels

    def rows_of(self, source: Source) -> Any:
        """A record's or a query's rows: something that slices into real `(n, channels)` arrays."""
        return source.data

    def query_rows(self, query: Query) -> tuple[Any, np.ndarray | None]:
        """`rows_of` a query, and its wildcards. Raises ValueError if it does not suit the data."""
        if (width := channels_of(query.data)) != self.channels:
            raise InputError(
                f"the query's rows have {width:,} numbers, and the data's have {self.channels:,}"
            )
        return query.data, query.mask

    def samples_per_row(self, sample_rate: float | None) -> float:
        """A record's own samples from one row to the next."""
        return 1

    def samples_per_step(self, sample_rate: float | None) -> float:
        return self.samples_per_row(sample_rate) / self.channels

    def stream_length(self, length: int, sample_rate: float | None) -> int:
        return length * self.channels

    def fit(
        self,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        check_same_channels(sources)
        channels = channels_of(sources[0].data)
        check_stream_query(query_length, channels, "rows")
        queries = [cosines.cosine_query(None, sample.data[:query_length]) for sample in samples]
        queries = [query for query in queries if query.size]
        mean = _spelled_mean(queries)
        scores = _typical_scores(queries, mean, threshold) if len(queries) > 1 else {1: 0.0}
        decimation = next(n for n in scores if scores[n] >= _LEAST_KEPT * scores[1])
        score = scores[decimation]
        if score < _LEAST_SCORE_SHARE * threshold:
            score = _USUAL_SCORE_SHARE * threshold
        steps = round(_STEPS_AN_OCTAVE * math.log2(min(score, threshold)))
        return type(self)(channels, mean, decimation), 2 ** (steps / _STEPS_AN_OCTAVE)

    def suits(self, sources: Sequence[Source]) -> bool:
        return all(channels_of(source.data) == self.channels for source in sources)

    def is_like(self, other: Encoder) -> bool:
        assert isinstance(other, VectorEncoder)
        means = [vectors.mean_row(each.mean or "0000") for each in (self, other)]
        return bool(squared(means[0] - means[1]).sum() < _UNLIKE_MEANS)

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        first, skipped = divmod(start, self.channels)
        rows = read(self.rows_of(source), first, -(-(start + len(out)) // self.channels))
        # Single precision could overflow, or round a faint row to a gap.
        rows = rows if is_single(rows.dtype) else cosines.as_unit_rows(rows)
        out[:] = rows.reshape(-1)[skipped : skipped + len(out)]

    def raw_values(self, samples: Array) -> Array:
        return samples.reshape(-1).astype(self.dtype)

    def unit_rows(self, source: Source, start: int, stop: int) -> np.ndarray:
        """float32 `(stop - start, channels)`: a range of a record's rows, at length 1."""
        rows = cosines.as_unit_rows(read(self.rows_of(source), start, stop))
        return rows.astype(np.float32, copy=False)

    def stream(self, source: Source, start: int, stop: int) -> np.ndarray:
        first, skipped = divmod(start, self.channels)
        rows = self.unit_rows(source, first, -(-stop // self.channels))
        return vectors.centred_stream(rows, self.mean)[skipped : skipped + stop - start]

    def patterns(self, query: Query) -> list[Pattern]:
        return [VectorPattern(query, self)]

    def locator(self, threshold: float) -> VectorLocator:
        return VectorLocator(self.channels, self.mean, threshold)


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
