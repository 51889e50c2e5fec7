"""A signal's query, compared with the data by Pearson correlation, however that was encoded."""

import functools

import numpy as np

from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.kinds.patterns import Found, Pattern
from jaxmatch.kinds.query import ComplexQueryError, Query
from jaxmatch.kinds.signals import pearson
from jaxmatch.kinds.signals.scan import Scorer, scan_channels
from jaxmatch.kinds.sources import Source, read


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
            raise InputError(
                f"the query has {samples.shape[1]} channel(s) and the data has {channels}"
            )
        self.samples, self._live = varying(samples)
        self.channels = sum(1 << channel for channel in self._live)
        self.stream_length, self.min_score = samples.size, query.threshold
        self.either_sign = query.either_sign and not is_complex

    @functools.cached_property
    def _scorers(self) -> list[Scorer]:
        return [Scorer(self.samples[:, channel], is_standard=True) for channel in self._live]

    def window(self, sample_rate: float | None) -> int:
        return len(self.samples)

    def scan(self, source: Source, start: int, stop: int) -> Found:
        # A peak must beat its neighbours, so read one more window on each side, within the record.
        first = max(start - 1, 0)
        data = read(source.data, first, min(stop + len(self.samples), len(source.data)))
        channels = data.reshape(len(data), -1).T[self._live] if data.ndim > 1 else [data]
        pairs = list(zip(self._scorers, channels, strict=True))
        return scan_channels(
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


def query_samples(query: Query, is_complex: bool) -> np.ndarray:
    """The query as `(m, channels)`, complex if the data is, with NaN for each wildcard."""
    if not isinstance(query.values, np.ndarray):
        raise InputTypeError(f"a signal query must be an array, not {type(query.values).__name__}")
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
        raise InputError("every position of the query is a wildcard")
    if not live:
        raise InputError("the query is constant, so it has no correlation with anything")
    return (columns[0][:, None] if len(columns) == 1 else np.stack(columns, axis=1)), live
