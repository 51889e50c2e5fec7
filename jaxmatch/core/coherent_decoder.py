"""The default decoder: each position is judged on all stages and branches at once.

Take the loudest bin, and score its positions coherently. If the best stands out, peel it: subtract
it from its bin in every stage. Repeat until no bin is loud. A ghost is a false peak at a position
whose bins hold other matches. Fitting all heights together brings ghosts to about zero, and what
stays above the threshold is accepted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmatch.backend import meshes
from jaxmatch.backend.magnitude import squared
from jaxmatch.core import bins as ops
from jaxmatch.core.bins import Bins
from jaxmatch.core.plan import has_screening_stage
from jaxmatch.core.results import Matches, capacity_for, first_status, strongest
from jaxmatch.core.thresholds import Target, Thresholds, thresholds

_AGREEMENT_SIGMAS = 3.0
"""How far a position's loudest stage may count above its second, in sigmas of one stage. Less clips
true peaks (benchmarks/calibration.py), and more peels positions that only share one loud bin."""

_SIDELOBE_SIGMAS = 3.0
"""Sigmas above which a peak's neighbour is peeled with it. Lower subtracts noise as if it were a
sidelobe, and higher leaves sidelobes behind to be found as peaks."""

_TROUGH_WEIGHT = 0.5
"""The weight of a negative lobe in choosing a peak's centre, when only positive scores count. Below
1 the main lobe beats its troughs, and above 0 an inverted copy is still peeled at its centre."""

_RETRY_NOISE_RATIO = 1.1
"""The factor by which the noise must fall before a bin that gave no peak is examined again. Nearer
to 1, every peel repeats that work; higher, weak matches stay hidden behind strong ones."""

_ROWS_FOR_EACH_SCORED = 4
"""One in this many of a bin's rows is scored in all stages: those whose phases fit it best. Scoring
more takes longer; scoring fewer drops the true row of a noisy or shared bin."""

_FEWEST_ROWS = 8
"""The fewest rows scored in a bin that has so many, since a short period's share is too few."""

_FEWEST_VETTED_ROWS = 5
"""The same for a bin that is only vetted, which is most of the work where many are loud by chance.
A match has another chance in each stage."""

_QUEUE_LENGTH = 16
"""Bins queued by one ranking, which reads all bins. A shorter queue needs more rankings, and the
rest of a longer one is wasted, since it is emptied whenever a peak is peeled."""

_VETTED_FROM_BINS = 2**13
"""From this many bins in a block, so many are loud by chance that they are tried in batches, by
`_vet_bins`. A smaller plan would only pay for the batch. benchmarks/audio.py has such large
plans."""

_VETTED_AT_ONCE = 96
"""Bins in such a batch. More need fewer rankings, and waste more work where few bins are loud."""

_GROUP_BINS = 16
"""Adjacent bins whose maximum is ranked first, so that `top_k` sees that many times fewer
values."""

_SIDELOBE_SHARE = 0.9
"""The share of the peeling threshold that keeps a vetted bin in the queue, since its best position
may be the sidelobe of a higher peak. Lower queues more bins in vain."""

_STRONG_SIGMAS = 7.0
"""A vetted peak this high is peeled even if it cannot be accepted, since it may hide a match.
Music has a few of 5 sigmas in every block, and peeling them would double a search's time."""

_REFIT_SWEEPS = 16
"""The most passes over the peeled positions in a refit. It bounds the time where peaks share so
many bins that their heights converge slowly."""

_SETTLED_SIGMAS = 0.1
"""Sigmas. The refit ends when no height moves by this much, which is small beside its own error."""

_SHOWN_SIGMAS, _LOCATED_SIGMAS = 2.2, 5.0
"""A peak may be misplaced if the screening stage has it within this many of its own sigmas of the
floor, and the other stages have it under this many of theirs. At the least margin that is vouched
for, noise misplaces 8 matches in a million; each test lets through under a 20th of those."""

_STEPS_A_PEAK, _BINS_A_STEP = 3, 32
"""The decoder examines at most this many bins for each peak that it has room for, plus one in this
many of all bins for those loud by chance. That bounds its time; a block that needs more is
CROWDED."""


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


def peel_all(bins: Bins, target: Target, max_matches: int, lead: int, spread: int) -> Peaks:
    """Turn loud bins into positions.

    Args:
        bins: Of one block.
        target: What to look for.
        max_matches: With more, the status is OVERFLOW.
        lead: How far before the block a peak can lie: a copy cut by the block's start makes one.
        spread: How far to either side a peak's own sidelobes reach, in the bins' strides; 0 for a
            white query.
    """
    capacity, lead = capacity_for(max_matches), lead // bins.unit
    most_steps = _STEPS_A_PEAK * capacity + sum(bins.plan.stage_lengths) // _BINS_A_STEP

    def has_room(state: _PeelingState) -> jax.Array:
        return (state.peeled < capacity) & (state.steps < most_steps)

    def has_queue(state: _PeelingState) -> jax.Array:
        return (state.queue[0] >= 0) & has_room(state)

    def unfinished(state: _PeelingState) -> jax.Array:
        return state.has_unranked & has_room(state)

    def step(state: _PeelingState) -> _PeelingState:
        # A bin examined in vain changes nothing, so one ranking serves until something is peeled.
        state = _rank_bins(state, target, lead)
        return meshes.while_loop(has_queue, lambda s: _examine(s, target, lead, spread), state)

    state = meshes.while_loop(unfinished, step, _init(bins, capacity))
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
    return state._replace(noise=noise, queue=queue, has_unranked=loudest.min() > 0)


