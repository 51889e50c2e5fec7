"""Scanning many short records as if they were one long one.

Each call of a kernel has an overhead, as great as scanning some tens of thousands of samples. So
short records are laid end to end in a *bundle*, which is scanned to learn which of them may hold a
match. Only those are then scanned alone, so the matches are the same as with no bundle.

A bundle has windows that straddle two records. They may give false leads, which cost only time. But
a match must also beat its neighbours, and a straddling window may beat a record's first or last
one. The scores then rise from there to some peak of the bundle. That peak either touches the
record, or lies beyond records that have matches of their own. So whenever a record has a match, its
neighbours in the bundle are scanned too.
"""

import bisect
import collections
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np

from jaxmatch.data.sources import DeviceArray, read
from jaxmatch.engine.costs import CALL_OVERHEAD_SAMPLES
from jaxmatch.engine.scan import RecordRange, Work
from jaxmatch.index.sources import Entry
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.metrics.prepared import Found

_MIN_RECORDS_PER_BUNDLE = 16
"""The fewest records in a bundle.

A match costs three more scans: its record and both neighbours.
"""

Scanner = Callable[[Sequence[Entry], Work], Iterator[tuple[int, int, Found]]]
"""`scan.scan`, or something like it, with its runner chosen."""


class _Bundle:
    """Records of one dtype, width and rate, end to end, as data that is read when it is sliced.

    Attributes:
        numbers: The records' numbers.
        starts: int64 `(records + 1,)`: where each begins, and where the last ends.
    """

    def __init__(self, entries: Sequence[Entry], numbers: Sequence[int]) -> None:
        members = [entries[number] for number in numbers]
        self._parts = [entry.data for entry in members]
        self.numbers = numbers
        self.starts = np.cumsum([0, *(entry.length for entry in members)])
        self.dtype = self._parts[0].dtype
        self.is_thread_safe = all(entry.is_thread_safe for entry in members)
        self.entry = Entry("", len(self), members[0].sample_rate, array=self)

    def __len__(self) -> int:
        return int(self.starts[-1])

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, _ = span.indices(len(self))
        first, last = self.members_at(np.array([start, stop - 1]))
        parts = [read(part, 0, len(part)) for part in self._parts[first : last + 1]]
        origin = int(self.starts[first])
        return np.concatenate(parts)[start - origin : stop - origin]

    def members_at(self, positions: np.ndarray) -> list[int]:
        """Return the place in `numbers` of the record that holds each position."""
        return list(np.searchsorted(self.starts, positions, "right") - 1)


def bundled_scan(
    scan: Scanner, scan_bundles: Scanner, entries: Sequence[Entry], work: Work
) -> Iterator[tuple[int, int, Found]]:
    """Yield what `scan(entries, work)` would, in any order.

    `scan_bundles` is used on the bundles. It must yield every match, while `scan` may leave out
    those that are not wanted.
    """
    bundles: dict[tuple[int, ...], _Bundle] = {}
    uses: list[tuple[int, _Bundle]] = []  # A pattern's place in `work`, and one of its bundles.
    unbundled = []
    for member, (pattern, ranges) in enumerate(work):
        groups = _groups_to_bundle(pattern, ranges, entries)
        for numbers in groups:
            if numbers not in bundles:
                bundles[numbers] = _Bundle(entries, numbers)
            uses.append((member, bundles[numbers]))
        taken = {number for numbers in groups for number in numbers}
        unbundled.append((pattern, [span for span in ranges if span.number not in taken]))
    yield from scan(entries, unbundled)
    if uses:
        yield from _scan_suspects(scan_bundles, entries, work, uses)


def _scan_suspects(
    scan: Scanner, entries: Sequence[Entry], work: Work, uses: list[tuple[int, _Bundle]]
) -> Iterator[tuple[int, int, Found]]:
    """Scan the bundles, and yield the matches of the records that this shows may have some."""
    patterns = [work[member][0] for member, _ in uses]
    bundles = list(dict.fromkeys(bundle for _, bundle in uses))
    whole_bundles = [
        (pattern, [RecordRange(bundles.index(bundle), 0, len(bundle))])
        for pattern, (_, bundle) in zip(patterns, uses, strict=True)
    ]
    # For each use, places in its bundle: the records to scan next, and those already scanned.
    suspects: list[set[int]] = [set() for _ in uses]
    done: list[set[int]] = [set() for _ in uses]
    for use, _, found in scan([bundle.entry for bundle in bundles], whole_bundles):
        bundle = uses[use][1]
        lasts = found.positions + patterns[use].window(bundle.entry.sample_rate) - 1
        suspects[use].update(bundle.members_at(found.positions), bundle.members_at(lasts))

    while any(suspects):
        this_round = []
        for use, (_, bundle) in enumerate(uses):
            numbers = (bundle.numbers[place] for place in sorted(suspects[use]))
            this_round.append(
                (patterns[use], [RecordRange(n, 0, entries[n].length) for n in numbers])
            )
            done[use] |= suspects[use]
            suspects[use] = set()
        for use, number, found in scan(entries, this_round):
            member, bundle = uses[use]
            if len(found.positions):
                place = bisect.bisect_left(bundle.numbers, number)
                neighbours = range(max(place - 1, 0), min(place + 2, len(bundle.numbers)))
                suspects[use].update(set(neighbours) - done[use])
                yield member, number, found


def _groups_to_bundle(
    pattern: Pattern, ranges: Sequence[RecordRange], entries: Sequence[Entry]
) -> list[tuple[int, ...]]:
    """Return the sorted numbers of the records in each bundle that is worth making for a pattern.

    A record must be short, be on the host, and be scanned whole, with no match that overhangs it.
    """
    if len(ranges) < _MIN_RECORDS_PER_BUNDLE:
        return []
    # A front end that converts a record could let its neighbours show in the result.
    example = entries[ranges[0].number]
    if pattern.kind.converted(example).data is not example.data:
        return []
    longest = CALL_OVERHEAD_SAMPLES // pattern.metric.channels
    window_at = functools.cache(pattern.window)
    by_form: dict[Hashable, list[int]] = collections.defaultdict(list)
    for number, start, stop in ranges:
        entry = entries[number]
        is_whole = start == 0 and stop == entry.length - window_at(entry.sample_rate) + 1
        if is_whole and entry.length <= longest:
            data = entry.data
            if not isinstance(data, DeviceArray):
                row_shape = getattr(data, "shape", ())[1:]
                by_form[data.dtype, row_shape, entry.sample_rate].append(number)
    return [
        tuple(sorted(numbers))
        for numbers in by_form.values()
        if len(numbers) >= _MIN_RECORDS_PER_BUNDLE
    ]
