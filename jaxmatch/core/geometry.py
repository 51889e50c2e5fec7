"""Choosing a plan's stage lengths, phase periods and shifts.

Stage lengths are pairwise co-prime, so two positions that share a bin in one stage seldom do in
another. A branch's shift turns the phase from one row of a bin to the next, which tells rows apart.
"""

import functools
import itertools
import math

import numpy as np

_FAST_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31)
"""The factors allowed in a stage length. A transform slows as its largest prime factor grows, but
co-prime stages cannot share primes, so the smallest few are not enough."""

_SCREENING_PRIMES, _SCREENING_LENGTHS = (3, 7, 11, 13), 6
"""The factors allowed in a screening stage's length, and how many such lengths are tried. Copies
often lie a round number apart, and would share a few bins if 2 or 5 were among them."""

_SPARE_PRIMES = (5, 17, 19)
"""Further factors for a plan of vectors, whose width rules out its own."""

LONGEST_QUICK = 3600
"""Bins. On CPU, a longer transform takes 7 to 11 ns a bin, against 2, unless its length is a
multiple of 4, which takes 4. So few twos leave a long stage enough bins for any spacing."""

_SHORT_PERIODS = (23, 29, 31, 37, 41, 43, 47, 53)
"""Each stage's phase period in rows, a different prime for each. A longer period needs more
multiplications in folding, and a shorter one leaves more positions with the same phases."""

MAX_STAGES = len(_SHORT_PERIODS)
"""Each stage needs a period of its own."""

MAX_BRANCHES = 64
"""Branches in a stage. Loops over them are unrolled, so this bounds the size of a program."""

_POOL_SIZE, _STARTING_LENGTHS = 400, 30
"""How many smooth lengths near the target are considered, and how many of those are tried in pairs
to start a set. They bound the time to plan. Changing them changes the plans of new indexes."""

_UNEVENNESS_COST, _SLOWNESS_COST = 0.1, 0.002
"""What a set of lengths pays, as a share of the sketch's size, for its relative spread (stages are
padded to the longest) and for each unit of its mean largest prime factor (transforms are
slower)."""

_SHIFT_DRAWS = 16
"""Random sets of shifts that are compared. More draws tell rows apart a little better, but change
the plan that a seed gives."""


@functools.lru_cache(maxsize=256)
def smooth_lengths(total: int, stages: int, at_most: bool, channels: int = 1) -> tuple[int, ...]:
    """Pairwise co-prime lengths, near each other and quick to transform, that sum to about `total`.

    The sum is never above `total` if `at_most`, and never below it otherwise. Longest first.
    They are co-prime with `channels` too, or whole rows would share a few of the bins.
    """
    target = total / stages
    pool = sorted(_smooth_numbers(int(1.5 * target) + 30), key=lambda n: abs(n - target))
    pool = [n for n in pool if _is_coprime(n, [channels])][:_POOL_SIZE]
    options = []
    for first, second in itertools.combinations(pool[:_STARTING_LENGTHS], 2):
        chosen: list[int] = []
        for length in (first, second, *pool):
            if len(chosen) < stages - 1 and _is_coprime(length, chosen):
                chosen.append(length)
        rest = total - sum(chosen)
        fitting = [n for n in pool if (n <= rest if at_most else n >= rest)]
        fitting = [n for n in fitting if _is_coprime(n, chosen)]
        if fitting and len(chosen) == stages - 1:
            options.append([*chosen, max(fitting) if at_most else min(fitting)])
    # Many stages use up the small primes; then slow transforms are the price of being co-prime.
    step = -1 if at_most else 1
    start = total // stages if at_most else math.ceil(target)
    options.append(_coprime_run(start, stages, step, channels))

    def cost(lengths: list[int]) -> float:
        slowness = sum(_largest_prime_factor(n) for n in lengths) / stages
        unevenness = (max(lengths) - min(lengths)) / target
        size_error = abs(sum(lengths) / total - 1)
        return size_error + _UNEVENNESS_COST * unevenness + _SLOWNESS_COST * slowness

    best = min(options, key=cost)
    return tuple(sorted(best, reverse=True))


