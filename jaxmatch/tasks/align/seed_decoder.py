"""The compiled part of an alignment: find the peaks of a batch of probes in a batch of blocks.

A probe is one piece of the query, at one speed and frequency offset. Multiplying a block's sketch
by the probe's conjugate spectrum, and transforming back, gives their correlation r, aliased. In a
stage of length f, think of the positions as a matrix with f columns. Each branch has one bin for
each column:

    bin[branch, column] = sum over rows of r[row * f + column] * phase[branch, row]

A copy makes its column's bin stand out in every stage, and the phases across the branches tell its
row. The estimate of r at one position is the sum, over stages and branches, of its bins with those
phases undone.

`search` promises every match above a given score, so its decoder peels (subtracts) matches until no
bin is active, that is, above the noise threshold. `align` needs only hints, so this decoder peels
nothing. It takes a few of the strongest bins, the seeds, and returns the position in each that the
other stages agree with most. That finds weaker peaks, and can be vmapped.

The sketch's low-frequency coefficients are the sketch of the low-passed data, so probing a low band
needs only short transforms. Zero-padding those to a fast length resamples each stage's bins, and a
position then reads the nearest one.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmatch.backend.arrays import fast_length
from jaxmatch.backend.magnitude import squared
from jaxmatch.core import phases
from jaxmatch.core.bins import locate, strided_positions
from jaxmatch.core.decimation import decimated_plan, decimated_product, decimation
from jaxmatch.core.plan import (
    Plan,
    bin_dimensions,
    coefficient_count,
    has_screening_stage,
    zero_branch_size,
)
from jaxmatch.core.sketch import split_stages
from jaxmatch.index import quantize


@dataclasses.dataclass(frozen=True)
class _SeedDecoderTuning:
    """The tuning values of this decoder."""

    oversampling: float = 1.1
    """The fewest bins per coefficient, when the whole band is read. Reading the nearest bin loses
    more of a peak on a coarser grid, and a finer one takes longer (benchmarks/align_audio.py)."""

    narrow_oversampling: float = 1.4
    """The fewest bins per coefficient in a narrow band, whose transforms are short enough to afford
    a finer grid."""

    group_size: int = 16
    """Adjacent bins that give at most one seed, and adjacent coefficients whose power is averaged
    to find spectral lines. With fewer, sidelobes take the seeds; with more, true peaks hide each
    other."""

    bins_per_extra_seed: int = 1024
    """Beyond the active bins, one more seed is scored per this many bins, though it may be noise.
    Each costs a scoring of its bin's positions; with too few, chance hides a weak peak."""

    seeds_per_step: int = 8
    """Seeds that are scored at once, in one step of the loop."""

    min_seeds: int = 24
    """The least room for seeds in the result for one block and probe."""

    max_seeds: int = 256
    """The most room for seeds in that result. Active bins may use all the room there is."""

    active_sigmas: float = 4.5
    """Sigmas above a bin's usual magnitude from which it is active. A lower value scores more seeds
    in vain, and calls more blocks crowded."""

    rows_per_scored_row: int = 8
    """One in this many rows of a seed's column is scored in all stages. Scoring more takes longer;
    scoring fewer drops the true row when noise upsets its phases."""

    min_scored_rows: int = 4
    """The fewest rows of a seed's column that are scored in all stages."""

    line_power: float = 2.0
    """Power, over the block's geometric mean, above which coefficients are attenuated as a spectral
    line. It leaves room for the chance variation of a mean of `group_size` white coefficients."""

    max_stage_lead_sigmas: float = 1.5
    """How far a position's strongest stage may count above its second, in sigmas of one stage. Less
    clips true peaks, and more lets in positions that only share one active bin."""


_TUNING = _SeedDecoderTuning()


