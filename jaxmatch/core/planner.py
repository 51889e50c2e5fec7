"""The planner: from what must be found to the geometry that finds it.

`budget` says how many real numbers the sketch must hold. A bin with B branches holds `2 B - 1` of
them for real data, which gives the number of bins. `geometry` divides those among the stages, and
chooses each stage's period and shifts. If the size could not follow the budget, the plan records
the miss rate that it does achieve.
"""

import dataclasses
import math

import numpy as np

from jaxmatch import checks
from jaxmatch.core import budget
from jaxmatch.core import geometry as shapes
from jaxmatch.core.plan import MAX_LENGTH, Plan, bin_dimensions
from jaxmatch.core.vectors import MAX_VECTOR_CHANNELS
from jaxmatch.errors import InputError
from jaxmatch.spelling import checked_keywords, suggestion

_DEFAULT_STAGES = 4
"""Stages in a default plan. At equal size, 4 stages of 3 branches missed least of 3 x 3, 4 x 2,
4 x 3, 5 x 2 and 5 x 3."""

_DEFAULT_BRANCHES = 3
"""Branches in each stage of a default plan, chosen together with `_DEFAULT_STAGES`."""

_SCREENING_GROWTH = 1.22
"""How much larger a plan with a screening stage is, so that its other stages can still locate."""

_SCREENING_SHARES = (0.47, 0.5)
"""The screening stage's share of the bins, in a small plan and in a large one. With an index's
headroom, the weakest match then stands 11 sigmas in that stage. Noise passes the screen in under
1 % of blocks, which takes a slightly larger share where they have more bins."""

_SCREENING_BINS = (5000, 12_000)
"""Bins in the small and the large plan of `_SCREENING_SHARES`. Shares between are interpolated."""

_MIN_DECIMATED_BINS = 1000
"""Bins that decimation must leave, over all stages. With fewer, a few copies and their sidelobes
crowd a block."""

_MIN_BINS_PER_STAGE = 64
"""With fewer bins in a stage, matches often share one, and the noise is measured from too few
values."""

_PAPER_CLASS_SIGMAS = 10
"""Sigmas that a match must stand above the noise of one bin's zero shift, in the paper's geometry.
The lowest class threshold is half a match's height, so this puts it at 5 sigmas."""


