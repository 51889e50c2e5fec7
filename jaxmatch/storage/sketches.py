"""A segment's rows on disk: one `.npy` file for each host that wrote a share of them."""

from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.storage import parts

_MAPPED_FROM_BYTES = 2**24
"""Bytes from which rows are memory-mapped. Fewer are copied, as each map holds a descriptor."""


_WRITTEN_AT_ONCE = 2**24
"""Bytes in each write. It bounds the copy that is made of rows that are mapped or stacked."""


class StackedShares:
    """Memory-mapped `(rows, row bytes)` arrays, read as if they were one."""

    dtype = np.dtype(np.int8)

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self._arrays, self._starts = arrays, np.cumsum([0, *map(len, arrays)])
        self.shape = int(self._starts[-1]), arrays[0].shape[1]
        self.nbytes = self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: slice | np.ndarray) -> np.ndarray:
        numbers = np.arange(*key.indices(len(self))) if isinstance(key, slice) else np.asarray(key)
        owners = self._starts.searchsorted(numbers, "right") - 1
        rows = np.empty((*numbers.shape, self.shape[1]), self.dtype)
        for owner in np.unique(owners):
            is_own = owners == owner
            rows[is_own] = self._arrays[owner][numbers[is_own] - self._starts[owner]]
        return rows

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.concatenate(self._arrays, dtype=dtype)


def write(file: IO[bytes], rows: Any) -> None:
    """Write int8 `(n, row bytes)` rows as `.npy`, a few at a time since they may be mapped."""
    header = {"descr": "|i1", "fortran_order": False, "shape": tuple(rows.shape)}
    np.lib.format.write_array_header_1_0(file, header)
    step = max(_WRITTEN_AT_ONCE // rows.shape[1], 1)
    for first in range(0, len(rows), step):
        file.write(np.ascontiguousarray(rows[first : first + step]).data)


def read(folder: Path, shares: list[parts.Part], width: int, held: range) -> Any:
    """The `held` rows, as int8 `(len(held), width)`. Only the stripes that hold them are read."""
    arrays, first = [], 0
    for share in shares:
        count, size = share["blocks"], share["bytes"]
        low, high = max(held.start - first, 0), min(held.stop - first, count)
        first += count
        if low >= high:
            parts.check(folder, share, 0, 0)
            continue
        offset = max(size - count * width, 0)
        parts.check(folder, share, low and offset + low * width, min(offset + high * width, size))
        rows = np.load(folder / share["file"], mmap_mode="r", allow_pickle=False)
        found = rows.dtype, rows.shape, rows.offset, rows.flags.c_contiguous
        if found != (np.int8, (count, width), offset, True):
            raise InputError(
                f"its plan and records call for a sketch of {(count, width)}, not {rows.shape}"
            )
        rows = rows[low:high]
        arrays.append(rows if rows.nbytes >= _MAPPED_FROM_BYTES else np.array(rows))
    if len(arrays) == 1:
        return arrays[0]
    if sum(rows.nbytes for rows in arrays) >= _MAPPED_FROM_BYTES:
        return StackedShares(arrays)
    return np.concatenate([np.empty((0, width), np.int8), *arrays])
