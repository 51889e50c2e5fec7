"""Recall and speed on real files, as bytes: python benchmarks/text.py FOLDER --pattern '*.py'"""

from pathlib import Path

import numpy as np
from absl import flags
from common import header, row, run, timed
from peers import Race

import jaxmatch as jm

PATTERN = flags.DEFINE_string("pattern", "*.py", "The files to join.")
MEGABYTES = flags.DEFINE_integer("megabytes", 40, "The most data to take.")
QUERIES = flags.DEFINE_integer("queries", 500, "Queries for each kind of change.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the queries.")
LENGTH, RATE = 20_000, 0.1
CHANGED = int(RATE * LENGTH)


def main(argv):
    rng = np.random.default_rng(SEED.value)
    paths = sorted(path for path in Path(argv[1]).rglob(PATTERN.value) if path.is_file())
    data = np.frombuffer(b"".join(path.read_bytes() for path in paths), np.uint8)
    data = data[: MEGABYTES.value * 10**6]
    index = jm.Index.build(data, LENGTH, RATE)
    print(f"{len(data):,} bytes, index {index.nbytes:,} bytes, gain {index.sample_gain:.0f}\n")
    changes = {
        "at random": lambda: rng.choice(LENGTH, CHANGED, replace=False),
        "evenly spaced": lambda: np.arange(0, LENGTH, LENGTH // CHANGED),
        "in one burst": lambda: rng.integers(LENGTH - CHANGED) + np.arange(CHANGED),
    }
    hashed = rng.choice(np.int8([-1, 1]), 256)[data]
    race = Race(hashed, hashed[:LENGTH])
    header("Changes", "Sketch alone", "Verified", "Blocks scanned")
    for name, choose in changes.items():
        results = []
        for start in rng.integers(len(data) - LENGTH, size=QUERIES.value):
            query = data[start : start + LENGTH].copy()
            query[choose()] += rng.integers(1, 256, CHANGED, np.uint8)
            hits, seconds = timed(lambda query=query: index.search(query))
            alone = index.search(query, verify=False)
            results.append(
                (start in alone.positions, start in hits.positions, hits.dense_fraction, seconds)
            )
        table = np.array(results, float)
        counts = [f"{total:.0f} of {len(table)}" for total in table[:, :2].sum(axis=0)]
        row(name, *counts, f"{table[:, 2].mean():.2%}")
        race.note("Search", *table[:, 3])
        race.time_peers()
    print()
    race.print()


if __name__ == "__main__":
    run(main)
