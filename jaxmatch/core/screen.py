"""The screen: which blocks of a batch hold no match, at little more than their transforms' cost.

It goes a stage at a time. The sum of each stage's loudest bin is an upper bound on any match's
energy in those stages, so a block is cleared once that sum is too low for a match. A probe with
margin to spare, such as a long query's, clears most blocks on the first stage or two.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmatch.core import budget, quantize
from jaxmatch.core.magnitude import squared
from jaxmatch.core.plan import Plan, bin_dimensions, zero_branch_size
from jaxmatch.core.thresholds import Target, thresholds


class _ScreenState(NamedTuple):
    """The loop's state: `(blocks,)` arrays unless noted. Energies are as in `bins.energies`."""

    stage: jax.Array  # The next to read, the same for all.
    loudest: jax.Array  # (blocks, stages): each stage's loudest bin; zero if not yet read.
    total: jax.Array  # The energy of all bins read.
    is_cleared: jax.Array
    is_open: jax.Array  # Whether further stages could still clear it.


def quiet_blocks(
    plan: Plan,
    is_complex: bool,
    rows: jax.Array,
    is_wanted: jax.Array,
    multipliers: jax.Array,
    target: Target,
) -> jax.Array:
    """bool `(blocks,)`: where the decoder may be skipped, since it would find nothing.

    Args:
        plan: The plan that made the sketch.
        is_complex: Whether the data is complex.
        rows: int8 `(blocks, row bytes)`, from `quantize.pack`.
        is_wanted: bool `(blocks,)`. The others count as quiet.
        multipliers: complex64 `(count,)`, the query's.
        target: What to look for.
    """

    # Transforms of unequal length cannot be vmapped, so each stage is a case of a `switch`.
    def summary(stage: int) -> tuple[jax.Array, jax.Array]:
        energies = _energies(plan, is_complex, rows, multipliers, stage)
        return energies.max(axis=1), energies.sum(axis=1)

    def read(state: _ScreenState) -> _ScreenState:
        branches = [functools.partial(summary, stage) for stage in range(plan.stages)]
        loudest, total = lax.switch(state.stage, branches)
        state = state._replace(
            loudest=state.loudest.at[:, state.stage].set(loudest), total=state.total + total
        )
        return _clear_blocks(plan, is_complex, state, target)

    zeros = jnp.zeros((len(rows), plan.stages), jnp.float32)
    start = _ScreenState(jnp.int32(0), zeros, zeros[:, 0], ~is_wanted, is_wanted)
    return lax.while_loop(lambda state: state.is_open.any(), read, start).is_cleared


def _energies(
    plan: Plan, is_complex: bool, rows: jax.Array, multipliers: jax.Array, stage: int
) -> jax.Array:
    """float32 `(blocks, stage length)`. No phase is undone, as none changes an energy."""
    sizes = [zero_branch_size(n, is_complex) + (plan.branches - 1) * n for n in plan.stage_lengths]
    size, start, stop = plan.stage_lengths[stage], sum(sizes[:stage]), sum(sizes[: stage + 1])
    # Kept apart, the unpacking and the product each vectorise.
    data = lax.optimization_barrier(quantize.parts(rows, start, stop))
    query = multipliers[start:stop].real, multipliers[start:stop].imag

    def product(span: slice) -> jax.Array:
        (a, b), (c, d) = ([part[..., span] for part in pair] for pair in (data, query))
        return lax.complex(a * c - b * d, a * d + b * c)

    mirrored = 0 if is_complex else zero_branch_size(size, is_complex)
    whole = jnp.fft.ifft(product(slice(mirrored, None)).reshape(len(rows), -1, size))
    power = 2 * sum(squared(whole[:, branch]) for branch in range(whole.shape[1]))
    if mirrored:
        power += squared(jnp.fft.irfft(product(slice(mirrored)), size))
    return jnp.asarray(power) * (
        size / sum(plan.stage_lengths) / bin_dimensions(plan.branches, is_complex)
    )


def _clear_blocks(
    plan: Plan, is_complex: bool, state: _ScreenState, target: Target
) -> _ScreenState:
    """Clear the blocks that are too faint so far, and leave to the decoder those that stay loud."""
    dimensions, read = bin_dimensions(plan.branches, is_complex), state.stage + 1
    all_bins = sum(plan.stage_lengths)
    bins = jnp.asarray(np.cumsum(plan.stage_lengths), jnp.float32)[state.stage]
    variance = state.total / (dimensions * bins)
    noise, loudest = jnp.sqrt(variance), state.loudest.sum(axis=1)
    limits = jax.vmap(lambda sigma: thresholds(plan, is_complex, target, sigma))(noise)

    def faintest(stages: jax.typing.ArrayLike, share: jax.typing.ArrayLike) -> jax.Array:
        """The least energy that a match has in this many stages, with this share of the bins."""
        usual = jnp.sqrt(limits.weakest**2 * share + (stages * dimensions - 1) * variance)
        return jnp.maximum(usual - budget.early_sigmas(plan.miss_rate, plan.stages) * noise, 0) ** 2

    is_last, is_open = read == plan.stages, state.is_open & ~limits.noisy
    is_below_screen = (state.loudest <= limits.screen[..., 0]).all(axis=1)
    is_faint = (loudest <= faintest(read, bins / all_bins)) | (is_last & is_below_screen)
    # Noise alone makes each further stage's loudest bin at least about this loud.
    to_come = (plan.stages - read) * 2 * math.log(min(plan.stage_lengths)) * variance
    may_clear = is_below_screen | (loudest + to_come <= faintest(plan.stages, 1))
    return state._replace(
        stage=read,
        is_cleared=state.is_cleared | (is_open & is_faint),
        is_open=is_open & ~is_faint & may_clear & ~is_last,
    )
