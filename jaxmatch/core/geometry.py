"""Choosing a plan's stage lengths, phase periods and shifts.

A stage of length `f` puts position `n` in bin `n % f`, at row `n // f`. Stage lengths are pairwise
co-prime, so two positions that share a bin in one stage seldom do in another. They are also smooth
(products of small primes), so that their transforms are fast.

A branch with shift `s` gives row `r` the phase `exp(-2 pi i s r / period)`, which is what tells the
rows of a bin apart. Two rows a distance `d` apart look alike to the extent that

    sum over shifts s of cos(2 pi s d / period)

is large, so the shifts are chosen to keep its maximum low.
"""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

_FAST_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31)
"""The factors allowed in a stage length. A transform slows as its largest prime factor grows, but
co-prime stages cannot share primes, so the smallest few are not enough."""

_SCREENING_PRIMES = (3, 7, 11, 13)
"""The odd factors allowed in a screening stage's length. Copies often lie a round number apart, and
would share a few bins if 2 or 5 were among them."""

_SPARE_PRIMES = (5, 17, 19)
"""Further factors for a screening stage of vectors, which may share none with their width."""

MAX_FAST_FFT_LENGTH = 3600
"""Bins in the longest transform that is fast at any smooth length. On CPU, a longer one takes 7 to
11 ns a bin, against 2, unless its length is a multiple of 4, which takes 4. So a long screening
stage gets a factor of 4 or 8, which still leaves enough bins for copies at any spacing."""

_SHORT_PERIODS = (23, 29, 31, 37, 41, 43, 47, 53)
"""Each stage's phase period in rows, a different prime for each. A longer period needs more
multiplications in folding, and a shorter one leaves more positions with the same phases."""

MAX_STAGES = len(_SHORT_PERIODS)
"""Stages in a plan. Each needs a period of its own."""

MAX_BRANCHES = 64
"""Branches in a stage. Loops over them are unrolled, so this bounds the size of a program."""


@dataclasses.dataclass(frozen=True)
class _GeometryTuning:
    """How widely the geometry is searched. Changing a value changes the plans of new indexes."""

    pool_size: int = 400
    """Smooth lengths near the target that are considered. It bounds the time to plan."""

    starting_lengths: int = 30
    """Lengths nearest the target that are tried, in pairs, as the start of a set. It bounds the
    time to plan."""

    screening_lengths: int = 6
    """Lengths that are tried for a screening stage."""

    unevenness_cost: float = 0.1
    """What a set of lengths pays for its relative spread, as a share of the sketch's size. Stages
    are padded to the longest."""

    slowness_cost: float = 0.002
    """What a set of lengths pays for each unit of its mean largest prime factor, as a share of the
    sketch's size. Large factors slow the transforms."""

    shift_draws: int = 16
    """Random sets of shifts that are compared. More tell rows apart a little better."""


_TUNING = _GeometryTuning()


class PaperDesign(NamedTuple):
    """Stages as the paper designs them: each length times its period is the padded length."""

    stage_lengths: tuple[int, ...]
    periods: tuple[int, ...]


