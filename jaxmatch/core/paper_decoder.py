"""The paper's decoder: Algorithm 1 (peeling) and Algorithm 2 (the singleton decoder).

Each match adds about 1 to the zero-shift branch of its bins, so that value counts a bin's matches:
none (a zero-ton), one (a singleton), two (a double-ton) or more (a multi-ton). If a share `eta` of
a match's symbols may differ, the three thresholds between those classes are

    (1 - 2 eta) / 2,    (3 - 4 eta) / 2,    (5 - 6 eta) / 2.

A singleton's phases across the branches tell which of its positions holds the match. That match is
then peeled: subtracted, at height `1 - eta`, from its bins in all stages. This turns other bins
into singletons, and so on until none is left.

Since it classes a bin by one branch and locates a match within one stage, this decoder needs a
sketch several times larger than `coherent_decoder` does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmatch.backend import meshes
from jaxmatch.core import bins as ops
from jaxmatch.core import budget
from jaxmatch.core.bins import Bins
from jaxmatch.core.results import Matches, capacity_for, first_status, strongest
from jaxmatch.errors import InputError

ZEROTON, SINGLETON, DOUBLETON, MULTITON = range(4)


class _PaperState(NamedTuple):
    """The state of the peeling loop."""

    bins: Bins  # What is left after peeling.
    classes: jax.Array  # `classify(bins)`.
    positions: jax.Array  # int32 (capacity,): the matches found so far.
    peeled: jax.Array  # How many of `positions` are in use.
    steps: jax.Array


def classify(bins: Bins) -> jax.Array:
    """Return each bin's class, from ZEROTON to MULTITON, as int32 `(stages, longest stage)`."""
    eta = _mismatch_rate(bins)
    thresholds = ((1 - 2 * eta) / 2, (3 - 4 * eta) / 2, (5 - 6 * eta) / 2)
    above = [bins.values[:, 0].real > threshold for threshold in thresholds]
    return jnp.stack(above).sum(axis=0, dtype=jnp.int32)


def decode_singleton(bins: Bins, stage: jax.Array, column: jax.Array, lead: int) -> jax.Array:
    """Return the position whose phases correlate best with a bin (Algorithm 2), an int32 scalar.

    The bin is `column` of `stage`. The position may lie less than `lead` before the block's start.
    """
    # The paper's correlation weights all branches alike. The zero shift adds the same to every
    # position of a bin, so any weight on it ranks them in the same order.
    candidates = ops.best_positions(bins, stage, column, 1, lead)[0]
    # Where phases repeat within the block, positions tie; only the other stages tell them apart.
    scores = ops.combine(bins, ops.stage_estimates(bins, candidates))
    inside = (candidates > -lead) & (candidates < bins.plan.length)
    return candidates[ops.argmax(jnp.where(inside, scores, -jnp.inf))]


def decode(bins: Bins, max_matches: int, query_length: int) -> Matches:
    """Find the matches by peeling singletons until none is left (Algorithm 1)."""
    if bins.is_complex:
        raise InputError('decoder="paper" needs real data: it relies on peaks being positive')
    plan = bins.plan
    eta = _mismatch_rate(bins)
    capacity = capacity_for(max_matches)
    slots = jnp.arange(capacity, dtype=jnp.int32)
    height = jnp.full(1, 1 - eta, bins.real_dtype)

    def unfinished(state: _PaperState) -> jax.Array:
        return (state.classes == SINGLETON).any() & (state.steps < capacity)

    def step(state: _PaperState) -> _PaperState:
        stage, column = jnp.divmod(ops.argmax(state.classes == SINGLETON), state.classes.shape[1])
        position = decode_singleton(state.bins, stage, column, query_length)
        classes = state.classes[ops.bins_of_position(plan, position)]
        # Approximate heights are only estimates, so their errors must not pile up in a multi-ton.
        stages = None if eta == 0 else (classes == SINGLETON) | (classes == DOUBLETON)
        rest = ops.peel(state.bins, position[None], height, stages)
        is_new = ~((state.positions == position) & (slots < state.peeled)).any()
        return _PaperState(
            bins=rest,
            classes=classify(rest),
            positions=state.positions.at[state.peeled].set(position),
            peeled=state.peeled + is_new.astype(jnp.int32),
            steps=state.steps + 1,
        )

    start = _PaperState(
        bins=bins,
        classes=classify(bins),
        positions=jnp.zeros_like(slots),
        peeled=jnp.int32(0),
        steps=jnp.int32(0),
    )
    state = meshes.while_loop(unfinished, step, start)
    inside = (state.positions >= 0) & (state.positions <= plan.length - query_length)
    accepted = inside & (slots < state.peeled)
    status = first_status(
        noisy=_is_noisy(state.bins),
        overflow=accepted.sum(dtype=jnp.int32) > max_matches,
        crowded=(state.classes != ZEROTON).any(),
    )
    scores = ops.combine(bins, ops.stage_estimates(bins, state.positions))
    return strongest(state.positions, scores, accepted, status, max_matches)


def _mismatch_rate(bins: Bins) -> float:
    """Return the paper's eta: the share of ±1 symbols that differ in the weakest match."""
    return (1 - bins.plan.min_score) / 2


def _is_noisy(bins: Bins) -> jax.Array:
    """Return whether noise alone would take about one bin or more across the lowest threshold."""
    bin_count = sum(bins.plan.stage_lengths)
    noise = jnp.sqrt((bins.values[:, 0].real ** 2).sum() / bin_count)
    return ~(bins.plan.min_score / 2 >= budget.upper_quantile(1 / bin_count) * noise)
