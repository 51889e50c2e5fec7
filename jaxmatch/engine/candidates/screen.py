"""The screen: which blocks of a group hold no match, at little more than their transforms' cost.

It goes a stage at a time. The sum of each stage's loudest bin is an upper bound on any match's
energy in those stages, so a block is cleared once that sum is too low for a match. A screening
stage clears nearly all, and so does any first stage for a probe with margin to spare. A stage is
unpacked once for the whole bank of probes.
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
from jaxmatch.core.geometry import LONGEST_QUICK
from jaxmatch.core.plan import Plan, bin_dimensions, zero_branch_size
from jaxmatch.core.sketch import mirrored
from jaxmatch.core.thresholds import Target, is_noisy, thresholds
from jaxmatch.index import quantize

_PLAINLY_NOISY = 0.8
"""A block is called noisy without decoding only if it would be so with this share of the noise that
its first stages show, since its other stages may be quieter."""


class Verdicts(NamedTuple):
    """bool `(probes, blocks)` arrays. A block that is neither loud nor noisy holds no match."""

    is_loud: jax.Array  # It must be decoded.
    is_noisy: jax.Array  # Decoding it would only say NOISY.


class _ScreenState(NamedTuple):
    """The loop's state: `(probes, blocks)` unless noted. Energies are as in `bins.energies`."""

    loudest: jax.Array  # (probes, blocks, stages): each stage's loudest bin; zero if not yet read.
    total: jax.Array  # The energy of all bins read.
    is_open: jax.Array  # Whether further stages could still clear it.
    verdicts: Verdicts


