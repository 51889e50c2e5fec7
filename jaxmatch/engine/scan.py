"""The scan driver: it compares patterns with the data, in ranges of the records.

It cuts the ranges into steps that fit in memory, batches the patterns that can share a step, reads
each step's data once, and spreads the steps over threads. Only the scoring is the metric's own.
"""

import collections
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmatch import threads
from jaxmatch.backend.runner import NUMPY, Runner
from jaxmatch.data.sources import Passage, read_padded
from jaxmatch.index.sources import Entry
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.metrics.prepared import Found, WindowKernel, Windows
from jaxmatch.progress import tracked

_MIN_THREADED_SECONDS = 0.002
"""The estimated time below which handing the work to threads would cost as much as it saves."""

_MIN_SHARED_WINDOWS = 2**10
"""A range with fewer windows is scanned by itself, since it has little work to share."""

MAX_BATCH = 32
"""Patterns in one step. More would share only a little more, and hold all their matches at once."""


class RecordRange(NamedTuple):
    """A record's number, and a half-open range of its own samples at which matches may begin."""

    number: int
    start: int
    stop: int


Work = Sequence[tuple[Pattern, Sequence[RecordRange]]]
"""Patterns of one fitted metric, each with the ranges to scan for it."""


ScoreToBeat = Callable[[int], float]
"""Takes a pattern's place in the work. Returns the score below which its matches are not wanted."""

KernelOf = Callable[[Pattern, Entry], WindowKernel]
"""Returns what compares a pattern with a record."""


class _Step(NamedTuple):
    """One call of a kernel.

    Attributes:
        record: The record's number.
        runner: Where the call runs.
        members: The place of each pattern in the `Work`.
        batch: The windows of each pattern.
    """

    record: int
    runner: Runner
    members: Sequence[int]
    batch: Sequence[Windows]


def scan(
    runner: Runner, entries: Sequence[Entry], work: Work, score_to_beat: ScoreToBeat | None = None
) -> Iterator[tuple[int, int, Found]]:
    """Yield all the true matches in some ranges, a step at a time.

    Args:
        runner: Where to work, on data whose type allows it. Other data is scanned in NumPy.
        entries: The records that the ranges' numbers count.
        work: The patterns and their ranges. Starts at which no match can begin are ignored.
        score_to_beat: If given, it is asked before each step, and weaker matches may be left out.

    Yields:
        A pattern's place in `work`, a record's number, and matches in that record's own samples.
    """

    def exact_kernel(pattern: Pattern, entry: Entry) -> WindowKernel:
        return pattern.prepared.kernel(entry.sample_rate)

    for member, record, found in _run_steps(runner, entries, work, exact_kernel, score_to_beat):
        positions = _in_samples(found.positions, work[member][0], entries[record])
        yield member, record, found._replace(positions=positions)


