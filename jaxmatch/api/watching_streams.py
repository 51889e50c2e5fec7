"""Watch a pipe or a file for the queries in some files, as `jaxmatch watch` does.

`readers.streams` decodes the stream into chunks. Each record in the stream gets its own `Watcher`,
which is fed that record's chunks. Records that come interleaved, such as a broadcast's sound
tracks, are in different "lanes", and each lane has one record open at a time.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from jaxmatch import checks, notices, readers, timing
from jaxmatch.api import kind_detection, opening_data
from jaxmatch.api.opening_queries import EachRecord, QueryOpener
from jaxmatch.api.watcher import StreamHit, Watcher
from jaxmatch.engine.options import Options
from jaxmatch.errors import InputError, UserError
from jaxmatch.kinds.guessing import Hints
from jaxmatch.readers import Reading, formats, streams
from jaxmatch.readers.streams import StreamChunk

__all__ = ["Hints", "Reading", "StreamRow", "StreamWatch"]

_LAG_WARNING_SECONDS = 5.0
"""Seconds that the work may lag a live stream before the first warning. Compiling takes 3."""

_MAX_PREPARED_RATES = 2
"""Sample rates for which the queries are kept ready. Each takes about the queries' own memory."""


class StreamRow(NamedTuple):
    """A hit, with the record that it lies in and its times, where those are known."""

    record: str
    hit: StreamHit
    start_seconds: float | None
    end_seconds: float | None
    time: np.datetime64 | None


class StreamWatch:
    """A set of query files to watch a stream for. They are opened at once, the stream by `open`.

    Args:
        paths: Files and folders. Each record in them is a query.
        hints: What the caller said about the data. Its sample rate is for a stream that has none.
        reading: How the stream is read. A query is read so too, unless its own format says how.
        either_sign: As for `find`.

    Attributes:
        names: The queries' names.
    """

    def __init__(
        self, paths: Sequence[Path], hints: Hints, reading: Reading, either_sign: bool
    ) -> None:
        first = readers.list_files(paths)[0]
        has_no_format = readers.look_at(first).format is formats.BYTES
        # The stream's dtype applies to the queries only if they have no format of their own.
        query_reading = reading if has_no_format else dataclasses.replace(reading, dtype=None)
        form = opening_data.form_of([*paths], None, hints._replace(sample_rate=None), query_reading)
        is_iq = (
            form.kind.files.as_iq and kind_detection.QueryPreview(first, query_reading).is_complex
        )
        self._kind = form.kind
        self._given_rate = hints.sample_rate
        self._reading = dataclasses.replace(
            reading, is_parsed=form.reading.is_parsed, is_iq=is_iq, keeps=False
        )
        options = Options.asked(either_sign=either_sign)
        options.check_kind(form.kind)
        self._queries = QueryOpener(form, [], self._given_rate, options).open(EachRecord(paths))
        self.names = [query.name for query in self._queries]

    def open(
        self, stream: Path, max_delay: Any, channels: int | None, should_end: Callable[[], bool]
    ) -> tuple[set[str], Iterator[StreamRow]]:
        """Open the stream and wait for its first samples. It is watched as its rows are drawn.

        Args:
            stream: A file, a pipe or `-`.
            max_delay: How long after its end a match may be reported, as samples or a duration.
            channels: The interleaved channels of raw samples. By default, the first query's.
            should_end: Returns true once the caller wants to stop.

        Returns:
            Which of "mismatches", "strand", "seconds" and "time" its rows may have; and the rows,
            each as soon as it is settled. If the stream turns out to be damaged, those that are
            pending come before the error.
        """
        takes = self._kind.takes
        if channels is not None and not self._reading.dtype:
            raise InputError("--channels is for raw samples: state their type with --dtype")
        query_channels = takes.width(self._queries[0].data)
        raw_channels = (
            query_channels if channels is None else checks.whole_number("channels", channels, 1)
        )
        chunks = streams.chunks_of(stream, self._kind, self._reading, raw_channels, should_end)
        first = next(chunks, None)
        if first is None and not should_end():
            raise InputError(f"{stream}: the stream is empty")
        rate = (first and first.sample_rate) or self._given_rate or self._queries[0].sample_rate
        # Symbols and DNA, which may be text, have no times. Their `checked_rate` is None.
        is_dated = first is not None and first.is_dated and not takes.may_be_text
        has_field = {
            "mismatches": "mismatches" in self._kind.columns,
            "strand": "strand" in self._kind.columns,
            "seconds": is_dated or takes.checked_rate(rate),
            "time": is_dated,
        }
        chunks = itertools.chain([first] if first else [], chunks)
        rows = self._rows(chunks, max_delay, _LagMonitor(readers.is_pipe(stream)))
        return {name for name in has_field if has_field[name]}, rows

    def _rows(
        self, chunks: Iterator[StreamChunk], max_delay: Any, lag: "_LagMonitor"
    ) -> Iterator[StreamRow]:
        """Feed each chunk to the watcher of its record, and yield the hits as they are settled."""
        lanes: dict[str, _WatchedRecord] = {}

        @functools.lru_cache(_MAX_PREPARED_RATES)
        def watcher_for_rate(rate: float | None) -> Watcher:
            return Watcher._of_queries(self._kind, self._queries, max_delay, rate)

        def close_all() -> list[StreamRow]:
            return [row for record in lanes.values() for row in record.close()]

        try:
            for chunk in chunks:
                if chunk.new_record is not None:
                    if chunk.lane in lanes:
                        yield from lanes.pop(chunk.lane).close()
                    rate = self._rate_of(chunk.sample_rate)
                    watcher = watcher_for_rate(rate)._for_another_stream()
                    lanes[chunk.lane] = _WatchedRecord(
                        chunk.new_record, watcher, rate, self._given_rate
                    )
                record = lanes[chunk.lane]
                start = monotonic()
                rows = record.feed(chunk)
                # The lanes play at the same time, so each accounts for a part of the stream's time.
                duration = record.rate and len(chunk.samples) / record.rate / len(lanes)
                lag.update(monotonic() - start, duration)
                yield from rows
        except UserError:
            yield from close_all()
            raise
        yield from close_all()

    def _rate_of(self, stated: float | None) -> float | None:
        """Return a record's sample rate: the `stated` one, the caller's, or the first query's.

        Warns if a signal's rate differs from that query's.
        """
        takes = self._kind.takes
        if takes.is_sound and not (stated or self._given_rate):
            raise InputError("raw sound states no sample rate: give --sample-rate")
        rate = takes.checked_rate(stated or self._given_rate or self._queries[0].sample_rate)
        query_rate = self._queries[0].sample_rate
        if takes.rates_conflict(rate, query_rate):
            notices.warn(
                f"the stream has {rate:g} samples a second and the queries {query_rate:g}, but "
                "signals are matched sample by sample: resample one of them"
            )
        return rate


