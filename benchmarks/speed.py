"""Build and search times beside dense peers, and memory: python benchmarks/speed.py"""

import numpy as np
import stringzilla
from absl import flags
from common import (
    correlation_time,
    header,
    median_time,
    peak_memory,
    plant,
    random_signs,
    row,
    run,
    timed,
)

import jaxmatch as jm

BITS = flags.DEFINE_integer("bits", 30, "The data has 2^bits symbols.")
TIMES = flags.DEFINE_integer("times", 10, "Also time this many times as much data; 1 for none.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the data.")
QUERY_LENGTH, COPIES = 100_000, 16


def planted(rng, length, copies):
    data, query = random_signs(rng, length), random_signs(rng, QUERY_LENGTH)
    return data, query, plant(rng, data, query, copies).tolist()


def warm_times(data, query, places):
    """The median seconds to build and to search."""
    index = jm.Index.build(data, QUERY_LENGTH)
    hits = index.search(query)
    assert (hits.positions.tolist(), hits.verified, hits.dense_fraction) == (places, True, 0)
    search = median_time(lambda: index.search(query), 51)
    return median_time(lambda: jm.Index.build(data, QUERY_LENGTH), 5), search


def main(_):
    rng, length = np.random.default_rng(SEED.value), 2**BITS.value
    data, query, places = planted(rng, length, COPIES)
    before = peak_memory()
    index, cold_build = timed(lambda: jm.Index.build(data, QUERY_LENGTH))
    extra = peak_memory() - before - index.nbytes
    cold_search = timed(lambda: index.search(query))[1]
    build, search = warm_times(data, query, places)
    others = [random_signs(rng, QUERY_LENGTH) for _ in range(64)]
    batched = median_time(lambda: index.search_many(others), 3) / len(others)
    print(f"N = 2^{BITS.value}, sketch {index.nbytes:,} bytes, gain {index.sample_gain:.0f}")
    print(f"Peak memory of the first build beyond input and sketch: {extra / 1e6:.0f} MB\n")

    haystack, needle = stringzilla.Str(rng.bytes(length)), rng.bytes(QUERY_LENGTH)
    scan = median_time(lambda: haystack.find(needle), 11)
    dense = correlation_time(data, query)
    header("Step", "Time", "oaconvolve over this", "StringZilla over this")
    for name, seconds in {
        "`oaconvolve`": dense,
        "StringZilla `find`": scan,
        "Build, first call": cold_build,
        "Build": build,
        "Search, first call": cold_search,
        f"Search, {COPIES} copies": search,
        "`search_many`, each of 64 absent queries": batched,
    }.items():
        row(name, f"{1000 * seconds:,.1f} ms", f"{dense / seconds:,.1f}", f"{scan / seconds:.2f}")

    if TIMES.value > 1:
        larger = warm_times(*planted(rng, TIMES.value * length, TIMES.value * COPIES))
        growth = f"build {larger[0] / build:.1f} times as long, search {larger[1] / search:.1f}"
        print(f"\nWith {TIMES.value} times the data and copies: {growth}")


if __name__ == "__main__":
    run(main)
