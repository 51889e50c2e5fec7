"""The query's side: its sketch, scaled so that an exact copy scores 1 in every branch."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmatch.core import phases
from jaxmatch.core.fold import float_dtype
from jaxmatch.core.magnitude import squared
from jaxmatch.core.plan import Plan, zero_branch_size
from jaxmatch.core.sketch import Sketch, checked_signal, holds_complex_data, sketch, split_stages
from jaxmatch.core.whitening import Array, fft_for
from jaxmatch.errors import InputTypeError


class QuerySketch(NamedTuple):
    """What the sketch of every block is multiplied by.

    Attributes:
        multipliers: complex `(count,)`, laid out like the data's coefficients.
        captured: The query's power at the sampled frequencies, over its mean power. About 1,
            unless the query is periodic and its spectral lines fall between the samples.
    """

    multipliers: jax.Array
    captured: jax.Array


@jax.jit
def sketch_query(plan: Plan, query: jax.Array) -> QuerySketch:
    """Sketch a query of shape `(m,)`. It must be complex if, and only if, the data is."""
    query = query.astype(float_dtype(query.dtype))
    # Scaling first keeps the squares within range. It cancels below, so it needs no gradient.
    peak = lax.stop_gradient(jnp.max(jnp.abs(query)))
    peak = jnp.where(peak > 0, peak, 1)
    query = query / peak.astype(query.dtype)
    return _multipliers(plan, sketch(plan, query).coefficients, squared(query).sum(), peak)


def sketch_query_on_host(plan: Plan, query: np.ndarray) -> QuerySketch:
    """`sketch_query` in NumPy, for float32 or complex64 `(m,)` values of about unit size.

    An index's probes vary in length, and under `jit` each new length would be compiled.
    """
    fft, pieces, (row_phases, column_phases) = fft_for(query), [], _host_phases(plan)
    for stage, (size, period) in enumerate(zip(plan.stage_lengths, plan.periods, strict=True)):
        rows = min(period, -(-len(query) // size))
        sums = np.zeros(rows * size, query.dtype)
        for start in range(0, len(query), len(sums)):
            part = query[start : start + len(sums)]
            sums[: len(part)] += part
        weights, matrix = row_phases[stage, :, :rows], sums.reshape(rows, size)
        real, imaginary = (np.einsum("br,rk->bk", w, matrix) for w in (weights.real, weights.imag))
        spectra = fft.fft((real + 1j * imaginary) * column_phases[stage, :, :size])
        pieces += [
            spectra[0, : zero_branch_size(size, np.iscomplexobj(query))],
            spectra[1:].ravel(),
        ]
    return _multipliers(plan, np.concatenate(pieces), squared(query).sum(), np.float32(1))


@functools.lru_cache(maxsize=8)
def _host_phases(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    return phases.row_phases(plan).astype("c8"), phases.column_phases(plan).astype("c8")


def _multipliers(plan: Plan, coefficients: Array, energy: Array, peak: Array) -> QuerySketch:
    """Conjugate a query's JAX or NumPy sketch, and divide each branch by its own energy.

    `coefficients` and `energy` are those of the query after it was divided by `peak`.
    """
    xp, pieces, energies = coefficients.__array_namespace__(), [], []
    stages = split_stages(plan, coefficients)
    for (zero, shifted), stage_length in zip(stages, plan.stage_lengths, strict=True):
        # A coefficient whose mirror image was dropped counts twice.
        counts = np.ones((1, zero.size), peak.dtype)
        counts[0, 1 : stage_length - zero.size + 1] = 2
        for spectra, power in ((zero[None], squared(zero)[None] * counts), (shifted, None)):
            power = squared(spectra) if power is None else power
            energies.append(power.sum(axis=1, keepdims=True) / stage_length)
            scale = safe_divide(1 / peak, energies[-1]).astype(spectra.dtype)
            pieces.append((spectra.conj() * scale).ravel())
    return QuerySketch(xp.concatenate(pieces), safe_divide(xp.concatenate(energies).mean(), energy))


def checked_query(plan: Plan, data: Sketch, query: ArrayLike) -> jax.Array:
    """`query` as an array that is complex if the data is."""
    query = checked_signal(plan, query, "the query")
    if not isinstance(data, Sketch):
        raise InputTypeError(
            f"the second argument must come from sketch(plan, x), not be {type(data)}"
        )
    if holds_complex_data(plan, data.coefficients):
        return query.astype(data.coefficients.dtype)
    if jnp.iscomplexobj(query):
        raise InputTypeError(
            "the query is complex but the data was real: sketch the data as complex"
        )
    return query.astype(data.coefficients.real.dtype)


def safe_divide(numerator: Array, denominator: Array) -> jax.Array:
    """The quotient, or zero with a zero gradient where the non-negative denominator vanishes."""
    xp = np if isinstance(denominator, np.ndarray | np.generic) else jnp
    vanishes = denominator < 1e-15
    return xp.where(vanishes, 0, numerator / xp.where(vanishes, 1, denominator))
