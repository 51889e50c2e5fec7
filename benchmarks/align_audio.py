"""Recall, false rows and speed of `align` on altered clips.

python benchmarks/align_audio.py FOLDER OTHER_FOLDER

OTHER_FOLDER holds sound that shares no recording with FOLDER. It is laid over clips, and its own
clips must give no row.
"""

from pathlib import Path

import numpy as np
import soxr
from absl import flags
from alterations import conditions
from audio import CLIPS, SECONDS, SEED, cut_clips, race_on
from common import header, row, run, timed

import jaxmatch as jm

UNRELATED = flags.DEFINE_integer("unrelated", 500, "Clips of the other sound.")
ONLY = flags.DEFINE_list("only", None, "The conditions to run. Default: all.")
VERIFY = flags.DEFINE_bool("verify", True, "False answers from the sketch alone.")
DENSE = flags.DEFINE_bool("dense", True, "Whether to time the dense search too.")
INDEX = flags.DEFINE_string("index", None, "A stored index of FOLDER, instead of a new one.")
KIND = flags.DEFINE_enum("kind", "audio", ["audio", "spectrogram"], "Of the index.")
SPEED = flags.DEFINE_float(
    "speed", None, "The range of speeds. Default: 5 % where a clip needs it."
)
flags.set_default(CLIPS, 100)


def tolerance(name):
    """Seconds. Lost packets move a clip's later parts, and a spectrogram has frames of 32 ms."""
    if name == "lost packets":
        return 0.25
    return 0.05 if KIND.value == "spectrogram" else 0.001 if name == "clean" else 0.025


def is_found(found, path, seconds, within):
    near = np.abs(found.offset_seconds - seconds) <= within
    return bool((near & (found.records == path)).any())


def report(name, results, race):
    """Print a row for each clip's (whether it was found, rows, seconds), and race the times."""
    found, rows, seconds = np.array(results, float).T
    times = [f"{1000 * average(seconds):.0f} ms" for average in (np.median, np.mean)]
    row(name, f"{found.sum():.0f} of {len(found)}", f"{rows.sum():.0f}", *times)
    if race:
        race.note(name, *seconds)
        race.time_peers()


def main(argv):
    rng = np.random.default_rng(SEED.value)
    paths, other_paths = (sorted(Path(folder).glob("*.*")) for folder in argv[1:3])
    if INDEX.value:
        index = jm.Index.load(INDEX.value)
    else:
        index = jm.Index.from_files(paths, f"{SECONDS}s", kind=KIND.value)
    print(f"The index takes {index.nbytes:,} bytes.\n")
    clips = cut_clips(rng, paths, CLIPS.value)
    others = cut_clips(rng, other_paths, max(UNRELATED.value, len(clips)))
    index.align(clips[0][2], sample_rate=clips[0][3])

    race = race_on(index, paths, *clips[0][2:]) if DENSE.value else None

    header("Clips", "Found", "Rows", "Median time", "Mean time")
    for number, name in enumerate(conditions(rng)):
        if ONLY.value and name not in ONLY.value:
            continue
        alter, results = conditions(np.random.default_rng([SEED.value, number]))[name], []
        for (path, start, clip, rate), (*_, other, other_rate) in zip(clips, others, strict=False):
            query = alter(clip, np.resize(soxr.resample(other, other_rate, rate), len(clip)), rate)
            options = {
                "sample_rate": rate,
                "max_speed_change": 0.05 if "%" in name else SPEED.value,
            }
            found, seconds = timed(
                lambda q=query, o=options: index.align(q, verify=VERIFY.value, **o)
            )
            truth = path, start / rate, tolerance(name)
            results.append((is_found(found, *truth), len(found), seconds))
        report(name, results, race)

    results = []
    is_wanted = not ONLY.value or "unrelated" in ONLY.value
    for *_, clip, rate in others[: UNRELATED.value * is_wanted]:
        found, seconds = timed(
            lambda c=clip, r=rate: index.align(c, SPEED.value, sample_rate=r, verify=VERIFY.value)
        )
        results.append((len(found) > 0, len(found), seconds))
    if results:
        report("unrelated", results, race)
    if race:
        print()
        race.print()


if __name__ == "__main__":
    run(main)
