"""`align` in one call, with data that has no index, with indexes, or with both."""

import collections
import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

from jax.sharding import Mesh

from jaxmatch import notices
from jaxmatch.api.align_ranges import checked_ranges
from jaxmatch.api.keywords import Keywords
from jaxmatch.api.mixed_data import MixedData
from jaxmatch.api.opening_queries import GivenQueries, Queries, QueryOpener
from jaxmatch.data.query import Query
from jaxmatch.engine.options import Options
from jaxmatch.engine.table import Answers
from jaxmatch.errors import InputError
from jaxmatch.kinds import Kind, kind_named
from jaxmatch.kinds.guessing import Hints
from jaxmatch.metrics.alignment import Ranges
from jaxmatch.progress import tracked
from jaxmatch.readers import Reading
from jaxmatch.spelling import checked_keywords
from jaxmatch.tasks.align.aligning import Aligning
from jaxmatch.tasks.align.alignments import Alignments
from jaxmatch.tasks.align.planning import index_for, piece_length

_FROM_SPECTROGRAM = (
    "The waveform gave no row, so these are the spectrogram's: their scores are mean cosines, and "
    "their times are good to about 16 ms."
)

_Outcomes = dict[Query, Alignments | InputError]


@checked_keywords()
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
    hints = Hints(kind, sample_rate=sample_rate)
    keywords = Keywords(options, Reading.asked(dtype, column, decompress), hints, mesh)
    queries = GivenQueries([query])
    return align_all(data, queries, keywords, max_speed_change, max_frequency_offset).tables[0]


@notices.counted()
def align_all(
    data: Any,
    queries: Queries,
    keywords: Keywords,
    max_speed_change: float | str | None = None,
    max_frequency_offset: float | str = 0.0,
) -> Answers:
    """Align each query with the data, and return the rows with what it takes to report them."""
    mixed = MixedData.open(data, queries.example, keywords)
    kind, entries = mixed.form.kind, mixed.entries
    is_read_whole = kind.defaults.align.holds_query
    opener = QueryOpener(
        mixed.form, entries, keywords.hints.sample_rate, keywords.options, is_read_whole
    )
    opened = opener.open(queries)
    ranges = checked_ranges(max_speed_change, max_frequency_offset, entries)

    job = _AlignJob(kind, mixed, keywords.options, ranges)
    outcomes, aligning = job.run(opened)
    if kind.defaults.align.fallback_kind and mixed.unindexed:
        outcomes |= _by_fallback_kind(job, outcomes, aligning.ranges)
    answers = aligning.answers(opened, [outcomes[query] for query in opened])
    return dataclasses.replace(answers, remedy=aligning.remedy(bool(mixed.indexes)))


class _AlignJob(NamedTuple):
    """What queries are aligned with, and how. `ranges` is the speed's and the frequency's."""

    kind: Kind
    data: MixedData
    options: Options
    ranges: tuple[float | None, float]

    def run(self, queries: list[Query]) -> tuple[_Outcomes, Aligning]:
        """Return each query's rows or its error, and the last `Aligning` that gave some."""
        unindexed = self.data.unindexed
        how = self.data.devices, self.options, self.ranges
        # Queries whose pieces have one length share a sketch of the records that have no index.
        by_piece_length: dict[int, list[Query]] = collections.defaultdict(list)
        for query in queries:
            length = piece_length(self.kind, query, unindexed, self.options) if unindexed else 0
            by_piece_length[length].append(query)
        outcomes: _Outcomes = {}
        for length, group in sorted(by_piece_length.items()):
            settings = [index.settings for index in self.data.indexes]
            segments = self.data.segments
            if unindexed:
                temporary = index_for(self.kind, group, unindexed, length, *how)
                settings = settings or [temporary.settings]
                segments = [*segments, *temporary.segments]
            aligning = Aligning(segments, settings[-1], *how)
            attempts = tracked(aligning.attempts(group), "queries", len(group))
            outcomes |= zip(group, attempts, strict=True)
        return outcomes, aligning


def _by_fallback_kind(job: _AlignJob, outcomes: _Outcomes, ranges: Ranges) -> _Outcomes:
    """Align the queries that got no row again, as another kind. Return those that now have some.

    Only the records that have no index can be taken as another kind.
    """
    empty = {
        query: rows
        for query, rows in outcomes.items()
        if isinstance(rows, Alignments) and not len(rows)
    }
    scope = job.options.scope.among(job.data.unindexed)
    names_only_indexed_records = job.options.scope.records is not None and not scope.records
    if not empty or names_only_indexed_records:
        return {}
    fallback = _AlignJob(
        kind_named(job.kind.defaults.align.fallback_kind),
        job.data._replace(indexes=[]),
        job.options._replace(scope=scope),
        (ranges.speed, 0.0),
    )
    indexed_records = len(job.data.entries) - len(job.data.unindexed)
    found: _Outcomes = {}
    for query, rows in fallback.run([*empty])[0].items():
        if isinstance(rows, Alignments) and len(rows):
            first = empty[query]
            found[query] = dataclasses.replace(
                rows,
                complete=first.complete and rows.complete,
                reason=" ".join(filter(None, [_FROM_SPECTROGRAM, first.reason or rows.reason])),
                _record_numbers=rows._record_numbers + indexed_records,
            )
    return found
