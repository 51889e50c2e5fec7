"""Real, smooth series beside dense peers: python benchmarks/smooth.py FILE...

Each file is text with one series, and may be compressed. The series is enlarged with copies of
itself that run backwards, inverted and at other speeds. Each query is an excerpt of the original,
with noise of a tenth of its standard deviation. One query's answers are checked against a scan
with no outline.
"""

from unittest import mock

import numpy as np
from absl import flags
from common import run
from peers import Race

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.metrics.pearson import outline

BITS = flags.DEFINE_integer("bits", 25, "Each series is enlarged to 2^bits samples.")
LENGTHS = flags.DEFINE_list("lengths", "5000,10000", "Of the queries.")
QUERIES = flags.DEFINE_integer("queries", 7, "Of each length. Their median time counts.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the speeds and the queries.")
NOISE = 0.1


def enlarged(rng, series, length):
    """The float32 series, followed by altered copies of it up to this length."""
    parts, places = [series], np.arange(len(series))
    while sum(map(len, parts)) < length:
        speed = 2 ** rng.uniform(-0.5, 0.5)
        copy = np.interp(np.arange(0, len(series) - 1, speed), places, series)
        parts.append(rng.choice([-1, 1]) * copy[:: rng.choice([-1, 1])])
    return np.concatenate(parts, dtype=np.float32)[:length]


def excerpts(rng, series, length, count):
    """Noisy float32 queries from random places."""
    for start in rng.integers(len(series) - length, size=count):
        excerpt = series[start : start + length]
        yield np.float32(excerpt + NOISE * excerpt.std() * rng.standard_normal(length))


def measure(rng, data, queries):
    index = jm.Index.build(data, len(queries[0]), min_score=0.9)
    calls = {
        "Search at 0.9": lambda query: index.search(query),
        "`find` at 0.9": lambda query: jm.find(data, query, min_score=0.9),
        "The ten best above 0.5": lambda query: index.search(query, min_score=0.5, top_k=10),
    }
    checked = queries[rng.integers(len(queries))]
    with mock.patch.object(outline, "best_step", return_value=None):
        strict = index.search(checked, scan=True)
        best = index.search(checked, min_score=0.5, top_k=10, scan=True)
    for call, expected in zip(calls.values(), (strict, strict, best), strict=True):
        assert call(checked).positions.tolist() == expected.positions.tolist()

    race = Race(data, queries[0], with_oaconvolve=False)
    for query in queries:
        for step, call in calls.items():
            race.time(step, lambda call=call, query=query: call(query), 1)
        race.time_peers()
    race.print()


def main(arguments):
    rng = np.random.default_rng(SEED.value)
    for path in arguments[1:]:
        (record,) = readers.read_file(path, "signal")
        series = np.asarray(record.data[:], float)
        data = enlarged(rng, series, 2**BITS.value)
        for length in map(int, LENGTHS.value):
            print(f"{path}, M = {length:,}\n")
            measure(rng, data, list(excerpts(rng, series, length, QUERIES.value)))


if __name__ == "__main__":
    run(main)
