"""The end of a stream, which is sliced by positions that count from its start."""

import numpy as np


class Recent:
    """A stream of some length, whose early samples are gone. It never changes.

    Later ones share its buffer, and write only beyond its end.
    """

    is_thread_safe = True

    def __init__(self, values: np.ndarray, origin: int = 0, length: int = 0) -> None:
        self._values, self._origin, self.dtype = values, origin, values.dtype
        self.shape = (length, *values.shape[1:])

    def kept(self) -> tuple[np.ndarray, int, int]:
        """Return the arguments that make a copy: the kept samples, their origin, and the length."""
        return self[self._origin :].copy(), self._origin, len(self)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, span: slice) -> np.ndarray:
        (start, stop, _), values, origin = span.indices(len(self)), self._values, self._origin
        assert start >= origin or start >= stop, "those samples are gone"
        return values[max(start - origin, 0) : max(stop - origin, 0)]

    def extended(self, chunk: np.ndarray, kept_from: int) -> "Recent":
        """The stream with these samples after it. Those before `kept_from` may go."""
        values, origin, stop = self._values, self._origin, len(self) + len(chunk)
        dtype = np.result_type(values, chunk) if len(self) else chunk.dtype.newbyteorder("=")
        if stop - origin > len(values) or dtype != values.dtype:
            origin = max(kept_from, origin)
            values = np.empty((2 * (len(self) - origin) + len(chunk), *chunk.shape[1:]), dtype)
            values[: len(self) - origin] = self[origin:].reshape(-1, *chunk.shape[1:])
        values[len(self) - origin : stop - origin] = chunk
        return Recent(values, origin, stop)
