"""A scan that first rules out what it can: by a cheap bound, and by the best matches so far.

A metric may give a query a `PruningKernel`, which bounds the scores in ranges of the data for a
fraction of a scan's cost. Only the ranges whose bounds reach the threshold are then scanned.

If only the best few matches are wanted, the ranges with the highest bounds are scanned first. The
matches found there set a score to beat, which rules out more. The bounds are exact, so the result
is that of a full scan, but for the choice among matches whose scores differ only by rounding.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxmatch.backend.runner import Runner
from jaxmatch.engine import costs
from jaxmatch.engine.scan import RecordRange, ScoreToBeat, Work, bounded_ranges, joined, scan
from jaxmatch.index.sources import Entry
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.metrics.prepared import Found

_RANGES_IN_FIRST_ROUND = 32
"""The ranges with the highest bounds, which are scanned first to set a score to beat. Each costs
about as much as 30,000 samples in a row, and in real series more raise the score very little."""


OnPruned = Callable[[int, list[RecordRange], list[RecordRange]], None]
"""Takes a pattern's place in the work, its ranges that were pruned, and what was left to scan."""


def pruned_scan(
    runner: Runner,
    entries: Sequence[Entry],
    work: Work,
    score_to_beat: ScoreToBeat | None = None,
    on_pruned: OnPruned | None = None,
) -> Iterator[tuple[int, int, Found]]:
    """Yield what `scan.scan` would, in any order, but for matches below their `score_to_beat`."""
    to_prune: list[tuple[Pattern, list[RecordRange]]] = []
    to_scan: list[tuple[Pattern, list[RecordRange]]] = []
    for pattern, ranges in work:
        to_prune.append((pattern, []))
        to_scan.append((pattern, []))
        for span in ranges:
            rate = entries[span.number].sample_rate
            is_pruned = costs.repays_pruning(pattern, span.stop - span.start, rate)
            (to_prune if is_pruned else to_scan)[-1][1].append(span)
    yield from scan(runner, entries, to_scan, score_to_beat)
    if not any(ranges for _, ranges in to_prune):
        return

    left = bounded_ranges(runner, entries, to_prune, lambda pattern: pattern.prepared.pruner)
    scanned: list[list[RecordRange]] = [[] for _ in work]
    first_count = _RANGES_IN_FIRST_ROUND if score_to_beat else 0
    for ranks in slice(first_count), slice(first_count, None):
        this_round = []
        for member, ((pattern, _), (spans, bounds)) in enumerate(zip(work, left, strict=True)):
            chosen = np.argsort(-bounds, kind="stable")[ranks]
            if score_to_beat:
                chosen = chosen[bounds[chosen] >= score_to_beat(member)]
            ranges = as_ranges(spans[chosen], pattern, entries)
            this_round.append((pattern, ranges))
            scanned[member] += ranges
        yield from scan(runner, entries, this_round, score_to_beat)
    for member, (_, ranges) in enumerate(to_prune):
        if on_pruned and ranges:
            on_pruned(member, ranges, scanned[member])


def as_ranges(spans: np.ndarray, pattern: Pattern, entries: Sequence[Entry]) -> list[RecordRange]:
    """Return int64 `(n, 3)` records, starts and stops as ranges, with near ones joined."""
    if not len(spans):
        return []
    # There may be very many, so those that follow on from each other are joined in NumPy first.
    records, starts, stops = spans[np.lexsort(spans.T[::-1])].T
    is_break = (records[1:] != records[:-1]) | (starts[1:] != stops[:-1])
    firsts = np.flatnonzero(np.append(True, is_break))
    lasts = np.flatnonzero(np.append(is_break, True))
    rows = np.column_stack([records[firsts], starts[firsts], stops[lasts]])
    ranges = [RecordRange(*row) for row in rows.tolist()]

    # Each range that is scanned alone costs a query's length more, and a call's overhead.
    def overhead(number: int) -> int:
        return 2 * pattern.window(entries[number].sample_rate) + costs.CALL_OVERHEAD_SAMPLES

    return joined(ranges, overhead)
