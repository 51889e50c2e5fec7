"""The default decoder: each position is judged on all stages and branches at once.

A position's coherent score is the weighted mean of its bins, with its own phases undone:

    score[p] = sum over stages and branches of weight * conj(phase of p) * (bin of p)

A bin is active if its energy is above the noise threshold. Take the strongest active bin, and score
its positions coherently. If the best stands out, peel it: subtract it from its bin in every stage.
Repeat until no bin is active. A spurious peak can appear at a position whose bins all hold other
matches. Fitting all heights together brings spurious peaks to about zero, and what stays above the
threshold is accepted.

Ranking reads every bin, so one ranking fills a queue of bins to examine. In a large plan many bins
are active by chance, so they are vetted before they are queued: scored roughly, in one batch.

A height is an estimated score, and a sigma is its standard deviation, measured from the bins.
"""

import dataclasses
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


@dataclasses.dataclass(frozen=True)
class _PeelingTuning:
    """The decoder's tuning values."""

    agreement_sigmas: float = 3.0
    """How far a position's strongest stage may count above its second, in sigmas of one stage. Less
    clips true peaks (benchmarks/calibration.py), and more peels positions that only share one
    active bin."""

    sidelobe_sigmas: float = 3.0
    """Sigmas above which a peak's neighbour is peeled with it. Lower subtracts noise as if it were
    a sidelobe, and higher leaves sidelobes behind to be found as peaks."""

    trough_weight: float = 0.5
    """The weight of a negative lobe in choosing a peak's centre, when only positive scores count.
    Below 1 the main lobe beats its troughs, and above 0 an inverted copy is still peeled at its
    centre."""

    retry_noise_ratio: float = 1.1
    """The factor by which the noise must fall before a bin that gave no peak is examined again.
    Nearer to 1, every peel repeats that work; higher, weak matches stay hidden behind strong
    ones."""

    rows_per_scored_row: int = 4
    """One in this many of a bin's rows is scored in all stages: those whose phases fit it best.
    Scoring more takes longer; scoring fewer drops the true row of a noisy or shared bin."""

    min_scored_rows: int = 8
    """Rows scored in a bin, if it has so many, when a short period's share would be fewer."""

    min_vetted_rows: int = 5
    """Rows scored, at least, in a bin that is only vetted. That is most of the work where many
    bins are active by chance, and a match has another chance in each stage."""

    queue_length: int = 16
    """Bins queued by one ranking. A shorter queue needs more rankings, and the rest of a longer
    one is wasted, since it is emptied whenever a peak is peeled."""

    min_bins_to_vet: int = 2**13
    """Bins in a block from which so many are active by chance that they are vetted. A smaller plan
    would only pay for the batch. benchmarks/audio.py has such large plans."""

    vetting_batch_size: int = 96
    """Bins vetted at once. More need fewer rankings, and waste more work where few are active."""

    bins_per_group: int = 16
    """Adjacent bins whose maximum is ranked first when vetting, so that `top_k` sees that many
    times fewer values."""

    sidelobe_share: float = 0.9
    """The share of a threshold that a vetted bin's best position must reach, since it may be the
    sidelobe of a higher peak. Lower queues more bins in vain."""

    strong_sigmas: float = 7.0
    """Sigmas from which a vetted peak is peeled even if it cannot be accepted, since it may hide a
    match. Music has a few of 5 sigmas in every block, and peeling them would double a search's
    time."""

    max_refit_sweeps: int = 16
    """Passes over the peeled positions in a refit. It bounds the time where peaks share so many
    bins that their heights converge slowly."""

    settled_sigmas: float = 0.1
    """The refit ends when no height moves by this many sigmas, which is small beside its error."""

    shown_sigmas: float = 2.2
    """A screening stage shows a peak if its estimate is less than this many of its own sigmas
    below the floor. See `_may_be_misplaced`."""

    confirmed_sigmas: float = 5.0
    """The other stages confirm a peak if their estimate is at least this many of their sigmas. At
    the least margin at which a block is not noisy, noise misplaces 8 matches in a million. This
    test and that of `shown_sigmas` each let through under a 20th of those."""

    steps_per_peak: int = 3
    """Bins that may be examined for each peak that there is room for. With `bins_per_extra_step`
    this bounds the decoder's time; a block that needs more is CROWDED."""

    bins_per_extra_step: int = 32
    """One more bin may be examined for every this many in the block, since some are active by
    chance."""


_TUNING = _PeelingTuning()


