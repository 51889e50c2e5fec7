"""A stream that is whitened frame by frame, for data whose colour changes all the time."""

import abc
import dataclasses
from collections.abc import Callable

import numpy as np

from jaxmatch.backend.arrays import Array
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source
from jaxmatch.metrics.alignment import Ranges, StrandAligner
from jaxmatch.metrics.pearson.align import WhitenedAligner
from jaxmatch.metrics.pearson.base import Pearson
from jaxmatch.metrics.pearson.encodings import Whitening
from jaxmatch.metrics.pearson.whitener import Whitener

FRAMES = (32, 64, 128, 256, 512)
"""The frame lengths, in samples, that an index may store. They are part of its format."""

_PLAIN_PEAKS = (1e-20, 1e20)
"""Peak magnitudes between which samples are cast to float32 unscaled. Its range is about 1e±38."""


@dataclasses.dataclass(frozen=True)
class WhitenedPearson(Pearson):
    """Whitens one channel, which a subclass makes from each record."""

    @abc.abstractmethod
    def samples(self, source: Source, start: int, stop: int) -> np.ndarray:
        """Return the `(stop - start,)` samples to whiten. The range may reach beyond the record."""

    @property
    def whitener(self) -> Whitener:
        return Whitener(self.frame, self.dtype, self.samples, self.stream_length)

    @property
    def encoding(self) -> Whitening:
        return Whitening(self.frame)

    @property
    def spread(self) -> int:
        return self.frame // 4

    @property
    def device_values(self) -> Callable[[Array], Array] | None:
        return None

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        samples = self.samples(source, start, start + len(out))
        if samples.dtype != out.dtype:
            # Single precision could lose a signal on a large offset, or overflow.
            known = samples[np.isfinite(samples)]
            samples = samples - (np.median(known[::64].real) if len(known) else 0)
            peak = np.abs(known).max(initial=0)
            if peak and not _PLAIN_PEAKS[0] < peak < _PLAIN_PEAKS[1]:
                samples /= peak
        out[:] = samples

    def stream(self, source: Source, start: int, stop: int) -> np.ndarray:
        return self.whitener.stream(source, start, stop)

    def aligner(self, query: Query, ranges: Ranges) -> StrandAligner:
        return WhitenedAligner(self.whitener, query, ranges)
