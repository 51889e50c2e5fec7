"""Dense correlation on the host, for verification and the scan. It compiles nothing."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from jaxmatch.core.whitening import fft_for

DIRECT_UP_TO = 96
"""Windows. Up to this many cost less as dot products than through a transform."""

FEW_WINDOWS_A_WIDTH = 32
"""Weights for each window. With more, the windows count as few: the weights are cut into short
pieces, and the cost is about one transform of the data."""

TRANSFORM_ERROR = 2e-6
"""The rounding allowed for in a float32 correlation, over the product of the norms of the data and
the query: 17 times float32's epsilon. Too little would let a scan's bounds drop a match."""

_DOT_PIECE = 4096
"""Samples. A longer dot product would wake BLAS's threads, which then spin beside ours."""


class Kernel:
    """Weights `(m,)` to slide along data, in double precision unless `single`.

    Their spectrum is kept between calls of a like size. Boolean weights with one unbroken range of
    true values need no transform: they make a running sum.
    """

    def __init__(self, weights: np.ndarray, single: bool = False) -> None:
        self._real = np.dtype(np.float32 if single else np.float64)
        self._width = len(weights)
        self._box: tuple[int, int] | None = None
        if weights.dtype == bool and weights.any():
            first, count = int(weights.argmax()), int(np.count_nonzero(weights))
            self._box = (first, first + count) if weights[first : first + count].all() else None
        self._weights = weights if self._box else self._cast(weights)
        self._spectra: dict[tuple[int, int, bool], np.ndarray] = {}

    def slide(self, values: np.ndarray) -> np.ndarray:
        """`sum(values[i : i + m] * conj(weights))` for each i: `(n,)` gives `(n - m + 1,)`."""
        count = len(values) - self._width + 1
        values = self._cast(values)
        if self._box:
            first, stop = self._box
            steps = np.empty(count, values.dtype)
            steps[0] = values[first:stop].sum()
            np.subtract(values[stop:][: count - 1], values[first:][: count - 1], out=steps[1:])
            return np.cumsum(steps, out=steps)
        if count <= DIRECT_UP_TO:
            return window_dots(values, self._weights)
        fft, is_complex = fft_for(values), np.iscomplexobj(values) or np.iscomplexobj(self._weights)
        forward, inverse = (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)
        # For a few windows, the weights go in short pieces whose spectra's products are summed.
        is_cut = count * FEW_WINDOWS_A_WIDTH < self._width
        spare = 1 << count.bit_length()
        size = 4 * spare if is_cut else _fast_size(len(values))
        piece = size - spare if is_cut else self._width
        pieces = -(-self._width // piece)
        if (weight_spectra := self._spectra.get((size, piece, is_complex))) is None:
            weights = _padded(self._weights, pieces * piece).reshape(pieces, piece)
            weight_spectra = np.conjugate(forward(weights, size))
            recent = dict(list(self._spectra.items())[-2:])
            self._spectra = {**recent, (size, piece, is_complex): weight_spectra}
        values = _padded(values, (pieces - 1) * piece + size)
        spectra = forward(
            as_strided(values, (pieces, size), (piece * values.itemsize, values.itemsize))
        )
        spectra *= weight_spectra
        return inverse(spectra.sum(axis=0) if is_cut else spectra[0], size, overwrite_x=True)[
            :count
        ]

    def _cast(self, values: np.ndarray) -> np.ndarray:
        dtype = np.result_type(self._real, np.complex64) if np.iscomplexobj(values) else self._real
        return np.ascontiguousarray(values, dtype)


def window_dots(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`Kernel.slide`, one window at a time, for contiguous arrays."""
    count, (pieces, rest) = len(values) - len(weights) + 1, divmod(len(weights), _DOT_PIECE)
    size, whole = values.itemsize, len(weights) - rest
    heads = as_strided(values, (pieces, count, _DOT_PIECE), (_DOT_PIECE * size, size, size))
    tails = as_strided(values[whole:], (count, rest), (size, size))
    dots = np.vecdot(weights[:whole].reshape(pieces, 1, _DOT_PIECE), heads).sum(axis=0)
    return dots + np.vecdot(weights[whole:], tails)


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The real part of the inner product of two arrays of one shape."""
    first, second, whole = first.ravel(), second.ravel(), first.size // _DOT_PIECE * _DOT_PIECE
    heads = np.vecdot(second[:whole].reshape(-1, _DOT_PIECE), first[:whole].reshape(-1, _DOT_PIECE))
    return float((heads.sum() + np.vecdot(second[whole:], first[whole:])).real)


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    if len(values) == length:
        return values
    padded = np.empty(length, values.dtype)
    padded[: len(values)], padded[len(values) :] = values, 0
    return padded


def _fast_size(count: int) -> int:
    """The least length from `count` up that is a power of two times 1, 3, 5, 9 or 15."""
    return min(odd << (-(-count // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))
