"""A signal's query, compared with the data by Pearson correlation, however that was encoded."""

import functools
from collections.abc import Hashable, Sequence

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.runner import Call, Runner, rounded_length
from jaxmatch.data.query import ComplexQueryError, Query
from jaxmatch.data.sources import Passage, Source, on_device, read
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.metrics.correlation import Tiles
from jaxmatch.metrics.pearson import scores as pearson
from jaxmatch.metrics.pearson.samples import channels_of
from jaxmatch.metrics.pearson.scan import PeakRule, Scorer, SignalMember, scan_signal
from jaxmatch.metrics.prepared import Found, Pattern, Wanted


class SignalPattern(Pattern):
    """A signal's query. A match's score is the mean of its channels' correlations.

    A channel that is constant or missing, in the query or in the window, is left out of that mean.

    Attributes:
        min_score: The lowest score of a match.
    """

    def __init__(self, query: Query, is_complex: bool, channels: int) -> None:
        self.runner, self._width = query.runner, len(query.data)
        self._samples, self._live = _standard_samples(query, is_complex, channels)
        self.channels = sum(1 << channel for channel in self._live)
        self.stream_length, self.min_score = self._width * channels, query.threshold
        self.either_sign = query.either_sign and not is_complex
        rule = PeakRule(False, self.either_sign)
        self._scorer = Scorer(self._samples, self._width, rule, self.min_score)

    @functools.cached_property
    def samples(self) -> np.ndarray:
        """`(m, channels)` on the host, each channel standardised, with NaN for wildcards."""
        return np.asarray(self._samples)[: self._width]

    def window(self, sample_rate: float | None) -> int:
        return self._width

    def scan_key(self, source: Source) -> Hashable:
        return self._scorer.key

    def scan_step(self, runner: Runner, source: Source) -> int:
        return Tiles.of(runner, rounded_length(self._width)).windows

    @staticmethod
    def scan(runner: Runner, source: Source, bank: Sequence[Wanted]) -> list[Found]:
        members = [
            SignalMember(pattern._scorer, start, stop, (0, len(source.data) - pattern._width + 1))
            for pattern, start, stop in bank
        ]
        # A peak must beat its neighbours, so one more window is read on each side.
        start = min(member.start for member in members) - 1
        stop = max(member.stop + member.scorer.width for member in members)
        return scan_signal(runner, Passage.of(runner, source.data, start, stop, True), members)

    def estimates(self, scores: np.ndarray) -> np.ndarray:
        return np.clip(scores, -1, 1)

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        data = read(source.data, position, position + self._width)
        channel = data.reshape(len(data), -1)[:, self._live[0]].astype(self.samples.dtype)
        return self.samples[:, self._live[0]], pearson.standardised(channel)


def as_floats(samples: Array) -> Array:
    """JAX `(n, ...)` samples as floats of at least 32 bits. Wide integers lose their offset."""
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
            varies, lambda: np.int8(2), lambda: xp.isfinite(values).any().astype("i1")
        )
        return values, state

    channels, states = arrays.vmap(samples, of_channel, samples.T)
    return channels.T, states


def _standard_samples(query: Query, is_complex: bool, channels: int) -> tuple[Array, list[int]]:
    """`varying`, on the query's runner if it lies there, and else on the host."""
    array, runner = on_device(query.data, query.runner, True), query.runner
    samples = query_samples(query, is_complex) if array is None else query.data
    if samples.dtype.kind == "c" and not is_complex:
        raise ComplexQueryError
    if (own := channels_of(samples)) != channels:
        raise InputError(f"the query has {own} channel(s) and the data has {channels}")
    if array is None:
        return varying(samples)
    wildcards = [] if query.mask is None else [runner.hold(query.mask, len(array), 0)]
    arguments = runner.hold(array, len(array), 0), np.int32(len(array)), *wildcards
    return _with_live_channels(*runner.run(Call(standard_channels, is_complex, arguments)))


def query_samples(query: Query, is_complex: bool) -> np.ndarray:
    """The query as `(m, channels)`, complex if the data is, with NaN for each wildcard."""
    if not isinstance(query.values, np.ndarray):
        raise InputTypeError(f"a signal query must be an array, not {type(query.values).__name__}")
    if np.iscomplexobj(query.values) and not is_complex:
        raise ComplexQueryError
    dtype = np.result_type(query.values.dtype, np.complex64 if is_complex else np.float32)
    samples = query.values.astype(dtype.newbyteorder("="), copy=query.mask is not None)
    if query.mask is not None:
        samples[query.mask] = np.nan
    return samples.reshape(len(samples), -1)


def varying(samples: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """`(m, channels)` samples with each channel standardised, and the channels that vary.

    Raises ValueError if they have no shape to look for.
    """
    return _with_live_channels(*standard_channels(np.iscomplexobj(samples), samples, len(samples)))


def _with_live_channels(samples: Array, states: Array) -> tuple[Array, list[int]]:
    states = np.asarray(states).tolist()
    if not any(states):
        raise InputError("every position of the query is a wildcard")
    if max(states) < 2:
        raise InputError("the query is constant, so it has no correlation with anything")
    return samples, [channel for channel, state in enumerate(states) if state == 2]
