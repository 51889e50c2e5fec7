"""The query's side of the correlation: what a block's sketch is multiplied by.

Correlating with a query is multiplying by the conjugate of its spectrum Y. The query is folded and
transformed just as the data is, and each branch is divided by its own mean power:

    multipliers = conj(Y) / mean(|Y|^2), over the frequencies of that branch

An exact copy then scores 1 in every branch, so subtracting it from the bins leaves no residue.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.core.fold import float_dtype, fold
from jaxmatch.core.plan import Plan
from jaxmatch.core.sketch import (
    Sketch,
    checked_signal,
    holds_complex_data,
    sketch_of_folds,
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
    xp = arrays.namespace(query)
    query = query.astype(float_dtype(query.dtype), copy=False)
    # Scaling first keeps the squares within range. It cancels below, so it needs no gradient.
    peak = arrays.constant(xp.abs(query).max())
    peak = xp.where(peak > 0, peak, 1)
    query = query / peak.astype(query.dtype)
    folds = fold(plan, query)
    # By Parseval's theorem, these are the mean powers of each branch's coefficients.
    energies = arrays.row_energies(folds)
    scales = safe_divide(1 / peak, energies).astype(folds.dtype)[..., None]
    coefficients = sketch_of_folds(plan, folds * scales, np.iscomplexobj(query)).coefficients
    return QuerySketch(
        multipliers=coefficients.conj(),
        captured=safe_divide(energies.mean(), arrays.dot(query, query)),
    )


def checked_query(plan: Plan, data: Sketch, query: ArrayLike) -> jax.Array:
    """Check a caller's query against the plan and sketch, and cast it to the data's precision.

    The result is complex if the data is.
    """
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
    """Divide, but return zero with a zero gradient where the non-negative denominator vanishes."""
    xp = arrays.namespace(denominator)
    vanishes = denominator < 1e-15
    return xp.where(vanishes, 0, numerator / xp.where(vanishes, 1, denominator))
