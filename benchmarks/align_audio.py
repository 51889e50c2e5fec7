"""Recall, false rows and speed of `align` on altered clips.

python benchmarks/align_audio.py FOLDER OTHER_FOLDER

OTHER_FOLDER holds sound that shares no recording with FOLDER. It is laid over clips, and its own
clips must give no row.
"""

from pathlib import Path

import numpy as np
import scipy.signal
import soxr
from absl import flags
from audio import CLIPS, SECONDS, SEED, cut_clips, race_on
from common import header, row, run, timed

import jaxmatch as jm

UNRELATED = flags.DEFINE_integer("unrelated", 500, "Clips of the other sound.")
ONLY = flags.DEFINE_list("only", None, "The conditions to run. Default: all.")
VERIFY = flags.DEFINE_bool("verify", True, "False answers from the sketch alone.")
DENSE = flags.DEFINE_bool("dense", True, "Whether to time the dense search too.")
INDEX = flags.DEFINE_string("index", None, "A stored index of FOLDER, instead of a new one.")
flags.set_default(CLIPS, 100)


def level(sound, like, decibels):
    """`sound`, this much louder than `like`."""
    return sound * like.std() / sound.std() * 10 ** (decibels / 20)


def phone(clip, rate):
    band = scipy.signal.butter(4, (300, 3400), "bandpass", fs=rate, output="sos")
    return scipy.signal.sosfilt(band, clip)


def room(rng, clip, rate, seconds, decibels):
    """The clip, and a tail of noise that dies 60 dB in `seconds` and is this much stronger."""
    times = np.arange(1, int(seconds * rate)) / rate
    tail = rng.standard_normal(len(times)) * 10 ** (-3 * times / seconds)
    response = [1, *tail / np.linalg.norm(tail) * 10 ** (decibels / 20)]
    return scipy.signal.oaconvolve(clip, response)[: len(clip)]


def noisy(rng, clip, decibels):
    return clip + level(rng.standard_normal(len(clip)), clip, decibels)


def played(clip, rate, speed):
    return soxr.resample(clip, rate * speed, rate)


def conditions(rng):
    """For each name, a function of a clip, other sound as long, and their rate."""

    def sign():
        return rng.choice([-1, 1])

    return {
        "clean": lambda clip, other, rate: clip,
        "phone": lambda clip, other, rate: phone(clip, rate),
        "room": lambda clip, other, rate: noisy(rng, room(rng, clip, rate, 0.3, 0), -10),
        "far room": lambda clip, _, rate: noisy(
            rng, phone(room(rng, clip, rate, 0.6, 6), rate), -10
        ),
        "under": lambda clip, other, rate: clip + level(other, clip, 10),
        "noise": lambda clip, other, rate: noisy(rng, clip, 10),
        "half": lambda clip, other, rate: np.where(
            np.arange(len(clip)) < len(clip) / 2, clip, level(other, clip, 0)
        ),
        "100 ppm": lambda clip, other, rate: played(clip, rate, 1 + sign() * 1e-4),
        "1000 ppm": lambda clip, other, rate: played(clip, rate, 1 + sign() * 1e-3),
        "4.2 %": lambda clip, other, rate: played(clip, rate, 1 + rng.uniform(-0.042, 0.042)),
    }


def is_found(found, path, seconds, tolerance):
    near = np.abs(found.offset_seconds - seconds) <= tolerance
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
    index = jm.Index.load(INDEX.value) if INDEX.value else jm.Index.from_files(paths, f"{SECONDS}s")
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
            options = {"sample_rate": rate, "max_speed_change": 0.05 if "%" in name else None}
            found, seconds = timed(
                lambda q=query, o=options: index.align(q, verify=VERIFY.value, **o)
            )
            truth = path, start / rate, 0.001 if name == "clean" else 0.025
            results.append((is_found(found, *truth), len(found), seconds))
        report(name, results, race)

    results = []
    is_wanted = not ONLY.value or "unrelated" in ONLY.value
    for *_, clip, rate in others[: UNRELATED.value * is_wanted]:
        found, seconds = timed(
            lambda c=clip, r=rate: index.align(c, sample_rate=r, verify=VERIFY.value)
        )
        results.append((len(found) > 0, len(found), seconds))
    if results:
        report("unrelated", results, race)
    if race:
        print()
        race.print()


if __name__ == "__main__":
    run(main)
