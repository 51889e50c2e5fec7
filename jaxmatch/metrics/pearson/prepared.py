"""A signal's query, compared with the data by Pearson correlation, however that was encoded."""

import functools
from typing import Any

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.runner import NUMPY, Call
from jaxmatch.data.query import ComplexQueryError, Query, query_samples
from jaxmatch.data.sources import Source, channels_of, is_single, on_device, read
from jaxmatch.errors import InputError
from jaxmatch.metrics.pearson import outline
from jaxmatch.metrics.pearson import scores as pearson
from jaxmatch.metrics.pearson.scan import PeakRule, PearsonKernel
from jaxmatch.metrics.prepared import PreparedQuery

_MISSING, _CONSTANT, _VARYING = 0, 1, 2
"""The states of a query's channel, as `standard_channels` gives them."""

_SUMMING_WORK = 0.03
"""What adding up an outline's cells costs, as a fraction of a scan (benchmarks/smooth.py)."""

_WORK_PER_CELL = 0.8
"""What bounding one cell of an outline costs, as a fraction of scanning one sample."""

_MIN_SCORE_FOR_STEP = 0.7
"""A looser threshold gets the outline that suits this one. That serves a search for the best few
matches, whose score to beat soon rises, and adds at most a third to any other."""


class PreparedSamples(PreparedQuery):
    """A signal's query. A match's score is the mean of its channels' correlations.

    A channel that is constant or missing, in the query or in the window, is left out of that mean.
    A subclass makes the probes, which depend on how the data was encoded.

    Attributes:
        min_score: The lowest score of a match.
    """

    def __init__(
        self, query: Query, is_complex: bool, channels: int, is_coloured: bool = True
    ) -> None:
        self._width = len(query.data)
        samples, home = on_device(query.data, query.runner, is_single), query.runner
        wildcards = []
        if samples is None:
            samples, home = query_samples(query, is_complex), NUMPY
        elif query.mask is not None:
            wildcards = [home.hold(query.mask, self._width, 0)]
        if samples.dtype.kind == "c" and not is_complex:
            raise ComplexQueryError
        check_channels(samples, channels)
        arguments = home.hold(samples, self._width, 0), np.int32(self._width), *wildcards
        self._samples, states = home.run(Call(standard_channels, is_complex, arguments))
        states = home.fetch(states)
        self._home = home
        self.runner = query.runner
        self.stream_length = self._width * channels
        self.faults = faults_of(states)
        self.varying_channels = states == _VARYING
        self.min_score = query.threshold
        self.either_sign = query.either_sign and not is_complex
        rule = PeakRule(takes_strongest=False, either_sign=self.either_sign)
        self._kernel = PearsonKernel(
            self._samples, self._width, home, rule, self.min_score, is_coloured
        )

    @functools.cached_property
    def samples(self) -> np.ndarray:
        """`(m, channels)` on the host, each channel standardised, with NaN for wildcards."""
        return np.asarray(self._samples)[: self._width]

    def kernel(self, sample_rate: float | None) -> PearsonKernel:
        return self._kernel

    @functools.cached_property
    def pruner(self) -> outline.OutlineKernel | None:
        """Rules out ranges by their outlines, if the query is smooth enough."""
        step = self._outline_step(max(self.min_score, _MIN_SCORE_FOR_STEP))
        is_signed = not (self.either_sign or np.iscomplexobj(self._samples))
        channels = self._samples.shape[1]
        return outline.OutlineKernel(self._kernel, step, channels, is_signed) if step else None

    @property
    def pruned_work(self) -> float:
        if self.pruner and self._outline_step(self.min_score) == self.pruner.step:
            return _SUMMING_WORK + _WORK_PER_CELL / self.pruner.step
        return 1.0

    def _outline_step(self, min_score: float) -> int | None:
        """Return the cell length that suits a threshold, or None if no outline does."""
        if self._width < outline.STEPS[0] * outline.MIN_CELLS:
            return None
        return outline.best_step(self._kept_energies, self._width, min_score)

    @functools.cached_property
    def _kept_energies(self) -> list[float]:
        kept = self._home.run(Call(outline.kept_energies, None, (self._samples,)))
        return list(self._home.fetch(kept).tolist())

    def estimates(self, heights: np.ndarray) -> np.ndarray:
        return np.clip(heights, -1, 1)

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        channel = np.argmax(self.varying_channels)
        data = read(source.data, position, position + self._width).reshape(self._width, -1)
        drawn = pearson.standardised(data[:, channel].astype(self.samples.dtype))
        return self.samples[:, channel], drawn


def check_channels(query: Any, channels: int) -> None:
    """Raise unless a query's samples have as many channels as the data."""
    if (own := channels_of(query)) != channels:
        raise InputError(f"the query has {own} channel(s) and the data has {channels}")


def faults_of(states: Array) -> dict[str, Array]:
    """Return `PreparedQuery.faults`, from the states of a query's channels."""
    return {
        "every position of the query is a wildcard": states.max() == _MISSING,
        "the query is constant, so it has no correlation with anything": states.max() == _CONSTANT,
    }


def as_floats(samples: Array) -> Array:
    """Return `(n, ...)` samples as floats of at least 32 bits.

    Integers of 32 bits or more have their first row subtracted. That leaves every correlation as it
    was, and keeps a small variation about a large offset from being rounded away.
    """
    xp = arrays.namespace(samples)
    if samples.dtype.kind not in "iu" or samples.dtype.itemsize < 4:
        return samples.astype(xp.result_type(samples, np.float32))
    # In halves, since a difference may overflow. The dtype is float64 if x64 is on.
    high, low = (half.astype(xp.result_type(float)) for half in (samples >> 16, samples & 0xFFFF))
    return (high - high[:1]) * 2**16 + (low - low[:1])


def standard_channels(
    is_complex: bool, samples: Array, length: Array, *wildcards: Array
) -> tuple[Array, Array]:
    """Standardise each channel of the first `length` of `(m,)` or `(m, channels)` samples.

    Returns:
        `(m, channels)`, with NaN for padding, gaps and the bool `(m,)` wildcards, if any. And int8
        `(channels,)`: 2 for a channel that varies, 1 for a constant one, and 0 for a missing one.
    """
    xp, samples = arrays.namespace(samples), samples.reshape(len(samples), -1)
    dtype = xp.result_type(samples, np.complex64 if is_complex else np.float32)
    samples = samples.astype(dtype, copy=False)
    padding = [] if arrays.is_on_host(length) else [xp.arange(len(samples)) >= length]
    for flags in (*wildcards, *padding):
        samples = xp.where(flags[:, None], np.nan, samples)

    def of_channel(values: Array) -> tuple[Array, Array]:
        values = pearson.standardised(values)
        varies = ((values.real > 0) | (values.imag > 0) if is_complex else values > 0).any()
        state = arrays.branch(
            varies, lambda: np.int8(_VARYING), lambda: xp.isfinite(values).any().astype("i1")
        )
        return values, state

    channels, states = arrays.vmap(samples, of_channel, samples.T)
    return channels.T, states
