"""A scan that first rules out what it can: by a cheap bound, and by the best matches so far.

A metric may give a query a `PruningKernel`, which bounds the scores in ranges of the data for a
fraction of a scan's cost. Only the ranges whose bounds reach the threshold are then scanned.

If only the best few matches are wanted, the ranges with the highest bounds are scanned first. The
matches found there set a score to beat, which rules out more. The bounds are exact, so the result
is always that of a full scan.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxmatch.backend.runner import Runner
from jaxmatch.engine.scan import RecordRange, Work, bounded_ranges, joined, scan
from jaxmatch.index.sources import Entry
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.metrics.prepared import Found

_MIN_PRUNED_WINDOWS = 2**15
"""The fewest windows in a range that is pruned. Fewer are scanned in a call's overhead."""

_MIN_PRUNED_QUERY_LENGTHS = 2
"""The same, in query lengths. Scanning whatever is left costs at least one of those."""

_RANGES_IN_FIRST_ROUND = 32
"""Ranges that are scanned before there is a score to beat. Each round then takes twice as many, so
there are few rounds, and at most half of the work is done with too low a score."""

ScoreToBeat = Callable[[int], float]
"""Takes a pattern's place in the work. Returns the score below which its matches are not wanted."""


def pruned_scan(
    runner: Runner, entries: Sequence[Entry], work: Work, score_to_beat: ScoreToBeat | None = None
) -> Iterator[tuple[int, int, Found]]:
    """Yield what `scan.scan` would, in any order, but for matches below their `score_to_beat`.

    That is asked for between rounds, when all the matches so far have been yielded.
    """
    to_prune: list[tuple[Pattern, list[RecordRange]]] = []
    to_scan: list[tuple[Pattern, list[RecordRange]]] = []
    for pattern, ranges in work:
        to_prune.append((pattern, []))
        to_scan.append((pattern, []))
        for span in ranges:
            chosen = to_prune if _repays_pruning(pattern, entries[span.number], span) else to_scan
            chosen[-1][1].append(span)
    yield from scan(runner, entries, to_scan)
    if not any(ranges for _, ranges in to_prune):
        return

    left = bounded_ranges(runner, entries, to_prune, lambda pattern: pattern.prepared.pruner)
    count = _RANGES_IN_FIRST_ROUND if score_to_beat else max(len(bounds) for _, bounds in left)
    while any(len(bounds) for _, bounds in left):
        this_round = []
        for member, (spans, bounds) in enumerate(left):
            best_first = np.argsort(-bounds, kind="stable")
            if score_to_beat and len(bounds):
                best_first = best_first[bounds[best_first] >= score_to_beat(member)]
            pattern = work[member][0]
            this_round.append((pattern, as_ranges(spans[best_first[:count]], pattern, entries)))
            left[member] = spans[best_first[count:]], bounds[best_first[count:]]
        yield from scan(runner, entries, this_round)
        count *= 2


def _repays_pruning(pattern: Pattern, entry: Entry, span: RecordRange) -> bool:
    """Return whether a range is long enough to prune, and the pattern has a way to do that."""
    windows = span.stop - span.start
    return (
        windows >= _MIN_PRUNED_WINDOWS
        and windows >= _MIN_PRUNED_QUERY_LENGTHS * pattern.window(entry.sample_rate)
        and pattern.prepared.pruner is not None
    )


def as_ranges(spans: np.ndarray, pattern: Pattern, entries: Sequence[Entry]) -> list[RecordRange]:
    """Return int64 `(n, 3)` records, starts and stops as ranges, with near ones joined."""
    ranges = [RecordRange(*span) for span in spans.tolist()]
    return joined(ranges, lambda number: pattern.window(entries[number].sample_rate))
