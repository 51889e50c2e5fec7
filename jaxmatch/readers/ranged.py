"""The lazy array that every reader returns."""

import abc
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmatch.errors import InputTypeError
from jaxmatch.readers.sizes import piece_rows


class RangedArray(abc.ABC):
    """An array that is read only when it is sliced: `array[start:stop]` gives a NumPy array.

    It has `len`, `shape` and `dtype`. A subclass need only define `_read`.

    Attributes:
        is_thread_safe: Whether several threads may read ranges at once.
    """

    is_thread_safe = True

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape = shape
        self.dtype = dtype

    @abc.abstractmethod
    def _read(self, start: int, stop: int) -> np.ndarray:
        """Return rows `[start, stop)`, where `0 <= start < stop <= len(self)`."""

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield all the rows, a few megabytes at a time."""
        step = piece_rows(self.shape[1:])
        return (self[start : start + step] for start in range(0, len(self), step))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: slice) -> np.ndarray:
        if not isinstance(key, slice) or key.step not in (None, 1):
            raise InputTypeError(
                f"a record is read by range, as data[start:stop], not with {key!r}"
            )
        start, stop, _ = key.indices(len(self))
        if start >= stop:
            return np.empty((0, *self.shape[1:]), self.dtype)
        return self._read(start, stop)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, dtype={self.dtype})"
