"""Float signals beside `oaconvolve`: build, search and scan. python benchmarks/float_speed.py"""

import numpy as np
import scipy.signal
from absl import flags
from common import correlate, header, median_time, peak_memory, random_places, row, run, timed

import jaxmatch as jm

BITS = flags.DEFINE_integer("bits", 28, "The data has 2^bits samples.")
COPIES = flags.DEFINE_integer("copies", 4, "Copies to plant, at a correlation of 0.8.")
REPEATS = flags.DEFINE_integer("repeats", 3, "Timings of each slow step.")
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


def measure(rng, coefficient):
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
    assert index.search(query, scan=True).positions.tolist() == places
    times = [
        first_build + first_search,
        median_time(lambda: jm.Index.build(data, QUERY_LENGTH, min_score=0.7), REPEATS.value),
        median_time(lambda: index.search(query), 21),
        median_time(lambda: index.search(query, scan=True), REPEATS.value),
    ]
    dense = median_time(lambda: correlate(data, query), REPEATS.value)
    cells = [f"{1000 * seconds:,.0f} ms, {dense / seconds:,.1f}x" for seconds in times]
    return extra, [f"{index.sample_gain:.0f}", f"{1000 * dense:,.0f} ms", *cells]


def main(_):
    rng, extras = np.random.default_rng(SEED.value), []
    header("Data", "Gain", "`oaconvolve`", "First build and search", "Build", "Search", "Scan")
    for name, coefficient in COLOURS.items():
        extra, cells = measure(rng, coefficient)
        extras.append(extra)
        row(name, *cells)
    print(f"\nPeak memory of the first build beyond input and sketch: {extras[0] / 1e6:.0f} MB")


if __name__ == "__main__":
    run(main)
