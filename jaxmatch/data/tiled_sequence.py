"""Reading ranges of a long sequence, without paying twice for decoding and whitening them."""

import threading
from collections.abc import Callable

import numpy as np

_SAMPLES_KEPT = 2**21
"""Samples of tiles that one sequence caches: 8 MB of float32. With fewer, following a copy back and
forth would decode the same tiles again."""


class TiledSequence:
    """A sequence that is read in whole tiles, of which the latest are kept.

    Args:
        read: Gives the `(stop - start,)` values of a range within the sequence.
        length: The sequence's.
        tile: A tile's length.
        outside: The value of every position beyond the ends.
    """

    def __init__(
        self, read: Callable[[int, int], np.ndarray], length: int, tile: int, outside: int = 0
    ) -> None:
        self._read, self.length, self._tile, self._outside = read, length, tile, outside
        self._tiles: dict[int, np.ndarray] = {}
        self._start, self._values = 0, np.empty(0)
        self._lock = threading.Lock()

    def __call__(self, start: int, stop: int) -> np.ndarray:
        """The `(stop - start,)` values, not to be written to; `outside` beyond the ends."""
        low = min(max(start, 0), self.length - 1)
        high = max(min(stop, self.length), low + 1)
        with self._lock:
            if low < self._start or high > self._start + len(self._values):
                self._join(range(low // self._tile, -(-high // self._tile)))
            inside = self._values[low - self._start : high - self._start]
        if (low, high) == (start, stop):
            return inside
        values = np.full(stop - start, self._outside, inside.dtype)
        if start <= low and high <= stop:
            values[low - start : high - start] = inside
        return values

    def _join(self, numbers: range) -> None:
        """Lay these tiles end to end. Those that are missing come from one read."""
        if missing := [number for number in numbers if number not in self._tiles]:
            first, stop = missing[0] * self._tile, (missing[-1] + 1) * self._tile
            values = self._read(first, min(stop, self.length))
            for start in range(0, len(values), self._tile):
                self._tiles[(first + start) // self._tile] = values[start : start + self._tile]
        tiles = [self._tiles[number] for number in numbers]
        self._start = numbers[0] * self._tile
        self._values = np.concatenate(tiles) if len(tiles) > 1 else tiles[0]
        for number in list(self._tiles)[: -max(_SAMPLES_KEPT // self._tile, 1)]:
            del self._tiles[number]
