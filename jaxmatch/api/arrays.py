"""Data in memory, or behind an array-like object, becomes something that slices into arrays."""

import sys
from typing import Any

import numpy as np

from jaxmatch.kinds import ENCODERS
from jaxmatch.kinds.base import Query, read
from jaxmatch.kinds.text import Text

NAMING_FILES = "name files with pathlib.Path, or use Index.from_files"


def as_sliceable(data: Any) -> Any:
    """`data` as something with `len` and a numeric `dtype`, whose slices are arrays."""
    if isinstance(data, str):
        return Text(data)
    if isinstance(data, bytes | bytearray):
        return np.frombuffer(data, np.uint8)
    # Slicing a JAX array compiles for each new shape. Only a caller who imported JAX can have one.
    is_jax = "jax" in sys.modules and isinstance(data, sys.modules["jax"].Array)
    if is_jax or isinstance(data, list | tuple | range | memoryview) or hasattr(data, "to_numpy"):
        data = np.asarray(data)
    if not all(hasattr(data, name) for name in ("__len__", "__getitem__", "dtype")):
        raise TypeError(
            "expected an array, bytes, a str, a Path, or an object with len, dtype and slicing, "
            f"not {type(data).__name__}"
        )
    if isinstance(data, np.ndarray):
        if data.ndim == 0:
            raise ValueError("expected a sequence, not a single number")
        if data.dtype in (np.dtype("S1"), np.dtype("U1")):
            data = data.view(f"u{data.itemsize}")
        elif data.dtype.kind == "V" and data.dtype.names is None and is_jax:
            data = data.astype(np.float32)
    if np.dtype(data.dtype).kind not in "biufc":
        hint = f"; {NAMING_FILES}" if np.dtype(data.dtype).kind == "U" else ""
        raise TypeError(f"expected numbers, bytes or text, not an array of {data.dtype}{hint}")
    return data


def array_query(query: Any, kind: str, mask: Any, sample_rate: Any, threshold: float) -> Query:
    """A query from an array, text or bytes."""
    masked = np.ma.getmaskarray(query) if np.ma.isMaskedArray(query) else None
    if not isinstance(query, str | bytes):
        query = as_sliceable(query)
        ENCODERS[kind].check_samples(query, "the query")
        query = read(query, 0, len(query))
    wildcards = np.zeros(len(query), bool) if mask is None else np.asarray(mask)
    if wildcards.shape != (len(query),) or wildcards.dtype != bool:
        raise ValueError(
            f"mask must be bool of shape ({len(query)},), true at each wildcard, "
            f"not {wildcards.dtype} of shape {wildcards.shape}"
        )
    if masked is not None and len(query):
        wildcards = wildcards | masked.reshape(len(query), -1).any(axis=1)
    return Query(query, wildcards, ENCODERS[kind].checked_rate(sample_rate), threshold)
