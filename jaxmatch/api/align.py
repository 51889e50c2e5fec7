"""Aligning with an index, with data that has none, or with both, as the command does."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jax.sharding import Mesh

from jaxmatch import readers
from jaxmatch.api import files, inputs, notices, stored
from jaxmatch.api.align_ranges import checked_ranges
from jaxmatch.api.arrays import NAMING_FILES, as_sliceable, timing
from jaxmatch.kinds import ENCODERS
from jaxmatch.kinds.align import ALIGNERS
from jaxmatch.kinds.align.base import Whole
from jaxmatch.kinds.patterns import Query
from jaxmatch.kinds.sources import Source
from jaxmatch.notices import AnswerWarning, counted, warn
from jaxmatch.progress import tracked
from jaxmatch.readers import Reading
from jaxmatch.readers.listing import INDEX_MANIFEST
from jaxmatch.search.align.aligning import Aligning
from jaxmatch.search.align.alignments import Alignment, Alignments
from jaxmatch.search.align.planning import piece_length, segments_for
from jaxmatch.search.options import Options
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.segment import Segment
from jaxmatch.segments.settings import Settings
from jaxmatch.segments.sources import Entry

__all__ = ["AlignedFiles", "Alignment", "Request", "align", "align_files", "align_index"]


class Request(NamedTuple):
    """What a call asks for beyond its query, as the caller gave it but for `options`."""

    max_speed_change: Any
    max_frequency_offset: Any
    sample_rate: Any
    reading: Reading
    options: Options


class AlignedFiles(NamedTuple):
    """The answers to several named queries.

    Attributes:
        names: Of the queries.
        answers: For each. That of a query which had to be left out is incomplete, and says why.
        has_namesakes: Whether records in different files have the same name.
        sample_rates: Each record's, by its name and file.
    """

    names: list[str]
    answers: list[Alignments]
    has_namesakes: bool
    sample_rates: dict[tuple[str, str | None], float | None]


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
) -> Alignments:
    """Find the stretches that `query` shares with `data`, however altered, with no index to keep.

    The arguments are those of `Index.build` and `Index.align`; `sample_rate` is that of both data
    and query. The length of the pieces is chosen to suit the two, and small data is scanned.

    Example:
        >>> import jaxmatch as jm, numpy as np
        >>> ring = "".join(np.random.default_rng(0).choice(list("ACGT"), 20_000))
        >>> found = jm.align(ring, ring[-3000:] + ring[:1000], kind="dna")
        >>> found.positions.tolist(), found.query_starts.tolist()
        ([0, 17000], [3000, 0])
    """
    options = Options.asked(verify, top_k, None, either_sign, scan, records, within)
    reading = Reading.asked(dtype, column, decompress)
    opened = inputs.open_data(data, query, kind, reading, sample_rate=sample_rate)
    request = Request(max_speed_change, max_frequency_offset, sample_rate, opened.reading, options)
    prepared = _query(query, opened.kind, opened.entries, request)
    return _answers([prepared], [""], opened.kind, None, [], opened.entries, Lanes(mesh), request)[
        0
    ]


def align_index(
    query: Any, settings: Settings, segments: list[Segment], lanes: Lanes, request: Request
) -> Alignments:
    """`Index.align`."""
    prepared = _query(query, settings.kind, _entries(segments), request)
    return _answers([prepared], [""], settings.kind, settings, segments, [], lanes, request)[0]


@counted()
def align_files(
    query: Path, paths: Sequence[Path], kind: str | None, sources: Path | None, **keywords: Any
) -> AlignedFiles:
    """`align` for each record of a query file, with any mix of files, folders and stored indexes.

    `sources` is `Index.load`'s `data`, and the keywords are `align`'s.
    """
    ranges = keywords.pop("max_speed_change", None), keywords.pop("max_frequency_offset", 0.0)
    reading = Reading.asked(*(keywords.pop(name) for name in ("dtype", "column", "decompress")))
    options, settings, loose = Options.asked(**keywords), None, []
    segments: dict[str, Segment] = {}
    folders = [path for path in paths if (path / INDEX_MANIFEST).is_file()]
    for folder, settings, parts in stored.load_all(folders, sources):
        if kind not in (None, settings.kind):
            raise ValueError(f"the index {str(folder)!r} holds {settings.kind} data, not {kind}")
        kind = settings.kind
        segments |= {segment.name: segment for segment in parts}
    if others := [path for path in paths if path not in folders]:
        opened = inputs.open_data(others, query, kind, reading)
        kind, reading, loose = opened.kind, opened.reading, opened.entries
    assert kind is not None
    entries = [*_entries(segments.values()), *loose]
    records = [
        record
        for path in files.sources(readers.list_files([query]), kind, reading)
        for record in files.query_records(path, kind, reading, options.scope.held(entries))
    ]
    if not records:
        raise ValueError("the query file holds no records")
    names, request = [record.name for record in records], Request(*ranges, None, reading, options)
    queries = [_record_query(record, kind) for record in records]
    parts = list(segments.values())
    answers = _answers(queries, names, kind, settings, parts, loose, Lanes(None), request)
    live = [entry for entry in entries if not entry.removed]
    rates = {(e.name, str(e.file.path) if e.file else None): e.sample_rate for e in live}
    return AlignedFiles(names, answers, files.has_namesakes(live), rates)


def _answers(
    queries: list[Query | Source],
    names: list[str],
    kind: str,
    settings: Settings | None,
    segments: list[Segment],
    loose: list[Entry],
    lanes: Lanes,
    request: Request,
) -> list[Alignments]:
    """Each query's rows in the segments, and in the `loose` records, which have no sketch yet.

    A query that cannot be aligned gets an incomplete answer that says why, unless none can be.
    """
    ranges = checked_ranges(*request[:2], [*_entries(segments), *loose])
    lengths = [piece_length(kind, query, loose) if loose else 0 for query in queries]
    answers, errors = {}, {}
    for length in sorted(set(lengths)):
        numbers = [number for number, its in enumerate(lengths) if its == length]
        used, parts = settings, segments
        if loose:
            group = [queries[number] for number in numbers]
            own, added = segments_for(kind, group, loose, length, lanes, request.options, ranges)
            used, parts = settings or own, [*segments, *added]
        assert used is not None
        aligning = Aligning(parts, used, lanes, request.options, ranges)
        for number in tracked(numbers, "queries", len(numbers)) if len(numbers) > 1 else numbers:
            try:
                answers[number] = aligning.run(queries[number], names[number])
            except ValueError as error:
                errors[number], answers[number] = error, aligning.left_out(error)
    if len(errors) == len(queries):
        if names[0]:
            raise ValueError(f"{names[0]}: {errors[0]}") from errors[0]
        raise errors[0]
    for number, cause in errors.items():
        warn(str(cause), names[number], "left out ", AnswerWarning)
    return [answers[number] for number in range(len(queries))]


def _entries(segments: Iterable[Segment]) -> list[Entry]:
    return [entry for segment in segments for entry in segment.stream.entries]


def _query(query: Any, kind: str, entries: Sequence[Entry], request: Request) -> Query | Source:
    rate = inputs.array_rate(kind, request.sample_rate, entries)
    entries = request.options.scope.held(entries)
    if not ALIGNERS[kind].is_read_by_range:
        return inputs.as_query(query, kind, None, rate, 0.0, request.reading, entries)
    if isinstance(query, str | bytes):
        raise TypeError(
            f"{kind} queries must be arrays, not {type(query).__name__}; {NAMING_FILES}"
        )
    if not isinstance(query, os.PathLike):
        notices.of_rates("the query", timing(query)[0], kind, entries)
        return _source(as_sliceable(query), kind, timing(query)[0] or rate)
    records = files.query_records(Path(query), kind, request.reading, entries)
    if len(records) != 1:
        raise ValueError(f"{query} holds {len(records)} records, but a query must be one")
    return _source(records[0].data, kind, records[0].sample_rate or rate)


def _record_query(record: readers.Record, kind: str) -> Query | Source:
    if ALIGNERS[kind].is_read_by_range:
        return _source(record.data, kind, record.sample_rate)
    return files.whole_query(record, kind, None, None, 0.0)


def _source(data: Any, kind: str, sample_rate: Any) -> Source:
    ENCODERS[kind].check_samples(data, "the query")
    return Whole(data, ENCODERS[kind].checked_rate(sample_rate))
