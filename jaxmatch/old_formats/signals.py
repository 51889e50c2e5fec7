"""Signals in an index of format version 1, which were whitened as sound still is."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jaxmatch.backend.runner import NUMPY, Call
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source
from jaxmatch.errors import InputError
from jaxmatch.kinds import Kind
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics.alignment import Ranges, StrandAligner
from jaxmatch.metrics.metric import Sizing
from jaxmatch.metrics.pearson.prepared import PreparedSamples, check_channels
from jaxmatch.metrics.pearson.whitened import FRAMES, WhitenedPearson
from jaxmatch.metrics.pearson.whitened_probes import WhitenedProbing, whitened_probes
from jaxmatch.metrics.pearson.whitener import own_samples
from jaxmatch.metrics.prepared import PreparedQuery


def stored_encoder(kind: Kind, fields: Mapping[str, Any]) -> Encoder:
    """Return the encoder that an index of any format version stored as these fields."""
    if kind.name == "signal" and "colour" not in fields:
        return Encoder(kind, WhitenedSignal.from_stored(fields))
    return Encoder.from_stored(kind, fields)


@dataclasses.dataclass(frozen=True)
class WhitenedSignal(WhitenedPearson):
    """Whitens a signal of one channel. It is never fitted, and takes no new records."""

    sizing = Sizing(headroom=1.0, queries_per_block=64)
    stored_values: ClassVar = {"frame": FRAMES, "is_complex": (False, True)}

    @classmethod
    def fit(
        cls,
        sources: Sequence[Source],
        samples: Iterable[Source],
        query_length: int,
        threshold: float,
    ) -> tuple[Self, float]:
        raise NotImplementedError("new signals are normalised, which is several times cheaper")

    def suits(self, sources: Sequence[Source]) -> bool:
        return False

    def suits_device(self, dtype: np.dtype) -> bool:
        return False

    def samples(self, source: Source, start: int, stop: int) -> np.ndarray:
        return own_samples(source, start, stop, self.dtype)

    def prepare(self, query: Query) -> PreparedQuery:
        return _WhitenedQuery(query, self)

    def aligner(self, query: Query, ranges: Ranges) -> StrandAligner:
        check_channels(query.data, 1)
        return super().aligner(query, ranges)

    def frozen_data(self, data: Any, query_length: int) -> np.ndarray:
        raise InputError("freeze cannot take a signal's index of format version 1: build it again")


class _WhitenedQuery(PreparedSamples):
    """A query that is verified as any signal's is, but whose probes are whitened."""

    def __init__(self, query: Query, metric: WhitenedSignal) -> None:
        super().__init__(dataclasses.replace(query, runner=NUMPY), metric.is_complex, 1)
        self._frame = metric.frame
        self.radius = metric.spread

    def probing(self, longest: int) -> Call:
        how = WhitenedProbing(self.min_score, self._frame, longest)
        return Call(whitened_probes, how, (self.samples[:, 0],))
