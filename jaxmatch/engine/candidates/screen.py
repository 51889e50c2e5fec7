"""The screen: ruling out the blocks that hold no match, for little more than their transforms cost.

A match puts energy into one bin of every stage. Wherever it lies, its energy in the stages read so
far is therefore at most

    bound = sum over those stages of the energy of the strongest bin.

The screen reads a stage at a time, and clears a block as soon as that bound is too low for the
weakest match. A block that is never cleared is active, and must be decoded, unless it is so noisy
that it will be scanned anyway. A screening stage (a first stage with about half of all bins) clears
nearly every block, and so does any first stage if the probe, which is the piece of a query being
sought, has margin to spare.

Blocks are screened in groups, and each stage is unpacked once for the whole batch of probes.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmatch.backend import arrays, meshes
from jaxmatch.backend.magnitude import squared
from jaxmatch.core import budget
from jaxmatch.core.decimation import aliased_product, decimated_plan, decimation
from jaxmatch.core.geometry import MAX_FAST_FFT_LENGTH
from jaxmatch.core.plan import Plan, bin_dimensions, zero_branch_size
from jaxmatch.core.sketch import mirrored
from jaxmatch.core.thresholds import Target, is_noisy, thresholds
from jaxmatch.index import quantize

_NOISE_DISCOUNT = 0.8
"""A block is called noisy without decoding only if it would be so with this share of the noise that
its first stages show, since its other stages may be quieter."""


class Verdicts(NamedTuple):
    """bool `(probes, blocks)` arrays. A block that is neither active nor noisy holds no match."""

    is_active: jax.Array  # It must be decoded.
    is_noisy: jax.Array  # Decoding it would only say NOISY.


class _ScreenState(NamedTuple):
    """The loop's state: `(probes, blocks)` unless noted. Energies are as in `bins.energies`."""

    max_energies: jax.Array  # (probes, blocks, stages): each stage's strongest bin; 0 if unread.
    total_energy: jax.Array  # The sum over all bins read.
    is_open: jax.Array  # Whether further stages could still clear the block.
    verdicts: Verdicts


