"""Sending a segment's sketch to the devices in batches of blocks, and caching it there.

A segment is the records of one build or addition, and each of its blocks has a packed sketch: a
fixed number of bytes. Each device works on a contiguous range of the blocks, called its share.
Batches are padded to one size, so that one compiled program serves them all.

A batch stays on its device from one search to the next while there is room, and as long as its
segment lives. The rest are sent again for each search, so an index may be larger than the device.
"""

import functools
import weakref
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxmatch.backend.devices import Devices
from jaxmatch.data.sources import aligned_empty
from jaxmatch.index.quantize import packed_size
from jaxmatch.index.segment import Segment

_DEFAULT_CACHE_BYTES = 2**28
"""Bytes of sketch to keep on a device that states no memory limit, such as a CPU. There they are a
second copy in the host's memory, so the cap is modest."""

_MIN_THREADED_COEFFICIENTS = 2**18
"""Coefficients in a device's share from which its batches are spread evenly over threads. A sketch
this large takes about a millisecond to screen, which repays a second thread."""


class _BatchKey(NamedTuple):
    """What identifies a cached batch of one segment.

    Attributes:
        home: The device or mesh that it is on.
        size: Its length, with padding.
        blocks_per_batch: The most blocks that it holds on each device.
        offset: Its first block, counted from the start of each device's share.
    """

    home: Hashable
    size: int
    blocks_per_batch: int
    offset: int


_cache: weakref.WeakKeyDictionary[Segment, dict[_BatchKey, jax.Array]] = weakref.WeakKeyDictionary()


class DeviceBatch(NamedTuple):
    """A batch of blocks on each device.

    Attributes:
        rows: int8 `(size, bytes per block)` on each device: packed sketches, padded with zeros.
        is_wanted: bool `(size,)` on each device: which of them are to be searched.
        blocks: For each local device, the numbers of the blocks that precede the padding.
    """

    rows: jax.Array
    is_wanted: jax.Array
    blocks: list[range]


def batches(
    segment: Segment, devices: Devices, size: int, wanted: np.ndarray
) -> Iterator[DeviceBatch]:
    """Yield the batches that hold any of the `wanted` blocks, placed on the devices.

    Every host gets the same number of batches, so that all launch the same programs.

    Args:
        segment: The segment whose sketch is searched.
        devices: Where to place it.
        size: The length to which each device's batch is padded, in blocks.
        wanted: Sorted block numbers.
    """
    shares = devices.shares(segment.layout.blocks)
    blocks_per_batch = _blocks_per_batch(segment, devices, size)
    home = devices.home
    cached = _cache.setdefault(segment, {})
    free_bytes = None  # Measured only if a batch is missing from the cache.
    is_wanted = np.zeros(segment.layout.blocks, bool)
    is_wanted[wanted] = True
    for offset in _batch_offsets(segment, devices, size, wanted):
        blocks = [share[offset : offset + blocks_per_batch] for share in shares]
        key = _BatchKey(home, size, blocks_per_batch, offset)
        packed = cached.get(key)
        if packed is None:
            if free_bytes is None:
                free_bytes = _free_bytes(devices)
            packed = devices.place([_padded_sketches(segment, own, size) for own in blocks])
            free_bytes -= size * packed_size(segment.coefficients)
            if free_bytes >= 0:
                cached[key] = packed
        masks = (is_wanted[own.start : own.stop].tobytes().ljust(size, b"\0") for own in blocks)
        yield DeviceBatch(packed, _placed_masks(devices, home, b"".join(masks), size), blocks)


def is_small(segment: Segment) -> bool:
    """Return whether a segment's sketch is likely to stay cached, or else is quick to resend."""
    return segment.nbytes <= _DEFAULT_CACHE_BYTES // 2


def batch_count(segment: Segment, devices: Devices, size: int, wanted: np.ndarray) -> int:
    """Return how many batches `batches` yields for the same arguments."""
    return len(_batch_offsets(segment, devices, size, wanted))


@functools.lru_cache(maxsize=256)
def _placed_masks(devices: Devices, home: Hashable, masks: bytes, size: int) -> jax.Array:
    """Place a bool `(size,)` mask on each device. Cached, since most searches want every block.

    `masks` holds them end to end, as bytes so that it can be hashed. `home` is only part of the
    cache's key: the default device can change between calls.
    """
    return devices.place(list(np.frombuffer(masks, bool).reshape(-1, size)))


def _blocks_per_batch(segment: Segment, devices: Devices, size: int) -> int:
    """Return how many blocks, at most `size`, go in a batch so that a share is divided evenly.

    For a large share, the number of batches is first rounded up to a multiple of the threads that
    launch them, so that no thread is left idle at the end.
    """
    blocks = devices.longest_share(segment.layout.blocks)
    count = -(-blocks // size)
    if blocks * segment.coefficients >= _MIN_THREADED_COEFFICIENTS:
        count += -count % devices.launches_at_once
    return -(-blocks // count)


def _batch_offsets(segment: Segment, devices: Devices, size: int, wanted: np.ndarray) -> list[int]:
    """Return the offsets within a share of the batches that hold a wanted block on any device."""
    blocks_per_batch = _blocks_per_batch(segment, devices, size)
    offsets_in_share = wanted % devices.longest_share(segment.layout.blocks)
    wanted_per_batch = np.bincount(offsets_in_share // blocks_per_batch)
    return (np.flatnonzero(wanted_per_batch) * blocks_per_batch).tolist()


def _padded_sketches(segment: Segment, blocks: range, size: int) -> np.ndarray:
    """Return these blocks' packed sketches and then zeros, as int8 `(size, bytes per block)`."""
    width = packed_size(segment.coefficients)
    packed = aligned_empty(size * width, np.dtype(np.int8), np.zeros).reshape(size, width)
    if blocks:
        start = blocks.start - segment.first_block
        packed[: len(blocks)] = segment.rows[start : start + len(blocks)]
    return packed


def _free_bytes(devices: Devices) -> int:
    """Return how many more bytes may be cached on each device. Half its memory is the caller's."""
    memory = devices.device.memory_stats() or {}
    if "bytes_limit" in memory:
        return memory["bytes_limit"] // 2 - memory["bytes_in_use"]
    # The lists are snapshots, since other threads may be adding to the cache.
    arrays = (packed for cached in list(_cache.values()) for packed in list(cached.values()))
    return _DEFAULT_CACHE_BYTES - sum(packed.nbytes for packed in arrays)
