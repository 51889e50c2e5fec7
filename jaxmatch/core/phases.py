"""A branch's phase ramp, split into a factor for the row and a factor for the column.

A branch with shift `s`, in a stage of length `f` and period `P`, multiplies the sample at position
`n` by `exp(-2 pi i s n / (f P))`. Cut the signal into rows of `f` samples, so that
`n = row * f + column`. The phase is then

    exp(-2 pi i s row / P) * exp(-2 pi i s column / (f P)),

which takes two small tables in place of one as long as the block. It repeats every `f * P`
positions, which is called the stage's span.

Both tables are constants made while tracing, reduced in 64-bit integers on the host: shift times
position would overflow int32 on the device, and lose its low bits in float32.
"""

import functools

import numpy as np

from jaxmatch.core.plan import Plan

_MAX_CACHED_TABLES = 24
"""Phase tables kept in memory. Making one takes longer than folding a query."""


def row_phases(plan: Plan, dtype: np.dtype | type = np.complex128) -> np.ndarray:
    """Return each row's phase, `(stages, branches, longest period)`; zero past a stage's period."""
    return _phase_table(plan.shifts, plan.periods, plan.periods, dtype)


def column_phases(plan: Plan, dtype: np.dtype | type = np.complex128) -> np.ndarray:
    """Return each column's phase, `(stages, branches, longest stage)`; zero past a stage's end."""
    return _phase_table(plan.shifts, plan.stage_lengths, spans(plan), dtype)


def spans(plan: Plan) -> tuple[int, ...]:
    """Return, for each stage, the distance at which positions share both bin and phases."""
    return tuple(n * period for n, period in zip(plan.stage_lengths, plan.periods, strict=True))


@functools.lru_cache(_MAX_CACHED_TABLES)
def _phase_table(
    shifts: tuple[tuple[int, ...], ...],
    sizes: tuple[int, ...],
    cycles: tuple[int, ...],
    dtype: np.dtype | type,
) -> np.ndarray:
    """Return a read-only table of `exp(-2 pi i * shifts[stage][branch] * k / cycles[stage])`.

    It is indexed by `[stage, branch, k]`, and is zero from `k = sizes[stage]` on.
    """
    table = np.zeros((len(shifts), len(shifts[0]), max(sizes)), dtype)
    for stage, (size, cycle) in enumerate(zip(sizes, cycles, strict=True)):
        steps = np.outer(shifts[stage], np.arange(size, dtype=np.int64)) % cycle
        table[stage, :, :size] = np.exp(-2j * np.pi / cycle * steps)
    table.flags.writeable = False
    return table
