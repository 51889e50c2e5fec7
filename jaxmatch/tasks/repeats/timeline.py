"""Lay all the records on one axis, so that a position in any of them is one number, a place.

    place = the record's origin + position in the record / the record's samples per place

A place is one sample, except in sound: its records may differ in sample rate, so there it is one
sample at the nominal rate. The records lie in order, with a gap after each.

A pause is a run of equal samples, such as silence. It matches any other, so it is cut from the ends
of a repeat.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmatch.data.sources import read
from jaxmatch.frontends.inputs import InputType
from jaxmatch.index.sources import Entry

_GAP_IN_MIN_LENGTHS = 4
"""The gap between two records, as a multiple of `min_length`, so that no tolerance reaches from one
to the next."""

_FIRST_READ_SAMPLES = 256
"""Samples that are read at first to find where a pause ends. Each further read is longer."""

_MAX_READ_SAMPLES = 2**20
"""The most samples that are read at once for that."""

_MIN_PAUSE_SAMPLES = 32
"""The fewest equal samples that count as a pause. Random bits give as many once in 2e9."""


class RecordStretch(NamedTuple):
    """A half-open range of a record's own samples. `record` is its number in the index."""

    record: int
    start: int
    stop: int


class Timeline:
    """Converts between places and the records' own samples.

    Args:
        entries: The records.
        takes: Their type of data, which gives each one's samples per place.
        min_length: The shortest repeat to find, in places.
    """

    def __init__(self, entries: list[Entry], takes: InputType, min_length: int) -> None:
        self.entries = entries
        self.min_length = min_length
        self._samples_per_place = [takes.samples_per_unit(entry.sample_rate) for entry in entries]
        self._gap = _GAP_IN_MIN_LENGTHS * min_length
        lengths = (
            math.ceil(entry.length / scale)
            for entry, scale in zip(entries, self._samples_per_place, strict=True)
        )
        self._origins = np.cumsum([0, *(length + self._gap for length in lengths)])

    def place(self, record: int, position: float | np.ndarray) -> float:
        """Return the place of a position in a record. An array of positions gives an array."""
        origin = int(self._origins[record])
        return origin + position / self._samples_per_place[record]  # type: ignore[return-value]

    def samples(self, record: int, length: float) -> int:
        """Convert a length in places to a record's own samples, rounding up."""
        return math.ceil(length * self._samples_per_place[record])

    def span(self, stretch: RecordStretch) -> tuple[float, float]:
        """Return the places at which a stretch starts and stops."""
        return self.place(stretch.record, stretch.start), self.place(stretch.record, stretch.stop)

    def stretch(self, start: float, stop: float) -> RecordStretch:
        """Return the part of a range of places that lies in the record nearest to its start."""
        record = int(self._origins.searchsorted(start + self._gap / 2, "right")) - 1
        origin, scale = self._origins[record], self._samples_per_place[record]
        length = self.entries[record].length
        ends = (min(max(round((end - origin) * scale), 0), length) for end in (start, stop))
        return RecordStretch(record, *ends)

    def tiles(self, length: int) -> Iterator[RecordStretch]:
        """Yield the fewest stretches of `length` places, such that every repeat holds a whole one.

        They come in order. Records that were removed from the index have none.
        """
        for record, entry in enumerate(self.entries):
            if entry.removed:
                continue
            size = self.samples(record, length)
            stride = max(self.samples(record, self.min_length) - size, 1)
            for start in range(0, entry.length - size + 1, stride):
                yield RecordStretch(record, start, start + size)

    def without_pauses(self, start: float, stop: float) -> tuple[float, float]:
        """Return a range of places, less the silence or other pause at each end."""
        record, first, end = self.stretch(start, stop)
        data = self.entries[record].data
        first += _pause_length(data, first, end)
        end -= _pause_length(data, end, first)
        return self.span(RecordStretch(record, first, end))


def change_positions(samples: np.ndarray) -> np.ndarray:
    """Return the int64 indices of the samples that differ from the one before.

    `samples` is `(n,)` or `(n, channels)`. Missing samples, which are NaN, equal each other.
    """
    later, earlier = samples[1:], samples[:-1]
    differs = later != earlier
    if samples.dtype.kind in "fc" and np.isnan(samples).any():
        differs &= ~(np.isnan(later) & np.isnan(earlier))
    return np.flatnonzero(differs if differs.ndim == 1 else differs.any(axis=1)) + 1


def _pause_length(data: np.ndarray, edge: int, limit: int) -> int:
    """Return how many equal samples lie from `edge` towards `limit`, or 0 if too few for a pause.

    `limit` may lie on either side of `edge`. Ever longer parts are read, until the data changes.
    """
    direction = 1 if limit > edge else -1
    length = abs(limit - edge)
    offset = 0
    count = _FIRST_READ_SAMPLES
    while offset + 1 < length:
        ends = edge + direction * offset, edge + direction * min(offset + count, length)
        changes = change_positions(read(data, *sorted(ends))[::direction])
        if len(changes):
            length = offset + int(changes[0])
            break
        offset += count - 1  # Reads overlap by a sample, so that a change between two is seen.
        count = min(4 * count, _MAX_READ_SAMPLES)
    return length if length >= _MIN_PAUSE_SAMPLES else 0
