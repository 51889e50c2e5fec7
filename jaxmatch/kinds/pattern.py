"""A query that is ready to be searched for, with its positions in a record's own samples."""

from typing import NamedTuple

import numpy as np

from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source
from jaxmatch.errors import InputError
from jaxmatch.kinds.kind import Kind
from jaxmatch.metrics.metric import Metric


class Variant(NamedTuple):
    """One way in which a copy may differ from the query as it was given.

    Attributes:
        strand: "+" or "-" for DNA, else empty.
        speed: The copy's duration over the query's.
        frequency_offset: How far the copy lies above the query, in cycles a sample.
    """

    strand: str = ""
    speed: float = 1.0
    frequency_offset: float = 0.0


class Pattern:
    """One strand of a query, converted by a kind's front end and prepared by its fitted metric.

    Attributes:
        kind: The kind of data.
        metric: The fitted metric.
        variant: Names the strand.
        prepared: What the metric has made of the query.
        scan_cost: Roughly the seconds that scanning for it takes, for each sample of the data.
    """

    def __init__(self, kind: Kind, metric: Metric, query: Query, strand: str) -> None:
        self.kind = kind
        self.metric = metric
        self.variant = Variant(strand)
        self.prepared = metric.prepare(kind.front_end.convert_query(query, strand))
        for fault, holds in self.prepared.faults.items():
            if holds:
                raise InputError(fault)
        self.scan_cost = kind.defaults.scan_cost * self.prepared.scan_work
        self._length = len(query.data)
        self._sample_rate = query.sample_rate

    def window(self, sample_rate: float | None) -> int:
        """Return the length of a match, in the samples of a record at this rate."""
        return self.kind.takes.rescaled(self._length, self._sample_rate, sample_rate)

    def valid_starts(self, length: int, sample_rate: float | None) -> tuple[int, int]:
        """Return the half-open range in which a match can begin, in a record of this length."""
        return self.kind.front_end.valid_starts(length, self.window(sample_rate))

    def overlay(self, source: Source, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the query and the data at a match, as `(m,)` arrays to draw over each other."""
        element = round(position / self.kind.front_end.step(source.sample_rate))
        return self.prepared.overlay(self.kind.converted(source), element)
