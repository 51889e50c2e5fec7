"""Signals that are whitened frame by frame: audio, and the signals of format 1."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxmatch.backend.runner import NUMPY, Call
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, read_padded
from jaxmatch.errors import InputError
from jaxmatch.kinds.locator import Locator
from jaxmatch.metrics import tiling
from jaxmatch.metrics.pearson import whitening
from jaxmatch.metrics.pearson.prepared import SignalPattern
from jaxmatch.metrics.pearson.samples import SampleEncoder
from jaxmatch.metrics.pearson.whitened_probes import WhitenedProbing, whitened_probes
from jaxmatch.metrics.prepared import Pattern

_CHUNK = 2**16
"""Samples whitened at once, so that their spectra stay in the cache. A multiple of every frame."""

_PLAIN_PEAKS = (1e-20, 1e20)
"""Peak magnitudes between which samples are cast to float32 unscaled. Its range is about 1e±38."""


@dataclasses.dataclass(frozen=True)
class WhitenedEncoder(SampleEncoder):
    """Whitens one channel. New signals are normalised instead, which is several times cheaper."""

    encodes_on_device = False
    field_values: ClassVar[dict[str, Any]] = {
        "frame": (32, 64, 128, 256, 512),
        "is_complex": (False, True),
    }

    @property
    def encoding(self) -> tiling.Whitening:
        return tiling.Whitening(self.frame)

    @property
    def spread(self) -> int:
        return self.frame // 4

    def suits(self, sources: Sequence[Source]) -> bool:
        return False

    def samples(self, source: Source, start: int, stop: int) -> np.ndarray:
        """The `(stop - start,)` samples to whiten, with NaN outside the record."""
        dtype = np.result_type(source.data.dtype, self.dtype)
        return read_padded(source.data, start, stop, dtype).reshape(-1)

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        samples = self.samples(source, start, start + len(out))
        if samples.dtype != out.dtype:
            # Single precision could lose a signal on a large offset, or overflow.
            known = samples[np.isfinite(samples)]
            samples = samples - (np.median(known[::64].real) if len(known) else 0)
            peak = np.abs(known).max(initial=0)
            samples /= 1 if not peak or _PLAIN_PEAKS[0] < peak < _PLAIN_PEAKS[1] else peak
        out[:] = samples

    def stream(self, source: Source, start: int, stop: int) -> np.ndarray:
        out = np.empty(stop - start, self.dtype)
        before, after = whitening.margins(self.frame, len(out))
        samples = self.samples(source, start - before, stop + after)
        for first in range(0, len(out), _CHUNK):
            count = min(_CHUNK, len(out) - first)
            stretch = samples[first : first + count + sum(whitening.margins(self.frame, count))]
            cells = whitening.analyse(stretch, self.frame)
            out[first : first + count] = whitening.synthesise(cells.white, self.frame, count)
        return out

    def patterns(self, query: Query) -> list[Pattern]:
        return [_WhitenedPattern(query, self)]

    def locator(self, threshold: float) -> Locator:
        if self.needs_rate:
            return super().locator(threshold)
        raise InputError("freeze cannot take a signal's index of format version 1: build it again")


class _WhitenedPattern(SignalPattern):
    """A query of a signal in an index of format 1."""

    def __init__(self, query: Query, encoder: WhitenedEncoder) -> None:
        super().__init__(dataclasses.replace(query, runner=NUMPY), encoder.is_complex, 1)
        self._frame, self.radius = encoder.frame, encoder.spread

    def probing(self, longest: int) -> Call:
        how = WhitenedProbing(self.min_score, self._frame, longest)
        return Call(whitened_probes, how, (self.samples[:, 0],))
