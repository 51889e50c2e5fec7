"""The noise budget: how large a sketch must be, for given rates of misses and false hits.

A sketch estimates each position's score with roughly normal noise, and margins are counted in
standard deviations ("sigmas") of that noise. With S real numbers stored for N symbols, a match of
score c to a query of length M stands `c * sqrt(S * M / N)` sigmas above the noise. The threshold
must lie far enough above the noise to keep false hits out, and far enough below the match to keep
it in. With Q the upper tail of the normal distribution, that needs

    c * sqrt(S * M / N) >= Qinv(false-hit rate) + Qinv(miss rate).

A match can be lost at several steps, so the miss rate is divided among them: the final threshold,
the screen that picks the bins to examine, and the early clearing of whole blocks. The remaining
20 % is for matches that share a bin. benchmarks/calibration.py compares the promised rate with the
measured one.
"""

import math
from statistics import NormalDist

FALSE_HITS_PER_MISS = 1e-6
"""A plan's false hits for each position, as a multiple of its miss rate. A query has few matches to
miss, but millions of positions that could give a false hit."""

NOISE_TOLERANCE = 0.5
"""Sigmas by which the false-hit margin may fall short before a block counts as noisy. The measured
noise varies, so with none, about half the blocks of a plan at its limit would be noisy."""

MIN_MISS_RATE = 1e-15
"""The lowest miss rate that a plan can have, since the normal quantile is infinite at 0."""

MAX_MISS_RATE = 0.999
"""The highest miss rate that a plan can have, since the normal quantile is infinite at 1."""

USELESS_MISS_RATE = 0.01
"""The miss rate above which a plan gets a warning, and its false hits are not accepted. A plan that
falls only a little short of the caller's rate is still of use."""

_THRESHOLD_SHARE = 0.6
"""The share of the miss rate spent on matches that score below the final threshold."""

_SCREEN_SHARE = 0.15
"""The share of the miss rate spent on matches whose bins are all too quiet to be examined."""

_EARLY_SHARE = 0.05
"""The share of the miss rate spent on matches in blocks cleared before all stages are read."""


def upper_quantile(probability: float) -> float:
    """Return the level that a standard normal variable exceeds with this probability."""
    return -NormalDist().inv_cdf(probability)


def false_sigmas(miss_rate: float) -> float:
    """Return how many sigmas above zero the threshold must lie to keep false hits out."""
    return upper_quantile(miss_rate * FALSE_HITS_PER_MISS)


def miss_sigmas(miss_rate: float) -> float:
    """Return how many sigmas below the weakest match the threshold must lie to keep it in."""
    return upper_quantile(_THRESHOLD_SHARE * miss_rate)


def screen_sigmas(miss_rate: float, stages: int) -> float:
    """Return how many sigmas below the weakest match's bins the screen must lie.

    A match is lost only if its bins are quiet in every stage at once, hence the root.
    """
    return upper_quantile((_SCREEN_SHARE * miss_rate) ** (1 / stages))


def early_sigmas(miss_rate: float, stages: int, has_margin: bool) -> float:
    """Return how many sigmas below the weakest match a block's bins must be to clear it early.

    The test is made after every stage, so the stages divide its share of the miss rate.

    `has_margin` says that the final threshold lies two sigmas lower than it need. It then spends
    under a tenth of its own share, and the other nine tenths are spent here.
    """
    share = _EARLY_SHARE
    if has_margin:
        share += 0.9 * _THRESHOLD_SHARE
    return upper_quantile(share * miss_rate / stages)


def required_sigmas(miss_rate: float) -> float:
    """Return how many sigmas above the noise a match must stand to be missed this rarely."""
    return false_sigmas(miss_rate) + miss_sigmas(miss_rate)


def reals_needed(length: int, query_length: int, min_score: float, miss_rate: float) -> float:
    """Return how many real numbers the sketch of one block must hold: S in the formula above."""
    return required_sigmas(miss_rate) ** 2 * length / (query_length * min_score**2)


def miss_rate_of(length: int, query_length: int, min_score: float, reals: float) -> float:
    """Return the miss rate that a sketch of `reals` numbers achieves.

    This inverts `reals_needed`, by bisection on the logarithm of the rate.
    """
    low, high = MIN_MISS_RATE, MAX_MISS_RATE
    for _ in range(50):
        middle = math.sqrt(low * high)
        if reals_needed(length, query_length, min_score, middle) > reals:
            low = middle
        else:
            high = middle
    return high
