"""A branch's phase ramp, split into a factor for the row and one for the column.

Position `row * stage_length + column` has the phase of `row % period` times that of `column`.
Both tables are constants made while tracing, reduced in 64-bit integers on the host: shift times
position would overflow int32 on the device, and lose its low bits in float32.
"""

import numpy as np

from jaxmatch.core.plan import Plan


def row_phases(plan: Plan) -> np.ndarray:
    """complex128 `(stages, branches, longest period)`; zero past a stage's own period."""
    return _table(plan, sizes=plan.periods, cycles=plan.periods)


def column_phases(plan: Plan) -> np.ndarray:
    """complex128 `(stages, branches, longest stage)`; zero past a stage's own length."""
    return _table(plan, sizes=plan.stage_lengths, cycles=spans(plan))


def spans(plan: Plan) -> tuple[int, ...]:
    """For each stage, the distance at which positions have the same bin and the same phases."""
    return tuple(n * period for n, period in zip(plan.stage_lengths, plan.periods, strict=True))


def _table(plan: Plan, sizes: tuple[int, ...], cycles: tuple[int, ...]) -> np.ndarray:
    table = np.zeros((plan.stages, plan.branches, max(sizes)), np.complex128)
    for stage, (size, cycle) in enumerate(zip(sizes, cycles, strict=True)):
        steps = np.outer(plan.shifts[stage], np.arange(size, dtype=np.int64)) % cycle
        table[stage, :, :size] = np.exp(-2j * np.pi / cycle * steps)
    return table
