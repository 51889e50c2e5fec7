"""The latest samples of a stream, sliced by positions that count from the stream's start."""

import numpy as np


class Recent:
    """An array-like as long as the stream so far, which holds only the latest samples.

    It is immutable: `extended` returns a new one. That one may share this one's buffer, but writes
    only beyond this one's end.

    Args:
        values: The buffer, `(capacity, ...)`.
        origin: The position in the stream of the buffer's first sample.
        length: The length of the whole stream so far.
    """

    is_thread_safe = True

    def __init__(self, values: np.ndarray, origin: int = 0, length: int = 0) -> None:
        self._values = values
        self._origin = origin
        self.dtype = values.dtype
        self.shape = (length, *values.shape[1:])

    def kept(self) -> tuple[np.ndarray, int, int]:
        """Return the arguments that make a copy: the kept samples, their origin, and the length."""
        return self[self._origin :].copy(), self._origin, len(self)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, _ = span.indices(len(self))
        assert start >= self._origin or start >= stop, "those samples are gone"
        return self._values[max(start - self._origin, 0) : max(stop - self._origin, 0)]

    def extended(self, chunk: np.ndarray, kept_from: int) -> "Recent":
        """Return the stream with a chunk appended. Samples before `kept_from` may be dropped."""
        values, origin = self._values, self._origin
        stop = len(self) + len(chunk)
        dtype = np.result_type(values, chunk) if len(self) else chunk.dtype.newbyteorder("=")
        if stop - origin > len(values) or dtype != values.dtype:
            # The new buffer has as much spare room as it keeps samples, so copying is amortised.
            origin = max(kept_from, origin)
            kept_count = len(self) - origin
            values = np.empty((2 * kept_count + len(chunk), *chunk.shape[1:]), dtype)
            values[:kept_count] = self[origin:].reshape(-1, *chunk.shape[1:])
        values[len(self) - origin : stop - origin] = chunk
        return Recent(values, origin, stop)
