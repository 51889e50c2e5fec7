"""Whether a one-off search should sketch its data or just scan it, from rough costs in seconds.

Only their ratios matter, and those vary less between machines than the costs do.
"""

from typing import NamedTuple

from jaxmatch.core import budget
from jaxmatch.engine.costs import COMPILING, SCREENING_A_REAL
from jaxmatch.index.settings import Settings
from jaxmatch.kinds.encoder import Encoder

_MOST_REALS_A_SAMPLE = 0.5
"""A larger sketch makes so many bins loud by chance that its search is no faster than a scan,
as `benchmarks/short_queries.py` shows."""


class QueryCost(NamedTuple):
    """One query: its length as `Settings.query_length` counts, and the seconds to scan a sample."""

    length: int
    scan_cost: float


def planned_length(length: int) -> int:
    """`length` rounded down to two binary digits, so that like queries share compiled code."""
    step = 1 << max(length.bit_length() - 2, 0)
    return length // step * step


def best_length(
    tasks: list[QueryCost], samples: int, encoder: Encoder, threshold: float
) -> int | None:
    """The query length to sketch for, or None to scan for all. Shorter queries are scanned.

    Compiling is always counted, though an earlier call may have done it. A scan can find more than
    a sketch promises, so the choice must depend on this call alone.
    """
    score = encoder.rough_score(threshold)

    def cost(length: int) -> float:
        reals = budget.reals_needed(1, length, score, Settings.miss_rate)
        if reals > _MOST_REALS_A_SAMPLE:
            return float("inf")
        each = (t.scan_cost if t.length < length else reals * SCREENING_A_REAL for t in tasks)
        return samples * (encoder.build_cost + sum(each))

    length = min({planned_length(task.length) for task in tasks}, key=cost)
    saving = samples * sum(task.scan_cost for task in tasks) - cost(length)
    return length if saving > COMPILING else None
