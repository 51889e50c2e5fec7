"""The metric for signals: real or complex, of any scale and spectrum, in one channel or several.

A match is a peak of the Pearson correlation. To make the stream, each short *frame* of each channel
is brought to zero mean and unit power, so a spike or a change of level spoils only its own frame.
The data is not filtered. Its *colour*, the stream's mean spectrum, is measured and stored, and the
filter that suits it goes on the query.

A sketch is sized by a *planned score*: that of a match in white data that would be as easy to find
as the weakest match of a typical query. docs/signal-floor.md derives what a match gives in the
sketch.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jaxmatch.backend.arrays import Array, namespace, padded
from jaxmatch.backend.runner import Call
from jaxmatch.data.query import Query
from jaxmatch.data.sources import (
    Source,
    Span,
    aligned_empty,
    channels_of,
    check_same_channels,
    read,
)
from jaxmatch.errors import InputError
from jaxmatch.metrics.alignment import Ranges, StrandAligner
from jaxmatch.metrics.metric import Dropout, Sizing, check_query_fits
from jaxmatch.metrics.pearson import colour as colours
from jaxmatch.metrics.pearson import normalising, precision, scan
from jaxmatch.metrics.pearson.align import NormalisedAligner
from jaxmatch.metrics.pearson.base import Pearson
from jaxmatch.metrics.pearson.dropouts import find_dropouts
from jaxmatch.metrics.pearson.encodings import Normalising
from jaxmatch.metrics.pearson.prepared import PreparedSamples, as_floats, standard_channels
from jaxmatch.metrics.pearson.probes import (
    BELOW_FLOOR_SIGMAS,
    SignalProbing,
    chance_by_phase,
    signal_probes,
    typical_score,
)
from jaxmatch.metrics.prepared import PreparedQuery, Probe
from jaxmatch.metrics.tiling import Tiling

_FRAMES = (16, 32, 64, 128, 256, 512, 1024)
"""The frame lengths, in samples, that an index may store. They are part of its format."""

_MIN_FRAMES_PER_QUERY = 48
"""The fewest frames in a query, unless the shortest frame gives fewer. The two at its ends, which a
match's surroundings may drown, are then 4 % of it or less. Shorter frames would resolve less
colour, and lose more of the query with their means."""

_MAX_PLANNED_SCORE = 0.5
"""The highest score that a sketch is planned for. Above it a strict threshold would give a sketch
with no margin for a query that is less steady than the data."""

_MIN_PLANNED_SCORE = 0.01
"""The lowest score that a sketch is planned for. A sketch grows as the inverse square of the score,
so this bounds its size."""

_SCORE_STEPS_PER_OCTAVE = 8
"""Planned scores are rounded down to these steps, so that similar data shares compiled code. That
makes a sketch at most 19 % larger."""


@dataclasses.dataclass(frozen=True)
class SignalPearson(Pearson):
    """Normalises a signal frame by frame, with its channels interleaved.

    Attributes:
        channels: The number of channels, which is the same in every record.
        colour: The stream's mean spectrum, as the text that `colour.measure` returns.
    """

    channels: int = 1
    colour: str = ""

    sizing = Sizing(headroom=0.8, queries_per_block=20)
    """The headroom is for queries whose floors are below the typical one, which would otherwise be
    scanned for. The sketch is larger than for symbols, so longer blocks would leave the cache."""

    stored_values: ClassVar = {
        "frame": _FRAMES,
        "is_complex": (False, True),
        "channels": range(1, 65),
        "colour": colours.ValidColours(),
    }

    @classmethod
    def from_stored(cls, fields: Mapping[str, Any]) -> Self:
        metric = super().from_stored(fields)
        if len(metric.colour) != 2 * len(colours.bin_weights(metric.frame, metric.is_complex)):
            raise InputError("its encoder's colour does not fit its frame")
        return metric

    @property
    def encoding(self) -> Normalising:
        return Normalising(self.frame, self.channels)

    @property
    def spread(self) -> int:
        return min(self.frame // 4, 32) * self.channels

    @classmethod
    def fit(
        cls,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        """Choose the longest frame that suits the queries, measure the colour, and plan a score."""
        check_same_channels(channels_of(source.data) for source in sources)
        channels = channels_of(sources[0].data)
        is_complex = any(map(cls.sort_of, sources))
        check_query_fits(query_length, channels, "samples")
        short_enough = [n for n in _FRAMES if n * _MIN_FRAMES_PER_QUERY <= query_length]
        frame = max(short_enough, default=_FRAMES[0])
        dtype = np.complex128 if is_complex else np.float64
        stretches = []
        for sample in samples:
            whole_frames = np.asarray(sample.data, dtype)[: len(sample.data) // frame * frame]
            stretches.append(normalising.frames_of(whole_frames, frame, channels))
        normalised = (normalising.normalise(frames).reshape(-1, frame) for frames in stretches)
        colour = colours.measure(normalised, frame, is_complex)

        score = typical_score(colour, frame, query_length, threshold)
        if score > threshold**2 / 4:
            score *= _steadiness(stretches)
        else:
            # Queries like the data would need a huge sketch. Plan for easier ones, and let these
            # be scanned for.
            score = threshold**2 / 2
        score = min(max(score, _MIN_PLANNED_SCORE), _MAX_PLANNED_SCORE)
        steps = math.floor(_SCORE_STEPS_PER_OCTAVE * math.log2(score))
        return cls(frame, is_complex, channels, colour), 2 ** (steps / _SCORE_STEPS_PER_OCTAVE)

    @classmethod
    def sort_of(cls, source: Source) -> bool:
        """Return whether a record is complex."""
        return np.dtype(source.data.dtype).kind == "c"

    def suits(self, sources: Sequence[Source]) -> bool:
        same_channels = all(channels_of(source.data) == self.channels for source in sources)
        return same_channels and self.is_complex == any(map(self.sort_of, sources))

    def block(self, spans: Sequence[Span], tiling: Tiling, skipped: int) -> np.ndarray:
        """Return the block in single precision, even if the records are more precise."""
        types = [np.dtype(span.source.data.dtype) for span in spans]
        dtype = np.result_type(self.dtype, *types).newbyteorder("=")
        block = self._laid_out(spans, tiling, skipped, dtype)
        if dtype == self.dtype:
            return block
        # A plain cast to single precision could lose a signal on a large offset, or overflow. So
        # each frame is first shifted and scaled, which normalising it will undo.
        narrow = aligned_empty(len(block), self.dtype)
        step = tiling.tile
        for start in range(0, len(block), step):
            frames = normalising.frames_of(block[start : start + step], self.frame, self.channels)
            narrow[start : start + step] = normalising.interleaved(normalising.scaled(frames))
        return narrow

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        first, skipped = divmod(start, self.channels)
        values = read(source.data, first, -(-(start + len(out)) // self.channels))
        out[:] = values.reshape(-1)[skipped : skipped + len(out)]

    def dropouts(self, block: Array, length: int, query_length: int) -> list[Dropout]:
        """Return where some channels are dead and some are not, which needs more than one."""
        if self.channels == 1:
            return []
        return find_dropouts(
            block[:length].reshape(-1, self.channels), query_length // self.channels
        )

    def stream(self, source: Source, start: int, stop: int) -> np.ndarray:
        step = self.frame * self.channels
        dtype = np.result_type(self.dtype, source.data.dtype).newbyteorder("=")
        first, skipped = divmod(start, self.channels)
        values = read(source.data, first, -(-stop // self.channels)).reshape(-1)
        samples = values[skipped : skipped + stop - start].astype(dtype, copy=False)
        # The last frame is filled up with NaN, which normalising leaves out.
        samples = padded(samples, 0, -len(samples) % step, np.nan)
        frames = normalising.frames_of(samples, self.frame, self.channels)
        normalised = normalising.normalise_quickly(frames)
        return normalising.interleaved(normalised)[: stop - start].astype(self.dtype, copy=False)

    def flatten(self, stream: np.ndarray) -> np.ndarray:
        gains = np.tile(colours.power(self.colour, self.frame) ** -0.5, (self.channels, 1))
        return colours.filtered(stream, gains, self.frame)

    def prepare(self, query: Query) -> PreparedQuery:
        return _NormalisedQuery(query, self)

    def aligner(self, query: Query, ranges: Ranges) -> StrandAligner:
        return NormalisedAligner(self, query, ranges)

    def frozen_data(self, data: Any, query_length: int) -> np.ndarray:
        return precision.frozen_samples(data, query_length)

    def traced_query(self, y: Array, data_dtype: np.dtype) -> tuple[Array, Array]:
        if y.ndim > 2 or channels_of(y) != self.channels:
            wanted = "(samples,)" if self.channels == 1 else f"(samples, {self.channels})"
            raise InputError(f"the query must have shape {wanted}, not {y.shape}; vmap over others")
        return _as_precise_as(y, data_dtype), ~precision.is_coarse(y.reshape(len(y), -1))

    def window_scorer(self) -> Callable[[Array, Array], Array]:
        def score(window: Array, y: Array) -> Array:
            y = _as_precise_as(y, window.dtype)
            standard, _ = standard_channels(self.is_complex, y, len(y))
            query = scan.pearson_query(None, standard)
            rule = scan.PeakRule(takes_strongest=False, either_sign=False)
            return rule.combine(*scan.channel_scores(query, window))[0]

        return score


def _as_precise_as(y: Array, data_dtype: np.dtype) -> Array:
    """Return a traced query as floats that are at least as precise as the data."""
    y = as_floats(y)
    return y.astype(namespace(y).result_type(y, data_dtype))


class _NormalisedQuery(PreparedSamples):
    """A signal's query, with probes that suit a stream of normalised frames."""

    below_floor_sigmas = BELOW_FLOOR_SIGMAS

    def __init__(self, query: Query, metric: SignalPearson) -> None:
        is_coloured = bool(colours.depths(metric.colour).any())
        super().__init__(query, metric.is_complex, metric.channels, is_coloured)
        self._metric = metric
        self._chances_by_offset: dict[int, np.ndarray] = {}

    def probing(self, longest: int) -> Call:
        pieces = -(-self.stream_length // longest)
        how = SignalProbing(self._metric.colour, self._metric.frame, pieces)
        samples = self.runner.hold(self._samples, self._width, np.nan)
        return Call(
            signal_probes, how, (samples, np.int32(self._width), np.float32(self.min_score))
        )

    def chance_heights(self, probe: Probe, starts: np.ndarray) -> np.ndarray:
        """Return a probe's noise at each start, which depends on where in a frame that lies."""
        if probe.offset not in self._chances_by_offset:
            self._chances_by_offset[probe.offset] = chance_by_phase(
                self.samples, probe, self._metric.frame
            )
        chances = self._chances_by_offset[probe.offset]
        return chances[(starts - probe.offset) % len(chances)]


def _steadiness(stretches: list[np.ndarray]) -> float:
    """Return the fraction of a steady query's score that is left, as the data's level varies.

    It is 1 for steady data, and at least 0.5. Each stretch of the data is
    `(frames, channels, frame)`. Its steadiness is `mean(power)**2 / mean(power**2)` over its
    frames, and the score goes as the root of the median of those.
    """
    ratios = []
    is_not_silent = [np.ones(1, bool)]  # One true flag keeps their mean above zero.
    for frames in stretches:
        with np.errstate(all="ignore"):
            powers = frames.var(axis=2)
            is_not_silent.append(powers.ravel() != 0)
            if len(powers) > 1:
                ratios.append(1 / np.square(powers / powers.mean(axis=0)).mean())
    finite = [ratio for ratio in ratios if math.isfinite(ratio)] or [1.0]
    # Silence adds no noise. If it fills over half of the data, that makes up for some of the loss.
    silence_gain = max(0.5 / float(np.concatenate(is_not_silent).mean()), 1)
    return math.sqrt(min(max(float(np.median(finite)), 0.25) * silence_gain, 1))
