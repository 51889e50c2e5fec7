"""Real or complex signals of any scale and colour, matched by Pearson correlation."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jaxmatch.kinds import pearson, weighting, whitening
from jaxmatch.kinds.base import Encoder, Found, Pattern, Probe, Query, Source, read_padded

_CHUNK = 2**16
_COLOUR_ALLOWANCE = 13
"""The plan allows for a query whose typical frequency has this much less power than its mean."""


@dataclasses.dataclass(frozen=True)
class SignalEncoder(Encoder):
    """Whitens a signal frame by frame.

    Attributes:
        frame: The frame's length, a power of two.
        is_complex: Whether any record is.
    """

    frame: int = 512
    is_complex: bool = False

    kind = "signal"
    threshold_name = "min_score"
    default_threshold = 0.7
    default_exclusion = 1 / 8
    takes_complex = True
    field_values: ClassVar[dict[str, Any]] = {
        "frame": (32, 64, 128, 256, 512),
        "is_complex": (0, 1),
    }

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex64 if self.is_complex else np.float32)

    @property
    def spread(self) -> int:
        return self.frame // 4

    def fit(
        self,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        is_complex = any(np.dtype(source.data.dtype).kind == "c" for source in sources)
        fitted = dataclasses.replace(self, frame=frame_for(query_length), is_complex=is_complex)
        return fitted, whitened_score(threshold, _COLOUR_ALLOWANCE)

    def suits(self, sources: Sequence[Source]) -> bool:
        return self.is_complex == any(np.dtype(s.data.dtype).kind == "c" for s in sources)

    def encode(self, source: Source, start: int, out: np.ndarray) -> None:
        before, after = whitening.margins(self.frame, len(out))
        samples = self.samples(source, start - before, start + len(out) + after)
        for first in range(0, len(out), _CHUNK):
            count = min(_CHUNK, len(out) - first)
            stretch = samples[first : first + count + sum(whitening.margins(self.frame, count))]
            cells = whitening.analyse(stretch, self.frame)
            out[first : first + count] = whitening.synthesise(cells.white, self.frame, count)

    def samples(self, source: Source, start: int, stop: int) -> np.ndarray:
        """The `(stop - start,)` samples to whiten, with NaN outside the record."""
        return read_padded(source.data, start, stop, np.result_type(source.data.dtype, self.dtype))

    def patterns(self, query: Query) -> list[Pattern]:
        samples = query_samples(query, self.is_complex)
        if samples.ndim != 1:
            raise ValueError(f"a signal query must have one axis, not shape {samples.shape}")
        return [_SignalPattern(varying(samples), query.threshold, self.frame)]


class _SignalPattern(Pattern):
    def __init__(self, samples: np.ndarray, min_score: float, frame: int) -> None:
        self.stream_length, self.radius = len(samples), frame // 4
        self._samples, self._min_score, self._frame = samples, min_score, frame
        self._pearson = pearson.Pearson(samples)

    def probes(self, longest: int) -> list[Probe]:
        return weighting.probes(self._samples, self._min_score, self._frame, longest)

    def scan(self, source: Source, start: int, stop: int) -> Found:
        data = read_padded(source.data, start - 1, stop + self.stream_length, self._samples.dtype)
        scores, overlaps = self._pearson.scores(data)
        scores = np.abs(scores) if np.iscomplexobj(data) else scores
        # A window that sticks out of the record is no match, so it must not hide one.
        if start == 0:
            scores[0] = -1
        if stop + self.stream_length > len(source.data):
            scores[-1] = -1
        return pearson.peaks(scores, overlaps, start, self._min_score)

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        stop = position + self.stream_length
        data = read_padded(source.data, position, stop, self._samples.dtype)
        return self._samples, pearson.standardised(data)


def frame_for(query_length: int) -> int:
    """A frame short enough that the query's ends, whitened without their context, matter little."""
    return min(max(1 << (query_length // 32).bit_length(), 32), 512)


def whitened_score(min_score: float, allowance: float) -> float:
    """What whitening leaves of `min_score`, if noise meets frequencies `allowance` times weaker."""
    return min(0.5, (1 + allowance * (1 / min_score**2 - 1)) ** -0.5)


def query_samples(query: Query, is_complex: bool) -> np.ndarray:
    """The query as float64 or complex128, with NaN for each wildcard or sample not finite."""
    if not isinstance(query.values, np.ndarray):
        raise TypeError(f"a signal query must be an array, not {type(query.values).__name__}")
    if np.iscomplexobj(query.values) and not is_complex:
        raise TypeError("the query is complex but the data is real: index the data as complex")
    samples = query.values.astype(np.complex128 if is_complex else np.float64)
    samples[query.wildcards] = np.nan
    samples[~np.isfinite(samples)] = np.nan
    return samples


def varying(samples: np.ndarray) -> np.ndarray:
    """`(m,)` samples at unit variance. Raises ValueError if they have no shape to look for."""
    if np.isnan(samples).all():
        raise ValueError("every position of the query is a wildcard")
    samples = pearson.standardised(samples)
    if not np.nan_to_num(samples).any():
        raise ValueError("the query is constant, so it has no correlation with anything")
    return samples
