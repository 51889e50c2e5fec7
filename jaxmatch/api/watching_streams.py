"""A `Watcher` of query files, fed from a pipe or a file, as the command asks."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from time import monotonic
from typing import Any

from jaxmatch import notices, readers
from jaxmatch.api import kind_detection, opening_data
from jaxmatch.api.opening_queries import EachRecord, QueryOpener
from jaxmatch.api.watcher import StreamHit, Watcher
from jaxmatch.core import checks
from jaxmatch.errors import InputError, UserError
from jaxmatch.kinds.guessing import Hints
from jaxmatch.kinds.signals.samples import channels_of
from jaxmatch.readers import Reading, formats, streams
from jaxmatch.search.options import Options

__all__ = ["Hints", "Reading", "StreamHit", "StreamWatch"]

_GRACE_SECONDS = 5.0
"""Of work beyond the stream's own time, before it counts as falling behind. Compiling takes 3."""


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
        is_iq = form.kind.encoder.takes_complex and kind_detection.is_complex(first, own)
        self._kind, self._rate = form.kind, hints.sample_rate
        self._reading = dataclasses.replace(
            reading, is_parsed=form.reading.is_parsed, is_iq=is_iq, keeps=False
        )
        options = Options.asked(either_sign=either_sign)
        options.check_kind(form.kind.encoder())
        self._queries = QueryOpener(form, [], self._rate, options).open(EachRecord(paths))
        self.names = [query.name for query in self._queries]

    @property
    def fields(self) -> set[str]:
        """Those of a `StreamHit` that only some kinds have, and that these may."""
        encoder = self._kind.encoder
        is_timed = encoder.checked_rate(self._rate or self._queries[0].sample_rate)
        has = {
            "mismatches": encoder.counts_mismatches,
            "strand": encoder.has_strands,
            "seconds": is_timed,
        }
        return {name for name in has if has[name]}

    def rows(
        self, stream: Path, max_delay: Any, channels: int | None, should_end: Callable[[], bool]
    ) -> Iterator[tuple[str, float | None, StreamHit]]:
        """Each hit as soon as it is settled, after its record's name and rate.

        If the stream turns out to be damaged, those that are pending come before the error.
        """
        encoder = self._kind.encoder
        if channels is not None and not self._reading.dtype:
            raise InputError("--channels is for raw samples: state their type with --dtype")
        usual = channels_of(self._queries[0].data) if encoder.keeps_channels else 1
        count = usual if channels is None else checks.whole_number("channels", channels, 1)
        chunks = streams.chunks_of(stream, self._kind, self._reading, count, should_end)
        watcher: Watcher | None = None
        record, rate, lag = "", None, _Lag(readers.is_pipe(stream))

        def pending() -> list[tuple[str, float | None, StreamHit]]:
            return [(record, rate, row) for row in watcher.close()] if watcher else []

        try:
            for samples, own_rate, name in chunks:
                if name is not None:
                    yield from pending()
                    if watcher is None or rate != self._rate_of(own_rate):
                        rate, watcher = self._rate_of(own_rate), None
                        watcher = Watcher._of_queries(self._kind, self._queries, max_delay, rate)
                    record = name
                    watcher._restart()
                assert watcher
                start = monotonic()
                found = watcher.feed(samples)
                lag.note(monotonic() - start, rate and len(samples) / rate)
                yield from ((record, rate, row) for row in found)
        except UserError:
            yield from pending()
            raise
        if watcher is None and not should_end():
            raise InputError(f"{stream}: the stream is empty")
        yield from pending()

    def _rate_of(self, stated: float | None) -> float | None:
        encoder = self._kind.encoder
        if encoder.needs_rate and not (stated or self._rate):
            raise InputError("raw sound states no sample rate: give --sample-rate")
        rate = encoder.checked_rate(stated or self._rate or self._queries[0].sample_rate)
        other = self._queries[0].sample_rate
        if rate and other and not encoder.needs_rate and abs(rate / other - 1) > 1e-4:
            notices.warn(
                f"the stream has {rate:g} samples a second and the queries {other:g}, but signals "
                "are matched sample by sample: resample one of them"
            )
        return rate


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
