"""Aligning sequences of vectors. The query is read by range, so it may be as long as a record."""

import numpy as np

from jaxmatch.core import vectors
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source, channels_of
from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.errors import InputError
from jaxmatch.metrics import tracking
from jaxmatch.metrics.alignment import Comparison, PieceSizes, Ranges, StrandAligner
from jaxmatch.metrics.cosine.prepared import NO_ROWS
from jaxmatch.metrics.cosine.scores import read_unit_rows
from jaxmatch.metrics.cosine.tracking import RowComparison

_QUERY_TILE = 2**17
"""Numbers of the query that are read at once, or else one row. It is read from end to end."""

_RECORD_TILE = 2**9
"""Numbers of a record that are read at once, or else one row. It is read only around anchors."""


class RowAligner(StrandAligner):
    """Aligns `(m, d)` rows. `mean` is the metric's mean row, which the stream lacks."""

    def __init__(self, query: Query, ranges: Ranges, mean: str) -> None:
        self._ranges = ranges
        self._mean = mean
        self._channels = channels_of(query.data)
        self._query = self._unit_rows(query, _QUERY_TILE)
        starts = range(0, self._query.length, _QUERY_TILE)
        if not any(self._query(start, start + _QUERY_TILE).any() for start in starts):
            raise InputError(NO_ROWS)

    def stream(self, start: int, stop: int) -> np.ndarray:
        rows = self._query(start, stop).reshape(-1, self._channels)
        return vectors.centred_stream(rows, self._mean)

    def compare(self, record: Source, sizes: PieceSizes) -> Comparison:
        data = self._unit_rows(record, _RECORD_TILE)
        windows = sizes.usual, sizes.finest
        rows = RowComparison(
            self._query, data, self._channels, self._ranges, windows, sizes.shortest
        )
        return tracking.InterleavedComparison(rows, self._channels)

    def largest_step(self, piece: int) -> int:
        return tracking.largest_step(piece)

    def _unit_rows(self, source: Source, tile: int) -> TiledSequence:
        """Return a source's rows at length 1, end to end, in tiles of about so many numbers."""
        channels = self._channels

        def read(start: int, stop: int) -> np.ndarray:
            return read_unit_rows(source, start // channels, stop // channels).ravel()

        return TiledSequence(read, len(source.data) * channels, max(tile // channels, 1) * channels)
