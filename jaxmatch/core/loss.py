"""A smooth loss over the bins, for training what comes before the sketch.

A decoder's answer is a step: nothing until a match clears the threshold. But the match's height in
sigmas, which is its estimated score over the standard deviation of the bins' own noise, changes
smoothly all the way there, so gradient descent can raise it:

    loss = -asinh(score / sigma)

If the match's position is not given, a soft maximum over each stage's bins stands in for its score.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmatch.backend.entry_points import entry_point
from jaxmatch.backend.meshes import on_any_mesh
from jaxmatch.core.bins import Bins, bins_of_query, energies, noise_variance
from jaxmatch.core.match import (
    check_known_positions,
    checked_positions,
    known_integers,
    read_scores,
)
from jaxmatch.core.plan import Plan
from jaxmatch.core.query import checked_query
from jaxmatch.core.sketch import Sketch
from jaxmatch.notices import warn

_SHARPNESS = 3.0
"""In the soft maximum, a bin's weight grows by e to this power for each sigma of its height. Lower,
the many bins of noise outweigh a match; higher, only the strongest bin gets a gradient."""


def _check_labels(plan: Plan, s: Sketch, y: ArrayLike, positions: ArrayLike | None = None) -> None:
    """Raise if a known label is beyond the block, and warn if all seem to count from its end."""
    check_known_positions(plan, s, y, positions)
    known = known_integers(positions)
    is_all_known = len(known) == len(jax.tree.leaves(positions))
    # `Matches` pads with -1, so a result with no match is no slip.
    if known and is_all_known and max(part.max() for part in known) < -1:
        warn(
            "every position is negative, and so is taken as padding, which gives a loss of 0: "
            "count positions from the start of the block"
        )


@entry_point(_check_labels)
@jax.jit
def retrieval_loss(
    plan: Plan, s: Sketch, y: ArrayLike, positions: ArrayLike | None = None
) -> jax.Array:
    """Measure how hard the query is to find: `-asinh` of its height in sigmas of the noise.

    The loss is linear in a weak match's height and logarithmic in a strong one's, so in a batch
    the hard cases count most. It needs no decoding, and ignores the scales of `s` and `y`.

    Args:
        plan: The plan that made `s`.
        s: The block's sketch.
        y: The query, real or complex `(m,)` or `(m, plan.channels)`. Zeros are wildcards.
        positions: Where the query truly occurs: integers of any shape, over which the loss is
            averaged. Negative ones are padding, as in `Matches`. One beyond the block is an error,
            or if it is traced, makes the loss NaN. Without positions, the height is a soft maximum
            of each stage's bins, which takes a stronger match or a larger batch.

    Returns:
        A real scalar, lower for a clearer match, and differentiable in `s` and `y`. It is 0 if
        either is all zeros, or if all positions are padding.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> x, other = np.random.default_rng(0).choice([-1.0, 1.0], (2, 10**6))
        >>> plan = jm.make_plan(10**6, 50_000)
        >>> s, present, absent = jm.sketch(plan, x), x[700:50_700], other[:50_000]
        >>> bool(np.sinh(-jm.retrieval_loss(plan, s, present, 700)) > 9)
        True
        >>> bool(jm.retrieval_loss(plan, s, present) < jm.retrieval_loss(plan, s, absent))
        True
    """
    y = checked_query(plan, s, y)
    positions = None if positions is None else checked_positions(plan, positions)
    return on_any_mesh(functools.partial(_loss, plan), s, y, positions)


def _loss(plan: Plan, s: Sketch, y: jax.Array, positions: jax.Array | None) -> jax.Array:
    """Compute `retrieval_loss` for arguments that have been checked."""
    bins = _in_sigmas(bins_of_query(plan, s, y))
    if positions is None:
        return -jnp.arcsinh(_soft_peak(bins))
    counted = (positions >= 0).astype(bins.real_dtype)
    losses = -jnp.arcsinh(read_scores(bins, positions * plan.channels))
    losses = jnp.where(positions < plan.length, losses, jnp.nan)
    return (losses * counted).sum() / jnp.maximum(counted.sum(), 1)


def _in_sigmas(bins: Bins) -> Bins:
    """Scale the bins so that a position's score has unit noise. All zeros stay as they are."""
    # Scaling first keeps the squares within range. It cancels below, so it needs no gradient.
    peak = jnp.abs(lax.stop_gradient(bins.values)).max()
    bins = _scaled(bins, 1 / jnp.where(peak == 0, 1, peak))
    variance = noise_variance(bins, energies(bins))
    return _scaled(bins, lax.rsqrt(jnp.where(peak == 0, 1, variance)))


def _scaled(bins: Bins, factor: jax.Array) -> Bins:
    return dataclasses.replace(bins, values=bins.values * factor.astype(bins.values.dtype))


def _soft_peak(bins: Bins) -> jax.Array:
    """Return a smooth estimate of the height of a match that lies in each stage's strongest bin.

    `bins` must be scaled to sigmas. Each stage's maximum is softened to a log-mean-exp.
    """
    # A bin's magnitude, rounded off at zero, where a square root has no gradient.
    heights = jnp.sqrt(1 + energies(bins)) - 1
    lengths = np.array(bins.plan.stage_lengths)[:, None]
    is_bin = np.arange(heights.shape[1]) < lengths
    log_weights = np.where(is_bin, -np.log(lengths), -np.inf).astype(bins.real_dtype)
    peaks = jax.nn.logsumexp(_SHARPNESS * heights + log_weights, axis=1) / _SHARPNESS
    return (peaks * np.sqrt(bins.stage_shares)).sum()
