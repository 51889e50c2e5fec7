"""The compiled part of an alignment: a bank of probes, run over a batch of blocks.

`search` promises every match above a given score, so its decoder peels until no loud bin is left.
`align` needs only hints, so this decoder peels nothing. It takes a few of the loudest bins, the
seeds, and gives the position in each that the other stages agree with most. That finds weaker
peaks, and can be vmapped.

The sketch's low-frequency coefficients are the sketch of the low-passed data, so probing a low band
needs only short transforms. Zero-padding those to a fast length resamples each stage's bins, and a
position then reads the nearest one.
"""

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

_OVERSAMPLING = 1.1
"""The least bins for each coefficient read, over the whole band. Reading the nearest bin loses more
of a peak on a coarser grid, and a finer one takes longer (benchmarks/align_audio.py)."""

_NARROW_OVERSAMPLING = 1.4
"""The same for a narrow band, whose transforms are short enough to afford a finer grid."""

_NEIGHBOURS = 16
"""Adjacent bins that give at most one seed, and adjacent coefficients whose power is averaged to
find spectral lines. With fewer, sidelobes take the seeds; with more, true peaks hide each other."""

_BINS_FOR_EACH_SEED, _SEEDS_A_STEP = 1024, 8
"""Bins for each seed that is scored though it may be noise, and the seeds scored at once. Each
costs a scoring of its bin's positions; with too few, bins loud by chance hide a weak peak."""

_FEWEST_SEEDS, _MOST_SEEDS = 24, 256
"""Limits on the room for seeds in one block and probe. Bins that are plainly loud may use it up."""

_LOUD_SIGMAS = 4.5
"""Sigmas above a bin's usual magnitude from which it is not noise. Lower scores more seeds in vain,
and calls more blocks crowded."""

_ROWS_FOR_EACH_SCORED, _FEWEST_ROWS = 8, 4
"""One in this many of a seed's rows is scored in all stages, and at least this many rows. Scoring
more takes longer; scoring fewer drops the true row when noise upsets its phases."""

_LINE_POWER = 2.0
"""Power, over the block's geometric mean, above which coefficients are turned down as a spectral
line. It leaves room for the chance variation of a mean of `_NEIGHBOURS` white coefficients."""

_AGREEMENT_SIGMAS = 1.5
"""How far a position's loudest stage may count above its second, in sigmas of one stage. Less clips
true peaks, and more lets in positions that only share one loud bin."""


