"""Sketches in 8 bits a real number.

Each group of 16 coefficients shares a power of two that fits its largest part, so nothing is
clipped, and a spectral line coarsens only its own group.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmatch.core.sketch import Sketch

GROUP = 16


class Packed(NamedTuple):
    """A quantized sketch, or many of them along leading axes.

    Attributes:
        mantissas: int8 `(2, groups, 16)`: real parts, then imaginary parts.
        exponents: int8 `(groups,)`: a coefficient is its mantissa times 2 to this power.
    """

    mantissas: jax.Array
    exponents: jax.Array


def pack(data: Sketch) -> Packed:
    """Quantize the sketch of one block."""
    coefficients = jnp.pad(data.coefficients, (0, -data.coefficients.size % GROUP))
    parts = jnp.stack([coefficients.real, coefficients.imag]).reshape(2, -1, GROUP)
    exponents = jnp.clip(jnp.frexp(jnp.abs(parts).max(axis=(0, 2)) / 127)[1], -100, 100)
    mantissas = jnp.round(parts * _power_of_two(-exponents)[None, :, None])
    return Packed(mantissas.astype(jnp.int8), exponents.astype(jnp.int8))


def unpack(packed: Packed, count: int) -> Sketch:
    """The complex64 sketch of `count` coefficients that `packed` approximates."""
    parts = packed.mantissas.astype(jnp.float32) * _power_of_two(packed.exponents)[None, :, None]
    return Sketch(lax.complex(parts[0], parts[1]).ravel()[:count])


def _power_of_two(exponents: jax.Array) -> jax.Array:
    """Exact, and much cheaper than `exp2`: the exponent is written into a float32's bits."""
    return lax.bitcast_convert_type((exponents.astype(jnp.int32) + 127) << 23, jnp.float32)
