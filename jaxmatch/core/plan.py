"""The plan: which Fourier coefficients a sketch holds, and what it promises.

The coefficients form combs of evenly spaced frequencies. A stage is a set of combs with one
spacing, and a branch is one comb of a stage, shifted by a fraction of that spacing. A comb's
inverse transform has one bin for each of its coefficients. `planner` chooses the numbers.
"""

import dataclasses
import json
import math
from typing import Any

import jax

from jaxmatch import checks
from jaxmatch.core import budget
from jaxmatch.core.geometry import MAX_BRANCHES, MAX_STAGES
from jaxmatch.core.vectors import MAX_VECTOR_CHANNELS
from jaxmatch.errors import InputError

MAX_LENGTH = 2**30
"""Symbols in a block. Positions are int32, and the decoder also looks up to a query's length before
the block."""

_ALWAYS_VALID_SIZE = 2**12
"""The stage length or period that a stored plan may have, however short its block. A stage has a
least number of bins and of rows, which can exceed the bounds that a short block would imply."""

_FORMAT = "jaxmatch plan"
"""What a plan's JSON calls itself."""

_VERSION = 1
"""The version of a plan's JSON. A release reads every version up to its own."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """The geometry of a sketch. Made by `make_plan`; hashable, and static under `jax.jit`.

    Branch `b` of stage `i` holds the data's spectrum at the frequencies
    `(k + shifts[i][b] / periods[i]) / stage_lengths[i]`, for `k` below `stage_lengths[i]`.

    Attributes:
        length: The most symbols in one block.
        query_length: The shortest query that the sketch is sized for.
        min_score: The score of the weakest match that the sketch is sized for.
        miss_rate: The chance of missing such a match in white data.
        stage_lengths: The number of bins in each stage.
        periods: For each stage, the number of rows after which its phases repeat.
        shifts: For each stage, the shift of each branch. The first is 0.
        channels: The numbers in each row of a sequence of vectors. Lengths then count rows, and
            the frequencies are those of the rows laid end to end.

    Example:
        >>> import jaxmatch as jm
        >>> plan = jm.make_plan(10**7, 10**5)
        >>> plan.stages, plan.branches, plan.sample_gain > 1000
        (4, 3, True)
    """

    length: int
    query_length: int
    min_score: float
    miss_rate: float
    stage_lengths: tuple[int, ...]
    periods: tuple[int, ...]
    shifts: tuple[tuple[int, ...], ...]
    channels: int = 1

    @property
    def stages(self) -> int:
        """The number of stages."""
        return len(self.stage_lengths)

    @property
    def branches(self) -> int:
        """The number of branches in each stage."""
        return len(self.shifts[0])

    @property
    def sample_gain(self) -> float:
        """Symbols in a block for each complex coefficient stored, for real data."""
        return self.length * self.channels / coefficient_count(self, is_complex=False)

    def to_json(self) -> str:
        """Return the plan as text, to keep beside its sketches, which cannot be read without it.

        `make_plan` need not give the same plan in another release, but `from_json` does.

        Example:
            >>> import jaxmatch as jm
            >>> plan = jm.make_plan(10**6, 10**4)
            >>> jm.Plan.from_json(plan.to_json()) == plan
            True
        """
        return json.dumps({"format": _FORMAT, "version": _VERSION, **dataclasses.asdict(self)})

    @classmethod
    def from_json(cls, text: str | bytes) -> "Plan":
        """Read a plan that `to_json` wrote. Raise ValueError for any other text.

        Example:
            >>> import jaxmatch as jm
            >>> jm.Plan.from_json(jm.make_plan(10**6, 10**4).to_json()).query_length
            10000
        """
        try:
            fields = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"this is not a plan: it is not JSON ({error})") from None
        if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
            raise InputError("this is not a plan: Plan.to_json did not write it")
        if fields.get("version") != _VERSION:
            raise InputError(f"the plan has version {fields.get('version')!r}: upgrade jaxmatch")
        try:
            return checked_plan(fields, MAX_LENGTH, math.inf)
        except KeyError as error:
            raise InputError(f"the plan is damaged: it lacks {error}") from None
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"the plan is damaged: {error}") from None


jax.export.register_pytree_node_serialization(
    Plan,
    serialized_name="jaxmatch.Plan",
    serialize_auxdata=lambda plan: plan.to_json().encode(),
    deserialize_auxdata=Plan.from_json,
    from_children=lambda plan, _: plan,
)


def checked_plan(fields: dict[str, Any], max_length: int, max_rows: float) -> Plan:
    """Build a plan from stored fields, which may be damaged, and raise if any is out of range.

    Args:
        fields: The plan's fields by name, as read from JSON.
        max_length: The most samples that a block may have, over all channels.
        max_rows: The most positions that may share a bin.
    """
    channels = checks.whole_number("channels", fields.get("channels", 1), 1, MAX_VECTOR_CHANNELS)
    length = checks.whole_number("the block length", fields["length"], 1, max_length // channels)
    samples = length * channels
    checks.whole_number("the number of stages", len(fields["stage_lengths"]), 2, MAX_STAGES)
    branches = checks.whole_number("branches", len(fields["shifts"][0]), 2, MAX_BRANCHES)
    min_size = max(math.ceil(samples / max_rows), 1)
    max_size = min(max(2 * samples, _ALWAYS_VALID_SIZE), max_length)
    stage_lengths, periods, all_shifts = [], [], []
    for size, period, shifts in zip(
        fields["stage_lengths"], fields["periods"], fields["shifts"], strict=True
    ):
        size = checks.whole_number("a stage length", size, min_size, max_size)
        max_period = max(_ALWAYS_VALID_SIZE, 4 * samples // size)
        period = checks.whole_number("a period", period, 3, max_period)
        shifts = tuple(checks.whole_number("a shift", shift, 0, period) for shift in shifts)
        if len(shifts) != branches or shifts[0] != 0:
            raise InputError("every stage must have as many shifts, of which the first is 0")
        stage_lengths.append(size)
        periods.append(period)
        all_shifts.append(shifts)
    return Plan(
        length=length,
        query_length=checks.whole_number("query_length", fields["query_length"], 1, length),
        min_score=checks.number_in("min_score", fields["min_score"], 0, 1, "(]"),
        miss_rate=checks.number_in(
            "miss_rate", fields["miss_rate"], budget.MIN_MISS_RATE, budget.MAX_MISS_RATE, "[]"
        ),
        stage_lengths=tuple(stage_lengths),
        periods=tuple(periods),
        shifts=tuple(all_shifts),
        channels=channels,
    )


def flat_plan(plan: Plan) -> Plan:
    """Return the one-channel plan for the vectors laid end to end, whose lengths count samples.

    The bins and the decoders know only such plans.
    """
    return dataclasses.replace(
        plan,
        length=plan.length * plan.channels,
        query_length=plan.query_length * plan.channels,
        channels=1,
    )


def has_screening_stage(plan: Plan) -> bool:
    """Return whether the first stage is about as long as the others together.

    An index plans such a stage so that it alone can rule out most blocks.
    """
    return plan.stages == 3 and plan.stage_lengths[0] > 0.4 * sum(plan.stage_lengths)


def zero_branch_size(stage_length: int, is_complex: bool) -> int:
    """Return how many coefficients of a stage's zero-shift branch are stored.

    For real data, half of them are the conjugates of the others, and are left out.
    """
    return stage_length if is_complex else stage_length // 2 + 1


def coefficient_count(plan: Plan, is_complex: bool) -> int:
    """Return the number of complex coefficients in the sketch of one block."""
    return sum(
        zero_branch_size(stage_length, is_complex) + (plan.branches - 1) * stage_length
        for stage_length in plan.stage_lengths
    )


def bin_dimensions(branches: int, is_complex: bool) -> int:
    """Return the number of independent real numbers in one bin.

    Each branch has two, except that the zero-shift branch of real data has one.
    """
    return 2 * branches if is_complex else 2 * branches - 1
