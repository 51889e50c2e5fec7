"""Many known queries against a stream that never ends."""

import dataclasses
import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmatch import notices
from jaxmatch.api import array_likes, form_checks, opening_data
from jaxmatch.api.opening_queries import QueryOpener
from jaxmatch.data.query import Query
from jaxmatch.data.sources import channels_of, lazy_excerpt, read
from jaxmatch.data.text import Text
from jaxmatch.engine.options import Options
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind, kind_named
from jaxmatch.kinds.guessing import Hints
from jaxmatch.old_formats import watchers as old_watchers
from jaxmatch.readers import Reading
from jaxmatch.spelling import checked_keywords
from jaxmatch.tasks.watch import stepping
from jaxmatch.tasks.watch.planning import Watch
from jaxmatch.tasks.watch.recent import Recent
from jaxmatch.tasks.watch.settling import Candidate
from jaxmatch.units import Amount

_VALUES_AT_ONCE = 2**22
"""A chunk is taken in so many values at a time, so that a huge one is never copied whole. They are
16 MB of float32."""

_SYMBOLS_JUDGED = 4096
"""The first symbols of a query by which it is told from bytes. This is done for each chunk."""

_PICKLE_FORMAT = 2
"""The version of a pickled watcher. `old_formats.watchers` opens the first."""

_PICKLED_QUERY_FIELDS = "data", "mask", "sample_rate", "threshold", "either_sign", "name"


class StreamHit(NamedTuple):
    """A match in a stream: its query's name, and the rest as in a `Hit`."""

    query: str
    position: int
    end: int
    score: float
    mismatches: int | None
    strand: str | None
    seconds: float | None


