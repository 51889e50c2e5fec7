"""Write recordings of synthetic speech, with espeak-ng: python benchmarks/speech.py FOLDER"""

import pydoc_data.topics
import re
import subprocess
from pathlib import Path

import numpy as np
from absl import flags
from common import run

FILES = flags.DEFINE_integer("files", 12, "Recordings, of about five minutes each.")
SEED = flags.DEFINE_integer("seed", 0, "Chooses the words and the voices.")
VOICES = [f"{accent}+{voice}" for accent in ("en", "en-us") for voice in ("m1", "m3", "f2", "f4")]
SENTENCES = 70


def main(argv):
    rng, folder = np.random.default_rng(SEED.value), Path(argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    words = sorted(set(re.findall(r"\b[a-z]{2,}\b", " ".join(pydoc_data.topics.topics.values()))))
    for number in range(FILES.value):
        text = ". ".join(" ".join(rng.choice(words, rng.integers(4, 12))) for _ in range(SENTENCES))
        voice = ["-v", rng.choice(VOICES), "-p", rng.integers(30, 70), "-s", rng.integers(140, 190)]
        command = ["espeak-ng", *voice, "-w", folder / f"{number}.wav", "--stdin"]
        subprocess.run([*map(str, command)], input=text.encode(), check=True)


if __name__ == "__main__":
    run(main)