class _Refit(NamedTuple):
    """The state of the loop that refits the heights."""

    bins: Bins  # What is left after subtracting the peaks at `heights`.
    heights: jax.Array
    updates: jax.Array  # How many times a height has been updated.
    settled: jax.Array  # How many consecutive updates have hardly changed a height.


class _PeelingState(NamedTuple):
    """The state of the peeling loop."""

    bins: Bins  # What is left after peeling.
    tried_at: jax.Array  # For each bin, the noise when it was examined in vain; else infinity.
    noise: jax.Array  # One sigma, as measured at the last ranking.
    queue: jax.Array  # Flat indices of the bins to examine, strongest first; then -1.
    positions: jax.Array  # int32 (capacity,): the peaks peeled so far.
    heights: jax.Array  # (capacity,): how much was subtracted at each.
    peeled: jax.Array  # How many of `positions` are in use.
    steps: jax.Array  # How many bins have been examined.
    has_unranked: jax.Array  # Whether active bins may remain though the queue is empty.


class Peaks(NamedTuple):
    """All the peaks that were peeled from one block, in no order.

    Attributes:
        positions: int32 `(capacity,)`.
        scores: float `(capacity,)`: their heights, or for complex data the magnitudes.
        accepted: bool `(capacity,)`: which are matches.
        status: An int32 scalar that compares with `Status`.
        noise: One sigma, measured after peeling.
    """

    positions: jax.Array
    scores: jax.Array
    accepted: jax.Array
    status: jax.Array
    noise: jax.Array


def decode(bins: Bins, target: Target, max_matches: int, lead: int) -> Matches:
    """Return the strongest matches that `peel_all` finds for a white query, by rising position."""
    peaks = peel_all(bins, target, max_matches, lead, spread=0)
    return strongest(peaks.positions, peaks.scores, peaks.accepted, peaks.status, max_matches)


def peel_all(bins: Bins, target: Target, max_matches: int, lead: int, spread: int) -> Peaks:
    """Peel peaks until no bin is active, refit their heights, and say which are matches.

    Args:
        bins: The bins of one block.
        target: What to look for.
        max_matches: If more peaks are accepted, the status is OVERFLOW.
        lead: How many samples before the block a peak can lie. A copy that is cut by the block's
            start makes such a peak.
        spread: How far to either side a peak's own sidelobes reach, in steps of `bins.stride`; 0
            for a white query.
    """
    capacity = capacity_for(max_matches)
    lead = lead // bins.unit
    extra_steps = sum(bins.plan.stage_lengths) // _TUNING.bins_per_extra_step
    max_steps = _TUNING.steps_per_peak * capacity + extra_steps

    def has_room(state: _PeelingState) -> jax.Array:
        return (state.peeled < capacity) & (state.steps < max_steps)

    def has_queue(state: _PeelingState) -> jax.Array:
        return (state.queue[0] >= 0) & has_room(state)

    def unfinished(state: _PeelingState) -> jax.Array:
        return state.has_unranked & has_room(state)

    def step(state: _PeelingState) -> _PeelingState:
        # A bin examined in vain changes nothing, so one ranking serves until something is peeled.
        state = _rank_bins(state, target, lead)
        return meshes.while_loop(has_queue, lambda s: _examine(s, target, lead, spread), state)

    state = meshes.while_loop(unfinished, step, _initial_state(bins, capacity))
    return _conclude(_refit(state), target, max_matches)


def _thresholds(bins: Bins, target: Target, noise: jax.Array) -> Thresholds:
    return thresholds(bins.plan, bins.is_complex, target, noise)


def _initial_state(bins: Bins, capacity: int) -> _PeelingState:
    return _PeelingState(
        bins=bins,
        tried_at=jnp.full(bins.values[:, 0].shape, jnp.inf, bins.real_dtype),
        noise=jnp.zeros((), bins.real_dtype),
        queue=jnp.full(_TUNING.queue_length, -1, jnp.int32),
        positions=jnp.zeros(capacity, jnp.int32),
        heights=jnp.zeros(capacity, bins.values.dtype if bins.is_complex else bins.real_dtype),
        peeled=jnp.int32(0),
        steps=jnp.int32(0),
        has_unranked=jnp.bool_(True),
    )


