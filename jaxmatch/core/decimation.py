"""Bins at every g-th position only, for a stream whose matches lie at multiples of g.

A plan for wide rows may have stage lengths that share a factor g of their width. Only every g-th
bin can then hold a match, and those bins are the inverse transform of the mean of g parts of each
branch. So a search sums first, and its transforms are g times shorter. After that it is the search
of a smaller plan, whose positions count g samples.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp

from jaxmatch.core.plan import Plan, zero_branch_size
from jaxmatch.core.sketch import holds_complex_data, mirrored, split_stages


def decimation(plan: Plan) -> int:
    """That factor. It is 1 for the usual plan, whose stages are co-prime."""
    return math.gcd(*plan.stage_lengths)


def decimated_plan(plan: Plan) -> Plan:
    """The smaller plan."""
    factor = decimation(plan)
    return dataclasses.replace(
        plan,
        length=plan.length // factor,
        query_length=plan.query_length // factor,
        stage_lengths=tuple(size // factor for size in plan.stage_lengths),
    )


def aliased_product(spectra: jax.Array, multipliers: jax.Array, factor: int) -> jax.Array:
    """`(..., n / factor)`: the mean of that many parts of the product of two `(..., n)`."""
    # Separate slices fuse into one pass. On CPU, a reduction of the product is far slower.
    pairs = zip(*(jnp.split(side, factor, axis=-1) for side in (spectra, multipliers)), strict=True)
    first, *others = (part * weights for part, weights in pairs)
    return sum(others, first) * (1 / factor) if others else first


def decimated_product(plan: Plan, coefficients: jax.Array, multipliers: jax.Array) -> jax.Array:
    """The product of two `(count,)` arrays, laid out for `decimated_plan`."""
    if (factor := decimation(plan)) == 1:
        return coefficients * multipliers
    is_complex, parts = holds_complex_data(plan, coefficients), []
    sides = split_stages(plan, coefficients), split_stages(plan, multipliers)
    for size, (zero, shifted), (own_zero, own_shifted) in zip(
        plan.stage_lengths, *sides, strict=True
    ):
        if not is_complex:
            zero, own_zero = (mirrored(half, half.conj(), size) for half in (zero, own_zero))
        kept = zero_branch_size(size // factor, is_complex)
        parts.append(aliased_product(zero, own_zero, factor)[:kept])
        parts.append(aliased_product(shifted, own_shifted, factor).ravel())
    return jnp.concatenate(parts)
