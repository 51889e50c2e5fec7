"""The cost model, which decides between a sketch and a scan. It changes no match that is promised.

Costs are rough seconds. Only their ratios matter, and those vary less between machines than the
costs do. There are two questions:

- Is a sketch that exists worth reading? `of_search` answers per sample, so the answer is the same
  for any amount of data.
- Is one worth making for a single call? It is if `repays_compiling` what it would save. Compiling
  is always counted, though an earlier call may have done it: a scan can find more than a sketch
  promises, so the choice must depend on this call alone.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxmatch.core import budget
from jaxmatch.core.decimation import decimation
from jaxmatch.core.plan import bin_dimensions
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import Settings
from jaxmatch.kinds import Kind
from jaxmatch.kinds.pattern import Pattern

PROBING_PER_SAMPLE = 2.5e-8
"""Seconds that NumPy takes to make a probe and its sketch, for each sample of the query."""

PER_QUERY = 1e-3
"""Seconds that a query costs, however small it and the data are."""

COMPILING = 2.0
"""Seconds to compile a build and a search: the first call's excess in `benchmarks/speed.py`."""

ALIGN_SAVING_PER_SAMPLE = 2.0 / 2**26
"""Seconds that a sketch saves `align`, for each probe and each sample of the data."""

_SCREENING_PER_REAL = 2e-9
"""Seconds to screen every stage, for each real number of the sketch (benchmarks/speed.py)."""

_DECODING_PER_REAL = 1e-8
"""The same to decode, where so many bins are active by chance that the screen clears no block."""

_READING_SHARE = 0.2
"""The share of both that goes to unpacking and multiplying, which decimation does not lessen."""

_MIN_SCREENED_SIGMAS = 12.5
"""The height of the weakest match from which the screen clears most blocks."""

_SHARED_SCAN = 0.3
"""The share of a scan's cost that each query of a large batch pays: one transform of three."""

_MAX_REALS_PER_SAMPLE = 0.5
"""A larger sketch has so many bins active by chance that its search is no faster than a scan, as
`benchmarks/short_queries.py` shows."""


class SearchCosts(NamedTuple):
    """The seconds that a search takes from the sketch, and by a scan."""

    sketch: float
    scan: float

    @property
    def sketch_pays(self) -> bool:
        return self.sketch < self.scan


class QueryCost(NamedTuple):
    """One pattern's length, in the units of a query length, and its seconds to scan a sample."""

    length: int
    scan_cost: float


def of_search(
    segment: Segment, pattern: Pattern, score_ratio: float, batch_size: int
) -> SearchCosts:
    """Return what one pattern costs, for each value of a segment's stream.

    Args:
        segment: What is searched.
        pattern: What is sought.
        score_ratio: About the height of its weakest match, over the weakest that was planned for.
        batch_size: How many patterns would share the scan.
    """
    plan, layout, encoder = segment.plan, segment.layout, segment.encoder
    prepared = pattern.prepared
    reals_per_value = (
        bin_dimensions(plan.branches, encoder.is_complex) * sum(plan.stage_lengths) / layout.hop
    )
    pieces = -(-prepared.stream_length // layout.overlap)

    # How far the weakest match stands above the sketch's noise decides whether the screen works.
    score = plan.min_score / encoder.metric.sizing.headroom * score_ratio
    sigmas = score * math.sqrt(min(reals_per_value, 1) * prepared.stream_length / pieces)
    is_screened = sigmas >= max(_MIN_SCREENED_SIGMAS, budget.required_sigmas(plan.miss_rate))
    per_real = _SCREENING_PER_REAL + (0 if is_screened else _DECODING_PER_REAL)
    per_real *= _READING_SHARE + (1 - _READING_SHARE) / decimation(plan)
    sketch = reals_per_value * per_real * prepared.sought_pieces(pieces)

    share = _SHARED_SCAN + (1 - _SHARED_SCAN) / batch_size if prepared.shares_scans else 1
    # Sound is scanned at the record's own rate, which is higher than the stream's.
    samples_per_value = max(encoder.samples_per_step(segment.stream.entries[0].sample_rate), 1)
    return SearchCosts(sketch, share * samples_per_value * pattern.scan_cost)


def repays_compiling(saving: float) -> bool:
    """Return whether a sketch that saves this many seconds is worth making for one call."""
    return saving > COMPILING


def planned_length(length: int) -> int:
    """Return `length` rounded down to two binary digits, so that like queries share programs."""
    step = 1 << max(length.bit_length() - 2, 0)
    return length // step * step


def best_query_length(
    queries: Sequence[QueryCost], samples: int, kind: Kind, threshold: float
) -> int | None:
    """Return the query length to sketch so many samples for, or None if scanning is quicker.

    Queries that are shorter than the result would be scanned for.
    """

    def seconds_with_sketch(length: int) -> float:
        reals = budget.reals_needed(1, length, kind.rough_score(threshold), Settings.miss_rate)
        if reals > _MAX_REALS_PER_SAMPLE:
            return math.inf
        screening = reals * _SCREENING_PER_REAL
        searching = sum(
            query.scan_cost if query.length < length else screening for query in queries
        )
        return samples * (kind.defaults.build_cost + searching)

    length = min({planned_length(query.length) for query in queries}, key=seconds_with_sketch)
    saving = samples * sum(query.scan_cost for query in queries) - seconds_with_sketch(length)
    return length if repays_compiling(saving) else None
