"""The first pass of a scan of symbols: rule out most windows, so that few need an exact count.

A window matches if it differs from the query in at most `allowed` symbols. A lower bound on that
count comes in one of two ways. With few mismatches allowed, it is the count over a few places of
the query. With many, each symbol is mapped to a sign, and the signs are correlated by transform.
Equal symbols have equal signs, so

    mismatches >= (query's energy - correlation of the signs) / 2

A batch of queries shares the data's spectra. A kernel is what one query brings to this pass, and a
code is a symbol in the form that its alphabet compares. These functions take JAX or NumPy arrays.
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

COMPARISONS_PER_TRANSFORM = 160
"""About what a correlation by transform costs for each symbol, in vectorised comparisons. It must
stay under 256, since the lower bound counts in uint8."""

_PLACES_PER_STEP = 8
"""Places that are compared in one pass over the data. More make a larger program to compile."""

_MAX_GATHERED_SYMBOLS = 2**20
"""Symbols of candidate windows that are gathered at once, which bounds the temporary arrays."""


class Bounding(NamedTuple):
    """How a bound is found. It is a static argument, and the same for a whole batch of queries.

    Attributes:
        alphabet: Compares symbols, and gives the signs to correlate.
        width: The queries' length, rounded up.
        by_transform: Whether signs are correlated, rather than a few places compared.
    """

    alphabet: Alphabet
    width: int
    by_transform: bool


class PlacesKernel(NamedTuple):
    """The few places of a query that are compared with every window.

    Attributes:
        places: int32 `(k,)`: positions in the query.
        symbols: `(k,)`: the query's symbols there.
        used: int32: how many of the places count. The rest are padding.
        allowed: uint8: the most mismatches that a match may have.
    """

    places: Array
    symbols: Array
    used: Array
    allowed: Array


class SignsKernel(NamedTuple):
    """A query's signs, ready to be correlated with every window.

    Attributes:
        spectrum: Their one-sided spectrum, conjugated.
        lowest: The lowest correlation that a match can have, with rounding allowed for.
    """

    spectrum: Array
    lowest: Array


def comparisons(allowed: int) -> int:
    """Return what the lower bound costs for each window, in vectorised comparisons.

    Random bits differ in half of `3 * allowed + 24` places, which is well over `allowed`. Where
    that many would cost more than a transform, the bound comes from a transform.
    """
    return min(3 * allowed + 24, COMPARISONS_PER_TRANSFORM)


def signs_kernel(
    how: tuple[Alphabet, int], symbols: Array, cares: Array, allowed: Array
) -> SignsKernel:
    """Return a query's kernel for the bound by transform.

    Args:
        how: The alphabet, and the length of the transforms.
        symbols: `(m,)`: the query.
        cares: bool `(m,)`: which of its symbols count, as opposed to wildcards and padding.
        allowed: The most mismatches that a match may have.
    """
    alphabet, size = how
    signs = (alphabet.signs(symbols) * cares).astype(np.float32)
    energy = arrays.dot(signs, signs)
    rounding = 0.5 + TRANSFORM_ERROR * (size * energy) ** 0.5
    lowest = energy - 2 * allowed.astype(np.float32) - rounding
    return SignsKernel(arrays.fft_for(signs).rfft(signs, size).conj(), lowest)


def bounder(how: Bounding, tiles: Tiles, codes: Array) -> Callable[[Sequence[Array]], Array]:
    """Return a function that tells which windows of `(tiles.samples,)` codes may match a query.

    It takes the query's kernel, a `SignsKernel` if `how.by_transform` and else a `PlacesKernel`,
    and returns bool `(tiles.windows,)`. The work that all queries share is done here, once.
    """
    if not how.by_transform:
        return functools.partial(_may_match_at_places, how.alphabet, codes, tiles.windows)
    fft = arrays.fft_for(codes)
    spectra = fft.rfft(tiles.cut(how.alphabet.signs(codes)).astype(np.float32))

    def may_match_by_signs(fields: Sequence[Array]) -> Array:
        kernel = SignsKernel(*fields)
        correlations = fft.irfft(spectra * kernel.spectrum, tiles.size)[:, : tiles.hop]
        return (correlations >= kernel.lowest).reshape(-1)

    return may_match_by_signs


def _may_match_at_places(
    alphabet: Alphabet, codes: Array, windows: int, fields: Sequence[Array]
) -> Array:
    """Return which windows have few enough mismatches at a kernel's places: bool `(windows,)`."""
    kernel = PlacesKernel(*fields)

    def differs(number: Array) -> Array:
        data = arrays.cut(codes, kernel.places[number], windows)
        return alphabet.differ(data, kernel.symbols[number]).view(np.uint8)

    def compare(step: Array, counts: Array) -> Array:
        for offset in range(_PLACES_PER_STEP):
            number = step * _PLACES_PER_STEP + offset
            is_used = number < kernel.used
            counts = arrays.added_if(is_used, counts, functools.partial(differs, number))
        return counts

    zeros = arrays.zeros(codes, windows, np.uint8)
    steps = (kernel.used - 1) // _PLACES_PER_STEP + 1
    return arrays.loop(steps, compare, zeros) <= kernel.allowed


def mismatches(alphabet: Alphabet, windows: Array, symbols: Array, cares: Array) -> Array:
    """Return how many symbols differ between a query and each window, as int32 `(...)`.

    `windows` is `(..., m)` codes and `symbols` is `(m,)`. Only the places that are true in `cares`,
    bool `(m,)`, are counted.
    """
    wrong = alphabet.differ(windows, symbols) & cares
    if arrays.is_on_host(wrong) and wrong.size == len(symbols):
        return np.full(wrong.shape[:-1], np.count_nonzero(wrong), np.int32)
    return wrong.sum(axis=-1, dtype=np.int32)


def mismatches_at(
    alphabet: Alphabet, codes: Array, starts: Array, used: Array, symbols: Array, cares: Array
) -> Array:
    """Return the `mismatches` of the windows at `(k,)` starts in `(n,)` codes, as int32 `(k,)`.

    Only the first `used` starts need be counted. The rest are padding.
    """
    counts = arrays.zeros(starts, len(starts), np.int32)
    width = len(symbols)
    if arrays.is_on_host(codes):
        windows = sliding_window_view(codes, width)
        step = max(1, _MAX_GATHERED_SYMBOLS // width)
        for first in range(0, used, step):
            some = windows[starts[first : first + step]]
            counts[first : first + step] = mismatches(alphabet, some, symbols, cares)
        return counts

    def count(number: Array, counts: Array) -> Array:
        window = arrays.cut(codes, starts[number], width)
        return counts.at[number].set(mismatches(alphabet, window, symbols, cares))

    return arrays.loop(used, count, counts)
