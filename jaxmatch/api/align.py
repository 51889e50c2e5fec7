"""`align` in one call, with data that has no index, with indexes, or with both."""

import collections
import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

from jax.sharding import Mesh

from jaxmatch import notices
from jaxmatch.api import opening_data
from jaxmatch.api.align_ranges import checked_ranges
from jaxmatch.api.index import Index
from jaxmatch.api.opening_queries import QueryOpener, as_asked, sample_query
from jaxmatch.errors import InputError
from jaxmatch.kinds import Kind, kind_named
from jaxmatch.kinds.aligner import Ranges
from jaxmatch.kinds.guessing import Hints
from jaxmatch.kinds.query import Query
from jaxmatch.progress import tracked
from jaxmatch.readers import Reading
from jaxmatch.search.align.aligning import Aligning
from jaxmatch.search.align.alignments import Alignments
from jaxmatch.search.align.planning import piece_length, segments_for
from jaxmatch.search.options import Options
from jaxmatch.segments.devices import Devices
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.sources import Entry

_FROM_SPECTROGRAM = (
    "The waveform gave no row, so these are the spectrogram's: their scores are mean cosines, and "
    "their times are good to about 16 ms."
)

_Outcomes = dict[Query, Alignments | InputError]


@notices.counted()
def align(
    data: Any,
    query: Any,
    *,
    kind: str | None = None,
    sample_rate: float | None = None,
    max_speed_change: float | str | None = None,
    max_frequency_offset: float | str = 0.0,
    top_k: int | None = None,
    verify: bool = True,
    either_sign: bool = False,
    scan: bool = False,
    records: Iterable[str] | None = None,
    within: tuple[Any, Any] | None = None,
    dtype: str | None = None,
    column: Any = None,
    decompress: bool = False,
    mesh: Mesh | None = None,
    min_length: int | str | None = None,
) -> Alignments:
    """Find the stretches that `query` shares with `data`, however altered, with no index to keep.

    The arguments are those of `Index.build` and `Index.align`; `sample_rate` is that of both data
    and query. The length of the pieces is chosen to suit the two, and small data is scanned.
    `data` may also be a list of paths and `Index` objects, in any mix. Sound that has no index,
    and whose waveform gives no row, is tried again as a spectrogram.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> ring = "".join(np.random.default_rng(0).choice(list("ACGT"), 20_000))
        >>> found = jm.align(ring, ring[-3000:] + ring[:1000], kind="dna")
        >>> found.positions.tolist(), found.query_starts.tolist()
        ([0, 17000], [3000, 0])
    """
    options = Options.asked(verify, top_k, None, either_sign, scan, records, within, min_length)
    reading = Reading.asked(dtype, column, decompress)
    indexes, data = _indexes_and_the_rest(data)
    devices = indexes[0]._devices if indexes and mesh is None else Devices(mesh)
    for index in indexes:
        if kind not in (None, index._settings.kind):
            first = next((repr(row.name) for row in index.records), "nothing")
            raise InputError(f"the index of {first} holds {index._settings.kind} data, not {kind}")
        kind = index._settings.kind
    if data is None:
        form, loose = indexes[0]._form(reading), list[Entry]()
    else:
        hints = Hints(kind, sample_rate=sample_rate)
        form, loose = opening_data.open_data(data, sample_query(query), hints, reading)
    entries = [*_entries(indexes), *loose]
    is_read_whole = not form.kind.aligner.is_read_by_range
    queries = QueryOpener(form, entries, sample_rate, options, is_read_whole).open(query)
    ranges = checked_ranges(max_speed_change, max_frequency_offset, entries)

    job = _Job(form.kind, indexes, loose, devices, options, ranges)
    outcomes, aligning = job.run(queries)
    if form.kind.name == "audio" and loose:
        outcomes |= _by_spectrogram(job, outcomes, aligning.ranges)
    answers = aligning.answers(queries, [outcomes[each] for each in queries])
    return as_asked(query, dataclasses.replace(answers, remedy=aligning.remedy(bool(indexes))))


class _Job(NamedTuple):
    """What queries are aligned with, and how. `loose` are the records that have no index."""

    kind: Kind
    indexes: list[Index]
    loose: list[Entry]
    devices: Devices
    options: Options
    ranges: tuple[float | None, float]

    def run(self, queries: list[Query]) -> tuple[_Outcomes, Aligning]:
        """Each query's outcome, and one of the `Aligning`s that gave them."""
        # Queries whose pieces have one length share a sketch of the records that have no index.
        by_length: dict[int, list[Query]] = collections.defaultdict(list)
        for each in queries:
            length = self.loose and piece_length(self.kind, each, self.loose, self.options)
            by_length[length or 0].append(each)
        outcomes: _Outcomes = {}
        for length, group in sorted(by_length.items()):
            settings, parts = [index._settings for index in self.indexes], _segments(self.indexes)
            if self.loose:
                own, added = segments_for(self.kind, group, self.loose, length, *self[3:])
                settings, parts = [own, *settings], [*parts, *added]
            aligning = Aligning(parts, settings[-1], *self[3:])
            attempts = tracked(aligning.attempts(group), "queries", len(group))
            outcomes |= zip(group, attempts, strict=True)
        return outcomes, aligning


def _by_spectrogram(job: _Job, outcomes: _Outcomes, ranges: Ranges) -> _Outcomes:
    """The rows that the spectrogram gives, for sound that the waveform has left without any."""
    left = [q for q, rows in outcomes.items() if isinstance(rows, Alignments) and not len(rows)]
    names, earlier = job.options.scope.records, _entries(job.indexes)
    options = job.options._replace(scope=job.options.scope.among(job.loose))
    if not left or (names is not None and not options.scope.records):
        return {}
    job = job._replace(kind=kind_named("spectrogram"), indexes=[], options=options)
    return {
        query: dataclasses.replace(
            rows,
            complete=first.complete and rows.complete,
            reason=" ".join(filter(None, [_FROM_SPECTROGRAM, first.reason or rows.reason])),
            _record_numbers=rows._record_numbers + len(earlier),
        )
        for query, rows in job._replace(ranges=(ranges.speed, 0.0)).run(left)[0].items()
        if isinstance(rows, Alignments) and len(rows)
        if isinstance(first := outcomes[query], Alignments)
    }


def _segments(indexes: list[Index]) -> list[Segment]:
    return list({part.name: part for index in indexes for part in index._segments}.values())


def _entries(indexes: list[Index]) -> list[Entry]:
    return [entry for segment in _segments(indexes) for entry in segment.stream.entries]


def _indexes_and_the_rest(data: Any) -> tuple[list[Index], Any]:
    """The indexes among `data`, with those that can be merged made one; and any other data."""
    items = data if isinstance(data, list | tuple) else [data]
    if not any(isinstance(item, Index) for item in items):
        return [], data
    groups: dict[object, list[Index]] = {}
    for index in (item for item in items if isinstance(item, Index)):
        groups.setdefault((index._settings, index._segments[0].encoder.channels), []).append(index)
    indexes = [Index.merge(group) if len(group) > 1 else group[0] for group in groups.values()]
    return indexes, [item for item in items if not isinstance(item, Index)] or None