@checked_keywords()
def make_plan(
    length: int,
    query_length: int,
    mismatch_rate: float | None = None,
    *,
    min_score: float | None = None,
    miss_rate: float = 1e-6,
    sample_gain: float | None = None,
    seed: int = 0,
    stages: int | None = None,
    branches: int | None = None,
    geometry: str = "smooth",
    channels: int = 1,
) -> Plan:
    """Size the sketch of one block of white data.

    Args:
        length: The most symbols in a block, up to 2^30.
        query_length: The shortest query to size for.
        mismatch_rate: For ±1 data, the largest share of a match's symbols that may differ.
        min_score: Instead, the lowest score `<window, y> / <y, y>` of a match, for data as strong
            as the query. It is of the stream that `sketch` is given, so after `whiten` it is not
            the correlation of the signals. With neither, matches are exact.
        miss_rate: The accepted chance of missing the weakest match. False hits come at a
            millionth of this rate for each position.
        sample_gain: Overrides the size: at least this many symbols for each complex coefficient,
            unless a stage would then have too few bins to tell positions apart.
        seed: Chooses the shifts.
        stages: The number of stages, from 2 to 8.
        branches: The number of branches in a stage, the zero shift included. Giving it also gives
            each position in a bin its own phases, as the paper's decoder expects.
        geometry: "smooth" for lengths that are quick to transform, or "paper" for co-prime factors
            of a padded length, which leave no choice of size.
        channels: For a sequence of vectors, the numbers in each row, up to 4096. The core then
            takes `(n, channels)`, and lengths and positions count rows. The sketch is no larger
            for it, but `length * channels` must be at most 2^30.

    Returns:
        A plan. Where the size was not free to follow `miss_rate` (it was overridden, or the query
        is too short for any sketch), the plan's `miss_rate` is the one that it can keep.

    Example:
        >>> import jaxmatch as jm
        >>> plan = jm.make_plan(10**7, 10**5, mismatch_rate=0.1)
        >>> plan.min_score, plan.miss_rate
        (0.8, 1e-06)
    """
    channels = checks.whole_number("channels", channels, 1, MAX_VECTOR_CHANNELS)
    rows = checks.whole_number("length", length, 1, MAX_LENGTH // channels)
    query_rows = checks.whole_number("query_length", query_length, 1, rows)
    # From here on, lengths count the samples of the rows laid end to end.
    length, query_length = rows * channels, query_rows * channels
    mismatch_rate, min_score = checks.thresholds(mismatch_rate, min_score)
    score = min_score or 1 - 2 * (mismatch_rate or 0.0)
    miss_rate = checks.number_in("miss_rate", miss_rate, budget.MIN_MISS_RATE, 0.5, "[]")
    rng = np.random.default_rng(checks.whole_number("seed", seed, 0))
    if stages is not None:
        stages = checks.whole_number("stages", stages, 2, shapes.MAX_STAGES)
    if branches is not None:
        branches = checks.whole_number("branches", branches, 2, shapes.MAX_BRANCHES)
    if sample_gain is not None:
        sample_gain = checks.number_in("sample_gain", sample_gain, 1, math.inf, "[)")

    if geometry == "paper":
        if sample_gain is not None:
            raise InputError('geometry="paper" fixes the size: leave out sample_gain')
        if channels > 1:
            raise InputError('geometry="paper" is for one channel')
        max_rows = query_length * (score / _PAPER_CLASS_SIGMAS) ** 2
        lengths, periods = shapes.paper_lengths(length, query_length, max_rows, stages)
        branches = branches or max(2, min(length.bit_length() // 2, (min(periods) + 1) // 2))
        if min(periods) < 2 * branches - 1:
            raise InputError(
                f"this geometry has a stage of only {min(periods)} rows, too few for {branches} "
                "distinct branches: ask for fewer stages or branches"
            )
    elif geometry == "smooth":
        choose_periods = shapes.full_periods if branches else shapes.short_periods
        branches = branches or _DEFAULT_BRANCHES
        reals = budget.reals_needed(length, query_length, score, miss_rate)
        lengths = _stage_lengths(
            length, reals, sample_gain, stages or _DEFAULT_STAGES, branches, channels
        )
        periods = _with_room_for_shifts(choose_periods(length, lengths), branches)
    else:
        advice = suggestion(geometry, ["smooth", "paper"])
        raise InputError(f'geometry must be "smooth" or "paper", not {geometry!r}{advice}')

    # Coefficients beyond the data's own number add nothing.
    stored_reals = min(sum(lengths) * bin_dimensions(branches, is_complex=False), length)
    achieved_rate = budget.miss_rate_of(length, query_length, score, stored_reals)
    if sample_gain is not None or achieved_rate > miss_rate:
        miss_rate = achieved_rate
    shifts = tuple(shapes.choose_shifts(period, branches, rng) for period in periods)
    return Plan(
        length=rows,
        query_length=query_rows,
        min_score=score,
        miss_rate=miss_rate,
        stage_lengths=lengths,
        periods=periods,
        shifts=shifts,
        channels=channels,
    )


def with_screening_stage(plan: Plan, seed: int, decimation: int = 1) -> Plan:
    """Return a somewhat larger plan whose first stage alone rules out most blocks without a match.

    The screen adds up the strongest bin of each stage that it reads, and each of those is high by
    chance, so one long stage tells far more than two of half its length. The other stages only
    locate. The plan is returned unchanged if the larger one would outgrow the data, or if no
    suitable lengths exist.

    Args:
        plan: The plan to enlarge.
        seed: Chooses the shifts.
        decimation: A factor for all stage lengths to share, which must divide the plan's channels;
            see the module `decimation`. It is halved while it would leave too few bins.
    """
    total = round(_SCREENING_GROWTH * sum(plan.stage_lengths))
    length = plan.length * plan.channels
    if total * bin_dimensions(plan.branches, is_complex=False) > length:
        return plan
    share = float(np.interp(total, _SCREENING_BINS, _SCREENING_SHARES))
    while decimation > 1 and total < _MIN_DECIMATED_BINS * decimation:
        decimation //= 2
    lengths = shapes.screening_lengths(total // decimation, share, plan.channels // decimation)
    lengths = tuple(decimation * bins for bins in lengths)
    if sum(lengths) < sum(plan.stage_lengths):
        return plan
    periods = _with_room_for_shifts(shapes.short_periods(length, lengths), plan.branches)
    rng = np.random.default_rng(seed)
    shifts = tuple(shapes.choose_shifts(period, plan.branches, rng) for period in periods)
    return dataclasses.replace(plan, stage_lengths=lengths, periods=periods, shifts=shifts)


def _with_room_for_shifts(periods: tuple[int, ...], branches: int) -> tuple[int, ...]:
    """Lengthen any period that is too short to give each branch a distinct shift."""
    # For real data, shifts s and -s hold the same information, so each branch uses up two.
    return tuple(max(period, 2 * branches - 1) for period in periods)


def _stage_lengths(
    length: int,
    reals_needed: float,
    sample_gain: float | None,
    stages: int,
    branches: int,
    channels: int,
) -> tuple[int, ...]:
    """Choose stage lengths that hold `reals_needed` numbers, or that give `sample_gain` if set."""
    dimensions = bin_dimensions(branches, is_complex=False)
    # With fewer bins, too many positions would share a match's bins in two stages.
    min_bins = stages * max(_MIN_BINS_PER_STAGE, math.isqrt(length) // 8)
    if sample_gain is None:
        bins = math.ceil(min(reals_needed, length) / dimensions)
    else:
        bins = int((length / sample_gain - stages) * 2 / dimensions)
    at_most = sample_gain is not None and bins > min_bins
    return shapes.smooth_lengths(max(bins, min_bins), stages, at_most, channels)
