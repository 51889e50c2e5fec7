"""Run a device program over all of a segment's sketch, for `search` and `align` alike.

The sketch goes to the devices a batch of blocks at a time. The program is launched once for each
batch of blocks and each set of arguments, such as a batch of probes.
"""

import collections
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxmatch import threads
from jaxmatch.backend.devices import Devices, Round, on_host
from jaxmatch.engine.candidates import compiling
from jaxmatch.index import device_cache
from jaxmatch.index.segment import Segment
from jaxmatch.progress import tracked

Label = TypeVar("Label")


class Program(NamedTuple):
    """A device program with a result for each block, and how `Devices.run` is to run it.

    Attributes:
        function: A pure `function(static, (packed sketches, is_wanted), *arguments)`.
        static: Its static argument.
        quick_compile: Passed on to `Devices.program`.
        fetch: Brings one device's result to the host.
        spread: Shares out the launches among threads, if there is one device.
    """

    function: Callable[..., Any]
    static: Hashable
    quick_compile: bool = False
    fetch: Callable[[Any], Any] = on_host
    spread: Callable[..., Iterator[Any]] = threads.map_ahead


def run(
    segment: Segment,
    blocks: np.ndarray,
    devices: Devices,
    program: Program,
    groups: Iterable[Iterable[tuple[Label, Any]]],
    count: int,
) -> Iterator[tuple[Label, range, Any]]:
    """Run a program over this process's part of some sorted blocks, for each set of arguments.

    Args:
        segment: The segment whose sketch is read.
        blocks: int64 `(n,)`.
        devices: Where the program runs.
        program: What runs.
        groups: Groups of (label, arguments on the devices), which may be made lazily. Each group
            takes one pass over the sketch, during which all its arguments are held in memory.
        count: How many sets of arguments there are in all, for the progress bar.

    Yields:
        For each launch and device: the arguments' label, the blocks that were searched, and the
        result on the host. The result's entries for blocks beyond those are padding.
    """
    batching = segment, devices, compiling.batch_size(segment, devices.platform), blocks
    # The label, and each device's blocks, of the launches whose results have yet to come back.
    pending = collections.deque[tuple[Label, list[range]]]()

    def rounds() -> Iterator[Round]:
        for group in groups:
            for batch in device_cache.batches(*batching):
                # The arguments are made during the first batch, while the device works. `tee` keeps
                # them for the later batches.
                members, group = itertools.tee(group)
                for label, arguments in members:
                    pending.append((label, batch.blocks))
                    yield (batch.rows, batch.is_wanted), arguments

    results = devices.run(
        program.function,
        program.static,
        rounds(),
        program.quick_compile,
        program.fetch,
        program.spread,
    )
    for by_device in tracked(results, "searching", count * device_cache.batch_count(*batching)):
        label, blocks_by_device = pending.popleft()
        for searched, result in zip(blocks_by_device, by_device, strict=True):
            yield label, searched, result
