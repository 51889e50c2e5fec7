"""Joining small segments into one, so that an index of many additions is searched as quickly.

A segment holds the records of one build or addition, end to end in a stream. The stream is cut into
overlapping blocks that begin a `hop` apart, and each block has its own sketch. An addition is
sketched where it would lie if it had been built with the data before it, with zeros in place of
that data. The sketch is linear, so for a block that holds the end of x and the start of y,

    sketch([x, y]) = sketch([x, zeros]) + sketch([zeros, y]).

Joining therefore needs no data: it adds up the sketches of shared blocks, and copies the rest. It
is done on the host, so that nothing is compiled.
"""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from jaxmatch.index.quantize import pack_parts, unpack_parts
from jaxmatch.index.segment import Segment, Stream

MAX_JOINED_BYTES = 2**23
"""The most bytes of sketch joined into one segment for a search. Joining copies them, and beside a
pass over this many, one more segment costs little. benchmarks/upkeep.py times many additions."""


def origin_after(segment: Segment) -> int | None:
    """Return the origin of a stream that continues `segment`, or None if none can.

    The origin is where that stream begins within its own first block, in stream samples. That block
    is the first one that `segment` does not fill. A segment cannot be continued if it was cut from
    a longer one, or if it lacks a block that the two would share.
    """
    layout = segment.layout
    length = len(segment.stream)
    if segment.is_cut or length > layout.blocks * layout.hop:
        return None
    full_blocks = max((length - layout.block_length) // layout.hop + 1, 0)
    return length - full_blocks * layout.hop


def joinable_groups(
    segments: Iterable[Segment], max_bytes: float = math.inf
) -> list[list[Segment]]:
    """Split the segments, in order, into groups in which each segment continues the one before.

    A new group also begins where the group's sketch would grow beyond `max_bytes`.
    """
    groups: list[list[Segment]] = []
    size = 0
    for segment in segments:
        size += segment.nbytes
        if groups and size <= max_bytes and _continues(segment, groups[-1][-1]):
            groups[-1].append(segment)
        else:
            groups.append([segment])
            size = segment.nbytes
    return groups


def joined(group: list[Segment]) -> Segment:
    """Return one segment with the records and the sketch of a whole group from `joinable_groups`.

    This process must hold all of their blocks, and not only one host's share.
    """
    first = group[0]
    if len(group) == 1:
        return first
    entries = [entry for segment in group for entry in segment.stream.entries]
    stream = Stream(entries, first.encoder.stream_length, first.stream.origin)
    # An open end keeps every block that a later addition would share.
    layout = first.layout._replace(stream_length=len(stream)).open_ended()
    packed = _joined_sketch(group, layout.blocks)
    return dataclasses.replace(first, stream=stream, layout=layout, rows=packed)


def _joined_sketch(group: list[Segment], blocks: int) -> np.ndarray:
    """Return the packed sketches of the group's joined stream, int8 `(blocks, bytes per block)`."""
    first = group[0]
    hop = first.layout.hop
    packed = np.zeros((blocks, first.rows.shape[1]), np.int8)
    # The sums of shared blocks stay in floats until the end, so that rounding does not pile up.
    sums: dict[int, np.ndarray] = {}
    stream_end = first.stream.origin
    blocks_filled = 0
    for segment in group:
        own = np.asarray(segment.rows)
        first_block = (stream_end - segment.stream.origin) // hop
        shared = min(blocks_filled - first_block, len(own))
        for block, addend in enumerate(own[:shared], first_block):
            so_far = sums[block] if block in sums else unpack_parts(packed[block])
            sums[block] = so_far + unpack_parts(addend)
        packed[first_block + shared : first_block + len(own)] = own[shared:]
        stream_end = first_block * hop + len(segment.stream)
        blocks_filled = max(blocks_filled, first_block + len(own))
    for block, values in sums.items():
        packed[block] = pack_parts(values)
    return packed


def _continues(segment: Segment, before: Segment) -> bool:
    """Return whether `segment` was sketched as the continuation of `before`, in the same way."""
    return (
        segment.follows == before.name
        and segment.stream.origin == origin_after(before)
        and (segment.plan, segment.encoder) == (before.plan, before.encoder)
        and segment.layout.overlap == before.layout.overlap
    )
