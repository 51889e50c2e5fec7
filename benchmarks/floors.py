"""Whether a complete answer ever lacks a signal's match: python benchmarks/floors.py

Each case has one planted copy just above `min_score`. It is searched in an index sized for its
query, and in one sized for a quarter of it, whose larger sketch covers harder queries. With
`--find` it is searched with no index, by a fold or an outline where one suits.
"""

import collections
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from absl import flags
from common import header, row, run

import jaxmatch as jm

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import events

CASES = flags.DEFINE_integer("cases", 2000, "Cases to draw.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses them.")
HEIGHTS = flags.DEFINE_bool("heights", False, "Only compare each match with its floor: no sketch.")
FIND = flags.DEFINE_bool("find", False, "Search with `find`, and not with an index.")
LENGTH, QUERY_LENGTH = 300_000, 20_000
FOLDED_LENGTH = 1_000_000
"""Enough for a dozen rows of a fold."""


def draw(number, length=LENGTH):
    return events.draw(np.random.default_rng([SEED.value, number]), length, QUERY_LENGTH)


def compare_heights():
    pairs = np.array([events.height_and_floor(draw(number)) for number in range(CASES.value)])
    heights, floors = pairs[pairs[:, 1] > 0].T
    header("Cases", "With a floor", "Below it", "Lowest height over floor", "Median")
    lowest, median = np.quantile(heights / floors, [0, 0.5])
    row(len(pairs), len(floors), (heights < floors).sum(), f"{lowest:.2f}", f"{median:.2f}")


def compare_finds():
    mock.patch("jaxmatch.engine.costs.MIN_VALUES_TO_FOLD", 0).start()
    results = []
    for number in range(CASES.value):
        case = draw(number, FOLDED_LENGTH)
        hits = jm.find(case.data, case.query, min_score=events.MIN_SCORE)
        if lost := bool(events.lost_hits(case, hits)):
            print(f"Case {number} lost a hit: {case.families}", file=sys.stderr)
        results.append([lost, hits.dense_fraction])
    lost, scanned = np.array(results).T
    header("Cases", "Complete but lacking a hit", "Scanned")
    row(len(results), int(lost.sum()), f"{scanned.mean():.0%}")


def main(_):
    if FIND.value:
        return compare_finds()
    if HEIGHTS.value:
        return compare_heights()
    # A scan that is chosen for its speed would say nothing of the floor.
    mock.patch("jaxmatch.engine.costs.SearchCosts.sketch_pays", True).start()
    results = collections.defaultdict(list)
    for number in range(CASES.value):
        case = draw(number)
        answers = [
            jm.Index.build(case.data, planned, min_score=events.MIN_SCORE).search(case.query)
            for planned in (QUERY_LENGTH, QUERY_LENGTH // 4)
        ]
        lost = bool(events.lost_hits(case, *answers))
        if lost:
            print(f"Case {number} lost a hit: {case.families}", file=sys.stderr)
        for family in (("all", "cases"), *case.families.items()):
            results[family].append([lost, *(hits.dense_fraction for hits in answers)])
    header("Family", "Cases", "Complete but lacking a hit", "Not covered", "With a larger sketch")
    for family, cases in sorted(results.items()):
        table = np.array(cases)
        shares = (f"{share:.0%}" for share in table[:, 1:].mean(axis=0))
        row(": ".join(family), len(table), int(table[:, 0].sum()), *shares)


if __name__ == "__main__":
    run(main)
