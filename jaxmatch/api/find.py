"""Building and searching in one call, for data that will be searched only once."""

from collections.abc import Iterable
from typing import Any

from jax.sharding import Mesh

from jaxmatch import notices
from jaxmatch.api import opening_data
from jaxmatch.api.keywords import Keywords
from jaxmatch.api.opening_queries import GivenQueries, Queries, QueryOpener
from jaxmatch.backend.devices import Devices
from jaxmatch.engine.hits import Hits
from jaxmatch.engine.options import Options
from jaxmatch.engine.search import Search
from jaxmatch.engine.table import Answers
from jaxmatch.engine.temporary import TemporaryIndex, may_be_folded
from jaxmatch.index.settings import PLAN_OPTIONS
from jaxmatch.kinds.guessing import Hints
from jaxmatch.readers import Reading
from jaxmatch.spelling import checked_keywords


@checked_keywords(*PLAN_OPTIONS)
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
    and query. Small data, a short query and a smooth signal are scanned. Other data is searched
    through its sums of many windows, which is quicker, and misses the weakest match with a chance
    of about `miss_rate`, as an index does. With `scan=True` it is always scanned.

    Example:
        >>> import jaxmatch as jm
        >>> hits = jm.find("ttGATTACAcc", "TGTAATC", kind="dna")
        >>> hits.positions.tolist(), hits.strands.tolist()
        ([2], ['-'])
    """
    options = Options.asked(verify, top_k, exclusion, either_sign, scan, records, within)
    hints = Hints(kind, mismatch_rate, min_score, sample_rate)
    keywords = Keywords(options, Reading.asked(dtype, column, decompress), hints, mesh)
    return find_all(data, GivenQueries([query], [mask]), keywords, **plan_options).tables[0]


@notices.counted()
def find_all(data: Any, queries: Queries, keywords: Keywords, **plan_options: Any) -> Answers:
    """Search data for each query, and return the hits with what it takes to report them."""
    options, reading, hints, mesh = keywords
    form, entries = opening_data.open_data(data, queries.example, hints, reading)
    opened = QueryOpener(form, entries, hints.sample_rate, options).open(queries)
    index = TemporaryIndex.for_queries(
        form.kind, entries, opened, form.threshold, Devices(mesh), options, plan_options
    )
    may_fold = may_be_folded(index.devices, options)
    search = Search(
        index.segments, index.settings, index.devices, options, has_index=False, may_fold=may_fold
    )
    return search.run(opened)
