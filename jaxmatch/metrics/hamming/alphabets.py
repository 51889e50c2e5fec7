"""Alphabets: how symbols are compared, and how each is turned into a sign.

A correlation needs numbers, so each symbol is mapped to a *sign* of -1, 0 or 1, in such a way that
symbols that match never get opposite signs. A match with few mismatches then has a high correlation
of signs. For symbols of any type, the value is first reduced to a byte, its *key*, and then

    sign = -1 if the top bit of the byte (key * multiplier + increment) is set, and otherwise +1

A *code* is a symbol of the data in the form that its alphabet compares, which is usually the symbol
itself. These functions take JAX or NumPy arrays.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array

_HOST_CHUNK_SYMBOLS = 2**17
"""Symbols that the host hashes at once. Their 128 kB of signs stay in the cache between passes."""

_FIBONACCI_MULTIPLIER = 0x9E3779B97F4A7C15
"""2^64 over the golden ratio, the multiplier of Fibonacci hashing. Stored sketches depend on it."""


@dataclasses.dataclass(frozen=True)
class Alphabet:
    """Symbols that match if they are equal. It is hashable, and so can be a static argument."""

    def codes(self, data: Array) -> Array:
        """Return the codes of `(n,)` data, as `differ` and `signs` take them."""
        return data

    def differ(self, codes: Array, query: Array) -> Array:
        """Return whether the data's codes fail to match the query's symbols, elementwise."""
        differs = codes != query
        for unsigned, signed in ((codes, query), (query, codes)):
            # With x64 off, JAX compares these as int32, so -1 would equal 2**32 - 1.
            if unsigned.dtype == np.uint32 and signed.dtype.kind == "i":
                differs |= signed < 0
        return differs

    def signs(self, codes: Array) -> Array:
        """Return int8 -1, 0 or 1 for each of `(n,)` codes. Matching codes never get opposites."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Hashed(Alphabet):
    """Gives a symbol its sign by the top bit of the byte `key * multiplier + increment`."""

    multiplier: int
    increment: int

    def signs(self, codes: Array, out: np.ndarray | None = None) -> Array:
        """Return int8 -1 or 1 for each of `(n,)` codes. On the host, they go in `out` if given.

        Equal values get equal signs, whatever their dtypes.
        """
        if not arrays.is_on_host(codes):
            return self._signs_of_products(keys(codes) * np.uint8(self.multiplier))
        out = np.empty(len(codes), np.int8) if out is None else out
        for start in range(0, len(codes), _HOST_CHUNK_SYMBOLS):
            chunk = slice(start, start + _HOST_CHUNK_SYMBOLS)
            products = np.multiply(keys(codes[chunk]), self.multiplier, out[chunk].view(np.uint8))
            self._signs_of_products(products)
        return out

    def _signs_of_products(self, products: Array) -> Array:
        """Turn uint8 `key * multiplier` into int8 signs. On the host, this works in place."""
        products += np.uint8(self.increment)
        signs = products.view(np.int8)
        signs >>= 7  # -1 if the top bit is set, and otherwise 0.
        signs |= 1  # That 0 becomes 1.
        return signs


@dataclasses.dataclass(frozen=True)
class Background(Alphabet):
    """Gives +1 to one symbol, and -1 to all the others.

    If that symbol fills most places, these signs tell more windows apart than a hash would.
    """

    symbol: Any

    def signs(self, codes: Array) -> Array:
        return (codes == self.symbol).astype(np.int8) * np.int8(2) - np.int8(1)


def fits_a_device(symbols: Array) -> bool:
    """Return whether a device can hold and hash these symbols without any 64-bit type."""
    return symbols.dtype.kind in "biu" and symbols.dtype.itemsize <= 4 and symbols.dtype.isnative


def narrowed(symbols: np.ndarray) -> np.ndarray:
    """Return the symbols as integers that a device can hold, if that changes no value.

    The narrowest type that holds them is used. They are returned unchanged if there is none, or if
    a device can hold them already.
    """
    if fits_a_device(symbols) or not len(symbols):
        return symbols
    low, high = symbols.min(), symbols.max()
    for dtype in (np.int8, np.uint8, np.int16, np.int32, np.uint32):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            narrow = symbols.astype(dtype)
            is_exact = symbols.dtype.kind != "f" or (narrow == symbols).all()
            return narrow if is_exact else symbols
    return symbols


def floats_as_integers(symbols: np.ndarray) -> np.ndarray:
    """Return an int64 for each of `(n,)` floats: its value if whole, or else its float64 bits."""
    floats = symbols.astype(np.float64)
    with np.errstate(invalid="ignore"):
        whole = floats.astype(np.int64)
    return np.where(whole == floats, whole, floats.view(np.int64))


def keys(symbols: Array) -> Array:
    """Reduce each symbol to a uint8 key: its low byte, plus a Fibonacci hash of its higher bytes.

    Equal values get equal keys, whatever their dtypes, and on the host as on a device.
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
    high = values >> 8
    if values.dtype.kind == "i":
        # A negative number's high bits are inverted, so -1 has one key as an int8 and as an int64.
        high = high ^ (values >> (8 * values.dtype.itemsize - 1))
    # The hash is the top byte of a 64-bit product, which is 0 if there are no higher bytes.
    if is_wide:
        mixed = high.view(np.uint64) * np.uint64(_FIBONACCI_MULTIPLIER) >> np.uint64(56)
    else:
        mixed = _high_word_of_product(high.astype(np.uint32)) >> 24
    return values.astype(np.uint8) + mixed.astype(np.uint8)


def _high_word_of_product(values: Array) -> Array:
    """Return bits 32 to 63 of `values * _FIBONACCI_MULTIPLIER`, for uint32 values below 2^24.

    It multiplies in 16-bit parts, since a device may have no 64-bit integers.
    """
    upper = np.uint32(_FIBONACCI_MULTIPLIER >> 32)
    middle = np.uint32((_FIBONACCI_MULTIPLIER >> 16) & 0xFFFF)
    lower = np.uint32(_FIBONACCI_MULTIPLIER & 0xFFFF)
    high, low = values >> 16, values & 0xFFFF
    carried = low * middle + ((low * lower) >> 16) + high * lower
    return values * upper + high * middle + (carried >> 16)
