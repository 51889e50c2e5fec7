"""The spectrogram kind: a front end that turns sound into the rows of a sequence of vectors."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jaxmatch.backend import platforms
from jaxmatch.backend.runner import NUMPY, Call, Runner
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, pieces
from jaxmatch.errors import InputError
from jaxmatch.frontends import spectrogram_frames as spectrogram
from jaxmatch.frontends.spectrogram_frames import BANDS, HOP, MARGIN, RATE
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics.alignment import BareSource
from jaxmatch.metrics.cosine.locator import VectorLocator
from jaxmatch.metrics.cosine.metric import VectorEncoder
from jaxmatch.metrics.pearson.prepared import query_samples
from jaxmatch.metrics.pearson.scores import FULL_OVERLAP
from jaxmatch.metrics.pearson.waveform import AudioEncoder

_DECIMATION = 4
"""It makes the transforms four times shorter, for a tenth more noise variance."""

_NOISE_EXCESS = 2.4
"""The variance of a height in the sketch, over that in white data. It comes from the frames'
overlap, and so varies by only a tenth among clips of music."""

_FRAMES_A_LAUNCH = 2048
"""Frames that one compiled program makes: a minute of sound, and 8 MB of its frames. A shorter
range, such as a query or a hit, is made in NumPy, which compiles nothing."""

_EDGE_FRAMES = -(-MARGIN // HOP) + 1
"""At each end of a query, those that depend on what lies beyond it, or on the resampler's start."""

_FRAMES_A_LOOK = 32
"""Frames made at once to see whether a query has any sound. It changes only the work done."""

_MIXER = AudioEncoder(rate=RATE)


class _Frames:
    """A recording's `spectrogram.features`, as `(frames, BANDS)` rows that are made when read."""

    dtype = np.dtype(np.float32)

    def __init__(self, source: Source, count: int) -> None:
        self._source, self.shape = source, (count, BANDS)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, _ = span.indices(len(self))
        parts = [np.empty((0, BANDS), np.float32)]
        for first in range(start, stop, _FRAMES_A_LAUNCH):
            count = min(stop - first, _FRAMES_A_LAUNCH)
            ends = first * HOP - MARGIN, (first + count) * HOP + MARGIN
            samples = _MIXER.samples(self._source, *ends)
            is_launched = count == _FRAMES_A_LAUNCH and samples.dtype == np.float32
            runner = Runner(platforms.default_device()) if is_launched else NUMPY
            parts.append(np.asarray(runner.run(Call(spectrogram.features, None, (samples,)))))
        return np.concatenate(parts)


@dataclasses.dataclass(frozen=True)
class SpectrogramEncoder(VectorEncoder):
    """Encodes the frames of sound as vectors.

    Attributes:
        hop: Samples at the nominal rate from one frame to the next. Until it is fitted it is 1, so
            that lengths count those samples.
    """

    hop: int = 1

    kind = "spectrogram"
    build_cost = scan_cost = 6e-9
    """Seconds a sample, roughly. Both are mostly resampling."""
    encodes_on_device = keeps_channels = False
    context_seconds = (MARGIN + 3 * HOP) / RATE
    """A frame's margin, the next window's frame, rounding to frames, and the resampler's filter."""
    needs_rate = True
    most_channels = AudioEncoder.most_channels
    field_values: ClassVar[dict[str, Any]] = {
        "channels": (BANDS,),
        "mean": ("",),
        "decimation": (_DECIMATION,),
        "hop": (HOP,),
    }
    overhang = 1 - FULL_OVERLAP
    why_empty = "the query is silent, steady or under 32 ms long, so its spectrogram is empty"

    @classmethod
    def check_samples(cls, data: Any, what: str) -> None:
        AudioEncoder.check_samples(data, what)

    def rows_of(self, source: Source) -> _Frames:
        return _Frames(source, self.stream_length(len(source.data), source.sample_rate) // BANDS)

    def query_rows(self, query: Query) -> tuple[Any, None]:
        samples = query.data if query.mask is None else query_samples(query, is_complex=False)
        rows = self.rows_of(BareSource(samples, query.sample_rate))
        # Even a steady sound changes where it starts and stops, so its ends prove nothing.
        edge = min(_EDGE_FRAMES, max(len(rows) - 1, 0) // 2)
        inner = pieces(max(len(rows) - 2 * edge, 1), _FRAMES_A_LOOK)
        if not any(rows[edge + part.start : edge + part.stop].any() for part in inner):
            raise InputError(self.why_empty)
        return rows, None

    def samples_per_row(self, sample_rate: float | None) -> float:
        return self.hop * (sample_rate or RATE) / RATE

    def stream_length(self, length: int, sample_rate: float | None) -> int:
        return _MIXER.stream_length(length, sample_rate) // self.hop * self.channels

    def fit(
        self,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        if 1 < query_length < HOP:  # `find` fits for a length of 1, only to check its queries.
            raise InputError("a spectrogram's query_length must be at least one frame, 0.032s")
        return type(self)(
            BANDS, "", _DECIMATION, HOP
        ), FULL_OVERLAP * threshold / _NOISE_EXCESS**0.5

    def suits(self, sources: Sequence[Source]) -> bool:
        return True

    def locator(self, threshold: float) -> VectorLocator:
        return Encoder.locator(self, threshold)  # type: ignore[return-value]
