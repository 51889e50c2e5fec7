"""Encodings that turn raw samples into the stream that is sketched, a tile at a time.

A tile stays in the cache from its encoding to its folding, so the stream is never written out. On
CPU, a temporary as large as a block would cost more in page faults than all the arithmetic.
"""

import dataclasses

from jaxmatch.backend import arrays
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.platforms import Platform
from jaxmatch.core import vectors
from jaxmatch.metrics.pearson import normalising, whitening


@dataclasses.dataclass(frozen=True)
class Normalising:
    """Normalises frames of `frame` samples in each of `channels` interleaved channels."""

    frame: int
    channels: int

    @property
    def step(self) -> int:
        """The stream samples that a tile must be a multiple of."""
        return self.frame * self.channels

    @property
    def margins(self) -> tuple[int, int]:
        """The raw samples needed before and after a tile."""
        return 0, 0

    def __call__(self, samples: Array, platform: Platform) -> Array:
        """The stream of a tile."""
        frames = normalising.frames_of(samples, self.frame, self.channels)
        if not platform.has_cheap_branches:
            return normalising.interleaved(normalising.normalise(frames))
        return normalising.interleaved(normalising.normalise_quickly(frames))


@dataclasses.dataclass(frozen=True)
class Whitening:
    """Whitens frames of `frame` samples."""

    frame: int

    @property
    def step(self) -> int:
        return self.frame

    @property
    def margins(self) -> tuple[int, int]:
        return whitening.margins(self.frame, self.frame)

    def __call__(self, samples: Array, platform: Platform) -> Array:
        """The stream of a tile, given with its margins."""
        cells = whitening.analyse(samples, self.frame)
        return whitening.synthesise(cells.white, self.frame, len(samples) - sum(self.margins))


@dataclasses.dataclass(frozen=True)
class Signs:
    """Leaves int8 values of -1, 0 and 1 as they are."""

    step = 1
    margins = (0, 0)

    def __call__(self, samples: Array, platform: Platform) -> Array:
        return samples


@dataclasses.dataclass(frozen=True)
class UnitRows:
    """Brings rows of `channels` numbers to length 1, and subtracts a `vectors.mean_row`."""

    channels: int
    mean: str
    margins = (0, 0)

    @property
    def step(self) -> int:
        return self.channels

    def __call__(self, samples: Array, platform: Platform) -> Array:
        scale = vectors.unit_rows_quickly if platform.has_cheap_branches else vectors.unit_rows
        return vectors.centred_stream(scale(samples.reshape(-1, self.channels)), self.mean)


Encoding = Normalising | Whitening | Signs | UnitRows


@dataclasses.dataclass(frozen=True)
class Tiling:
    """An encoding of `length` samples of a stream, in tiles that suit a platform."""

    encoding: Encoding
    length: int
    platform: Platform

    @property
    def tile(self) -> int:
        """Stream samples in a tile. Signs take a quarter of a float's room, and their sums half."""
        samples = self.platform.tile_samples * (2 if isinstance(self.encoding, Signs) else 1)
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
