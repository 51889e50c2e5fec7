"""Query time when the query is the square root of the data: python benchmarks/scaling.py"""

import numpy as np
from absl import flags
from common import RandomStream, header, median_time, random_signs, row, run

import jaxmatch as jm

SEED = flags.DEFINE_integer("seed", 0, "Chooses the data.")
BITS, COPIES = range(24, 35, 2), 4


def main(_):
    rng, times = np.random.default_rng(SEED.value), []
    header("N", "M", "Sketch bytes", "Search")
    for bits in BITS:
        query = random_signs(rng, 2 ** (bits // 2))
        data = RandomStream(SEED.value, 2**bits, query, COPIES)
        index = jm.Index.build(data, len(query))
        hits = index.search(query)
        assert (hits.positions.tolist(), hits.dense_fraction) == (data.places.tolist(), 0)
        times.append(median_time(lambda index=index, query=query: index.search(query), 21))
        row(f"2^{bits}", f"{len(query):,}", f"{index.nbytes:,}", f"{1000 * times[-1]:.1f} ms")
    print(f"\nLeast-squares log-log slope: {np.polyfit(BITS, np.log2(times), 1)[0]:.2f}")


if __name__ == "__main__":
    run(main)