def bounded_ranges(
    runner: Runner, entries: Sequence[Entry], work: Work, pruner_of: Callable[[Pattern], Any]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Run each pattern's `PruningKernel` over its ranges, and return what is left of them.

    Returns:
        For each pattern, int64 `(n, 3)` rows like a `RecordRange`, and their `(n,)` bounds.
    """
    spans = [[np.empty((0, 3), np.int64)] for _ in work]
    bounds = [[np.empty(0)] for _ in work]
    for member, record, left in _run_steps(runner, entries, work, lambda each, _: pruner_of(each)):
        pattern, entry = work[member][0], entries[record]
        starts = _in_samples(left.starts, pattern, entry)
        stops = _in_samples(left.stops - 1, pattern, entry) + 1
        spans[member].append(np.column_stack([np.full(len(starts), record), starts, stops]))
        bounds[member].append(left.bounds)
    return list(zip(map(np.concatenate, spans), map(np.concatenate, bounds), strict=True))


def _run_steps(
    runner: Runner,
    entries: Sequence[Entry],
    work: Work,
    kernel_of: KernelOf,
    score_to_beat: ScoreToBeat | None = None,
) -> Iterator[tuple[int, int, Any]]:
    """Yield a pattern's place in `work`, a record's number and a kernel's result, step by step."""
    steps = list(_steps(runner, entries, work, kernel_of))
    if not steps:
        return
    is_threaded = (
        len(steps) > 1
        and seconds_to_scan(entries, work) >= _MIN_THREADED_SECONDS
        and all(entries[step.record].is_thread_safe for step in steps)
    )

    def run(step: _Step) -> Sequence[Any]:
        return _run(step, work[step.members[0]][0], entries[step.record])

    def with_scores_to_beat(step: _Step) -> _Step:
        if score_to_beat is None:
            return step
        pairs = zip(step.members, step.batch, strict=True)
        return step._replace(batch=[each._replace(to_beat=score_to_beat(n)) for n, each in pairs])

    # Steps are drawn in this thread, only a few ahead of the results, so the scores are fresh.
    jobs = map(with_scores_to_beat, steps)
    outputs = threads.map_ahead(run, jobs, threads.worker_count() if is_threaded else 0)
    for results, step in zip(tracked(outputs, "verifying", len(steps)), steps, strict=True):
        for member, result in zip(step.members, results, strict=True):
            yield member, step.record, result


def _in_samples(elements: np.ndarray, pattern: Pattern, entry: Entry) -> np.ndarray:
    """Return the positions of a front end's elements, in the record's own samples."""
    scale = pattern.kind.front_end.step(entry.sample_rate)
    return elements if scale == 1 else np.rint(elements * scale).astype(np.int64)


def seconds_to_scan(entries: Sequence[Entry], work: Work) -> float:
    """Return roughly how long a scan would take, if no pattern shared any of it."""
    seconds = 0.0
    for pattern, ranges in work:
        for number, start, stop in ranges:
            window = pattern.window(entries[number].sample_rate)
            channels = max(pattern.prepared.stream_length // window, 1)
            seconds += pattern.scan_cost * (stop - start + window) * channels
    return seconds


def joined(ranges: list[RecordRange], window: Callable[[int], int] | None) -> list[RecordRange]:
    """Return the ranges in order, with those that touch or overlap made one.

    If `window` gives the query's length in each record, ranges within half of that are joined too.
    Scanning a signal takes a transform as long as the query, which near ranges can then share.
    """
    result: list[RecordRange] = []
    for span in sorted(span for span in ranges if span.start < span.stop):
        gap = window(span.number) // 2 if window else 0
        if result and result[-1].number == span.number and span.start <= result[-1].stop + gap:
            result[-1] = result[-1]._replace(stop=max(result[-1].stop, span.stop))
        else:
            result.append(span)
    return result


def _steps(
    runner: Runner, entries: Sequence[Entry], work: Work, kernel_of: KernelOf
) -> Iterator[_Step]:
    """Cut the work into steps. Patterns share a step if it starts at one place and suits both."""
    shared: dict[tuple[int, int, Runner, Hashable], list[tuple[int, Windows]]]
    shared = collections.defaultdict(list)
    for member, (pattern, ranges) in enumerate(work):
        for span in ranges:
            entry = entries[span.number]
            whole = _windows_in(span, pattern, entry, kernel_of(pattern, entry))
            own_runner = _runner_for(runner, pattern, entry, whole)
            size = whole.kernel.max_windows(own_runner)
            for start in range(whole.start, whole.stop, size):
                windows = whole._replace(start=start, stop=min(start + size, whole.stop))
                if whole.stop - whole.start < _MIN_SHARED_WINDOWS:
                    yield _Step(span.number, own_runner, [member], [windows])
                else:
                    key = span.number, start, own_runner, whole.kernel.key
                    shared[key].append((member, windows))
    # In the data's order, so that a file is read from start to end.
    for (number, _, own_runner, _), pairs in sorted(shared.items(), key=lambda item: item[0][:2]):
        for first in range(0, len(pairs), MAX_BATCH):
            members, batch = zip(*pairs[first : first + MAX_BATCH], strict=True)
            yield _Step(number, own_runner, members, batch)


def _windows_in(span: RecordRange, pattern: Pattern, entry: Entry, kernel: WindowKernel) -> Windows:
    """Return the windows that begin in a range of a record, counted in the front end's elements."""
    step = pattern.kind.front_end.step(entry.sample_rate)
    low, high = pattern.valid_starts(entry.length, entry.sample_rate)
    limits = _first_element_from(low, step), _first_element_from(high, step)
    start = max(_first_element_from(span.start, step), limits[0])
    stop = min(_first_element_from(span.stop, step), limits[1])
    return Windows(kernel, start, stop, limits)


def _first_element_from(position: int, step: float) -> int:
    """Return the first element that lies at or after a sample. Element i is at round(i * step)."""
    element = math.ceil((position - 0.5) / step)
    return element + (round(element * step) < position)


def _runner_for(runner: Runner, pattern: Pattern, entry: Entry, windows: Windows) -> Runner:
    """Return `runner`, or NumPy if a device could not hold the data or the query exactly."""
    if not runner.compiles:
        return runner
    dtype = np.dtype(pattern.kind.converted(entry).data.dtype)
    return runner if windows.kernel.fits_a_device and pattern.metric.suits_device(dtype) else NUMPY


def _run(step: _Step, pattern: Pattern, entry: Entry) -> Sequence[Any]:
    """Read one step's data, and return each pattern's result. `pattern` is any one of them."""
    first = step.batch[0]
    data = pattern.kind.converted(entry).data
    start = first.start - first.kernel.neighbours
    stop = max(windows.stop + windows.kernel.width - 1 for windows in step.batch)
    stop += first.kernel.neighbours
    if first.limits[0] < 0:
        # A match may overhang the record, whose surroundings count as a gap.
        samples = read_padded(data, start, stop, np.result_type(data.dtype, np.float32))
        passage = Passage(samples, start)
    else:
        passage = Passage.of(step.runner, data, start, stop)
    return first.kernel.scan(step.runner, passage, step.batch)
