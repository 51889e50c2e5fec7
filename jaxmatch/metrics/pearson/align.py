"""Aligning signals and audio.

Probes come from the stream that was sketched. Copies are compared after short-time whitening,
whatever that stream is, since it evens out a filter or a noise that only one side has.
"""

import functools

import numpy as np

from jaxmatch.data.query import ComplexQueryError, Query
from jaxmatch.data.sources import Source, read
from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.errors import InputError
from jaxmatch.kinds.encoder import Encoder
from jaxmatch.metrics import tracking
from jaxmatch.metrics.alignment import Aligner, BareSource, Comparison, Ranges
from jaxmatch.metrics.pearson.samples import SampleEncoder, channels_of
from jaxmatch.metrics.pearson.tracking import Wave, WaveComparison
from jaxmatch.metrics.pearson.whitened import WhitenedEncoder

_USUAL_SPEED_CHANGE = 0.002
"""The default `max_speed_change` of real data, as a share. It covers two clocks that drift apart. A
wider range needs more variants in proportion."""

_QUERY_TILE = 2**18
"""Samples of the query that are encoded at once. It is read from end to end, so tiles are long."""

_RECORD_TILE = 2**11
"""Samples in a record's tile. It is read only around anchors, so tiles are short."""

_FINEST_SHARE = 8
"""The finest piece is the usual over this. In audio's index, that leaves a copy 25 sigmas."""

_SAMPLES_COMPARED = 2**14
"""Samples read at once to see whether a query is constant. It changes only the work done."""

_SHORTEST_FRAME = 32
"""Samples: the shortest frame that `WhitenedEncoder` stores."""

_LONGEST_FRAME = 512
"""Samples: the longest that it stores."""

_FRAMES_A_PIECE = 32
"""The whitening frame is the next power of two above a piece over this. Longer frames resolve more
of the spectrum, but spoil more of a copy's two ends."""

_RESPONSE_LENGTH = 2048
"""Samples in which the flattening filter's response is measured: twice the longest frame of a
`SignalEncoder`, whose colour has no finer detail."""

_GOLDEN_RATIO = (5**0.5 - 1) / 2
"""Its multiples modulo 1 are evenly spread, which gives each channel a weight unlike the others."""


