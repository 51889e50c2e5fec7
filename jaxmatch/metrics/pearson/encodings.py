"""The two ways in which a tile of a signal's samples becomes the stream that is sketched.

Both work on short *frames*, so that a spike or a change of level spoils only the frames that hold
it. Each is a `tiling.Encoding`, which documents the members that they share.
"""

import dataclasses

from jaxmatch.backend.arrays import Array
from jaxmatch.backend.platforms import Platform
from jaxmatch.metrics.pearson import normalising, whitening


@dataclasses.dataclass(frozen=True)
class Normalising:
    """Brings each frame to zero mean and unit power, in each of `channels` interleaved channels.

    `frame` is the frame's length, in samples of one channel.
    """

    frame: int
    channels: int

    tile_factor = 1

    @property
    def step(self) -> int:
        return self.frame * self.channels

    @property
    def margins(self) -> tuple[int, int]:
        return 0, 0

    def __call__(self, samples: Array, platform: Platform) -> Array:
        """Return the stream of a tile, as long as the tile."""
        frames = normalising.frames_of(samples, self.frame, self.channels)
        # The quick way branches to the careful one for awkward frames, so it needs cheap branches.
        if platform.has_cheap_branches:
            return normalising.interleaved(normalising.normalise_quickly(frames))
        return normalising.interleaved(normalising.normalise(frames))


@dataclasses.dataclass(frozen=True)
class Whitening:
    """Divides each overlapping frame of `frame` samples by its own smoothed spectrum."""

    frame: int

    tile_factor = 1

    @property
    def step(self) -> int:
        return self.frame

    @property
    def margins(self) -> tuple[int, int]:
        return whitening.margins(self.frame, self.frame)

    def __call__(self, samples: Array, platform: Platform) -> Array:
        """Return the stream of a tile that is given with its margins. The result lacks them."""
        cells = whitening.analyse(samples, self.frame)
        return whitening.synthesise(cells.white, self.frame, len(samples) - sum(self.margins))
