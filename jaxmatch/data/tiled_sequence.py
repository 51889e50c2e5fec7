"""Reading ranges of a long sequence, without paying twice for decoding and whitening them."""

import threading
from collections.abc import Callable

import numpy as np

_MAX_CACHED_SAMPLES = 2**21
"""Samples of tiles that one sequence caches: 8 MB of float32. With fewer, following a copy back and
forth would decode the same tiles again."""


class TiledSequence:
    """A sequence that is read in tiles of a fixed length, of which the latest read are cached.

    Call it with a range to get the values. Several threads may do so at once.

    Args:
        read: Gives the `(stop - start,)` values of a range within the sequence.
        length: The number of values in the sequence.
        tile: The number of values in a tile.
        outside: The value of every position beyond the ends.
    """

    def __init__(
        self, read: Callable[[int, int], np.ndarray], length: int, tile: int, outside: int = 0
    ) -> None:
        self._read = read
        self.length = length
        self._tile_length = tile
        self._outside = outside
        self._tiles: dict[int, np.ndarray] = {}  # By tile number, oldest first.
        # The tiles that were last needed, end to end, so that a nearby range is only a slice.
        self._joined = np.empty(0)
        self._joined_start = 0
        self._lock = threading.Lock()

    def __call__(self, start: int, stop: int) -> np.ndarray:
        """Return values `[start, stop)`, with `outside` beyond the ends. Do not write to them."""
        # At least one value is read, even for a range that is all outside, to learn the dtype.
        low = min(max(start, 0), self.length - 1)
        high = max(min(stop, self.length), low + 1)
        with self._lock:
            if low < self._joined_start or high > self._joined_start + len(self._joined):
                self._join_tiles(range(low // self._tile_length, -(-high // self._tile_length)))
            inside = self._joined[low - self._joined_start : high - self._joined_start]
        if (low, high) == (start, stop):
            return inside
        values = np.full(stop - start, self._outside, inside.dtype)
        if start <= low and high <= stop:
            values[low - start : high - start] = inside
        return values

    def _join_tiles(self, numbers: range) -> None:
        """Lay these tiles end to end in `_joined`, and drop the oldest from an overfull cache.

        The tiles that are not cached come from a single read.
        """
        size = self._tile_length
        if missing := [number for number in numbers if number not in self._tiles]:
            start, stop = missing[0] * size, (missing[-1] + 1) * size
            values = self._read(start, min(stop, self.length))
            for offset in range(0, len(values), size):
                self._tiles[(start + offset) // size] = values[offset : offset + size]
        tiles = [self._tiles[number] for number in numbers]
        self._joined_start = numbers[0] * size
        self._joined = np.concatenate(tiles) if len(tiles) > 1 else tiles[0]
        max_tiles = max(_MAX_CACHED_SAMPLES // size, 1)
        for number in list(self._tiles)[:-max_tiles]:
            del self._tiles[number]
