"""Rows for random queries, of which there should be none: python benchmarks/align_false_rows.py"""

import numpy as np
import scipy.signal
from absl import flags
from common import header, row, run

import jaxmatch as jm

QUERIES = flags.DEFINE_integer("queries", 500, "Queries of each kind.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the data and the queries.")
LENGTH, PIECE = 2_000_000, 8000


def kinds(rng):
    """For each kind, a maker of `n` random samples, and the index's options."""
    bases = np.frombuffer(b"ACGT", np.uint8)
    return {
        "bits": (lambda n: rng.integers(0, 2, n, np.uint8), {"mismatch_rate": 0.1}),
        "bytes": (rng.bytes, {"mismatch_rate": 0.1}),
        "DNA": (lambda n: rng.choice(bases, n), {"mismatch_rate": 0.1, "kind": "dna"}),
        "real signal": (lambda n: scipy.signal.lfilter([1], [1, -0.9], rng.standard_normal(n)), {}),
        "complex signal": (lambda n: rng.standard_normal(2 * n).view(complex), {}),
    }


def main(argv):
    header("Kind", "Queries with a row", "Sketch alone")
    for name, (make, options) in kinds(np.random.default_rng(SEED.value)).items():
        index, counts = jm.Index.build(make(LENGTH), PIECE, **options), np.zeros(2, int)
        for _ in range(QUERIES.value):
            query = make(PIECE)
            counts += [len(index.align(query, verify=verify)) > 0 for verify in (True, False)]
        row(name, *(f"{count} of {QUERIES.value}" for count in counts))


if __name__ == "__main__":
    run(main)
