"""Lower bounds on a bank of queries' Hamming distances to every window, and exact counts at some.

With few mismatches allowed, the bound compares a few places. With many, it correlates signs, and
the bank shares the data's spectra. These functions take JAX or NumPy arrays.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.metrics.correlation import TRANSFORM_ERROR, Tiles
from jaxmatch.metrics.hamming.alphabets import Alphabet

COMPARISONS_FOR_A_TRANSFORM = 160
"""About what a correlation by transform costs for each symbol, in vectorised comparisons. It must
stay under 256, since the lower bound counts in uint8."""

PLACES_A_STEP = 8
"""Places that are compared in one pass over the data. More make a larger program to compile."""

_COMPARED_AT_ONCE = 2**20
"""Symbols of candidate windows that are gathered at once, which bounds the temporary arrays."""


class Bounding(NamedTuple):
    """How a bound is found. Static, and the same for a whole bank.

    Attributes:
        alphabet: Compares symbols, and gives the signs to correlate.
        width: The queries' length, rounded up.
        by_transform: Whether signs are correlated.
    """

    alphabet: Alphabet
    width: int
    by_transform: bool


class PlacesKernel(NamedTuple):
    """int32 `(k,)` places, the query's symbols there, how many are used, and a uint8 allowance."""

    places: Array
    symbols: Array
    used: Array
    allowed: Array


class SignsKernel(NamedTuple):
    """The conjugated spectrum of a query's signs, and the lowest correlation of a match."""

    spectrum: Array
    lowest: Array


def comparisons(allowed: int) -> int:
    """What the lower bound costs for each window, in vectorised comparisons.

    Random bits differ in half of `3 * allowed + 24` places, which is well over `allowed`. Where
    that many would cost more than a transform, the bound comes from a transform.
    """
    return min(3 * allowed + 24, COMPARISONS_FOR_A_TRANSFORM)


def signs_kernel(
    how: tuple[Alphabet, int], symbols: Array, cares: Array, allowed: Array
) -> SignsKernel:
    """For tiles of `how`'s size, from `(m,)` symbols and which of them count."""
    alphabet, size = how
    signs = (alphabet.signs(symbols) * cares).astype(np.float32)
    signed = arrays.dot(signs, signs)
    rounding = 0.5 + TRANSFORM_ERROR * (size * signed) ** 0.5
    lowest = signed - 2 * allowed.astype(np.float32) - rounding
    return SignsKernel(arrays.fft_for(signs).rfft(signs, size).conj(), lowest)


def bounder(how: Bounding, tiles: Tiles, codes: Array) -> Callable[[Sequence[Array]], Array]:
    """From a kernel to bool `(tiles.windows,)`: where `(tiles.samples,)` codes may hold a match."""

    def by_places(fields: Sequence[Array]) -> Array:
        (places, symbols, used, allowed), count = fields, tiles.windows

        def differs(number: Array) -> Array:
            data = arrays.cut(codes, places[number], count)
            return how.alphabet.differ(data, symbols[number]).view(np.uint8)

        def compare(step: Array, bounds: Array) -> Array:
            for number in (step * PLACES_A_STEP + offset for offset in range(PLACES_A_STEP)):
                bounds = arrays.added_if(number < used, bounds, functools.partial(differs, number))
            return bounds

        none = arrays.zeros(codes, count, np.uint8)
        return arrays.loop((used - 1) // PLACES_A_STEP + 1, compare, none) <= allowed

    if not how.by_transform:
        return by_places
    fft = arrays.fft_for(codes)
    spectra = fft.rfft(tiles.cut(how.alphabet.signs(codes)).astype(np.float32))

    def by_signs(fields: Sequence[Array]) -> Array:
        return (fft.irfft(spectra * fields[0], tiles.size)[:, : tiles.hop] >= fields[1]).reshape(-1)

    return by_signs


def mismatches(alphabet: Alphabet, windows: Array, symbols: Array, cares: Array) -> Array:
    """int32 `(...)`: how many of `(m,)` symbols differ from `(..., m)` codes, where they count."""
    wrong = alphabet.differ(windows, symbols) & cares
    if arrays.is_on_host(wrong) and wrong.size == len(symbols):
        return np.full(wrong.shape[:-1], np.count_nonzero(wrong), np.int32)
    return wrong.sum(axis=-1, dtype=np.int32)


def mismatches_at(
    alphabet: Alphabet, codes: Array, starts: Array, used: Array, symbols: Array, cares: Array
) -> Array:
    """int32 `(k,)`: `mismatches` in `(n,)` codes, at the first `used` of `(k,)` starts."""
    counts, width = arrays.zeros(starts, len(starts), np.int32), len(symbols)
    if arrays.is_on_host(codes):
        windows, step = sliding_window_view(codes, width), max(1, _COMPARED_AT_ONCE // width)
        for first in range(0, used, step):
            some = windows[starts[first : first + step]]
            counts[first : first + step] = mismatches(alphabet, some, symbols, cares)
        return counts

    def count(number: Array, counts: Array) -> Array:
        window = arrays.cut(codes, starts[number], width)
        return counts.at[number].set(mismatches(alphabet, window, symbols, cares))

    return arrays.loop(used, count, counts)
