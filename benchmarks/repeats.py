"""`repeats` beside its peers: python benchmarks/repeats.py CASE [PATH]

floats: 2^28 white floats, against a dense search for each tile, compiling included.
motifs: a size that pyattimo and stumpy finish, which must be installed.
season: ten MP3 episodes, written to the folder PATH, through the command.
jingle: more and more copies of one jingle.
operons: the genome in the file PATH, beside minimap2.
"""

import contextlib
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import mappy
import numpy as np
import scipy.signal
import soundfile
from absl import flags
from common import header, row, run, timed
from peers import minimap2

import jaxmatch as jm
from jaxmatch.cli.dense_peer import DensePeer

SEED = flags.DEFINE_integer("seed", 0, "Of the data.")
LOG_SIZE = flags.DEFINE_integer("log_size", None, "Default: 28 for floats, and 14 for motifs.")
TOOLS = flags.DEFINE_list("tools", "repeats,stumpy,pyattimo", "Those to run for motifs.")
RATE = 44_100


def planted(rng, size, length, count):
    """White floats with noisy copies of one motif, and their starts."""
    data, motif = rng.standard_normal(size, "f4"), rng.standard_normal(length, "f4")
    starts = size // count * np.arange(count) + rng.integers(size // count - length, size=count)
    for start in starts:
        data[start : start + length] = motif + 0.4 * data[start : start + length]
    return data, starts


def floats(rng):
    size, tile = 2 ** (LOG_SIZE.value or 28), 100_000
    data, starts = planted(rng, size, 250_000, 5)
    found, seconds = timed(lambda: jm.repeats(data, 2 * tile))
    part = data[: 2**26]
    peer = DensePeer(part, tile, True)
    each = min(timed(lambda: peer.search(data[-tile:], np.inf))[1] for _ in range(7)) / len(part)
    theirs = each * sum(range(size - tile, 0, -tile))
    header("Rows of 5", "Worst start", "repeats", "The peer's ns a sample", "Its time", "Ratio")
    error = np.abs(found.positions - starts).max()
    row(
        len(found),
        error,
        f"{seconds:.1f} s",
        f"{each * 1e9:.1f}",
        f"{theirs:.0f} s",
        f"{theirs / seconds:.0f}",
    )


def motifs(rng):
    import pyattimo
    import stumpy

    size = 2 ** (LOG_SIZE.value or 14)
    data, starts = planted(rng, size, size // 16, 2)
    length, wide = size // 20, data.astype(float)
    stumpy.stump(wide[:1000], 50)  # It compiles for half a minute.

    def by_stumpy():
        profile = stumpy.stump(wide, length)
        return (best := int(profile[:, 0].argmin())), int(profile[best, 1])

    def by_pyattimo():
        # It writes a log of several MB to the working folder.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            return next(pyattimo.MotifletsIterator(wide, length, support=2, top_k=1)).indices

    header("Tool", "Right shift", "Time")
    tools = {
        "repeats": lambda: jm.repeats(data, length).positions,
        "stumpy": by_stumpy,
        "pyattimo": by_pyattimo,
    }
    for name in TOOLS.value:
        pair, seconds = timed(tools[name])
        row(name, np.ptp(pair) == np.ptp(starts), f"{seconds:.2f} s")


def sound(rng, seconds, rate):
    """Coloured noise whose level changes ten times a second."""
    count = round(seconds * rate)
    level = np.repeat(rng.uniform(0.2, 1, 10 * int(seconds) + 11), rate // 10)[:count]
    noise = scipy.signal.lfilter([0.02], [1, -0.95], rng.standard_normal(count, "f4"))
    return (level * noise).astype("f4")


def write_season(rng, folder):
    """Returns each occurrence's file, start and end."""
    Path(folder).mkdir(exist_ok=True)
    shared, truth = [sound(rng, seconds, RATE) for seconds in (40, 15, 20, 30, 30, 45)], []
    for number in range(10):
        samples, path = sound(rng, 1200, RATE), Path(folder, f"{number}.mp3")
        for slot, part in enumerate([0, *1 + rng.permutation(5)[:3]]):
            start = round((300 * slot + rng.uniform(0, 200)) * RATE)
            samples[start : start + len(shared[part])] = rng.uniform(0.5, 1) * shared[part]
            truth.append((str(path), start / RATE, (start + len(shared[part])) / RATE))
        if not path.exists():
            soundfile.write(path, samples, RATE)
    return truth


def season(rng, folder):
    # A child's peak memory counts its parent's, so the episodes are made elsewhere.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        truth = pool.submit(write_season, rng, folder).result()
    command = [sys.executable, "-m", "jaxmatch", "repeats", folder, "--min-length", "15s"]
    process = subprocess.Popen([*command, "--format", "json"], stdout=subprocess.PIPE)
    out, seconds = timed(process.stdout.read)
    rows = sorted(
        (r["record"], r["start_seconds"], r["end_seconds"]) for r in json.loads(out)["hits"]
    )
    peak = 1024 * os.wait4(process.pid, 0)[2].ru_maxrss
    error = np.abs(np.array([r[1:] for r in rows]) - [t[1:] for t in truth]).max()
    header(f"Rows of {len(truth)}", "Worst end", "Time", "Peak memory")
    row(len(rows), f"{error:.3f} s", f"{seconds:.0f} s", f"{peak / 1e9:.2f} GB")


def jingle(rng):
    rate = 8000
    tune = sound(rng, 10, rate)
    header("Copies", "Rows", "Groups", "Time", "For each copy")
    for count in (100, 300, 1000):
        gaps = (sound(rng, rng.uniform(1, 5), rate) for _ in range(count))
        data = np.concatenate([part for gap in gaps for part in (gap, tune)])
        found, seconds = timed(lambda data=data: jm.repeats(data, "8s", sample_rate=rate))
        groups = len(set(found.groups))
        row(count, len(found), groups, f"{seconds:.1f} s", f"{1000 * seconds / count:.0f} ms")


def operons(_, path):
    found, seconds = timed(lambda: jm.repeats(Path(path), 3000, mismatch_rate=0.02))
    header("Group", "Start", "Length", "Strand")
    for each in found:
        row(each.group, f"{each.position:,}", f"{each.end - each.position:,}", each.strand)
    ((_, genome, _),) = mappy.fastx_read(path)
    theirs = timed(lambda: list(minimap2({"genome": genome}).map(genome)))[1]
    print(f"\nIt took {seconds:.1f} s. minimap2 maps the genome to itself in {theirs:.1f} s.")


def main(argv):
    cases = {case.__name__: case for case in (floats, motifs, season, jingle, operons)}
    cases[argv[1]](np.random.default_rng(SEED.value), *argv[2:])


if __name__ == "__main__":
    run(main)
