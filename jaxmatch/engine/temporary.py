"""An index that lasts for one call of `find`, `align` or `repeats`.

It is planned first, which reads only a few stretches of the data. With the plan the caller can
work out what a sketch would save, and then has it sketched, or leaves it to be scanned.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxmatch.backend.devices import Devices
from jaxmatch.data.query import IncomparableError, Query
from jaxmatch.engine import costs
from jaxmatch.engine.candidates import compiling
from jaxmatch.engine.options import Options
from jaxmatch.errors import InputError
from jaxmatch.index.build import sketch_segment
from jaxmatch.index.planning import plan_segment, split_by_sort
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings, make_settings
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind, kind_named
from jaxmatch.kinds.encoder import Encoder


class TemporaryIndex(NamedTuple):
    """Some records as segments. Until `sketched` is called they have no sketch, and are scanned."""

    segments: list[Segment]
    settings: Settings
    devices: Devices

    @classmethod
    def planned(
        cls, entries: list[Entry], settings: Settings, devices: Devices
    ) -> "TemporaryIndex":
        """Return these records as planned segments, one for each run of one sort."""
        runs = split_by_sort(entries, kind_named(settings.kind))
        return cls([plan_segment(run, settings, devices) for run in runs], settings, devices)

    @classmethod
    def for_queries(
        cls,
        kind: Kind,
        entries: list[Entry],
        queries: Sequence[Query],
        threshold: float,
        devices: Devices,
        options: Options,
        plan_options: dict[str, Any],
    ) -> "TemporaryIndex":
        """Return the quickest index in which to search for these queries once."""
        one_run_per_sort = {kind.sort_of(run[0]): run for run in split_by_sort(entries, kind)}
        encoders = [Encoder.unsampled(kind, run, threshold) for run in one_run_per_sort.values()]
        length = sum(entry.length for entry in entries)
        values = length * encoders[0].metric.channels
        may_fold = may_be_folded(devices, options) and values >= costs.MIN_VALUES_TO_FOLD
        query_costs = _query_costs(queries, encoders, length // len(entries), may_fold)
        shortest = costs.planned_length(min((query.length for query in query_costs), default=1))

        sketched_length: int | None
        if not query_costs or options.scan:
            sketched_length = None
        elif not options.verify:
            sketched_length = shortest  # The answer must come from a sketch, whatever that costs.
        else:
            samples = length * kind.takes.width(entries[0].data)
            sketched_length = costs.best_query_length(
                query_costs, samples // len(encoders), kind, threshold
            )
        settings = make_settings(kind.name, sketched_length or shortest, threshold, plan_options)
        index = cls.planned(entries, settings, devices)
        return index.sketched() if sketched_length else index

    def sketched(self, for_search: bool = True) -> "TemporaryIndex":
        """Return it with its sketch. With `for_search`, the search compiles in the meantime."""
        for segment in self.segments if for_search else ():
            compiling.prepare(segment, self.devices)
        return self._replace(
            segments=[sketch_segment(segment, self.devices) for segment in self.segments]
        )


def may_be_folded(devices: Devices, options: Options) -> bool:
    """Return whether `find` may fold the data. That is done in NumPy, and so only beside a CPU."""
    return not options.scan and not devices.runner(False, math.inf).compiles


def _query_costs(
    queries: Sequence[Query], encoders: Sequence[Encoder], record_length: int, may_fold: bool
) -> list[costs.QueryCost]:
    """Return what each pattern that can be searched for costs, in records of this mean length."""
    query_costs = []
    for query in (query for query in queries if len(query.data)):
        for encoder in encoders:
            # The search itself will say what is wrong with a query.
            with contextlib.suppress(InputError, IncomparableError):
                query_costs += [
                    costs.without_sketch(pattern, query.threshold, record_length, may_fold)
                    for pattern in encoder.patterns(query)
                ]
    return query_costs
