"""Signals, for `locate`."""

import dataclasses
import importlib
from typing import Any

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.magnitude import squared
from jaxmatch.data.query import ComplexQueryError
from jaxmatch.data.sources import aligned_empty, is_single, read
from jaxmatch.errors import InputError
from jaxmatch.kinds.locator import Locator, PreparedQuery
from jaxmatch.metrics.pearson import colour as colours
from jaxmatch.metrics.pearson import scan
from jaxmatch.metrics.pearson.normalising import normalise
from jaxmatch.metrics.pearson.prepared import as_floats, standard_channels
from jaxmatch.metrics.pearson.probes import IDLE_SIGMAS, SignalProbing, signal_probes
from jaxmatch.metrics.pearson.samples import channels_of

_RULE = scan.PeakRule(takes_strongest=False, either_sign=False)

_MOST_ROUNDING = 1e-5
"""The share of a stretch's power that narrowing it to single precision may add. That moves a score
by half as much."""

_COARSEST_QUERY = 0.25
"""The step between a query's floats, over its spread, beyond which rounding has plainly changed it.
That costs an exact copy 0.3 % of its score."""

_NARROWED_AT_ONCE = 2**20
"""Samples, which bounds the temporary arrays in double precision."""


@dataclasses.dataclass(frozen=True)
class SignalLocator(Locator):
    """Finds the peaks of the Pearson correlation. All but the last field are the encoder's."""

    frame: int
    is_complex: bool
    channels: int
    colour: str
    min_score: float

    neighbours = 1
    idle_sigmas = IDLE_SIGMAS

    @property
    def windows(self) -> int:  # type: ignore[override]
        """A white query's peak is narrow, and a coloured one's may be wide."""
        return scan.FEW_WINDOWS[bool(colours.depths(self.colour).any())]

    def frozen_data(self, data: Any, query_length: int) -> np.ndarray:
        samples = read(data, 0, len(data))
        wide = np.result_type(samples.dtype, np.float32)
        if is_single(samples.dtype) or importlib.import_module("jax").config.jax_enable_x64:
            dtype = samples.dtype if samples.dtype.itemsize <= 2 else wide
            return samples.astype(dtype.newbyteorder("="), copy=False)
        some = np.ma.masked_invalid(samples[:: max(len(samples) // 1024, 1)].astype(wide))
        middle = some.mean(axis=0)
        spread = np.ma.filled(abs(some - middle).max(), 1) or 1
        # A correlation ignores offset and scale, but gradients are simpler without them.
        for shift, scale in ((0, 1), (np.ma.filled(middle, 0), 1 / spread)):
            if (narrow := _narrowed(samples, shift, scale, max(query_length // 2, 2))) is not None:
                return narrow
        raise InputError(
            "single precision would lose this signal, which varies too little beside its steps or "
            "drift; remove those, or turn on jax_enable_x64"
        )

    def checked_query(self, y: Array) -> Array:
        if y.ndim > 2 or channels_of(y) != self.channels:
            wanted = "(samples,)" if self.channels == 1 else f"(samples, {self.channels})"
            raise InputError(f"the query must have shape {wanted}, not {y.shape}; vmap over others")
        if np.iscomplexobj(y) and not self.is_complex:
            raise ComplexQueryError
        return y

    def prepare(self, y: Array, data_dtype: np.dtype, longest: int, dead: int) -> PreparedQuery:
        xp = arrays.namespace(y)
        length, min_score = xp.asarray(np.int32(len(y))), xp.asarray(np.float32(self.min_score))
        samples, states = self._standard(y, data_dtype)
        how = SignalProbing(self.colour, self.frame, -(-y.size // longest))
        is_dead = np.array([dead >> channel & 1 for channel in range(self.channels)], bool)
        is_answerable = (states == 2).any() & ~((states == 2) & is_dead).any()
        return PreparedQuery(
            scan.pearson_query(None, samples),
            signal_probes(how, samples, length, min_score),
            is_answerable & ~_is_coarse(y.reshape(len(y), -1), states == 2),
        )

    def matches(self, exact: Any, samples: Array, first: Array, stop: Array) -> tuple[Array, Array]:
        return scan.window_peaks(_RULE, exact, samples, self.min_score, first, stop)[:2]

    def score(self, window: Array, y: Array) -> Array:
        query = scan.pearson_query(None, self._standard(y, window.dtype)[0])
        return _RULE.combine(*scan.channel_scores(query, window))[0]

    def _standard(self, y: Array, data_dtype: np.dtype) -> tuple[Array, Array]:
        """`standard_channels`, at least as precise as the data."""
        y = as_floats(y)
        dtype = arrays.namespace(y).result_type(y, data_dtype)
        return standard_channels(self.is_complex, y.astype(dtype), np.int32(len(y)))


def _is_coarse(samples: Array, is_live: Array) -> Array:
    """Whether an offset has swamped a channel of `(m, channels)`, as when `jit` rounds float64."""
    if samples.dtype not in (np.float32, np.complex64):
        return np.False_
    xp = arrays.namespace(samples)
    is_known = xp.isfinite(samples)
    first = xp.take_along_axis(samples, is_known.argmax(axis=0)[None], axis=0)
    spread = xp.where(is_known, xp.abs(samples - first), 0).sum(axis=0) / is_known.sum(axis=0)
    return (is_live & (np.finfo("f4").eps * xp.abs(first[0]) > _COARSEST_QUERY * spread)).any()


def _narrowed(samples: np.ndarray, shift: Any, scale: Any, stretch: int) -> np.ndarray | None:
    """`(samples - shift) * scale` in single precision; or None if that spoils some stretch."""
    dtype = np.dtype(np.complex64 if np.iscomplexobj(samples) else np.float32)
    narrow = aligned_empty(samples.size, dtype).reshape(samples.shape)
    step = max(_NARROWED_AT_ONCE // stretch, 1) * stretch
    with np.errstate(all="ignore"):
        for start in range(0, len(samples), step):
            wide = (samples[start : start + step] - shift) * np.float64(scale)
            part = narrow[start : start + step]
            part[:] = wide
            # Each stretch is scaled by its own spread, so the error is a share of its power.
            exact, rounded = (
                normalise(
                    arrays.padded(values, 0, -len(wide) % stretch, np.nan).T.reshape(-1, stretch)
                )
                for values in (wide, part.astype(wide.dtype))
            )
            if squared(exact - rounded).mean(axis=1).max() > _MOST_ROUNDING:
                return None
    return narrow
