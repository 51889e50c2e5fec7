"""The default decoder: each position is judged on all stages and branches at once.

Take the loudest bin, score every position in it coherently, peel the best at its estimated height
if it stands out, and repeat until no bin passes the screen. Then fit the heights together, which
sinks any ghost that was made of other matches' bins, and accept those above the threshold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmatch.core import bins as ops
from jaxmatch.core.bins import Bins
from jaxmatch.core.magnitude import squared
from jaxmatch.core.results import Matches, first_status, strongest
from jaxmatch.core.thresholds import Target, Thresholds, thresholds

_AGREEMENT_SIGMAS = 3.0
_SIDELOBE_SIGMAS = 3.0
_TROUGH_WEIGHT = 0.5
_RETRY_NOISE_RATIO = 1.1
_ROWS_FOR_EACH_SCORED = 4
_QUEUE_LENGTH = 16
_VETTED_FROM_BINS, _VETTED_AT_ONCE, _RUN = 2**15, 128, 16
_SIDELOBE_SHARE = 0.9
_REFIT_SWEEPS = 16
_SETTLED_SIGMAS = 0.1


class _Refit(NamedTuple):
    bins: Bins
    heights: jax.Array
    turns: jax.Array
    settled: jax.Array  # How many positions in a row have hardly moved.


class _PeelingState(NamedTuple):
    bins: Bins  # What is left after peeling.
    tried_at: jax.Array  # For each bin, the noise when it was examined in vain; else infinity.
    noise: jax.Array
    queue: jax.Array  # Flat indices of the bins to examine, loudest first; then -1.
    positions: jax.Array
    heights: jax.Array
    peeled: jax.Array  # How many of `positions` are in use.
    steps: jax.Array
    has_unranked: jax.Array  # Whether loud bins may remain though the queue is empty.


class Peaks(NamedTuple):
    """All that was peeled, in no order.

    Attributes:
        positions: int32 `(capacity,)`.
        scores: float `(capacity,)`: their heights, or for complex data the magnitudes.
        accepted: bool `(capacity,)`: which are matches.
        status: An int32 scalar that compares with `Status`.
        noise: One sigma of what is left.
    """

    positions: jax.Array
    scores: jax.Array
    accepted: jax.Array
    status: jax.Array
    noise: jax.Array


def decode(bins: Bins, target: Target, max_matches: int, lead: int) -> Matches:
    """The strongest of what `peel_all` accepts, by rising position."""
    positions, scores, accepted, status, _ = peel_all(bins, target, max_matches, lead, 0)
    return strongest(positions, scores, accepted, status, max_matches)


def capacity_for(max_matches: int) -> int:
    """How many peaks may be peeled, since some are ghosts or lie outside the block."""
    return 2 * max_matches + 16


def peel_all(bins: Bins, target: Target, max_matches: int, lead: int, spread: int) -> Peaks:
    """Turn loud bins into positions.

    Args:
        bins: Of one block.
        target: What to look for.
        max_matches: With more, the status is OVERFLOW.
        lead: How far before the block a peak can lie: a copy cut by the block's start makes one.
        spread: How far to either side a peak's own sidelobes reach; 0 for a white query.
    """
    capacity = capacity_for(max_matches)
    most_steps = 3 * capacity + sum(bins.plan.stage_lengths) // 32

    def has_room(state: _PeelingState) -> jax.Array:
        return (state.peeled < capacity) & (state.steps < most_steps)

    def has_queue(state: _PeelingState) -> jax.Array:
        return (state.queue[0] >= 0) & has_room(state)

    def unfinished(state: _PeelingState) -> jax.Array:
        return ((state.queue[0] >= 0) | state.has_unranked) & has_room(state)

    def step(state: _PeelingState) -> _PeelingState:
        # A bin examined in vain changes nothing, so one ranking serves until something is peeled.
        state = lax.while_loop(has_queue, lambda s: _examine(s, target, lead, spread), state)
        return _rank_bins(state, target, lead)

    state = lax.while_loop(unfinished, step, _init(bins, capacity))
    return _conclude(_refit(state), target, max_matches)


def _thresholds(bins: Bins, target: Target, noise: jax.Array) -> Thresholds:
    return thresholds(bins.plan, bins.is_complex, target, noise)


def _init(bins: Bins, capacity: int) -> _PeelingState:
    return _PeelingState(
        bins=bins,
        tried_at=jnp.full(bins.values[:, 0].shape, jnp.inf, bins.real_dtype),
        noise=jnp.zeros((), bins.real_dtype),
        queue=jnp.full(_QUEUE_LENGTH, -1, jnp.int32),
        positions=jnp.zeros(capacity, jnp.int32),
        heights=jnp.zeros(capacity, bins.values.dtype if bins.is_complex else bins.real_dtype),
        peeled=jnp.int32(0),
        steps=jnp.int32(0),
        has_unranked=jnp.bool_(True),
    )


def _rank_bins(state: _PeelingState, target: Target, lead: int) -> _PeelingState:
    """Measure the noise anew, and queue the loudest bins that are still worth examining."""
    energies = ops.energies(state.bins)
    noise = ops.noise(state.bins, energies)
    # Peeling many matches lowers the noise, and with it the bar that a bin failed to clear.
    untried = state.tried_at > _RETRY_NOISE_RATIO * noise
    open_energies = jnp.where(
        untried & (energies > _thresholds(state.bins, target, noise).screen), energies, 0
    )
    if energies.size >= _VETTED_FROM_BINS:
        return _vet_bins(state._replace(noise=noise), open_energies.ravel(), target, lead)
    padded = jnp.pad(open_energies.ravel(), (0, max(_QUEUE_LENGTH - energies.size, 0)))
    loudest, places = lax.top_k(padded, _QUEUE_LENGTH)
    queue = jnp.where(loudest > 0, places, -1)
    return state._replace(noise=noise, queue=queue, has_unranked=jnp.bool_(False))


def _vet_bins(
    state: _PeelingState, energies: jax.Array, target: Target, lead: int
) -> _PeelingState:
    """Of many bins, hundreds are loud by chance. Try the loudest at once, and queue the rest."""
    # The loudest bins all lie in the runs whose own loudest are.
    runs = jnp.pad(energies, (0, -energies.size % _RUN)).reshape(-1, _RUN)
    best_runs = lax.top_k(runs.max(axis=1), _VETTED_AT_ONCE)[1]
    loudest, places = lax.top_k(runs[best_runs].ravel(), _VETTED_AT_ONCE)
    places = best_runs[places // _RUN] * _RUN + places % _RUN
    heights = jax.vmap(lambda place: _best_in_bin(state, place, lead)[1])(places)
    # A little below the bar may be a sidelobe of a peak that clears it.
    is_promising = (
        jnp.abs(heights) > _SIDELOBE_SHARE * _thresholds(state.bins, target, state.noise).peel
    )
    is_vain = (loudest > 0) & ~is_promising
    tried_at = state.tried_at.ravel().at[places].min(jnp.where(is_vain, state.noise, jnp.inf))
    queued, order = lax.top_k(jnp.where(is_promising, loudest, 0), _QUEUE_LENGTH)
    return state._replace(
        tried_at=tried_at.reshape(state.tried_at.shape),
        queue=jnp.where(queued > 0, places[order], -1),
        # On CPU, a slice of `top_k`'s result would turn it into a whole sort.
        has_unranked=loudest.min() > 0,
        steps=state.steps + is_vain.sum(dtype=jnp.int32),
    )


def _best_in_bin(state: _PeelingState, place: jax.Array, lead: int) -> tuple[jax.Array, jax.Array]:
    """The position that scores highest in the bin of this flat index, and its height."""
    bins, plan, width = state.bins, state.bins.plan, np.int32(state.tried_at.shape[1])
    stage, column = lax.div(place, width), lax.rem(place, width)
    row_count = max(min(plan.periods) // _ROWS_FOR_EACH_SCORED, min(*plan.periods, 8))
    candidates = ops.best_positions(bins, stage, column, row_count, lead).ravel()
    heights = _agreed_heights(bins, candidates, state.noise)
    inside = (candidates > -lead) & (candidates < plan.length)
    best = ops.argmax(jnp.where(inside, jnp.abs(heights), 0))
    return candidates[best], heights[best]


def _examine(state: _PeelingState, target: Target, lead: int, spread: int) -> _PeelingState:
    """Peel the best position of the next bin, or mark that bin as tried."""
    bins, plan = state.bins, state.bins.plan
    position, height = _best_in_bin(state, state.queue[0], lead)
    lobes, lobe_heights = position[None], height[None]
    if spread:
        lobes = position + jnp.arange(-spread, spread + 1, dtype=jnp.int32)
        lobe_heights = _agreed_heights(bins, lobes, state.noise)
        stands_out = jnp.abs(lobe_heights) > _SIDELOBE_SIGMAS * state.noise
        lobe_heights = jnp.where(stands_out, lobe_heights, 0)
        # A narrowband peak has troughs beside it that noise can make the deeper.
        counts_less = (
            False if bins.is_complex else (lobe_heights < 0) & ~jnp.bool_(target.either_sign)
        )
        top = ops.argmax(
            jnp.abs(lobe_heights)
            * jnp.where(counts_less, _TROUGH_WEIGHT, 1).astype(bins.real_dtype)
        )
        position, height = lobes[top], lobe_heights[top]
    found = jnp.abs(height) > _thresholds(bins, target, state.noise).peel

    # A position can come up again once a match that shared its bin is gone.
    slots = jnp.arange(state.positions.size, dtype=jnp.int32)
    earlier = (state.positions == position) & (slots < state.peeled)
    slot = jnp.where(earlier.any(), ops.argmax(earlier), state.peeled)
    changed = ops.bins_of_position(plan, position)
    tried_at = state.tried_at.ravel().at[state.queue[0]].set(state.noise)
    tried_at = tried_at.reshape(state.tried_at.shape)
    tried_at = tried_at.at[changed].max(jnp.where(found, jnp.inf, jnp.zeros_like(state.noise)))
    return state._replace(
        bins=ops.peel(bins, lobes, jnp.where(found, lobe_heights, 0)),
        tried_at=tried_at,
        queue=jnp.where(found, -1, jnp.roll(state.queue, -1).at[-1].set(-1)),
        positions=state.positions.at[slot].set(position),
        heights=state.heights.at[slot].add(jnp.where(found, height, 0)),
        peeled=state.peeled + (found & ~earlier.any()).astype(jnp.int32),
        steps=state.steps + 1,
    )


def _agreed_heights(bins: Bins, positions: jax.Array, noise: jax.Array) -> jax.Array:
    """Coherent scores in which the loudest stage may not count for much more than the next.

    A real peak is as high in every stage. A position that only shares a loud bin is not.
    """
    estimates = ops.stage_estimates(bins, positions)
    powers = [squared(estimate) for estimate in estimates]
    loudest, next_loudest = powers[0], jnp.zeros_like(powers[0])
    for power in powers[1:]:
        next_loudest = jnp.maximum(next_loudest, jnp.minimum(loudest, power))
        loudest = jnp.maximum(loudest, power)
    cap = jnp.sqrt(next_loudest) + _AGREEMENT_SIGMAS * bins.plan.stages**0.5 * noise
    shrink = jnp.where(loudest > cap**2, cap * lax.rsqrt(loudest), 1)
    capped = [
        estimate * jnp.where(power > next_loudest, shrink, 1).astype(estimate.dtype)
        for estimate, power in zip(estimates, powers, strict=True)
    ]
    return ops.combine(bins, capped)


def _refit(state: _PeelingState) -> _PeelingState:
    """Approach the least-squares heights of all peeled positions, one position at a time."""

    def unsettled(fit: _Refit) -> jax.Array:
        return (fit.settled < state.peeled) & (fit.turns < _REFIT_SWEEPS * state.peeled)

    def refit_one(fit: _Refit) -> _Refit:
        slot = lax.rem(fit.turns, state.peeled)
        position = state.positions[slot][None]
        change = ops.combine(fit.bins, ops.stage_estimates(fit.bins, position))
        is_small = jnp.abs(change[0]) < _SETTLED_SIGMAS * state.noise
        return _Refit(
            bins=ops.peel(fit.bins, position, change),
            heights=fit.heights.at[slot].add(change[0]),
            turns=fit.turns + 1,
            settled=jnp.where(is_small, fit.settled + 1, 0),
        )

    start = _Refit(state.bins, state.heights, jnp.int32(0), jnp.int32(0))
    fit = lax.while_loop(unsettled, refit_one, start)
    return state._replace(bins=fit.bins, heights=fit.heights)


def _conclude(state: _PeelingState, target: Target, max_matches: int) -> Peaks:
    energies = ops.energies(state.bins)
    noise = ops.noise(state.bins, energies)
    final = _thresholds(state.bins, target, noise)
    scores = jnp.abs(state.heights) if state.bins.is_complex else state.heights
    accepted = (
        (jnp.where(target.either_sign, jnp.abs(scores), scores) > final.accept)
        & (jnp.arange(scores.size, dtype=jnp.int32) < state.peeled)
        & (state.positions >= target.first)
        & (state.positions <= target.last)
    )
    status = first_status(
        noisy=final.noisy,
        overflow=accepted.sum(dtype=jnp.int32) > max_matches,
        crowded=(state.queue[0] >= 0) | state.has_unranked | (energies > final.unexplained).any(),
    )
    return Peaks(state.positions, scores, accepted, status, noise)
