"""Reading and writing a segment's sketch as `.npy` files.

A block's stored bytes are its packed sketch, and a segment's are an int8 array of shape
`(blocks, bytes per block)`. Each host writes its share, a range of the blocks, to its own file.
"""

from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.storage import parts

_MIN_MAPPED_BYTES = 2**24
"""Bytes. A smaller sketch is copied and not memory-mapped, as each map holds a file descriptor."""

_BYTES_PER_WRITE = 2**24
"""Bytes in each write. It bounds the copy that is made of a mapped or stacked array."""


class StackedShares:
    """Several `(blocks, bytes per block)` arrays, indexed as if they were concatenated.

    Concatenating them would read every memory-mapped file into memory.
    """

    dtype = np.dtype(np.int8)

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self._arrays = arrays
        self._starts = np.cumsum([0, *map(len, arrays)])
        self.shape = int(self._starts[-1]), arrays[0].shape[1]
        self.nbytes = self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: slice | np.ndarray) -> np.ndarray:
        """Return a copy of the packed sketches at a slice, or at an array of block numbers."""
        blocks = np.arange(*key.indices(len(self))) if isinstance(key, slice) else np.asarray(key)
        share_of_block = self._starts.searchsorted(blocks, "right") - 1
        packed = np.empty((*blocks.shape, self.shape[1]), self.dtype)
        for share in np.unique(share_of_block):
            in_share = share_of_block == share
            packed[in_share] = self._arrays[share][blocks[in_share] - self._starts[share]]
        return packed

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.concatenate(self._arrays, dtype=dtype)


def write(file: IO[bytes], packed: Any) -> None:
    """Write int8 `(blocks, bytes per block)` as `.npy`, in chunks, since it may be mapped."""
    header = {"descr": "|i1", "fortran_order": False, "shape": tuple(packed.shape)}
    np.lib.format.write_array_header_1_0(file, header)
    step = max(_BYTES_PER_WRITE // packed.shape[1], 1)
    for first in range(0, len(packed), step):
        file.write(np.ascontiguousarray(packed[first : first + step]).data)


def read(folder: Path, shares: list[parts.Part], width: int, held: range) -> Any:
    """Return the packed sketches of a range of blocks, verified against their checksums.

    Args:
        folder: The index's folder.
        shares: The segment's sketch files, in block order, as the manifest lists them.
        width: Bytes per block.
        held: The blocks to read. A file that holds none of them has only its size checked.

    Returns:
        int8 `(len(held), width)`: an array, a memory map, or a `StackedShares`.
    """
    arrays = []
    first_block = 0
    for share in shares:
        start = max(held.start - first_block, 0)
        stop = min(held.stop - first_block, share["blocks"])
        first_block += share["blocks"]
        if start < stop:
            arrays.append(_read_share(folder, share, width, start, stop))
        else:
            parts.check(folder, share, start=0, stop=0)
    if len(arrays) == 1:
        return arrays[0]
    if sum(array.nbytes for array in arrays) >= _MIN_MAPPED_BYTES:
        return StackedShares(arrays)
    return np.concatenate([np.empty((0, width), np.int8), *arrays])


def _read_share(folder: Path, share: parts.Part, width: int, start: int, stop: int) -> np.ndarray:
    """Verify and return blocks `[start, stop)` of one file, as int8 `(stop - start, width)`."""
    shape = (share["blocks"], width)
    header_bytes = max(share["bytes"] - share["blocks"] * width, 0)
    # Whoever reads the first block verifies the header too.
    first_byte = header_bytes + start * width if start else 0
    parts.check(folder, share, first_byte, min(header_bytes + stop * width, share["bytes"]))
    mapped = np.load(folder / share["file"], mmap_mode="r", allow_pickle=False)
    if not (
        mapped.dtype == np.int8
        and mapped.shape == shape
        and mapped.offset == header_bytes
        and mapped.flags.c_contiguous
    ):
        raise InputError(f"its plan and records call for a sketch of {shape}, not {mapped.shape}")
    packed = mapped[start:stop]
    return packed if packed.nbytes >= _MIN_MAPPED_BYTES else np.array(packed)