@functools.lru_cache(maxsize=256)
def smooth_lengths(total: int, stages: int, at_most: bool, channels: int = 1) -> tuple[int, ...]:
    """Choose nearly equal, smooth, pairwise co-prime stage lengths. Return them longest first.

    Args:
        total: The number of bins that the lengths should sum to.
        stages: How many lengths to choose.
        at_most: If true, the sum is never above `total`. Otherwise it is never below.
        channels: The width of the data's vectors. The lengths are co-prime with it too, or the
            positions at which vectors start would share a few of the bins.
    """
    target = total / stages
    pool = _nearest_coprime(
        _smooth_numbers(int(1.5 * target) + 30), target, _TUNING.pool_size, [channels]
    )
    options = []
    # Each option starts from a pair, grows greedily, and ends with the length that best fills it.
    for first, second in itertools.combinations(pool[: _TUNING.starting_lengths], 2):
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
    if at_most:
        options.append(_coprime_sequence(total // stages, stages, -1, channels))
    else:
        options.append(_coprime_sequence(math.ceil(target), stages, 1, channels))

    def cost(lengths: list[int]) -> float:
        slowness = sum(_largest_prime_factor(n) for n in lengths) / stages
        unevenness = (max(lengths) - min(lengths)) / target
        size_error = abs(sum(lengths) / total - 1)
        return size_error + _TUNING.unevenness_cost * unevenness + _TUNING.slowness_cost * slowness

    best = min(options, key=cost)
    return tuple(sorted(best, reverse=True))


@functools.lru_cache(maxsize=256)
def screening_lengths(total: int, share: float, channels: int = 1) -> tuple[int, ...]:
    """Choose the lengths of a screening stage and two shorter stages. Return them longest first.

    A screening stage is long enough to rule out most blocks by itself. It takes about `share` of
    the bins, of which there are about `total`. The lengths are smooth, and co-prime with each other
    and with `channels`. The result is empty if `channels` leaves too few factors for that.
    """
    smooth = _smooth_numbers(total)
    firsts = _screening_numbers(total, channels)
    options = [
        (first, second, third)
        for first in _nearest_coprime(firsts, share * total, _TUNING.screening_lengths, [channels])
        for second in _nearest_coprime(smooth, (total - first) / 2, 3, [channels, first])
        for third in _nearest_coprime(smooth, total - first - second, 1, [channels, first, second])
    ]

    def cost(lengths: tuple[int, ...]) -> float:
        first, second, third = lengths
        # Every search transforms the first stage, and few the others.
        slowness = _largest_prime_factor(first) + _largest_prime_factor(second * third) / 4
        size_errors = abs(sum(lengths) / total - 1) + 2 * abs(first / total - share)
        spread_cost = _TUNING.unevenness_cost * abs(second - third) / total
        return size_errors + spread_cost + _TUNING.slowness_cost * slowness

    return tuple(sorted(min(options, key=cost, default=()), reverse=True))


def _screening_numbers(limit: int, channels: int) -> list[int]:
    """Return the numbers below `limit` that a screening stage may have as its length."""
    primes: tuple[int, ...] = _SCREENING_PRIMES
    if channels > 1:
        primes += _SPARE_PRIMES
    numbers = [1, 4, 8]
    for prime in primes:
        powers = [prime**exponent for exponent in range(limit.bit_length())]
        numbers = [n * power for n in numbers for power in powers if n * power < limit]

    def should_be_even(length: int) -> bool:
        # Only a long transform gains from a factor of 4, and an even width rules it out.
        return length > MAX_FAST_FFT_LENGTH and channels % 2 == 1

    return [n for n in numbers if (n % 4 == 0) == should_be_even(n)]


def _nearest_coprime(pool: list[int], target: float, count: int, others: list[int]) -> list[int]:
    """Return the `count` numbers in `pool` nearest `target` that share no factor with `others`."""
    by_distance = sorted(pool, key=lambda n: abs(n - target))
    fitting = (n for n in by_distance if _is_coprime(n, others))
    return list(itertools.islice(fitting, count))


def short_periods(length: int, stage_lengths: tuple[int, ...]) -> tuple[int, ...]:
    """Return periods of a few dozen rows, so that nearly all of folding is plain addition.

    A bin then tells a position only up to its period, and the other stages tell the rest. Each
    stage gets its own prime, so that no two stages confuse the same positions.
    """
    rows = full_periods(length, stage_lengths)
    return tuple(min(pair) for pair in zip(rows, _SHORT_PERIODS, strict=False))


def full_periods(length: int, stage_lengths: tuple[int, ...]) -> tuple[int, ...]:
    """Return periods as long as the block, as in the paper: each row then has its own phases."""
    return tuple(-(-length // stage_length) for stage_length in stage_lengths)


def choose_shifts(period: int, branches: int, rng: np.random.Generator) -> tuple[int, ...]:
    """Choose a stage's shifts: zero, then the random draw under which rows look least alike."""
    # For real data, shifts s and -s hold the same information.
    distinct = (period - 1) // 2
    draws = [
        1 + rng.choice(distinct, branches - 1, replace=False) for _ in range(_TUNING.shift_draws)
    ]
    distances = np.arange(1, period // 2 + 1)
    cosines = np.cos(2 * np.pi / period * np.arange(period))

    def coherence(shifts: np.ndarray) -> float:
        return cosines[np.outer(shifts, distances) % period].sum(axis=0).max()

    return (0, *sorted(int(shift) for shift in min(draws, key=coherence)))


def paper_lengths(
    length: int, query_length: int, max_rows: float, stages: int | None
) -> PaperDesign:
    """Choose stage lengths and periods as the paper does, from co-prime factors of a padded length.

    The paper has two designs. For a query longer than the square root of the block, the factors can
    be the stage lengths, which gives few bins. For any query they can be the periods.

    Args:
        length: Symbols in a block, before padding.
        query_length: Symbols in the query.
        max_rows: The most positions that may share a bin if its class is to be told.
        stages: The number of factors, or None for the sparsest design within `max_rows`.
    """
    counts = [stages] if stages else list(range(2, MAX_STAGES + 1))
    factorings = [_coprime_factors(length, count) for count in counts]
    long_stage_designs = [PaperDesign(_cofactors(factors), factors) for factors in factorings]
    designs = []  # Sparsest first.
    if query_length**2 > length:
        designs += [PaperDesign(factors, _cofactors(factors)) for factors in reversed(factorings)]
    designs += long_stage_designs
    if stages:
        return designs[0]

    def is_usable(design: PaperDesign) -> bool:
        padded_length = design.stage_lengths[0] * design.periods[0]
        return min(design.periods) >= 3 and padded_length <= 2 * length

    usable = [design for design in designs if is_usable(design)] or [long_stage_designs[0]]
    return next((design for design in usable if max(design.periods) <= max_rows), usable[-1])


def _cofactors(factors: tuple[int, ...]) -> tuple[int, ...]:
    """Return, for each factor, the product of all the others."""
    return tuple(math.prod(factors) // factor for factor in factors)


def _coprime_factors(length: int, count: int) -> tuple[int, ...]:
    """Return `count` nearly equal, pairwise co-prime numbers whose product is at least `length`."""
    start = max(2, int(length ** (1 / count)) - 2 * count)
    options = (_coprime_sequence(first, count, 1) for first in itertools.count(start))
    return tuple(next(factors for factors in options if math.prod(factors) >= length))


def _coprime_sequence(start: int, count: int, step: int, channels: int = 1) -> list[int]:
    """Take `count` numbers greedily, from `start` in steps of `step`, that are pairwise co-prime.

    They are co-prime with `channels` too.
    """
    numbers: list[int] = []
    while len(numbers) < count:
        if _is_coprime(start, [channels, *numbers]):
            numbers.append(start)
        start += step
    return numbers


def _is_coprime(number: int, others: list[int]) -> bool:
    return math.gcd(number, math.prod(others)) == 1


def _smooth_numbers(limit: int) -> list[int]:
    """Return the numbers from 2 to `limit` that are made of at most two of `_FAST_PRIMES`.

    Using only two leaves primes for the other stages.
    """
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
