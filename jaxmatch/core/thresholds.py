"""The coherent decoder's thresholds, from the scores wanted and the noise measured.

The caller gives a floor: the lowest score that a match can have. The bins give sigma: the standard
deviation of an estimated score. The threshold for accepting a peak should satisfy

    false_sigmas * sigma <= accept <= floor - miss_sigmas * sigma,

so that noise stays below it and a match stays above it; `budget` gives both margins. A block in
which no threshold can do both is "noisy". The other thresholds follow from this one. They say which
bins are active (worth examining), and which peaks are worth peeling.
"""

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

_ORTHOGONAL_NOISE_SHARE = 0.7
"""A match's bin also holds noise in the dimensions orthogonal to the match. The screen counts on
this share of that noise's mean energy. Higher examines fewer bins, and misses more
(benchmarks/calibration.py)."""


class Target(NamedTuple):
    """What a decoder is to look for. All fields are traced scalars, so new values compile nothing.

    Attributes:
        floor: The lowest score that a match can have. With status OK, all such matches are found.
        reach: The lowest score that is worth looking for, at most `floor`. Peaks between the two
            are found if the noise allows, with no promise.
        false_sigmas: The fewest sigmas above the noise at which a peak may be accepted.
        first: The lowest position to accept, int32.
        last: The highest position to accept, int32.
        either_sign: Whether a negative score counts too, bool.
        idle_sigmas: The below-floor sigmas: the least height at which peaks below `floor` are
            sought. With no such limit, noise would pass for them in every block.
        scans_noisy: Whether the caller will compare a NOISY block with the data itself, and so
            does not need its peaks, bool.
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
    """The thresholds for one level of noise. Those without a shape are scalars.

    Attributes:
        weakest: The height of the weakest peak that must get past the screen.
        screen: `(stages, 1)`: the energy above which a bin is active, and is examined.
        unexplained: `(stages, 1)`: the energy above which a leftover bin may hide a match.
        peel: The height above which a peak is subtracted from its bins, even if it is not accepted.
        accept: The height above which a peak is a match.
        noisy: Whether a match at the floor could be lost in this noise, bool.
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
    """Return the thresholds, given the standard deviation `noise` of a position's score."""
    dimensions = bin_dimensions(plan.branches, is_complex)
    shares = (np.array(plan.stage_lengths) / sum(plan.stage_lengths)).astype(noise.dtype)[:, None]
    margin = budget.miss_sigmas(plan.miss_rate) * noise
    lowest = target.false_sigmas * noise
    # The plan's false-hit rate is given up only as far as a match at the floor needs.
    usual = jnp.minimum(target.floor - margin, budget.false_sigmas(plan.miss_rate) * noise)
    accept = jnp.maximum(jnp.maximum(target.reach - margin, usual), lowest)
    weakest = jnp.maximum(accept + margin, jnp.minimum(target.floor, target.idle_sigmas * noise))

    def min_bin_energy(height: jax.Array) -> jax.Array:
        """Return `(stages, 1)` energies, of which a peak this high nearly always exceeds one."""
        dip = budget.screen_sigmas(plan.miss_rate, plan.stages) * noise
        amplitude = jnp.maximum(height * shares**0.5 - dip, 0)
        return amplitude**2 + _ORTHOGONAL_NOISE_SHARE * (dimensions - 1) * noise**2

    max_noise_energy = ((math.sqrt(dimensions) + _UNEXPLAINED_SIGMAS) * noise) ** 2
    return Thresholds(
        weakest=weakest,
        screen=min_bin_energy(weakest),
        unexplained=jnp.maximum(min_bin_energy(jnp.asarray(target.floor)), max_noise_energy),
        peel=jnp.minimum(accept, jnp.maximum(_PEEL_SIGMAS * noise, accept / 4)),
        accept=accept,
        noisy=is_noisy(plan, target, noise),
    )


def is_noisy(plan: Plan, target: Target, noise: jax.Array) -> jax.Array:
    """Return whether a match at the floor could be lost in noise of this standard deviation."""
    # Written so that NaN counts as noisy, and so does a floor of zero in a silent block.
    needed = (budget.miss_sigmas(plan.miss_rate) + target.false_sigmas) * noise
    return jnp.logical_not(target.floor > needed)