def _vet_bins(
    state: _PeelingState, energies: jax.Array, target: Target, lead: int
) -> _PeelingState:
    """Score the loudest bins in one batch, queue the promising ones, and mark the rest as tried."""
    # The k loudest bins all lie in the k groups with the highest maxima.
    groups = jnp.pad(energies, (0, -energies.size % _GROUP_BINS)).reshape(-1, _GROUP_BINS)
    best_groups = lax.top_k(groups.max(axis=1), _VETTED_AT_ONCE)[1]
    loudest, places = lax.top_k(groups[best_groups].ravel(), _VETTED_AT_ONCE)
    places = best_groups[places // _GROUP_BINS] * _GROUP_BINS + places % _GROUP_BINS
    heights = jax.vmap(lambda place: _best_in_bin(state, place, lead, _FEWEST_VETTED_ROWS)[1])(
        places
    )
    limits, heights = _thresholds(state.bins, target, state.noise), jnp.abs(heights)
    # A peak too weak to accept can only grow if a stronger one is peeled.
    strong = jnp.minimum(_SIDELOBE_SHARE * limits.accept, _STRONG_SIGMAS * state.noise)
    has_strong = (state.peeled > 0) | (jnp.where(loudest > 0, heights, 0).max() > strong)
    is_promising = has_strong & (heights > _SIDELOBE_SHARE * limits.peel)
    is_vain = (loudest > 0) & ~is_promising
    tried_at = state.tried_at.ravel().at[places].min(jnp.where(is_vain, state.noise, jnp.inf))
    queued, order = lax.top_k(jnp.where(is_promising, loudest, 0), _QUEUE_LENGTH)
    return state._replace(
        tried_at=tried_at.reshape(state.tried_at.shape),
        queue=jnp.where(queued > 0, places[order], -1),
        # Not `loudest[-1]`: on CPU, a top_k whose result is sliced becomes a full sort.
        has_unranked=(loudest.min() > 0) | (queued.min() > 0),
        steps=state.steps + is_vain.sum(dtype=jnp.int32),
    )


def _best_in_bin(
    state: _PeelingState, place: jax.Array, lead: int, fewest_rows: int
) -> tuple[jax.Array, jax.Array]:
    """The position that scores highest in the bin of this flat index, and its height."""
    bins, plan, width = state.bins, state.bins.plan, np.int32(state.tried_at.shape[1])
    stage, column = lax.div(place, width), lax.rem(place, width)
    row_count = max(min(plan.periods) // _ROWS_FOR_EACH_SCORED, min(*plan.periods, fewest_rows))
    candidates = ops.best_positions(bins, stage, column, row_count, lead).ravel()
    heights = _agreed_heights(bins, candidates, state.noise)
    inside = (candidates > -lead) & (candidates < plan.length)
    best = ops.argmax(jnp.where(inside, jnp.abs(heights), 0))
    return candidates[best], heights[best]


def _examine(state: _PeelingState, target: Target, lead: int, spread: int) -> _PeelingState:
    """Peel the best position of the next bin, or mark that bin as tried."""
    bins, plan = state.bins, state.bins.plan
    position, height = _best_in_bin(state, state.queue[0], lead, _FEWEST_ROWS)
    lobes, lobe_heights = position[None], height[None]
    if spread:
        lobes = position + bins.stride * jnp.arange(-spread, spread + 1, dtype=jnp.int32)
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
        has_unranked=state.has_unranked | found,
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
    fit = meshes.while_loop(unsettled, refit_one, start)
    return state._replace(bins=fit.bins, heights=fit.heights)


def _conclude(state: _PeelingState, target: Target, max_matches: int) -> Peaks:
    """Judge the peeled peaks, and the block's status, by the noise that is left."""
    energies = ops.energies(state.bins)
    noise = ops.noise(state.bins, energies)
    final = _thresholds(state.bins, target, noise)
    scores = jnp.abs(state.heights) if state.bins.is_complex else state.heights
    positions = state.positions * state.bins.unit
    accepted = (
        (jnp.where(target.either_sign, jnp.abs(scores), scores) > final.accept)
        & (jnp.arange(scores.size, dtype=jnp.int32) < state.peeled)
        & (positions >= target.first)
        & (positions <= target.last)
    )
    is_crowded = (state.queue[0] >= 0) | state.has_unranked | (energies > final.unexplained).any()
    if has_screening_stage(state.bins.plan):
        is_crowded |= (accepted & _may_be_misplaced(state, target, noise)).any()
    overflow = accepted.sum(dtype=jnp.int32) > max_matches
    status = first_status(noisy=final.noisy, overflow=overflow, crowded=is_crowded)
    return Peaks(positions, scores, accepted, status, noise)


def _may_be_misplaced(state: _PeelingState, target: Target, noise: jax.Array) -> jax.Array:
    """bool `(capacity,)`: the peaks that a screening stage shows and the others barely confirm.

    That stage cannot tell apart positions a span apart. If the others are unlucky at a match, noise
    can make one of those positions win.
    """
    share = float(state.bins.stage_shares[0])
    # The heights are fitted, so what one stage has over a height, the others lack.
    surplus = ops.stage_estimates(state.bins, state.positions)[0]
    first, others = state.heights + surplus, state.heights - surplus * (share / (1 - share))
    is_high = jnp.abs(first) > target.floor - _SHOWN_SIGMAS * noise / share**0.5
    return is_high & (jnp.abs(others) < _LOCATED_SIGMAS * noise / (1 - share) ** 0.5)
