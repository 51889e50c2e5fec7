"""Guards against what single precision would lose of a signal that `locate` searches.

`locate` works inside a JAX transformation, where data and query are float32 unless x64 is on. A
correlation depends only on how a signal varies, and on a large offset or drift that variation can
be smaller than the step between floats. So the data is checked as it is narrowed, and a traced
query is checked for signs that rounding has already spoilt it.
"""

from typing import Any

import numpy as np

from jaxmatch.backend import arrays, platforms
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.magnitude import squared
from jaxmatch.data.sources import aligned_empty, is_single, read
from jaxmatch.errors import InputError
from jaxmatch.metrics.pearson.normalising import normalise

_MAX_ROUNDING_POWER = 1e-5
"""The fraction of a stretch's power that narrowing it to single precision may add. That moves a
score by half as much."""

_MAX_QUERY_STEP_FRACTION = 0.25
"""The step between a query's floats, over its spread, beyond which rounding has plainly changed it.
That costs an exact copy 0.3 % of its score."""

_SAMPLES_PER_CHUNK = 2**20
"""Samples that are narrowed at once, which bounds the temporary arrays in double precision."""


def frozen_samples(data: Any, query_length: int) -> np.ndarray:
    """Return a signal in a type that a device holds. Raises InputError if that would lose it.

    Where it must be narrowed, it is cast as it is if that is precise enough. Otherwise its mean is
    first subtracted, and it is scaled to about 1.
    """
    samples = read(data, 0, len(data))
    float_dtype = np.result_type(samples.dtype, np.float32)
    if is_single(samples.dtype) or platforms.has_x64():
        dtype = samples.dtype if samples.dtype.itemsize <= 2 else float_dtype
        return samples.astype(dtype.newbyteorder("="), copy=False)
    subset = np.ma.masked_invalid(samples[:: max(len(samples) // 1024, 1)].astype(float_dtype))
    mean = subset.mean(axis=0)
    spread = np.ma.filled(abs(subset - mean).max(), 1) or 1
    stretch = max(query_length // 2, 2)
    # A correlation ignores shift and scale, but gradients are simpler if neither is applied.
    for shift, scale in ((0, 1), (np.ma.filled(mean, 0), 1 / spread)):
        if (narrow := _narrowed(samples, shift, scale, stretch)) is not None:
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
    # A channel's first known sample stands for its offset, and its spread is measured from there.
    spread = xp.where(is_known, xp.abs(samples - first), 0).sum(axis=0) / is_known.sum(axis=0)
    varies = spread > 0
    float_step = np.finfo("f4").eps * xp.abs(first[0])
    return (varies & (float_step > _MAX_QUERY_STEP_FRACTION * spread)).any()


def _narrowed(samples: np.ndarray, shift: Any, scale: Any, stretch: int) -> np.ndarray | None:
    """Return `(samples - shift) * scale` in single precision, or None if rounding spoils it.

    The error is judged in each `stretch` samples, against their own variation.
    """
    dtype = np.dtype(np.complex64 if np.iscomplexobj(samples) else np.float32)
    narrow = aligned_empty(samples.size, dtype).reshape(samples.shape)
    step = max(_SAMPLES_PER_CHUNK // stretch, 1) * stretch

    def normalised_stretches(values: np.ndarray) -> np.ndarray:
        """Return each stretch of each channel at unit power, so that errors are fractions of it."""
        padded = arrays.padded(values, 0, -len(values) % stretch, np.nan)
        return normalise(padded.T.reshape(-1, stretch))

    with np.errstate(all="ignore"):
        for start in range(0, len(samples), step):
            wide = (samples[start : start + step] - shift) * np.float64(scale)
            part = narrow[start : start + step]
            part[:] = wide
            errors = normalised_stretches(wide) - normalised_stretches(part.astype(wide.dtype))
            if squared(errors).mean(axis=1).max() > _MAX_ROUNDING_POWER:
                return None
    return narrow
