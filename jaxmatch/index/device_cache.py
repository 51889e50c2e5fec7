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

from jaxmatch.backend.devices import Devices
from jaxmatch.data.sources import aligned_empty
from jaxmatch.index.quantize import row_bytes
from jaxmatch.index.segment import Segment

_UNSTATED_ROOM = 2**28
"""Bytes of sketch to keep on a device that states no memory limit, such as a CPU. There they are a
second copy in the host's memory, so the cap is modest."""

_SPREAD_FROM_COEFFICIENTS = 2**18
"""A sketch this large takes about a millisecond to screen, which repays a second thread."""

_kept: "weakref.WeakKeyDictionary[Segment, dict[Hashable, jax.Array]]" = weakref.WeakKeyDictionary()


class DeviceBatch(NamedTuple):
    """Some blocks of every device.

    Attributes:
        rows: int8 `(size, row bytes)` on each device.
        is_wanted: bool `(size,)`, likewise.
        blocks: For each local device, the blocks that its first rows belong to.
    """

    rows: jax.Array
    is_wanted: jax.Array
    blocks: list[range]


def batches(
    segment: Segment, devices: Devices, size: int, wanted: np.ndarray
) -> Iterator[DeviceBatch]:
    """The batches of `size` rows a device that hold any of the sorted `wanted` blocks.

    Every host gets as many, so that all launch the same programs. Rows of zeros fill each up.
    """
    shares, kept, room = devices.shares(segment.layout.blocks), _kept.setdefault(segment, {}), None
    home, filled = devices.home, _blocks_a_batch(segment, devices, size)
    is_wanted = np.zeros(segment.layout.blocks, bool)
    is_wanted[wanted] = True
    for first in _batch_offsets(segment, devices, size, wanted):
        blocks = [share[first : first + filled] for share in shares]
        if (rows := kept.get(key := (home, size, filled, first))) is None:
            room = _room(devices) if room is None else room
            rows = devices.place([_rows(segment, part, size) for part in blocks])
            room -= size * row_bytes(segment.coefficients)
            if room >= 0:
                kept[key] = rows
        masks = (is_wanted[part.start : part.stop].tobytes().ljust(size, b"\0") for part in blocks)
        yield DeviceBatch(rows, _placed_masks(devices, home, b"".join(masks), size), blocks)


def is_small(segment: Segment) -> bool:
    """Whether its sketch is likely to stay on the device, and else is quick to send again."""
    return segment.nbytes <= _UNSTATED_ROOM // 2


def batch_count(segment: Segment, devices: Devices, size: int, wanted: np.ndarray) -> int:
    """How many `batches` gives."""
    return len(_batch_offsets(segment, devices, size, wanted))


@functools.lru_cache(maxsize=256)
def _placed_masks(devices: Devices, home: Hashable, masks: bytes, size: int) -> jax.Array:
    """Masks on the devices, cached since most searches want every block.

    `home` is only part of the cache's key: the default device can change between calls.
    """
    return devices.place(list(np.frombuffer(masks, bool).reshape(-1, size)))


def _blocks_a_batch(segment: Segment, devices: Devices, size: int) -> int:
    """As many in each, and if they are not few, in a whole number of batches for each thread."""
    blocks = devices.longest_share(segment.layout.blocks)
    count, lanes = -(-blocks // size), devices.launches_at_once
    if blocks * segment.coefficients >= _SPREAD_FROM_COEFFICIENTS:
        count += -count % lanes
    return -(-blocks // count)


def _batch_offsets(segment: Segment, devices: Devices, size: int, wanted: np.ndarray) -> list[int]:
    """The offsets, within any device's share, of the batches that hold a wanted block."""
    filled = _blocks_a_batch(segment, devices, size)
    numbers = wanted % devices.longest_share(segment.layout.blocks) // filled
    return (np.flatnonzero(np.bincount(numbers)) * filled).tolist()


def _rows(segment: Segment, blocks: range, size: int) -> np.ndarray:
    """int8 `(size, row bytes)`: these blocks' rows, and then zeros."""
    width, start = row_bytes(segment.coefficients), blocks.start - segment.first_block
    rows = aligned_empty(size * width, np.dtype(np.int8), np.zeros).reshape(size, width)
    if blocks:
        rows[: len(blocks)] = segment.rows[start : start + len(blocks)]
    return rows


def _room(devices: Devices) -> int:
    """The bytes that may still be kept on each device. Half its memory is left to the caller."""
    memory = devices.device.memory_stats() or {}
    if "bytes_limit" in memory:
        return memory["bytes_limit"] // 2 - memory["bytes_in_use"]
    arrays = (rows for kept in list(_kept.values()) for rows in list(kept.values()))
    return _UNSTATED_ROOM - sum(rows.nbytes for rows in arrays)
