"""The inputs of the frozen watchers, plans and exports in `stored/`.

`python tests/stored_specimens.py FOLDER [watchers] [core]` writes those sets with the installed
release. Do that only to add a new format: an existing specimen is never made again.
"""

import gzip
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxmatch as jm

RATE = 8000


def _noise(seed, *shape):
    """Values that no release of NumPy will change, since its legacy generator is frozen."""
    return np.random.RandomState(seed).standard_normal(shape).astype(np.float32)


def _symbols(seed, count, alphabet):
    return np.frombuffer(alphabet, np.uint8)[
        np.random.RandomState(seed).randint(len(alphabet), size=count)
    ]


def _sound(seed, count):
    levels = np.repeat(np.abs(_noise(seed + 1, count // 400)) + 0.1, 400)
    return np.int16(2000 * levels * _noise(seed, count))


WATCHED = {
    "symbols": (lambda: _symbols(0, 3000, bytes(range(256))), 300, {"mismatch_rate": 0.1}),
    "text": (
        lambda: "".join(map(chr, 0x3B1 + _symbols(1, 3000, bytes(range(20))).astype(int))),
        300,
        {},
    ),
    "dna": (lambda: _symbols(2, 3000, b"ACGT"), 300, {"kind": "dna"}),
    "signal": (lambda: _noise(3, 3000, 2), 300, {"either_sign": True}),
    "audio": (lambda: _sound(4, 20_000), 2000, {"sample_rate": RATE, "max_delay": "1s"}),
    "vectors": (lambda: _noise(6, 400, 8), 40, {"kind": "vectors"}),
    "spectrogram": (lambda: _sound(7, 40_000), 4000, {"kind": "spectrogram", "sample_rate": RATE}),
    "sketched": (lambda: _symbols(9, 160_000, b"\0\1"), 16_000, {"mismatch_rate": 0.15}),
}
"""For each specimen: what makes its stream, the length of a query, and the watcher's options."""


def watched(name):
    """A specimen's stream, where it was pickled, each query's place, and its options.

    At that point one hit has been given, one may be waiting for a better neighbour, one has not
    been sought yet, and one has only begun.
    """
    make, length, options = WATCHED[name]
    stream = make()
    split = 5 * length + length // 10
    starts = [0, 53 * length // 20, 4 * length, 4 * length + length // 2, 8 * length]
    if name == "sketched":
        starts += [number * length for number in (1, 2, 3, 6, 7, 9)]
    places = {f"at {start}": slice(start, start + length) for start in starts}
    return stream, split, places, options


def exported_inputs(kind):
    """The data, the query's place and the index's options, for the export of `locate`."""
    if kind == "symbols":
        return (
            _symbols(10, 30_000, bytes(range(256))),
            slice(12_345, 14_393),
            {"mismatch_rate": 0.1},
        )
    return _noise(11, 30_000), slice(12_345, 14_393), {}


def made_plan():
    return jm.make_plan(30_000, 2048, min_score=0.7)


def write_watchers(folder):
    given = {}
    for name in WATCHED:
        stream, split, places, options = watched(name)
        watcher = jm.Watcher({key: stream[place] for key, place in places.items()}, **options)
        given[name] = [row.query for row in watcher.feed(stream[:split])]
        (folder / f"watcher_{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(watcher)))
    (folder / "given.txt").write_text("".join(f"{n}: {', '.join(given[n])}\n" for n in given))


def write_core(folder):
    (folder / "plan.json").write_text(made_plan().to_json())
    np.save(
        folder / "sketch.npy", jm.sketch(made_plan(), exported_inputs("signal")[0]).coefficients
    )
    for kind in "symbols", "signal":
        data, place, options = exported_inputs(kind)
        frozen = jm.Index.build(data, 2048, **options).freeze()
        exported = jax.export.export(jax.jit(jm.locate))(frozen, data[place])
        (folder / f"locate_{kind}.export.gz").write_bytes(gzip.compress(exported.serialize()))


if __name__ == "__main__":
    destination = Path(sys.argv[1])
    destination.mkdir(parents=True)
    for part in sys.argv[2:]:
        {"watchers": write_watchers, "core": write_core}[part](destination)
