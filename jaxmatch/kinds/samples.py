"""What all signals share, however they are encoded: they are matched by Pearson correlation."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmatch.kinds import dense, pearson
from jaxmatch.kinds.base import Encoder
from jaxmatch.kinds.patterns import ComplexQueryError, Found, Pattern, Query
from jaxmatch.kinds.sources import Source, read


@dataclasses.dataclass(frozen=True)
class SampleEncoder(Encoder):
    """Encodes samples frame by frame.

    Attributes:
        frame: The frame's length, a power of two.
        is_complex: Whether any record is.
    """

    frame: int = 512
    is_complex: bool = False

    kind = "signal"
    threshold_name = "min_score"
    default_threshold = 0.7
    default_exclusion = 1 / 8
    takes_complex = True

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex64 if self.is_complex else np.float32)


class SignalPattern(Pattern):
    """A signal's query. A match's score is the mean of its channels' correlations.

    A channel that is constant or missing, in the query or in the window, is left out of that mean.

    Attributes:
        samples: float64 or complex128 `(m, channels)`, each standardised, with NaN for wildcards.
        min_score: The lowest score of a match.
    """

    def __init__(self, query: Query, is_complex: bool, channels: int) -> None:
        samples = query_samples(query, is_complex)
        if samples.shape[1] != channels:
            raise ValueError(
                f"the query has {samples.shape[1]} channel(s) and the data has {channels}"
            )
        self.samples, self._live = varying(samples)
        self.channels = sum(1 << channel for channel in self._live)
        self.stream_length, self.min_score = samples.size, query.threshold
        self.either_sign = query.either_sign and not is_complex

    @functools.cached_property
    def _pearsons(self) -> list[dense.Scorer]:
        return [dense.Scorer(self.samples[:, channel], is_standard=True) for channel in self._live]

    def window(self, sample_rate: float | None) -> int:
        return len(self.samples)

    def scan(self, source: Source, start: int, stop: int) -> Found:
        # A window that sticks out of the record is no match, so it must not hide one.
        first = max(start - 1, 0)
        data = read(source.data, first, min(stop + len(self.samples), len(source.data)))
        channels = data.reshape(len(data), -1).T[self._live] if data.ndim > 1 else [data]
        pairs = list(zip(self._pearsons, channels, strict=True))
        return dense.matches(
            pairs, self._mean, self.min_score, self.either_sign, first, start, stop
        )

    def estimates(self, scores: np.ndarray) -> np.ndarray:
        return np.clip(scores, -1, 1)

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        data = read(source.data, position, position + len(self.samples))
        channel = data.reshape(len(data), -1)[:, self._live[0]].astype(self.samples.dtype)
        return self.samples[:, self._live[0]], pearson.standardised(channel)

    @staticmethod
    def _mean(scores: list[np.ndarray], live: np.ndarray) -> np.ndarray:
        mean = sum(scores[1:], scores[0]) / np.maximum(live, 1)
        return np.abs(mean) if np.iscomplexobj(mean) else mean


def channels_of(data: Any) -> int:
    """1 for `(n,)` data."""
    shape: tuple[int, ...] = getattr(data, "shape", ())
    return shape[1] if len(shape) > 1 else 1


def check_same_channels(sources: Sequence[Source]) -> None:
    """Raise unless all the records have as many channels."""
    counts = sorted({channels_of(source.data) for source in sources})
    if len(counts) > 1:
        raise ValueError(f"the records must have as many channels each, not {counts}")


def is_complex_data(sources: Sequence[Source]) -> bool:
    """Whether any record is complex."""
    return any(np.dtype(source.data.dtype).kind == "c" for source in sources)


def query_samples(query: Query, is_complex: bool) -> np.ndarray:
    """The query as `(m, channels)`, complex if the data is, with NaN for each wildcard."""
    if not isinstance(query.values, np.ndarray):
        raise TypeError(f"a signal query must be an array, not {type(query.values).__name__}")
    if np.iscomplexobj(query.values) and not is_complex:
        raise ComplexQueryError
    dtype = np.result_type(query.values.dtype, np.complex64 if is_complex else np.float32)
    samples = query.values.astype(dtype.newbyteorder("="), copy=bool(query.wildcards.any()))
    if query.wildcards.any():
        samples[query.wildcards] = np.nan
    return samples.reshape(len(samples), -1)


def varying(samples: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """`(m, channels)` samples with each channel standardised, and the channels that vary.

    Raises ValueError if they have no shape to look for.
    """
    columns = [pearson.standardised(column) for column in samples.T]
    live = [n for n, column in enumerate(columns) if (column.view(column.real.dtype) > 0).any()]
    if not live and all(np.isnan(column).all() for column in columns):
        raise ValueError("every position of the query is a wildcard")
    if not live:
        raise ValueError("the query is constant, so it has no correlation with anything")
    return (columns[0][:, None] if len(columns) == 1 else np.stack(columns, axis=1)), live
