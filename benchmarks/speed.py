"""Build and search times beside dense peers, and memory: python benchmarks/speed.py"""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import stringzilla
from absl import flags
from common import locating, median_time, peak_memory, plant, random_signs, run, timed
from peers import Race

import jaxmatch as jm

BITS = flags.DEFINE_integer("bits", 30, "The data has 2^bits symbols.")
TIMES = flags.DEFINE_integer("times", 1, "Also time this many times as much data; 1 for none.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the data.")
ROUNDS = flags.DEFINE_integer("rounds", 2, "Turns of the peers, with ours between them.")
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


def transforms_time(index, length):
    """The floor of a search: the seconds to invert every block's screening stage, on all cores."""
    plan, cores, group = index.plan, len(os.sched_getaffinity(0)), 16
    blocks = length / (plan.length - 2 * QUERY_LENGTH)
    groups = math.ceil(blocks / cores / group)
    # Two blocks share the transform of their zero branches.
    spectra = jnp.ones((groups, group * plan.branches - group // 2, plan.stage_lengths[0]), "c8")
    program = jax.jit(lambda spectra: jax.lax.map(lambda s: jnp.fft.ifft(s)[:, 0], spectra))
    with ThreadPoolExecutor(cores) as pool:

        def on_all_cores():
            return list(pool.map(lambda s: jax.block_until_ready(program(s)), [spectra] * cores))

        return median_time(on_all_cores, 51) * blocks / (cores * groups * group)


def main(_):
    rng, length = np.random.default_rng(SEED.value), 2**BITS.value
    data, query, places = planted(rng, length, COPIES)
    before = peak_memory()
    index, cold_build = timed(lambda: jm.Index.build(data, QUERY_LENGTH))
    extra = peak_memory() - before - index.nbytes
    cold_search = timed(lambda: index.search(query))[1]
    assert index.search(query).positions.tolist() == places
    print(f"N = 2^{BITS.value}, sketch {index.nbytes:,} bytes, gain {index.sample_gain:.0f}")
    print(f"Peak memory of the first build beyond input and sketch: {extra / 1e6:.0f} MB\n")

    race = Race(data, query, with_matched_filter=True)
    assert race.stored.search(query, QUERY_LENGTH - 1).tolist() == places
    race.note("First build and search", cold_build + cold_search)
    starts = rng.integers(length - 10 * QUERY_LENGTH, size=16)
    queries = [data[start : start + QUERY_LENGTH] for start in starts]
    queries += [random_signs(rng, QUERY_LENGTH) for _ in range(48)]
    assert not any(hits.dense_fraction for hits in index.search_many(queries))
    locate = locating(index, queries[0])
    longer = data[starts[0] :][: 10 * QUERY_LENGTH]
    haystack, needle = stringzilla.Str(rng.bytes(length)), rng.bytes(QUERY_LENGTH)
    for _ in range(ROUNDS.value):
        race.time("Build", lambda: jm.Index.build(data, QUERY_LENGTH), 2)
        race.time("Search, 1 copy", lambda: index.search(queries[0]), 21)
        race.time("`jit(locate)`, 1 copy", locate, 21)
        race.time("Each of 64 queries, 16 with a hit", lambda: index.search_many(queries), 3, 64)
        race.time(f"Search, {COPIES} copies", lambda: index.search(query), 21)
        race.time("A query ten times as long", lambda: index.search(longer), 11)
        race.note("The screen's transforms alone", transforms_time(index, length))
        race.time("StringZilla, exact matches only", lambda: haystack.find(needle), 5)
        race.time_peers()
    race.print()

    if TIMES.value > 1:
        del race
        build, search = warm_times(data, query, places)
        larger = warm_times(*planted(rng, TIMES.value * length, TIMES.value * COPIES))
        growth = f"build {larger[0] / build:.1f} times as long, search {larger[1] / search:.1f}"
        print(f"With {TIMES.value} times the data and copies: {growth}")


if __name__ == "__main__":
    run(main)
