"""Nodes sketch what they sense and send only that; a server finds a query with no raw data.

Each node is a process with a stream of its own length. A folder stands in for the network.

    python examples/sensing_nodes.py
"""

import multiprocessing
import tempfile
from pathlib import Path

import numpy as np
from absl import app, flags, logging

import jaxmatch as jm

NODES = flags.DEFINE_integer("nodes", 4, "Sensing processes.", lower_bound=1)
LENGTH = flags.DEFINE_integer("length", 10**8, "The first node's bits.", lower_bound=10**6)

QUERY_LENGTH, ERROR_RATE = 50_000, 0.1


def beacon():
    return np.random.default_rng(0).integers(0, 2, QUERY_LENGTH, np.uint8)


def node(number, length, outbox):
    """Sense random bits, and the beacon through a noisy channel if the node's number is even."""
    rng = np.random.default_rng([1, number])
    stream = rng.integers(0, 2, length, np.uint8)
    if number % 2 == 0:
        start = rng.integers(length - QUERY_LENGTH)
        stream[start : start + QUERY_LENGTH] = beacon() ^ (rng.random(QUERY_LENGTH) < 0.08)
        print(f"node {number} heard the beacon at {start}", flush=True)
    jm.Index.build(stream, QUERY_LENGTH, ERROR_RATE, name=f"node {number}").save(outbox)


def main(_):
    logging.set_verbosity(logging.WARNING)
    lengths = [LENGTH.value + number * LENGTH.value // 10 for number in range(NODES.value)]
    with tempfile.TemporaryDirectory() as network:
        outboxes = [Path(network, str(number)) for number in range(NODES.value)]
        # JAX runs threads, so a process that uses it must be spawned, not forked.
        with multiprocessing.get_context("spawn").Pool(NODES.value) as pool:
            pool.starmap(node, zip(range(NODES.value), lengths, outboxes, strict=True))

        sent = sum(path.stat().st_size for outbox in outboxes for path in outbox.iterdir())
        hits = jm.Index.merge(map(jm.Index.load, outboxes)).search(beacon())
    print(f"sent {sent:,} bytes, for {sum(lengths) // 8:,} bytes of packed raw bits")
    for hit in hits:
        print(f"server: {hit.record} holds it at {hit.position}, score {hit.score:.2f}")
    print(f"complete: {hits.complete}, verified: {hits.verified}")


if __name__ == "__main__":
    app.run(main)