class SignalAligner(Aligner):
    """Aligns a signal. The query is read by range, so it may be as long as a record."""

    is_read_by_range = is_threaded = True
    shortest, shortest_repeat = 256, 512
    """One sample for each of the `significance.CELLS` that a piece is judged in."""

    usual_piece = 2**15
    """Samples. Longer pieces need a smaller sketch, but more variants for a range of speeds, and
    they miss shorter overlaps. `benchmarks/align_sync.py` would show both."""

    usual_threshold = 0.5
    """A correlation, below the default of a search since an altered copy loses some of its own."""

    clear_score = 0.3
    """A moving microphone leaves a long piece 0.07 to 0.2, and a short one over 0.5."""

    false_checks = 0.3
    """A check reads, whitens and fits a whole piece, which costs far more than one of symbols."""

    def __init__(self, encoder: Encoder, query: Query, ranges: Ranges) -> None:
        assert isinstance(encoder, SampleEncoder)
        if np.dtype(query.data.dtype).kind == "c" and encoder.dtype.kind != "c":
            raise ComplexQueryError
        if not encoder.needs_rate and (count := channels_of(query.data)) != encoder.channels:
            raise InputError(
                f"the query has {count} channel(s) and the data has {encoder.channels}"
            )
        if not _varies(query):
            raise InputError("the query is constant, so it has no correlation with anything")
        self._encoder, self._query, self.ranges = encoder, query, ranges
        self.own_length, self.sample_rate = len(query.data), query.sample_rate
        self.length = encoder.stream_length(self.own_length, self.sample_rate)
        self.channels, self.is_smooth = encoder.channels, encoder.channels == 1
        self._stream = TiledSequence(
            functools.partial(encoder.stream, query), self.length, _QUERY_TILE * self.channels
        )
        self._whitened_query: TiledSequence | None = None

    @classmethod
    def checked_ranges(cls, encoder: Encoder, speed: float | None, frequency: float) -> Ranges:
        if encoder.dtype.kind == "c":
            return Ranges(speed or 0.0, frequency)
        if frequency:
            raise InputError(
                "max_frequency_offset applies only to complex signals; for a change of pitch, "
                "give max_speed_change"
            )
        return Ranges(_USUAL_SPEED_CHANGE if speed is None else speed, 0.0)

    def stream(self, strand: str, start: int, stop: int) -> np.ndarray:
        if isinstance(self._encoder, WhitenedEncoder):
            return self._stream(start, stop)
        # Normalising leaves a step at each frame's edge, and any two streams' steps correlate. So
        # the stream is crossfaded with one whose frames are staggered by half a frame.
        half = self._encoder.frame // 2 * self.channels
        stream = self._encoder.stream(self._query, start, stop)
        if stop - start > half:
            shares = np.sin(np.pi / 2 / half * np.arange(stop - start - half, dtype="f4")) ** 2
            staggered = self._encoder.stream(self._query, start + half, stop)
            stream[half:] += shares * (staggered - stream[half:])
        # The piece's own two ends are steps too, which flattening would turn into clicks.
        rows = stream[: len(stream) // self.channels * self.channels].reshape(-1, self.channels)
        count = min(self._encoder.frame // 4, len(rows) // 2)
        ramp = (
            np.sin(np.pi / 2 * (np.arange(count, dtype="f4") + 0.5) / max(count, 1))[:, None] ** 2
        )
        rows[:count] *= ramp
        rows[len(rows) - count :] *= ramp[::-1]
        return self._encoder.flatten(stream)

    def flattening(self, frequencies: np.ndarray) -> np.ndarray:
        impulse = np.zeros((_RESPONSE_LENGTH, self.channels), self._encoder.dtype)
        impulse[_RESPONSE_LENGTH // 2] = 1
        response = np.abs(np.fft.fft(self._encoder.flatten(impulse.ravel())[:: self.channels]))
        bins = np.rint(frequencies * (self.channels * _RESPONSE_LENGTH)).astype(np.int64)
        return response.astype(np.float32).take(bins, mode="wrap")

    def compare(self, record: Source, strand: str, piece: int) -> Comparison:
        windows = piece // self.channels, self.finest_piece(piece) // self.channels
        if isinstance(self._encoder, WhitenedEncoder):
            whitener, query = self._encoder, self._stream
        else:
            frame = 1 << (windows[0] // _FRAMES_A_PIECE).bit_length()
            frame = min(max(frame, _SHORTEST_FRAME), _LONGEST_FRAME)
            whitener = WhitenedEncoder(frame, self._encoder.dtype.kind == "c")
            query = self._whitened_query or self._whitened(self._query, whitener, _QUERY_TILE)
            self._whitened_query = query
        data = self._whitened(record, whitener, _RECORD_TILE)
        ours = Wave(query, functools.partial(_power, whitener, self._query))
        theirs = Wave(data, functools.partial(_power, whitener, record))
        mixed = WaveComparison(ours, theirs, self.ranges, windows, whitener.frame)
        return tracking.InterleavedComparison(mixed, self.channels)

    def largest_step(self, piece: int) -> int:
        return tracking.largest_step(piece // self.channels) * self.channels

    def finest_piece(self, piece: int) -> int:
        return max(piece // self.channels // _FINEST_SHARE, 2 * self.shortest) * self.channels

    def _whitened(self, source: Source, whitener: WhitenedEncoder, tile: int) -> TiledSequence:
        """One white channel. Several are mixed with unlike weights, so that no pair cancels."""

        def mix(start: int, stop: int) -> np.ndarray:
            first = max(start - whitener.frame, 0)
            values = read(source.data, first, min(stop + whitener.frame, len(source.data)))
            streams = [
                whitener.stream(BareSource(x), start - first, stop - first) for x in values.T
            ]
            weights = 0.5 + np.arange(self.channels) * _GOLDEN_RATIO % 1
            return np.average(streams, axis=0, weights=weights).astype(whitener.dtype)

        reader = mix if self.channels > 1 else functools.partial(whitener.stream, source)
        return TiledSequence(
            reader, whitener.stream_length(len(source.data), source.sample_rate), tile
        )


def _power(whitener: WhitenedEncoder, source: Source, start: int, stop: int) -> float:
    """The variance of a range of what is whitened, over its channels. NaN if half is missing."""
    total, missing = 0.0, 0.0
    for first in range(start, stop, _QUERY_TILE):
        count = min(stop - first, _QUERY_TILE)
        samples = whitener.samples(source, first, first + count).reshape(count, -1)
        known = np.ma.masked_invalid(samples.astype(np.result_type(samples, np.float64)))
        total += count * float(np.ma.filled(known.var(axis=0), 0).sum())
        missing += count * np.ma.getmaskarray(known).mean()
    return total / max(stop - start, 1) if 2 * missing <= stop - start else np.nan


def _varies(source: Source) -> bool:
    """Whether a channel has two different finite samples. It usually reads only the first few."""
    lowest, highest = np.inf, -np.inf
    for start in range(0, len(source.data), _SAMPLES_COMPARED):
        values = read(source.data, start, min(start + _SAMPLES_COMPARED, len(source.data)))
        parts = np.stack([values.real, values.imag]).astype(np.float64)
        lowest = np.minimum(lowest, parts.min(axis=1, initial=np.inf, where=np.isfinite(parts)))
        highest = np.maximum(highest, parts.max(axis=1, initial=-np.inf, where=np.isfinite(parts)))
        if np.any(lowest < highest):
            return True
    return False
