"""The interface of a metric, fitted to some records.

The sketch can only estimate inner products, and its noise is lowest on white data. So a metric
encodes the records as a *stream*: numbers that are about white and of unit power, whose inner
product with an encoded query is high wherever the two match. What it has learnt of the records in
order to do so is held in its dataclass fields, which an index stores.

A metric sees records and queries only as a front end has converted them.
"""

import abc
import dataclasses
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxmatch.backend.arrays import Array
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, Span, aligned_empty, is_single
from jaxmatch.errors import InputError
from jaxmatch.metrics.alignment import Ranges, StrandAligner
from jaxmatch.metrics.prepared import PreparedQuery
from jaxmatch.metrics.tiling import Encoding, Tiling

_MAX_STREAM_QUERY = 2**25
"""Values of the stream in a query: a quarter of the longest block, whose overlap is two queries."""


def check_query_fits(query_length: int, channels: int, unit: str) -> None:
    """Raise if no block could hold queries of so many elements. `unit` names those."""
    if query_length * channels > _MAX_STREAM_QUERY:
        raise InputError(
            f"with {channels} channels, query_length must be at most "
            f"{_MAX_STREAM_QUERY // channels:,} {unit}; longer queries still work"
        )


class Sizing(NamedTuple):
    """How the sketch of a metric's stream is planned.

    Attributes:
        headroom: The share of a match's expected score that the sketch is sized for.
        queries_per_block: A block's length, in query lengths. Blocks overlap by two.
        has_screening_stage: Whether the plan gets one long stage that clears most blocks alone.
    """

    headroom: float
    queries_per_block: int
    has_screening_stage: bool = True


class Dropout(NamedTuple):
    """A half-open range of the stream, and a bit for each channel that is dead in some of it."""

    start: int
    stop: int
    channels: int


