"""Encoding a block's raw samples as the stream that is sketched, one tile at a time.

A *tile* is a stretch short enough to stay in the cache from its encoding to its folding into the
sketch, so the whole stream is never written out. On CPU, a temporary as large as a block would cost
more in page faults than all the arithmetic.
"""

import dataclasses
from typing import Protocol

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.platforms import Platform


class Encoding(Protocol):
    """A hashable, traceable step that turns one tile of raw values into the stream."""

    @property
    def step(self) -> int:
        """A tile's length must be a multiple of this."""

    @property
    def margins(self) -> tuple[int, int]:
        """The numbers of raw values that are needed before and after a tile, to encode it."""

    @property
    def tile_factor(self) -> int:
        """How many times longer than a tile of float32 its tiles can be, and stay in the cache."""

    def __call__(self, samples: Array, platform: Platform) -> Array:
        """Return the stream of a tile that is given with its margins."""


@dataclasses.dataclass(frozen=True)
class Tiling:
    """How `length` values of a stream are encoded, in tiles of a size that suits a platform."""

    encoding: Encoding
    length: int
    platform: Platform

    @property
    def tile(self) -> int:
        """The values in one tile: as many of the encoding's steps as fit and are needed."""
        step = self.encoding.step
        steps_that_fit = self.platform.tile_samples * self.encoding.tile_factor // step
        steps_needed = -(-self.length // step)
        return max(min(steps_that_fit, steps_needed), 1) * step

    @property
    def tiles(self) -> int:
        """The number of tiles. The last may reach past the stream's end."""
        return -(-self.length // self.tile)

    @property
    def raw_length(self) -> int:
        """The raw samples that all the tiles take, margins included."""
        return self.tiles * self.tile + sum(self.encoding.margins)

    def stream_at(self, raw: Array, start: Array) -> Array:
        """Encode the `(tile,)` values of the stream from `start`, given `(raw_length,)` samples."""
        samples = arrays.cut(raw, start, self.tile + sum(self.encoding.margins))
        return self.encoding(samples, self.platform)
