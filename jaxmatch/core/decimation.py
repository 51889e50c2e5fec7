"""Decimation: computing only every g-th bin, for a stream whose matches lie at multiples of g.

In a sequence of vectors laid end to end, a match can start only at a whole vector. If every stage
length shares a factor g with the vectors' width, only every g-th bin can hold a match. Decimating
the bins is aliasing their spectrum X, of length f:

    ifft(X)[::g] = ifft(mean of the g consecutive parts of X, each of length f / g)

So a search sums first, and its transforms are g times shorter. After that it is the search of a
smaller plan, in which one position counts g samples.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp

from jaxmatch.core.plan import Plan, zero_branch_size
from jaxmatch.core.sketch import holds_complex_data, mirrored, split_stages


def decimation(plan: Plan) -> int:
    """Return the factor g that all stage lengths share: 1 for the usual, co-prime stages."""
    return math.gcd(*plan.stage_lengths)


def decimated_plan(plan: Plan) -> Plan:
    """Return the plan of the decimated bins, whose lengths are all divided by `decimation`."""
    factor = decimation(plan)
    return dataclasses.replace(
        plan,
        length=plan.length // factor,
        query_length=plan.query_length // factor,
        stage_lengths=tuple(size // factor for size in plan.stage_lengths),
    )


def aliased_product(spectra: jax.Array, multipliers: jax.Array, factor: int) -> jax.Array:
    """Multiply two `(..., n)` spectra, and average the product's `factor` consecutive parts.

    The result has shape `(..., n / factor)`.
    """
    # Separate slices fuse into one pass. On CPU, a reduction of the product is far slower.
    spectrum_parts = jnp.split(spectra, factor, axis=-1)
    multiplier_parts = jnp.split(multipliers, factor, axis=-1)
    first, *others = (a * b for a, b in zip(spectrum_parts, multiplier_parts, strict=True))
    return sum(others, first) * (1 / factor) if others else first


def decimated_product(plan: Plan, coefficients: jax.Array, multipliers: jax.Array) -> jax.Array:
    """Multiply a block's coefficients by a query's multipliers, and alias each branch.

    Both are `(count,)`, laid out as a sketch of `plan`. The result is laid out as a sketch of
    `decimated_plan(plan)`.
    """
    factor = decimation(plan)
    if factor == 1:
        return coefficients * multipliers
    is_complex = holds_complex_data(plan, coefficients)
    data_stages = split_stages(plan, coefficients)
    query_stages = split_stages(plan, multipliers)
    parts = []
    for size, (data_zero, data_shifted), (query_zero, query_shifted) in zip(
        plan.stage_lengths, data_stages, query_stages, strict=True
    ):
        if not is_complex:
            # Only half of the zero-shift branch is stored, and aliasing needs all of it.
            data_zero = mirrored(data_zero, data_zero.conj(), size)
            query_zero = mirrored(query_zero, query_zero.conj(), size)
        kept = zero_branch_size(size // factor, is_complex)
        parts.append(aliased_product(data_zero, query_zero, factor)[:kept])
        parts.append(aliased_product(data_shifted, query_shifted, factor).ravel())
    return jnp.concatenate(parts)