class Watcher:
    """Finds many queries in a stream, as it comes. Its memory does not grow, and it can be pickled.

    It gives the hits that `find` would give on the whole stream, however that is cut, each once.
    Arguments that are not listed are those of `find`.

    Args:
        queries: Each one's name, and an array, text, bytes or the `pathlib.Path` of a file. They
            are not copied, so they must stay as they are.
        max_delay: The most by which a hit comes after its end: samples, or a duration such as "5s".
            Default: twice the longest query. A shorter one takes more work.
        sample_rate: Of the stream, and of queries that state none. Default: that of the queries.

    Example:
        >>> import jaxmatch as jm
        >>> watcher = jm.Watcher({"alarm": "out of memory", "done": "exit 0"})
        >>> rows = watcher.feed("step 7: out of me") + watcher.feed("mory, exit 0")
        >>> [(row.query, row.position) for row in rows + watcher.close()]
        [('alarm', 8), ('done', 23)]
    """

    _sample: Entry  # An empty record with the stream's type, channels and sample rate.
    _watch: Watch
    _state: stepping.WatchState | None

    @checked_keywords()
    @notices.counted()
    def __init__(
        self,
        queries: Mapping[str, Any],
        max_delay: int | str | None = None,
        *,
        mismatch_rate: float | None = None,
        min_score: float | None = None,
        kind: str | None = None,
        sample_rate: float | None = None,
        either_sign: bool = False,
    ) -> None:
        if not isinstance(queries, Mapping) or not all(isinstance(name, str) for name in queries):
            raise InputTypeError("queries must be a mapping from names, as str, to queries")
        if not queries:
            raise InputError("there are no queries to watch for")
        paths = [query for query in queries.values() if isinstance(query, os.PathLike)]
        hints = Hints(kind, mismatch_rate, min_score, sample_rate)
        form = opening_data.form_of(paths or queries, None, hints, Reading())
        options = Options.asked(either_sign=either_sign)
        options.check_kind(form.kind)
        opener = QueryOpener(form, [], sample_rate, options)
        opened = [opener.open_one(query, None, name) for name, query in queries.items()]
        self._start(form.kind, opened, max_delay, sample_rate)

    @notices.counted()
    def feed(self, chunk: Any) -> list[StreamHit]:
        """Take in the stream's next samples. Returns the hits that are now settled, by end.

        `chunk` is an array `(n,)` or `(n, channels)`; for symbols and DNA it may also be bytes or
        text. If it is refused, or the call is interrupted, the watcher is as it was before.
        """
        if self._state is None:
            raise InputError("the watcher is closed")
        data = array_likes.as_sliceable(chunk, self._kind.takes.masked_value)
        if not len(data):
            return []
        if isinstance(chunk, bytes | bytearray | memoryview) and data.dtype == np.uint8:
            self._check_bytes_are_samples()
        sample = self._checked(data)
        # These are kept only at the end, so that a failure changes nothing.
        watch, state = self._watch, self._state
        found = []
        if self._kind.sort_of(sample) != self._kind.sort_of(self._sample):
            watch = Watch.of(self._kind, self._queries, sample, self._max_delay)
        if self._kind.files.takes_bytes and not len(state.recent):
            for query in self._queries:
                if fault := form_checks.between_text_and_numbers(query.data, data):
                    notices.warn(fault, query.name)
        count = max(_VALUES_AT_ONCE // channels_of(data), 1)
        for start in range(0, len(data), count):
            samples = read(data, start, min(start + count, len(data)))
            if len(state.recent):
                samples = samples.reshape(-1, *state.recent.shape[1:])
            state, given = stepping.advance(watch, state, samples)
            found += given
        rows = list(self._rows(found))
        if not len(self._state.recent):
            self._sample = sample
        self._watch, self._state = watch, state
        return rows

    def close(self) -> list[StreamHit]:
        """End the stream, and return the hits that were still pending."""
        rows = list(self._rows(stepping.finish(self._watch, self._state))) if self._state else []
        self._state = None
        return rows

    def __repr__(self) -> str:
        progress = f"samples={len(self._state.recent)}" if self._state else "closed"
        return f"Watcher(kind={self._kind.name!r}, queries={len(self._queries)}, {progress})"

    def __getstate__(self) -> dict[str, Any]:
        """Return what it was given and how far it has got, as built-in values and arrays.

        A pickle thus names no class but this one. The queries are prepared again when it is opened.
        """
        chunk, state = self._sample.data, self._state
        progress = None
        if state is not None:
            progress = state.recent.kept(), state.searched, [*map(tuple, state.candidates)]
        return {
            "format": _PICKLE_FORMAT,
            "kind": self._kind.name,
            "queries": [
                {name: getattr(query, name) for name in _PICKLED_QUERY_FIELDS}
                for query in self._queries
            ],
            "max_delay": None if self._max_delay is None else tuple(self._max_delay),
            "empty_chunk": "" if isinstance(chunk, Text) else chunk,
            "sample_rate": self._sample.sample_rate,
            "progress": progress,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "format" not in stored:
            stored = old_watchers.plain_state(stored)
        elif stored["format"] > _PICKLE_FORMAT:
            raise InputError("this watcher was pickled by a later release: upgrade jaxmatch")
        self._kind = kind_named(stored["kind"])
        self._queries = [Query(**fields) for fields in stored["queries"]]
        self._max_delay = None if stored["max_delay"] is None else Amount(*stored["max_delay"])
        chunk = array_likes.as_sliceable(stored["empty_chunk"])
        self._sample = _empty_like(chunk, stored["sample_rate"])
        self._watch = Watch.of(self._kind, self._queries, self._sample, self._max_delay)
        self._state = None
        if stored["progress"] is not None:
            recent, searched, candidates = stored["progress"]
            pending = tuple(Candidate(*fields) for fields in candidates)
            self._state = stepping.WatchState(Recent(*recent), searched, pending)

    @classmethod
    def _of_queries(
        cls, kind: Kind, queries: list[Query], max_delay: Any, sample_rate: Any
    ) -> "Watcher":
        """Return a watcher for queries that are already open."""
        watcher = cls.__new__(cls)
        watcher._start(kind, queries, max_delay, sample_rate)
        return watcher

    def _start(self, kind: Kind, queries: list[Query], max_delay: Any, sample_rate: Any) -> None:
        """Prepare for a stream like the queries. The first chunk may show another sort."""
        self._kind, self._queries = kind, [*map(_portable, queries)]
        self._max_delay = None if max_delay is None else Amount.parse("max_delay", max_delay)
        rates = {query.sample_rate for query in queries}
        if sample_rate is None and len(rates) > 1 and kind.takes.is_sound:
            raise InputError(
                "the queries differ in sample rate, so give the stream's: sample_rate="
            )
        rate = rates.pop() if sample_rate is None and len(rates) == 1 else sample_rate
        parts = [array_likes.as_sliceable(query.data) for query in queries]
        # Real queries can be sought in a complex stream, and text in bytes.
        like = max(parts, key=lambda part: (part.dtype.kind == "c", not isinstance(part, Text)))
        self._sample = _empty_like(like, kind.takes.checked_rate(rate))
        self._watch = Watch.of(kind, self._queries, self._sample, self._max_delay)
        self._state = stepping.WatchState(Recent(np.empty(0)))

    def _for_another_stream(self) -> "Watcher":
        """Return a watcher at the start of a stream, which shares this one's prepared queries."""
        watcher = Watcher.__new__(Watcher)
        vars(watcher).update(vars(self))
        watcher._state = stepping.WatchState(Recent(np.empty(0)))
        return watcher

    def _check_bytes_are_samples(self) -> None:
        """Raise unless each byte of a chunk could be one sample of what the queries hold."""
        if self._kind.takes.may_be_text:
            if any(_fits_in_bytes(query) for query in self._queries):
                return
        elif np.dtype(self._sample.data.dtype) == np.uint8:
            return
        raise InputTypeError(
            "bytes do not state the type of their samples, and the queries are not bytes: give "
            'the type, as in numpy.frombuffer(chunk, "int16"), and reshape(-1, channels) if there '
            "are several"
        )

    def _checked(self, data: Any) -> Entry:
        """Return an empty record like a chunk. Raises if the chunk cannot continue the stream."""
        takes, usual = self._kind.takes, self._sample
        if isinstance(data, Text) and not takes.may_be_text:
            raise InputTypeError(f"a str is text, not {self._kind.name} data")
        takes.check(data, "a chunk")
        if takes.masked_value and np.dtype(data.dtype).kind == "f":
            raise InputTypeError('a chunk of DNA must be letters, such as "ACGT", and not floats')
        sample = _empty_like(data, usual.sample_rate)
        has_begun = bool(self._state and len(self._state.recent))
        widths = channels_of(data), channels_of(usual.data)
        if widths[0] != widths[1] and (has_begun or not takes.is_sound):
            theirs = "stream" if has_begun else "queries"
            raise InputError(f"the chunk has {widths[0]} channel(s), and the {theirs} {widths[1]}")
        if has_begun and self._kind.sort_of(sample) != self._kind.sort_of(usual):
            ours, theirs = (
                ("bytes or numbers", "text") if takes.may_be_text else ("real", "complex")
            )
            if self._kind.sort_of(sample):
                ours, theirs = theirs, ours
            raise InputTypeError(f"the chunk is {ours}, but the stream so far is {theirs}")
        return sample

    def _rows(self, found: list[Candidate]) -> Iterator[StreamHit]:
        """Yield the row that a caller gets for each settled match."""
        rate, counts = self._sample.sample_rate, "mismatches" in self._kind.columns
        for query, strand, position, end, score, mismatches, _ in found:
            name, seconds = self._queries[query].name, position / rate if rate else None
            yield StreamHit(
                name, position, end, score, mismatches if counts else None, strand or None, seconds
            )


def _empty_like(data: Any, sample_rate: float | None) -> Entry:
    """Return a record with no samples, of the same type and channels as `data`."""
    shape = (0, *getattr(data, "shape", ())[1:])
    array = Text("") if isinstance(data, Text) else np.empty(shape, data.dtype)
    return Entry("", 0, sample_rate, array=array)


def _fits_in_bytes(query: Query) -> bool:
    """Return whether a query of symbols could occur in bytes, to judge by its first symbols."""
    data = array_likes.as_sliceable(query.data)
    if isinstance(data, Text) or np.dtype(data.dtype).itemsize == 1:
        return True
    head = read(data, 0, min(len(data), _SYMBOLS_JUDGED))
    return bool(np.mean((head < 0) | (head > 255)) < 0.5)


def _portable(query: Query) -> Query:
    """Return a query that can be pickled, even if its data lies in a file."""
    if isinstance(query.data, str | bytes | np.ndarray):
        return query
    return dataclasses.replace(query, data=lazy_excerpt(query.data, 0, len(query.data)))
