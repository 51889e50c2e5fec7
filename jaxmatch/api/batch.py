"""Searches for every record of some query files, as the command runs them."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.api import files, inputs, stored
from jaxmatch.api.find import search_once
from jaxmatch.kinds.patterns import Query
from jaxmatch.notices import counted
from jaxmatch.readers import Reading
from jaxmatch.search.hits import Hit, Hits
from jaxmatch.search.options import Options
from jaxmatch.search.search import Search
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.settings import threshold_for
from jaxmatch.segments.sources import Entry

_KEYWORDS = ("mismatch_rate", "min_score", "dtype", "column", "decompress")


class Located(NamedTuple):
    """A hit, with its query's number and its record."""

    query: int
    hit: Hit
    record: Entry


@dataclasses.dataclass(frozen=True)
class Batch:
    """The answers to several named queries.

    Attributes:
        names: Of the queries.
        answers: For each. That of a query which had to be left out is incomplete, and says why.
        threshold_name: "mismatch_rate" or "min_score".
        threshold: Its value.
    """

    names: list[str]
    answers: list[Hits]
    threshold_name: str
    threshold: float
    _search: Search
    _queries: list[Query]

    @property
    def records(self) -> list[Entry]:
        """All that were searched."""
        return [entry for entry in self._search.entries if not entry.removed]

    @functools.cached_property
    def has_namesakes(self) -> bool:
        """Whether records in different files have the same name."""
        return files.has_namesakes(self.records)

    def locate(self, query: int, row: int) -> Located:
        """One row of one query's answer."""
        hits = self.answers[query]
        return Located(query, hits[row], self._search.entries[hits._record_numbers[row]])

    def overlay(self, found: Located) -> tuple[np.ndarray, np.ndarray] | None:
        """The query and the data at a hit, as `(m,)` arrays, if that data is at hand."""
        return self._search.overlay(self._queries[found.query], found.record, found.hit)


@counted()
def find_files(
    query_paths: Sequence[Path], data_paths: Sequence[Path], kind: str | None, **keywords: Any
) -> Batch:
    """`find` for each record of the query files. The keywords are `find`'s."""
    thresholds, reading, options = _sort_out(keywords)
    data = inputs.open_data(list(data_paths), query_paths[0], kind, reading, *thresholds)
    names, queries = files.read_queries(
        query_paths, data.kind, data.reading, data.threshold, options.scope.held(data.entries)
    )
    search = search_once(data.entries, queries, data.kind, Lanes(None), options, {})
    return _answer(search, names, queries)


@counted()
def search_stored(
    folder: Path, query_paths: Sequence[Path], sources: Path | None, **keywords: Any
) -> Batch:
    """`Index.load(folder, sources).search` for each record of the query files."""
    thresholds, reading, options = _sort_out(keywords)
    settings, segments = stored.load(folder, sources)
    threshold = threshold_for(settings.kind, *thresholds, settings.threshold)
    search = Search(segments, settings, Lanes(None), options)
    names, queries = files.read_queries(
        query_paths, settings.kind, reading, threshold, options.scope.held(search.entries)
    )
    return _answer(search, names, queries)


def _sort_out(keywords: dict[str, Any]) -> tuple[tuple[Any, Any], Reading, Options]:
    mismatch_rate, min_score, *reading = (keywords.pop(name, None) for name in _KEYWORDS)
    return (mismatch_rate, min_score), Reading.asked(*reading), Options.asked(**keywords)


def _answer(search: Search, names: list[str], queries: list[Query]) -> Batch:
    answers = search.run(queries, names)
    return Batch(names, answers, search.threshold_name, queries[0].threshold, search, queries)
