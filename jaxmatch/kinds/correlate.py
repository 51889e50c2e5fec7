"""Dense correlation on the host, in double precision, for verification and the fallback."""

import numpy as np


class Kernel:
    """Weights `(m,)` to slide along data. Their spectrum is kept between calls of a like size."""

    def __init__(self, weights: np.ndarray) -> None:
        self._weights = weights.astype(np.result_type(weights, np.float64))
        self._is_box = bool((weights == 1).all())
        self._spectrum: tuple[tuple[int, bool], np.ndarray] | None = None

    def slide(self, values: np.ndarray) -> np.ndarray:
        """`sum(values[i : i + m] * conj(weights))` for each window within `values`."""
        width = len(self._weights)
        values = values.astype(np.result_type(values, np.float64), copy=False)
        if self._is_box:
            sums = np.concatenate([[0], np.cumsum(values)])
            return sums[width:] - sums[:-width]
        size = _fast_size(len(values))
        is_complex = np.iscomplexobj(values) or np.iscomplexobj(self._weights)
        forward, inverse = (np.fft.fft, np.fft.ifft) if is_complex else (np.fft.rfft, np.fft.irfft)
        if self._spectrum is None or self._spectrum[0] != (size, is_complex):
            self._spectrum = (size, is_complex), forward(self._weights, size).conj()
        return inverse(forward(values, size) * self._spectrum[1], size)[: len(values) - width + 1]


def _fast_size(count: int) -> int:
    return min(odd << (-(-count // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))
