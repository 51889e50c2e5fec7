"""A bank of probes, as the search's program takes it: their sketches, and what to look for."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.backend.arrays import is_on_host, padded
from jaxmatch.backend.devices import Devices
from jaxmatch.backend.runner import Call, Runner, run_each
from jaxmatch.core import budget
from jaxmatch.core.plan import Plan
from jaxmatch.core.query import QuerySketch, sketch_query
from jaxmatch.core.thresholds import Target
from jaxmatch.data.sources import aligned_empty
from jaxmatch.engine.candidates import block_search
from jaxmatch.index.segment import Segment
from jaxmatch.kinds.pattern import Pattern
from jaxmatch.metrics.prepared import Probe

_VERIFIED_FALSE_SIGMAS = 5.5
"""Sigmas above the noise that suffice for a peak that will be verified: noise passes at 2 positions
in 100 million. A false anchor costs only its verification, far less than scanning a noisy block."""

_COMPILED_FROM_PATTERNS = 24
"""Patterns in a pass from which probes that NumPy made are sketched by XLA. That takes a third of
the time, and none of it in Python, but 0.4 s to compile."""


def target_of(
    plan: Plan, probe: Probe, either_sign: bool, idle_sigmas: float, verifying: bool
) -> Target:
    """What the decoder is to look for, anywhere in a block, for one probe or for several."""
    sigmas = budget.false_sigmas(plan.miss_rate) - budget.NOISE_TOLERANCE
    return Target(
        floor=probe.floor,
        reach=probe.reach,
        false_sigmas=min(sigmas, _VERIFIED_FALSE_SIGMAS) if verifying else sigmas,
        first=-plan.length,
        last=plan.length,
        either_sign=either_sign,
        idle_sigmas=idle_sigmas,
        scans_noisy=probe.required & verifying,
    )


def bank_arguments(
    segment: Segment,
    bank: list[tuple[Pattern, Probe]],
    width: int,
    devices: Devices,
    verifying: bool,
    count: int,
) -> tuple[Any, ...]:
    """`search_blocks`'s last two arguments, for these probes of a pass with `count` patterns."""

    def sketching(pattern: Pattern, probe: Probe) -> tuple[Runner, Call]:
        runner, template = pattern.prepared.runner, probe.template
        if runner.device is None and count >= _COMPILED_FROM_PATTERNS:
            # Padded to the longest that a probe can be, so that one program serves all.
            runner = Runner(devices.device, devices.platform)
            template = padded(template, 0, segment.layout.overlap - len(template))
        return runner, Call(sketch_query, segment.plan, (template,))

    sketches = list(run_each([sketching(*pair) for pair in bank]))
    targets = [
        target_of(
            segment.plan,
            probe,
            pattern.prepared.either_sign,
            pattern.prepared.idle_sigmas,
            verifying,
        )
        for pattern, probe in bank
    ]
    if is_on_host(*(query.multipliers for query in sketches)):
        stacked = blank_bank(segment, width)
        for column, values in zip(stacked, zip(*sketches, strict=True), strict=True):
            column[: len(bank)] = values
    else:
        spare = sketches[:1] * (width - len(bank))
        stacked = Runner(devices.device).run(Call(_stack, None, (*sketches, *spare)))
    return devices.share((stacked, block_search.pack_targets(targets, width)))


def blank_bank(segment: Segment, width: int) -> Any:
    """A `QuerySketch` of zeros on the host, with a leading axis of this many probes."""
    multipliers = aligned_empty(width * segment.coefficients, np.dtype("c8"), np.zeros)
    return QuerySketch._make([multipliers.reshape(width, -1), np.zeros(width, np.float32)])


def _stack(static: None, *sketches: QuerySketch) -> QuerySketch:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *sketches)
