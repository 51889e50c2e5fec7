"""Three small records of each kind, and a query that occurs in the first and the last.

The stored indexes in `indexes/` were made from these, so the data must never change: it comes from
SHAKE, and not from a generator that NumPy may revise. To store those of a new format version:

    python tests/specimens.py tests/indexes/VERSION
"""

import hashlib
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxmatch as jm

KINDS = ("symbols", "dna", "signal", "iq", "audio")


class Collection(NamedTuple):
    records: dict[str, np.ndarray]
    query: np.ndarray
    options: dict[str, Any]
    places = (("a", 1000), ("c", 20_000))

    def index(self, names="abc"):
        records = {name: self.records[name] for name in names}
        return jm.Index.build(records, len(self.query), **self.options)


def collection(kind):
    noise = np.frombuffer(hashlib.shake_256(kind.encode()).digest(200_000), np.uint8)
    wave = noise.astype(np.int16) - 128
    values, size, options = {
        "symbols": (noise, 4096, {"mismatch_rate": 0.1}),
        "dna": (
            np.frombuffer(b"ACGT", np.uint8)[noise % 4],
            4096,
            {"kind": "dna", "mismatch_rate": 0.1},
        ),
        "signal": (wave + np.roll(wave, 1), 8000, {"min_score": 0.9}),
        "iq": ((wave + 1j * wave[::-1]).astype(np.complex64), 8000, {"min_score": 0.9}),
        "audio": (wave + np.roll(wave, 1), 16_000, {"sample_rate": 8000, "min_score": 0.9}),
    }[kind]
    records = dict(zip("abc", np.split(values[:110_000].copy(), [40_000, 60_000]), strict=True))
    for name, start in Collection.places:
        records[name][start : start + size] = values[-size:]
    return Collection(records, values[-size:], options)


if __name__ == "__main__":
    for kind in KINDS:
        collection(kind).index().save(Path(sys.argv[1], kind))
        Path(sys.argv[1], kind, "jaxmatch.lock").unlink(missing_ok=True)
