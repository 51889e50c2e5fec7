"""Whether a search should read a segment's sketch or just scan, from rough costs in seconds.

Only their ratios matter, and those vary less between machines than the costs do. The choice rests
on costs for each sample alone, so it is the same for any amount of data.
"""

import math
from typing import NamedTuple

from jaxmatch.core import budget
from jaxmatch.core.decimation import decimation
from jaxmatch.core.plan import bin_dimensions
from jaxmatch.index.segment import Segment
from jaxmatch.metrics.prepared import Pattern

PROBING_A_SAMPLE = 2.5e-8
"""Seconds that NumPy takes to make a probe and its sketch, for each sample of the query."""

A_PASS = 1e-3
"""Seconds that each query of a pass costs however small it and the data are."""

COMPILING = 2.0
"""Seconds to compile a build and a search: the first call's excess in `benchmarks/speed.py`."""

SCREENING_A_REAL = 2e-9
"""Seconds to screen every stage, for each real number of the sketch (benchmarks/speed.py)."""

_DECODING_A_REAL = 1e-8
"""The same to decode, where so many bins are loud by chance that the screen clears no block."""

_READING_SHARE = 0.2
"""The share of both that goes to unpacking and multiplying, which decimation does not lessen."""

_SCREENED_FROM_SIGMAS = 12.5
"""The height of the weakest match from which the screen clears most blocks."""

_SHARED_SCAN = 0.3
"""The share of a scan's cost that each query of a large bank pays: one transform of three."""


class SearchCosts(NamedTuple):
    """Seconds: from the sketch, and by a scan."""

    sketch: float
    scan: float

    @property
    def sketch_pays(self) -> bool:
        return self.sketch < self.scan


def of_search(
    segment: Segment, pattern: Pattern, score_ratio: float, bank_size: int
) -> SearchCosts:
    """What one pattern costs for each sample of the stream.

    Args:
        segment: What is searched.
        pattern: The query.
        score_ratio: About the height of its weakest match, over that of one which the index's own
            threshold allows.
        bank_size: The patterns that would share the scan.
    """
    plan, layout, encoder = segment.plan, segment.layout, segment.encoder
    dimensions = bin_dimensions(plan.branches, encoder.dtype.kind == "c")
    reals = dimensions * sum(plan.stage_lengths) / layout.hop
    pieces = -(-pattern.stream_length // layout.overlap)
    length = pattern.stream_length / pieces
    sigmas = plan.min_score / encoder.headroom * score_ratio * math.sqrt(min(reals, 1) * length)
    is_screened = sigmas >= max(_SCREENED_FROM_SIGMAS, budget.required_sigmas(plan.miss_rate))
    sketch = reals * (SCREENING_A_REAL + _DECODING_A_REAL * (not is_screened))
    sketch *= _READING_SHARE + (1 - _READING_SHARE) / decimation(plan)
    share = _SHARED_SCAN + (1 - _SHARED_SCAN) / bank_size if pattern.shares_scans else 1
    # Sound is scanned at the record's own rate.
    samples = max(encoder.samples_per_step(segment.stream.entries[0].sample_rate), 1)
    return SearchCosts(sketch * pattern.sought_pieces(pieces), share * samples * pattern.scan_cost)