@dataclasses.dataclass(frozen=True)
class Metric(abc.ABC):
    """One way of comparing, fitted to some records. A new field needs a default, for old indexes.

    Attributes:
        threshold_name: The caller's keyword for its threshold.
        columns: The columns of `Hits` and `Alignments` that it fills, beyond those that all have.
        sizing: How its sketch is planned.
        stored_values: For each field, the values that a stored index may give it.
    """

    threshold_name: ClassVar[str] = "min_score"
    columns: ClassVar[frozenset[str]] = frozenset()
    sizing: ClassVar[Sizing]
    stored_values: ClassVar[Mapping[str, Container[Any]]] = {}

    # Fitting

    @classmethod
    @abc.abstractmethod
    def fit(
        cls,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        """Return the metric for these records, and the score that their sketch must be sized for.

        `samples` reads scattered stretches of the records, if it is iterated.
        """

    @classmethod
    def from_stored(cls, fields: Mapping[str, Any]) -> Self:
        """Return the metric that stored these fields. Raises InputError if one is out of range."""
        for name, value in fields.items():
            has_right_type = isinstance(value, type(getattr(cls, name, None)))
            if not has_right_type or value not in cls.stored_values.get(name, ()):
                raise InputError(f"its encoder's {name} cannot be {value!r}")
        return cls(**fields)

    @classmethod
    @abc.abstractmethod
    def rough_score(cls, threshold: float) -> float:
        """Return about the score that `fit` would give, before any data has been seen.

        It rises as the threshold gets stricter.
        """

    @classmethod
    def sort_of(cls, source: Source) -> Hashable:
        """Return what records must agree in to be fitted together, such as being complex."""
        return None

    def suits(self, sources: Sequence[Source]) -> bool:
        """Return whether this fitted metric can encode these records too."""
        return True

    def is_like(self, other: Self) -> bool:
        """Return False if the records that `other` was fitted to would plainly fare worse here."""
        return True

    # The stream

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The type of the stream's values."""

    @property
    def channels(self) -> int:
        """How many values the stream has for each element, one after another."""
        return 1

    @property
    def row_width(self) -> int:
        """The decoder seeks matches only at multiples of this many values of the stream."""
        return 1

    @property
    def decimation(self) -> int:
        """The largest factor of `row_width` by which a plan's transforms may be shortened."""
        return 1

    @property
    def spread(self) -> int:
        """How far a peak's sidelobes reach, in values of the stream."""
        return 0

    def stream_length(self, length: int, sample_rate: float | None) -> int:
        """Return the values of the stream that so many elements become."""
        return length * self.channels

    def elements_per_value(self, sample_rate: float | None) -> float:
        """Return the inverse of the rate at which `stream_length` grows."""
        return 1 / self.channels

    @property
    @abc.abstractmethod
    def encoding(self) -> Encoding:
        """The traced step that turns a `block` into the stream, a tile at a time."""

    @abc.abstractmethod
    def fill(self, source: Source, start: int, out: np.ndarray) -> None:
        """Fill `out` with a record's part of a `block`, from value `start` of its stream."""

    @property
    def device_values(self) -> Callable[[Array], Array] | None:
        """A traceable twin of `fill` for a JAX array of elements, or None if it needs the host."""
        return lambda elements: elements.reshape(-1).astype(self.dtype)

    def suits_device(self, dtype: np.dtype) -> bool:
        """Return whether elements of this type can be worked on, exactly, without 64-bit types."""
        return is_single(dtype)

    def block(self, spans: Sequence[Span], tiling: Tiling, skipped: int) -> np.ndarray:
        """Return the `(tiling.raw_length,)` input of `encoding`, margins included.

        It holds the spans end to end, after `skipped` values of nothing.
        """
        return self._laid_out(spans, tiling, skipped, self.dtype)

    def dropouts(self, block: Array, length: int, query_length: int) -> list[Dropout]:
        """Return where, in a block's first `length` values, a match could be too faint to see."""
        return []

    def stream(self, source: Source, start: int, stop: int) -> np.ndarray:
        """Return values `[start, stop)` of a record's stream, made in NumPy."""
        values = np.empty(stop - start, self.dtype)
        self.fill(source, start, values)
        return values

    def flatten(self, stream: np.ndarray) -> np.ndarray:
        """Return an `(n,)` stream, filtered so that the stream of the records would be white."""
        return stream

    # Queries

    def decoded_query(self, query: Query) -> Query:
        """Return a query that was given as text or bytes as an array, in the records' units."""
        return query

    @abc.abstractmethod
    def prepare(self, query: Query) -> PreparedQuery:
        """Return a query, ready to be sought. Raises InputError if its form does not suit."""

    @abc.abstractmethod
    def aligner(self, query: Query, ranges: Ranges) -> StrandAligner:
        """Return a query, ready to be aligned. Raises InputError if it cannot be."""

    def checked_ranges(self, speed: float | None, frequency: float, usual_speed: float) -> Ranges:
        """Return how far a copy may be altered, from the caller's limits and the default speed."""
        if self.dtype.kind == "c":
            return Ranges(speed or 0.0, frequency)
        if frequency:
            raise InputError(
                "max_frequency_offset applies only to complex signals; for a change of pitch, "
                "give max_speed_change"
            )
        return Ranges(usual_speed if speed is None else speed, 0.0)

    # Inside a transformation

    def frozen_data(self, data: Any, query_length: int) -> np.ndarray:
        """Return a record in a type that a device holds. Raises InputError if none would serve."""
        raise NotImplementedError

    def traced_query(self, y: Array, data_dtype: np.dtype) -> tuple[Array, Array]:
        """Check a traced query against frozen data of this type.

        Returns:
            The query as `prepare` takes it, and a bool scalar that is false if tracing may have
            rounded it too coarsely to be trusted.
        """
        raise NotImplementedError

    def window_scorer(self) -> Callable[[Array, Array], Array] | None:
        """Return a differentiable `score(window, y)`, or None if scores have no gradient."""
        return None

    def _laid_out(
        self, spans: Sequence[Span], tiling: Tiling, skipped: int, dtype: np.dtype
    ) -> np.ndarray:
        """Return a `block` of this dtype."""
        block = aligned_empty(tiling.raw_length, dtype)
        first = filled = skipped + self.encoding.margins[0]
        for source, start, stop in spans:
            self.fill(source, start, block[filled : filled + stop - start])
            filled += stop - start
        block[:first] = block[filled:] = 0
        if dtype.kind != "i":
            # NaN marks a gap, which a frame leaves out. Zeros would shift its mean and level.
            block[max(first - tiling.tile, 0) : first] = np.nan
            block[filled : filled + tiling.tile] = np.nan
        return block