def screen(
    plan: Plan,
    is_complex: bool,
    rows: jax.Array,
    first: jax.typing.ArrayLike,
    is_wanted: jax.Array,
    multipliers: jax.Array,
    targets: Target,
) -> Verdicts:
    """Screen a group of blocks for a bank of probes.

    Args:
        plan: The plan that made the sketch.
        is_complex: Whether the data is complex.
        rows: int8 `(any, row bytes)`, from `quantize.pack`.
        first: The group's first row. Rows are cut only once a stage is read, which saves a copy.
        is_wanted: bool `(probes, blocks)`, for the group. The others are cleared.
        multipliers: complex64 `(probes, count)`.
        targets: What to look for: each field is `(probes,)`.
    """
    (probes, blocks), of_bins = is_wanted.shape, decimated_plan(plan)
    # XLA would hoist a lone probe's work out of its loop, and fuse it slowly with the unpacking.
    spare = int(probes == 1)
    multipliers = arrays.padded(multipliers, 0, spare)

    def read(stage: int, state: _ScreenState) -> _ScreenState:
        spectra = _stage_spectra(plan, is_complex, arrays.cut(rows, first, blocks), stage)

        scale = plan.stage_lengths[stage] / sum(plan.stage_lengths)
        scale /= bin_dimensions(plan.branches, is_complex)

        def read_probe(pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            is_pending, found = pair
            probe = lax.argmax(is_pending, 0, jnp.int32)
            energies = _energies(plan, spectra, multipliers[probe], stage)[:blocks]
            summary = scale * jnp.stack([energies.max(axis=1), energies.sum(axis=1)])
            return is_pending.at[probe].set(False), found.at[probe].set(summary)

        start = (
            arrays.padded(state.is_open.any(axis=1), 0, spare, False),
            jnp.zeros((probes, 2, blocks), jnp.float32),
        )
        found = meshes.while_loop(lambda pair: pair[0].any(), read_probe, start)[1]
        loudest = state.loudest.at[..., stage].set(found[:, 0])
        return state._replace(loudest=loudest, total=state.total + found[:, 1])

    # Transforms of unequal length cannot be vmapped, so each stage is a case of a `switch`.
    def step(pair: tuple[jax.Array, _ScreenState]) -> tuple[jax.Array, _ScreenState]:
        stage, state = pair
        state = meshes.switch(
            stage, [functools.partial(read, n, state) for n in range(plan.stages)]
        )
        return stage + 1, jax.vmap(functools.partial(_judge, of_bins, is_complex, stage))(
            state, targets
        )

    zeros = arrays.zeros(rows, (*is_wanted.shape, plan.stages), jnp.float32)
    verdicts = Verdicts(is_wanted, jnp.zeros_like(is_wanted))
    start = jnp.int32(0), _ScreenState(zeros, zeros[..., 0], is_wanted, verdicts)
    return meshes.while_loop(lambda pair: pair[1].is_open.any(), step, start)[1].verdicts


def _range_of(plan: Plan, is_complex: bool, stage: int) -> tuple[int, int]:
    """Where a stage's coefficients start and stop."""
    sizes = [zero_branch_size(n, is_complex) + (plan.branches - 1) * n for n in plan.stage_lengths]
    return sum(sizes[:stage]), sum(sizes[: stage + 1])


class _StageSpectra(NamedTuple):
    """One stage of a group of blocks, ready to multiply.

    Attributes:
        coefficients: complex64 `(blocks, count)`: the stage's, from `first` on.
        first: An int.
        pairs: For real data, complex64 `(half the blocks, stage length)`; else None. The zero
            branch has real bins, so two blocks share one transform of it, as its real and
            imaginary parts. On CPU a real transform takes as long as a complex one.
    """

    coefficients: jax.Array
    first: int
    pairs: jax.Array | None


def _stage_spectra(plan: Plan, is_complex: bool, rows: jax.Array, stage: int) -> _StageSpectra:
    size, (start, stop) = plan.stage_lengths[stage], _range_of(plan, is_complex, stage)
    # Whole groups of one exponent unpack in a vectorised pass.
    first, stop = start % quantize.GROUP, stop + -stop % quantize.GROUP
    rows = arrays.padded(rows, 0, len(rows) % 2)
    coefficients = lax.complex(*quantize.parts(rows, start - first, stop))
    if is_complex:
        return _StageSpectra(coefficients, first, None)
    a, b = jnp.split(coefficients[:, first : first + zero_branch_size(size, is_complex)], 2)
    low = lax.complex(a.real - b.imag, a.imag + b.real)
    high = lax.complex(a.real + b.imag, b.real - a.imag)
    return _StageSpectra(coefficients, first, mirrored(low, high, size))


def _energies(plan: Plan, spectra: _StageSpectra, multipliers: jax.Array, stage: int) -> jax.Array:
    """float32 `(blocks, bins)`, in any order. Phases change no energy, so they stay."""
    (coefficients, first, pairs), size = spectra, plan.stage_lengths[stage]
    is_complex = pairs is None
    own = multipliers[slice(*_range_of(plan, is_complex, stage))]
    kept = 0 if is_complex else zero_branch_size(size, is_complex)
    shifted = coefficients[:, first + kept : first + len(own)].reshape(len(coefficients), -1, size)
    factor = decimation(plan)
    parts = _bins_in_parts(aliased_product(shifted, own[kept:].reshape(1, -1, size), factor))
    powers: list[Any] = [
        2 * sum(squared(bins[:, branch]) for branch in range(bins.shape[1])) for bins in parts
    ]
    if pairs is not None:
        whole = mirrored(own[:kept], own[:kept].conj(), size)[None]
        zeros = _bins_in_parts(aliased_product(pairs, whole, factor))
        powers = [
            power + jnp.concatenate([zero.real**2, zero.imag**2])
            for power, zero in zip(powers, zeros, strict=True)
        ]
    return jnp.concatenate([jnp.asarray(power) for power in powers], axis=1)


def _bins_in_parts(spectra: jax.Array) -> list[jax.Array]:
    """The inverse transform of `(..., n)`: whole, or if that is quicker, its even and odd bins."""
    size = spectra.shape[-1]
    if size % 2 or not LONGEST_QUICK < size <= 2 * LONGEST_QUICK:
        return [jnp.fft.ifft(spectra)]
    low, high = jnp.split(spectra, 2, axis=-1)
    turns = (np.exp(2j * np.pi / size * np.arange(size // 2)) / 2).astype(np.complex64)
    return [
        jnp.fft.ifft((low + high) * 0.5),
        jnp.fft.ifft((low - high) * jnp.broadcast_to(turns, low.shape)),
    ]


def _judge(
    plan: Plan, is_complex: bool, stage: jax.Array, state: _ScreenState, target: Target
) -> _ScreenState:
    """For one probe, clear the blocks that are too faint so far, and close those that stay loud."""
    dimensions, read = bin_dimensions(plan.branches, is_complex), stage + 1
    all_bins = sum(plan.stage_lengths)
    bins = jnp.asarray(np.cumsum(plan.stage_lengths), jnp.float32)[stage]
    variance = state.total / (dimensions * bins)
    noise, loudest = jnp.sqrt(variance), state.loudest.sum(axis=1)
    limits = jax.vmap(functools.partial(thresholds, plan, is_complex, target))(noise)

    spare = target.floor - limits.accept - budget.miss_sigmas(plan.miss_rate) * noise
    near, far = (budget.early_sigmas(plan.miss_rate, plan.stages, flag) for flag in (True, False))
    dip = jnp.where(spare > 2 * noise, near * noise, far * noise)

    def faintest(stages: jax.typing.ArrayLike, share: jax.typing.ArrayLike) -> jax.Array:
        """The least energy that a match has in this many stages, with this share of the bins."""
        others = jnp.asarray(stages * dimensions - 1, jnp.float32)
        usual = jnp.sqrt(limits.weakest**2 * share + others * variance)
        return jnp.maximum(usual - dip, 0) ** 2

    is_last, is_open = read == plan.stages, state.is_open & ~limits.noisy
    is_below_screen = (state.loudest <= limits.screen[..., 0]).all(axis=1)
    is_faint = (loudest <= faintest(read, bins / all_bins)) | (is_last & is_below_screen)
    # Noise alone makes each further stage's loudest bin at least about this loud.
    unread = (plan.stages - read).astype(jnp.float32)
    to_come = unread * 2 * math.log(min(plan.stage_lengths)) * variance
    may_clear = is_below_screen | (loudest + to_come <= faintest(plan.stages, 1))
    # Matches add to the noise until they are peeled, so no bin may stand out.
    gives_up = state.is_open & target.scans_noisy & is_noisy(plan, target, _PLAINLY_NOISY * noise)
    gives_up &= (state.loudest <= limits.unexplained[..., 0]).all(axis=1)
    is_loud = state.verdicts.is_loud & ~(is_open & is_faint) & ~gives_up
    return state._replace(
        is_open=is_open & ~is_faint & may_clear & ~is_last,
        verdicts=Verdicts(is_loud, state.verdicts.is_noisy | gives_up),
    )
