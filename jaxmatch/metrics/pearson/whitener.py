"""Whitening any range of a record on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmatch.data.sources import Source, read_padded
from jaxmatch.metrics.pearson import whitening

_CHUNK = 2**16
"""Samples whitened at once, so that their spectra stay in the cache. A multiple of every frame."""


class Whitener(NamedTuple):
    """Whitens samples that are made from a record.

    Attributes:
        frame: The frame's length.
        dtype: The type of the whitened stream.
        samples: Returns a range `(source, start, stop)` of the samples, even beyond their ends.
        length: Returns how many samples a record has, from its own length and sample rate.
    """

    frame: int
    dtype: np.dtype
    samples: Callable[[Source, int, int], np.ndarray]
    length: Callable[[int, float | None], int]

    @classmethod
    def plain(cls, frame: int, dtype: np.dtype) -> "Whitener":
        """Return the whitener of a record's own samples."""

        def samples(source: Source, start: int, stop: int) -> np.ndarray:
            return own_samples(source, start, stop, dtype)

        return cls(frame, dtype, samples, lambda length, _: length)

    def stream(self, source: Source, start: int, stop: int) -> np.ndarray:
        """Return the `(stop - start,)` whitened samples of a range."""
        stream = np.empty(stop - start, self.dtype)
        before, after = whitening.margins(self.frame, len(stream))
        samples = self.samples(source, start - before, stop + after)
        for first in range(0, len(stream), _CHUNK):
            count = min(_CHUNK, len(stream) - first)
            stretch = samples[first : first + count + sum(whitening.margins(self.frame, count))]
            cells = whitening.analyse(stretch, self.frame)
            stream[first : first + count] = whitening.synthesise(cells.white, self.frame, count)
        return stream


def own_samples(source: Source, start: int, stop: int, dtype: np.dtype) -> np.ndarray:
    """Return a range of a record, flattened and at least as wide as `dtype`, with NaN beyond it."""
    wide = np.result_type(source.data.dtype, dtype)
    return read_padded(source.data, start, stop, wide).reshape(-1)
