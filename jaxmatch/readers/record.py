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
            `(n, channels)` for audio. DNA is uint8 ASCII letters.
        kind: "symbols", "dna", "signal" or "audio": what the data looks like.
        sample_rate: Samples a second, for audio.
        path: The file that it came from, if any.
    """

    name: str
    data: Any
    kind: str
    sample_rate: int | None = None
    path: Path | None = None
