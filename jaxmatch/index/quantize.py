"""Sketches in 8 bits a real number.

Each group of 16 coefficients shares a power of two that fits its largest part, so nothing is
clipped, and a spectral line coarsens only its own group. A row holds all the real mantissas, then
all the imaginary ones, then the exponents.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmatch.backend.arrays import Array
from jaxmatch.core.sketch import Sketch

GROUP = 16
"""Coefficients that share an exponent byte, which so adds 1/32 to the size. It is part of the
stored format, and cannot change."""


def row_bytes(count: int) -> int:
    """The length of the row that holds `count` coefficients."""
    return -(-count // GROUP) * (2 * GROUP + 1)


def pack(data: Sketch) -> jax.Array:
    """The int8 `(row_bytes,)` row for one block's complex64 sketch."""
    coefficients = jnp.pad(data.coefficients, (0, -data.coefficients.size % GROUP))
    return pack_parts(jnp.stack([coefficients.real, coefficients.imag]))


def pack_parts(values: Array) -> Array:
    """`pack`, from JAX or NumPy `(2, count)` real and imaginary parts of whole groups."""
    xp, groups = values.__array_namespace__(), values.reshape(2, -1, GROUP)
    exponents = xp.clip(xp.frexp(xp.abs(groups).max(axis=(0, 2)) / 127)[1], -100, 100)
    mantissas = xp.round(groups * _power_of_two(-exponents)[None, :, None])
    return xp.concatenate([mantissas.astype(np.int8).ravel(), exponents.astype(np.int8)])


def unpack_parts(row: np.ndarray) -> np.ndarray:
    """The inverse of `pack_parts`, in float64, so that rows can be summed with no rounding."""
    return np.array(parts(row, 0, len(row) // (2 * GROUP + 1) * GROUP), np.float64)


def unpack(row: jax.Array, count: int) -> Sketch:
    """The complex64 sketch of `count` coefficients that a row approximates."""
    return Sketch(lax.complex(*parts(row, 0, count)))


def parts(rows: Array, start: int, stop: int) -> tuple[Array, Array]:
    """The float32 real and imaginary parts of a range of the coefficients in `(..., row_bytes)`."""
    groups, first, last = rows.shape[-1] // (2 * GROUP + 1), start // GROUP, -(-stop // GROUP)
    scales = _power_of_two(rows[..., -groups:][..., first:last])[..., None]

    def part(offset: int) -> Array:
        mantissas = rows[..., (offset + first) * GROUP : (offset + last) * GROUP]
        values = mantissas.reshape(*rows.shape[:-1], -1, GROUP).astype(np.float32) * scales
        return values.reshape(mantissas.shape)[..., start - first * GROUP : stop - first * GROUP]

    return part(0), part(groups)


def _power_of_two(exponents: Array) -> Array:
    """Exact, and much cheaper than `exp2`: the exponent is written into a float32's bits."""
    return ((exponents.astype(np.int32) + 127) << 23).view(np.float32)
