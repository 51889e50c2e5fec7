"""Memory and time for large files: python benchmarks/files.py SCRATCH_FOLDER [--music FOLDER]"""

import gzip
import json
import os
import subprocess
import sys
from pathlib import Path

import av
import h5py
import numpy as np
import scipy.signal
import soundfile
from absl import flags
from common import header, median_time, row, run, timed

from jaxmatch import readers

PARTS = flags.DEFINE_list("parts", ["memory", "speed"], "What to measure.")
HOURS = flags.DEFINE_float("hours", 2, "Of the M4A.")
GIGABYTES = flags.DEFINE_float("gigabytes", 2, "Of the HDF5 dataset.")
MUSIC = flags.DEFINE_string("music", None, "A folder of Ogg files, to decode beside libsndfile.")
RATE, PIECE = 44_100, 2**22
UNCACHED = readers.Reading(keeps=False)


def write_m4a(folder, rng):
    """Stereo noise whose level varies, and its last ten seconds as the query."""
    with av.open(str(folder / "long.m4a"), "w") as file:
        stream = file.add_stream("aac", RATE, {"aac_coder": "fast"}, layout="stereo")
        for start in range(0, round(HOURS.value * 360) * 10 * RATE, 10 * RATE):
            planes = scipy.signal.lfilter([0.04], [1, -0.9], rng.standard_normal((2, 10 * RATE)))
            planes = np.float32(planes * np.repeat(rng.uniform(0.1, 1, 100), RATE // 10))
            frame = av.AudioFrame.from_ndarray(planes, format="fltp", layout="stereo")
            frame.sample_rate, frame.pts = RATE, start
            file.mux(stream.encode(frame))
        file.mux(stream.encode(None))
    soundfile.write(folder / "query.wav", planes.T, RATE)
    return "long.m4a", "query.wav", "10s", start


def write_hdf5(folder, rng):
    length = round(GIGABYTES.value * 1e9 / 4)
    with h5py.File(folder / "long.h5", "w") as file:
        dataset = file.create_dataset("run/strain", (length,), "f4", chunks=(2**18,))
        for start in range(0, length, PIECE):
            dataset[start : start + PIECE] = rng.standard_normal(min(PIECE, length - start), "f4")
        np.save(folder / "query.npy", dataset[-100_000:])
    return "long.h5", "query.npy", "100k", length - 100_000


def command(folder, *words):
    """The output of a new process, and the most bytes that it held."""
    arguments = [sys.executable, "-m", "jaxmatch", *words]
    with subprocess.Popen(arguments, cwd=folder, stdout=subprocess.PIPE) as process:
        return process.stdout.read(), os.wait4(process.pid, 0)[2].ru_maxrss * 1024


def memory(folder, rng):
    header("File", "Size", "Peak memory of `index`", "Copy at its very end", "Verified hits")
    for write in (write_m4a, write_hdf5):
        name, query, length, place = write(folder, rng)
        _, peak = command(
            folder, "index", name, "-o", "ix", "--overwrite", "--query-length", length
        )
        answer = json.loads(command(folder, "search", "ix", query, "--format", "json")[0])
        hits = [f"{hit['start']:,}" for hit in answer["hits"] if answer["verified"]]
        size = (folder / name).stat().st_size
        row(name, f"{size / 1e6:,.0f} MB", f"{peak / 1e6:,.0f} MB", f"{place:,}", " ".join(hits))


def compare(what, ours, peer, theirs):
    seconds, other = median_time(ours, 3), median_time(theirs, 3)
    row(what, f"{seconds:.3f} s", peer, f"{other:.3f} s", f"{seconds / other:.2g}")


def speed(folder, rng):
    header("Work", "Time", "Beside", "Time", "Ratio")
    small, large = folder / "small.csv", folder / "large.csv"
    for path, rows in ((small, 300_000), (large, 3_000_000)):
        table = np.column_stack([10**7 + np.arange(rows), rng.standard_normal(rows)])
        np.savetxt(path, table, "%d,%.5f", header=",value", comments="")
    compare(
        "A CSV of 3 million rows",
        lambda: readers.read_file(large, None, UNCACHED),
        "A tenth of it",
        lambda: readers.read_file(small, None, UNCACHED),
    )

    genome = folder / "genome.fa.gz"
    lines = np.frombuffer(b"ACGT", np.uint8)[rng.integers(0, 4, (10**6, 101), np.uint8)]
    lines[:, -1] = ord("\n")
    genome.write_bytes(gzip.compress(b">chr\n" + lines.tobytes(), 1))
    _, first = timed(lambda: readers.read_file(genome))
    again = median_time(lambda: readers.read_file(genome)[0].data[-10_000:], 3)
    what = "The end of 100 million gzipped bases, opened again"
    row(what, f"{again:.4f} s", "Opened at first", f"{first:.3f} s", f"{again / first:.2g}")

    if MUSIC.value:
        paths = sorted(Path(MUSIC.value).rglob("*.ogg"))[::4]
        compare(
            f"All of {len(paths)} Ogg files",
            lambda: [decode(path) for path in paths],
            "`soundfile.read`",
            lambda: [len(soundfile.read(path, dtype="float32")[0]) for path in paths],
        )
        longest = max(paths, key=os.path.getsize)
        start = len(readers.read_file(longest)[0].data) - 20 * RATE
        compare(
            "Ten seconds late in one, opened again",
            lambda: readers.read_file(longest)[0].data[start : start + 10 * RATE],
            "`soundfile.read`",
            lambda: soundfile.read(longest, 10 * RATE, start, dtype="float32"),
        )


def decode(path):
    (record,) = readers.read_file(path, None, UNCACHED)
    for start in range(0, len(record.data), PIECE):
        record.data[start : start + PIECE]


def main(arguments):
    folder = Path(arguments[1]).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
    for part in PARTS.value:
        {"memory": memory, "speed": speed}[part](folder, np.random.default_rng(0))
        print()


if __name__ == "__main__":
    run(main)
