"""How symbols are compared, and turned into signs. These take JAX or NumPy arrays."""

import dataclasses
from typing import Any

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array

_CHUNK = 2**17
"""Symbols that the host hashes at once. Their 128 kB of signs stay in the cache between passes."""

_GOLDEN = 0x9E3779B97F4A7C15
"""2^64 over the golden ratio, the multiplier of Fibonacci hashing. Stored sketches depend on it."""


@dataclasses.dataclass(frozen=True)
class Alphabet:
    """Symbols that match if they are equal. It is hashable, and so can be a static argument."""

    def codes(self, data: Array) -> Array:
        """`(n,)` data, as `differ` and `signs` take it."""
        return data

    def differ(self, codes: Array, query: Array) -> Array:
        """Whether the data's codes fail to match the query's symbols, elementwise."""
        differs = codes != query
        for unsigned, signed in ((codes, query), (query, codes)):
            # With x64 off, JAX compares these as int32.
            if unsigned.dtype == np.uint32 and signed.dtype.kind == "i":
                differs |= signed < 0
        return differs

    def signs(self, codes: Array) -> Array:
        """int8 -1, 0 or 1 for `(n,)` codes. Those that match never get opposite signs."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Hashed(Alphabet):
    """A symbol's sign is the top bit of the byte `key * multiplier + increment`."""

    multiplier: int
    increment: int

    def signs(self, codes: Array, out: np.ndarray | None = None) -> Array:
        """Equal values get equal signs, whatever their dtypes. The host may write into `out`."""
        if not arrays.is_on_host(codes):
            return self._signs(keys(codes) * np.uint8(self.multiplier))
        out = np.empty(len(codes), np.int8) if out is None else out
        for start in range(0, len(codes), _CHUNK):
            hashes = out[start : start + _CHUNK].view(np.uint8)
            self._signs(np.multiply(keys(codes[start : start + _CHUNK]), self.multiplier, hashes))
        return out

    def _signs(self, products: Array) -> Array:
        """On the host, this works in place."""
        products += np.uint8(self.increment)
        signs = products.view(np.int8)
        signs >>= 7
        signs |= 1
        return signs


@dataclasses.dataclass(frozen=True)
class Background(Alphabet):
    """One symbol against all the others, which says more than a hash if it fills most places."""

    symbol: Any

    def signs(self, codes: Array) -> Array:
        return (codes == self.symbol).astype(np.int8) * np.int8(2) - np.int8(1)


def fits_a_device(symbols: Array) -> bool:
    """Whether a device can hold and hash these symbols, with no 64-bit type."""
    return symbols.dtype.kind in "biu" and symbols.dtype.itemsize <= 4 and symbols.dtype.isnative


def narrowed(symbols: np.ndarray) -> np.ndarray:
    """The same values in the narrowest integers that hold them, or else as they are."""
    if fits_a_device(symbols) or not len(symbols):
        return symbols
    low, high = symbols.min(), symbols.max()
    for dtype in (np.int8, np.uint8, np.int16, np.int32, np.uint32):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            narrow = symbols.astype(dtype)
            return narrow if symbols.dtype.kind != "f" or (narrow == symbols).all() else symbols
    return symbols


def floats_as_integers(symbols: np.ndarray) -> np.ndarray:
    """int64 for `(n,)` floats: a whole number's value, or else the bits of its float64."""
    floats = symbols.astype(np.float64)
    with np.errstate(invalid="ignore"):
        whole = floats.astype(np.int64)
    return np.where(whole == floats, whole, floats.view(np.int64))


def keys(symbols: Array) -> Array:
    """A uint8 for each symbol: its low byte, plus a hash of any higher ones.

    Equal values get equal keys, whatever their dtypes.
    """
    if symbols.dtype.kind not in "biu" and not arrays.is_on_host(symbols):
        # These are a traced query's. A fraction matches no symbol, so any key will do for it.
        symbols = symbols.astype(int)
    if symbols.dtype.itemsize == 1:
        return symbols.view(np.uint8) if arrays.is_on_host(symbols) else symbols.astype(np.uint8)
    if symbols.dtype.kind == "f":
        symbols = floats_as_integers(symbols)
    is_wide = symbols.dtype.itemsize == 8 or arrays.is_on_host(symbols)
    values = symbols.astype(np.int64, copy=False) if is_wide else symbols
    # Folding the sign away gives -1 the same key as an int8 and as an int64.
    high = values >> 8
    high = high ^ (values >> 8 * values.dtype.itemsize - 1) if values.dtype.kind == "i" else high
    if is_wide:
        mixed = high.view(np.uint64) * np.uint64(_GOLDEN) >> np.uint64(56)
    else:
        mixed = _high_word(high.astype(np.uint32)) >> 24
    return values.astype(np.uint8) + mixed.astype(np.uint8)


def _high_word(values: Array) -> Array:
    """The upper half of `values * _GOLDEN` in 64 bits, for uint32 below 2^24, using only 32."""
    upper, middle, lower = map(np.uint32, (_GOLDEN >> 32, _GOLDEN >> 16 & 0xFFFF, _GOLDEN & 0xFFFF))
    high, low = values >> 16, values & 0xFFFF
    carried = low * middle + (low * lower >> 16) + high * lower
    return values * upper + high * middle + (carried >> 16)
