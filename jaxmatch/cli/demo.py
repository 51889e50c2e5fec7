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
from jaxmatch.cli.terminal import Exit, size

T = TypeVar("T")

_LENGTH, _QUERY_LENGTH, _COPIES, _MISMATCH_RATE = 2**27, 100_000, 5, 0.1
"""The paper's query length in bits, and as much data as keeps the peer's spectra under 1 GB."""

_ROUNDS = 3
"""Turns of each search: the fewest that give a median."""


def demo(_: argparse.Namespace) -> Exit:
    """Plant, find and compare."""
    cache.enable()
    rng = np.random.default_rng()
    data, query = _random_signs(rng, _LENGTH), _random_signs(rng, _QUERY_LENGTH)
    stride = _LENGTH // _COPIES
    planted = np.arange(_COPIES) * stride + rng.integers(0, stride - _QUERY_LENGTH, _COPIES)
    for position in planted:
        flips = rng.integers(_QUERY_LENGTH // 50, int(_MISMATCH_RATE * _QUERY_LENGTH))
        data[position : position + _QUERY_LENGTH] = query
        data[position + rng.choice(_QUERY_LENGTH, flips, replace=False)] *= -1
    print(f"{_LENGTH:,} random bits hold {_COPIES} copies of a query of {_QUERY_LENGTH:,},")
    print(f"each with up to {_MISMATCH_RATE:.0%} of its bits flipped.\n", flush=True)

    index, build_time = _timed(lambda: Index.build(data, _QUERY_LENGTH, _MISMATCH_RATE))
    first_time = _timed(lambda: index.search(query))[1]
    peer = DensePeer(data, _QUERY_LENGTH, is_stored=True)
    least_sum = (1 - 2 * _MISMATCH_RATE) * _QUERY_LENGTH - 1
    search_times, dense_times = [], []
    for _round in range(_ROUNDS):
        hits, seconds = _timed(lambda: index.search(query))
        search_times.append(seconds)
        dense, seconds = _timed(lambda: peer.search(query, least_sum))
        dense_times.append(seconds)
    search_time, dense_time = statistics.median(search_times), min(dense_times)

    print(f"{'position':>12}  {'mismatches':>10}  planted")
    for hit in hits:
        is_planted = "yes" if hit.position in planted else "no"
        print(f"{hit.position:>12,}  {hit.mismatches:>10,}  {is_planted}")
    print(f"\nsketch        {size(index.nbytes)}, for {size(_LENGTH / 8)} of packed bits")
    print(f"build         {build_time:.2f} s, compilation included")
    print(f"first search  {first_time:.2f} s, compilation included")
    print(f"search        {search_time * 1000:.1f} ms, verification included")
    print(f"dense FFT     {dense_time:.2f} s, {dense_time / search_time:,.0f} times as long")
    print(
        "\nThe dense search is overlap-save in scipy.fft, on all cores, from spectra of the data\n"
        f"that were stored beforehand, in blocks of {peer.blocking.size:,}. At its best it took "
        f"{dense_time / _LENGTH * 1e9:.1f} ns a bit."
    )
    if not hits.positions.tolist() == dense.tolist() == planted.tolist():
        raise ValueError(f"the answers differ: planted {planted}, dense {dense}")
    print("Both searches found exactly the planted copies.")
    return Exit.DONE


def _random_signs(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.unpackbits(np.frombuffer(rng.bytes(count // 8), np.uint8)).view(np.int8) * 2 - 1


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start
