"""Building and searching in one call, for data that will be searched only once."""

import contextlib
import itertools
from collections.abc import Iterable
from typing import Any

from jax.sharding import Mesh

from jaxmatch.api import inputs, weighing
from jaxmatch.kinds import ENCODERS
from jaxmatch.kinds.base import NOMINAL_RATE
from jaxmatch.kinds.patterns import IncomparableError, Query
from jaxmatch.readers import Reading
from jaxmatch.search import compiling
from jaxmatch.search.hits import Hits
from jaxmatch.search.options import Options
from jaxmatch.search.search import Search
from jaxmatch.segments.build import sketch_segment
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.planning import plan_segment, runs_of_one_sort
from jaxmatch.segments.settings import MAX_QUERY_LENGTH, make_settings
from jaxmatch.segments.sources import Entry


def find(
    data: Any,
    query: Any,
    mismatch_rate: float | None = None,
    *,
    min_score: float | None = None,
    kind: str | None = None,
    sample_rate: int | None = None,
    dtype: str | None = None,
    mesh: Mesh | None = None,
    verify: bool = True,
    top_k: int | None = None,
    mask: Any = None,
    exclusion: int | str | None = None,
    either_sign: bool = False,
    scan: bool = False,
    records: Iterable[str] | None = None,
    within: tuple[Any, Any] | None = None,
    column: Any = None,
    decompress: bool = False,
    **plan_options: Any,
) -> Hits:
    """Find every match of `query` in `data`, with no index to keep.

    The arguments are those of `Index.build` and `Index.search`; `sample_rate` is that of both data
    and query. Where a sketch would not pay, because the data is small or the query short, the data
    is simply scanned.

    Example:
        >>> import jaxmatch as jm
        >>> hits = jm.find("ttGATTACAcc", "TGTAATC", kind="dna")
        >>> hits.positions.tolist(), hits.strands.tolist()
        ([2], ['-'])
    """
    options = Options.asked(verify, top_k, exclusion, either_sign, scan, records, within)
    kind, reading, threshold, entries = inputs.open_data(
        data,
        query,
        kind,
        Reading.asked(dtype, column, decompress),
        mismatch_rate,
        min_score,
        sample_rate,
    )
    rate = inputs.array_rate(kind, sample_rate, entries)
    prepared = inputs.as_query(
        query, kind, mask, rate, threshold, reading, options.scope.held(entries)
    )
    search = search_once(entries, [prepared], kind, Lanes(mesh), options, plan_options)
    return search.run([prepared])[0]


def search_once(
    entries: list[Entry],
    queries: list[Query],
    kind: str,
    lanes: Lanes,
    options: Options,
    plan_options: dict[str, Any],
) -> Search:
    """A search of `entries`, from a sketch for those queries that repay one."""
    threshold, runs = queries[0].threshold, runs_of_one_sort(entries, kind)
    # Fitting to no samples is enough to check the queries and learn their length.
    sorts = {ENCODERS[kind].sort_of(run[0]): run for run in runs}
    encoders = [ENCODERS[kind]().fit(run, [], 1, threshold)[0] for run in sorts.values()]
    tasks = []
    for query, encoder in itertools.product((q for q in queries if len(q.values)), encoders):
        with contextlib.suppress(ValueError, IncomparableError):  # The search says what is wrong.
            tasks += [
                weighing.Task(
                    min(pattern.window(NOMINAL_RATE), MAX_QUERY_LENGTH // encoder.channels),
                    pattern.scan_cost,
                )
                for pattern in encoder.patterns(query)
            ]
    shortest = weighing.planned_length(min((task.length for task in tasks), default=1))
    length = None if options.verify else shortest
    if tasks and options.verify and not options.scan:
        samples = sum(entry.length for entry in entries) * encoders[0].channels // len(sorts)
        length = weighing.best_length(tasks, samples, encoders[0], threshold)
    settings = make_settings(kind, length or shortest, threshold, plan_options)
    segments = [plan_segment(run, settings, lanes) for run in runs]
    if length and tasks:
        for segment in segments:
            compiling.prepare(segment, lanes)
        segments = [sketch_segment(segment, lanes) for segment in segments]
    return Search(segments, settings, lanes, options, has_index=False)
