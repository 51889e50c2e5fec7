"""Comparing patterns with the data, in ranges of its records. Like ranges share the work."""

import collections
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

from jaxmatch import threads
from jaxmatch.backend.runner import Runner
from jaxmatch.index.sources import Entry
from jaxmatch.metrics.prepared import Found, Pattern, Wanted
from jaxmatch.progress import tracked

_THREADED_FROM_SECONDS = 0.002
"""Estimated seconds of scanning from which threads are used. Below that, handing out the work costs
about as much as it saves."""

_SHARED_FROM_WINDOWS = 2**10
"""Windows in the shortest range that is scanned in a bank. A shorter one has little to share."""

_LARGEST_BANK = 32
"""Patterns in one scan. More would share only a little more, and hold all their matches at once."""


class RecordRange(NamedTuple):
    """Where matches may begin in a record, in its own samples."""

    number: int
    start: int
    stop: int


class _Scan(NamedTuple):
    """One step: a record's number, and for each pattern in the bank, its number and its range."""

    record: int
    members: list[int]
    bank: list[Wanted]


def joined(ranges: list[RecordRange], window: Callable[[int], int] | None) -> list[RecordRange]:
    """`ranges` in order, and joined where that saves work.

    A signal's scan is a transform as long as its `window` in a record, so near ones may share it.
    """
    result: list[RecordRange] = []
    for span in sorted(span for span in ranges if span.start < span.stop):
        gap = window(span.number) // 2 if window else 0
        if result and result[-1].number == span.number and span.start <= result[-1].stop + gap:
            result[-1] = result[-1]._replace(stop=max(result[-1].stop, span.stop))
        else:
            result.append(span)
    return result


def seconds_to_scan(
    entries: Sequence[Entry], work: Sequence[tuple[Pattern, Sequence[RecordRange]]]
) -> float:
    """Roughly, if no pattern shared any of it."""
    return sum(
        pattern.scan_cost
        * (stop - start + (window := pattern.window(entries[number].sample_rate)))
        * max(pattern.stream_length // window, 1)  # Its channels.
        for pattern, ranges in work
        for number, start, stop in ranges
    )


def scan(
    runner: Runner, entries: Sequence[Entry], work: Sequence[tuple[Pattern, Sequence[RecordRange]]]
) -> Iterator[tuple[int, int, Found]]:
    """A pattern's place in `work`, a record's number, and some true matches; until all are done."""
    scans = list(_scans(runner, entries, work))
    is_threaded = len(scans) > 1 and seconds_to_scan(entries, work) >= _THREADED_FROM_SECONDS
    is_threaded = is_threaded and all(entries[step.record].is_thread_safe for step in scans)

    def run(step: _Scan) -> tuple[_Scan, list[Found]]:
        return step, step.bank[0].pattern.scan(runner, entries[step.record], step.bank)

    results = threads.map_ahead(run, scans, threads.worker_count() if is_threaded else 0)
    for step, all_found in tracked(results, "verifying", len(scans)):
        for member, found in zip(step.members, all_found, strict=True):
            yield member, step.record, found


def _scans(
    runner: Runner, entries: Sequence[Entry], work: Sequence[tuple[Pattern, Sequence[RecordRange]]]
) -> Iterator[_Scan]:
    """The ranges in steps that fit in memory. Those that start at one place share a step."""
    shared: dict[tuple[int, int, Hashable], list[tuple[int, Wanted]]] = collections.defaultdict(
        list
    )
    for member, (pattern, ranges) in enumerate(work):
        for number, start, stop in ranges:
            if stop - start < _SHARED_FROM_WINDOWS:
                yield _Scan(number, [member], [Wanted(pattern, start, stop)])
                continue
            step, key = (
                pattern.scan_step(runner, entries[number]),
                pattern.scan_key(entries[number]),
            )
            for first in range(start, stop, step):
                wanted = Wanted(pattern, first, min(first + step, stop))
                shared[number, first, key].append((member, wanted))
    for (number, _, _), pairs in sorted(shared.items(), key=lambda item: item[0][:2]):
        for first in range(0, len(pairs), _LARGEST_BANK):
            members, bank = zip(*pairs[first : first + _LARGEST_BANK], strict=True)
            yield _Scan(number, list(members), list(bank))
