"""The paper's whole experiment, on a generated stream: python benchmarks/trillion.py"""

import numpy as np
from absl import flags
from common import RandomStream, header, peak_memory, random_signs, row, run, timed
from trials import Count

import jaxmatch as jm

DIGITS = flags.DEFINE_integer("digits", 12, "The data has 10^digits symbols.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the data.")
QUERY_LENGTH, SYMBOLS_A_COPY = 10**5, 10**6


def main(_):
    length, query = 10**DIGITS.value, random_signs(np.random.default_rng(SEED.value), QUERY_LENGTH)
    data = RandomStream(SEED.value, length, query, length // SYMBOLS_A_COPY)
    index, seconds = timed(lambda: jm.Index.build(data, QUERY_LENGTH))
    print(f"{length:,} symbols generated and sketched in {seconds:,.0f} s")
    print(f"Sketch {index.nbytes:,} bytes, gain {index.sample_gain:.0f}\n", flush=True)
    header("Search", "Copies", "Missed", "False hits", "Complete", "Blocks scanned", "Time")
    for name, verify in (("Sketch alone", False), ("Verified", True)):
        hits, seconds = timed(lambda verify=verify: index.search(query, verify=verify))
        count = Count()
        count.add(data.places, hits.positions)
        state = hits.complete, f"{hits.dense_fraction:.4%}"
        row(name, f"{count.copies:,}", count.missed, count.false, *state, f"{seconds:,.1f} s")
        if hits.reason:
            print(hits.reason, flush=True)
    absent = random_signs(np.random.default_rng(SEED.value + 1), QUERY_LENGTH)
    hits, seconds = timed(lambda: index.search(absent))
    row(
        "An absent query",
        0,
        0,
        len(hits),
        hits.complete,
        f"{hits.dense_fraction:.4%}",
        f"{seconds:,.1f} s",
    )
    print(f"\nPeak memory {peak_memory() / 1e9:.2f} GB")


if __name__ == "__main__":
    run(main)
