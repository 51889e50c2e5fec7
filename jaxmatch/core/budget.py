"""The noise budget, in standard deviations ("sigmas") of a position's estimated score.

With S real numbers stored for N symbols, a match of score c to a query of length M stands
`c * sqrt(S * M / N)` sigmas above the noise. The threshold must lie far enough above the noise to
keep false hits out, and far enough below the match to keep it in.
"""

import math
from statistics import NormalDist

FALSE_HITS_PER_MISS = 1e-6
"""A plan's false hits for each position, as a multiple of its miss rate."""

NOISE_TOLERANCE = 0.5
"""Sigmas of false-hit margin given up, since the measured noise varies, before a block is noisy."""

LOWEST_MISS_RATE, HIGHEST_MISS_RATE = 1e-15, 0.999


def upper_quantile(probability: float) -> float:
    """The level that a standard normal variable exceeds with this probability."""
    return -NormalDist().inv_cdf(probability)


def false_sigmas(miss_rate: float) -> float:
    """How far the threshold lies above the noise."""
    return upper_quantile(miss_rate * FALSE_HITS_PER_MISS)


def miss_sigmas(miss_rate: float) -> float:
    """How far the threshold lies below the weakest match. It spends 60 % of the miss rate."""
    return upper_quantile(0.6 * miss_rate)


def screen_sigmas(miss_rate: float, stages: int) -> float:
    """How far the screen lies below the weakest match's bins. It spends 15 % of the miss rate.

    A match gets past the screen unless its bins are quiet in every stage at once. What is left of
    the miss rate is for matches that share a bin.
    """
    return upper_quantile((0.15 * miss_rate) ** (1 / stages))


def early_sigmas(miss_rate: float, stages: int) -> float:
    """How far below the weakest match a block is cleared after any stage. All spend 5 %."""
    return upper_quantile(0.05 * miss_rate / stages)


def required_sigmas(miss_rate: float) -> float:
    """How far above the noise a match must stand to be missed this rarely."""
    return false_sigmas(miss_rate) + miss_sigmas(miss_rate)


def reals_needed(length: int, query_length: int, min_score: float, miss_rate: float) -> float:
    """Real numbers that the sketch of one block must hold."""
    return required_sigmas(miss_rate) ** 2 * length / (query_length * min_score**2)


def miss_rate_of(length: int, query_length: int, min_score: float, reals: float) -> float:
    """The inverse of `reals_needed`."""
    low, high = LOWEST_MISS_RATE, HIGHEST_MISS_RATE
    for _ in range(50):
        middle = math.sqrt(low * high)
        if reals_needed(length, query_length, min_score, middle) > reals:
            low = middle
        else:
            high = middle
    return high
