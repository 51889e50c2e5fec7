"""A `Watcher` of many queries: python benchmarks/watch.py floats | sound FOLDER

floats: white queries of 10^5, against dense searches that share the stream's spectra.
sound: the start of the recordings in FOLDER is the stream. Most clips come from the rest.
"""

from pathlib import Path

import numpy as np
import soundfile
import soxr
from absl import flags
from common import header, row, run, timed

import jaxmatch as jm
from jaxmatch.cli.dense_peer import DensePeer

SEED = flags.DEFINE_integer("seed", 0, "Of the data.")
QUERIES = flags.DEFINE_integer("queries", 1000, "How many are watched for.")
RATE = flags.DEFINE_integer("rate", 16_000, "Of the sound.")
MINUTES = flags.DEFINE_integer("minutes", 20, "Of the sound.")
CHUNK = 2**14


def resident_bytes():
    return 4096 * int(Path("/proc/self/statm").read_text().split()[1])


def fed(watcher, stream):
    return [hit for at in range(0, len(stream), CHUNK) for hit in watcher.feed(stream[at:][:CHUNK])]


def floats(rng):
    length, size, plays = 100_000, 2**23, 8
    queries = {str(n): rng.standard_normal(length, "f4") for n in range(QUERIES.value)}
    watcher, preparing = timed(lambda: jm.Watcher(queries))
    fed(watcher, rng.standard_normal(4 * length, "f4"))
    seconds, found, memory, theirs = [], 0, [], np.inf
    for _ in range(10):
        stream = 0.6 * rng.standard_normal(size, "f4")
        for start in size // plays * np.arange(plays):
            stream[start : start + length] += 0.8 * queries[str(rng.integers(len(queries)))]
        hits, taken = timed(lambda stream=stream: fed(watcher, stream))
        seconds, found, memory = [*seconds, taken], found + len(hits), [*memory, resident_bytes()]
    peer = DensePeer(np.tile(stream, 4), length, True)
    for _ in range(9):
        theirs = min(theirs, timed(lambda: peer.search(queries["0"], np.inf))[1] / 4)
    ours = np.median(seconds) / len(queries)
    header(
        "Found",
        "Preparing",
        "ns a sample and query",
        "The peer's",
        "Ratio",
        "Memory",
        "After 10 times",
    )
    row(
        f"{found} of {10 * plays}",
        f"{preparing:.1f} s",
        *(f"{1e9 * each / size:.3f}" for each in (ours, theirs)),
        f"{theirs / ours:.0f}",
        *(f"{each / 1e6:.0f} MB" for each in (memory[0], memory[-1])),
    )


def recordings(folder):
    for path in sorted(Path(folder).glob("*.*")):
        samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
        yield soxr.resample(samples.mean(axis=1), rate, RATE.value)


def sound(rng, folder):
    length, size, plays = 10 * RATE.value, 60 * MINUTES.value * RATE.value, 20
    everything = np.concatenate(list(recordings(folder)))
    stream, rest = everything[:size], everything[size:]
    starts = rng.integers(len(rest) - length, size=QUERIES.value - plays)
    clips = {f"other {n}": rest[start : start + length] for n, start in enumerate(starts)}
    played = rng.integers(size - length, size=plays).tolist()
    clips |= {str(start): stream[start : start + length].copy() for start in played}
    stream = stream + 0.003 * rng.standard_normal(size, "f4")
    watcher, preparing = timed(lambda: jm.Watcher(clips, sample_rate=RATE.value))
    hits, seconds = timed(lambda: fed(watcher, stream) + watcher.close())
    found = sum(hit.query == str(hit.position) for hit in hits)
    header("Found", "Preparing", "Times real time, compiling included")
    row(f"{found} of {plays}", f"{preparing:.0f} s", f"{size / RATE.value / seconds:.0f}")


def main(argv):
    {"floats": floats, "sound": sound}[argv[1]](np.random.default_rng(SEED.value), *argv[2:])


if __name__ == "__main__":
    run(main)
