"""The plan: which Fourier coefficients a sketch holds, and what it promises."""

import dataclasses

import jax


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
        return self.length / coefficient_count(self, is_complex=False)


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
