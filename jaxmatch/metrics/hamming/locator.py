"""Symbols, for `locate`."""

import dataclasses
from typing import Any

import numpy as np

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.data.sources import read
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.kinds.locator import Locator, PreparedQuery
from jaxmatch.metrics.hamming.alphabets import Alphabet, fits_a_device, narrowed
from jaxmatch.metrics.hamming.prepared import allowed_mismatches
from jaxmatch.metrics.hamming.probes import SymbolProbing, symbol_probes
from jaxmatch.metrics.hamming.scan_bounds import mismatches


@dataclasses.dataclass(frozen=True)
class SymbolLocator(Locator):
    """Finds the windows in which at most this share of the symbols differ."""

    alphabet: Alphabet
    mismatch_rate: float

    def frozen_data(self, data: Any, query_length: int) -> np.ndarray:
        if not fits_a_device(symbols := narrowed(read(data, 0, len(data)))):
            raise InputError(
                "freeze takes symbols that are whole numbers of up to 32 bits, with no gap; "
                "number these symbols from 0, and index the numbers"
            )
        return symbols

    def checked_query(self, y: Array) -> Array:
        if y.ndim != 1:
            raise InputError(f"a query of symbols must have one axis, not shape {y.shape}")
        if np.iscomplexobj(y):
            raise InputTypeError("the query is complex, but the data is symbols")
        return y

    def prepare(self, y: Array, data_dtype: np.dtype, longest: int, dead: int) -> PreparedQuery:
        xp, is_float = arrays.namespace(y), y.dtype.kind not in "biu"
        cares = is_answerable = xp.isfinite(y)
        if y.dtype == np.int32 and data_dtype == np.uint32:
            y = y.astype(np.uint32)  # With x64 off, `jit` has wrapped such symbols from int64.
        elif y.dtype == np.float32 and data_dtype.itemsize == 4:
            is_answerable &= ~(cares & (xp.abs(y) >= 2**24)).any()  # It may have rounded these.
        # A fraction matches no symbol of the data, so any sign will do for it.
        whole = xp.where(cares, y, 0).astype(np.uint32 if data_dtype == np.uint32 else np.int32)
        how = SymbolProbing(self.alphabet, -(-len(y) // longest))
        counts = np.int32(len(y)), np.int32(allowed_mismatches(self.mismatch_rate, len(y)))
        probes = symbol_probes(how, whole if is_float else y, cares, *map(xp.asarray, counts))
        return PreparedQuery((y, cares), probes, is_answerable.any())

    def matches(self, exact: Any, samples: Array, first: Array, stop: Array) -> tuple[Array, Array]:
        count = mismatches(self.alphabet, samples[None], *exact)
        is_close = count <= allowed_mismatches(self.mismatch_rate, len(samples))
        return is_close, 1 - count.astype(np.float32) / len(samples)
