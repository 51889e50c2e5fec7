"""Bins: the correlation of data and query, aliased. Both decoders work on these arrays.

Write the scores of all positions in rows of one stage length `f`. For each branch, bin `k` is the
sum down column `k`, with each row weighted by that branch's phase for it:

    bin[branch, k] = sum over r of score[r * f + k] * row_phase[branch, r]

A position therefore lies in one bin of every stage. To estimate its score, undo its row's phase in
each of those bins and average over branches and stages. Its own score adds up coherently, and the
other positions of each bin add up as noise. The standard deviation of that estimate is one "sigma".

Row phases repeat after a period, so a stage cannot tell apart positions whose distance is a
multiple of its span, `f * period`. Branch 0 has no shift: its phases are all 1, and for real data
its bins are real.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmatch.backend.magnitude import squared
from jaxmatch.core import phases
from jaxmatch.core.decimation import decimated_plan, decimated_product, decimation
from jaxmatch.core.plan import Plan, bin_dimensions, flat_plan
from jaxmatch.core.query import checked_query, sketch_query
from jaxmatch.core.sketch import Sketch, holds_complex_data, mirrored, split_stages, stream_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bins:
    """The bins of one block.

    Attributes:
        values: complex `(stages, branches, longest stage)`, zero past each stage's own length.
        plan: The geometry, after any decimation.
        is_complex: Whether the data is complex, and so the scores too.
        unit: Stream samples per position of `plan`: the decimation factor, usually 1.
        stride: Matches lie only at multiples of this many positions.
    """

    values: jax.Array
    plan: Plan
    is_complex: bool = dataclasses.field(metadata={"static": True})
    unit: int = dataclasses.field(default=1, metadata={"static": True})
    stride: int = dataclasses.field(default=1, metadata={"static": True})

    @property
    def real_dtype(self) -> np.dtype:
        return np.finfo(self.values.dtype).dtype

    @property
    def dimensions(self) -> int:
        """The number of independent real numbers in one bin, over all its branches."""
        return bin_dimensions(self.plan.branches, self.is_complex)

    @property
    def branch_shares(self) -> list[float]:
        """Each branch's weight in its stage's estimate: its share of the bin's real numbers."""
        zero_branch_reals = 2 if self.is_complex else 1
        reals = [zero_branch_reals] + [2] * (self.plan.branches - 1)
        return [count / self.dimensions for count in reals]

    @property
    def stage_shares(self) -> np.ndarray:
        """Each stage's weight in a position's score, `(stages,)`: its share of the bins."""
        lengths = np.array(self.plan.stage_lengths)
        return (lengths / lengths.sum()).astype(self.real_dtype)


