"""The record: one named sequence that can be read by range."""

import dataclasses
from pathlib import Path
from typing import Any


@dataclasses.dataclass(frozen=True)
class Record:
    """One named sequence.

    Attributes:
        name: What hits call it.
        data: Has `len` and `dtype`, and `data[start:stop]` gives an array of shape `(n,)`, or
            `(n, channels)` for audio and signals. DNA is uint8 ASCII letters.
        kind: The kind of data that it was read as, such as "dna" or "audio".
        sample_rate: Samples a second, if the file states it.
        path: The file that it came from, if any.
        start_time: Of the first sample, in nanoseconds since 1970 UTC, if the file states it.
    """

    name: str
    data: Any
    kind: str
    sample_rate: float | None = None
    path: Path | None = None
    start_time: int | None = None
