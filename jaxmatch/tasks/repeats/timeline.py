"""All the records on one axis, so that a place in any of them is one number."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.data.sources import read
from jaxmatch.frontends.inputs import InputType
from jaxmatch.index.sources import Entry

_LENGTHS_APART = 4
"""Least lengths between two records, so that no tolerance reaches from one to the next."""

_FIRST_LOOK, _LONGEST_LOOK = 256, 2**20
"""Samples that are read at first to find where a constant run ends, and the most read at once."""

_SHORTEST_PAUSE = 32
"""Equal samples from which a run at a stretch's end is cut off. Bits give that once in 4e9."""


class RecordStretch(NamedTuple):
    """A half-open range of a record's own samples. `record` is its number in the index."""

    record: int
    start: int
    stop: int


class Timeline:
    """Places count samples; for sound, at the nominal rate, since its records differ in theirs.

    Args:
        entries: The records.
        takes: Their type of data.
        min_length: That of a repeat, in places.
    """

    def __init__(self, entries: list[Entry], takes: InputType, min_length: int) -> None:
        self.entries, self.min_length = entries, min_length
        self._scales = [takes.samples_per_unit(entry.sample_rate) for entry in entries]
        self._gap = _LENGTHS_APART * min_length
        lengths = (math.ceil(e.length / s) for e, s in zip(entries, self._scales, strict=True))
        self._origins = np.cumsum([0, *(length + self._gap for length in lengths)])

    def place(self, record: int, position: float | np.ndarray) -> float:
        """Where one or more of a record's own positions lie."""
        return int(self._origins[record]) + position / self._scales[record]  # type: ignore[return-value]

    def samples(self, record: int, length: float) -> int:
        """A length in places, as a record's own samples."""
        return math.ceil(length * self._scales[record])

    def span(self, stretch: RecordStretch) -> tuple[float, float]:
        return self.place(stretch.record, stretch.start), self.place(stretch.record, stretch.stop)

    def stretch(self, start: float, stop: float) -> RecordStretch:
        """The part of a range of places that lies in its record."""
        record = int(self._origins.searchsorted(start + self._gap / 2, "right")) - 1
        origin, scale, entry = self._origins[record], self._scales[record], self.entries[record]
        ends = (min(max(round((end - origin) * scale), 0), entry.length) for end in (start, stop))
        return RecordStretch(record, *ends)

    def tiles(self, length: int) -> Iterator[RecordStretch]:
        """The fewest stretches of this length, such that every repeat holds a whole one."""
        for record, entry in enumerate(self.entries):
            size = self.samples(record, length)
            stride = max(self.samples(record, self.min_length) - size, 1)
            starts = () if entry.removed else range(0, entry.length - size + 1, stride)
            yield from (RecordStretch(record, start, start + size) for start in starts)

    def without_pauses(self, start: float, stop: float) -> tuple[float, float]:
        """A range of places, less the silence or other constant run at each end."""
        record, first, last = self.stretch(start, stop)
        data = self.entries[record].data
        first += _pause(data, first, last)
        return self.span(RecordStretch(record, first, last - _pause(data, last, first)))


def changes(samples: np.ndarray) -> np.ndarray:
    """int64 `(n,)`: the samples of `(m, ...)` that differ from the one before. Gaps are alike."""
    later, earlier = samples[1:], samples[:-1]
    differs = later != earlier
    if samples.dtype.kind in "fc" and np.isnan(samples).any():
        differs &= ~(np.isnan(later) & np.isnan(earlier))
    return np.flatnonzero(differs if differs.ndim == 1 else differs.any(axis=1)) + 1


def _pause(data: np.ndarray, here: int, limit: int) -> int:
    """The length of the constant run that goes from `here` towards `limit`, or 0 if it is short."""
    direction, room, done, count = 1 if limit > here else -1, abs(limit - here), 0, _FIRST_LOOK
    while done + 1 < room:
        ends = here + direction * done, here + direction * min(done + count, room)
        if len(found := changes(read(data, *sorted(ends))[::direction])):
            room = done + int(found[0])
        done, count = done + count - 1, min(4 * count, _LONGEST_LOOK)
    return room * (room >= _SHORTEST_PAUSE)
