"""The interface of a front end, which turns a record or a query into what a metric compares.

Its output is a sequence of *elements*: symbols, samples or rows. Element `i` lies at sample
`i * step` of the record, so the engine can place a match that a metric has found among elements.
A new front end sets `takes`, overrides `convert`, and overrides `step` if it changes the rate.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source
from jaxmatch.errors import InputError
from jaxmatch.frontends.inputs import InputType


class FrontEnd:
    """Passes data through unchanged. Subclasses override what they need.

    Attributes:
        takes: The type of data that the user gives.
        strands: The names of the forms in which each query is sought.
        stored_fields: Its constants that an index records, and that must agree when it is opened.
    """

    takes: InputType
    strands: ClassVar[tuple[str, ...]] = ("",)
    stored_fields: ClassVar[Mapping[str, Any]] = {}

    def convert(self, source: Source) -> Any:
        """Return a record's or a query's elements, as something that slices into arrays.

        A record may be huge, so they should be made only when they are read, as by a `LazyArray`.
        """
        return source.data

    def step(self, sample_rate: float | None) -> float:
        """Return the record's own samples from one element to the next."""
        return 1

    def element_count(self, length: int, sample_rate: float | None) -> int:
        """Return how many elements `convert` makes of so many samples."""
        return int(length // self.step(sample_rate))

    def convert_query(self, query: Query, strand: str) -> Query:
        """Return a query's elements on one of `strands`. Raises InputError if it has none to seek.

        An element is a wildcard if any sample within its step is.
        """
        elements = self.convert(query)
        if elements is query.data:
            return query
        if not len(elements):
            raise InputError("the query is too short to compare with anything")
        mask = query.mask
        if mask is not None:
            edges = np.arange(len(elements) + 1) * self.step(query.sample_rate)
            masked_so_far = np.concatenate([[0], np.cumsum(mask)])
            mask = np.diff(masked_so_far.take(edges.astype(np.int64), mode="clip")) > 0
        return dataclasses.replace(query, data=elements, mask=mask)

    def valid_starts(self, length: int, window: int) -> tuple[int, int]:
        """Return the half-open range of a record's samples at which a match may begin.

        If it starts below 0, a match may overhang the record, whose surroundings count as a gap.
        """
        return 0, length - window + 1

    def margins(self, sample_rate: float | None) -> tuple[int, int]:
        """Return the samples before and after a window on which its being a match depends.

        A match must beat the windows one element to each side, and its ends round to elements.
        """
        reach = 2 * math.ceil(self.step(sample_rate)) - 1
        return reach, reach


class Unchanged(FrontEnd):
    """The front end of data that a metric compares just as it is given."""

    def __init__(self, takes: InputType) -> None:
        self.takes = takes


class ConvertedSource:
    """A record as a metric sees it: a `Source` of a front end's elements. It opens no file yet."""

    def __init__(self, front_end: FrontEnd, original: Source) -> None:
        self._front_end = front_end
        self.original = original
        self.sample_rate = original.sample_rate

    @functools.cached_property
    def data(self) -> Any:
        return self._front_end.convert(self.original)
