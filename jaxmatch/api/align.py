"""`align` in one call, with data that has no index, with indexes, or with both."""

import collections
import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

from jax.sharding import Mesh

from jaxmatch import notices
from jaxmatch.api.align_ranges import checked_ranges
from jaxmatch.api.mixed_data import MixedData
from jaxmatch.api.opening_queries import QueryOpener, as_asked, sample_query
from jaxmatch.data.query import Query
from jaxmatch.engine.options import Options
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
    hints = Hints(kind, sample_rate=sample_rate)
    mixed = MixedData.open(data, sample_query(query), hints, reading, mesh)
    form, entries = mixed.form, mixed.entries
    is_read_whole = form.kind.defaults.align.holds_query
    queries = QueryOpener(form, entries, sample_rate, options, is_read_whole).open(query)
    ranges = checked_ranges(max_speed_change, max_frequency_offset, entries)

    job = _Job(form.kind, mixed, options, ranges)
    outcomes, aligning = job.run(queries)
    if form.kind.name == "audio" and mixed.loose:
        outcomes |= _by_spectrogram(job, outcomes, aligning.ranges)
    answers = aligning.answers(queries, [outcomes[each] for each in queries])
    return as_asked(
        query, dataclasses.replace(answers, remedy=aligning.remedy(bool(mixed.indexes)))
    )


class _Job(NamedTuple):
    """What queries are aligned with, and how."""

    kind: Kind
    data: MixedData
    options: Options
    ranges: tuple[float | None, float]

    def run(self, queries: list[Query]) -> tuple[_Outcomes, Aligning]:
        """Each query's outcome, and one of the `Aligning`s that gave them."""
        # Queries whose pieces have one length share a sketch of the records that have no index.
        by_length: dict[int, list[Query]] = collections.defaultdict(list)
        loose, how = self.data.loose, (self.data.devices, self.options, self.ranges)
        for each in queries:
            length = loose and piece_length(self.kind, each, loose, self.options)
            by_length[length or 0].append(each)
        outcomes: _Outcomes = {}
        for length, group in sorted(by_length.items()):
            settings, parts = [index._settings for index in self.data.indexes], self.data.segments
            if loose:
                own = index_for(self.kind, group, loose, length, *how)
                settings, parts = [own.settings, *settings], [*parts, *own.segments]
            aligning = Aligning(parts, settings[-1], *how)
            attempts = tracked(aligning.attempts(group), "queries", len(group))
            outcomes |= zip(group, attempts, strict=True)
        return outcomes, aligning


def _by_spectrogram(job: _Job, outcomes: _Outcomes, ranges: Ranges) -> _Outcomes:
    """The rows that the spectrogram gives, for sound that the waveform has left without any."""
    left = [q for q, rows in outcomes.items() if isinstance(rows, Alignments) and not len(rows)]
    names, earlier = job.options.scope.records, len(job.data.entries) - len(job.data.loose)
    options = job.options._replace(scope=job.options.scope.among(job.data.loose))
    if not left or (names is not None and not options.scope.records):
        return {}
    job = _Job(
        kind_named("spectrogram"), job.data._replace(indexes=[]), options, (ranges.speed, 0.0)
    )
    return {
        query: dataclasses.replace(
            rows,
            complete=first.complete and rows.complete,
            reason=" ".join(filter(None, [_FROM_SPECTROGRAM, first.reason or rows.reason])),
            _record_numbers=rows._record_numbers + earlier,
        )
        for query, rows in job.run(left)[0].items()
        if isinstance(rows, Alignments) and len(rows)
        if isinstance(first := outcomes[query], Alignments)
    }
