"""Bins: the correlation of data and query, aliased. Both decoders work on these arrays.

Bin `k` of a stage of length `f` holds, for each branch, the sum over rows `r` of the score at
position `r * f + k` times that row's phase. A position therefore lies in one bin of every stage.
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
        unit: The stream samples in one of this plan's positions: the decimation.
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
        """Independent real numbers in one bin."""
        return bin_dimensions(self.plan.branches, self.is_complex)

    @property
    def branch_shares(self) -> list[float]:
        """Each branch's weight in its stage's estimate: its share of the bin's real numbers."""
        shifted = [2] * (self.plan.branches - 1)
        return [count / self.dimensions for count in (2 if self.is_complex else 1, *shifted)]

    @property
    def stage_shares(self) -> np.ndarray:
        """Each stage's weight in a position's score, `(stages,)`: its share of the bins."""
        lengths = np.array(self.plan.stage_lengths)
        return (lengths / lengths.sum()).astype(self.real_dtype)


def make_bins(plan: Plan, data: Sketch, multipliers: jax.Array, row_width: int = 1) -> Bins:
    """Multiply the data's sketch by the query's multipliers, and inverse-transform each branch.

    Matches lie at multiples of `row_width` stream samples.
    """
    is_complex = holds_complex_data(plan, data.coefficients)
    product = decimated_product(plan, data.coefficients, multipliers)
    unit, plan = decimation(plan), decimated_plan(plan)
    width, stages = max(plan.stage_lengths), []
    for (zero, shifted), size in zip(split_stages(plan, product), plan.stage_lengths, strict=True):
        whole = zero if is_complex else mirrored(zero, zero.conj(), size)
        stage = jnp.fft.ifft(jnp.concatenate([whole[None], shifted]))
        stage = stage if is_complex else stage.at[0].set(stage[0].real.astype(stage.dtype))
        stages.append(jnp.pad(stage, ((0, 0), (0, width - size))))
    # The column's phase is the same for all of a bin's positions, so it is undone once, here.
    values = jnp.stack(stages) * phases.column_phases(plan, product.dtype).conj()
    return Bins(values, plan, is_complex, unit, max(row_width // unit, 1))


def bins_of_query(plan: Plan, data: Sketch, query: jax.typing.ArrayLike) -> Bins:
    """The bins for a caller's query of shape `(m,)` or `(m, channels)`, under `flat_plan`."""
    stream = stream_of(checked_query(plan, data, query))
    return make_bins(flat_plan(plan), data, sketch_query(plan, stream).multipliers)


def energies(bins: Bins) -> jax.Array:
    """How loud each bin is, `(stages, longest stage)`.

    A lone match's bins sum to its squared score. Noise alone gives `noise**2` times a chi-squared
    variable with `bins.dimensions` degrees of freedom.
    """
    power = sum(share * squared(bins.values[:, b]) for b, share in enumerate(bins.branch_shares))
    return jnp.multiply(power, bins.stage_shares[:, None])


def noise_variance(bins: Bins, bin_energies: jax.Array) -> jax.Array:
    """The variance of a position's estimated score, as measured from all bins."""
    return bin_energies.sum() / (bins.dimensions * sum(bins.plan.stage_lengths))


def noise(bins: Bins, bin_energies: jax.Array) -> jax.Array:
    """The standard deviation of a position's estimated score: one sigma."""
    return jnp.sqrt(noise_variance(bins, bin_energies))


def locate(plan: Plan, positions: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    """For each stage, the row within the period and the bin of int32 positions, as int32."""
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
    """An index that picks a position's bins from a `(stages, longest stage)` array."""
    columns = jnp.stack([column for _, column in locate(plan, position)])
    return np.arange(plan.stages, dtype=np.int32), columns


def best_positions(
    bins: Bins, stage: jax.Array, column: jax.Array, row_count: int, lead: int
) -> jax.Array:
    """A bin's positions in the rows whose phases fit it best: int32 `(row_count, repeats)`.

    Phases repeat every span, so each row stands for several positions. Those cover the range from
    `-lead` to the block's end, and a little more on both sides.
    """
    plan = bins.plan
    if bins.stride > 1:
        return strided_positions(plan, bins.stride, stage, column, lead)[None]
    unturn = jnp.asarray(_weighted_unturn(bins))
    fits = (bins.values[stage, :, column][:, None] * unturn[stage]).sum(axis=0)
    rows = lax.top_k(squared(fits if bins.is_complex else fits.real), row_count)[1]
    spans = phases.spans(plan)
    repeats = jnp.arange(-lead // min(spans), -(-plan.length // min(spans)), dtype=jnp.int32)
    firsts = column + rows * jnp.asarray(plan.stage_lengths, jnp.int32)[stage]
    return firsts[:, None] + repeats[None] * jnp.asarray(spans, jnp.int32)[stage]


def strided_positions(
    plan: Plan, stride: int, stage: jax.Array, column: jax.Array, lead: int
) -> jax.Array:
    """int32 `(n,)`: a bin's multiples of `stride`, over the same range as `best_positions`."""
    sizes = np.array(plan.stage_lengths)
    inverses = np.array([pow(stride, -1, size) for size in plan.stage_lengths])
    firsts = (inverses[:, None] * np.arange(sizes.max()) % sizes[:, None]).astype(np.int32)
    span = stride * int(sizes.min())
    repeats = jnp.arange(-lead // span, -(-plan.length // span), dtype=jnp.int32)
    rows = jnp.asarray(firsts)[stage, column] + repeats * jnp.asarray(sizes, jnp.int32)[stage]
    return stride * jnp.minimum(rows, plan.length // stride + lead // stride + 1)


def stage_estimates(bins: Bins, positions: jax.Array) -> list[jax.Array]:
    """Each stage's estimate of the score at int32 `(n,)` positions; complex if the data is."""
    values, width = bins.values.ravel(), bins.values.shape[-1]
    unturn = _weighted_unturn(bins)
    estimates = []
    for stage, (rows, columns) in enumerate(locate(bins.plan, positions)):
        first = stage * bins.plan.branches * width + columns
        total = bins.branch_shares[0] * _take(values, first)
        for branch in range(1, bins.plan.branches):
            total += _take(values, first + branch * width) * _take(unturn[stage, branch], rows)
        estimates.append(total if bins.is_complex else total.real)
    return estimates


def combine(bins: Bins, estimates: list[jax.Array]) -> jax.Array:
    """The weighted mean of the stages' estimates: the coherent score."""
    terms = [float(share) * part for share, part in zip(bins.stage_shares, estimates, strict=True)]
    return sum(terms[1:], terms[0])


def peel(
    bins: Bins, positions: jax.Array, heights: jax.Array, stages: jax.Array | None = None
) -> Bins:
    """Subtract `(n,)` peaks from their bins, in all stages or where bool `(stages,)` says."""

    def peel_stage(
        values: jax.Array, turn: jax.Array, rows: jax.Array, columns: jax.Array, wanted: jax.Array
    ) -> jax.Array:
        amounts = jnp.where(wanted, heights, 0).astype(values.dtype)
        return values.at[:, columns].add(-amounts[None] * turn[:, rows])

    turn = jnp.asarray(phases.row_phases(bins.plan).astype(bins.values.dtype))
    wanted = jnp.ones(bins.plan.stages, bool) if stages is None else stages
    rows, columns = (jnp.stack(part) for part in zip(*locate(bins.plan, positions), strict=True))
    values = jax.vmap(peel_stage)(bins.values, turn, rows, columns, wanted)
    return dataclasses.replace(bins, values=values)


def argmax(values: jax.Array) -> jax.Array:
    """The int32 index of the largest of all values, in row-major order."""
    return lax.argmax(values.ravel(), 0, jnp.int32)


def _weighted_unturn(bins: Bins) -> np.ndarray:
    """What undoes each row's phase and weights its branch: `(stages, branches, longest period)`."""
    shares = np.array(bins.branch_shares)[None, :, None]
    return (phases.row_phases(bins.plan).conj() * shares).astype(bins.values.dtype)


def _take(table: jax.typing.ArrayLike, indices: jax.Array) -> jax.Array:
    return jnp.asarray(table).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
