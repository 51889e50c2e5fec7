"""Sync two long recordings that overlap in part and drift: python benchmarks/align_sync.py"""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile
import soxr
from absl import flags
from common import header, row, run, timed

MINUTES = flags.DEFINE_list("minutes", ["15", "30", "60"], "Each recording's length.")
RATES, SCENE_RATE, DRIFT, SHARED = (48_000, 44_100), 16_000, 40e-6, 1 / 6


def minute(seed, number):
    """Coloured noise whose level changes ten times a second."""
    rng = np.random.default_rng([seed, number])
    sound = scipy.signal.lfilter([0.05], [1, -0.9], rng.standard_normal(60 * SCENE_RATE))
    return sound * np.repeat(rng.uniform(0.05, 1, 600) ** 2, SCENE_RATE // 10)


def record(path, seed, minutes, rate, speed):
    """What a recorder hears of these minutes of the scene, with noise of its own."""
    resampler = soxr.ResampleStream(SCENE_RATE, rate / speed, 1, dtype="float64")
    with soundfile.SoundFile(path, "w", rate, 1) as file:
        for number in minutes:
            heard = minute(0, number) + 0.5 * minute(seed, number)
            file.write(resampler.resample_chunk(heard, last=number == minutes[-1]))


def main(argv):
    header("Minutes each", "Rows", "Error at the overlap's start", "At its end", "Time", "Memory")
    for minutes in map(int, MINUTES.value):
        later = minutes - round(SHARED * minutes)
        with tempfile.TemporaryDirectory() as folder:
            first, second = Path(folder, "first.wav"), Path(folder, "second.wav")
            record(first, 1, range(minutes), RATES[0], 1)
            record(second, 2, range(later, later + minutes), RATES[1], 1 + DRIFT)
            command = [sys.executable, "-m", "jaxmatch", "align", second, first, "--format", "json"]
            output, seconds = timed(lambda command=command: subprocess.check_output(command))
        hits = json.loads(output)["hits"]
        ends = np.array([0, (minutes - later) * 60 / (1 + DRIFT)])
        errors = hits[0]["offset_seconds"] - 60 * later + (hits[0]["speed"] - 1 - DRIFT) * ends
        memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
        cells = [f"{1000 * abs(error):.3f} ms" for error in errors]
        row(minutes, len(hits), *cells, f"{seconds:.0f} s", f"{memory / 1e9:.2f} GB")


if __name__ == "__main__":
    run(main)
