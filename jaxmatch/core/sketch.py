"""The sketch: samples of a block's spectrum, computed with no transform as long as the block.

A branch with shift `s`, in a stage of length `f` and period `P`, holds the `f` coefficients

    X[k] = sum over n of x[n] * exp(-2 pi i n (k + s / P) / f).

They are the `f`-point transform of the data once `fold` has aliased it to `f` samples. A sketch
lays them out stage by stage: first the branch with no shift, then the shifted ones. For real data
the unshifted branch is conjugate-symmetric, so only its first half is stored.
"""

import functools
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmatch import checks, forks
from jaxmatch.backend.arrays import Array, batched, fft_for, namespace
from jaxmatch.backend.entry_points import entry_point
from jaxmatch.backend.meshes import on_any_mesh
from jaxmatch.core.fold import delayed_folds, float_dtype, fold
from jaxmatch.core.plan import Plan, coefficient_count, zero_branch_size
from jaxmatch.core.vectors import flattened
from jaxmatch.errors import InputError, InputTypeError


class Sketch(NamedTuple):
    """Fourier coefficients of one block. Made by `sketch`.

    Sketches of one plan add: `a + b`, or `sum` of several, is the sketch of the sum of their data.

    Attributes:
        coefficients: complex `(count,)`, stage by stage and branch by branch.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> jm.sketch(jm.make_plan(50_000, 5_000), np.ones(50_000)).coefficients.ndim
        1
    """

    coefficients: jax.Array

    def __add__(self, other: Any) -> Any:
        """Return the sketch of the sum. With any other tuple, join the two as tuples do."""
        if not isinstance(other, Sketch):
            return tuple.__add__(self, other)
        forks.check_jax_can_run()
        ours = np.shape(self.coefficients)
        theirs = np.shape(other.coefficients)
        if ours[-1:] != theirs[-1:]:
            raise InputError(
                f"sketches of shapes {ours} and {theirs} cannot be added: make both with one plan, "
                "and if either's data is complex, sketch both as complex"
            )
        return Sketch(self.coefficients + other.coefficients)

    def __radd__(self, other: Any) -> Any:
        """Let `sum` begin, as it does, with the number 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented


jax.export.register_namedtuple_serialization(Sketch, serialized_name="jaxmatch.Sketch")


def _check_offset(plan: Plan, x: ArrayLike, *, offset: ArrayLike | None = None) -> None:
    """Raise if an offset is known, and would put some of the chunk outside the block."""
    if isinstance(offset, numbers.Integral) and isinstance(plan, Plan):
        checks.whole_number("offset", offset, 0, max(plan.length - np.size(x) // plan.channels, 0))


@entry_point(_check_offset)
@jax.jit
def sketch(plan: Plan, x: ArrayLike, *, offset: ArrayLike | None = None) -> Sketch:
    """Sketch one block, or a chunk of it. The result is linear in `x`. It is jitted.

    Args:
        plan: From `make_plan`.
        x: Real or complex `(n,)` or `(n, plan.channels)`, with `n` at most `plan.length`. Zeros
            fill the rest.
        offset: An integer scalar: where `x` begins in the block. The sketches of chunks add up to
            the block's, with `+` or `sum`. If it is traced, and puts a value other than zero
            outside the block, the sketch is NaN, and so `match` says NOISY.

    Returns:
        A pytree of about `plan.length / plan.sample_gain` coefficients: complex64, or complex128
        for double-precision input.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> plan = jm.make_plan(10**6, 50_000)
        >>> x = np.random.default_rng(0).choice([-1.0, 1.0], 10**6)
        >>> jm.sketch(plan, x).coefficients.size < 2000
        True
    """
    x = checked_signal(plan, x, "the block")
    if offset is None:
        return on_any_mesh(functools.partial(_sketch_whole, plan), x)
    offset = jnp.asarray(offset)
    if offset.ndim or not jnp.issubdtype(offset.dtype, jnp.integer):
        raise InputTypeError(f"offset must be one integer, not {offset.dtype} {offset.shape}")
    return on_any_mesh(functools.partial(_sketch_chunk, plan), x, offset)


def _sketch_chunk(plan: Plan, x: jax.Array, offset: jax.Array) -> Sketch:
    """Sketch a chunk that begins at `offset`. Give NaN if a non-zero value is outside the block."""
    max_offset = min(plan.length, jnp.iinfo(offset.dtype).max)
    room = plan.length - jnp.clip(offset, 0, max_offset).astype(jnp.int32)
    x = stream_of(x)
    is_outside = (offset < 0) | (jnp.arange(x.size, dtype=jnp.int32) >= room * plan.channels)
    folds = delayed_folds(plan, fold(plan, x), (plan.length - room) * plan.channels)
    folds = jnp.where((is_outside & x.astype(bool)).any(), jnp.nan, folds)
    return sketch_of_folds(plan, folds, jnp.iscomplexobj(x))


def _sketch_whole(plan: Plan, x: jax.Array) -> Sketch:
    return sketch_of_folds(plan, fold(plan, stream_of(x)), jnp.iscomplexobj(x))


def stream_of(signal: jax.Array) -> jax.Array:
    """Return an `(n,)` signal as it is, or an `(n, channels)` one with its rows end to end."""
    return signal if signal.ndim == 1 else flattened(signal.astype(float_dtype(signal.dtype)))


def sketch_of_folds(plan: Plan, folds: Array, is_complex: bool) -> Sketch:
    """Transform `fold`'s result, complex `(stages, branches, longest stage)`, into a sketch.

    `is_complex` says whether the signal that was folded is complex.
    """
    pieces = []
    # Transforms of unequal length cannot be vmapped, so this one step is unrolled.
    for folded, stage_length in zip(folds, plan.stage_lengths, strict=True):
        spectra = batched(fft_for(folds).fft, folded[:, :stage_length])
        kept = zero_branch_size(stage_length, is_complex)
        pieces += [spectra[0, :kept], spectra[1:].ravel()]
    return Sketch(namespace(folds).concatenate(pieces))


def checked_signal(plan: Plan, signal: ArrayLike, name: str) -> jax.Array:
    """Return `signal` as an array. Raise unless it has the plan's channels and fits in its block.

    `name` is what an error message calls the signal.
    """
    if not isinstance(plan, Plan):
        raise InputTypeError(f"the first argument must be a plan from make_plan, not {type(plan)}")
    signal = jnp.asarray(signal)
    if plan.channels > 1 and signal.shape[1:] != (plan.channels,):
        raise InputError(
            f"{name} must have shape (rows, {plan.channels}), as the plan has {plan.channels} "
            f"channels, not {signal.shape}; vmap over other axes"
        )
    if plan.channels == 1 and (signal.ndim == 0 or signal.shape[1:] not in ((), (1,))):
        raise InputError(
            f"{name} must have one axis, not shape {signal.shape}; vmap over others, or for a "
            "sequence of vectors give make_plan their channels"
        )
    if signal.size == 0:
        raise InputError(f"{name} is empty")
    if len(signal) > plan.length:
        count = f"{len(signal):,} {'rows' if plan.channels > 1 else 'symbols'}"
        raise InputError(f"{name} has {count}, but the plan's length is {plan.length:,}")
    return signal


def holds_complex_data(plan: Plan, coefficients: jax.Array) -> bool:
    """Return whether a sketch is of complex data, judging by its length. Raise on a misfit."""
    for is_complex in (False, True):
        if coefficients.shape == (coefficient_count(plan, is_complex),):
            return is_complex
    raise InputError(
        f"a sketch of shape {coefficients.shape} is not that of one block under this plan; "
        "use the plan that made it, and vmap over blocks"
    )


def split_stages(plan: Plan, coefficients: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    """Split a sketch's coefficients by stage.

    Returns:
        For each stage, its zero-shift branch `(zero_branch_size,)`, and its other branches
        `(branches - 1, stage_length)`.
    """
    is_complex = holds_complex_data(plan, coefficients)
    stages = []
    start = 0
    for stage_length in plan.stage_lengths:
        middle = start + zero_branch_size(stage_length, is_complex)
        stop = middle + (plan.branches - 1) * stage_length
        shifted = coefficients[middle:stop].reshape(-1, stage_length)
        stages.append((coefficients[start:middle], shifted))
        start = stop
    return stages


def mirrored(low: jax.Array, high: jax.Array, size: int) -> jax.Array:
    """Build a whole `(..., size)` spectrum from two halves, each `(..., size // 2 + 1)`.

    `low[k]` is the value at frequency `k`, and `high[k]` the value at `-k`. For a real signal,
    `high` is the conjugate of `low`.
    """
    return jnp.concatenate([low, high[..., size - low.shape[-1] : 0 : -1]], axis=-1)
