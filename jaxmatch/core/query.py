"""The query's side: its sketch, scaled so that an exact copy scores 1 in every branch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmatch.core import arrays
from jaxmatch.core.arrays import Array
from jaxmatch.core.fold import float_dtype
from jaxmatch.core.magnitude import squared
from jaxmatch.core.plan import Plan
from jaxmatch.core.sketch import (
    Sketch,
    checked_signal,
    holds_complex_data,
    sketch_signal,
    split_stages,
)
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


def sketch_query(plan: Plan, query: Array) -> QuerySketch:
    """Sketch a JAX or NumPy `(m,)` query. It must be complex if, and only if, the data is."""
    xp, query = arrays.namespace(query), query.astype(float_dtype(query.dtype), copy=False)
    # Scaling first keeps the squares within range. It cancels below, so it needs no gradient.
    peak = arrays.constant(xp.abs(query).max())
    peak = xp.where(peak > 0, peak, 1)
    query = query / peak.astype(query.dtype)
    stages, pieces, energies = split_stages(plan, sketch_signal(plan, query).coefficients), [], []
    for (zero, shifted), stage_length in zip(stages, plan.stage_lengths, strict=True):
        # A coefficient whose mirror image was dropped counts twice.
        counts = np.ones((1, zero.size), peak.dtype)
        counts[0, 1 : stage_length - zero.size + 1] = 2
        for spectra, power in ((zero[None], squared(zero)[None] * counts), (shifted, None)):
            power = squared(spectra) if power is None else power
            energies.append(power.sum(axis=1, keepdims=True) / stage_length)
            scale = safe_divide(1 / peak, energies[-1]).astype(spectra.dtype)
            pieces.append((spectra.conj() * scale).ravel())
    captured = safe_divide(xp.concatenate(energies).mean(), arrays.dot(query, query))
    return QuerySketch(xp.concatenate(pieces), captured)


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
    xp = arrays.namespace(denominator)
    vanishes = denominator < 1e-15
    return xp.where(vanishes, 0, numerator / xp.where(vanishes, 1, denominator))
