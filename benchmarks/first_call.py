"""A first `find` beside a first `oaconvolve`, in fresh processes: python benchmarks/first_call.py

Imports are done before the clock starts, and there is no compilation cache.
"""

import os
import statistics
import subprocess
import sys

import numpy as np
from absl import flags
from common import correlate, header, random_signs, row, run, timed

from jaxmatch import find

SIZES = flags.DEFINE_list("bits", "20,22,24,26,28", "The data has 2^bits samples.")
REPEATS = flags.DEFINE_integer("repeats", 3, "Processes for each cell.")
CHILD = flags.DEFINE_list("child", None, "Time this one call, for the parent.")
QUERY_LENGTH = 100_000
CALLS = {
    "`oaconvolve`": "peer",
    "`find`, bits": "exact",
    "`find`, bits, 10 % changed": "noisy",
    "`find`, floats": "floats",
}


def first_call(call, length):
    rng, place = np.random.default_rng(0), length // 3
    is_float = call in ("peer", "floats")
    data = rng.standard_normal(length, np.float32) if is_float else random_signs(rng, length)
    query = data[place : place + QUERY_LENGTH].copy()
    if call == "peer":
        return timed(lambda: correlate(data, query))[1]
    hits, seconds = timed(lambda: find(data, query, 0.1 if call == "noisy" else None))
    assert (hits.positions.tolist(), hits.complete) == ([place], True)
    return seconds


def main(_):
    if CHILD.value:
        return print(first_call(CHILD.value[0], 2 ** int(CHILD.value[1])))
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}

    def launch(call, bits):
        words = [sys.executable, __file__, f"--child={call},{bits}"]
        return float(subprocess.check_output(words, env=environment))

    header("N", *CALLS)
    for bits in SIZES.value:
        rounds = [[launch(call, bits) for call in CALLS.values()] for _ in range(REPEATS.value)]
        peer, *ours = map(statistics.median, zip(*rounds, strict=True))
        row(f"2^{bits}", f"{peer:.2f} s", *(f"{t:.2f} s, {peer / t:.1f}x" for t in ours))


if __name__ == "__main__":
    run(main)
