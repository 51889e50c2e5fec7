"""Aligning sequences of vectors, and spectrograms."""

import numpy as np

from jaxmatch.core import vectors
from jaxmatch.data.query import Query
from jaxmatch.data.sources import Source
from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.errors import InputError
from jaxmatch.frontends.spectrogram_frames import RATE
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics import tracking
from jaxmatch.metrics.alignment import Aligner, Comparison, Ranges
from jaxmatch.metrics.cosine.metric import VectorEncoder
from jaxmatch.metrics.cosine.tracking import RowComparison
from jaxmatch.metrics.pearson.align import SignalAligner

_QUERY_TILE, _RECORD_TILE = 2**17, 2**9
"""Numbers that are read at once, or else one row. A query is read from end to end, and a record
only around anchors."""

_FINEST_SHARE = 4
"""The finest piece is the usual over this, which leaves an exact copy 12 sigmas in an index."""

_SPECTROGRAM_SPEED_CHANGE = 0.05
"""A spectrogram's default `max_speed_change`. It covers film on television, and takes only 9
variants of 10 s."""


class VectorAligner(Aligner):
    """Aligns rows. The query is read by range, so it may be as long as a record."""

    is_read_by_range = is_threaded = has_rows = True
    shortest, shortest_repeat = 16, 32
    """Rows. Fewer could be one shot or one phrase that unrelated records happen to share."""
    usual_piece = 256
    """Rows. A sketch for this length takes under 20 bytes a row."""
    usual_threshold = 0.7
    """A cosine: the default of an index, so that both get the same sketch."""
    false_checks = 0.3
    """As for signals: a check reads and fits a whole piece."""

    def __init__(self, encoder: Encoder, query: Query, ranges: Ranges) -> None:
        assert isinstance(encoder, VectorEncoder)
        self._encoder, self.ranges, self.channels = encoder, ranges, encoder.channels
        self.own_length, self.sample_rate = len(query.data), query.sample_rate
        self.length = len(encoder.query_rows(query)[0]) * self.channels
        self._query = self._unit_rows(query, _QUERY_TILE)
        starts = range(0, self.length, _QUERY_TILE)
        if not any(self._query(start, start + _QUERY_TILE).any() for start in starts):
            raise InputError(encoder.why_empty)

    @classmethod
    def checked_ranges(cls, encoder: Encoder, speed: float | None, frequency: float) -> Ranges:
        return SignalAligner.checked_ranges(encoder, speed, frequency)

    def stream(self, strand: str, start: int, stop: int) -> np.ndarray:
        rows = self._query(start, stop).reshape(-1, self.channels)
        return vectors.centred_stream(rows, self._encoder.mean)

    def compare(self, record: Source, strand: str, piece: int) -> Comparison:
        sequences, count = (self._query, self._unit_rows(record, _RECORD_TILE)), self.channels
        windows = piece // count, self.finest_piece(piece) // count
        rows = RowComparison(*sequences, count, self.ranges, windows, self.shortest)
        return tracking.InterleavedComparison(rows, count)

    def largest_step(self, piece: int) -> int:
        return tracking.largest_step(piece // self.channels) * self.channels

    def finest_piece(self, piece: int) -> int:
        return max(piece // self.channels // _FINEST_SHARE, 2 * self.shortest) * self.channels

    def _unit_rows(self, source: Source, tile: int) -> TiledSequence:
        count = self.channels

        def read(start: int, stop: int) -> np.ndarray:
            return self._encoder.unit_rows(source, start // count, stop // count).ravel()

        length = self._encoder.stream_length(len(source.data), source.sample_rate)
        return TiledSequence(read, length, max(tile // count, 1) * count)


class SpectrogramAligner(VectorAligner):
    """Aligns the frames of sound."""

    shortest, shortest_repeat = 48, 4 * RATE
    """Frames: 1.5 s. Unrelated music can share a note or a chord for about a second."""
    usual_piece = 10 * RATE
    """Ten seconds, as for audio."""

    @classmethod
    def checked_ranges(cls, encoder: Encoder, speed: float | None, frequency: float) -> Ranges:
        speed = _SPECTROGRAM_SPEED_CHANGE if speed is None else speed
        return super().checked_ranges(encoder, speed, frequency)