def make_bins(plan: Plan, data: Sketch, multipliers: jax.Array, row_width: int = 1) -> Bins:
    """Multiply the data's sketch by the query's multipliers, and inverse-transform each branch.

    `row_width` is the number of stream samples in one vector of the sequence, so matches lie only
    at its multiples. It is 1 for scalar data.
    """
    is_complex = holds_complex_data(plan, data.coefficients)
    product = decimated_product(plan, data.coefficients, multipliers)
    unit = decimation(plan)
    plan = decimated_plan(plan)
    width = max(plan.stage_lengths)
    stages = []
    for (zero, shifted), size in zip(split_stages(plan, product), plan.stage_lengths, strict=True):
        whole = zero if is_complex else mirrored(zero, zero.conj(), size)
        stage = jnp.fft.ifft(jnp.concatenate([whole[None], shifted]))
        if not is_complex:
            stage = stage.at[0].set(stage[0].real.astype(stage.dtype))
        stages.append(jnp.pad(stage, ((0, 0), (0, width - size))))
    # The column's phase is the same for all of a bin's positions, so it is undone once, here.
    values = jnp.stack(stages) * phases.column_phases(plan, product.dtype).conj()
    return Bins(values, plan, is_complex, unit, stride=max(row_width // unit, 1))


def bins_of_query(plan: Plan, data: Sketch, query: jax.typing.ArrayLike) -> Bins:
    """Check and sketch a caller's query, `(m,)` or `(m, channels)`, and return its bins.

    Positions in the result count samples of the flattened stream, not vectors.
    """
    stream = stream_of(checked_query(plan, data, query))
    return make_bins(flat_plan(plan), data, sketch_query(plan, stream).multipliers)


def energies(bins: Bins) -> jax.Array:
    """Return each bin's energy, a weighted sum over its branches: `(stages, longest stage)`.

    A lone match's bins sum to its squared score. Noise alone gives `noise**2` times a chi-squared
    variable with `bins.dimensions` degrees of freedom.
    """
    power = sum(share * squared(bins.values[:, b]) for b, share in enumerate(bins.branch_shares))
    return jnp.multiply(power, bins.stage_shares[:, None])


def noise_variance(bins: Bins, bin_energies: jax.Array) -> jax.Array:
    """Return the variance of a position's estimated score, measured from all bins' `energies`."""
    return bin_energies.sum() / (bins.dimensions * sum(bins.plan.stage_lengths))


def noise(bins: Bins, bin_energies: jax.Array) -> jax.Array:
    """Return one sigma: the standard deviation of a position's estimated score."""
    return jnp.sqrt(noise_variance(bins, bin_energies))


def locate(plan: Plan, positions: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    """Find int32 positions in each stage.

    Returns:
        For each stage, the positions' rows modulo the period, and their bins. Both are int32, and
        shaped like `positions`.
    """
    places = []
    for size, span in zip(plan.stage_lengths, phases.spans(plan), strict=True):
        # Unsigned division by a constant vectorises. Adding whole spans makes every position
        # non-negative, and changes neither its row nor its bin.
        lifted = positions.astype(jnp.uint32) + np.uint32(2**31 // span * span)
        within = lax.rem(lifted, np.uint32(span))
        row = lax.div(within, np.uint32(size))
        places.append((row.astype(jnp.int32), (within - row * size).astype(jnp.int32)))
    return places


def bins_of_position(plan: Plan, position: jax.Array) -> tuple[np.ndarray, jax.Array]:
    """Return an index that picks one position's bins from a `(stages, longest stage)` array."""
    columns = jnp.stack([column for _, column in locate(plan, position)])
    return np.arange(plan.stages, dtype=np.int32), columns


def best_positions(
    bins: Bins, stage: jax.Array, column: jax.Array, row_count: int, lead: int
) -> jax.Array:
    """Return the positions of one bin that are most likely to have made its values.

    Args:
        bins: The block's bins.
        stage: The bin's stage, an int32 scalar.
        column: The bin's index in that stage, an int32 scalar.
        row_count: How many rows of a period to keep: those whose phases fit the bin best.
        lead: How many positions before the block's start to include.

    Returns:
        int32 `(row_count, repeats)`. Phases repeat every span, so each row stands for several
        positions, which reach from `-lead` to the block's end and a little past both. If
        `bins.stride` is above 1, the result is instead all `strided_positions`, as `(1, n)`.
    """
    plan = bins.plan
    if bins.stride > 1:
        return strided_positions(plan, bins.stride, stage, column, lead)[None]
    weights = jnp.asarray(_matched_weights(bins))
    fits = (bins.values[stage, :, column][:, None] * weights[stage]).sum(axis=0)
    _, rows = lax.top_k(squared(fits if bins.is_complex else fits.real), row_count)
    spans = phases.spans(plan)
    repeats = jnp.arange(-lead // min(spans), -(-plan.length // min(spans)), dtype=jnp.int32)
    firsts = column + rows * jnp.asarray(plan.stage_lengths, jnp.int32)[stage]
    return firsts[:, None] + repeats[None] * jnp.asarray(spans, jnp.int32)[stage]


def strided_positions(
    plan: Plan, stride: int, stage: jax.Array, column: jax.Array, lead: int
) -> jax.Array:
    """Return the positions in one bin that are multiples of `stride`, as int32 `(n,)`.

    The bin is `column` of `stage`. The positions reach from `-lead` to the block's end, and a
    little past both. `stride` must be co-prime with every stage length.
    """
    sizes = np.array(plan.stage_lengths)
    # `stride * j` lies in bin k if j is k times the inverse of `stride`, modulo the stage length.
    inverses = np.array([pow(stride, -1, size) for size in plan.stage_lengths])
    firsts = (inverses[:, None] * np.arange(sizes.max()) % sizes[:, None]).astype(np.int32)
    span = stride * int(sizes.min())
    repeats = jnp.arange(-lead // span, -(-plan.length // span), dtype=jnp.int32)
    multiples = jnp.asarray(firsts)[stage, column] + repeats * jnp.asarray(sizes, jnp.int32)[stage]
    return stride * jnp.minimum(multiples, plan.length // stride + lead // stride + 1)


def stage_estimates(bins: Bins, positions: jax.Array) -> list[jax.Array]:
    """Return each stage's estimate of the scores at int32 `(n,)` positions.

    Each estimate is `(n,)`, and complex if the data is.
    """
    values = bins.values.ravel()
    width = bins.values.shape[-1]
    weights = _matched_weights(bins)
    estimates = []
    for stage, (rows, columns) in enumerate(locate(bins.plan, positions)):
        first = stage * bins.plan.branches * width + columns
        total = bins.branch_shares[0] * _take(values, first)
        for branch in range(1, bins.plan.branches):
            total += _take(values, first + branch * width) * _take(weights[stage, branch], rows)
        estimates.append(total if bins.is_complex else total.real)
    return estimates


def combine(bins: Bins, estimates: list[jax.Array]) -> jax.Array:
    """Return the coherent score: the mean of the `stage_estimates`, weighted by stage length."""
    terms = [float(share) * part for share, part in zip(bins.stage_shares, estimates, strict=True)]
    return sum(terms[1:], terms[0])


def peel(
    bins: Bins, positions: jax.Array, heights: jax.Array, stages: jax.Array | None = None
) -> Bins:
    """Subtract peaks from their bins, to uncover whatever else those bins hold.

    Args:
        bins: The block's bins.
        positions: int32 `(n,)`: where the peaks are.
        heights: `(n,)`: their scores.
        stages: bool `(stages,)`: the stages to subtract them from. By default, all.
    """

    def peel_stage(
        values: jax.Array,
        row_phases: jax.Array,
        rows: jax.Array,
        columns: jax.Array,
        wanted: jax.Array,
    ) -> jax.Array:
        amounts = jnp.where(wanted, heights, 0).astype(values.dtype)
        return values.at[:, columns].add(-amounts[None] * row_phases[:, rows])

    row_phases = jnp.asarray(phases.row_phases(bins.plan).astype(bins.values.dtype))
    wanted = jnp.ones(bins.plan.stages, bool) if stages is None else stages
    places = locate(bins.plan, positions)
    rows = jnp.stack([row for row, _ in places])
    columns = jnp.stack([column for _, column in places])
    values = jax.vmap(peel_stage)(bins.values, row_phases, rows, columns, wanted)
    return dataclasses.replace(bins, values=values)


def argmax(values: jax.Array) -> jax.Array:
    """Return the index of the largest value in the flattened array, as int32 even under x64."""
    return lax.argmax(values.ravel(), 0, jnp.int32)


def _matched_weights(bins: Bins) -> np.ndarray:
    """Return the weights that undo each row's phase and average the branches.

    The shape is `(stages, branches, longest period)`.
    """
    shares = np.array(bins.branch_shares)[None, :, None]
    return (phases.row_phases(bins.plan).conj() * shares).astype(bins.values.dtype)


def _take(table: jax.typing.ArrayLike, indices: jax.Array) -> jax.Array:
    """Return `table[indices]` with no bounds check, for indices from 0 to `len(table) - 1`."""
    return jnp.asarray(table).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
