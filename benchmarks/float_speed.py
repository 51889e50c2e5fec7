"""Float signals beside dense peers: build, search and scan. python benchmarks/float_speed.py"""

import numpy as np
import scipy.signal
from absl import flags
from common import locating, peak_memory, random_places, run, timed
from peers import Race

import jaxmatch as jm

BITS = flags.DEFINE_integer("bits", 28, "The data has 2^bits samples.")
COPIES = flags.DEFINE_integer("copies", 4, "Copies to plant, at a correlation of 0.8.")
ROUNDS = flags.DEFINE_integer("rounds", 2, "Turns of the peers, with ours between them.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the data.")
QUERY_LENGTH, COLOURS = 100_000, {"white": 0.0, "AR(1), 0.95": 0.95}


def noise(rng, count, coefficient):
    """float32 AR(1) noise, made in pieces so that making it sets no memory record."""
    values, state = np.empty(count, np.float32), np.zeros(1)
    for start in range(0, count, 2**20):
        white = rng.standard_normal(len(values[start : start + 2**20]), np.float32)
        values[start : start + 2**20], state = scipy.signal.lfilter(
            [1], [1, -coefficient], white, zi=state
        )
    return values


def measure(rng, name, coefficient):
    data, query = noise(rng, 2**BITS.value, coefficient), noise(rng, QUERY_LENGTH, coefficient)
    places = random_places(rng, len(data), QUERY_LENGTH, COPIES.value).tolist()
    for place in places:
        data[place : place + QUERY_LENGTH] *= 0.6
        data[place : place + QUERY_LENGTH] += 0.8 * query
    before = peak_memory()
    index, first_build = timed(lambda: jm.Index.build(data, QUERY_LENGTH, min_score=0.7))
    extra = peak_memory() - before - index.nbytes
    hits, first_search = timed(lambda: index.search(query))
    assert (hits.positions.tolist(), hits.verified, hits.dense_fraction) == (places, True, 0), hits
    print(f"{name}: gain {index.sample_gain:.0f}")
    if not coefficient:  # It comes first, so the peak is its own.
        print(f"Peak memory of the first build beyond input and sketch: {extra / 1e6:.0f} MB")
    race = Race(data, query, with_matched_filter=True)
    race.note("First build and search", first_build + first_search)
    starts = rng.integers(len(data) - QUERY_LENGTH, size=16)
    queries = [data[start : start + QUERY_LENGTH] for start in starts]
    queries += [noise(rng, QUERY_LENGTH, coefficient) for _ in range(48)]
    assert not any(hits.dense_fraction for hits in index.search_many(queries))
    locate = locating(index, queries[0])
    for _ in range(ROUNDS.value):
        race.time("Build", lambda: jm.Index.build(data, QUERY_LENGTH, min_score=0.7), 2)
        race.time("Search, 1 copy", lambda: index.search(queries[0]), 21)
        race.time("`jit(locate)`, 1 copy", locate, 21)
        race.time("Each of 64 queries, 16 with a hit", lambda: index.search_many(queries), 3, 64)
        race.time(f"Search, {COPIES.value} copies", lambda: index.search(query), 11)
        scanned, seconds = timed(lambda: index.search(query, scan=True))
        assert scanned.positions.tolist() == places
        race.note("`scan=True`", seconds)
        race.time_peers()
    race.print()


def main(_):
    rng = np.random.default_rng(SEED.value)
    for name, coefficient in COLOURS.items():
        measure(rng, name, coefficient)


if __name__ == "__main__":
    run(main)
