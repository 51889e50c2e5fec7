"""Encodings that turn raw samples into the stream that is sketched, a tile at a time.

A tile stays in the cache from its encoding to its folding, so the stream is never written out. On
CPU, a temporary as large as a block would cost more in page faults than all the arithmetic.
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
        """The raw values that are needed before and after a tile."""

    @property
    def tile_factor(self) -> int:
        """How many times longer than a tile of float32 its tiles can be, and stay in the cache."""

    def __call__(self, samples: Array, platform: Platform) -> Array:
        """Return the stream of a tile that is given with its margins."""


@dataclasses.dataclass(frozen=True)
class Tiling:
    """An encoding of `length` samples of a stream, in tiles that suit a platform."""

    encoding: Encoding
    length: int
    platform: Platform

    @property
    def tile(self) -> int:
        """The values of the stream in one tile."""
        samples = self.platform.tile_samples * self.encoding.tile_factor
        step = self.encoding.step
        return max(min(samples // step, -(-self.length // step)), 1) * step

    @property
    def tiles(self) -> int:
        return -(-self.length // self.tile)

    @property
    def raw_length(self) -> int:
        """The raw samples that all the tiles take, margins included."""
        return self.tiles * self.tile + sum(self.encoding.margins)

    def stream_at(self, raw: Array, start: Array) -> Array:
        """The `(tile,)` stream that begins at `start`, from `(raw_length,)` samples."""
        samples = arrays.cut(raw, start, self.tile + sum(self.encoding.margins))
        return self.encoding(samples, self.platform)
