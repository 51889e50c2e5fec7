"""The interface between the index and a kind of data.

An `Encoder` turns records into the stream that is sketched, and a query into `Pattern`s.
"""

import abc
import dataclasses
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jaxmatch import checks
from jaxmatch.backend.arrays import Array
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, Span, aligned_empty
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.kinds.locator import Locator
from jaxmatch.metrics import tiling
from jaxmatch.metrics.prepared import Pattern

MAX_SAMPLE_RATE = 10**7
"""Hertz, for audio. It is far above any recorder's, and only catches a mistaken value."""

NOMINAL_RATE = 8000
"""Hertz. An audio index states its query length in samples at this rate, whatever its streams'
rates. Stored indexes depend on it."""

_SIGNAL_SCORE_SHARE = 0.7
"""About what the allowances leave of a signal's floor, which is `min_score**2` without them. It
serves only estimates that are made before any data is seen."""


@dataclasses.dataclass(frozen=True)
class Encoder(abc.ABC):
    """How one kind of data becomes a stream. Its fields are stored with the index.

    A new field needs a default, so that an index stored without it still opens.

    Attributes:
        kind: The name that callers give.
        threshold_name: "mismatch_rate" or "min_score".
        default_threshold: Its value if none is given.
        default_exclusion: The share of a match's length within which only the best is kept.
        headroom: The share of the score that the sketch is sized for, by default.
        has_screening_stage: Whether the default plan has one; see `with_screening_stage`.
        queries_a_block: A block's length, in query lengths.
        build_cost: Roughly the seconds that sketching takes for each sample of the data.
        encodes_on_device: Whether a record that lies on a device is sketched there.
        counts_mismatches: Whether it is symbols, which may be text and are compared one by one.
        has_strands: Whether hits have a strand.
        context_seconds: Of the sound after a window, on which that window's score depends.
        needs_rate: Whether all data must have a sample rate. Lengths are then at the nominal rate.
        takes_complex: Whether samples may be complex.
        keeps_channels: Whether channels are interleaved, not mixed, so all records need as many.
        has_rows: Whether those are the numbers of one vector, and only whole rows are positions.
        has_dropouts: Whether a score leaves out dead channels, so that they must be noted.
        most_channels: Of `(n, channels)` data; 0 if it must be `(n,)`.
        field_values: For each stored field, the values that it may have.
    """

    kind: ClassVar[str]
    threshold_name: ClassVar[str]
    default_threshold: ClassVar[float]
    default_exclusion: ClassVar[float] = 0.0
    headroom: ClassVar[float] = 1.0
    has_screening_stage: ClassVar[bool] = True
    queries_a_block: ClassVar[int] = 64
    """Blocks overlap by two queries, so 64 make the sketch 3 % larger."""

    build_cost: ClassVar[float] = 1e-9
    """It is weighed against `Pattern.scan_cost` when `find` chooses whether to sketch, so it
    changes only the time taken. `benchmarks/speed.py` times a build."""

    encodes_on_device: ClassVar[bool] = True
    counts_mismatches: ClassVar[bool] = False
    has_strands: ClassVar[bool] = False
    context_seconds: ClassVar[float] = 0.0
    needs_rate: ClassVar[bool] = False
    takes_complex: ClassVar[bool] = False
    keeps_channels: ClassVar[bool] = False
    has_rows: ClassVar[bool] = False
    has_dropouts: ClassVar[bool] = False
    most_channels: ClassVar[int] = 0
    field_values: ClassVar[Mapping[str, Container[Any]]] = {}

    @classmethod
    def takes_rows(cls) -> bool:
        """Whether the user's own data is rows. A spectrogram's are made from samples."""
        return cls.has_rows and not cls.needs_rate

    @classmethod
    def with_unit(cls, length: int) -> str:
        """Spell out a query length with its unit. For sound it counts at the nominal rate."""
        if cls.needs_rate:
            return f"{length / NOMINAL_RATE:g}s"
        if cls.counts_mismatches:
            return f"{length:,} {'bases' if cls.has_strands else 'symbols'}"
        return f"{length:,} {'rows' if cls.has_rows else 'samples'}"

    @property
    def channels(self) -> int:
        """How many are interleaved in the stream."""
        return 1

    @property
    def row_width(self) -> int:
        """Matches lie at multiples of this many stream samples, as far as the decoder knows."""
        return self.channels if self.has_rows else 1

    @property
    def decimation(self) -> int:
        """The most that a plan may have; see `core.decimation`."""
        return 1

    @classmethod
    def from_stored(cls, fields: dict[str, Any]) -> "Encoder":
        """The encoder that stored these fields. Raises ValueError if one is out of range."""
        for name, value in fields.items():
            is_typed = isinstance(value, type(getattr(cls, name, None)))
            if not is_typed or value not in cls.field_values.get(name, ()):
                raise InputError(f"its encoder's {name} cannot be {value!r}")
        return cls(**fields)

    @classmethod
    def check_samples(cls, data: Any, what: str) -> None:
        """Raise unless `data` has a shape and a dtype that this kind takes."""
        shape: tuple[int, ...] = getattr(data, "shape", (len(data),))
        if len(shape) != 1 and not (len(shape) == 2 and 1 <= shape[1] <= cls.most_channels):
            channels = f" or (samples, channels), with at most {cls.most_channels} channels"
            allowed = "(samples,)" + (channels if cls.most_channels else "")
            hint = '; for embeddings use kind="vectors"' * (len(shape) == 2 and not cls.needs_rate)
            raise InputError(f"{what} must have shape {allowed}, not {shape}{hint}")
        if np.dtype(data.dtype).kind == "c" and not cls.takes_complex:
            raise InputTypeError(f'{what} is complex, which only kind="signal" can be')

    @classmethod
    def checked_rate(cls, sample_rate: Any) -> float | None:
        """A record's or a query's sample rate, as this kind keeps it."""
        if cls.needs_rate:
            if sample_rate is None:
                raise InputError("audio that is not from an audio file needs sample_rate=")
            return checks.whole_number("sample_rate", sample_rate, 1, MAX_SAMPLE_RATE, "Hz")
        if sample_rate is None or cls.counts_mismatches:
            return None
        return checks.number_in("sample_rate", sample_rate, 0, 1e15, "(]", "Hz")

    @classmethod
    def is_looser(cls, threshold: float, other: float) -> bool:
        """Whether `threshold` lets more match than `other` does."""
        return threshold > other if cls.counts_mismatches else threshold < other

    @classmethod
    def rough_score(cls, threshold: float) -> float:
        """About what a sketch for this threshold is planned for, before any data is seen."""
        score = 1 - 2 * threshold if cls.counts_mismatches else threshold**2 * _SIGNAL_SCORE_SHARE
        return cls.headroom * score

    @classmethod
    def sort_of(cls, source: Source) -> Hashable:
        """Records can share an encoder only if this is equal: text or bytes, real or complex."""
        return None

    def suits(self, sources: Sequence[Source]) -> bool:
        """Whether this fitted encoder can take these records too, and so share its plan."""
        return True

    def is_like(self, other: "Encoder") -> bool:
        """False if records that `other` was fitted to would plainly fare worse under this one."""
        return True

    def stream(self, source: Source, start: int, stop: int) -> np.ndarray:
        """The record's `(stop - start,)` stream, within its length. It compiles nothing."""
        out = np.empty(stop - start, self.dtype)
        self.fill(source, start, out)
        return out

    def flatten(self, stream: np.ndarray) -> np.ndarray:
        """A `(n,)` stream, filtered so that the data's would be white."""
        return stream

    def block(self, spans: Sequence[Span], tiles: tiling.Tiling, skipped: int) -> np.ndarray:
        """The `(raw_length,)` samples that `encoding` takes for a block, with its margins.

        It holds the spans, end to end, after `skipped` samples of nothing.
        """
        return self._laid_out(spans, tiles, skipped, self.dtype)

    def raw_values(self, samples: Array) -> Array:
        """What `fill` writes for a JAX array of a record's samples, if `encodes_on_device`."""
        raise NotImplementedError

    def _laid_out(
        self, spans: Sequence[Span], tiles: tiling.Tiling, skipped: int, dtype: np.dtype
    ) -> np.ndarray:
        encoding = self.encoding
        block = aligned_empty(tiles.raw_length, dtype)
        first = filled = skipped + encoding.margins[0]
        for source, start, stop in spans:
            self.fill(source, start, block[filled : filled + stop - start])
            filled += stop - start
        block[:first] = block[filled:] = 0
        if dtype.kind != "i":
            # NaN marks a gap, which a frame leaves out. Zeros would shift its mean and level.
            block[max(first - tiles.tile, 0) : first] = np.nan
            block[filled : filled + tiles.tile] = np.nan
        return block

    @property
    def encoding(self) -> tiling.Encoding:
        """What the device does to a block before it sketches it."""
        return tiling.Signs()

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The stream's."""

    @property
    def spread(self) -> int:
        """How far a peak's sidelobes reach, in stream samples."""
        return 0

    def samples_per_step(self, sample_rate: float | None) -> float:
        """A record's own samples for each sample of the stream."""
        return 1

    def stream_length(self, length: int, sample_rate: float | None) -> int:
        """The stream samples that `length` samples of a record become."""
        return length

    def fit(
        self,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        """The encoder for these records, and the score that their sketch must be planned for.

        `samples` reads scattered stretches of the records, if it is iterated. For audio,
        `query_length` is at the nominal rate. An encoder with nothing to learn keeps this default.
        """
        return self, self.rough_score(threshold)

    @abc.abstractmethod
    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        """Fill `out` with the record's part of a `block`, from stream sample `start`."""

    @abc.abstractmethod
    def patterns(self, query: Query) -> list[Pattern]:
        """The query, once for each strand. Raises ValueError if it cannot be searched for."""

    def locator(self, threshold: float) -> Locator:
        """What `locate` runs. Raises ValueError if this kind has none."""
        raise InputError(
            f"freeze takes an index of symbols, a signal or vectors, not of {self.kind}"
        )
