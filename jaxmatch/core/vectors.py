"""Sequences of vectors as one stream of numbers: their rows laid end to end.

The inner product of two sequences is that of their streams, at a shift of whole rows. So a sketch
need not know of rows, and its size does not depend on their width. If the rows are first scaled to
length 1, that inner product is the sum of the cosines between corresponding rows.

A row that has no direction, because it is zero or not finite, is a "gap" and becomes zeros. The
functions take JAX or NumPy arrays.
"""

import functools
import hashlib

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array

MAX_VECTOR_CHANNELS = 4096
"""The most numbers in a row: the width of the largest common embeddings."""


@functools.lru_cache(maxsize=8)
def channel_signs(channels: int) -> np.ndarray:
    """Return a fixed pseudo-random sign for each channel, as float32 `(channels,)`.

    Stored sketches depend on these signs, so they must never change.
    """
    draws = np.frombuffer(hashlib.shake_128(b"jaxmatch channels").digest(channels), np.uint8)
    return np.where(draws & 1, np.float32(1), np.float32(-1))


def flattened(rows: Array) -> Array:
    """Lay float or complex `(n, d)` rows end to end, as an `(n * d,)` stream.

    Each channel gets its own sign, which changes no inner product. Neighbouring channels are often
    alike, and would otherwise make a copy correlate at shifts of less than a row too.
    """
    if rows.shape[1] == 1:
        return rows[:, 0]
    return (rows * channel_signs(rows.shape[1]).astype(rows.dtype, copy=False)[None]).ravel()


def unit_rows(rows: Array) -> Array:
    """Scale float `(n, d)` rows to length 1. A row that is zero or not all finite becomes zeros."""
    xp = arrays.namespace(rows)
    is_finite = xp.isfinite(rows).all(axis=1, keepdims=True)
    rows = xp.where(is_finite, rows, 0)
    # Scaling first keeps the squares within range. It cancels below, so it needs no gradient.
    peaks = arrays.constant(xp.abs(rows).max(axis=1, keepdims=True))
    # XLA may multiply by a reciprocal, and that of a peak near float32's limit rounds to zero.
    shrinking = xp.where(peaks > 1, 2.0**-8, 1).astype(rows.dtype)
    rows = rows * shrinking / xp.where(peaks > 0, peaks * shrinking, 1)
    return rows * (1 / xp.sqrt(xp.where(peaks > 0, arrays.row_energies(rows)[:, None], 1)))


def unit_rows_quickly(rows: Array) -> Array:
    """Compute `unit_rows`, five times as fast unless a row is a gap or near float32's limits."""
    xp = arrays.namespace(rows)
    with np.errstate(all="ignore"):
        energies = arrays.row_energies(rows)[:, None]
    is_plain = ((energies > 1e-30) & (energies < 1e30)).all()
    return arrays.branch(is_plain, lambda: rows * (1 / xp.sqrt(energies)), lambda: unit_rows(rows))


def is_present(units: Array) -> Array:
    """Return bool `(n,)`: which rows of a result of `unit_rows` are not gaps."""
    return arrays.row_energies(units) > 0.5


def mean_row(text: str) -> np.ndarray:
    """Decode a stored mean row, little-endian float16 in hex, to float32 `(d,)`.

    Empty text gives an empty row.
    """
    return np.frombuffer(bytes.fromhex(text), "<f2").astype(np.float32)


def centred_stream(units: Array, mean: str) -> Array:
    """Subtract the mean from `(n, d)` unit rows, except at gaps, and flatten them to a stream.

    `mean` is in the form that `mean_row` decodes. If it is empty, nothing is subtracted.
    """
    if mean:
        units = arrays.namespace(units).where(is_present(units)[:, None], units - mean_row(mean), 0)
    return flattened(units)


def rows_at(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate NumPy `(n, d)` rows linearly at `(k,)` places from 0 to `n - 1`, as `(k, d)`."""
    below = np.minimum(places.astype(np.int64), len(rows) - 1)
    shares = (places - below).astype(np.float32)[:, None]
    if not shares.any():
        return rows[below]
    return rows[below] * (1 - shares) + rows[np.minimum(below + 1, len(rows) - 1)] * shares
