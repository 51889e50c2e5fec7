"""The two ways in which a tile of samples becomes a stream: see `tiling.Encoding`."""

import dataclasses

from jaxmatch.backend.arrays import Array
from jaxmatch.backend.platforms import Platform
from jaxmatch.metrics.pearson import normalising, whitening


@dataclasses.dataclass(frozen=True)
class Normalising:
    """Normalises frames of `frame` samples in each of `channels` interleaved channels."""

    frame: int
    channels: int

    tile_factor = 1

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

    tile_factor = 1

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
