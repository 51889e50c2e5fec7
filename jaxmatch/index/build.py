"""Building a planned segment: each block is read, then encoded and sketched on its device.

Each device has a contiguous share of the blocks, and in each *turn* every device sketches its next
one. Reading also finds *dropouts*, where some channels are dead and a match could be too faint for
the sketch to show.
"""

import collections
import dataclasses

import numpy as np

from jaxmatch import threads
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.devices import Devices, Round
from jaxmatch.backend.runner import NUMPY, Runner
from jaxmatch.data.sources import Span
from jaxmatch.index import quantize
from jaxmatch.index.device_blocks import block_on_device
from jaxmatch.index.segment import Segment, Stream
from jaxmatch.index.sketching import Sketching, sketch_block
from jaxmatch.index.sources import Entry
from jaxmatch.metrics.metric import Dropout
from jaxmatch.metrics.tiling import Tiling
from jaxmatch.progress import tracked

_MAX_READ_AHEAD_BLOCK_LENGTH = 2**24
"""Samples in the longest block that threads read ahead: 64 MiB of float32. Each thread holds its
own, so longer blocks are read one at a time to bound the memory."""


def sketch_segment(segment: Segment, devices: Devices) -> Segment:
    """Return the segment with the packed sketch of this process's blocks, and with its dropouts.

    All hosts must call this together.
    """
    layout, encoder = segment.layout, segment.encoder
    shares = devices.shares(layout.blocks)
    turns = devices.longest_share(layout.blocks)
    tiling = Tiling(encoder.metric.encoding, layout.block_length, devices.platform)
    seconds = len(segment.stream) * encoder.kind.defaults.build_cost
    # The runner only lays out the raw blocks: on the device, if the records already lie there.
    runner = (
        NUMPY if devices.is_sharded else devices.runner(segment.stream.has_device_data, seconds)
    )
    shape = len(devices.held(layout.blocks)), quantize.packed_size(segment.coefficients)
    packed = np.empty(shape, np.int8)
    dropouts: list[Dropout] = []

    def read_block(share: range, turn: int) -> Array:
        """Return a device's raw block for this turn, and add the block's dropouts to the list.

        A device whose share is used up gets a blank block, since all must launch together.
        """
        start = share[turn] * layout.hop if turn < len(share) else len(segment.stream)
        spans = [Span(*span) for span in segment.stream.spans(start, start + layout.block_length)]
        # An addition's stream begins with a blank, where the records before it lie.
        skipped = max(segment.stream.origin - start, 0)
        block: Array = block_on_device(runner, encoder, spans, tiling, skipped)
        if block is None:  # Its records are on the host.
            block = encoder.block(spans, tiling, skipped)
        found = encoder.metric.dropouts(block, layout.block_length, segment.plan.query_length)
        dropouts.extend(Dropout(start + low, start + high, bits) for low, high, bits in found)
        return block

    def read_round(turn: int) -> Round:
        return [read_block(share, turn) for share in shares], ()

    workers = threads.worker_count() if turns > 1 and _suits_read_ahead(segment, runner) else 0
    rounds = threads.map_ahead(read_round, range(turns), workers)
    results = devices.run(sketch_block, Sketching(segment.plan, tiling), rounds)
    for turn, sketches in enumerate(tracked(results, "sketching", turns)):
        for share, sketch in zip(shares, sketches, strict=True):
            if turn < len(share):
                packed[share[turn] - segment.first_block] = sketch
    of_all_hosts = [Dropout(*dropout) for part in devices.gather(dropouts) for dropout in part]
    if of_all_hosts:
        entries = _with_dropouts(segment.stream, _merged_dropouts(of_all_hosts))
        segment = segment.with_entries(entries)
    return dataclasses.replace(segment, rows=packed)


def _suits_read_ahead(segment: Segment, runner: Runner) -> bool:
    """Return whether it is safe and worthwhile for several threads to read the segment's blocks."""
    if segment.layout.block_length > _MAX_READ_AHEAD_BLOCK_LENGTH:
        return False
    # Hashing symbols in memory is many short steps, for which threads would only queue.
    if not (segment.stream.files or runner.device) and segment.encoder.kind.takes.may_be_text:
        return False
    return all(entry.is_thread_safe for entry in segment.stream.entries)


def _with_dropouts(stream: Stream, found: tuple[Dropout, ...]) -> list[Entry]:
    """Return the stream's records, each with the parts of these dropouts that lie within it.

    `found` counts from the start of the stream, and a record's dropouts from the record's start.
    """
    by_entry: dict[Entry, list[Dropout]] = collections.defaultdict(list)
    for start, stop, channels in found:
        for entry, low, high in stream.spans(start, stop):
            by_entry[entry].append(Dropout(low, high, channels))
    return [
        dataclasses.replace(entry, dropouts=tuple(by_entry[entry])) if entry in by_entry else entry
        for entry in stream.entries
    ]


def _merged_dropouts(dropouts: list[Dropout]) -> tuple[Dropout, ...]:
    """Return the dropouts in order, with those that overlap or touch made one."""
    result: list[Dropout] = []
    for start, stop, channels in sorted(dropouts):
        if result and start <= result[-1].stop:
            last = result.pop()
            result.append(Dropout(last.start, max(stop, last.stop), channels | last.channels))
        else:
            result.append(Dropout(start, stop, channels))
    return tuple(result)
