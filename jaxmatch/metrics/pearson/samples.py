"""What the encoders of signals and audio share."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmatch.data.sources import Source
from jaxmatch.errors import InputError
from jaxmatch.kinds.encoder import Encoder

_LONGEST_STREAM_QUERY = 2**25
"""Stream samples, over all channels: a quarter of the longest block, whose overlap is two
queries."""


@dataclasses.dataclass(frozen=True)
class SampleEncoder(Encoder):
    """Encodes samples frame by frame.

    Attributes:
        frame: The frame's length, a power of two.
        is_complex: Whether any record is.
    """

    frame: int = 512
    is_complex: bool = False

    kind = "signal"
    threshold_name = "min_score"
    default_threshold = 0.7
    """A copy in noise as strong as itself correlates at `sqrt(1 / 2)`, just above this."""

    default_exclusion = 1 / 8
    """A peak's sidelobes within this give no hits of their own, but copies that overlap by less
    than seven eighths do."""

    takes_complex = True

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex64 if self.is_complex else np.float32)


def channels_of(data: Any) -> int:
    """1 for `(n,)` data."""
    shape: tuple[int, ...] = getattr(data, "shape", ())
    return shape[1] if len(shape) > 1 else 1


def check_same_channels(sources: Sequence[Source]) -> None:
    """Raise unless all the records have as many channels."""
    counts = sorted({channels_of(source.data) for source in sources})
    if len(counts) > 1:
        raise InputError(f"the records must have as many channels each, not {counts}")


def check_stream_query(query_length: int, channels: int, unit: str) -> None:
    """Raise if no block could hold queries of this length."""
    if query_length * channels > _LONGEST_STREAM_QUERY:
        raise InputError(
            f"with {channels} channels, query_length must be at most "
            f"{_LONGEST_STREAM_QUERY // channels:,} {unit}; longer queries still work"
        )


def is_complex_data(sources: Sequence[Source]) -> bool:
    """Whether any record is complex."""
    return any(np.dtype(source.data.dtype).kind == "c" for source in sources)
