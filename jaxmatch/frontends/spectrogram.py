"""The front end that turns sound into a sequence of vectors: the frames of its spectrogram."""

import dataclasses
import functools
import math
from typing import ClassVar

import numpy as np

from jaxmatch.backend import platforms
from jaxmatch.backend.runner import NUMPY, Call, Runner
from jaxmatch.data import sound
from jaxmatch.data.gaps import FULL_OVERLAP
from jaxmatch.data.query import Query, query_samples
from jaxmatch.data.sources import BareSource, LazyArray, Source, pieces
from jaxmatch.errors import InputError
from jaxmatch.frontends import inputs
from jaxmatch.frontends.base import FrontEnd
from jaxmatch.frontends.spectrogram_frames import BANDS, HOP, MARGIN, RATE, features

_FRAMES_PER_LAUNCH = 2048
"""Frames that one compiled program makes: a minute of sound, and 8 MB of its frames.

A shorter range, such as a query or a hit, is made in NumPy, which compiles nothing.
"""

_EDGE_FRAMES = -(-MARGIN // HOP) + 1
"""Frames at each end of a query that depend on what lies beyond it, or on the resampler's start."""

_FRAMES_PER_LOOK = 32
"""Frames made at once to see whether a query has any sound. It changes only the work done."""

_CONTEXT_SECONDS = (MARGIN + 3 * HOP) / RATE
"""The sound after a window on which its score depends.

It covers a frame's margin, the next window's frame, rounding to frames, and the resampler's filter.
"""


class Spectrogram(FrontEnd):
    """Mixes and resamples a recording, and gives `(frames, BANDS)` rows of `features`."""

    takes = inputs.SOUND
    stored_fields: ClassVar = {"hop": HOP}

    def convert(self, source: Source) -> LazyArray:
        count = self.element_count(len(source.data), source.sample_rate)
        return LazyArray((count, BANDS), np.float32, functools.partial(_frames, source))

    def step(self, sample_rate: float | None) -> float:
        return HOP * (sample_rate or RATE) / RATE

    def element_count(self, length: int, sample_rate: float | None) -> int:
        return sound.resampled_length(length, sample_rate, RATE) // HOP

    def convert_query(self, query: Query, strand: str) -> Query:
        samples = query.data if query.mask is None else query_samples(query, is_complex=False)
        rows = self.convert(BareSource(samples, query.sample_rate))
        # Even a steady sound changes where it starts and stops, so its ends prove nothing.
        edge = min(_EDGE_FRAMES, max(len(rows) - 1, 0) // 2)
        inner = pieces(max(len(rows) - 2 * edge, 1), _FRAMES_PER_LOOK)
        if not any(rows[edge + part.start : edge + part.stop].any() for part in inner):
            raise InputError(
                "the query is silent, steady or under 32 ms long, so its spectrogram is empty"
            )
        return dataclasses.replace(query, data=rows, mask=None)

    def valid_starts(self, length: int, window: int) -> tuple[int, int]:
        overhang = math.ceil(window * (1 - FULL_OVERLAP))
        return -overhang, length - window + overhang + 1

    def margins(self, sample_rate: float | None) -> tuple[int, int]:
        after = 1 + math.ceil(_CONTEXT_SECONDS * (sample_rate or 0))
        return sound.resampling_lookback(sample_rate), after


def _frames(source: Source, start: int, stop: int) -> np.ndarray:
    """Return frames `[start, stop)` of a recording, as float32 `(stop - start, BANDS)`."""
    parts = []
    for first in range(start, stop, _FRAMES_PER_LAUNCH):
        count = min(stop - first, _FRAMES_PER_LAUNCH)
        samples = sound.read_mono(
            source, RATE, first * HOP - MARGIN, (first + count) * HOP + MARGIN
        )
        is_compiled = count == _FRAMES_PER_LAUNCH and samples.dtype == np.float32
        runner = Runner(platforms.default_device()) if is_compiled else NUMPY
        parts.append(np.asarray(runner.run(Call(features, None, (samples,)))))
    return np.concatenate(parts)
