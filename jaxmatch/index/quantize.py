"""Packing a sketch into 8 bits for each real number, in block floating point.

Each group of 16 complex coefficients shares one exponent, the smallest that fits its largest real
or imaginary part, and each part is stored as

    value = mantissa * 2**exponent, with an int8 mantissa from -127 to 127.

So nothing is clipped, and a spectral line coarsens only its own group. A block's packed sketch is
one int8 array: all the real mantissas, then all the imaginary ones, then the exponents.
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

_BYTES_PER_GROUP = 2 * GROUP + 1
"""A real and an imaginary mantissa for each coefficient, and the shared exponent."""


def packed_size(count: int) -> int:
    """Return the length in bytes of a packed sketch of `count` coefficients."""
    return -(-count // GROUP) * _BYTES_PER_GROUP


def pack(data: Sketch) -> jax.Array:
    """Pack one block's complex64 sketch into a one-dimensional int8 array."""
    coefficients = jnp.pad(data.coefficients, (0, -data.coefficients.size % GROUP))
    return pack_parts(jnp.stack([coefficients.real, coefficients.imag]))


def pack_parts(values: Array) -> Array:
    """Pack a sketch given as JAX or NumPy `(2, count)` real and imaginary parts.

    `count` must be a whole number of groups.
    """
    xp = values.__array_namespace__()
    groups = values.reshape(2, -1, GROUP)
    _, exponents = xp.frexp(xp.abs(groups).max(axis=(0, 2)) / 127)
    # `_power_of_two` needs exponents, of either sign, within float32's normal range.
    exponents = xp.clip(exponents, -100, 100)
    mantissas = xp.round(groups * _power_of_two(-exponents)[None, :, None])
    return xp.concatenate([mantissas.astype(np.int8).ravel(), exponents.astype(np.int8)])


def unpack_parts(packed: np.ndarray) -> np.ndarray:
    """Invert `pack_parts`, in float64 so that sketches can be summed with no rounding."""
    count = len(packed) // _BYTES_PER_GROUP * GROUP
    return np.array(parts(packed, 0, count), np.float64)


def unpack(packed: jax.Array, count: int) -> Sketch:
    """Return the complex64 sketch of `count` coefficients that a packed sketch approximates."""
    return Sketch(lax.complex(*parts(packed, 0, count)))


def parts(packed: Array, start: int, stop: int) -> tuple[Array, Array]:
    """Unpack coefficients `start` to `stop` of int8 `(..., bytes)` packed sketches.

    Returns:
        Their real parts and their imaginary parts, each float32 `(..., stop - start)`.
    """
    groups = packed.shape[-1] // _BYTES_PER_GROUP
    first_group, stop_group = start // GROUP, -(-stop // GROUP)
    skipped = first_group * GROUP
    exponents = packed[..., -groups:]
    scales = _power_of_two(exponents[..., first_group:stop_group])[..., None]

    def scaled(offset: int) -> Array:
        """Unpack the range from the mantissas that begin at byte `offset`."""
        mantissas = packed[..., offset + skipped : offset + stop_group * GROUP]
        values = mantissas.reshape(*packed.shape[:-1], -1, GROUP).astype(np.float32) * scales
        return values.reshape(mantissas.shape)[..., start - skipped : stop - skipped]

    return scaled(0), scaled(groups * GROUP)


def _power_of_two(exponents: Array) -> Array:
    """Return `2**exponents` by writing a float32's bits: exact, and much cheaper than `exp2`."""
    return ((exponents.astype(np.int32) + 127) << 23).view(np.float32)