def screen(
    plan: Plan,
    is_complex: bool,
    packed: jax.Array,
    first: jax.typing.ArrayLike,
    is_wanted: jax.Array,
    multipliers: jax.Array,
    targets: Target,
) -> Verdicts:
    """Screen a group of blocks for a batch of probes.

    Args:
        plan: The plan that made the sketches.
        is_complex: Whether the data is complex.
        packed: int8 `(any, bytes)` packed sketches, from `quantize.pack`.
        first: The index in `packed` of the group's first block. The group is cut out only when a
            stage is read, which saves a copy.
        is_wanted: bool `(probes, blocks)`, for the group. Unwanted blocks are cleared.
        multipliers: complex64 `(probes, count)`: the probes' sketches.
        targets: What to look for: each field is `(probes,)`.
    """
    probes, blocks = is_wanted.shape
    # XLA would hoist a lone probe's work out of its loop, and fuse it slowly with the unpacking.
    dummy_probes = 1 if probes == 1 else 0
    multipliers = arrays.padded(multipliers, 0, dummy_probes)

    def read_stage(stage: int, state: _ScreenState) -> _ScreenState:
        """Add one stage's energies to the state, for each probe that still has an open block."""
        spectra = _stage_spectra(plan, is_complex, arrays.cut(packed, first, blocks), stage)
        # So weighted, the energies of a match's bins in all stages add up to its squared height.
        scale = plan.stage_lengths[stage] / sum(plan.stage_lengths)
        scale /= bin_dimensions(plan.branches, is_complex)

        def has_pending(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
            is_pending, _ = carry
            return is_pending.any()

        def read_probe(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            is_pending, summaries = carry
            probe = lax.argmax(is_pending, 0, jnp.int32)
            energies = _energies(plan, spectra, multipliers[probe], stage)[:blocks]
            max_and_sum = scale * jnp.stack([energies.max(axis=1), energies.sum(axis=1)])
            return is_pending.at[probe].set(False), summaries.at[probe].set(max_and_sum)

        is_pending = arrays.padded(state.is_open.any(axis=1), 0, dummy_probes, False)
        summaries = jnp.zeros((probes, 2, blocks), jnp.float32)
        _, summaries = meshes.while_loop(has_pending, read_probe, (is_pending, summaries))
        return state._replace(
            max_energies=state.max_energies.at[..., stage].set(summaries[:, 0]),
            total_energy=state.total_energy + summaries[:, 1],
        )

    def has_open(carry: tuple[jax.Array, _ScreenState]) -> jax.Array:
        _, state = carry
        return state.is_open.any()

    def step(carry: tuple[jax.Array, _ScreenState]) -> tuple[jax.Array, _ScreenState]:
        stage, state = carry
        # Transforms of unequal length cannot be vmapped, so each stage is a case of a `switch`.
        cases = [functools.partial(read_stage, n, state) for n in range(plan.stages)]
        state = meshes.switch(stage, cases)
        # For vectors only the bins at whole rows are made, and the decimated plan counts those.
        judge_probe = functools.partial(_judge, decimated_plan(plan), is_complex, stage)
        return stage + 1, jax.vmap(judge_probe)(state, targets)

    zeros = arrays.zeros(packed, (*is_wanted.shape, plan.stages), jnp.float32)
    verdicts = Verdicts(is_active=is_wanted, is_noisy=jnp.zeros_like(is_wanted))
    start = _ScreenState(
        max_energies=zeros, total_energy=zeros[..., 0], is_open=is_wanted, verdicts=verdicts
    )
    _, state = meshes.while_loop(has_open, step, (jnp.int32(0), start))
    return state.verdicts


def _stage_range(plan: Plan, is_complex: bool, stage: int) -> tuple[int, int]:
    """Return where a stage's coefficients start and stop in a sketch."""
    sizes = [zero_branch_size(n, is_complex) + (plan.branches - 1) * n for n in plan.stage_lengths]
    return sum(sizes[:stage]), sum(sizes[: stage + 1])


class _StageSpectra(NamedTuple):
    """One stage of a group of blocks, unpacked and ready to multiply by any probe.

    Attributes:
        coefficients: complex64 `(blocks, count)`: the stage's coefficients, with a few of its
            neighbours' on either side. `blocks` is padded to an even number.
        offset: The column of `coefficients` at which the stage begins.
        paired_zero_branches: For real data, complex64 `(blocks / 2, stage length)`; else None. The
            zero-shift branch has real bins, so two blocks share one transform of it, as its real
            and imaginary parts. On CPU a real transform takes as long as a complex one.
    """

    coefficients: jax.Array
    offset: int
    paired_zero_branches: jax.Array | None


def _stage_spectra(plan: Plan, is_complex: bool, packed: jax.Array, stage: int) -> _StageSpectra:
    """Unpack one stage of int8 `(blocks, bytes)` packed sketches."""
    size = plan.stage_lengths[stage]
    start, stop = _stage_range(plan, is_complex, stage)
    # The range is widened to whole groups of one exponent, which unpack in a vectorised pass.
    offset = start % quantize.GROUP
    stop += -stop % quantize.GROUP
    packed = arrays.padded(packed, 0, len(packed) % 2)
    coefficients = lax.complex(*quantize.parts(packed, start - offset, stop))
    if is_complex:
        return _StageSpectra(coefficients, offset, None)
    # A block `a` of the first half pairs with a block `b` of the second. Their joint spectrum is
    # a + ib at positive frequencies, and conj(a) + i conj(b) at negative ones.
    a, b = jnp.split(coefficients[:, offset : offset + zero_branch_size(size, is_complex)], 2)
    positive = lax.complex(a.real - b.imag, a.imag + b.real)
    negative = lax.complex(a.real + b.imag, b.real - a.imag)
    return _StageSpectra(coefficients, offset, mirrored(positive, negative, size))


def _energies(plan: Plan, spectra: _StageSpectra, multipliers: jax.Array, stage: int) -> jax.Array:
    """Return the unscaled energies of one stage's bins for one probe: float32 `(blocks, bins)`.

    The bins are in no particular order. A complex branch counts twice, as it has two real numbers.
    Column phases change no energy, so they are not undone.
    """
    size = plan.stage_lengths[stage]
    factor = decimation(plan)
    is_complex = spectra.paired_zero_branches is None
    start, stop = _stage_range(plan, is_complex, stage)
    probe = multipliers[start:stop]

    # All branches have complex bins, except the zero-shift branch of real data.
    real_count = 0 if is_complex else zero_branch_size(size, is_complex)
    branches = spectra.coefficients[:, spectra.offset + real_count : spectra.offset + len(probe)]
    branches = branches.reshape(len(branches), -1, size)
    product = aliased_product(branches, probe[real_count:].reshape(1, -1, size), factor)
    powers: list[Any] = [
        2 * sum(squared(bins[:, branch]) for branch in range(bins.shape[1]))
        for bins in _bins_in_parts(product)
    ]
    if spectra.paired_zero_branches is not None:
        probe_zero = mirrored(probe[:real_count], probe[:real_count].conj(), size)[None]
        product = aliased_product(spectra.paired_zero_branches, probe_zero, factor)
        powers = [
            power + jnp.concatenate([paired.real**2, paired.imag**2])
            for power, paired in zip(powers, _bins_in_parts(product), strict=True)
        ]
    return jnp.concatenate([jnp.asarray(power) for power in powers], axis=1)


def _bins_in_parts(spectra: jax.Array) -> list[jax.Array]:
    """Inverse-transform `(..., n)` spectra, and return the bins as a list of one or two parts.

    If halving the length makes the transform fast, one radix-2 step is done here, and the parts are
    the even bins and the odd bins.
    """
    size = spectra.shape[-1]
    if size % 2 or not MAX_FAST_FFT_LENGTH < size <= 2 * MAX_FAST_FFT_LENGTH:
        return [jnp.fft.ifft(spectra)]
    low, high = jnp.split(spectra, 2, axis=-1)
    twiddles = (np.exp(2j * np.pi / size * np.arange(size // 2)) / 2).astype(np.complex64)
    return [
        jnp.fft.ifft((low + high) * 0.5),
        jnp.fft.ifft((low - high) * jnp.broadcast_to(twiddles, low.shape)),
    ]


def _judge(
    plan: Plan, is_complex: bool, stage: jax.Array, state: _ScreenState, target: Target
) -> _ScreenState:
    """Update one probe's verdicts once `stage` has been read. `state` has no axis of probes.

    An open block is cleared if its bins are too faint for a match. It is closed but left active if
    further stages are unlikely to clear it. It is called noisy if decoding would be of no use.
    """
    dimensions = bin_dimensions(plan.branches, is_complex)
    stages_read = stage + 1
    all_bins = sum(plan.stage_lengths)
    bins_read = jnp.asarray(np.cumsum(plan.stage_lengths), jnp.float32)[stage]
    variance = state.total_energy / (dimensions * bins_read)
    noise = jnp.sqrt(variance)
    bound = state.max_energies.sum(axis=1)
    limits = jax.vmap(functools.partial(thresholds, plan, is_complex, target))(noise)

    # `dip` is how far noise may lower a match's amplitude. A probe with margin to spare at the
    # final threshold can take more risk here.
    spare_margin = target.floor - limits.accept - budget.miss_sigmas(plan.miss_rate) * noise
    bold_sigmas = budget.early_sigmas(plan.miss_rate, plan.stages, has_margin=True)
    safe_sigmas = budget.early_sigmas(plan.miss_rate, plan.stages, has_margin=False)
    dip = jnp.where(spare_margin > 2 * noise, bold_sigmas * noise, safe_sigmas * noise)

    def min_match_energy(stages: jax.typing.ArrayLike, share: jax.typing.ArrayLike) -> jax.Array:
        """Return a match's least energy in this many stages, which have this share of the bins."""
        noise_dimensions = jnp.asarray(stages * dimensions - 1, jnp.float32)
        usual_amplitude = jnp.sqrt(limits.weakest**2 * share + noise_dimensions * variance)
        return jnp.maximum(usual_amplitude - dip, 0) ** 2

    is_last = stages_read == plan.stages
    is_open = state.is_open & ~limits.noisy
    is_below_screen = (state.max_energies <= limits.screen[..., 0]).all(axis=1)
    is_faint = bound <= min_match_energy(stages_read, bins_read / all_bins)
    is_faint |= is_last & is_below_screen

    # Noise alone gives each further stage's strongest bin at least about this much energy.
    stages_left = (plan.stages - stages_read).astype(jnp.float32)
    energy_to_come = stages_left * 2 * math.log(min(plan.stage_lengths)) * variance
    may_clear = is_below_screen | (bound + energy_to_come <= min_match_energy(plan.stages, 1))

    gives_up = state.is_open & target.scans_noisy & is_noisy(plan, target, _NOISE_DISCOUNT * noise)
    # Matches add to the noise until they are peeled, so a block with a strong bin is still decoded.
    gives_up &= (state.max_energies <= limits.unexplained[..., 0]).all(axis=1)
    is_active = state.verdicts.is_active & ~(is_open & is_faint) & ~gives_up
    return state._replace(
        is_open=is_open & ~is_faint & may_clear & ~is_last,
        verdicts=Verdicts(is_active=is_active, is_noisy=state.verdicts.is_noisy | gives_up),
    )
