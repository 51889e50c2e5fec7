"""One pass over a segment's sketch, for `search` and `align` alike."""

import collections
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxmatch.progress import tracked
from jaxmatch.search import compiling
from jaxmatch.segments import device_cache
from jaxmatch.segments.devices import Devices, Round
from jaxmatch.segments.segment import Segment

Label = TypeVar("Label")


class Program(NamedTuple):
    """A pure `function(static, (rows, is_wanted), *arguments)` with a result for each block.

    `quick_compile` and `fetch` are passed to `Devices.run`.
    """

    function: Callable[..., Any]
    static: Hashable
    quick_compile: bool = False
    fetch: Callable[[Any], Any] = jax.device_get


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
        groups: Labelled arguments, which are made as they are needed. A group is held on the device
            at once, and shares each batch of the sketch.
        count: How many sets of arguments there are in all, for the progress bar.

    Yields:
        A label, the blocks that the first rows of a result belong to, and that result, on the host.
    """
    batching = segment, devices, compiling.batch_size(segment, devices.platform), blocks
    launched = collections.deque[tuple[Label, list[range]]]()

    def rounds() -> Iterator[Round]:
        for group in groups:
            unplaced, placed = iter(group), list[tuple[Label, Any]]()
            for batch in device_cache.batches(*batching):
                for label, arguments in _placed_arguments(placed, unplaced, devices):
                    launched.append((label, batch.blocks))
                    yield (batch.rows, batch.is_wanted), arguments

    results = devices.run(program.function, program.static, rounds(), *program[2:])
    for result in tracked(results, "searching", count * device_cache.batch_count(*batching)):
        label, shares = launched.popleft()
        yield from ((label, *pair) for pair in zip(shares, result, strict=True))


def _placed_arguments(
    placed: list[tuple[Label, Any]], unplaced: Iterator[tuple[Label, Any]], devices: Devices
) -> Iterator[tuple[Label, Any]]:
    """A group's arguments on the device: those already in `placed`, then the rest, added to it.

    So they are made one by one during the first batch, while the device works, and reused after.
    """
    yield from tuple(placed)
    for label, arguments in unplaced:
        placed.append((label, devices.share(arguments)))
        yield placed[-1]