@dataclasses.dataclass
class _WatchedRecord:
    """One record of a stream, with its own watcher, and its timing as the latest chunk gave it.

    `given_rate` is the caller's sample rate, for a stream that states none.
    """

    name: str
    watcher: Watcher
    rate: float | None
    given_rate: float | None
    start_time: int | None = None

    def feed(self, chunk: StreamChunk) -> list[StreamRow]:
        """Take the record's next chunk, and return the hits that it settles."""
        if chunk.is_dated:
            # A table's rate is refined with each line, and is dropped if its times turn uneven.
            self.rate = chunk.sample_rate or self.given_rate
            self.start_time = chunk.start_time
        return [self._row(hit) for hit in self.watcher.feed(chunk.samples)]

    def close(self) -> list[StreamRow]:
        """End the record, and return the hits that were still pending."""
        return [self._row(hit) for hit in self.watcher.close()]

    def _row(self, hit: StreamHit) -> StreamRow:
        """Return the hit as a row, with its times if the sample rate is known."""
        if not self.rate:
            return StreamRow(self.name, hit, None, None, None)
        positions = np.array([hit.position, hit.end])
        start, end = timing.seconds_at(positions, [self.rate], [2]).tolist()
        time = timing.times_at(positions[:1], [self.rate], [self.start_time], [1])[0]
        return StreamRow(self.name, hit, start, end, time)


class _LagMonitor:
    """Tracks how far the work is behind a live stream, and warns each time that has doubled."""

    def __init__(self, is_live: bool) -> None:
        self._is_live = is_live
        self._lag_seconds = 0.0
        self._warning_seconds = _LAG_WARNING_SECONDS

    def update(self, work_seconds: float, duration: float | None) -> None:
        """Count a chunk that took `work_seconds` to search, and lasts `duration` s if known."""
        if self._is_live and duration is not None:
            self._lag_seconds = max(self._lag_seconds + work_seconds - duration, 0)
        if self._lag_seconds > self._warning_seconds:
            self._warning_seconds = 2 * self._lag_seconds
            notices.warn(
                f"falling behind the stream, by {self._lag_seconds:.0f} s so far: raise "
                "--max-delay, or watch for fewer queries"
            )