@functools.lru_cache(maxsize=256)
def screening_lengths(total: int, share: float, channels: int = 1) -> tuple[int, ...]:
    """Three `smooth_lengths` that sum to about `total`, of which the first takes about `share`.

    There are none if `channels` leaves too few factors.
    """
    smooth, firsts = _smooth_numbers(total), [1, 4, 8]
    for prime in _SCREENING_PRIMES + _SPARE_PRIMES * (channels > 1):
        powers = [prime**exponent for exponent in range(total.bit_length())]
        firsts = [n * power for n in firsts for power in powers if n * power < total]
    firsts = [n for n in firsts if (n % 4 == 0) == (n > LONGEST_QUICK and channels % 2 == 1)]

    def nearest(pool: list[int], target: float, count: int, others: list[int]) -> list[int]:
        by_distance = sorted(pool, key=lambda n: abs(n - target))
        fitting = (n for n in by_distance if _is_coprime(n, [channels, *others]))
        return list(itertools.islice(fitting, count))

    options = [
        (first, second, third)
        for first in nearest(firsts, share * total, _SCREENING_LENGTHS, [])
        for second in nearest(smooth, (total - first) / 2, 3, [first])
        for third in nearest(smooth, total - first - second, 1, [first, second])
    ]

    def cost(lengths: tuple[int, ...]) -> float:
        first, second, third = lengths
        # Every search transforms the first stage, and few the others.
        slowness = _largest_prime_factor(first) + _largest_prime_factor(second * third) / 4
        errors = abs(sum(lengths) / total - 1) + 2 * abs(first / total - share)
        return errors + _UNEVENNESS_COST * abs(second - third) / total + _SLOWNESS_COST * slowness

    return tuple(sorted(min(options, key=cost, default=()), reverse=True))


def short_periods(length: int, stage_lengths: tuple[int, ...]) -> tuple[int, ...]:
    """Periods of a few dozen rows, so that nearly all of folding is plain addition.

    A bin then tells a position only up to its period, and the other stages tell the rest. Each
    stage gets its own prime, so that no two stages confuse the same positions.
    """
    rows = full_periods(length, stage_lengths)
    return tuple(min(pair) for pair in zip(rows, _SHORT_PERIODS, strict=False))


def full_periods(length: int, stage_lengths: tuple[int, ...]) -> tuple[int, ...]:
    """Periods as long as the block, as in the paper: each position of a bin has its own phases."""
    return tuple(-(-length // stage_length) for stage_length in stage_lengths)


def choose_shifts(period: int, branches: int, rng: np.random.Generator) -> tuple[int, ...]:
    """A stage's shifts: zero, then the random draw under which a bin's rows look least alike."""
    # For real data, shifts s and -s hold the same information.
    distinct = (period - 1) // 2
    draws = [1 + rng.choice(distinct, branches - 1, replace=False) for _ in range(_SHIFT_DRAWS)]
    rows, cosines = np.arange(1, period // 2 + 1), np.cos(2 * np.pi / period * np.arange(period))

    def coherence(shifts: np.ndarray) -> float:
        return cosines[np.outer(shifts, rows) % period].sum(axis=0).max()

    return (0, *sorted(int(shift) for shift in min(draws, key=coherence)))


def paper_lengths(
    length: int, query_length: int, most_rows: float, stages: int | None
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The paper's stage lengths and periods, from co-prime factors of a padded length.

    Args:
        length: Symbols in a block, before padding.
        query_length: Its square against `length` decides between the paper's two designs.
        most_rows: The most positions that may share a bin if its class is to be told.
        stages: The number of factors, or None for the sparsest design within `most_rows`.
    """
    counts = [stages] if stages else list(range(2, MAX_STAGES + 1))
    designs = []
    if query_length**2 > length:
        for count in reversed(counts):
            factors = _coprime_factors(length, count)
            designs.append((factors, tuple(math.prod(factors) // n for n in factors)))
    for count in counts:
        factors = _coprime_factors(length, count)
        designs.append((tuple(math.prod(factors) // n for n in factors), factors))
    if stages:
        return designs[0]
    usable = [d for d in designs if min(d[1]) >= 3 and d[0][0] * d[1][0] <= 2 * length]
    usable = usable or designs[-len(counts) :][:1]
    return next((d for d in usable if max(d[1]) <= most_rows), usable[-1])


def _coprime_factors(length: int, count: int) -> tuple[int, ...]:
    """Nearly equal co-prime numbers whose product is at least `length`."""
    start = max(2, int(length ** (1 / count)) - 2 * count)
    runs = (_coprime_run(first, count, 1) for first in itertools.count(start))
    return tuple(next(run for run in runs if math.prod(run) >= length))


def _coprime_run(start: int, count: int, step: int, channels: int = 1) -> list[int]:
    """`count` pairwise co-prime numbers, taken greedily from `start` in steps of `step`."""
    run: list[int] = []
    while len(run) < count:
        if _is_coprime(start, [channels, *run]):
            run.append(start)
        start += step
    return run


def _is_coprime(number: int, others: list[int]) -> bool:
    return math.gcd(number, math.prod(others)) == 1


def _smooth_numbers(limit: int) -> list[int]:
    """Numbers up to `limit` made of at most two fast primes, which leaves primes for the others."""
    exponents = range(limit.bit_length())
    products = {
        first**i * second**j
        for first, second in itertools.combinations(_FAST_PRIMES, 2)
        for i, j in itertools.product(exponents, exponents)
    }
    return sorted(n for n in products if 1 < n <= limit)


def _largest_prime_factor(number: int) -> int:
    factor = 2
    while factor * factor <= number:
        if number % factor:
            factor += 1
        else:
            number //= factor
    return number
