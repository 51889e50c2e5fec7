"""The noise budget, in standard deviations ("sigmas") of a position's estimated score.

With S real numbers stored for N symbols, a match of score c to a query of length M stands
`c * sqrt(S * M / N)` sigmas above the noise. The threshold must lie far enough above the noise to
keep false hits out, and far enough below the match to keep it in.
"""

import math
from statistics import NormalDist

FALSE_HITS_PER_MISS = 1e-6
"""A plan's false hits for each position, as a multiple of its miss rate. A query has few matches to
miss, but millions of positions that could give a false hit."""

NOISE_TOLERANCE = 0.5
"""Sigmas by which the false-hit margin may fall short before a block counts as noisy. The measured
noise varies, so with none, about half the blocks of a plan at its limit would be noisy."""

LOWEST_MISS_RATE, HIGHEST_MISS_RATE = 1e-15, 0.999
"""Probabilities that bound a plan's miss rate, since the normal quantile is infinite at 0 and 1."""

USELESS_MISS_RATE = 0.01
"""A plan that can keep only a higher miss rate gets a warning, and its false hits are not accepted.
One that falls a little short of the caller's is still of use."""

_THRESHOLD_SHARE, _SCREEN_SHARE, _EARLY_SHARE = 0.6, 0.15, 0.05
"""Shares of the miss rate spent on the final threshold, on the screen of loud bins, and on clearing
blocks early. The other 20 % is for matches that share a bin. benchmarks/calibration.py compares the
promised rate with the measured one."""


def upper_quantile(probability: float) -> float:
    """The level that a standard normal variable exceeds with this probability."""
    return -NormalDist().inv_cdf(probability)


def false_sigmas(miss_rate: float) -> float:
    """How far the threshold lies above the noise."""
    return upper_quantile(miss_rate * FALSE_HITS_PER_MISS)


def miss_sigmas(miss_rate: float) -> float:
    """How far the threshold lies below the weakest match."""
    return upper_quantile(_THRESHOLD_SHARE * miss_rate)


def screen_sigmas(miss_rate: float, stages: int) -> float:
    """How far the screen lies below the weakest match's bins.

    A match is lost only if its bins are quiet in every stage at once, hence the root.
    """
    return upper_quantile((_SCREEN_SHARE * miss_rate) ** (1 / stages))


def early_sigmas(miss_rate: float, stages: int, has_margin: bool) -> float:
    """How far below the weakest match a block's loudest bins must be to clear it at any stage.

    A threshold that lies two sigmas lower than it need spends under a tenth of its share of the
    miss rate. If the probe `has_margin` like that, the rest is spent here.
    """
    return upper_quantile((_EARLY_SHARE + 0.9 * _THRESHOLD_SHARE * has_margin) * miss_rate / stages)


def required_sigmas(miss_rate: float) -> float:
    """How far above the noise a match must stand to be missed this rarely."""
    return false_sigmas(miss_rate) + miss_sigmas(miss_rate)


def reals_needed(length: int, query_length: int, min_score: float, miss_rate: float) -> float:
    """Real numbers that the sketch of one block must hold."""
    return required_sigmas(miss_rate) ** 2 * length / (query_length * min_score**2)


def miss_rate_of(length: int, query_length: int, min_score: float, reals: float) -> float:
    """The miss rate that a sketch of `reals` numbers keeps: `reals_needed`, inverted."""
    low, high = LOWEST_MISS_RATE, HIGHEST_MISS_RATE
    for _ in range(50):
        middle = math.sqrt(low * high)
        if reals_needed(length, query_length, min_score, middle) > reals:
            low = middle
        else:
            high = middle
    return high
