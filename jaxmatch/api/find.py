"""Building and searching in one call, for data that will be searched only once."""

import contextlib
from collections.abc import Iterable
from typing import Any

from jax.sharding import Mesh

from jaxmatch.api import inputs
from jaxmatch.kinds import ENCODERS
from jaxmatch.kinds.base import NOMINAL_RATE, Query
from jaxmatch.readers import Reading
from jaxmatch.search.hits import Hits
from jaxmatch.search.options import Options
from jaxmatch.search.search import Search
from jaxmatch.segments.build import sketch_segment
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.planning import plan_segment
from jaxmatch.segments.settings import MAX_QUERY_LENGTH, make_settings
from jaxmatch.segments.sources import Entry

_SCANNED_UP_TO = 2**22
"""Scanning this many samples takes less time than compiling the sketch's programs."""

_LEAST_USEFUL_GAIN = 4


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
    prepared = inputs.as_query(query, kind, mask, rate, threshold, reading, entries)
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
    """A search of `entries`, planned for the shortest of these queries."""
    # Fitting to no samples is enough to check the queries and learn their length.
    encoder, _ = ENCODERS[kind]().fit(entries, [], 1, queries[0].threshold)
    lengths = []
    for query in queries:
        with contextlib.suppress(ValueError):
            lengths += (
                [encoder.patterns(query)[0].window(NOMINAL_RATE)] if len(query.values) else []
            )
    shortest = min(lengths, default=1)
    # Keeping the top two bits lets queries of a like length share compiled code.
    step = 1 << max(shortest.bit_length() - 2, 0)
    length = min(shortest // step * step, MAX_QUERY_LENGTH)
    settings = make_settings(kind, length, queries[0].threshold, plan_options)
    segment = plan_segment(entries, settings, lanes)
    is_small = sum(entry.length for entry in entries) * len(queries) <= _SCANNED_UP_TO
    if not options.verify or not (
        options.scan or is_small or segment.plan.sample_gain < _LEAST_USEFUL_GAIN
    ):
        segment = sketch_segment(segment, lanes)
    return Search([segment], settings, lanes, options)
