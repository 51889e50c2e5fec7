"""Recall and speed on coloured noise with drift, spikes and gaps: python benchmarks/signals.py"""

import numpy as np
import scipy.signal
from absl import flags
from common import dense_pearson, header, row, run
from peers import Race

import jaxmatch as jm

TRIALS = flags.DEFINE_integer("trials", 10, "Signals to make, each with its own query.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the signals.")
LENGTH, QUERY_LENGTH, COPIES, MIN_SCORE = 2 * 10**7, 20_000, 100, 0.7


def coloured(rng, count):
    return scipy.signal.lfilter([1], [1, -0.95], rng.standard_normal(count))


def make(rng):
    """A signal without faults, the same with them, the query, and where its copies begin."""
    clean, query, stride = coloured(rng, LENGTH), coloured(rng, QUERY_LENGTH), LENGTH // COPIES
    starts = np.arange(COPIES) * stride + rng.integers(0, stride // 2, COPIES)
    for start in starts:
        # This much noise leaves correlations from 0.67 to 0.9, most of them near the threshold.
        noise = rng.uniform(0.5, 1.1) * query.std() * rng.standard_normal(QUERY_LENGTH)
        clean[start : start + QUERY_LENGTH] = 10 ** rng.uniform(-0.5, 1) * (query + noise)
    clean += 20 * np.sin(2 * np.pi * np.arange(LENGTH) / 5e6)
    faulty = clean.copy()
    for start in starts + QUERY_LENGTH:
        faulty[start + rng.integers(100, stride // 4)] = 1e8
        faulty[start + rng.integers(100, stride // 4) :][: rng.integers(1, 5000)] = np.nan
    return clean, faulty, query, starts


def main(_):
    rng, totals, scanned, error = np.random.default_rng(SEED.value), np.zeros(4, int), [], 0.0
    for _ in range(TRIALS.value):
        clean, faulty, query, starts = make(rng)
        # The faults lie between the copies, and a naive dense search cannot bear them.
        scores = dense_pearson(clean, query)
        peaks = [max(s - 50, 0) + np.argmax(scores[max(s - 50, 0) : s + 50]) for s in starts]
        truth = np.array([peak for peak in peaks if scores[peak] >= MIN_SCORE])
        index = jm.Index.build(faulty, QUERY_LENGTH, min_score=MIN_SCORE)
        hits, alone = index.search(query), index.search(query, verify=False)
        near = np.abs(truth[:, None] - alone.positions[None]).min(axis=1) <= 2
        found = np.isin(truth, hits.positions).sum()
        totals += len(truth), found, near.sum(), len(hits) - found
        error = max(error, np.abs(hits.scores - scores[hits.positions]).max())
        scanned.append(hits.dense_fraction)
    header(
        "Copies at 0.7 or more",
        "Verified",
        "Sketch alone",
        "Other hits",
        "Largest score error",
        "Gain",
        "Blocks scanned",
    )
    row(
        *totals,
        f"{error:.0e}",
        f"{index.sample_gain:.1f}",
        f"{np.mean(scanned):.2%}",
    )
    race = Race(clean.astype(np.float32), query)
    for _ in range(3):
        race.time("Search", lambda: index.search(query), 3)
        race.time("Sketch alone", lambda: index.search(query, verify=False), 3)
        race.time_peers()
    print()
    race.print()


if __name__ == "__main__":
    run(main)
