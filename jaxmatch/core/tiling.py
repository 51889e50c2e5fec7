"""Encodings that turn raw samples into the stream that is sketched, a tile at a time.

A tile stays in the cache from its encoding to its folding, so the stream is never written out. On
CPU, a temporary as large as a block would cost more in page faults than all the arithmetic.
"""

import dataclasses

from jaxmatch.core import normalising, whitening
from jaxmatch.core.whitening import Array

_TILE_SAMPLES = 2**15
"""Samples in a tile: 128 KiB of float32, so that it and its temporaries stay in a CPU's cache.
Smaller tiles mean more loop steps. benchmarks/float_speed.py times a build."""


@dataclasses.dataclass(frozen=True)
class Normalising:
    """Normalises frames of `frame` samples in each of `channels` interleaved channels."""

    frame: int
    channels: int

    @property
    def tile(self) -> int:
        """Stream samples in a tile."""
        return max(_TILE_SAMPLES // (self.frame * self.channels), 1) * self.frame * self.channels

    @property
    def margins(self) -> tuple[int, int]:
        """The raw samples needed before and after a tile."""
        return 0, 0

    def __call__(self, samples: Array) -> Array:
        """The stream of a JAX tile."""
        from jax import lax

        frames = normalising.frames_of(samples, self.frame, self.channels)
        plain, is_right = normalising.normalise_plainly(frames)
        return normalising.interleaved(
            lax.cond(is_right, lambda: plain, lambda: normalising.normalise(frames))
        )


@dataclasses.dataclass(frozen=True)
class Whitening:
    """Whitens frames of `frame` samples."""

    frame: int

    @property
    def tile(self) -> int:
        """Stream samples in a tile."""
        return max(_TILE_SAMPLES // self.frame, 1) * self.frame

    @property
    def margins(self) -> tuple[int, int]:
        """The raw samples needed before and after a tile."""
        return whitening.margins(self.frame, self.tile)

    def __call__(self, samples: Array) -> Array:
        """The stream of a JAX tile, given with its margins."""
        from jax import lax

        cells = whitening.analyse(samples, self.frame, lax.stop_gradient)
        return whitening.synthesise(cells.white, self.frame, self.tile)


@dataclasses.dataclass(frozen=True)
class Signs:
    """Leaves int8 values of -1, 0 and 1 as they are."""

    tile = 2 * _TILE_SAMPLES
    margins = (0, 0)

    def __call__(self, samples: Array) -> Array:
        return samples


Encoding = Normalising | Whitening | Signs


def raw_length(encoding: Encoding, length: int) -> int:
    """The raw samples, margins included, whose whole tiles hold `length` of the stream."""
    return -(-length // encoding.tile) * encoding.tile + sum(encoding.margins)
