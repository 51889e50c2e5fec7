"""Real or complex signals of any scale and colour, in one channel or several.

Each frame is brought to zero mean and unit power, so a spike or a change of level spoils only its
own frame. The data is not filtered: its colour is measured and stored, and the filter goes on the
query. docs/signal-floor.md derives what a match then gives in the sketch.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jaxmatch.backend.arrays import Array
from jaxmatch.backend.runner import Call
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, Span, aligned_empty, read
from jaxmatch.errors import InputError
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics import tiling
from jaxmatch.metrics.pearson import colour as colours
from jaxmatch.metrics.pearson import normalising
from jaxmatch.metrics.pearson.precision import SignalLocator
from jaxmatch.metrics.pearson.prepared import SignalPattern
from jaxmatch.metrics.pearson.probes import (
    IDLE_SIGMAS,
    SignalProbing,
    chance_by_phase,
    signal_probes,
    typical_score,
)
from jaxmatch.metrics.pearson.samples import (
    SampleEncoder,
    channels_of,
    check_same_channels,
    check_stream_query,
    is_complex_data,
)
from jaxmatch.metrics.pearson.whitened import WhitenedEncoder
from jaxmatch.metrics.prepared import Pattern, Probe

_FRAMES = (16, 32, 64, 128, 256, 512, 1024)
"""The frame lengths, in samples, that an index may store. They are part of its format."""

_FRAMES_A_QUERY = 48
"""The fewest frames in a query, unless the shortest frame gives fewer. The two at its ends, which a
match's surroundings may drown, are then 4 % of it or less. Shorter frames would resolve less
colour, and lose more of the query with their means."""

_HIGHEST_SCORE = 0.5
"""The highest score that a sketch is planned for. Above it a strict threshold would give a sketch
with no margin for a query that is less steady than the data."""

_LOWEST_SCORE = 0.01
"""The lowest. A sketch grows as the inverse square of the score, so this bounds its size."""

_STEPS_AN_OCTAVE = 8
"""Planned scores are rounded down to these steps, so that like data shares compiled code. That
makes a sketch at most 19 % larger."""


@dataclasses.dataclass(frozen=True)
class SignalEncoder(SampleEncoder):
    """Normalises a signal frame by frame, with its channels interleaved.

    Attributes:
        channels: Of every record.
        colour: Of the stream, as `colour.measure` spells it.
    """

    channels: int = 1
    colour: str = ""

    headroom = 0.8
    """Room for queries whose floors are below the typical one, which would otherwise be scanned."""

    queries_a_block = 20
    """Its sketch is larger than that of symbols, and longer transforms would leave the cache."""

    build_cost = 2e-9
    """Seconds a sample, roughly. `benchmarks/float_speed.py` times a build."""

    keeps_channels = has_dropouts = True
    most_channels = 64
    """It also catches an array that was given as `(channels, samples)`."""

    field_values: ClassVar[dict[str, Any]] = {
        "frame": _FRAMES,
        "is_complex": (False, True),
        "channels": range(1, most_channels + 1),
        "colour": colours.Spelled(),
    }

    @classmethod
    def from_stored(cls, fields: dict[str, Any]) -> Encoder:
        # Indexes of format 1 have no colour: their signals are whitened.
        if "colour" not in fields:
            return WhitenedEncoder.from_stored(fields)
        encoder = super().from_stored(fields)
        assert isinstance(encoder, SignalEncoder)
        if len(encoder.colour) != 2 * len(colours.bin_weights(encoder.frame, encoder.is_complex)):
            raise InputError("its encoder's colour does not fit its frame")
        return encoder

    @property
    def encoding(self) -> tiling.Normalising:
        return tiling.Normalising(self.frame, self.channels)

    @property
    def spread(self) -> int:
        return min(self.frame // 4, 32) * self.channels

    def samples_per_step(self, sample_rate: float | None) -> float:
        return 1 / self.channels

    def stream_length(self, length: int, sample_rate: float | None) -> int:
        return length * self.channels

    def fit(
        self,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        check_same_channels(sources)
        channels, is_complex = channels_of(sources[0].data), is_complex_data(sources)
        check_stream_query(query_length, channels, "samples")
        frame = max(n for n in _FRAMES if n == _FRAMES[0] or n * _FRAMES_A_QUERY <= query_length)
        dtype = np.complex128 if is_complex else np.float64
        whole = (np.asarray(s.data, dtype)[: len(s.data) // frame * frame] for s in samples)
        stretches = [normalising.frames_of(values, frame, channels) for values in whole]
        normalised = (normalising.normalise(frames).reshape(-1, frame) for frames in stretches)
        colour = colours.measure(normalised, frame, is_complex)

        # If queries like the data would need a huge sketch, plan for easier ones and scan for
        # these.
        score, least = typical_score(colour, frame, query_length, threshold), threshold**2 / 4
        score = score * _steadiness(stretches) if score > least else 2 * least
        steps = math.floor(
            _STEPS_AN_OCTAVE * math.log2(min(max(score, _LOWEST_SCORE), _HIGHEST_SCORE))
        )
        return type(self)(frame, is_complex, channels, colour), 2 ** (steps / _STEPS_AN_OCTAVE)

    @classmethod
    def sort_of(cls, source: Source) -> bool:
        return is_complex_data([source])

    def suits(self, sources: Sequence[Source]) -> bool:
        same_channels = all(channels_of(source.data) == self.channels for source in sources)
        return same_channels and self.is_complex == is_complex_data(sources)

    def block(self, spans: Sequence[Span], tiles: tiling.Tiling, skipped: int) -> np.ndarray:
        types = [np.dtype(span.source.data.dtype) for span in spans]
        dtype = np.result_type(self.dtype, *types).newbyteorder("=")
        block = self._laid_out(spans, tiles, skipped, dtype)
        if dtype == self.dtype:
            return block
        # Single precision could lose a signal on a large offset, or overflow.
        narrow, step = aligned_empty(len(block), self.dtype), tiles.tile
        for start in range(0, len(block), step):
            frames = normalising.frames_of(block[start : start + step], self.frame, self.channels)
            narrow[start : start + step] = normalising.interleaved(normalising.scaled(frames))
        return narrow

    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        first, skipped = divmod(start, self.channels)
        values = read(source.data, first, -(-(start + len(out)) // self.channels))
        out[:] = values.reshape(-1)[skipped : skipped + len(out)]

    def raw_values(self, samples: Array) -> Array:
        return samples.reshape(-1).astype(self.dtype)

    def stream(self, source: Source, start: int, stop: int) -> np.ndarray:
        step = self.frame * self.channels
        dtype = np.result_type(self.dtype, source.data.dtype).newbyteorder("=")
        samples = np.full(-(-(stop - start) // step) * step, np.nan, dtype)
        self.fill(source, start, samples[: stop - start])
        normalised = normalising.normalise(
            normalising.frames_of(samples, self.frame, self.channels)
        )
        return normalising.interleaved(normalised)[: stop - start].astype(self.dtype, copy=False)

    def flatten(self, stream: np.ndarray) -> np.ndarray:
        gains = np.tile(colours.power(self.colour, self.frame) ** -0.5, (self.channels, 1))
        return colours.filtered(stream, gains, self.frame)

    def patterns(self, query: Query) -> list[Pattern]:
        return [_NormalisedPattern(query, self)]

    def locator(self, threshold: float) -> SignalLocator:
        return SignalLocator(self.frame, self.is_complex, self.channels, self.colour, threshold)


class _NormalisedPattern(SignalPattern):
    """A query of a normalised stream."""

    idle_sigmas = IDLE_SIGMAS

    def __init__(self, query: Query, encoder: SignalEncoder) -> None:
        super().__init__(query, encoder.is_complex, encoder.channels)
        self._encoder, self._chances = encoder, dict[int, np.ndarray]()

    def probing(self, longest: int) -> Call:
        pieces = -(-self.stream_length // longest)
        how = SignalProbing(self._encoder.colour, self._encoder.frame, pieces)
        samples = self.runner.hold(self._samples, self._width, np.nan)
        return Call(
            signal_probes, how, (samples, np.int32(self._width), np.float32(self.min_score))
        )

    def chance_heights(self, probe: Probe, starts: np.ndarray) -> np.ndarray:
        if probe.offset not in self._chances:
            self._chances[probe.offset] = chance_by_phase(self.samples, probe, self._encoder.frame)
        chances = self._chances[probe.offset]
        return chances[(starts - probe.offset) % len(chances)]


def _steadiness(stretches: list[np.ndarray]) -> float:
    """The share of a score that is left, given how the data's level rises and falls.

    It is 1 for steady data, and at least 0.5. Each stretch is `(frames, channels, frame)`.
    """
    ratios, is_not_silent = [], [np.ones(1, bool)]
    for frames in stretches:
        with np.errstate(all="ignore"):
            powers = frames.var(axis=2)
            is_not_silent.append(powers.ravel() != 0)
            if len(powers) > 1:
                ratios.append(1 / np.square(powers / powers.mean(axis=0)).mean())
    finite = [ratio for ratio in ratios if math.isfinite(ratio)] or [1.0]
    # Silence adds no noise, which makes up for what it takes from a query.
    relief = max(0.5 / float(np.concatenate(is_not_silent).mean()), 1)
    return math.sqrt(min(max(float(np.median(finite)), 0.25) * relief, 1))
