"""Compute the Pearson correlation of a query with every window of a signal, with no sketch.

For a window w and the query y, each less its own mean, the score is <w, y> / (|w| |y|). FFTs give
the inner products of all windows at once. The function is pure, and can be differentiated.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmatch.backend import arrays, meshes, platforms
from jaxmatch.backend.entry_points import entry_point
from jaxmatch.backend.gradients import with_tangent_of
from jaxmatch.backend.runner import with_numpy_promotion
from jaxmatch.errors import InputError
from jaxmatch.metrics.pearson import scan
from jaxmatch.metrics.pearson import scores as pearson
from jaxmatch.metrics.pearson.prepared import as_floats, standard_channels

_MAX_DIFFERENTIATED_PASSES = 6
"""The most passes of `pearson.window_scores` in the version that is differentiated.

A tile (the samples of one transform) takes one pass, and one more for each quiet run between its
spikes or steps, of which at most four fit in it.
"""


@entry_point()
@jax.jit
def correlate(x: ArrayLike, y: ArrayLike) -> jax.Array:
    """Return the Pearson correlation of a query with every window of a signal, by dense FFTs.

    These are the scores of `Index.search` and `locate`. NaN and infinity, in either argument, are
    left out of a window. A window that is constant, or over three quarters missing, scores 0. In
    single precision the error is under 1e-4, even beside a spike or a step.

    Args:
        x: Real or complex `(n,)` or `(n, channels)`. With x64 off JAX narrows 64-bit types on the
            way in, so subtract a large offset beforehand.
        y: The query, `(m,)` or `(m, channels)`, no longer than `x`.

    Returns:
        Real `(n - m + 1,)`: the mean over the channels, and for complex data its magnitude. It is
        differentiable in `x` and `y`.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> x = np.random.default_rng(0).standard_normal(10_000)
        >>> scores = jm.correlate(x, 3 * x[1234:1434] + 7)
        >>> scores.shape, int(scores.argmax()), round(float(scores.max()), 4)
        ((9801,), 1234, 1.0)
    """
    x, y = jnp.asarray(x), jnp.asarray(y)
    if not {x.ndim, y.ndim} <= {1, 2} or x[:1].size != y[:1].size or not y.size:
        raise InputError(
            "x and y must have shapes (n,) and (m,), or as many channels each, and not be empty: "
            f"these are {x.shape} and {y.shape}; vmap over other axes"
        )
    if len(y) > len(x):
        raise InputError(f"y has {len(y):,} samples and x only {len(x):,}; are the two swapped?")
    return with_numpy_promotion(meshes.on_any_mesh, _correlate, x, y)


def _correlate(x: jax.Array, y: jax.Array) -> jax.Array:
    """Return the exact scores, with the derivatives of a version whose passes are bounded.

    The exact version loops until every window is scored, and such a loop has no reverse-mode
    derivative. If no derivative is taken, `jit` drops the bounded version.
    """
    x, y = as_floats(x), as_floats(y)
    x, y = (part.astype(jnp.result_type(x, y)) for part in (x, y))
    differentiable = _chunked_scores(_MAX_DIFFERENTIATED_PASSES, x, y)
    # Under an ordinary vmap, both sides of every conditional would run.
    exact = jax.custom_batching.sequential_vmap(functools.partial(_chunked_scores, None))
    return with_tangent_of(differentiable, exact(*lax.stop_gradient((x, y))))


def _chunked_scores(passes: int | None, x: jax.Array, y: jax.Array) -> jax.Array:
    """Score all `len(x) - len(y) + 1` windows, one chunk of `x` at a time to bound the memory.

    `passes` limits the passes of `pearson.window_scores`, which makes the result differentiable.
    None sets no limit.
    """
    width = len(y)
    windows = len(x) - width + 1
    standardised, _ = standard_channels(jnp.iscomplexobj(y), y, np.int32(width))
    query = scan.pearson_query(None, standardised)
    # `-(-a // b)` divides and rounds up. If there are several chunks, each is whole tiles.
    windows_per_tile = pearson.tile_length(width) - width + 1
    chunks = -(-windows // max(platforms.current().scan_samples // 2, windows_per_tile))
    tiles_per_chunk = -(-windows // chunks // windows_per_tile)
    step = windows if chunks == 1 else tiles_per_chunk * windows_per_tile

    def score_chunk(samples: jax.Array) -> jax.Array:
        scores = scan.channel_scores(query, samples, passes)
        channel_mean = scan.PeakRule(takes_strongest=False, either_sign=False)
        return jnp.clip(channel_mean.combine(*scores), -1, 1)

    x = arrays.padded(x, 0, -windows % step, lax.stop_gradient(x[-1]))
    samples = arrays.overlapping(x, -(-windows // step), step + width - 1, step)
    score = jax.checkpoint(score_chunk) if passes else score_chunk
    return arrays.in_turn(score, samples).ravel()[:windows]
