"""The plan: which Fourier coefficients a sketch holds, and what it promises."""

import dataclasses
import json
import math
from typing import Any

import jax

from jaxmatch import checks
from jaxmatch.core import budget
from jaxmatch.core.geometry import MAX_BRANCHES, MAX_STAGES
from jaxmatch.core.vectors import MOST_CHANNELS
from jaxmatch.errors import InputError

MAX_LENGTH = 2**30
"""Symbols in a block. Positions are int32, and the decoder also looks up to a query's length before
the block."""

_SHORT_BLOCK = 2**12
"""Symbols. A stage has a least number of bins and of rows, which only a shorter block can lack."""

_FORMAT, _VERSION = "jaxmatch plan", 1
"""What a plan's JSON calls itself. A release reads every version up to its own."""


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
        """The plan as text, to keep beside its sketches, which cannot be read without it.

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
        """The plan that `to_json` wrote. Raises ValueError for any other text.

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


def checked_plan(fields: dict[str, Any], longest: int, most_rows: float) -> Plan:
    """A plan from stored fields, of at most this length and this many rows in a stage."""
    channels = checks.whole_number("channels", fields.get("channels", 1), 1, MOST_CHANNELS)
    rows = checks.whole_number("the block length", fields["length"], 1, longest // channels)
    length = rows * channels
    checks.whole_number("the number of stages", len(fields["stage_lengths"]), 2, MAX_STAGES)
    branches = checks.whole_number("branches", len(fields["shifts"][0]), 2, MAX_BRANCHES)
    sizes = max(math.ceil(length / most_rows), 1), min(max(2 * length, _SHORT_BLOCK), longest)
    stages = []
    for size, period, shifts in zip(
        fields["stage_lengths"], fields["periods"], fields["shifts"], strict=True
    ):
        size = checks.whole_number("a stage length", size, *sizes)
        period = checks.whole_number("a period", period, 3, max(_SHORT_BLOCK, 4 * length // size))
        shifts = tuple(checks.whole_number("a shift", shift, 0, period) for shift in shifts)
        if len(shifts) != branches or shifts[0] != 0:
            raise InputError("every stage must have as many shifts, of which the first is 0")
        stages.append((size, period, shifts))
    rates = (budget.LOWEST_MISS_RATE, budget.HIGHEST_MISS_RATE)
    return Plan(
        rows,
        checks.whole_number("query_length", fields["query_length"], 1, rows),
        checks.number_in("min_score", fields["min_score"], 0, 1, "(]"),
        checks.number_in("miss_rate", fields["miss_rate"], *rates, "[]"),
        *(tuple(column) for column in zip(*stages, strict=True)),  # type: ignore[arg-type]
        channels=channels,  # type: ignore[misc]
    )


def flat_plan(plan: Plan) -> Plan:
    """The plan of the `vectors.flattened` stream, which is all that the rest of the core knows."""
    lengths = {name: getattr(plan, name) * plan.channels for name in ("length", "query_length")}
    return dataclasses.replace(plan, channels=1, **lengths)  # type: ignore[arg-type]


def has_screening_stage(plan: Plan) -> bool:
    """Whether the first stage is about as long as the others together, as an index plans it."""
    return plan.stages == 3 and plan.stage_lengths[0] > 0.4 * sum(plan.stage_lengths)


def zero_branch_size(stage_length: int, is_complex: bool) -> int:
    """Coefficients kept of the zero-shift branch: for real data, half mirror the others."""
    return stage_length if is_complex else stage_length // 2 + 1


def coefficient_count(plan: Plan, is_complex: bool) -> int:
    """Complex coefficients in the sketch of one block."""
    return sum(
        zero_branch_size(stage_length, is_complex) + (plan.branches - 1) * stage_length
        for stage_length in plan.stage_lengths
    )


def bin_dimensions(branches: int, is_complex: bool) -> int:
    """Independent real numbers in one bin."""
    return 2 * branches if is_complex else 2 * branches - 1
