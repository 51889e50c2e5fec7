"""Counting misses and false hits of the sketch alone, on ±1 data with planted copies."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.stats
from common import header, plant, random_signs, row

import jaxmatch as jm


class Case(NamedTuple):
    length: int
    query_length: int
    copies: int
    mismatch_rate: float = 0.0

    def plan(self, **options):
        return jm.make_plan(self.length, self.query_length, self.mismatch_rate, **options)

    def draw(self, rng, blocks=1):
        """New data, a new query, and where its copies lie."""
        data, query = random_signs(rng, blocks * self.length), random_signs(rng, self.query_length)
        return data, query, plant(rng, data, query, blocks * self.copies, self.mismatch_rate)

    def __str__(self):
        errors = f"mismatch rate {self.mismatch_rate:.2g}" if self.mismatch_rate else "exact"
        return f"M = {self.query_length:,}, {self.copies} in {self.length:,}, {errors}"


LONG, SHORT = Case(10**7, 10**5, 10), Case(10**6, 10**3, 1)


@dataclasses.dataclass
class Count:
    gain: float = 0.0
    copies: int = 0
    missed: int = 0
    false: int = 0

    def add(self, planted, found):
        right = np.isin(planted, found).sum()
        self.copies += len(planted)
        self.missed += len(planted) - right
        self.false += len(found) - right

    @property
    def interval(self):
        """The miss rate's exact two-sided 95 % confidence interval."""
        return tuple(scipy.stats.binomtest(self.missed, self.copies).proportion_ci())


def block_trials(rng, case, plans, copies, decoder="coherent"):
    """A count for each plan, through `sketch` and `match`. All plans see the same blocks."""
    counts = [Count(plan.sample_gain) for plan in plans]
    for _ in range(copies // case.copies):
        data, query, planted = case.draw(rng)
        for plan, count in zip(plans, counts, strict=True):
            found = jm.match(plan, jm.sketch(plan, data), query, 256, decoder)
            count.add(planted, np.asarray(found.positions)[np.asarray(found.valid)])
    return counts


def index_trials(rng, case, gains, copies):
    """A count for each gain, through `Index`: in 8 bits, and with overlap counted in the gain."""
    counts, blocks = [Count() for _ in gains], 5 * 10**8 // case.length
    for _ in range(-(-copies // (blocks * case.copies))):
        data, query, planted = case.draw(rng, blocks)
        for gain, count in zip(gains, counts, strict=True):
            index = jm.Index.build(data, case.query_length, case.mismatch_rate, sample_gain=gain)
            count.gain = index.sample_gain
            count.add(planted, index.search(query, verify=False).positions)
    return counts


def print_counts(case, heading, labelled):
    print(f"\n{case}\n")
    header(heading, "Gain", "Copies", "Missed", "95 % interval", "False hits")
    for label, count in labelled:
        bounds = "{:.1e} to {:.1e}".format(*count.interval)
        row(label, f"{count.gain:.4g}", count.copies, count.missed, bounds, count.false)
