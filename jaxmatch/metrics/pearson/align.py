"""Aligning signals and sound.

Probes are cut from the same stream that was sketched. Copies are compared after short-time
whitening, whatever that stream is, since it evens out a filter or a noise that only one side has.
The query is read by range, so it may be as long as a record.
"""

import functools

import numpy as np

from jaxmatch.data.query import ComplexQueryError, Query
from jaxmatch.data.sources import BareSource, Source, read
from jaxmatch.data.tiled_sequence import TiledSequence
from jaxmatch.errors import InputError
from jaxmatch.metrics import tracking
from jaxmatch.metrics.alignment import AlignTraits, Comparison, PieceSizes, Ranges, StrandAligner
from jaxmatch.metrics.pearson.base import Pearson
from jaxmatch.metrics.pearson.prepared import check_channels
from jaxmatch.metrics.pearson.tracking import Wave, WaveComparison
from jaxmatch.metrics.pearson.whitener import Whitener

_QUERY_TILE = 2**18
"""Samples of the query that are whitened at once. It is read from end to end, so tiles are long."""

_RECORD_TILE = 2**11
"""Samples of a record that are whitened at once. It is read only around anchors."""

_SAMPLES_COMPARED = 2**14
"""Samples read at once to see whether a query is constant. It changes only the work done."""

_MIN_FRAME = 32
"""Samples in the shortest whitening frame, as in an index of sound."""

_MAX_FRAME = 512
"""Samples in the longest whitening frame, as in an index of sound."""

_FRAMES_PER_PIECE = 32
"""The whitening frame is the next power of two above a piece's length over this.

Longer frames resolve more of the spectrum, but spoil more of a copy's two ends.
"""

_RESPONSE_LENGTH = 2048
"""Samples in which the flattening filter's response is measured.

That is twice the longest frame in which a signal's colour is measured, which has no finer detail.
"""

_GOLDEN_RATIO = (5**0.5 - 1) / 2
"""Its multiples modulo 1 are evenly spread, which gives each channel a weight unlike the others."""


class _WaveAligner(StrandAligner):
    """Compares a query with a record once both are whitened and mixed to one channel."""

    def __init__(self, query: Query, ranges: Ranges, dtype: np.dtype, channels: int) -> None:
        if np.dtype(query.data.dtype).kind == "c" and dtype.kind != "c":
            raise ComplexQueryError
        if not _varies(query):
            raise InputError("the query is constant, so it has no correlation with anything")
        self._query = query
        self._ranges = ranges
        self._channels = channels
        self._whitened_query: TiledSequence | None = None

    def largest_step(self, piece: int) -> int:
        return tracking.largest_step(piece)

    def _compare(self, whitener: Whitener, record: Source, sizes: PieceSizes) -> Comparison:
        query = self._query_stream(whitener)
        data = self._whitened(record, whitener, _RECORD_TILE)
        ours = Wave(query, functools.partial(_power, whitener, self._query))
        theirs = Wave(data, functools.partial(_power, whitener, record))
        windows = sizes.usual, sizes.finest
        mixed = WaveComparison(ours, theirs, self._ranges, windows, whitener.frame)
        return tracking.InterleavedComparison(mixed, self._channels)

    def _query_stream(self, whitener: Whitener) -> TiledSequence:
        """Return the query as the first whitener that was asked for gave it."""
        if self._whitened_query is None:
            self._whitened_query = self._whitened(self._query, whitener, _QUERY_TILE)
        return self._whitened_query

    def _whitened(self, source: Source, whitener: Whitener, tile: int) -> TiledSequence:
        """Return one white channel. Several are mixed with unlike weights, so no pair cancels."""

        def mix(start: int, stop: int) -> np.ndarray:
            first = max(start - whitener.frame, 0)
            values = read(source.data, first, min(stop + whitener.frame, len(source.data)))
            streams = [
                whitener.stream(BareSource(channel), start - first, stop - first)
                for channel in values.T
            ]
            weights = 0.5 + np.arange(self._channels) * _GOLDEN_RATIO % 1
            return np.average(streams, axis=0, weights=weights).astype(whitener.dtype)

        reader = mix if self._channels > 1 else functools.partial(whitener.stream, source)
        return TiledSequence(reader, whitener.length(len(source.data), source.sample_rate), tile)


