"""A segment's sketch on its devices, a batch of blocks at a time.

A batch stays there from one search to the next while there is room, and as long as its segment
lives. Beyond that, batches are sent for each search, so an index may be larger than the device.
"""

import functools
import weakref
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxmatch.core.quantize import row_bytes
from jaxmatch.kinds.sources import aligned_empty
from jaxmatch.segments.lanes import Lanes
from jaxmatch.segments.segment import Segment

_UNSTATED_ROOM = 2**28
"""Bytes to keep on a device that states no limit, such as a CPU, where they are a second copy."""

_kept: "weakref.WeakKeyDictionary[Segment, dict[Hashable, jax.Array]]" = weakref.WeakKeyDictionary()


class Batch(NamedTuple):
    """Some blocks of every lane.

    Attributes:
        rows: int8 `(size, row bytes)` on each lane's device.
        is_wanted: bool `(size,)`, likewise.
        blocks: For each local lane, the blocks that its first rows belong to.
    """

    rows: jax.Array
    is_wanted: jax.Array
    blocks: list[range]


def batches(segment: Segment, lanes: Lanes, size: int, wanted: np.ndarray) -> Iterator[Batch]:
    """The batches of `size` blocks a lane that hold any of the sorted `wanted` blocks.

    Every host gets as many, so that all launch the same programs. Rows of zeros fill the last.
    """
    shares, kept, room = lanes.shares(segment.layout.blocks), _kept.setdefault(segment, {}), None
    is_wanted = np.zeros(segment.layout.blocks, bool)
    is_wanted[wanted] = True
    for first in _firsts(segment, lanes, size, wanted):
        blocks, key = [share[first : first + size] for share in shares], (lanes.home, size, first)
        if (rows := kept.get(key)) is None:
            room = _room(lanes) if room is None else room
            rows = lanes.place([_rows(segment, part, size) for part in blocks])
            room -= size * row_bytes(segment.coefficients)
            if room >= 0:
                kept[key] = rows
        masks = [
            np.pad(is_wanted[part.start : part.stop], (0, size - len(part))) for part in blocks
        ]
        yield Batch(rows, _placed_masks(lanes, lanes.home, np.stack(masks).tobytes(), size), blocks)


def batch_count(segment: Segment, lanes: Lanes, size: int, wanted: np.ndarray) -> int:
    """How many `batches` gives."""
    return len(_firsts(segment, lanes, size, wanted))


@functools.lru_cache(maxsize=256)
def _placed_masks(lanes: Lanes, home: Hashable, masks: bytes, size: int) -> jax.Array:
    """Most searches want every block, so the same few masks serve them all."""
    return lanes.place(list(np.frombuffer(masks, bool).reshape(-1, size)))


def _firsts(segment: Segment, lanes: Lanes, size: int, wanted: np.ndarray) -> list[int]:
    return (np.unique(wanted % lanes.longest_share(segment.layout.blocks) // size) * size).tolist()


def _rows(segment: Segment, blocks: range, size: int) -> np.ndarray:
    width, start = row_bytes(segment.coefficients), blocks.start - segment.first_block
    rows = aligned_empty(size * width, np.dtype(np.int8)).reshape(size, width)
    if blocks:
        rows[: len(blocks)] = segment.rows[start : start + len(blocks)]
    rows[len(blocks) :] = 0
    return rows


def _room(lanes: Lanes) -> int:
    """The bytes that may still be kept on each device. Half of it is left to the caller."""
    memory = lanes.device.memory_stats() or {}
    if "bytes_limit" in memory:
        return memory["bytes_limit"] // 2 - memory["bytes_in_use"]
    arrays = (rows for kept in list(_kept.values()) for rows in list(kept.values()))
    return _UNSTATED_ROOM - sum(rows.nbytes for rows in arrays)
