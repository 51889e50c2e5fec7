"""What `locate` needs of a kind of data: the pure functions of its search, under one interface."""

import abc
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.backend.arrays import Array
from jaxmatch.metrics.prepared import Probe


class PreparedQuery(NamedTuple):
    """A query inside a trace.

    Attributes:
        exact: What `Locator.matches` compares with the data.
        probes: Its pieces.
        is_answerable: bool: false if a search would refuse it, or could not trust the sketch.
    """

    exact: Any
    probes: Probe
    is_answerable: Array


class Locator(abc.ABC):
    """The functions take JAX arrays, and may be traced. An instance holds no array.

    Attributes:
        windows: How many starts `matches` judges at once.
        neighbours: How many of those, at each end, serve only to tell a peak.
        idle_sigmas: As for `Pattern`.
    """

    windows = 1
    neighbours = 0
    idle_sigmas = 0.0

    @abc.abstractmethod
    def frozen_data(self, data: Any, query_length: int) -> np.ndarray:
        """A record's samples in a type that a device holds. Raises ValueError if none serves."""

    @abc.abstractmethod
    def checked_query(self, y: Any) -> Array:
        """The caller's query as an array. Raises if its shape or dtype does not suit the data."""

    @abc.abstractmethod
    def prepare(self, y: Array, data_dtype: np.dtype, longest: int, dead: int) -> PreparedQuery:
        """Probes have at most `longest` samples. `dead` has a bit for each spoilt channel."""

    @abc.abstractmethod
    def matches(self, exact: Any, samples: Array, first: Array, stop: Array) -> tuple[Array, Array]:
        """Which `(windows,)` of the samples match, and their scores. Only `[first, stop)` exist."""

    def score(self, window: Array, y: Array) -> Array | None:
        """One window's score in a form that can be differentiated, if there is one."""
        return None