class WhitenedAligner(_WaveAligner):
    """Aligns data whose sketched stream is whitened already, so that one stream serves for both."""

    traits = AlignTraits(is_smooth=True)

    def __init__(self, whitener: Whitener, query: Query, ranges: Ranges) -> None:
        super().__init__(query, ranges, whitener.dtype, channels=1)
        self._whitener = whitener

    def stream(self, start: int, stop: int) -> np.ndarray:
        return self._query_stream(self._whitener)(start, stop)

    def compare(self, record: Source, sizes: PieceSizes) -> Comparison:
        return self._compare(self._whitener, record, sizes)


class NormalisedAligner(_WaveAligner):
    """Aligns a signal whose sketched stream is normalised frame by frame."""

    def __init__(self, metric: Pearson, query: Query, ranges: Ranges) -> None:
        check_channels(query.data, metric.channels)
        super().__init__(query, ranges, metric.dtype, metric.channels)
        self._metric = metric
        self.traits = AlignTraits(is_smooth=metric.channels == 1)

    def stream(self, start: int, stop: int) -> np.ndarray:
        metric, channels = self._metric, self._channels
        # Normalising leaves a step at each frame's edge, and any two streams' steps correlate. So
        # the stream is crossfaded with one whose frames are staggered by half a frame.
        half = metric.frame // 2 * channels
        stream = metric.stream(self._query, start, stop)
        if stop - start > half:
            shares = np.sin(np.pi / 2 / half * np.arange(stop - start - half, dtype="f4")) ** 2
            staggered = metric.stream(self._query, start + half, stop)
            stream[half:] += shares * (staggered - stream[half:])
        # The piece's own two ends are steps too, which flattening would turn into clicks.
        rows = stream[: len(stream) // channels * channels].reshape(-1, channels)
        count = min(metric.frame // 4, len(rows) // 2)
        angles = np.pi / 2 * (np.arange(count, dtype="f4") + 0.5) / max(count, 1)
        ramp = np.sin(angles)[:, None] ** 2
        rows[:count] *= ramp
        rows[len(rows) - count :] *= ramp[::-1]
        return metric.flatten(stream)

    def flattening(self, frequencies: np.ndarray) -> np.ndarray:
        impulse = np.zeros((_RESPONSE_LENGTH, self._channels), self._metric.dtype)
        impulse[_RESPONSE_LENGTH // 2] = 1
        response = np.abs(np.fft.fft(self._metric.flatten(impulse.ravel())[:: self._channels]))
        bins = np.rint(frequencies * (self._channels * _RESPONSE_LENGTH)).astype(np.int64)
        return response.astype(np.float32).take(bins, mode="wrap")

    def compare(self, record: Source, sizes: PieceSizes) -> Comparison:
        frame = 1 << (sizes.usual // _FRAMES_PER_PIECE).bit_length()
        frame = min(max(frame, _MIN_FRAME), _MAX_FRAME)
        return self._compare(Whitener.plain(frame, self._metric.dtype), record, sizes)


def _power(whitener: Whitener, source: Source, start: int, stop: int) -> float:
    """Return a range's variance before whitening, summed over channels; NaN if half is gaps."""
    total, missing = 0.0, 0.0
    for first in range(start, stop, _QUERY_TILE):
        count = min(stop - first, _QUERY_TILE)
        samples = whitener.samples(source, first, first + count).reshape(count, -1)
        known = np.ma.masked_invalid(samples.astype(np.result_type(samples, np.float64)))
        total += count * float(np.ma.filled(known.var(axis=0), 0).sum())
        missing += count * np.ma.getmaskarray(known).mean()
    return total / max(stop - start, 1) if 2 * missing <= stop - start else np.nan


def _varies(source: Source) -> bool:
    """Return whether any channel has two different finite samples. The first few usually show."""
    lowest, highest = np.inf, -np.inf
    for start in range(0, len(source.data), _SAMPLES_COMPARED):
        values = read(source.data, start, min(start + _SAMPLES_COMPARED, len(source.data)))
        parts = np.stack([values.real, values.imag]).astype(np.float64)
        lowest = np.minimum(lowest, parts.min(axis=1, initial=np.inf, where=np.isfinite(parts)))
        highest = np.maximum(highest, parts.max(axis=1, initial=-np.inf, where=np.isfinite(parts)))
        if np.any(lowest < highest):
            return True
    return False
