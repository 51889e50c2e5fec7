"""An index that changes: many additions, an update of many files, a narrow search, and memory."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import jax
import numpy as np
from absl import flags

import jaxmatch as jm

PARTS = flags.DEFINE_list("parts", "additions,update,within,memory", "What to measure.")
FILES = flags.DEFINE_integer("files", 10_000, "The most files in a folder.")
BITS = flags.DEFINE_integer("bits", 30, "The large index has 2^bits symbols.")

# The length of a query, the index's options, and what makes `n` samples.
KINDS = {
    "bytes": (10_000, {"mismatch_rate": 0.1}, lambda rng, n: rng.integers(0, 256, n, np.uint8)),
    "signal": (20_000, {}, lambda rng, n: rng.standard_normal(n, np.float32)),
    "audio": (80_000, {"sample_rate": 16_000}, lambda rng, n: rng.standard_normal(n, np.float32)),
}

WATCHED_COMMAND = """
import atexit, sys
from jaxmatch.cli.main import run
opened = set()
sys.addaudithook(lambda e, a: e == "open" and str(a[0]).endswith(".bin") and opened.add(a[0]))
peak = lambda: [line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line][0]
atexit.register(lambda: print(len(opened), peak()))
run()
"""


def search_times(indexes, query, **options):
    """Each index's median seconds. They take turns, so that a slow moment costs them all alike."""
    turns = [
        [common.timed(lambda i=index: i.search(query, **options))[1] for index in indexes]
        for _ in range(16)
    ]
    return np.median(turns[1:], axis=0)


def additions(folder):
    """100 additions of 1 to 30 query lengths, to an index of one query's length."""
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.extend([event] * ("backend_compile" in event))
    )
    names = "One build", "100 additions", "Saved and loaded", "Without the data", "Compilations"
    common.header("Kind", *names)
    for kind, (length, options, make) in KINDS.items():
        rng = np.random.default_rng(0)
        lengths = [length, *(length * 30 ** rng.random(100)).astype(int)]
        parts = {str(number): make(rng, count) for number, count in enumerate(lengths)}
        query = parts["57"][:length]
        grown = jm.Index.build(parts["0"], length, **options)
        for verify in (True, False):
            grown.search(parts["0"], verify=verify)
        compilations.clear()
        for name in list(parts)[1:]:
            grown.add(parts[name])
        grown.save(folder / kind)
        loaded, bare = jm.Index.load(folder / kind, parts), jm.Index.load(folder / kind)
        assert all(i.search(query).records.tolist() == ["57"] for i in (grown, loaded, bare))
        compiled = len(compilations)
        whole = jm.Index.build(parts, length, **options)
        one, *others = search_times([whole, grown, loaded], query)
        unverified = search_times([whole, bare], query, verify=False)
        ratios = [
            f"{ratio:.2f}x" for ratio in (*np.divide(others, one), unverified[1] / unverified[0])
        ]
        common.row(kind, f"{one * 1000:.1f} ms", *ratios, compiled)


def within(folder):
    """A search of a hundredth: of one long record by `within=`, and of many by `records=`."""
    rng, length = np.random.default_rng(0), 2**BITS.value
    query = common.random_signs(rng, 10_000)
    data = common.RandomStream(0, length, query, 20)
    start = int(data.places[10]) - 1000
    one = jm.Index.build(data, len(query), 0.1), {"within": (start, start + length // 100)}
    paths = sorted(files(folder / "data", FILES.value, length // FILES.value).iterdir())
    paths[0].write_bytes(query.tobytes() + paths[0].read_bytes())
    many = jm.Index.from_files(paths, len(query), 0.1)
    some = {"records": [row.name for row in many.records[: FILES.value // 100]]}
    common.header("Symbols", "Records", "All of it", "A hundredth", "Faster")
    for index, scope, sought in ((*one, query), (many, some, query.tobytes())):
        assert len(index.search(sought, **scope))
        whole, part = (search_times([index], sought, **options)[0] for options in ({}, scope))
        cells = f"{whole * 1000:.0f} ms", f"{part * 1000:.1f} ms", f"{whole / part:.0f}x"
        common.row(f"2^{BITS.value}", f"{len(index.records):,}", *cells)


def update(folder):
    data = files(folder / "many", FILES.value, 20_000)
    built = command("index", data, "-o", folder / "index", "--query-length", "10k")
    common.header("Command", "Files", "Opened", "Time")
    for name, (opened, _, seconds) in (
        ("index", built),
        ("update", command("update", folder / "index", data)),
    ):
        common.row(name, f"{FILES.value:,}", f"{opened:,}", f"{seconds:.1f} s")


def memory(folder):
    common.header("Files", "Each", "Peak memory", "Of a tenth of them", "Ratio")
    for count, size in ((FILES.value, 100_000), (FILES.value // 10, 2_000_000)):
        peaks = []
        for share in (count // 10, count // 10, count):  # The first run fills the code cache.
            with tempfile.TemporaryDirectory(dir=folder) as place:
                data = files(Path(place, "data"), share, size)
                words = "index", data, "-o", Path(place, "index"), "--query-length", "10k"
                peaks.append(command(*words)[1] / 1000)
        cells = f"{peaks[2]:.0f} MB", f"{peaks[1]:.0f} MB", f"{peaks[2] / peaks[1]:.2f}"
        common.row(f"{count:,}", f"{size / 1e6:g} MB", *cells)


def files(folder, count, size):
    rng = np.random.default_rng(0)
    folder.mkdir()
    for number in range(count):
        (folder / f"{number:06}.bin").write_bytes(rng.bytes(size))
    return folder


def command(*words):
    """The data files that a command opened, its peak memory in kB on Linux, and its seconds."""
    line = [sys.executable, "-c", WATCHED_COMMAND, *map(os.fspath, words)]
    done, seconds = common.timed(lambda: subprocess.run(line, capture_output=True, check=True))
    return *map(int, done.stdout.split()), seconds


def main(_):
    parts = {part.__name__: part for part in (additions, update, within, memory)}
    for name in PARTS.value:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))
        print()


if __name__ == "__main__":
    common.run(main)
