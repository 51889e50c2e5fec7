"""The coherent decoder's thresholds, from the scores wanted and the noise measured."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.arrays import Array, namespace
from jaxmatch.core import budget
from jaxmatch.core.plan import Plan, bin_dimensions

_PEEL_SIGMAS = 5.0
"""Sigmas from which a peak too weak to accept is still peeled, as it may grow once its neighbours
are. Noise passes at 3 positions in 10 million, for each sign; lower fills the decoder with
noise."""

_UNEXPLAINED_SIGMAS = 5.2
"""Sigmas above a bin's usual magnitude from which a leftover bin is not noise. Lower calls clean
blocks CROWDED by chance, and higher overlooks matches that could not be located."""

_FULLY_CAPTURED = 0.9
"""The `QuerySketch.captured` share from which the floor is not lowered. It is under 1 because even
a white query's share varies by chance."""

_ACROSS_NOISE_SHARE = 0.7
"""The share of its mean that the screen counts on for the noise in a match's bin, in the dimensions
orthogonal to the match. Higher examines fewer bins, and misses more (benchmarks/calibration.py)."""


class Target(NamedTuple):
    """What to look for. All are traced scalars, so a new threshold compiles nothing.

    Attributes:
        floor: The lowest score that a match can have. With status OK, all such are found.
        reach: The lowest score that is worth looking for, at most `floor`.
        false_sigmas: The fewest sigmas above the noise that a match may stand.
        first: The lowest position to accept, int32.
        last: The highest position to accept, int32.
        either_sign: Whether a negative score counts too, bool.
        idle_sigmas: Between `reach` and `floor`, a block is not searched for peaks lower than this,
            since noise would pass for them in every block.
        scans_noisy: Whether a NOISY block will be scanned, so that its peaks are not needed.
    """

    floor: jax.typing.ArrayLike
    reach: jax.typing.ArrayLike
    false_sigmas: jax.typing.ArrayLike
    first: jax.typing.ArrayLike
    last: jax.typing.ArrayLike
    either_sign: jax.typing.ArrayLike
    idle_sigmas: jax.typing.ArrayLike = 0.0
    scans_noisy: jax.typing.ArrayLike = False


class Thresholds(NamedTuple):
    """Thresholds for one state of the bins.

    Attributes:
        weakest: The height of the weakest peak that must get past the screen.
        screen: `(stages, 1)`: a bin with more energy is examined.
        unexplained: `(stages, 1)`: a bin left with more energy may hide a match.
        peel: A stronger peak is subtracted, to see what remains once its neighbours are too.
        accept: A stronger peak is a match.
        noisy: Whether a match at the floor could be lost in this noise.
    """

    weakest: jax.Array
    screen: jax.Array
    unexplained: jax.Array
    peel: jax.Array
    accept: jax.Array
    noisy: jax.Array


def allow_for_capture(target: Target, captured: Array) -> Target:
    """Lower the floor if the sketch sees only the `captured` share of the query's power.

    At worst, all of a match's differences from the query lie in the part that is seen.
    """
    xp = namespace(captured)
    seen = xp.clip(captured / _FULLY_CAPTURED, 1e-6, 1)
    floor = target.floor - xp.abs(1 - target.floor) * (1 / seen - 1)
    return target._replace(floor=floor, reach=xp.minimum(target.reach, floor))


def thresholds(plan: Plan, is_complex: bool, target: Target, noise: jax.Array) -> Thresholds:
    """The thresholds, given the standard deviation `noise` of a position's score."""
    dimensions = bin_dimensions(plan.branches, is_complex)
    shares = (np.array(plan.stage_lengths) / sum(plan.stage_lengths)).astype(noise.dtype)[:, None]
    margin = budget.miss_sigmas(plan.miss_rate) * noise
    lowest = target.false_sigmas * noise
    # The plan's false-hit rate is given up only as far as a match at the floor needs.
    usual = jnp.minimum(target.floor - margin, budget.false_sigmas(plan.miss_rate) * noise)
    accept = jnp.maximum(jnp.maximum(target.reach - margin, usual), lowest)
    weakest = jnp.maximum(accept + margin, jnp.minimum(target.floor, target.idle_sigmas * noise))

    def screen(height: jax.Array) -> jax.Array:
        dip = budget.screen_sigmas(plan.miss_rate, plan.stages) * noise
        along = jnp.maximum(height * shares**0.5 - dip, 0)
        # A match's bin also holds noise in the dimensions across the match's own phases.
        return along**2 + _ACROSS_NOISE_SHARE * (dimensions - 1) * noise**2

    loudest_noise = ((math.sqrt(dimensions) + _UNEXPLAINED_SIGMAS) * noise) ** 2
    return Thresholds(
        weakest=weakest,
        screen=screen(weakest),
        unexplained=jnp.maximum(screen(jnp.asarray(target.floor)), loudest_noise),
        peel=jnp.minimum(accept, jnp.maximum(_PEEL_SIGMAS * noise, accept / 4)),
        accept=accept,
        noisy=is_noisy(plan, target, noise),
    )


def is_noisy(plan: Plan, target: Target, noise: jax.Array) -> jax.Array:
    """Whether a match at the floor could be lost in this noise."""
    # Written so that NaN counts as noisy, and so does a floor of zero in a silent block.
    needed = (budget.miss_sigmas(plan.miss_rate) + target.false_sigmas) * noise
    return jnp.logical_not(target.floor > needed)
