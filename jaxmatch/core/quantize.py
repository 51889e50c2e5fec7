"""Sketches in 8 bits a real number.

Each group of 16 coefficients shares a power of two that fits its largest part, so nothing is
clipped, and a spectral line coarsens only its own group. A row holds all the real mantissas, then
all the imaginary ones, then the exponents.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxmatch.core.sketch import Sketch

_GROUP = 16


def row_bytes(count: int) -> int:
    """The length of the row that holds `count` coefficients."""
    return -(-count // _GROUP) * (2 * _GROUP + 1)


def pack(data: Sketch) -> jax.Array:
    """The int8 `(row_bytes,)` row for one block's complex64 sketch."""
    coefficients = jnp.pad(data.coefficients, (0, -data.coefficients.size % _GROUP))
    parts = jnp.stack([coefficients.real, coefficients.imag]).reshape(2, -1, _GROUP)
    exponents = jnp.clip(jnp.frexp(jnp.abs(parts).max(axis=(0, 2)) / 127)[1], -100, 100)
    mantissas = jnp.round(parts * _power_of_two(-exponents)[None, :, None])
    return jnp.concatenate([mantissas.astype(jnp.int8).ravel(), exponents.astype(jnp.int8)])


def unpack(row: jax.Array, count: int) -> Sketch:
    """The complex64 sketch of `count` coefficients that a row approximates."""
    return Sketch(lax.complex(*parts(row, 0, count)))


def parts(rows: jax.Array, start: int, stop: int) -> tuple[jax.Array, jax.Array]:
    """The float32 real and imaginary parts of a range of the coefficients in `(..., row_bytes)`."""
    groups, first, last = rows.shape[-1] // (2 * _GROUP + 1), start // _GROUP, -(-stop // _GROUP)
    scales = _power_of_two(rows[..., -groups:][..., first:last])[..., None]

    def part(offset: int) -> jax.Array:
        mantissas = rows[..., (offset + first) * _GROUP : (offset + last) * _GROUP]
        values = mantissas.reshape(*rows.shape[:-1], -1, _GROUP).astype(jnp.float32) * scales
        return values.reshape(mantissas.shape)[..., start - first * _GROUP : stop - first * _GROUP]

    return part(0), part(groups)


def _power_of_two(exponents: jax.Array) -> jax.Array:
    """Exact, and much cheaper than `exp2`: the exponent is written into a float32's bits."""
    return lax.bitcast_convert_type((exponents.astype(jnp.int32) + 127) << 23, jnp.float32)
