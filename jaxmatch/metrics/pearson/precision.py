"""Guards against what single precision would lose of a signal that `locate` searches."""

from typing import Any

import numpy as np

from jaxmatch.backend import arrays, platforms
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.magnitude import squared
from jaxmatch.data.sources import aligned_empty, is_single, read
from jaxmatch.errors import InputError
from jaxmatch.metrics.pearson.normalising import normalise

_MOST_ROUNDING = 1e-5
"""The share of a stretch's power that narrowing it to single precision may add. That moves a score
by half as much."""

_COARSEST_QUERY = 0.25
"""The step between a query's floats, over its spread, beyond which rounding has plainly changed it.
That costs an exact copy 0.3 % of its score."""

_NARROWED_AT_ONCE = 2**20
"""Samples, which bounds the temporary arrays in double precision."""


def frozen_samples(data: Any, query_length: int) -> np.ndarray:
    """Return a signal in a type that a device holds. Raises InputError if that would lose it."""
    samples = read(data, 0, len(data))
    wide = np.result_type(samples.dtype, np.float32)
    if is_single(samples.dtype) or platforms.has_x64():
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


def is_coarse(samples: Array) -> Array:
    """Return whether an offset has swamped the variation in a channel of `(m, channels)`.

    That happens when `jit` rounds a float64 query. A channel that is constant does not count.
    """
    if samples.dtype not in (np.float32, np.complex64):
        return np.False_
    xp = arrays.namespace(samples)
    is_known = xp.isfinite(samples)
    first = xp.take_along_axis(samples, is_known.argmax(axis=0)[None], axis=0)
    spread = xp.where(is_known, xp.abs(samples - first), 0).sum(axis=0) / is_known.sum(axis=0)
    return ((spread > 0) & (np.finfo("f4").eps * xp.abs(first[0]) > _COARSEST_QUERY * spread)).any()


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
