"""The query's side: its sketch, scaled so that an exact copy scores 1 in every branch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmatch.core.fold import float_dtype
from jaxmatch.core.plan import Plan
from jaxmatch.core.sketch import Sketch, checked_signal, holds_complex_data, sketch, split_stages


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
    pieces, energies = [], []
    stages = split_stages(plan, sketch(plan, query).coefficients)
    for (zero, shifted), stage_length in zip(stages, plan.stage_lengths, strict=True):
        # A coefficient whose mirror image was dropped counts twice.
        counts = np.ones((1, zero.size), peak.dtype)
        counts[0, 1 : stage_length - zero.size + 1] = 2
        for spectra, power in ((zero[None], squared(zero)[None] * counts), (shifted, None)):
            power = squared(spectra) if power is None else power
            energy = power.sum(axis=1, keepdims=True) / stage_length
            scale = safe_divide(1 / peak, energy).astype(spectra.dtype)
            pieces.append((spectra.conj() * scale).ravel())
            energies.append(energy)
    captured = safe_divide(jnp.concatenate(energies).mean(), squared(query).sum())
    return QuerySketch(jnp.concatenate(pieces), captured)


def checked_query(plan: Plan, data: Sketch, query: ArrayLike) -> jax.Array:
    """`query` as an array that is complex if the data is."""
    query = checked_signal(plan, query, "the query")
    if not isinstance(data, Sketch):
        raise TypeError(f"the second argument must come from sketch(plan, x), not be {type(data)}")
    if holds_complex_data(plan, data.coefficients):
        return query.astype(data.coefficients.dtype)
    if jnp.iscomplexobj(query):
        raise TypeError("the query is complex but the data was real: sketch the data as complex")
    return query.astype(data.coefficients.real.dtype)


def squared(values: jax.Array) -> jax.Array:
    """The squared magnitude, with a finite gradient at zero."""
    return values.real**2 + values.imag**2 if jnp.iscomplexobj(values) else values**2


def safe_divide(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """The quotient, or zero with a zero gradient where the non-negative denominator vanishes."""
    vanishes = denominator < 1e-15
    return jnp.where(vanishes, 0, numerator / jnp.where(vanishes, 1, denominator))
