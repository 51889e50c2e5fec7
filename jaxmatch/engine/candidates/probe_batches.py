"""Turn a batch of probes into the arguments of `block_search.search_blocks`.

A probe is a piece of a query. The device program takes each probe's sketch, and its `Target`: the
thresholds that a peak must pass. A batch is padded to a fixed width, so that one compilation serves
every search.
"""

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
"""Sigmas above the noise that suffice for a peak that will be verified against the data.

Noise passes at 2 positions in 100 million. A false peak costs only its verification, which is far
less than scanning a block that a stricter threshold would call noisy.
"""

_MIN_PATTERNS_TO_COMPILE = 24
"""The fewest patterns in a pass for which probes that NumPy made are sketched by XLA instead.

XLA takes a third of the time, and none of it in Python, but needs 0.4 s to compile.
"""


def target_of(
    plan: Plan, probe: Probe, either_sign: bool, below_floor_sigmas: float, verifying: bool
) -> Target:
    """Return what the decoder is to look for, anywhere in a block.

    `probe` is one piece, or all pieces along a leading axis. `verifying` says that the data is
    available: weaker peaks are then accepted, and a noisy block of a required piece is left for a
    scan rather than decoded.
    """
    sigmas = budget.false_sigmas(plan.miss_rate) - budget.NOISE_TOLERANCE
    return Target(
        floor=probe.floor,
        reach=probe.reach,
        false_sigmas=min(sigmas, _VERIFIED_FALSE_SIGMAS) if verifying else sigmas,
        first=-plan.length,
        last=plan.length,
        either_sign=either_sign,
        idle_sigmas=below_floor_sigmas,
        scans_noisy=probe.required & verifying,
    )


def probe_batch_arguments(
    segment: Segment,
    batch: list[tuple[Pattern, Probe]],
    width: int,
    devices: Devices,
    verifying: bool,
    pattern_count: int,
) -> tuple[Any, ...]:
    """Return the `queries` and `targets` of `search_blocks` for these probes, on the devices.

    Both are padded to `width` probes. `pattern_count` is the number of patterns in the whole pass
    over the sketch, which decides whether compiling pays.
    """

    def sketch_call(pattern: Pattern, probe: Probe) -> tuple[Runner, Call]:
        """Return where to sketch a probe, and the call that does it."""
        runner, template = pattern.prepared.runner, probe.template
        if runner.device is None and pattern_count >= _MIN_PATTERNS_TO_COMPILE:
            # Padded to the longest that a probe can be, so that one program serves all.
            runner = Runner(devices.device, devices.platform)
            template = padded(template, 0, segment.layout.overlap - len(template))
        return runner, Call(sketch_query, segment.plan, (template,))

    sketches = list(run_each([sketch_call(*pair) for pair in batch]))
    targets = [
        target_of(
            segment.plan,
            probe,
            pattern.prepared.either_sign,
            pattern.prepared.below_floor_sigmas,
            verifying,
        )
        for pattern, probe in batch
    ]
    if is_on_host(*(query.multipliers for query in sketches)):
        stacked = blank_probe_batch(segment, width)
        for column, values in zip(stacked, zip(*sketches, strict=True), strict=True):
            column[: len(batch)] = values
    else:
        # The padding is marked as unused in the targets, so any sketch will do for it.
        padding = sketches[:1] * (width - len(batch))
        stacked = Runner(devices.device).run(Call(_stack, None, (*sketches, *padding)))
    return devices.share((stacked, block_search.pack_targets(targets, width)))


def blank_probe_batch(segment: Segment, width: int) -> Any:
    """Return a `QuerySketch` of zeros on the host, with a leading axis of `width` probes."""
    multipliers = aligned_empty(width * segment.coefficients, np.dtype("c8"), np.zeros)
    return QuerySketch._make([multipliers.reshape(width, -1), np.zeros(width, np.float32)])


def _stack(static: None, *sketches: QuerySketch) -> QuerySketch:
    """Stack sketches along a new leading axis. A `Call` always passes a `static` argument."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *sketches)
