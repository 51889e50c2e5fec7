"""Recall and speed on a folder of recordings: python benchmarks/audio.py FOLDER"""

import io
from pathlib import Path

import numpy as np
import soundfile
import soxr
from absl import flags
from common import dense_pearson, header, row, run, timed
from peers import Race

import jaxmatch as jm

CLIPS = flags.DEFINE_integer("clips", 200, "Clips for each condition.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the clips and the noise.")
LEFT_OUT = flags.DEFINE_bool("left_out", True, "Also search an index that lacks some tracks.")
SECONDS, SILENT_RMS = 10, 1e-3
MP3_GUARD = 4096


def cut_clips(rng, paths, count):
    """Clips that are not silent, uniform in time, as (path, start, samples, rate)."""
    infos = [soundfile.info(path) for path in paths]
    room = np.array([max(info.frames - SECONDS * info.samplerate, 0) for info in infos])
    draws = rng.choice(len(paths), 2 * count, p=room / room.sum())
    starts, clips = rng.integers(room[draws]), {}
    for track in np.unique(draws):
        samples, rate = soundfile.read(paths[track], dtype="float32", always_2d=True)
        for draw in np.flatnonzero(draws == track):
            clip = samples[starts[draw] : starts[draw] + SECONDS * rate].mean(axis=1)
            if len(clip) == SECONDS * rate and clip.std() > SILENT_RMS:
                clips[draw] = (str(paths[track]), starts[draw], clip, rate)
    return [clips[draw] for draw in sorted(clips)[:count]]


def through_mp3(clip, rate):
    """The clip after coding at 64 kbit/s, and the delay that the codec added."""
    coded = io.BytesIO()
    soundfile.write(
        coded, clip, rate, format="MP3", compression_level=0.885, bitrate_mode="CONSTANT"
    )
    coded.seek(0)
    decoded = soundfile.read(coded, dtype="float32")[0]
    padded = np.pad(decoded, (0, MP3_GUARD))[: len(clip) + MP3_GUARD]
    return decoded, int(np.argmax(dense_pearson(padded, clip)))


def degrade(rng, condition, clip, rate):
    if condition == "MP3":
        return through_mp3(clip, rate)
    level = {"clean": 0, "noise 10 dB down": 10**-0.5, "noise at 0 dB": 1}[condition]
    return clip + level * clip.std() * rng.standard_normal(len(clip)), 0


def race_on(index, paths, clip, rate):
    """The peers get the recordings already decoded, mixed, and at the rate that is sketched."""
    sketched = index.plan.query_length / SECONDS
    print(f"Sketched at {sketched:,.0f} samples a second\n")
    parts = []
    for path in paths:
        samples, own_rate = soundfile.read(path, dtype="float32", always_2d=True)
        parts.append(
            soxr.resample(
                samples @ np.full(samples.shape[1], 1 / samples.shape[1], "f4"), own_rate, sketched
            )
        )
    return Race(np.concatenate(parts), soxr.resample(clip, rate, sketched))


def main(argv):
    rng, paths = np.random.default_rng(SEED.value), sorted(Path(argv[1]).glob("*.*"))
    index, seconds = timed(lambda: jm.Index.from_files(paths, f"{SECONDS}s"))
    hours = sum(soundfile.info(path).duration for path in paths) / 3600
    print(
        f"{len(paths)} files, {hours:.2f} h, {index.nbytes / hours / 1e6:.2f} MB an hour, ", end=""
    )
    print(f"built in {seconds:.0f} s\n")
    clips = cut_clips(rng, paths, CLIPS.value)
    race = race_on(index, paths, *clips[0][2:])
    race.note("First build, with decoding", seconds)

    header(
        "Clips",
        "Sketch alone, within 1 ms",
        "Ranked first",
        "Verified",
        "Blocks scanned",
    )
    for condition in ("clean", "MP3", "noise 10 dB down", "noise at 0 dB"):
        results = []
        for path, start, clip, rate in clips:
            query, delay = degrade(rng, condition, clip, rate)

            def is_right(hits, path=path, start=start - delay, rate=rate):
                return (hits.records == path) & (np.abs(hits.positions - start) <= rate / 1000)

            alone, quick = timed(
                lambda q=query, r=rate: index.search(q, sample_rate=r, verify=False)
            )
            hits, slow = timed(lambda q=query, r=rate: index.search(q, sample_rate=r))
            is_first = len(alone) and is_right(alone)[np.argmax(alone.scores)]
            found = is_right(alone).any(), is_first, is_right(hits).any()
            results.append((*found, hits.dense_fraction, quick, slow))
        table = np.array(results, float)
        counts = [f"{total:.0f} of {len(table)}" for total in table[:, :3].sum(axis=0)]
        row(condition, *counts, f"{table[:, 3].mean():.2%}")
        race.note("Search", *table[:, 5])
        race.note("Sketch alone", *table[:, 4])
        race.time_peers()
    print()
    race.print()
    if not LEFT_OUT.value:
        return

    left_out = {str(path) for path in paths[::4]}
    rest = jm.Index.from_files([path for path in paths if str(path) not in left_out], f"{SECONDS}s")
    absent = [
        rest.search(clip, sample_rate=rate) for path, _, clip, rate in clips if path in left_out
    ]
    print(
        f"Clips of tracks left out: {sum(map(len, absent))} verified hits for {len(absent)} clips"
    )


if __name__ == "__main__":
    run(main)
