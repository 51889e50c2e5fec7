"""Batches of short queries beside dense peers: python benchmarks/short_queries.py"""

import warnings

import numpy as np
from absl import flags
from common import run
from peers import Race

import jaxmatch as jm

LENGTHS = flags.DEFINE_list("lengths", "100,300,1000,3000,10000", "Of the queries.")
QUERIES = flags.DEFINE_integer("queries", 32, "For each call. A quarter have a hit.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the data.")
LENGTH, ROUNDS = 2**22, 2


def main(_):
    warnings.filterwarnings("ignore", "query_length is too short")
    rng = np.random.default_rng(SEED.value)
    data = rng.standard_normal(LENGTH, np.float32)
    for size in map(int, LENGTHS.value):
        queries = rng.standard_normal((QUERIES.value, size), np.float32)
        for query in queries[::4]:
            query[:] = data[rng.integers(LENGTH - size) :][:size]
        index, race = jm.Index.build(data, size), Race(data, queries[0])
        answers = index.search_many(queries)
        assert [len(hits) for hits in answers[:2]] == [1, 0]
        print(f"M = {size:,}: {np.mean([hits.dense_fraction for hits in answers]):.0%} scanned")
        for _ in range(ROUNDS):
            race.time(f"M = {size:,}", lambda i=index, q=queries: i.search_many(q), 3, len(queries))
            race.time(
                "`scan=True`",
                lambda i=index, q=queries: i.search_many(q, scan=True),
                1,
                len(queries),
            )
            for _ in range(3):
                race.time_peers()
        race.print()


if __name__ == "__main__":
    run(main)
