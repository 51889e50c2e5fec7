"""Time and memory of aligning repetitive data with itself: python benchmarks/align_loops.py

Each size runs in a process of its own, after a small case that compiles.
"""

import concurrent.futures
import multiprocessing

import numpy as np
import scipy.signal
from common import header, peak_memory, row, run, timed

import jaxmatch as jm

RATE, LOOP_SECONDS = 16_000, 2
MONOMER, MUTATION_RATE = 171, 0.02


def satellite(rng, length):
    """An array of one monomer, in which each copy has changes of its own."""
    bases = np.resize(rng.integers(4, size=MONOMER), length)
    bases = np.where(rng.random(length) < MUTATION_RATE, rng.integers(4, size=length), bases)
    return np.frombuffer(b"ACGT", np.uint8)[bases].tobytes(), {"kind": "dna"}


def looped_sound(rng, seconds):
    loop = scipy.signal.lfilter([0.05], [1, -0.9], rng.standard_normal(LOOP_SECONDS * RATE))
    sound = np.resize(loop.astype("f4"), seconds * RATE)
    sound += 0.01 * rng.standard_normal(len(sound), "f4")
    return sound, {"sample_rate": RATE}


def measure(make, size):
    """The rows, seconds and peak bytes of aligning data of this size with itself."""
    data, options = make(np.random.default_rng(0), size)
    jm.align(data[: len(data) // 20], data[: len(data) // 20], **options)
    found, seconds = timed(lambda: jm.align(data, data, **options))
    return len(found), seconds, peak_memory()


def main(_):
    header("Data", "Rows", "Time", "Over that of a tenth", "Peak memory")
    context = multiprocessing.get_context("spawn")
    cases = ("1 Mb of satellite DNA", satellite, 10**6), ("30 min of a loop", looped_sound, 1800)
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name, make, size in cases:
            (_, tenth, _), (rows, seconds, peak) = pool.map(measure, [make] * 2, [size // 10, size])
            row(name, rows, f"{seconds:.1f} s", f"{seconds / tenth:.1f}", f"{peak / 1e9:.2f} GB")


if __name__ == "__main__":
    run(main)
