"""A query as the caller gave it, and the ways in which it may not suit some records."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxmatch.backend.runner import NUMPY, Runner
from jaxmatch.data.sources import read
from jaxmatch.errors import InputError, InputTypeError


@dataclasses.dataclass(frozen=True, eq=False)
class Query:
    """What is sought, and how closely it must match.

    It is a `Source` too, so a signal's `align` can read it by range, however long it is.

    Attributes:
        data: `str`, `bytes`, or something that slices into arrays `(m,)` or `(m, channels)`.
        mask: bool `(m,)`, true at each wildcard; or None if there is none.
        sample_rate: For audio, and for a signal that states one.
        threshold: The mismatch rate or the minimum score, whichever the kind of data uses.
        either_sign: Whether an inverted copy counts too.
        name: What messages call it. Empty if it is the only one.
        runner: Where its probes are made.
    """

    data: Any
    mask: np.ndarray | None
    sample_rate: float | None
    threshold: float
    either_sign: bool = False
    name: str = ""
    runner: Runner = NUMPY

    @functools.cached_property
    def values(self) -> Any:
        """All of `data`, in memory."""
        is_text = isinstance(self.data, str | bytes)
        return self.data if is_text else read(self.data, 0, len(self.data))

    @property
    def wildcards(self) -> np.ndarray:
        """bool `(m,)`."""
        return np.zeros(len(self.data), bool) if self.mask is None else self.mask


def query_samples(query: Query, is_complex: bool) -> np.ndarray:
    """Return a query as float `(m, channels)`, complex if the data is, with NaN for wildcards."""
    if not isinstance(query.values, np.ndarray):
        raise InputTypeError(f"a signal query must be an array, not {type(query.values).__name__}")
    if np.iscomplexobj(query.values) and not is_complex:
        raise ComplexQueryError
    dtype = np.result_type(query.values.dtype, np.complex64 if is_complex else np.float32)
    samples = query.values.astype(dtype.newbyteorder("="), copy=query.mask is not None)
    if query.mask is not None:
        samples[query.mask] = np.nan
    return samples.reshape(len(samples), -1)


class IncomparableError(Exception):
    """A query cannot be compared with one encoder's records, though it may be with another's."""


class ComplexQueryError(IncomparableError, InputTypeError):
    """The query is complex, and the records are real."""

    def __init__(self, *_: Any) -> None:
        super().__init__("the query is complex but the data is real: index the data as complex")


class NotTextError(IncomparableError, InputError):
    """The records are text, and the query's bytes are not UTF-8."""
