"""Building a planned segment: each block is read, then encoded and sketched on its device."""

import collections
import dataclasses

import numpy as np

from jaxmatch import threads
from jaxmatch.backend.arrays import Array
from jaxmatch.backend.devices import Devices, Round
from jaxmatch.backend.runner import NUMPY
from jaxmatch.data.sources import Span
from jaxmatch.index import quantize
from jaxmatch.index.device_blocks import block_on_device
from jaxmatch.index.segment import Segment, Stream
from jaxmatch.index.sketching import Sketching, sketch_block
from jaxmatch.index.sources import Entry
from jaxmatch.metrics.metric import Dropout
from jaxmatch.metrics.tiling import Tiling
from jaxmatch.progress import tracked

_LARGEST_BLOCK_READ_AHEAD = 2**24
"""Samples in the longest block that threads read ahead: 64 MiB of float32. Each thread holds its
own, so longer blocks are read one at a time to bound the memory."""


def sketch_segment(segment: Segment, devices: Devices) -> Segment:
    """The segment with the sketch of this process's blocks."""
    layout, encoder = segment.layout, segment.encoder
    shares, turns = devices.shares(layout.blocks), devices.longest_share(layout.blocks)
    shape = len(devices.held(layout.blocks)), quantize.row_bytes(segment.coefficients)
    tiling = Tiling(encoder.metric.encoding, layout.block_length, devices.platform)
    seconds = len(segment.stream) * encoder.kind.defaults.build_cost
    runner = (
        NUMPY if devices.is_sharded else devices.runner(segment.stream.has_device_data, seconds)
    )
    rows, dead = np.empty(shape, np.int8), list[Dropout]()

    def read_block(share: range, turn: int) -> Array:
        """A device's block for this turn, ready to encode; blank if it has none left."""
        start = share[turn] * layout.hop if turn < len(share) else len(segment.stream)
        spans = [Span(*span) for span in segment.stream.spans(start, start + layout.block_length)]
        skipped = max(segment.stream.origin - start, 0)
        block: Array = block_on_device(runner, encoder, spans, tiling, skipped)
        block = encoder.block(spans, tiling, skipped) if block is None else block
        found = encoder.metric.dropouts(block, layout.block_length, segment.plan.query_length)
        dead.extend(Dropout(start + low, start + high, bits) for low, high, bits in found)
        return block

    def read_round(turn: int) -> Round:
        return [read_block(share, turn) for share in shares], ()

    is_threaded = turns > 1 and layout.block_length <= _LARGEST_BLOCK_READ_AHEAD
    # Hashing symbols in memory is many short steps, for which threads would only queue.
    is_threaded = is_threaded and bool(
        segment.stream.files or runner.device or not encoder.kind.takes.may_be_text
    )
    is_threaded = is_threaded and all(entry.is_thread_safe for entry in segment.stream.entries)
    rounds = threads.map_ahead(read_round, range(turns), threads.worker_count() * is_threaded)
    results = devices.run(sketch_block, Sketching(segment.plan, tiling), rounds)
    for turn, device_rows in enumerate(tracked(results, "sketching", turns)):
        for share, row in zip(shares, device_rows, strict=True):
            if turn < len(share):
                rows[share[turn] - segment.first_block] = row
    of_all_hosts = [Dropout(*dropout) for part in devices.gather(dead) for dropout in part]
    if of_all_hosts:
        segment = segment.with_entries(_with_dropouts(segment.stream, _merged(of_all_hosts)))
    return dataclasses.replace(segment, rows=rows)


def _with_dropouts(stream: Stream, found: tuple[Dropout, ...]) -> list[Entry]:
    """The stream's records, each with its own part of these dropouts."""
    own: dict[Entry, list[Dropout]] = collections.defaultdict(list)
    for start, stop, channels in found:
        for entry, low, high in stream.spans(start, stop):
            own[entry].append(Dropout(low, high, channels))
    return [
        dataclasses.replace(entry, dropouts=tuple(own[entry])) if entry in own else entry
        for entry in stream.entries
    ]


def _merged(dropouts: list[Dropout]) -> tuple[Dropout, ...]:
    """Return the dropouts in order, with those that overlap made one."""
    result: list[Dropout] = []
    for start, stop, channels in sorted(dropouts):
        if result and start <= result[-1].stop:
            last = result.pop()
            start, stop, channels = last.start, max(stop, last.stop), channels | last.channels
        result.append(Dropout(start, stop, channels))
    return tuple(result)