class SketchView(NamedTuple):
    """The part of a sketch that a batch of probes reads. It is a static argument of the program.

    Attributes:
        plan: The plan that made the sketch.
        is_complex: Whether the data is complex.
        is_smooth: Whether a copy may lie between samples, so that the bins may be resampled.
        band: The fraction of the frequencies that are read, from zero outwards; 1 unless smooth.
        row_width: For a sequence of vectors, their width, since copies lie only at multiples of it.
            It is 1 if smooth.
    """

    plan: Plan
    is_complex: bool
    is_smooth: bool
    band: float
    row_width: int = 1

    @property
    def decimated(self) -> "SketchView":
        """Return the view that describes the bins, where the plan makes only every k-th of them."""
        width = self.row_width // decimation(self.plan)
        return self._replace(plan=decimated_plan(self.plan), row_width=width)

    @property
    def widths(self) -> tuple[int, ...]:
        """Return the length of each stage's inverse transform, which is its number of bins."""
        lengths = self.plan.stage_lengths
        if not self.is_smooth:
            return lengths
        ratio = _TUNING.oversampling if self.band == 1 else _TUNING.narrow_oversampling * self.band
        if not has_screening_stage(self.plan):
            # Stages of about one length share one transform, which compiles once.
            lengths = (max(lengths),) * len(lengths)
        return tuple(fast_length(math.ceil(ratio * length)) for length in lengths)

    @property
    def stage_gains(self) -> np.ndarray:
        """Return each stage's signal-to-noise ratio over an average stage's, float32 `(stages,)`.

        It is a ratio of amplitudes, so it grows as the square root of the stage's length.
        """
        lengths = np.array(self.plan.stage_lengths)
        return np.sqrt(lengths / lengths.mean()).astype(np.float32)

    @property
    def dimensions(self) -> int:
        """Return the number of independent real numbers in one bin, over all its branches."""
        return bin_dimensions(self.plan.branches, self.is_complex)

    @property
    def seeds(self) -> int:
        """Return the number of peaks that the result has room for, per block and probe."""
        bins = sum(self.widths)
        count = min(max(bins // _TUNING.bins_per_extra_seed, _TUNING.min_seeds), _TUNING.max_seeds)
        groups = -(-bins // _TUNING.group_size)
        return min(count, groups)

    def coefficients_read(self, stage_length: int) -> tuple[int, int]:
        """Return how many coefficients of a branch are read from its start, and from its end.

        Those are its non-negative and its negative frequencies within the band.
        """
        if self.band == 1:
            return stage_length - stage_length // 2, stage_length // 2
        count = max(int(self.band * stage_length / 2), 1)
        return count, count

    def frequencies(self) -> np.ndarray:
        """Return the frequency of each coefficient read, in cycles a sample: float64 `(count,)`."""
        plan = self.plan
        parts = []
        for size, period, shifts in zip(plan.stage_lengths, plan.periods, plan.shifts, strict=True):
            positive, negative = self.coefficients_read(size)
            steps = np.concatenate([np.arange(positive), np.arange(-negative, 0)])
            parts.append(steps[: zero_branch_size(len(steps), self.is_complex)] / size)
            parts += [(steps + shift / period) / size for shift in shifts[1:]]
        return np.concatenate(parts)


class ProbePeaks(NamedTuple):
    """The best position in each of the strongest bins, with leading axes of blocks and probes.

    Attributes:
        positions: int32 `(seeds,)`: where the probe's middle lies within the block.
        sigmas: float32 `(seeds,)`: each peak's height over the noise; 0 if it was not scored.
        stage_sigmas: float32 `(seeds, stages)`: its height in each stage alone, in the sigmas of an
            average stage.
        is_inverted: bool `(seeds,)`: whether a peak of real data is negative.
        is_full: bool: whether even the last seed is active, so that more peaks may lie beyond it.
        noise: float32: one sigma, as a fraction of an exact copy's height.
    """

    positions: jax.Array
    sigmas: jax.Array
    stage_sigmas: jax.Array
    is_inverted: jax.Array
    is_full: jax.Array
    noise: jax.Array


class _ScoredSeeds(NamedTuple):
    """The fields of `ProbePeaks` that have a value for each seed."""

    positions: jax.Array
    sigmas: jax.Array
    stage_sigmas: jax.Array
    is_inverted: jax.Array


class _SeedBins(NamedTuple):
    """One probe's strongest bins in one block.

    Attributes:
        indices: int32 `(seeds,)`, into all the stages' bins end to end; strongest first.
        active_count: int32: how many of them are active.
        variance: float32: the noise's, in one real dimension of a bin.
    """

    indices: jax.Array
    active_count: jax.Array
    variance: jax.Array


def probe_blocks(
    view: SketchView,
    batch: tuple[jax.Array, jax.Array],
    multipliers: jax.Array,
    flattening: jax.Array,
) -> ProbePeaks:
    """Return the peaks of every probe in every wanted block of a batch.

    Args:
        view: What is read of each sketch. `count` below is `len(view.frequencies())`.
        batch: The blocks' packed sketches, int8 `(blocks, bytes)`, and which of the blocks are
            wanted, bool `(blocks,)`.
        multipliers: complex64 `(probes, count)`: the probes' conjugate spectra, scaled so that a
            copy's spectrum times these and `flattening` has a mean of 1.
        flattening: float32 `(count,)`: the gains that make the data white.
    """
    packed, is_wanted = batch
    bin_view = view.decimated

    def probe_block(block: jax.Array, results: ProbePeaks) -> ProbePeaks:
        coefficients = _whitened_coefficients(view, packed[block], flattening)
        multiply = functools.partial(decimated_product, view.plan, coefficients)
        products = jax.vmap(multiply)(multipliers)
        found = _strongest_peaks(bin_view, _make_bins(bin_view, products))
        found = found._replace(positions=found.positions * decimation(view.plan))
        return jax.tree.map(lambda column, value: column.at[block].set(value), results, found)

    blank = _no_peaks(bin_view, (len(packed), len(multipliers)))
    # One block at a time stays in the cache, and the loop skips unwanted blocks at either end.
    numbers = jnp.arange(len(packed), dtype=jnp.int32)
    first = numbers.min(where=is_wanted, initial=len(packed))
    last = numbers.max(where=is_wanted, initial=-1)
    return lax.fori_loop(first, last + 1, probe_block, blank)


def _whitened_coefficients(view: SketchView, packed: jax.Array, flattening: jax.Array) -> jax.Array:
    """Return a block's coefficients at `view.frequencies()`, whitened and with lines attenuated."""
    count = coefficient_count(view.plan, view.is_complex)
    coefficients = quantize.unpack(packed, count).coefficients
    if view.band < 1:
        coefficients = _coefficients_in_band(view, coefficients)
    coefficients *= flattening.astype(coefficients.dtype)
    size = _TUNING.group_size
    groups = jnp.pad(coefficients, (0, -coefficients.size % size)).reshape(-1, size)
    power = squared(groups).mean(axis=1, keepdims=True) + 1e-20
    line_threshold = _TUNING.line_power * jnp.exp(jnp.log(power).mean())
    gains = jnp.minimum(line_threshold / power, 1).astype(groups.dtype)
    return (groups * gains).ravel()[: coefficients.size]


def _coefficients_in_band(view: SketchView, coefficients: jax.Array) -> jax.Array:
    """Return the coefficients of a whole sketch that lie in the view's band, in the same order."""
    parts = []
    for zero, shifted in split_stages(view.plan, coefficients):
        positive, negative = view.coefficients_read(shifted.shape[1])
        if view.is_complex:
            parts += [zero[:positive], zero[-negative:]]
        else:
            parts.append(zero[: positive + 1])
        parts.append(jnp.concatenate([shifted[:, :positive], shifted[:, -negative:]], 1).ravel())
    return jnp.concatenate(parts)


def _make_bins(view: SketchView, products: jax.Array) -> jax.Array:
    """Transform `(probes, count)` products of spectra into complex64 `(probes, branches, bins)`.

    The bins are scaled so that every real dimension is equally noisy. The stages lie end to end,
    and zeros fill up the last group of `group_size`.
    """
    plan = view.plan
    probes = len(products)
    # Real data stores only half of its zero-shift branch, so that needs a transform of its own.
    first_full_branch = 0 if view.is_complex else 1
    stages = []
    start = 0
    for stage, width in enumerate(view.widths):
        positive, negative = view.coefficients_read(plan.stage_lengths[stage])
        kept = positive + negative
        scale = float(view.stage_gains[stage]) * width / kept
        half_branch = 0 if view.is_complex else zero_branch_size(kept, is_complex=False)
        full_start = start + half_branch
        stop = full_start + (plan.branches - first_full_branch) * kept
        spectra = products[:, full_start:stop].reshape(probes, -1, kept)
        gap = jnp.zeros((*spectra.shape[:2], width - kept), spectra.dtype)
        padded = jnp.concatenate([spectra[..., :positive], gap, spectra[..., positive:]], 2)
        values = jnp.fft.ifft(padded)
        # A branch's shift in frequency leaves a ramp of phase across its bins, undone here.
        ramps = np.outer(plan.shifts[stage][first_full_branch:], np.arange(width) / width)
        twiddles = np.exp(2j * np.pi / plan.periods[stage] * ramps) * (2**0.5 * scale)
        values = values * twiddles.astype(np.complex64)[None]
        if not view.is_complex:
            zero = jnp.fft.irfft(products[:, start:full_start], width) * scale
            values = jnp.concatenate([zero.astype(values.dtype)[:, None], values], axis=1)
        stages.append(values)
        start = stop
    missing = -sum(view.widths) % _TUNING.group_size
    filling = jnp.zeros((probes, plan.branches, missing), products.dtype)
    return jnp.concatenate([*stages, filling], axis=2)


def _no_peaks(view: SketchView, shape: tuple[int, ...]) -> ProbePeaks:
    """Return a result that is all zeros, with leading axes of this shape."""
    per_seed = (*shape, view.seeds)
    return ProbePeaks(
        positions=jnp.zeros(per_seed, jnp.int32),
        sigmas=jnp.zeros(per_seed, jnp.float32),
        stage_sigmas=jnp.zeros((*per_seed, view.plan.stages), jnp.float32),
        is_inverted=jnp.zeros(per_seed, bool),
        is_full=jnp.zeros(shape, bool),
        noise=jnp.zeros(shape, jnp.float32),
    )


def _strongest_peaks(view: SketchView, bins: jax.Array) -> ProbePeaks:
    """Return one block's peaks, from its complex64 `(probes, branches, bins)` bins.

    The active seeds are scored, and a few more. The rest of the result stays zero.
    """
    seeds = jax.vmap(functools.partial(_choose_seeds, view))(bins)
    step = min(_TUNING.seeds_per_step, view.seeds)
    extra = max(sum(view.widths) // _TUNING.bins_per_extra_seed, 1)
    wanted = jnp.minimum(seeds.active_count.max() + extra, view.seeds)
    # The inner map is over seeds, and the outer over probes.
    score = jax.vmap(jax.vmap(functools.partial(_best_in_bin, view), (None, None, 0)))

    def score_step(number: jax.Array, scored: _ScoredSeeds) -> _ScoredSeeds:
        indices = lax.dynamic_slice_in_dim(seeds.indices, number * step, step, axis=1)
        found = score(bins, seeds.variance, indices)
        return _ScoredSeeds._make(
            lax.dynamic_update_slice_in_dim(column, values, number * step, axis=1)
            for column, values in zip(scored, found, strict=True)
        )

    blank = _no_peaks(view, (len(bins),))
    unscored = _ScoredSeeds(blank.positions, blank.sigmas, blank.stage_sigmas, blank.is_inverted)
    scored = lax.fori_loop(np.int32(0), (wanted - 1) // step + 1, score_step, unscored)
    noise = jnp.sqrt(seeds.variance / (view.dimensions * view.plan.stages))
    return ProbePeaks(**scored._asdict(), is_full=seeds.active_count == view.seeds, noise=noise)


def _choose_seeds(view: SketchView, bins: jax.Array) -> _SeedBins:
    """Return the strongest of one probe's `(branches, bins)` bins, and measure their noise."""
    powers = [squared(bins[branch]) for branch in range(view.plan.branches)]
    energies = sum(powers[1:], powers[0]).reshape(-1, _TUNING.group_size)
    variance = energies.sum() / (view.dimensions * sum(view.widths)) + 1e-30
    # Neighbours count once, since a peak's own sidelobes would use up the seeds.
    strongest, groups = lax.top_k(energies.max(axis=1), view.seeds)
    indices = groups * _TUNING.group_size + lax.argmax(energies[groups], 1, jnp.int32)
    is_active = strongest > (math.sqrt(view.dimensions) + _TUNING.active_sigmas) ** 2 * variance
    return _SeedBins(indices, is_active.sum(dtype=jnp.int32), variance)


def _best_in_bin(
    view: SketchView, bins: jax.Array, variance: jax.Array, seed: jax.Array
) -> _ScoredSeeds:
    """Return the position that stands highest over all stages, of those likely to explain one bin.

    Position `row * stage length + column` falls in a stage's bin `column`, with the phases of its
    row. Those repeat after the stage's period, in rows, which is its span, in positions.

    Args:
        view: Describes the bins.
        bins: complex64 `(branches, bins)`, of one probe in one block.
        variance: The noise's, in one real dimension of a bin.
        seed: The bin's index, among all the stages' bins end to end.
    """
    plan = view.plan
    lengths = np.array(plan.stage_lengths, np.int32)
    widths = np.array(view.widths, np.int32)
    spans = np.array(phases.spans(plan), np.int32)
    origins = jnp.asarray(np.cumsum(widths, dtype=np.int32) - widths)
    stage = (seed >= origins[1:]).sum(dtype=jnp.int32)
    column = jnp.minimum(seed - origins[stage], jnp.asarray(widths)[stage] - 1)
    scored_rows = max(_TUNING.min_scored_rows, min(plan.periods) // _TUNING.rows_per_scored_row)
    derotations = _derotations(view, scored_rows)
    row_count = derotations.shape[2]

    def estimate(stages: ArrayLike, rows: jax.Array, columns: jax.Array) -> jax.Array:
        """Return each stage's estimate of the correlation at a row and column. They broadcast."""
        terms = [
            _take(bins, branch * bins.shape[1] + origins[stages] + columns)
            * _take(derotations, (jnp.multiply(stages, plan.branches) + branch) * row_count + rows)
            for branch in range(plan.branches)
        ]
        total = sum(terms[1:], terms[0])
        return total if view.is_complex else total.real

    # Shortlist the rows whose phases fit the seed's own bin. The best row of each residue class is
    # nearly as good as the best rows, and needs no sort.
    fits = estimate(stage, jnp.arange(row_count, dtype=jnp.int32), column[None])
    fits = squared(fits).reshape(-1, scored_rows)
    rows = lax.argmax(fits, 0, jnp.int32) * scored_rows + jnp.arange(scored_rows, dtype=jnp.int32)

    # A stage's phases repeat after its span, so each row stands for one position in every span.
    # A probe's middle may lie up to `margin` outside the block.
    margin = plan.query_length
    shortest = int(spans.min())
    repeats = np.arange(-margin // shortest, -(-(plan.length + margin) // shortest), dtype=np.int32)
    samples_per_bin = (lengths / widths).astype(np.float32)
    offset = column.astype(jnp.float32) * jnp.asarray(samples_per_bin)[stage]
    firsts = rows * jnp.asarray(lengths)[stage] + jnp.round(offset).astype(jnp.int32)
    positions = (firsts[:, None] + repeats[None] * jnp.asarray(spans)[stage]).ravel()
    if view.row_width > 1:
        # A match of vectors begins at a whole vector. That leaves few enough to score them all.
        positions = strided_positions(plan, view.row_width, stage, column, margin)

    # Score every candidate position in every stage.
    rows, columns = (jnp.stack(part) for part in zip(*locate(plan, positions), strict=True))
    if view.is_smooth:
        # The seed lies between two samples, and by the same fraction in every stage.
        exact = columns.astype(jnp.float32) + (offset - jnp.round(offset))
        nearest = jnp.round(exact / samples_per_bin[:, None]).astype(jnp.int32)
        columns = jnp.clip(nearest, 0, widths[:, None] - 1)
    by_stage = estimate(np.arange(plan.stages, dtype=np.int32)[:, None], rows, columns)
    by_stage = by_stage * (lax.rsqrt(variance) / view.stage_gains[:, None]).astype(by_stage.dtype)
    totals = _sum_of_agreeing_stages(view, by_stage)
    heights = jnp.sqrt(squared(totals) / plan.stages)

    is_inside = (positions > -margin) & (positions < plan.length + margin)
    best = lax.argmax(jnp.where(is_inside, heights, 0), 0, jnp.int32)
    # Each stage's height is its component along the phase of the total.
    unphase = totals[best].conj() * lax.rsqrt(squared(totals[best]) + 1e-30).astype(by_stage.dtype)
    is_inverted = (totals[best].real < 0) & (not view.is_complex)
    return _ScoredSeeds(
        positions[best], heights[best], (by_stage[:, best] * unphase).real, is_inverted
    )


def _derotations(view: SketchView, multiple: int) -> jax.Array:
    """Return the weights that undo each row's phase in each branch, for a sum over the branches.

    They are complex64 `(stages, branches, rows)`, padded with zeros to a `multiple` of rows.
    """
    real_dimensions = [2 if view.is_complex else 1] + [2] * (view.plan.branches - 1)
    weights = np.sqrt(real_dimensions)[:, None]
    table = phases.row_phases(view.plan).conj() * weights / view.dimensions**0.5
    table = np.pad(table, ((0, 0), (0, 0), (0, -table.shape[2] % multiple)))
    return jnp.asarray(table.astype(np.complex64))


def _sum_of_agreeing_stages(view: SketchView, by_stage: jax.Array) -> jax.Array:
    """Sum `(stages, positions)` heights over stages, with the strongest capped near the second.

    A true peak is as high in every stage. A position that only shares one active bin is not.
    """
    magnitudes = jnp.sqrt(squared(by_stage))
    highest = magnitudes.max(axis=0)
    second = jnp.where(magnitudes < highest[None], magnitudes, 0).max(axis=0)
    caps = jnp.minimum((second + _TUNING.max_stage_lead_sigmas)[None] / (magnitudes + 1e-30), 1)
    weights = caps * view.stage_gains[:, None] ** 2
    return (by_stage * weights.astype(by_stage.dtype)).sum(axis=0)


def _take(table: jax.Array, indices: jax.Array) -> jax.Array:
    """Gather by flat index, which on CPU is several times faster than indexing each axis."""
    return table.ravel().at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
