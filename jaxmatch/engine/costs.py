"""The cost model, which decides between a sketch, a fold and a scan. It changes no promised match.

Costs are rough seconds. Only their ratios matter, and those vary less between machines than the
costs do. There are three questions:

- Is a sketch that exists worth reading? `of_search` answers per sample, so the answer is the same
  for any amount of data.
- Is one worth making for a single call? It is if `repays_compiling` what it would save. Compiling
  is always counted, though an earlier call may have done it: a scan can find more than a sketch
  promises, so the choice must depend on this call alone.
- With no sketch, is a fold quicker than a scan? That depends on how many `rows_to_fold` there are.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxmatch.core import budget
from jaxmatch.core.decimation import decimation
from jaxmatch.core.plan import bin_dimensions
from jaxmatch.data.sound import NOMINAL_RATE
from jaxmatch.index.segment import Segment
from jaxmatch.index.settings import MAX_QUERY_LENGTH, Settings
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


CALL_OVERHEAD_SAMPLES = 2**15
"""About as many samples as are scanned in the time of one more call of a kernel."""

_MIN_PRUNED_QUERY_LENGTHS = 2
"""Query lengths in the shortest range that is pruned. Scanning what is left costs at least one."""

MIN_FOLD_BINS = 2**16
"""The fewest bins in a fold's row. Two windows share a bin with a chance of one over this."""

MIN_FOLDED_ROWS = 4
"""The fewest rows that a range must fill to be folded, which are enough to estimate its noise."""

_MAX_WORK_IF_SMOOTH = 0.1
"""The `pruned_work` up to which a query counts as smooth. For a rougher one, a sketch is weighed
against a whole scan, as huge spikes defeat pruning but not the sketch (benchmarks/signals.py)."""

_UNCOVERED_IF_SMOOTH = 0.5
"""The share of blocks that the sketch leaves to be scanned anyway, for a smooth query. In real
series it is often all of them."""

MAX_FOLDED_ROWS = 64
"""The most rows in a fold. Its transforms then cost less than encoding the data does."""

_MAX_FOLDED_VALUES = 2**22
"""The most values in a fold's rows, which a thread holds while it checks a high bin."""

MIN_VALUES_TO_FOLD = 2**21
"""The least data that is folded. A scan of less takes milliseconds, and is certain."""

_FOLD_TRANSFORMS = 1.2e-8
"""Seconds for the transforms of both folds, for each value of a row: 1.5 times a signal's scan."""

_FOLD_FALSE_SIGMAS = 6.0
"""Sigmas above the noise at which a fold's threshold is planned to lie. It leaves room for
stretches that are noisier than those that were sampled."""

_MIN_FOLD_GAIN = 1.5
"""How many times quicker than a scan a fold must be, since some stretches will be scanned too."""


class SearchCosts(NamedTuple):
    """The seconds that a search takes from the sketch, and by a scan."""

    sketch: float
    scan: float

    @property
    def sketch_pays(self) -> bool:
        return self.sketch < self.scan


class QueryCost(NamedTuple):
    """What one pattern costs with no sketch, in seconds for each sample of the data.

    Attributes:
        length: The pattern's, in the units of a query length.
        scan_cost: By a scan.
        least_cost: By a fold or a scan, whichever would be chosen.
    """

    length: int
    scan_cost: float
    least_cost: float


def repays_pruning(pattern: Pattern, windows: int, sample_rate: float | None) -> bool:
    """Return whether so many windows in a row are worth pruning, and the pattern can do that."""
    least = max(CALL_OVERHEAD_SAMPLES, _MIN_PRUNED_QUERY_LENGTHS * pattern.window(sample_rate))
    return windows >= least and pattern.prepared.pruner is not None


def _of_scan(pattern: Pattern, record_length: int) -> float:
    """Return the seconds to scan one sample of records that are about this long."""
    is_pruned = repays_pruning(pattern, record_length, NOMINAL_RATE)
    return pattern.scan_cost * (pattern.prepared.pruned_work if is_pruned else 1)


def of_search(
    segment: Segment, pattern: Pattern, score_ratio: float, batch_size: int, record_length: int = 0
) -> SearchCosts:
    """Return what one pattern costs, for each value of a segment's stream.

    Args:
        segment: What is searched.
        pattern: What is sought.
        score_ratio: About the height of its weakest match, over the weakest that was planned for.
        batch_size: How many patterns would share the scan.
        record_length: The mean length of the records, if the scan may be pruned.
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
    scan = share * samples_per_value * pattern.scan_cost
    is_pruned = repays_pruning(pattern, record_length, NOMINAL_RATE)
    if is_pruned and prepared.pruned_work <= _MAX_WORK_IF_SMOOTH:
        scan *= prepared.pruned_work
        sketch += _UNCOVERED_IF_SMOOTH * scan
    return SearchCosts(sketch, scan)


def rows_to_fold(sigmas: float, row_length: int, miss_rate: float) -> int:
    """Return the rows to add up, given how far the floor stands above the noise of one row.

    It is rounded down to two binary digits, so that like queries can share a fold.
    """
    needed = _FOLD_FALSE_SIGMAS + budget.miss_sigmas(miss_rate)
    rows = min((sigmas / needed) ** 2, MAX_FOLDED_ROWS, _MAX_FOLDED_VALUES / row_length)
    return planned_length(int(rows)) if rows >= 1 else 0


def _of_fold(pattern: Pattern, rows: int) -> float:
    """Return the seconds that folding so many rows takes, for each value of the stream."""
    encoding = pattern.kind.defaults.fold_cost
    # One row of each fold overlaps the next.
    return (rows * encoding + _FOLD_TRANSFORMS) / (rows - 1) if encoding and rows > 1 else math.inf


def fold_pays(pattern: Pattern, rows: int) -> bool:
    """Return whether a fold of so many rows is clearly quicker than a scan.

    A scan that can be pruned is always preferred. It is certain, and at a strict threshold about as
    quick.
    """
    is_quicker = _MIN_FOLD_GAIN * _of_fold(pattern, rows) < pattern.scan_cost
    return is_quicker and pattern.prepared.pruner is None


def fold_may_pay(pattern: Pattern, values: int) -> bool:
    """Return whether a stream of so many values could be worth folding. It makes no probe."""
    length = pattern.prepared.stream_length
    # No match stands higher than an exact copy does in white data.
    rows = rows_to_fold(math.sqrt(length), length, Settings.miss_rate)
    return values >= MIN_VALUES_TO_FOLD and fold_pays(pattern, rows)


def without_sketch(
    pattern: Pattern, threshold: float, record_length: int, may_fold: bool
) -> QueryCost:
    """Return what a pattern costs in records of this mean length, before they have been read."""
    length = pattern.prepared.stream_length
    sigmas = pattern.kind.rough_score(threshold) * math.sqrt(length)
    rows = rows_to_fold(sigmas, length, Settings.miss_rate)
    window = pattern.window(NOMINAL_RATE)
    fills_rows = record_length >= MIN_FOLDED_ROWS * max(window, MIN_FOLD_BINS)
    scan = _of_scan(pattern, record_length)
    is_folded = may_fold and fills_rows and fold_pays(pattern, rows)
    longest = MAX_QUERY_LENGTH // pattern.metric.channels
    return QueryCost(min(window, longest), scan, _of_fold(pattern, rows) if is_folded else scan)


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
    saving = samples * sum(query.least_cost for query in queries) - seconds_with_sketch(length)
    return length if repays_compiling(saving) else None
