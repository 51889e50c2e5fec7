"""Sequences of vectors as one stream: their rows end to end. These take JAX or NumPy arrays.

The inner product of two sequences is that of their streams, at a shift of whole rows. So a sketch
need not know of rows, and its size does not depend on their width.
"""

import functools
import hashlib

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array

MOST_CHANNELS = 4096
"""Numbers in a row: the width of the largest common embeddings."""


@functools.lru_cache(maxsize=8)
def channel_signs(channels: int) -> np.ndarray:
    """float32 `(channels,)` of -1 and 1, as if drawn at random. Stored sketches depend on them."""
    draws = np.frombuffer(hashlib.shake_128(b"jaxmatch channels").digest(channels), np.uint8)
    return np.where(draws & 1, np.float32(1), np.float32(-1))


def flattened(rows: Array) -> Array:
    """The `(n * d,)` stream of float or complex `(n, d)` rows.

    Each channel gets its own sign, which changes no inner product. Neighbouring channels are often
    alike, and would otherwise make a copy correlate at shifts of less than a row too.
    """
    if rows.shape[1] == 1:
        return rows[:, 0]
    return (rows * channel_signs(rows.shape[1]).astype(rows.dtype, copy=False)[None]).ravel()


def unit_rows(rows: Array) -> Array:
    """Float `(n, d)` rows at length 1. A row that is zero, or not all finite, is a gap of zeros."""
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
    """`unit_rows`, in a fifth of the time unless a row is a gap or near float32's limits."""
    xp = arrays.namespace(rows)
    with np.errstate(all="ignore"):
        energies = arrays.row_energies(rows)[:, None]
    is_plain = ((energies > 1e-30) & (energies < 1e30)).all()
    return arrays.branch(is_plain, lambda: rows * (1 / xp.sqrt(energies)), lambda: unit_rows(rows))


def is_present(units: Array) -> Array:
    """bool `(n,)`: which of `unit_rows` are not gaps."""
    return arrays.row_energies(units) > 0.5


def mean_row(spelled: str) -> np.ndarray:
    """float32 `(d,)`, from little-endian float16 in hex. Empty text gives an empty row."""
    return np.frombuffer(bytes.fromhex(spelled), "<f2").astype(np.float32)


def centred_stream(units: Array, mean: str) -> Array:
    """The `(n * d,)` stream of `unit_rows`, less a `mean_row` wherever there is no gap."""
    if mean:
        units = arrays.namespace(units).where(is_present(units)[:, None], units - mean_row(mean), 0)
    return flattened(units)


def rows_at(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`(k, d)`: `(n, d)` rows on the host, interpolated at `(k,)` places from 0 to `n - 1`."""
    below = np.minimum(places.astype(np.int64), len(rows) - 1)
    shares = (places - below).astype(np.float32)[:, None]
    if not shares.any():
        return rows[below]
    return rows[below] * (1 - shares) + rows[np.minimum(below + 1, len(rows) - 1)] * shares