def _rank_bins(state: _PeelingState, target: Target, lead: int) -> _PeelingState:
    """Measure the noise anew, and queue the strongest active bins that are worth examining."""
    energies = ops.energies(state.bins)
    noise = ops.noise(state.bins, energies)
    # Peeling many matches lowers the noise, and with it the bar that a bin failed to clear.
    is_untried = state.tried_at > _TUNING.retry_noise_ratio * noise
    is_active = energies > _thresholds(state.bins, target, noise).screen
    open_energies = jnp.where(is_untried & is_active, energies, 0).ravel()
    if energies.size >= _TUNING.min_bins_to_vet:
        return _vet_bins(state._replace(noise=noise), open_energies, target, lead)
    padded = jnp.pad(open_energies, (0, max(_TUNING.queue_length - energies.size, 0)))
    top_energies, indices = lax.top_k(padded, _TUNING.queue_length)
    queue = jnp.where(top_energies > 0, indices, -1)
    return state._replace(noise=noise, queue=queue, has_unranked=top_energies.min() > 0)


def _top_bins(energies: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Return the `count` largest of many `(n,)` energies and their indices, as `top_k` does."""
    # The k strongest bins all lie in the k groups with the highest maxima.
    size = _TUNING.bins_per_group
    groups = jnp.pad(energies, (0, -energies.size % size)).reshape(-1, size)
    _, best_groups = lax.top_k(groups.max(axis=1), count)
    top_energies, indices = lax.top_k(groups[best_groups].ravel(), count)
    return top_energies, best_groups[indices // size] * size + indices % size


def _vet_bins(
    state: _PeelingState, energies: jax.Array, target: Target, lead: int
) -> _PeelingState:
    """Score the strongest bins in one batch, queue the promising ones, and mark the rest as tried.

    `energies` is flat, and zero for the bins that are not to be examined.
    """

    def best_height(index: jax.Array) -> jax.Array:
        _, height = _best_in_bin(state, index, lead, _TUNING.min_vetted_rows)
        return height

    top_energies, indices = _top_bins(energies, _TUNING.vetting_batch_size)
    heights = jax.vmap(best_height)(indices)
    limits = _thresholds(state.bins, target, state.noise)
    heights = jnp.abs(heights)
    # A peak too weak to accept can only grow if a stronger one is peeled.
    strong = jnp.minimum(
        _TUNING.sidelobe_share * limits.accept, _TUNING.strong_sigmas * state.noise
    )
    has_strong = (state.peeled > 0) | (jnp.where(top_energies > 0, heights, 0).max() > strong)
    is_promising = has_strong & (heights > _TUNING.sidelobe_share * limits.peel)
    is_rejected = (top_energies > 0) & ~is_promising
    tried_at = state.tried_at.ravel().at[indices].min(jnp.where(is_rejected, state.noise, jnp.inf))
    queued, order = lax.top_k(jnp.where(is_promising, top_energies, 0), _TUNING.queue_length)
    return state._replace(
        tried_at=tried_at.reshape(state.tried_at.shape),
        queue=jnp.where(queued > 0, indices[order], -1),
        # Not `top_energies[-1]`: on CPU, a top_k whose result is sliced becomes a full sort.
        has_unranked=(top_energies.min() > 0) | (queued.min() > 0),
        steps=state.steps + is_rejected.sum(dtype=jnp.int32),
    )


def _best_in_bin(
    state: _PeelingState, index: jax.Array, lead: int, min_rows: int
) -> tuple[jax.Array, jax.Array]:
    """Return the position with the largest coherent score in one bin, and that score.

    `index` is the bin's flat index in a `(stages, longest stage)` array. Only the rows whose phases
    fit the bin best are scored: at least `min_rows`, if a period has so many.
    """
    bins = state.bins
    width = np.int32(state.tried_at.shape[1])
    stage, column = lax.div(index, width), lax.rem(index, width)
    period = min(bins.plan.periods)
    row_count = max(period // _TUNING.rows_per_scored_row, min(period, min_rows))
    candidates = ops.best_positions(bins, stage, column, row_count, lead).ravel()
    heights = _agreed_heights(bins, candidates, state.noise)
    inside = (candidates > -lead) & (candidates < bins.plan.length)
    best = ops.argmax(jnp.where(inside, jnp.abs(heights), 0))
    return candidates[best], heights[best]


def _lobes_around(
    state: _PeelingState, position: jax.Array, spread: int
) -> tuple[jax.Array, jax.Array]:
    """Return the `2 * spread + 1` positions around a peak, and the heights to peel at them.

    A height that does not stand out from the noise is set to zero.
    """
    lobes = position + state.bins.stride * jnp.arange(-spread, spread + 1, dtype=jnp.int32)
    heights = _agreed_heights(state.bins, lobes, state.noise)
    stands_out = jnp.abs(heights) > _TUNING.sidelobe_sigmas * state.noise
    return lobes, jnp.where(stands_out, heights, 0)


def _main_lobe(bins: Bins, heights: jax.Array, target: Target) -> jax.Array:
    """Return the index of a peak's centre among the `heights` of its lobes."""
    # A narrowband peak has troughs beside it that noise can make the deeper.
    is_trough = False if bins.is_complex else (heights < 0) & ~jnp.bool_(target.either_sign)
    magnitudes = jnp.abs(heights)
    weights = jnp.where(is_trough, _TUNING.trough_weight, 1).astype(bins.real_dtype)
    return ops.argmax(magnitudes * weights)


def _examine(state: _PeelingState, target: Target, lead: int, spread: int) -> _PeelingState:
    """Peel the best position of the first queued bin, or if it is too weak, mark the bin as tried.

    Peeling changes the bins, so it empties the queue.
    """
    bins = state.bins
    position, height = _best_in_bin(state, state.queue[0], lead, _TUNING.min_scored_rows)
    lobes, lobe_heights = position[None], height[None]
    if spread:
        lobes, lobe_heights = _lobes_around(state, position, spread)
        centre = _main_lobe(bins, lobe_heights, target)
        position, height = lobes[centre], lobe_heights[centre]
    found = jnp.abs(height) > _thresholds(bins, target, state.noise).peel

    # A position can come up again once a match that shared its bin is gone.
    slots = jnp.arange(state.positions.size, dtype=jnp.int32)
    earlier = (state.positions == position) & (slots < state.peeled)
    slot = jnp.where(earlier.any(), ops.argmax(earlier), state.peeled)

    # This bin now counts as tried, but the bins that a peel changes are worth trying again.
    changed = ops.bins_of_position(bins.plan, position)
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
    """Return coherent scores at `(n,)` positions, with the strongest stage capped near the second.

    A real peak is as high in every stage. A position that only shares one active bin is not.
    """
    estimates = ops.stage_estimates(bins, positions)
    powers = [squared(estimate) for estimate in estimates]
    top_power, second_power = powers[0], jnp.zeros_like(powers[0])
    for power in powers[1:]:
        second_power = jnp.maximum(second_power, jnp.minimum(top_power, power))
        top_power = jnp.maximum(top_power, power)
    cap = jnp.sqrt(second_power) + _TUNING.agreement_sigmas * bins.plan.stages**0.5 * noise
    shrink = jnp.where(top_power > cap**2, cap * lax.rsqrt(top_power), 1)
    capped = [
        estimate * jnp.where(power > second_power, shrink, 1).astype(estimate.dtype)
        for estimate, power in zip(estimates, powers, strict=True)
    ]
    return ops.combine(bins, capped)


def _refit(state: _PeelingState) -> _PeelingState:
    """Refit the heights of all peeled positions together, by coordinate descent on least squares.

    Each update scores one position in what is left of the bins, and moves that much to its height.
    """

    def unsettled(fit: _Refit) -> jax.Array:
        return (fit.settled < state.peeled) & (
            fit.updates < _TUNING.max_refit_sweeps * state.peeled
        )

    def refit_one(fit: _Refit) -> _Refit:
        slot = lax.rem(fit.updates, state.peeled)
        position = state.positions[slot][None]
        change = ops.combine(fit.bins, ops.stage_estimates(fit.bins, position))
        is_small = jnp.abs(change[0]) < _TUNING.settled_sigmas * state.noise
        return _Refit(
            bins=ops.peel(fit.bins, position, change),
            heights=fit.heights.at[slot].add(change[0]),
            updates=fit.updates + 1,
            settled=jnp.where(is_small, fit.settled + 1, 0),
        )

    start = _Refit(state.bins, state.heights, updates=jnp.int32(0), settled=jnp.int32(0))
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
    """Flag the peaks that a screening stage shows and the other stages do not confirm.

    A screening stage is a first stage with about half of all bins. It cannot tell apart positions
    that share a bin and a phase. If the other stages are unlucky at a match, noise can make another
    of those positions win. The result is bool `(capacity,)`.
    """
    share = float(state.bins.stage_shares[0])
    # The heights are fitted, so what one stage has over a height, the others lack.
    surplus = ops.stage_estimates(state.bins, state.positions)[0]
    in_first = state.heights + surplus
    in_others = state.heights - surplus * (share / (1 - share))
    is_shown = jnp.abs(in_first) > target.floor - _TUNING.shown_sigmas * noise / share**0.5
    is_unconfirmed = jnp.abs(in_others) < _TUNING.confirmed_sigmas * noise / (1 - share) ** 0.5
    return is_shown & is_unconfirmed
