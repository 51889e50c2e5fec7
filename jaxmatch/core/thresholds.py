"""The coherent decoder's thresholds, from what is sought and the noise that is measured."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.core import budget
from jaxmatch.core.plan import Plan, bin_dimensions

_PEEL_SIGMAS = 5.0
_UNEXPLAINED_SIGMAS = 5.2
_FULLY_CAPTURED = 0.9


class Target(NamedTuple):
    """What to look for. All are traced scalars, so a new threshold compiles nothing.

    Attributes:
        floor: The lowest score that a match can have. The status vouches for these.
        reach: The lowest score that is worth looking for, at most `floor`.
        false_sigmas: The fewest sigmas above the noise that a match may stand.
        first: The lowest position to accept, int32.
        last: The highest position to accept, int32.
        either_sign: Whether a negative score counts too, bool.
        idle_sigmas: Between `reach` and `floor`, a block is not searched for peaks lower than this,
            since noise would pass for them in every block.
    """

    floor: jax.typing.ArrayLike
    reach: jax.typing.ArrayLike
    false_sigmas: jax.typing.ArrayLike
    first: jax.typing.ArrayLike
    last: jax.typing.ArrayLike
    either_sign: jax.typing.ArrayLike
    idle_sigmas: jax.typing.ArrayLike = 0.0


class Thresholds(NamedTuple):
    """Thresholds for one state of the bins.

    Attributes:
        sought: The height of the weakest peak that must get past the screen.
        screen: `(stages, 1)`: a bin with more energy is examined.
        unexplained: `(stages, 1)`: a bin left with more energy may hide a match.
        peel: A stronger peak is subtracted, to see what remains once its neighbours are too.
        accept: A stronger peak is a match.
        noisy: Whether a match at the floor could be lost in this noise.
    """

    sought: jax.Array
    screen: jax.Array
    unexplained: jax.Array
    peel: jax.Array
    accept: jax.Array
    noisy: jax.Array


def allow_for_capture(target: Target, captured: jax.Array) -> Target:
    """Lower the floor if the sketch sees only part of the query, where all errors may lie."""
    seen = jnp.clip(captured / _FULLY_CAPTURED, 1e-6, 1)
    floor = target.floor - jnp.abs(1 - target.floor) * (1 / seen - 1)
    return target._replace(floor=floor, reach=jnp.minimum(target.reach, floor))


def thresholds(plan: Plan, is_complex: bool, target: Target, noise: jax.Array) -> Thresholds:
    """The thresholds, given the standard deviation `noise` of a position's score."""
    dimensions = bin_dimensions(plan.branches, is_complex)
    shares = (np.array(plan.stage_lengths) / sum(plan.stage_lengths)).astype(noise.dtype)[:, None]
    margin = budget.miss_sigmas(plan.miss_rate) * noise
    lowest = target.false_sigmas * noise
    # The plan's false-hit rate is given up only as far as a match at the floor needs.
    usual = jnp.minimum(target.floor - margin, budget.false_sigmas(plan.miss_rate) * noise)
    accept = jnp.maximum(jnp.maximum(target.reach - margin, usual), lowest)
    sought = jnp.maximum(accept + margin, jnp.minimum(target.floor, target.idle_sigmas * noise))

    def screen(height: jax.Array) -> jax.Array:
        dip = budget.screen_sigmas(plan.miss_rate, plan.stages) * noise
        along = jnp.maximum(height * shares**0.5 - dip, 0)
        # A match's bin also holds noise in the dimensions across the match's own phases.
        return along**2 + 0.7 * (dimensions - 1) * noise**2

    loudest_noise = ((math.sqrt(dimensions) + _UNEXPLAINED_SIGMAS) * noise) ** 2
    return Thresholds(
        sought=sought,
        screen=screen(sought),
        unexplained=jnp.maximum(screen(jnp.asarray(target.floor)), loudest_noise),
        peel=jnp.minimum(accept, jnp.maximum(_PEEL_SIGMAS * noise, accept / 4)),
        accept=accept,
        # Written so that NaN counts as noisy, and so does a floor of zero in a silent block.
        noisy=jnp.logical_not(target.floor - margin > lowest),
    )
