"""What the benchmarks share: data, timing and tables."""

import resource
import statistics
import time

import jax
import numpy as np
import scipy.signal
from absl import app, logging

import jaxmatch as jm


def run(main):
    """Run a benchmark, without JAX's notes on its search for accelerators."""
    app.call_after_init(lambda: logging.set_verbosity(logging.WARNING))
    app.run(main)


def random_signs(rng, count):
    """int8 ±1."""
    signs = np.unpackbits(np.frombuffer(rng.bytes(-(-count // 8)), np.uint8), count=count)
    signs = signs.view(np.int8)
    signs += signs
    signs -= 1
    return signs


def random_places(rng, length, query_length, copies):
    """Sorted starts of copies, uniform over all placings in which none overlaps another."""
    slack = np.sort(rng.integers(0, length - copies * query_length + 1, copies))
    return slack + np.arange(copies) * query_length


def plant(rng, data, query, copies, mismatch_rate=0.0):
    """Write copies of a ±1 query into `data`, each with the most mismatches allowed."""
    places = random_places(rng, len(data), len(query), copies)
    for place in places:
        data[place : place + len(query)] = query
        data[place + rng.choice(len(query), int(mismatch_rate * len(query)), replace=False)] *= -1
    return places


class RandomStream:
    """±1 data that is made as it is read, with exact copies of a query planted in it.

    Each chunk of the background comes from a generator seeded with the chunk's number.
    """

    dtype = np.dtype(np.int8)
    _CHUNK = 2**18

    def __init__(self, seed, length, query, copies):
        self._seed, self._length, self._query = seed, length, query
        self.places = random_places(np.random.default_rng(seed), length, len(query), copies)

    def __len__(self):
        return self._length

    def __getitem__(self, span):
        first, size = span.start // self._CHUNK, len(self._query)
        words = [
            np.random.SFC64([self._seed, chunk]).random_raw(self._CHUNK // 64)
            for chunk in range(first, (span.stop - 1) // self._CHUNK + 1)
        ]
        values = np.unpackbits(np.concatenate(words).view(np.uint8)).view(np.int8)
        values = values[span.start - first * self._CHUNK : span.stop - first * self._CHUNK]
        values += values
        values -= 1
        low, high = np.searchsorted(self.places, [span.start - size + 1, span.stop])
        for place in self.places[low:high] - span.start:
            values[max(place, 0) : place + size] = self._query[max(-place, 0) : len(values) - place]
        return values


def dense_pearson(data, query):
    """Every window's Pearson correlation: the truth to compare hits with. It is not timed."""
    query, size = (query - query.mean()).astype(data.dtype), len(query)
    sums = np.concatenate([[0], np.cumsum(data, dtype=np.float64)])
    squares = np.concatenate([[0], np.cumsum(np.square(data), dtype=np.float64)])
    power = squares[size:] - squares[:-size] - (sums[size:] - sums[:-size]) ** 2 / size
    products = scipy.signal.oaconvolve(data, query[::-1], "valid")
    return products / np.sqrt(np.maximum(power, 1e-6) * np.square(query).sum())


def locating(index, query):
    """A warm call of `jit(locate)` that waits for its result, which has been checked."""
    frozen, y, locate = index.freeze(), jax.device_put(query), jax.jit(jm.locate)
    found = jax.device_get(locate(frozen, y))
    assert found.status == jm.Status.OK
    assert found.positions[found.valid].tolist() == index.search(query).positions.tolist()
    return lambda: jax.block_until_ready(locate(frozen, y))


def timed(work):
    """The result of `work()`, and the seconds that it took."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def median_time(work, repeats):
    return statistics.median(timed(work)[1] for _ in range(repeats))


def peak_memory():
    """The most bytes that this process has held. Linux counts in KiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    """Print one row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
