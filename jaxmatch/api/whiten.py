"""Whitening a signal, as a pure function, for users of `sketch` and `match`."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxmatch import checks
from jaxmatch.backend import meshes, platforms
from jaxmatch.backend.entry_points import entry_point
from jaxmatch.core.fold import float_dtype
from jaxmatch.errors import InputError
from jaxmatch.metrics.pearson.encodings import Whitening
from jaxmatch.metrics.tiling import Tiling


@entry_point()
@functools.partial(jax.jit, static_argnames="frame")
def whiten(x: ArrayLike, *, frame: int = 512) -> jax.Array:
    """Make a signal white and of unit power, as `sketch` and `match` expect it.

    Each frame is divided by its own smoothed spectrum, so colour, scale, offset and drift do not
    matter, and a spike spoils only its own frames. Whiten the data and the query alike.

    Args:
        x: Real or complex `(n,)`. NaN and infinity are gaps. With x64 off JAX rounds float64 to
            float32 on the way in, so subtract a large offset beforehand.
        frame: The frame's length: even, at least 32, and well under the query's. Static.

    Returns:
        `(n,)`, in single precision unless `x` is wider; zero where `x` is constant or missing. It
        is differentiable in `x`.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> walk = np.random.default_rng(0).standard_normal(100_000).cumsum()
        >>> round(float(jm.whiten(walk).std()), 1)
        1.0
    """
    x = jnp.asarray(x)
    if x.ndim != 1 or x.size == 0:
        raise InputError(f"x must have one axis and not be empty, not {x.shape}; vmap over others")
    if checks.whole_number("frame", frame, 32) % 2:
        raise InputError(f"frame must be even, not {frame}")
    tiling = Tiling(Whitening(frame), x.size, platforms.current())
    return meshes.on_any_mesh(functools.partial(_encoded, tiling), x)


def _encoded(tiling: Tiling, x: jax.Array) -> jax.Array:
    before = tiling.encoding.margins[0]
    padding = before, tiling.raw_length - before - x.size
    raw = jnp.pad(x.astype(float_dtype(x.dtype)), padding, constant_values=jnp.nan)
    starts = jnp.arange(0, x.size, tiling.tile, dtype=jnp.int32)
    return lax.map(functools.partial(tiling.stream_at, raw), starts).ravel()[: x.size]
