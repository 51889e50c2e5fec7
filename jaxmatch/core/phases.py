"""A branch's phase ramp, split into a factor for the row and one for the column.

Position `row * stage_length + column` has the phase of `row % period` times that of `column`.
Both tables are constants made while tracing, reduced in 64-bit integers on the host: shift times
position would overflow int32 on the device, and lose its low bits in float32.
"""

import functools

import numpy as np

from jaxmatch.core.plan import Plan

_TABLES_KEPT = 24
"""Tables that are remembered, since one takes longer to make than a query takes to fold."""


def row_phases(plan: Plan, dtype: np.dtype | type = np.complex128) -> np.ndarray:
    """Complex `(stages, branches, longest period)`; zero past a stage's own period."""
    return _table(plan.shifts, plan.periods, plan.periods, dtype)


def column_phases(plan: Plan, dtype: np.dtype | type = np.complex128) -> np.ndarray:
    """Complex `(stages, branches, longest stage)`; zero past a stage's own length."""
    return _table(plan.shifts, plan.stage_lengths, spans(plan), dtype)


def spans(plan: Plan) -> tuple[int, ...]:
    """For each stage, the distance at which positions have the same bin and the same phases."""
    return tuple(n * period for n, period in zip(plan.stage_lengths, plan.periods, strict=True))


@functools.lru_cache(_TABLES_KEPT)
def _table(
    shifts: tuple[tuple[int, ...], ...],
    sizes: tuple[int, ...],
    cycles: tuple[int, ...],
    dtype: np.dtype | type,
) -> np.ndarray:
    table = np.zeros((len(shifts), len(shifts[0]), max(sizes)), dtype)
    for stage, (size, cycle) in enumerate(zip(sizes, cycles, strict=True)):
        steps = np.outer(shifts[stage], np.arange(size, dtype=np.int64)) % cycle
        table[stage, :, :size] = np.exp(-2j * np.pi / cycle * steps)
    table.flags.writeable = False
    return table
