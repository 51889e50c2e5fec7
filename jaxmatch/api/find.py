"""Building and searching in one call, for data that will be searched only once."""

import contextlib
import itertools
from collections.abc import Iterable
from typing import Any

from jax.sharding import Mesh

from jaxmatch import notices
from jaxmatch.api import cost_model, opening_data
from jaxmatch.api.opening_data import DataForm
from jaxmatch.api.opening_queries import QueryOpener, as_asked, sample_query
from jaxmatch.backend.devices import Devices
from jaxmatch.data.query import IncomparableError, Query
from jaxmatch.engine.candidates import compiling
from jaxmatch.engine.hits import Hits
from jaxmatch.engine.options import Options
from jaxmatch.engine.search import Search
from jaxmatch.errors import InputError
from jaxmatch.index.build import sketch_segment
from jaxmatch.index.planning import plan_segment, runs_of_one_sort
from jaxmatch.index.settings import MAX_QUERY_LENGTH, PLAN_OPTIONS, make_settings
from jaxmatch.index.sources import Entry
from jaxmatch.kinds.encoder import NOMINAL_RATE
from jaxmatch.kinds.guessing import Hints
from jaxmatch.readers import Reading
from jaxmatch.spelling import checked_keywords


@checked_keywords(*PLAN_OPTIONS)
@notices.counted()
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
    hints = Hints(kind, mismatch_rate, min_score, sample_rate)
    reading = Reading.asked(dtype, column, decompress)
    form, entries = opening_data.open_data(data, sample_query(query), hints, reading)
    queries = QueryOpener(form, entries, sample_rate, options).open(query, mask)
    search = _search_of(entries, queries, form, Devices(mesh), options, plan_options)
    return as_asked(query, search.run(queries))


def _search_of(
    entries: list[Entry],
    queries: list[Query],
    form: DataForm,
    devices: Devices,
    options: Options,
    plan_options: dict[str, Any],
) -> Search:
    """A search of `entries`, from a sketch for those queries that repay one."""
    encoder_type, threshold = form.kind.encoder, form.threshold
    runs = runs_of_one_sort(entries, encoder_type)
    # Fitting to no samples is enough to check the queries and learn their length.
    sorts = {encoder_type.sort_of(run[0]): run for run in runs}
    encoders = [encoder_type().fit(run, [], 1, threshold)[0] for run in sorts.values()]
    tasks = []
    for query, encoder in itertools.product((q for q in queries if len(q.data)), encoders):
        with contextlib.suppress(InputError, IncomparableError):  # The search says what is wrong.
            tasks += [
                cost_model.QueryCost(
                    min(pattern.window(NOMINAL_RATE), MAX_QUERY_LENGTH // encoder.channels),
                    pattern.scan_cost,
                )
                for pattern in encoder.patterns(query)
            ]
    shortest = cost_model.planned_length(min((task.length for task in tasks), default=1))
    length = None if options.verify else shortest
    if tasks and options.verify and not options.scan:
        channels = encoders[0].channels if encoder_type.keeps_channels else 1
        samples = sum(entry.length for entry in entries) * channels // len(sorts)
        length = cost_model.best_length(tasks, samples, encoders[0], threshold)
    settings = make_settings(form.kind.name, length or shortest, threshold, plan_options)
    segments = [plan_segment(run, settings, devices) for run in runs]
    if length and tasks:
        for segment in segments:
            compiling.prepare(segment, devices)
        segments = [sketch_segment(segment, devices) for segment in segments]
    return Search(segments, settings, devices, options, has_index=False)
