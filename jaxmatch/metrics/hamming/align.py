"""Aligning symbols: they are compared one by one, and an alignment is scored by edit distance."""

from collections.abc import Callable

import numpy as np

from jaxmatch.data.query import Query
from jaxmatch.data.sources import BareSource, Source, read
from jaxmatch.data.text import query_symbols
from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.errors import InputError
from jaxmatch.metrics.alignment import AlignTraits, Comparison, PieceSizes, StrandAligner
from jaxmatch.metrics.hamming.alphabets import floats_as_integers
from jaxmatch.metrics.hamming.diagonals import MAX_INDEL_LENGTH, DiagonalComparison
from jaxmatch.metrics.metric import Metric

_TILE = 2**14
"""Symbols of a record that are read at once: eight usual pieces.

More would waste reading on a false anchor, and fewer would make following a copy read often.
"""


class SymbolAligner(StrandAligner):
    """Aligns symbols of any alphabet. A wildcard is left out of the probes, and equals nothing.

    Args:
        metric: Encodes the query's stream.
        query: Its data is `(m,)` symbols.
        as_bytes: Maps symbols that are to count as equal to one byte, such as a base in either
            case. Without it, symbols are compared by value.
    """

    traits = AlignTraits(is_linear=False)

    def __init__(
        self,
        metric: Metric,
        query: Query,
        as_bytes: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        symbols, self._wildcards = query_symbols(query.values, query.wildcards)
        if self._wildcards.all():
            raise InputError("every position of the query is a wildcard")
        self._metric = metric
        self._as_bytes = as_bytes
        self._symbols = as_bytes(symbols) if as_bytes else symbols
        self._values_by_type: dict[type, np.ndarray] = {}

    def stream(self, start: int, stop: int) -> np.ndarray:
        signs = self._metric.stream(BareSource(self._symbols), start, stop)
        return signs * ~self._wildcards[start:stop]

    def compare(self, record: Source, sizes: PieceSizes) -> Comparison:
        data = record.data
        are_bytes = self._as_bytes or self._symbols.itemsize == np.dtype(data.dtype).itemsize == 1
        # This type holds every symbol, and its two lowest values stand for no symbol: one in the
        # query and one in the record, so that they match nothing, and not each other.
        wide = np.int16 if are_bytes else np.int64
        lowest = int(np.iinfo(wide).min)
        if wide not in self._values_by_type:
            values = self._comparable(self._symbols, wide)
            self._values_by_type[wide] = np.where(self._wildcards, lowest, values)
        values = self._values_by_type[wide]

        def read_record(start: int, stop: int) -> np.ndarray:
            return self._comparable(read(data, start, stop), wide)

        return DiagonalComparison(
            TiledSequence(lambda start, stop: values[start:stop], len(values), len(values), lowest),
            TiledSequence(read_record, len(data), _TILE, lowest + 1),
        )

    def largest_step(self, piece: int) -> int:
        return MAX_INDEL_LENGTH

    def _comparable(self, symbols: np.ndarray, wide: type) -> np.ndarray:
        """Return integers that are equal where the symbols are, whatever their dtypes."""
        if self._as_bytes:
            symbols = self._as_bytes(symbols)
        return floats_as_integers(symbols) if symbols.dtype.kind == "f" else symbols.astype(wide)
