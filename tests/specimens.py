"""Three small records of each kind, and a query that occurs in the first and the last.

The stored indexes in `indexes/` were made from these, so the data must never change: it comes from
SHAKE, and not from a generator that NumPy may revise. To store those of a new format version:

    python tests/specimens.py tests/indexes/VERSION

With a second folder, it instead indexes the files there that `file_specimens.py` made. An index
records where its files were, so give it a copy of `file_indexes/` in a neutral place:

    python tests/specimens.py /srv/specimens/VERSION /srv/specimens/1
"""

import hashlib
import sys
from pathlib import Path
from typing import Any, NamedTuple

import file_specimens
import numpy as np

import jaxmatch as jm

KINDS = ("symbols", "dna", "signal", "iq", "audio")
LATER_KINDS = ("channels", "vectors", "spectrogram")


class Collection(NamedTuple):
    records: dict[str, np.ndarray]
    query: np.ndarray
    options: dict[str, Any]
    places = (("a", 1000), ("c", 20_000))

    def index(self, names="abc"):
        records = {name: self.records[name] for name in names}
        return jm.Index.build(records, len(self.query), **self.options)

    def lived_in(self):
        """An index of the same records, after additions, removals and a compaction."""
        index = self.index("ab")
        index.remove("b")
        index.compact()
        index.add(self.records["a"], "removed")
        for name in "bc":
            index.add(self.records[name], name)
        index.remove("removed")
        return index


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
        "channels": (np.stack([wave, wave[::-1], np.roll(wave, 999)], 1), 8000, {"min_score": 0.9}),
        "audio": (wave + np.roll(wave, 1), 16_000, {"sample_rate": 8000, "min_score": 0.9}),
        "vectors": (
            np.stack([np.roll(wave + np.roll(wave, 1), 9973 * n) + 50 for n in range(8)], 1),
            1000,
            {"kind": "vectors", "min_score": 0.9},
        ),
        "spectrogram": (wave, 16_000, {"kind": "spectrogram", "sample_rate": 3125}),
    }[kind]
    records = dict(zip("abc", np.split(values[:110_000].copy(), [40_000, 60_000]), strict=True))
    for name, start in Collection.places:
        records[name][start : start + size] = values[-size:]
    return Collection(records, values[-size:], options)


def of_files(folder):
    for name, specimen in file_specimens.specimens().items():
        paths = [folder / name / file for file in specimen.files]
        options = {**specimen.options, "kind": "symbols" if name == "bytes" else None}
        yield name, jm.Index.from_files(paths, specimen.query_length, **options)


if __name__ == "__main__":
    of_arrays = ((kind, collection(kind).lived_in()) for kind in (*KINDS, *LATER_KINDS))
    for name, index in of_files(Path(sys.argv[2])) if sys.argv[2:] else of_arrays:
        index.save(Path(sys.argv[1], name))
        Path(sys.argv[1], name, "jaxmatch.lock").unlink(missing_ok=True)
