"""A first `find` beside first dense searches, in fresh processes: python benchmarks/first_call.py

Imports are done before the clock starts, and there is no compilation cache. The overlap-save peer
is told its best block size, which the parent has found.
"""

import gc
import os
import subprocess
import sys

import numpy as np
from absl import flags
from common import header, random_signs, row, run, timed
from peers import FROM_SAMPLES, OACONVOLVE, figure, oaconvolve

from jaxmatch import find
from jaxmatch.cli.dense_peer import Blocking, DensePeer

SIZES = flags.DEFINE_list("bits", "20,22,24,26,28", "The data has 2^bits samples.")
REPEATS = flags.DEFINE_integer("repeats", 3, "Processes for each cell.")
CHILD = flags.DEFINE_list("child", None, "Time this one call, for the parent.")
QUERY_LENGTH = flags.DEFINE_integer("query_length", 100_000, "In samples.")
CALLS = {
    FROM_SAMPLES: "overlap-save",
    OACONVOLVE: "oaconvolve",
    "`find`, bits": "exact",
    "`find`, bits, 10 % changed": "noisy",
    "`find`, floats": "floats",
}


def first_call(call, length, blocking):
    rng, place = np.random.default_rng(0), length // 3
    is_float = call not in ("exact", "noisy")
    data = rng.standard_normal(length, np.float32) if is_float else random_signs(rng, length)
    query = data[place : place + QUERY_LENGTH.value].copy()
    gc.collect()  # Or the full collection that the imports have made due may fall in the call.
    if call == "oaconvolve":
        return timed(lambda: oaconvolve(data, query))[1]
    if call == "overlap-save":
        peer = DensePeer(data, QUERY_LENGTH.value, False, blocking)
        return timed(lambda: peer.search(query, QUERY_LENGTH.value / 2))[1]
    hits, seconds = timed(lambda: find(data, query, 0.1 if call == "noisy" else None))
    assert (hits.positions.tolist(), hits.complete) == ([place], True)
    return seconds


def main(_):
    if CHILD.value:
        bits, *blocking = map(int, CHILD.value[1:])
        return print(first_call(CHILD.value[0], 2**bits, Blocking(*blocking)))
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}

    def launch(call, bits, blocking):
        words = [
            sys.executable,
            __file__,
            f"--query_length={QUERY_LENGTH.value}",
            f"--child={call},{bits},{blocking.size},{blocking.batch}",
        ]
        return float(subprocess.check_output(words, env=environment))

    header("N", *CALLS)
    for bits in SIZES.value:
        length = 2 ** int(bits)
        blocking = DensePeer(np.ones(length, np.float32), QUERY_LENGTH.value, False).blocking
        times = [
            [launch(call, bits, blocking) for call in CALLS.values()] for _ in range(REPEATS.value)
        ]
        peers, ours = np.min(times, axis=0)[:2], np.median(times, axis=0)[2:]
        cells = (f"{t:.2f} s: {figure(peers[0] / t)}, {figure(peers[1] / t)}" for t in ours)
        row(f"2^{bits}", *(f"{1e9 * seconds / length:.0f} ns" for seconds in peers), *cells)


if __name__ == "__main__":
    run(main)
