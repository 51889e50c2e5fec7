"""The dense FFT search that the demo and the benchmarks compare with: overlap-save at its best.

The data is cut into blocks of `size` samples. For a query of length M,

    irfft(rfft(block) * conj(rfft(query, size)))

is their circular correlation. Its first `hop = size - M + 1` values do not wrap around, so blocks
that begin a hop apart give the correlation at every position.

It runs in `scipy.fft`, in float32 and on all cores, with the block size and batch that are fastest
on this machine. It only correlates and thresholds. A Pearson search must also normalise each
window, which is left out in the peer's favour.
"""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from jaxmatch import threads

_MIN_BLOCK_SIZE = 2**10
"""Samples. Below this a transform's fixed costs outweigh what the cache saves."""

_BLOCK_SIZES_TRIED = 5
"""Powers of two, from the first that holds 1.25 queries. In the last, overlap costs under 5 %."""

_BATCHES_TRIED = (4, 16)
"""Blocks in one call, at the least. pocketfft puts 4 to 16 transforms side by side in a vector."""

_MIN_BATCH_SAMPLES = 2**17
"""Samples in one call. With fewer, Python's own time shows."""

_TRIAL_SAMPLES = 2**24
"""Samples searched in each timing of a blocking, which is more than a CPU's cache holds."""

_TRIALS = 2
"""Timings of each blocking, of which the fastest counts."""


class Blocking(NamedTuple):
    """The length of a transform, and how many are made in one call."""

    size: int
    batch: int


class DensePeer:
    """Correlates queries of one length with real `(n,)` data of any dtype.

    Args:
        data: It is converted to float32 a batch at a time.
        query_length: In samples.
        is_stored: Whether the data's spectra are computed now and kept: a dense search's own index.
        blocking: By default, the fastest on the first few million samples.
    """

    def __init__(
        self, data: np.ndarray, query_length: int, is_stored: bool, blocking: Blocking | None = None
    ) -> None:
        self.blocking = blocking or _best_blocking(data, query_length, is_stored)
        self._data = data
        self._windows = len(data) - query_length + 1
        self._hop = self.blocking.size - query_length + 1
        self._batch_starts = range(0, self._windows, self._hop * self.blocking.batch)
        self._stored = self._for_each_batch(self._spectra) if is_stored else None

    def search(self, query: np.ndarray, threshold: float) -> np.ndarray:
        """Return the sorted int64 starts at which `sum(window * query)` reaches the threshold."""
        size = self.blocking.size
        kernel = scipy.fft.rfft(query.astype(np.float32), size).conj()

        def search_batch(first: int) -> np.ndarray:
            if self._stored is None:
                product = self._spectra(first)
                product *= kernel
            else:
                product = self._stored[self._batch_starts.index(first)] * kernel
            sums = scipy.fft.irfft(product, size, overwrite_x=True)[:, : self._hop]
            if sums.max() < threshold:
                return np.empty(0, np.int64)
            return first + np.flatnonzero(sums >= threshold)

        starts = np.concatenate(self._for_each_batch(search_batch))
        return starts[starts < self._windows]

    def _spectra(self, first: int) -> np.ndarray:
        """Transform the batch from sample `first`, giving complex64 `(blocks, size // 2 + 1)`."""
        size, batch = self.blocking
        starts = range(first, min(first + batch * self._hop, self._windows), self._hop)
        blocks = np.empty((len(starts), size), np.float32)
        for block, start in zip(blocks, starts, strict=True):
            samples = self._data[start : start + size]
            block[: len(samples)] = samples
            block[len(samples) :] = 0
        return scipy.fft.rfft(blocks, overwrite_x=True)

    def _for_each_batch(self, work: Callable[[int], np.ndarray]) -> list[np.ndarray]:
        """Return `work(first sample)` for every batch, in order, computed on all cores."""
        return list(threads.map_ahead(work, self._batch_starts, threads.worker_count()))


def _best_blocking(data: np.ndarray, query_length: int, is_stored: bool) -> Blocking:
    """Time several blockings on the start of the data, and return the fastest."""
    shortest = max(1 << (query_length * 5 // 4).bit_length(), _MIN_BLOCK_SIZE)
    options = {
        Blocking(size, max(batch, _MIN_BATCH_SAMPLES // size))
        for size in (shortest << doublings for doublings in range(_BLOCK_SIZES_TRIED))
        for batch in _BATCHES_TRIED
        if size == shortest or size * batch * threads.worker_count() <= 2 * _TRIAL_SAMPLES
    }

    def seconds_per_sample(blocking: Blocking) -> float:
        # Whole rounds of batches, so that every core is busy throughout.
        step = (blocking.size - query_length + 1) * blocking.batch * threads.worker_count()
        excerpt = data[: -(-_TRIAL_SAMPLES // step) * step + query_length - 1]
        peer = DensePeer(excerpt, query_length, is_stored, blocking)
        search = functools.partial(peer.search, data[:query_length], np.inf)
        return min(_seconds_taken(search) for _ in range(_TRIALS)) / len(excerpt)

    return min(sorted(options), key=seconds_per_sample)


def _seconds_taken(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
