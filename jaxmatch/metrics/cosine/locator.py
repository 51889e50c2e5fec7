"""Vectors, for `locate`."""

import dataclasses
import importlib
from typing import Any

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.data.sources import is_single, read
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.kinds.locator import Locator, PreparedQuery
from jaxmatch.metrics.cosine import scores as cosines
from jaxmatch.metrics.cosine.probes import SPREAD_ROWS, VectorProbing, vector_probes

_PLAIN_PEAKS = (1e-30, 1e30)
"""A row's largest magnitude, between which single precision holds it. Its range is about 1e±38."""


@dataclasses.dataclass(frozen=True)
class VectorLocator(Locator):
    """Finds the peaks of the mean cosine. All but the last field are the encoder's."""

    channels: int
    mean: str
    min_score: float

    windows = 2 * SPREAD_ROWS + 4
    neighbours = 1

    def frozen_data(self, data: Any, query_length: int) -> np.ndarray:
        rows = read(data, 0, len(data))
        if is_single(rows.dtype) or importlib.import_module("jax").config.jax_enable_x64:
            return rows
        # A cosine ignores a row's scale, but gradients are simpler if it is kept.
        peaks = np.abs(rows).max(axis=1, keepdims=True)
        is_extreme = (peaks > 0) & ((peaks < _PLAIN_PEAKS[0]) | (peaks > _PLAIN_PEAKS[1]))
        with np.errstate(invalid="ignore"):
            return (rows / np.where(is_extreme, peaks, 1)).astype(np.float32)

    def checked_query(self, y: Array) -> Array:
        if y.shape[1:] != (self.channels,):
            raise InputError(
                f"the query must have shape (rows, {self.channels}), as the data's rows have "
                f"{self.channels} numbers, not {y.shape}; vmap over other axes"
            )
        if np.iscomplexobj(y):
            raise InputTypeError("the query is complex, but vectors are real")
        return y

    def prepare(self, y: Array, data_dtype: np.dtype, longest: int, dead: int) -> PreparedQuery:
        xp = arrays.namespace(y)
        query = cosines.cosine_query(None, y.astype(xp.result_type(y, data_dtype, np.float32)))
        how = VectorProbing(self.mean, False, -(-y.size // longest))
        arguments = map(xp.asarray, (np.int32(len(y)), np.float32(self.min_score)))
        return PreparedQuery(query, vector_probes(how, query, *arguments), query.size > 0)

    def matches(self, exact: Any, samples: Array, first: Array, stop: Array) -> tuple[Array, Array]:
        threshold = cosines.Threshold(self.min_score, first, stop)
        return cosines.few_peaks(False, exact, samples, threshold)

    def score(self, window: Array, y: Array) -> Array:
        dtype = arrays.namespace(y).result_type(y, window, np.float32)
        return cosines.mean_cosine(window.astype(dtype), y.astype(dtype))
