"""A `Watcher` of query files, fed from a pipe or a file, as the command asks."""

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

_GRACE_SECONDS = 5.0
"""Of work beyond the stream's own time, before it counts as falling behind. Compiling takes 3."""

_RATES_PREPARED = 2
"""Sample rates for which the queries are kept ready. Each takes about the queries' own memory."""


class StreamRow(NamedTuple):
    """A hit, with the record that it lies in and its times, where those are known."""

    record: str
    hit: StreamHit
    start_seconds: float | None
    end_seconds: float | None
    time: np.datetime64 | None


class StreamWatch:
    """Opens the queries at once, and the stream when it is asked for rows.

    Args:
        paths: Files and folders. Each record in them is a query.
        hints: The caller's. Its sample rate is that of a stream which states none.
        reading: How the stream is read. A query is read so too, unless its own format says how.
        either_sign: As for `find`.

    Attributes:
        names: Of the queries.
    """

    def __init__(
        self, paths: Sequence[Path], hints: Hints, reading: Reading, either_sign: bool
    ) -> None:
        first = readers.list_files(paths)[0]
        is_plain = readers.look_at(first).format is formats.BYTES
        own = reading if is_plain else dataclasses.replace(reading, dtype=None)
        form = opening_data.form_of([*paths], None, hints._replace(sample_rate=None), own)
        is_iq = form.kind.files.as_iq and kind_detection.is_complex(first, own)
        self._kind, self._rate = form.kind, hints.sample_rate
        self._reading = dataclasses.replace(
            reading, is_parsed=form.reading.is_parsed, is_iq=is_iq, keeps=False
        )
        options = Options.asked(either_sign=either_sign)
        options.check_kind(form.kind)
        self._queries = QueryOpener(form, [], self._rate, options).open(EachRecord(paths))
        self.names = [query.name for query in self._queries]

    def open(
        self, stream: Path, max_delay: Any, channels: int | None, should_end: Callable[[], bool]
    ) -> tuple[set[str], Iterator[StreamRow]]:
        """Wait for the stream's first samples.

        Returns:
            Which of "mismatches", "strand", "seconds" and "time" its rows may have; and the rows,
            each as soon as it is settled. If the stream turns out to be damaged, those that are
            pending come before the error.
        """
        takes = self._kind.takes
        if channels is not None and not self._reading.dtype:
            raise InputError("--channels is for raw samples: state their type with --dtype")
        usual = takes.width(self._queries[0].data)
        count = usual if channels is None else checks.whole_number("channels", channels, 1)
        chunks = streams.chunks_of(stream, self._kind, self._reading, count, should_end)
        first = next(chunks, None)
        if first is None and not should_end():
            raise InputError(f"{stream}: the stream is empty")
        rate = (first and first.sample_rate) or self._rate or self._queries[0].sample_rate
        is_dated = first is not None and first.is_dated and not takes.may_be_text
        has = {
            "mismatches": "mismatches" in self._kind.columns,
            "strand": "strand" in self._kind.columns,
            "seconds": is_dated or takes.checked_rate(rate),
            "time": is_dated,
        }
        chunks = itertools.chain([first] if first else [], chunks)
        rows = self._rows(chunks, max_delay, _Lag(readers.is_pipe(stream)))
        return {name for name in has if has[name]}, rows

    def _rows(
        self, chunks: Iterator[StreamChunk], max_delay: Any, lag: "_Lag"
    ) -> Iterator[StreamRow]:
        lanes: dict[str, _WatchedRecord] = {}

        @functools.lru_cache(_RATES_PREPARED)
        def prepared(rate: float | None) -> Watcher:
            return Watcher._of_queries(self._kind, self._queries, max_delay, rate)

        def pending() -> list[StreamRow]:
            return [row for record in lanes.values() for row in record.close()]

        try:
            for chunk in chunks:
                if chunk.new_record is not None:
                    if chunk.lane in lanes:
                        yield from lanes.pop(chunk.lane).close()
                    rate = self._rate_of(chunk.sample_rate)
                    watcher = prepared(rate)._for_another_stream()
                    lanes[chunk.lane] = _WatchedRecord(chunk.new_record, watcher, rate, self._rate)
                record, start = lanes[chunk.lane], monotonic()
                rows = record.feed(chunk)
                # Sound tracks play at the same time.
                played = record.rate and len(chunk.samples) / record.rate / len(lanes)
                lag.note(monotonic() - start, played)
                yield from rows
        except UserError:
            yield from pending()
            raise
        yield from pending()

    def _rate_of(self, stated: float | None) -> float | None:
        takes = self._kind.takes
        if takes.is_sound and not (stated or self._rate):
            raise InputError("raw sound states no sample rate: give --sample-rate")
        rate = takes.checked_rate(stated or self._rate or self._queries[0].sample_rate)
        other = self._queries[0].sample_rate
        if takes.rates_conflict(rate, other):
            notices.warn(
                f"the stream has {rate:g} samples a second and the queries {other:g}, but signals "
                "are matched sample by sample: resample one of them"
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
        if chunk.is_dated:
            # A table's rate is known better with each row, and lapses if its times turn uneven.
            self.rate, self.start_time = chunk.sample_rate or self.given_rate, chunk.start_time
        return [self._row(hit) for hit in self.watcher.feed(chunk.samples)]

    def close(self) -> list[StreamRow]:
        return [self._row(hit) for hit in self.watcher.close()]

    def _row(self, hit: StreamHit) -> StreamRow:
        if not self.rate:
            return StreamRow(self.name, hit, None, None, None)
        places = np.array([hit.position, hit.end])
        start, end = timing.seconds_at(places, [self.rate], [2]).tolist()
        time = timing.times_at(places[:1], [self.rate], [self.start_time], [1])[0]
        return StreamRow(self.name, hit, start, end, time)


class _Lag:
    """How far the work is behind a live stream. It warns each time that this has doubled."""

    def __init__(self, is_live: bool) -> None:
        self._is_live, self._seconds, self._limit = is_live, 0.0, _GRACE_SECONDS

    def note(self, work: float, played: float | None) -> None:
        """Take in the seconds that a chunk took, and those that it lasts if they are known."""
        if self._is_live and played is not None:
            self._seconds = max(self._seconds + work - played, 0)
        if self._seconds > self._limit:
            self._limit = 2 * self._seconds
            notices.warn(
                f"falling behind the stream, by {self._seconds:.0f} s so far: raise --max-delay, "
                "or watch for fewer queries"
            )
