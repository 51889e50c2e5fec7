"""The `demo` command: noisy copies planted in random bits, found from a sketch and by dense FFT."""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxmatch.api.index import Index
from jaxmatch.cli import cache
from jaxmatch.cli.dense_peer import DensePeer
from jaxmatch.cli.terminal import Exit, format_bytes

T = TypeVar("T")

_DATA_LENGTH = 2**27
"""Bits of data: as many as keep the dense search's stored spectra under 1 GB."""

_QUERY_LENGTH = 100_000
"""Bits. It is the query length in the paper that this library implements."""

_COPIES = 5
"""Copies of the query that are planted."""

_MISMATCH_RATE = 0.1
"""The largest fraction of a copy's bits that is flipped, and the search's threshold."""

_ROUNDS = 3
"""Timings of each search: the fewest that give a median."""


def demo(_: argparse.Namespace) -> Exit:
    """Plant copies of a query, find them in both ways, and print the hits and the timings."""
    cache.enable()
    rng = np.random.default_rng()
    data = _random_signs(rng, _DATA_LENGTH)
    query = _random_signs(rng, _QUERY_LENGTH)
    planted = _plant_copies(rng, data, query)
    print(f"{_DATA_LENGTH:,} random bits hold {_COPIES} copies of a query of {_QUERY_LENGTH:,},")
    print(f"each with up to {_MISMATCH_RATE:.0%} of its bits flipped.\n", flush=True)

    index, build_time = _timed(lambda: Index.build(data, _QUERY_LENGTH, _MISMATCH_RATE))
    _first_hits, first_time = _timed(lambda: index.search(query))
    peer = DensePeer(data, _QUERY_LENGTH, is_stored=True)
    # A match adds 1 to the correlation and a mismatch takes 1 off. The last 1 allows for rounding.
    min_correlation = (1 - 2 * _MISMATCH_RATE) * _QUERY_LENGTH - 1
    search_times = []
    dense_times = []
    for _round in range(_ROUNDS):
        hits, seconds = _timed(lambda: index.search(query))
        search_times.append(seconds)
        dense, seconds = _timed(lambda: peer.search(query, min_correlation))
        dense_times.append(seconds)
    search_time = statistics.median(search_times)
    dense_time = min(dense_times)

    print(f"{'position':>12}  {'mismatches':>10}  planted")
    for hit in hits:
        is_planted = "yes" if hit.position in planted else "no"
        print(f"{hit.position:>12,}  {hit.mismatches:>10,}  {is_planted}")
    packed_size = format_bytes(_DATA_LENGTH / 8)
    print(f"\nsketch        {format_bytes(index.nbytes)}, for {packed_size} of packed bits")
    print(f"build         {build_time:.2f} s, compilation included")
    print(f"first search  {first_time:.2f} s, compilation included")
    print(f"search        {search_time * 1000:.1f} ms, verification included")
    print(f"dense FFT     {dense_time:.2f} s, {dense_time / search_time:,.0f} times as long")
    print(
        "\nThe dense search is overlap-save in scipy.fft, on all cores, from spectra of the data\n"
        f"that were stored beforehand, in blocks of {peer.blocking.size:,}. At its best it took "
        f"{dense_time / _DATA_LENGTH * 1e9:.1f} ns a bit."
    )
    if not hits.positions.tolist() == dense.tolist() == planted.tolist():
        raise ValueError(f"the answers differ: planted {planted}, dense {dense}")
    print("Both searches found exactly the planted copies.")
    return Exit.DONE


def _plant_copies(rng: np.random.Generator, data: np.ndarray, query: np.ndarray) -> np.ndarray:
    """Write a noisy copy of `query` into each equal part of `data`, and return their positions."""
    length = len(query)
    stride = len(data) // _COPIES
    positions = np.arange(_COPIES) * stride + rng.integers(0, stride - length, _COPIES)
    for position in positions:
        flips = rng.integers(length // 50, int(_MISMATCH_RATE * length))
        data[position : position + length] = query
        data[position + rng.choice(length, flips, replace=False)] *= -1
    return positions


def _random_signs(rng: np.random.Generator, count: int) -> np.ndarray:
    """Return int8 `(count,)` of random +1 and -1. `count` must be a multiple of 8."""
    return np.unpackbits(np.frombuffer(rng.bytes(count // 8), np.uint8)).view(np.int8) * 2 - 1


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    """Return the result of `work()`, and the seconds that it took."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start