class BankView(NamedTuple):
    """The part of a sketch that a bank reads. Static.

    Attributes:
        plan: The plan that made the sketch.
        is_complex: Whether the data is complex.
        is_smooth: Whether a copy may lie between samples, so that the bins may be resampled.
        band: The share of the frequencies that are read, from zero outwards; 1 unless smooth.
        row_width: Copies lie at multiples of this; 1 if smooth.
    """

    plan: Plan
    is_complex: bool
    is_smooth: bool
    band: float
    row_width: int = 1

    @property
    def decimated(self) -> "BankView":
        """The view of its bins."""
        width = self.row_width // decimation(self.plan)
        return self._replace(plan=decimated_plan(self.plan), row_width=width)

    @property
    def widths(self) -> tuple[int, ...]:
        """The length of each stage's transforms."""
        if not self.is_smooth:
            return self.plan.stage_lengths
        share = _OVERSAMPLING if self.band == 1 else _NARROW_OVERSAMPLING * self.band
        lengths = self.plan.stage_lengths
        # Stages of about one length share one transform, which compiles once.
        lengths = lengths if has_screening_stage(self.plan) else (max(lengths),) * len(lengths)
        return tuple(fast_length(math.ceil(share * n)) for n in lengths)

    @property
    def stage_gains(self) -> np.ndarray:
        """float32 `(stages,)`: a peak's height in each stage's own sigmas, over their usual one."""
        lengths = np.array(self.plan.stage_lengths)
        return np.sqrt(lengths / lengths.mean()).astype(np.float32)

    @property
    def dimensions(self) -> int:
        """Independent real numbers in one bin."""
        return bin_dimensions(self.plan.branches, self.is_complex)

    @property
    def seeds(self) -> int:
        """The peaks returned for each block and probe."""
        count = min(max(sum(self.widths) // _BINS_FOR_EACH_SEED, _FEWEST_SEEDS), _MOST_SEEDS)
        return min(count, -(-sum(self.widths) // _NEIGHBOURS))

    def reach(self, stage_length: int) -> tuple[int, int]:
        """How many of a branch's first coefficients are read, and how many of its last."""
        if self.band == 1:
            return stage_length - stage_length // 2, stage_length // 2
        return (max(int(self.band * stage_length / 2), 1),) * 2

    def frequencies(self) -> np.ndarray:
        """float64 `(count,)`, in cycles a sample: where a probe's multipliers are wanted."""
        plan, parts = self.plan, []
        for size, period, shifts in zip(plan.stage_lengths, plan.periods, plan.shifts, strict=True):
            above, below = self.reach(size)
            steps = np.concatenate([np.arange(above), np.arange(-below, 0)])
            parts.append(steps[: zero_branch_size(len(steps), self.is_complex)] / size)
            parts += [(steps + shift / period) / size for shift in shifts[1:]]
        return np.concatenate(parts)


class BankPeaks(NamedTuple):
    """The best position in each of the loudest bins, with leading axes of blocks and probes.

    Attributes:
        positions: int32 `(seeds,)`, of the probe's middle within the block.
        sigmas: float32 `(seeds,)`, their heights over the noise; 0 if not scored.
        stage_sigmas: float32 `(seeds, stages)`: each stage's own height, in a usual stage's sigmas.
        is_inverted: bool `(seeds,)`: whether a peak of real data is negative.
        is_full: bool: whether even the last seed is loud, so that more peaks may lie beyond it.
        noise: One sigma, as a share of an exact copy's height.
    """

    positions: jax.Array
    sigmas: jax.Array
    stage_sigmas: jax.Array
    is_inverted: jax.Array
    is_full: jax.Array
    noise: jax.Array


def probe_blocks(
    view: BankView, batch: tuple[jax.Array, jax.Array], bank: jax.Array, flattening: jax.Array
) -> BankPeaks:
    """The peaks of complex64 `(probes, count)` multipliers in a batch of blocks.

    `batch` is int8 `(blocks, row bytes)` rows, and bool `(blocks,)`: which are wanted. The float32
    `(count,)` gains of `flattening` make the data white. A copy's spectrum times those and its
    multipliers must have a mean of 1.
    """
    (rows, is_wanted), of_bins = batch, view.decimated

    def probe_block(block: jax.Array, results: BankPeaks) -> BankPeaks:
        coefficients = _whitened_coefficients(view, rows[block], flattening)
        products = jax.vmap(functools.partial(decimated_product, view.plan, coefficients))(bank)
        found = _loudest_peaks(of_bins, _bins(of_bins, products))
        found = found._replace(positions=found.positions * decimation(view.plan))
        return jax.tree.map(lambda column, value: column.at[block].set(value), results, found)

    blank = _no_peaks(of_bins, (len(rows), len(bank)))
    # One block at a time stays in the cache, and the loop skips unwanted rows at either end.
    numbers = jnp.arange(len(rows), dtype=jnp.int32)
    first = numbers.min(where=is_wanted, initial=len(rows))
    last = numbers.max(where=is_wanted, initial=-1)
    return lax.fori_loop(first, last + 1, probe_block, blank)


def _whitened_coefficients(view: BankView, row: jax.Array, flattening: jax.Array) -> jax.Array:
    """A row's coefficients at `view.frequencies()`, flattened and without spectral lines."""
    coefficients = quantize.unpack(row, coefficient_count(view.plan, view.is_complex)).coefficients
    if view.band < 1:
        parts = []
        for zero, shifted in split_stages(view.plan, coefficients):
            above, below = view.reach(shifted.shape[1])
            parts += [zero[:above], zero[-below:]] if view.is_complex else [zero[: above + 1]]
            parts.append(jnp.concatenate([shifted[:, :above], shifted[:, -below:]], 1).ravel())
        coefficients = jnp.concatenate(parts)
    coefficients *= flattening.astype(coefficients.dtype)
    groups = jnp.pad(coefficients, (0, -coefficients.size % _NEIGHBOURS)).reshape(-1, _NEIGHBOURS)
    power = squared(groups).mean(axis=1, keepdims=True) + 1e-20
    usual = _LINE_POWER * jnp.exp(jnp.log(power).mean())
    gains = jnp.minimum(usual / power, 1).astype(groups.dtype)
    return (groups * gains).ravel()[: coefficients.size]


def _bins(view: BankView, products: jax.Array) -> jax.Array:
    """complex64 `(probes, branches, all bins)`, scaled so that every real dimension is as noisy.

    The stages lie end to end, and zeros fill up a last group of `_NEIGHBOURS`.
    """
    plan, stages, start, count = view.plan, [], 0, len(products)
    for stage, width in enumerate(view.widths):
        above, below = view.reach(plan.stage_lengths[stage])
        kept, is_real = above + below, not view.is_complex
        scale = float(view.stage_gains[stage]) * width / kept
        middle = start + is_real * zero_branch_size(kept, is_complex=False)
        stop = middle + (plan.branches - is_real) * kept
        spectra = products[:, middle:stop].reshape(count, -1, kept)
        gap = jnp.zeros((*spectra.shape[:2], width - kept), spectra.dtype)
        values = jnp.fft.ifft(jnp.concatenate([spectra[..., :above], gap, spectra[..., above:]], 2))
        turns = np.outer(plan.shifts[stage][is_real:], np.arange(width) / width)
        turns = np.exp(2j * np.pi / plan.periods[stage] * turns) * (2**0.5 * scale)
        values = values * turns.astype(np.complex64)[None]
        if is_real:
            zero = jnp.fft.irfft(products[:, start:middle], width) * scale
            values = jnp.concatenate([zero.astype(values.dtype)[:, None], values], axis=1)
        stages.append(values)
        start = stop
    filling = jnp.zeros((count, plan.branches, -sum(view.widths) % _NEIGHBOURS), products.dtype)
    return jnp.concatenate([*stages, filling], axis=2)


def _no_peaks(view: BankView, shape: tuple[int, ...]) -> BankPeaks:
    seeds = (*shape, view.seeds)
    return BankPeaks(
        jnp.zeros(seeds, jnp.int32),
        jnp.zeros(seeds, jnp.float32),
        jnp.zeros((*seeds, view.plan.stages), jnp.float32),
        jnp.zeros(seeds, bool),
        jnp.zeros(shape, bool),
        jnp.zeros(shape, jnp.float32),
    )


def _loudest_peaks(view: BankView, bins: jax.Array) -> BankPeaks:
    """One block's peaks, from complex64 `(probes, branches, all bins)`."""
    places, loud, variances = jax.vmap(functools.partial(_seeds, view))(bins)
    step = min(_SEEDS_A_STEP, view.seeds)
    wanted = jnp.minimum(loud.max() + max(sum(view.widths) // _BINS_FOR_EACH_SEED, 1), view.seeds)
    best = jax.vmap(jax.vmap(functools.partial(_best_in_bin, view), (None, None, 0)))

    def score_some(number: jax.Array, columns: list[jax.Array]) -> list[jax.Array]:
        some = lax.dynamic_slice_in_dim(places, number * step, step, axis=1)
        found = best(bins, variances, some)
        return [
            lax.dynamic_update_slice_in_dim(column, values, number * step, axis=1)
            for column, values in zip(columns, found, strict=True)
        ]

    blank = list(_no_peaks(view, (len(bins),))[:4])
    columns = lax.fori_loop(np.int32(0), (wanted - 1) // step + 1, score_some, blank)
    noise = jnp.sqrt(variances / (view.dimensions * view.plan.stages))
    return BankPeaks._make([*columns, loud == view.seeds, noise])


def _seeds(view: BankView, bins: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One probe: the flat indices of its loudest bins, how many are loud, and the variance."""
    powers = [squared(bins[branch]) for branch in range(view.plan.branches)]
    energies = sum(powers[1:], powers[0]).reshape(-1, _NEIGHBOURS)
    variance = energies.sum() / (view.dimensions * sum(view.widths)) + 1e-30
    # Neighbours count once, since a peak's own sidelobes would use up the seeds.
    loudest, groups = lax.top_k(energies.max(axis=1), view.seeds)
    places = groups * _NEIGHBOURS + lax.argmax(energies[groups], 1, jnp.int32)
    is_loud = loudest > (math.sqrt(view.dimensions) + _LOUD_SIGMAS) ** 2 * variance
    return places, is_loud.sum(dtype=jnp.int32), variance


def _best_in_bin(
    view: BankView, bins: jax.Array, variance: jax.Array, seed: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """For the position in one bin that stands highest, the first four fields of `BankPeaks`."""
    plan = view.plan
    lengths, widths, spans = (
        np.array(sizes, np.int32) for sizes in (plan.stage_lengths, view.widths, phases.spans(plan))
    )
    origins = jnp.asarray(np.cumsum(widths, dtype=np.int32) - widths)
    stage = (seed >= origins[1:]).sum(dtype=jnp.int32)
    column = jnp.minimum(seed - origins[stage], jnp.asarray(widths)[stage] - 1)
    weights = np.sqrt([2 if view.is_complex else 1] + [2] * (plan.branches - 1))[:, None]
    unturn = phases.row_phases(plan).conj() * weights / view.dimensions**0.5
    classes = max(_FEWEST_ROWS, min(plan.periods) // _ROWS_FOR_EACH_SCORED)
    unturn = np.pad(unturn, ((0, 0), (0, 0), (0, -unturn.shape[2] % classes)))
    unturn = jnp.asarray(unturn.astype(np.complex64))

    def estimate(stages: ArrayLike, rows: jax.Array, columns: jax.Array) -> jax.Array:
        terms = [
            _take(bins, branch * bins.shape[1] + origins[stages] + columns)
            * _take(unturn, (jnp.multiply(stages, plan.branches) + branch) * unturn.shape[2] + rows)
            for branch in range(plan.branches)
        ]
        total = sum(terms[1:], terms[0])
        return total if view.is_complex else total.real

    # The best row of each residue class is nearly as good as the best rows, and needs no sort.
    fits = estimate(stage, jnp.arange(unturn.shape[2], dtype=jnp.int32), column[None])
    fits = squared(fits).reshape(-1, classes)
    rows = lax.argmax(fits, 0, jnp.int32) * classes + jnp.arange(classes, dtype=jnp.int32)
    lead, shortest = plan.query_length, int(spans.min())
    repeats = np.arange(-lead // shortest, -(-(plan.length + lead) // shortest), dtype=np.int32)
    steps = (lengths / widths).astype(np.float32)
    place = column.astype(jnp.float32) * jnp.asarray(steps)[stage]
    firsts = rows * jnp.asarray(lengths)[stage] + jnp.round(place).astype(jnp.int32)
    positions = (firsts[:, None] + repeats[None] * jnp.asarray(spans)[stage]).ravel()
    if view.row_width > 1:
        positions = strided_positions(plan, view.row_width, stage, column, lead)

    rows, columns = (jnp.stack(part) for part in zip(*locate(plan, positions), strict=True))
    if view.is_smooth:
        exact = (columns.astype(jnp.float32) + (place - jnp.round(place))) / steps[:, None]
        columns = jnp.clip(jnp.round(exact).astype(jnp.int32), 0, widths[:, None] - 1)
    parts = estimate(np.arange(plan.stages, dtype=np.int32)[:, None], rows, columns)
    gains = view.stage_gains[:, None]
    parts = parts * (lax.rsqrt(variance) / gains).astype(parts.dtype)

    # A real peak is as high in every stage, and a position that only shares a loud bin is not.
    sizes = jnp.sqrt(squared(parts))
    highest = sizes.max(axis=0)
    second = jnp.where(sizes < highest[None], sizes, 0).max(axis=0)
    caps = jnp.minimum((second + _AGREEMENT_SIGMAS)[None] / (sizes + 1e-30), 1)
    totals = (parts * (caps * gains**2).astype(parts.dtype)).sum(axis=0)
    heights = jnp.sqrt(squared(totals) / plan.stages)
    inside = (positions > -lead) & (positions < plan.length + lead)
    best = lax.argmax(jnp.where(inside, heights, 0), 0, jnp.int32)
    along = totals[best].conj() * lax.rsqrt(squared(totals[best]) + 1e-30).astype(parts.dtype)
    is_inverted = (totals[best].real < 0) & (not view.is_complex)
    return positions[best], heights[best], (parts[:, best] * along).real, is_inverted


def _take(table: jax.Array, places: jax.Array) -> jax.Array:
    """By flat index, which on CPU is several times faster."""
    return table.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
