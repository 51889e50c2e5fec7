"""Clips in mono recordings, joined into one: python benchmarks/speech_speed.py FOLDER"""

from pathlib import Path

import numpy as np
import soundfile
import soxr
from absl import flags
from common import run
from peers import Race

import jaxmatch as jm

SEED = flags.DEFINE_integer("seed", 0, "Chooses the clips.")
ROUNDS = flags.DEFINE_integer("rounds", 3, "Turns of the peers, with ours between them.")
SECONDS, PRESENT, ABSENT = 10, 16, 48


def main(argv):
    recordings = [soundfile.read(p, dtype="float32") for p in sorted(Path(argv[1]).rglob("*.wav"))]
    (rate,) = {rate for _, rate in recordings}
    data, size = np.concatenate([samples for samples, _ in recordings]), SECONDS * rate
    index = jm.Index.build(data, f"{SECONDS}s", sample_rate=rate)
    rng, clips, drawn = np.random.default_rng(SEED.value), [], 0
    while len(clips) < PRESENT + ABSENT:
        # A clip that is played backwards is like the data, and is not in it.
        clip = data[rng.integers(len(data) - size) :][:size][:: 1 if len(clips) < PRESENT else -1]
        hits, drawn = index.search(clip), drawn + 1
        assert bool(len(hits)) == (len(clips) < PRESENT)
        clips += [] if hits.dense_fraction else [clip.copy()]
    sketched = index.plan.query_length / SECONDS
    print(
        f"{len(data) / rate / 60:.1f} minutes, sketched at {sketched:,.0f} samples a second in",
        end=" ",
    )
    print(f"{index.nbytes:,} bytes. Of {drawn} clips, {drawn - len(clips)} had a block scanned.\n")

    race = Race(*(soxr.resample(samples, rate, sketched) for samples in (data, clips[0])))
    index.search_many(clips)
    for _ in range(ROUNDS.value):
        for clip in clips[:PRESENT]:
            race.time("Search, 1 copy", lambda clip=clip: index.search(clip), 1)
        race.time(
            "Each of 64 clips, 16 with a hit", lambda: index.search_many(clips), 2, len(clips)
        )
        race.time_peers()
    race.print()


if __name__ == "__main__":
    run(main)
