"""Where a sketch pays, by query length and mismatch rate: python benchmarks/break_even.py"""

import functools

import numpy as np
from absl import flags
from common import header, median_time, plant, random_signs, row, run, timed

import jaxmatch as jm
from jaxmatch.cli.dense_peer import DensePeer

SEED = flags.DEFINE_integer("seed", 0, "Chooses the data.")
LENGTH, COPIES = 2**28, 4


def main(_):
    rng = np.random.default_rng(SEED.value)
    header(
        "M",
        "Mismatch rate",
        "Gain",
        "Sketch over packed bits",
        "Search",
        "Stored spectra, each sample",
        "Search speed-up",
        "Build speed-up",
    )
    for size in (10**3, 10**4, 10**5, 10**6):
        peer = DensePeer(random_signs(rng, LENGTH), size, is_stored=True)
        for rate in (0, 0.1, 0.3):
            data, query = random_signs(rng, LENGTH), random_signs(rng, size)
            places = plant(rng, data, query, COPIES, rate)
            build = functools.partial(jm.Index.build, data, size, rate)
            index = build()
            assert index.search(query).positions.tolist() == places.tolist()
            search = median_time(functools.partial(index.search, query), 5)
            dense = min(timed(functools.partial(peer.search, query, size))[1] for _ in range(2))
            sizes = f"{index.sample_gain:,.1f}", f"{index.nbytes / (LENGTH / 8):.3g}"
            speedups = f"{dense / search:,.1f}", f"{dense / median_time(build, 3):.1f}"
            row(
                f"{size:,}",
                rate,
                *sizes,
                f"{1000 * search:,.1f} ms",
                f"{1e9 * dense / LENGTH:.1f} ns",
                *speedups,
            )


if __name__ == "__main__":
    run(main)
