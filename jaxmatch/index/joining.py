"""Small segments that continue one another, joined into one to be searched.

An addition is sketched where it would lie if it had been built with what came before, with zeros
in place of that. The sketch is linear, so a shared block's row is the sum of the rows that each
has for it. That needs no data, and is done on the host so that nothing is compiled.
"""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from jaxmatch.index.quantize import pack_parts, unpack_parts
from jaxmatch.index.segment import Segment, Stream

MOST_JOINED_BYTES = 2**23
"""The most bytes of sketch joined into one segment for a search. Joining copies rows, and beside a
pass over this many, one more segment costs little. benchmarks/upkeep.py times many additions."""


def origin_after(segment: Segment) -> int | None:
    """Where a stream that continues this one begins in its own first block, if one can."""
    length, layout = len(segment.stream), segment.layout
    if segment.is_cut or length > layout.blocks * layout.hop:
        return None
    return length - max((length - layout.block_length) // layout.hop + 1, 0) * layout.hop


def runs(segments: Iterable[Segment], most_bytes: float = math.inf) -> list[list[Segment]]:
    """The segments in order, in groups of which each continues the one before."""
    groups: list[list[Segment]] = []
    size = 0
    for segment in segments:
        size += segment.nbytes
        if groups and size <= most_bytes and _continues(segment, groups[-1][-1]):
            groups[-1].append(segment)
        else:
            groups.append([segment])
            size = segment.nbytes
    return groups


def joined(run: list[Segment]) -> Segment:
    """One segment with the records of a group from `runs`. This host must hold all their rows."""
    first, hop = run[0], run[0].layout.hop
    if len(run) == 1:
        return first
    entries = [entry for segment in run for entry in segment.stream.entries]
    stream = Stream(entries, first.encoder, first.stream.origin)
    layout = first.layout._replace(stream_length=len(stream)).open_ended()
    rows = np.zeros((layout.blocks, first.rows.shape[1]), np.int8)
    sums: dict[int, np.ndarray] = {}
    end, filled = stream.origin, 0
    for segment in run:
        block, own = (end - segment.stream.origin) // hop, np.asarray(segment.rows)
        shared = min(filled - block, len(own))
        # Sums stay in floats until the end, so that rounding errors do not pile up.
        for number, row in enumerate(own[:shared], block):
            before = sums[number] if number in sums else unpack_parts(rows[number])
            sums[number] = before + unpack_parts(row)
        rows[block + shared : block + len(own)] = own[shared:]
        end, filled = block * hop + len(segment.stream), max(filled, block + len(own))
    for number, values in sums.items():
        rows[number] = pack_parts(values)
    return dataclasses.replace(first, stream=stream, layout=layout, rows=rows)


def _continues(segment: Segment, before: Segment) -> bool:
    return (
        segment.follows == before.name
        and segment.stream.origin == origin_after(before)
        and (segment.plan, segment.encoder) == (before.plan, before.encoder)
        and segment.layout.overlap == before.layout.overlap
    )
