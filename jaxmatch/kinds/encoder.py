"""A kind of data, fitted to some records: it turns them into the stream that is sketched."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmatch.backend.arrays import Array
from jaxmatch.backend.runner import Runner
from jaxmatch.data.query import Query
from jaxmatch.data.sound import NOMINAL_RATE
from jaxmatch.data.sources import BareSource, Source, Span, on_device, read
from jaxmatch.errors import InputError
from jaxmatch.kinds.kind import Kind
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.metrics.alignment import Ranges
from jaxmatch.metrics.metric import Metric
from jaxmatch.metrics.tiling import Tiling


@dataclasses.dataclass(frozen=True)
class Encoder:
    """A kind's front end, followed by its fitted metric. It takes records as the user gave them."""

    kind: Kind
    metric: Metric

    @classmethod
    def fit(
        cls,
        kind: Kind,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple["Encoder", float]:
        """Return the encoder for these records, and the score that their sketch must be sized for.

        Args:
            kind: The records' kind.
            sources: The records.
            samples: Reads scattered stretches of them, if it is iterated.
            query_length: The shortest query, in the kind's unit of length.
            threshold: The mismatch rate or the minimum score.
        """
        elements = kind.front_end.element_count(query_length, NOMINAL_RATE)
        if not elements and query_length > 1:
            least = kind.takes.spell(math.ceil(kind.front_end.step(NOMINAL_RATE)))
            raise InputError(f"a {kind.name}'s query_length must be at least one frame, {least}")
        if known := kind.defaults.known_fit:
            return cls(kind, known.metric), known.score_share * threshold
        converted = map(kind.converted, samples)
        stretches = (BareSource(read(s.data, 0, len(s.data)), s.sample_rate) for s in converted)
        metric, score = kind.metric.fit(
            [*map(kind.converted, sources)], stretches, max(elements, 1), threshold
        )
        return cls(kind, metric), score

    @classmethod
    def unsampled(cls, kind: Kind, sources: Sequence[Source], threshold: float) -> "Encoder":
        """Return an encoder that is fitted to the records' shapes and types alone.

        It reads no data, and is enough to check a query and to scan for it.
        """
        return cls.fit(kind, sources, [], 1, threshold)[0]

    @classmethod
    def from_stored(cls, kind: Kind, fields: Mapping[str, Any]) -> "Encoder":
        """Return the encoder that `stored` these fields. Raises InputError if one is wrong."""
        own = {name: fields[name] for name in fields if name not in kind.front_end.stored_fields}
        encoder = cls(kind, kind.metric.from_stored(own))
        known = kind.defaults.known_fit
        expected = (cls(kind, known.metric) if known else encoder).stored()
        for name, value in fields.items():
            if value != expected[name]:
                raise InputError(f"its encoder's {name} cannot be {value!r}")
        return encoder

    def stored(self) -> dict[str, Any]:
        """Return what an index stores of it, fit for JSON."""
        return {**dataclasses.asdict(self.metric), **self.kind.front_end.stored_fields}

    @property
    def is_complex(self) -> bool:
        """Whether the stream is complex."""
        return self.metric.dtype.kind == "c"

    def suits(self, sources: Sequence[Source]) -> bool:
        """Return whether it can encode these records too, so that they can share its plan."""
        return self.metric.suits([*map(self.kind.converted, sources)])

    def stream_length(self, length: int, sample_rate: float | None) -> int:
        """Return the values of the stream that so many of a record's own samples become."""
        elements = self.kind.front_end.element_count(length, sample_rate)
        return self.metric.stream_length(elements, sample_rate)

    def samples_per_step(self, sample_rate: float | None) -> float:
        """Return a record's own samples for each value of the stream."""
        return self.kind.front_end.step(sample_rate) * self.metric.elements_per_value(sample_rate)

    def stream(self, source: Source, start: int, stop: int) -> np.ndarray:
        """Return values `[start, stop)` of a record's stream, made in NumPy."""
        return self.metric.stream(self.kind.converted(source), start, stop)

    def block(self, spans: Sequence[Span], tiling: Tiling, skipped: int) -> np.ndarray:
        """Return the input of the metric's encoding: these spans, after `skipped` blank values."""
        converted = [span._replace(source=self.kind.converted(span.source)) for span in spans]
        return self.metric.block(converted, tiling, skipped)

    def device_array(self, source: Source, runner: Runner) -> Array | None:
        """Return a record's elements as a JAX array, if they can be encoded on that runner."""
        if self.metric.device_values is None:
            return None
        return on_device(self.kind.converted(source).data, runner, self.metric.suits_device)

    def patterns(self, query: Query) -> list[Pattern]:
        """Return a query's pattern on each strand. Raises InputError if it cannot be sought."""
        query = self.metric.decoded_query(query)
        return [Pattern(self.kind, self.metric, query, s) for s in self.kind.front_end.strands]

    def checked_ranges(self, speed: float | None, frequency: float) -> Ranges:
        """Return how far `align` lets a copy be altered, from the caller's limits."""
        return self.metric.checked_ranges(speed, frequency, self.kind.defaults.align.speed_change)
