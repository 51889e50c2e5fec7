"""One pass over a segment's sketch, for `search` and `align` alike."""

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
    """A pure `function(static, (rows, is_wanted), *arguments)` with a result for each block.

    The last three are passed to `Devices.run`.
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
        segment: Whose sketch is read.
        blocks: int64 `(n,)`.
        devices: Where it runs.
        program: What runs.
        groups: Labelled arguments on the devices, which are made as they are needed. A group is
            held at once, and shares each batch of the sketch.
        count: How many sets of arguments there are in all, for the progress bar.

    Yields:
        A label, the blocks that the first rows of a result belong to, and that result, on the host.
    """
    batching = segment, devices, compiling.batch_size(segment, devices.platform), blocks
    launched = collections.deque[tuple[Label, list[range]]]()

    def rounds() -> Iterator[Round]:
        for group in groups:
            # Its members are made during the first batch, while the device works, and then reused.
            for batch in device_cache.batches(*batching):
                members, group = itertools.tee(group)
                for label, arguments in members:
                    launched.append((label, batch.blocks))
                    yield (batch.rows, batch.is_wanted), arguments

    results = devices.run(program.function, program.static, rounds(), *program[2:])
    for result in tracked(results, "searching", count * device_cache.batch_count(*batching)):
        label, shares = launched.popleft()
        yield from ((label, *pair) for pair in zip(shares, result, strict=True))
