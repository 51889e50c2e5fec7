"""The shapes of a segment's search program, and compiling it while the sketch is built."""

import contextlib
import threading
from collections.abc import Callable, Hashable

import jax
import numpy as np

from jaxmatch.core import block_search
from jaxmatch.core.quantize import row_bytes
from jaxmatch.core.query import QuerySketch
from jaxmatch.core.thresholds import Target
from jaxmatch.segments.devices import Devices
from jaxmatch.segments.segment import Segment

_GROUP_COEFFICIENTS, _MOST_BLOCKS_A_GROUP = 2**19, 16
"""The most coefficients (4 MiB of complex64) and blocks screened at once. Transforms vectorise
across a group, but a larger one leaves the cache. benchmarks/speed.py times a search."""

_BATCH_COEFFICIENTS, _MOST_GROUPS = 3 * 2**17, 8
"""The most coefficients and groups in a batch, which holds at least one group. Smaller batches pay
more for dispatch, and larger ones are mostly padding in a small index."""

_MOST_MATCHES_A_BLOCK = 1024
"""The cap on the decoder's room for matches, which sizes every block's result. A block with more
reports OVERFLOW, and is scanned instead."""

_SPARE_MATCHES = 64
"""Room for matches beyond those that fit in a block back to back, since copies may overlap."""

THREAD_NAME = "jaxmatch compiling"

_started: set[Hashable] = set()


def batch_size(segment: Segment) -> int:
    """Blocks in a batch: enough that handing it to another thread costs little beside the work."""
    return _group_size(segment) * min(
        max(_BATCH_COEFFICIENTS // (_group_size(segment) * segment.coefficients), 1), _MOST_GROUPS
    )


def _group_size(segment: Segment) -> int:
    """Blocks screened at once: enough for transforms to vectorise, and few enough for the cache."""
    fitting = max(_GROUP_COEFFICIENTS // segment.coefficients, 1)
    return min(1 << fitting.bit_length() - 1, _MOST_BLOCKS_A_GROUP)


def decoding(segment: Segment) -> block_search.Decoding:
    """The decoder's static arguments: room for copies that lie back to back, and some more."""
    plan, is_complex = segment.plan, segment.encoder.dtype.kind == "c"
    most = min(plan.length // plan.query_length + _SPARE_MATCHES, _MOST_MATCHES_A_BLOCK)
    spread = min(segment.encoder.spread, min(plan.stage_lengths) // 4)
    return block_search.Decoding(
        plan, is_complex, _group_size(segment), most, segment.layout.overlap, spread
    )


def prepare(segment: Segment, devices: Devices) -> None:
    """Start to compile what a search of this planned segment needs, on a thread of its own.

    A search that comes before that is done waits for it. Hosts must launch their programs in
    one order, so under a mesh nothing is started.
    """
    if (decoding(segment), devices.home) in _started:
        return
    _started.add((decoding(segment), devices.home))
    if devices.is_sharded:
        return
    how, count, size = decoding(segment), segment.coefficients, batch_size(segment)

    def search_nothing() -> None:
        one, zero = np.float32(1), np.int32(0)
        query = QuerySketch(np.zeros(count, np.complex64), one)  # type: ignore[arg-type]
        arguments = devices.share((query, Target(one, one, one, zero, zero, np.False_, one)))
        empty = np.zeros((size, row_bytes(count)), np.int8), np.zeros(size, bool)
        batch = tuple(devices.place([part]) for part in empty)
        jax.block_until_ready(
            devices.program(block_search.search_blocks, how, quick_compile=True)(batch, *arguments)
        )

    threading.Thread(None, _quietly, THREAD_NAME, [devices.on_this_device(search_nothing)]).start()


def _quietly(work: Callable[[], object]) -> None:
    # Whatever fails here fails again, and is reported, in the search that needs it.
    with contextlib.suppress(Exception):
        work()
