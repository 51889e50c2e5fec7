"""How much of the work on a `jax.Array` is XLA's: python benchmarks/device_share.py

The share outside is the part of the wall time in which no compiled program is running. Each launch
is waited for, so that it can be timed. The bytes are those that JAX is asked to send or to fetch,
which on a CPU cost nothing.
"""

import contextlib
import threading
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from absl import flags
from common import header, random_signs, row, run

import jaxmatch as jm
from jaxmatch.backend import devices, runner

BITS = flags.DEFINE_integer(
    "bits", 28, "The floats number 2^bits, and the bits four times as many."
)
SEED = flags.DEFINE_integer("seed", 0, "Chooses the data.")
QUERY_LENGTH, QUERIES, REPEATS = 100_000, 64, 3


class Meter:
    """Counts what happens between the host and the device, on any thread."""

    def __init__(self):
        self.launches, self.sent, self.fetched, self._lock = [], 0, 0, threading.Lock()

    @contextlib.contextmanager
    def watching(self):
        with contextlib.ExitStack() as stack:
            for owner, name, wrap in (
                (runner, "program", self._timing),
                (devices, "_program", self._timing),
                (jax, "device_put", self._sending),
                (np, "asarray", self._fetching),
            ):
                stack.enter_context(mock.patch.object(owner, name, wrap(getattr(owner, name))))
            yield

    def busy_seconds(self):
        """The time in which at least one program ran."""
        total = latest = 0.0
        for start, stop in sorted(self.launches):
            total += max(stop - max(start, latest), 0)
            latest = max(latest, stop)
        return total

    def _timing(self, make_program):
        def launch(program, *arguments):
            results = program(*arguments)
            start = time.perf_counter()  # The time to dispatch it counts as outside.
            jax.block_until_ready(results)
            self.launches.append((start, time.perf_counter()))
            return results

        return lambda *how: lambda *arguments: launch(make_program(*how), *arguments)

    def _sending(self, send):
        def counted(tree, *rest, **options):
            leaves = [leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.Array)]
            with self._lock:
                self.sent += sum(leaf.nbytes for leaf in leaves)
            return send(tree, *rest, **options)

        return counted

    def _fetching(self, fetch):
        def counted(value, *rest, **options):
            if isinstance(value, jax.Array):
                with self._lock:
                    self.fetched += value.nbytes
            return fetch(value, *rest, **options)

        return counted


def measure(name, work):
    work()
    results = []
    for _ in range(REPEATS):
        with (meter := Meter()).watching():
            start = time.perf_counter()
            work()
            seconds = time.perf_counter() - start
        results.append((1 - meter.busy_seconds() / seconds, seconds))
    outside, seconds = np.median(results, axis=0)
    sizes = (f"{size / 1e3:,.0f} kB" for size in (meter.sent, meter.fetched))
    row(name, f"{1000 * seconds:,.0f} ms", f"{outside:.0%}", f"{len(meter.launches):,}", *sizes)


def measure_all(name, rng, make, length):
    data = make(length)
    starts = rng.integers(length - QUERY_LENGTH, size=QUERIES // 4)
    queries = [data[start : start + QUERY_LENGTH] for start in starts]
    queries += [make(QUERY_LENGTH) for _ in range(QUERIES - len(queries))]
    data, queries = jnp.asarray(data), [*map(jnp.asarray, queries)]
    index = jm.Index.build(data, QUERY_LENGTH)
    assert [hits.positions.tolist() for hits in index.search_many(queries) if hits] == [
        [start] for start in starts
    ]
    measure(f"{name}: build", lambda: jm.Index.build(data, QUERY_LENGTH))
    measure(f"{name}: {QUERIES} queries", lambda: index.search_many(queries))
    measure(f"{name}: scan", lambda: index.search(queries[0], scan=True))


def main(_):
    # An accelerator has no view of its memory, so slices of the data must be fetched.
    mock.patch("jaxmatch.data.sources._host_view", lambda array: None).start()
    rng = np.random.default_rng(SEED.value)
    header("Step", "Time", "Outside XLA", "Launches", "To the device", "From it")
    measure_all("Bits", rng, lambda count: random_signs(rng, count), 4 * 2**BITS.value)
    measure_all("Floats", rng, lambda count: rng.standard_normal(count, "f4"), 2**BITS.value)


if __name__ == "__main__":
    run(main)
