"""The shapes of a segment's search program, and compiling it while the sketch is built.

One launch of the program searches a *batch* of blocks for a batch of probes. Within the launch, the
blocks are screened a *group* at a time. All three sizes are fixed by the segment's plan and the
platform, and short batches are padded, so each plan compiles only one program.
"""

import contextlib
import threading
from collections.abc import Callable, Hashable

import jax
import numpy as np

from jaxmatch.backend.devices import Devices
from jaxmatch.backend.platforms import Platform
from jaxmatch.engine.candidates import block_search
from jaxmatch.engine.candidates.probe_batches import blank_probe_batch
from jaxmatch.index.quantize import packed_size
from jaxmatch.index.segment import Segment
from jaxmatch.switches import Switch

_MAX_GROUPS_PER_BATCH = 10
"""With more groups in a batch, a small index would be searched mostly as padding."""

_MAX_MATCHES_PER_BLOCK = 1024
"""The cap on the decoder's room for matches, which sizes every block's result. A block with more
reports OVERFLOW, and is scanned instead."""

_SPARE_MATCHES = 64
"""Room for matches beyond those that fit in a block back to back, since copies may overlap."""

_BLOCKS_PER_TRANSFORM = 8
"""Blocks whose bins are made together, since on a CPU, XLA vectorises across 8 transforms."""

THREAD_NAME = "jaxmatch compiling"

_started: set[Hashable] = set()


def batch_size(segment: Segment, platform: Platform) -> int:
    """Return the blocks in a batch: enough that handing it to a thread costs little beside it."""
    group = _group_size(segment, platform)
    fitting = platform.batch_coefficients // (group * segment.coefficients)
    return group * min(max(fitting, 1), _MAX_GROUPS_PER_BATCH)


def probe_batch_size(segment: Segment, platform: Platform) -> int:
    """Return the probes in one launch: as many as the platform has room for."""
    return min(
        max(platform.probe_batch_coefficients // segment.coefficients, 1), platform.probes_per_batch
    )


def _group_size(segment: Segment, platform: Platform) -> int:
    """Return the blocks that are screened at once: the largest power of two that fits the cache."""
    fitting = max(platform.group_coefficients // segment.coefficients, 1)
    return min(1 << fitting.bit_length() - 1, platform.group_blocks)


def decoding(segment: Segment, platform: Platform) -> block_search.Decoding:
    """Return the static arguments of a segment's search program."""
    plan, is_complex = segment.plan, segment.encoder.is_complex
    most = min(plan.length // plan.query_length + _SPARE_MATCHES, _MAX_MATCHES_PER_BLOCK)
    width = segment.encoder.metric.row_width
    spread = min(segment.encoder.metric.spread // width, min(plan.stage_lengths) // 4)
    group = _group_size(segment, platform)
    # A plan is made without a screening stage for a kind whose blocks are nearly all decoded.
    at_once = (
        1
        if segment.encoder.metric.sizing.has_screening_stage
        else min(group, _BLOCKS_PER_TRANSFORM)
    )
    return block_search.Decoding(
        plan, is_complex, group, most, segment.layout.overlap, spread, at_once, width
    )


def prepare(segment: Segment, devices: Devices) -> None:
    """Start to compile what a search of this planned segment needs, on a thread of its own.

    A search that comes before that is done waits for it. Hosts must launch their programs in
    one order, so under a mesh nothing is started.
    """
    # Nothing would wait for a thread that an exit handler starts, and it could outlive JAX.
    if not threading.main_thread().is_alive() or not Switch.COMPILE_AHEAD.is_on:
        return
    how, count = decoding(segment, devices.platform), segment.coefficients
    # A sketch as large as the data is read only by a search that cannot scan.
    if (how, devices.home) in _started or 2 * count >= segment.plan.length:
        return
    _started.add((how, devices.home))
    if devices.is_sharded:
        return
    size, width = batch_size(segment, devices.platform), probe_batch_size(segment, devices.platform)

    def search_nothing() -> None:
        """Run the program on blank probes and blocks, which compiles it."""
        arguments = devices.share(
            (blank_probe_batch(segment, width), block_search.pack_targets([], width))
        )
        empty = np.zeros((size, packed_size(count)), np.int8), np.zeros(size, bool)
        batch = tuple(devices.place([part]) for part in empty)
        jax.block_until_ready(
            devices.program(block_search.search_blocks, how, quick_compile=True)(batch, *arguments)
        )

    threading.Thread(None, _quietly, THREAD_NAME, [devices.on_this_device(search_nothing)]).start()


def _quietly(work: Callable[[], object]) -> None:
    """Do the work, and drop any error. It comes again in the search that needs the program."""
    with contextlib.suppress(Exception):
        work()
