"""Building a planned segment: encode and sketch one block at a time."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxmatch.core import quantize
from jaxmatch.core.plan import Plan
from jaxmatch.core.sketch import sketch
from jaxmatch.kinds.base import Encoder
from jaxmatch.progress import tracked
from jaxmatch.segments.lanes import Lanes, Round
from jaxmatch.segments.segment import Segment

_ALIGNMENT = 64


def sketch_segment(segment: Segment, lanes: Lanes) -> Segment:
    """The segment with the sketch of this process's blocks."""
    blocks = segment.layout.blocks
    shares, turns = lanes.shares(blocks), lanes.longest_share(blocks)
    rows = np.empty((len(lanes.held(blocks)), quantize.row_bytes(segment.coefficients)), np.int8)

    def rounds() -> Iterator[Round]:
        for turn in range(turns):
            numbers = [share[turn] if turn < len(share) else None for share in shares]
            yield [_encode_block(segment, number) for number in numbers], ()

    results = lanes.run(sketch_block, segment.plan, rounds())
    for turn, lane_rows in enumerate(tracked(results, "sketching", turns)):
        for share, row in zip(shares, lane_rows, strict=True):
            if turn < len(share):
                rows[share[turn] - segment.first_block] = row
    return dataclasses.replace(segment, rows=rows)


def sketch_block(plan: Plan, block: jax.Array) -> jax.Array:
    """The int8 row that stores a block of shape `(plan.length,)`."""
    return quantize.pack(sketch(plan, block))


def _encode_block(segment: Segment, number: int | None) -> np.ndarray:
    """One block of the stream, or zeros for a lane that has none left."""
    block, filled = _aligned_empty(segment.layout.block_length, segment.encoder), 0
    if number is not None:
        start = number * segment.layout.hop
        filled = max(segment.stream.origin - start, 0)
        block[:filled] = 0
        for entry, first, stop in segment.stream.spans(start, start + len(block)):
            segment.encoder.encode(entry, first, block[filled : filled + stop - first])
            filled += stop - first
    block[filled:] = 0
    return block


def _aligned_empty(length: int, encoder: Encoder) -> np.ndarray:
    """A buffer that XLA's CPU backend can use without copying it."""
    size = length * encoder.dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(encoder.dtype)
