"""A query that is ready to be aligned, on all its strands."""

import numpy as np

from jaxmatch.data.query import Query
from jaxmatch.data.sound import NOMINAL_RATE
from jaxmatch.data.sources import Source
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics.alignment import AlignTraits, Comparison, PieceSizes, Ranges


class Aligner:
    """One query, converted by a kind's front end and handed to its metric, strand by strand.

    Positions and the lengths of pieces count values of the stream.

    Attributes:
        defaults: The kind's tuning values.
        traits: What the metric's alignments are like.
        strands: The names of the strands.
        length: The query's length in the stream.
        own_length: The query's length in its own samples.
        sample_rate: The query's sample rate, if it has one.
        ranges: How far a copy may be altered.
        channels: How many values the stream has for each element.
        row_width: A copy can lie only at multiples of this.
    """

    def __init__(self, encoder: Encoder, query: Query, ranges: Ranges) -> None:
        kind, metric = encoder.kind, encoder.metric
        query = metric.decoded_query(query)
        self._encoder = encoder
        self._by_strand = {
            strand: metric.aligner(kind.front_end.convert_query(query, strand), ranges)
            for strand in kind.front_end.strands
        }
        self._any_strand = next(iter(self._by_strand.values()))
        self.defaults = kind.defaults.align
        self.traits: AlignTraits = self._any_strand.traits
        self.strands = kind.front_end.strands
        self.own_length = len(query.data)
        self.sample_rate = query.sample_rate
        self.length = encoder.stream_length(self.own_length, self.sample_rate)
        self.ranges = ranges
        self.channels = metric.channels
        self.row_width = metric.row_width

    @property
    def min_length(self) -> int:
        """The shortest stretch that can be told from chance."""
        return self.defaults.min_elements * self.channels

    def stream(self, strand: str, start: int, stop: int) -> np.ndarray:
        """Return `[start, stop)` of the query's stream on one strand, after `flattening`."""
        return self._by_strand[strand].stream(start, stop)

    def flattening(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the float32 `(n,)` gains that whiten the data, at `(n,)` cycles a sample."""
        return self._any_strand.flattening(frequencies)

    def compare(self, record: Source, strand: str, piece: int) -> Comparison:
        """Return a comparison of one strand with a record, for pieces of this length."""
        sizes = PieceSizes(
            piece // self.channels,
            self.finest_piece(piece) // self.channels,
            self.defaults.min_elements,
        )
        return self._by_strand[strand].compare(self._encoder.kind.converted(record), sizes)

    def largest_step(self, piece: int) -> int:
        """Return the longest insertion or deletion that is followed, for pieces of this length."""
        return self._any_strand.largest_step(piece // self.channels) * self.channels

    def finest_piece(self, piece: int) -> int:
        """Return the length of the shortest pieces that are tried where these fail."""
        defaults = self.defaults
        elements = int(piece // self.channels * defaults.finest_fraction)
        least = self._encoder.stream_length(defaults.finest_length, NOMINAL_RATE)
        return max(max(elements, defaults.finest_elements) * self.channels, least)
