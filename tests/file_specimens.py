"""Small files of each sort, and a query that occurs in each.

The files and indexes in `file_indexes/` were made from these, so the data must never change. An
index records where its files were, so make those of a new format version in a neutral folder:

    python tests/file_specimens.py /srv/specimens && mv /srv/specimens tests/file_indexes/VERSION
"""

import gzip
import hashlib
import io
import sys
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
from recordings import bare_mp3

import jaxmatch as jm

RATE = 16_000
START = 20_000
"""Where the query lies in the values that each file was written from."""
LATE_START = 100_000
"""Where a second query lies in the sound, past the point at which some files were read short."""


class Specimen(NamedTuple):
    files: dict[str, bytes]
    query_length: int | str
    options: dict[str, Any]


def noise(label, count):
    return np.frombuffer(hashlib.shake_256(label.encode()).digest(count), np.uint8)


def wave(label, count):
    values = noise(label, count).astype(np.int16) - 128
    return values + np.roll(values, 1)


def music():
    """Nine seconds of noise, mostly below 2 kHz."""
    return np.convolve(wave("music", 9 * RATE), np.hanning(9) / 1500, "same")


def letters(alphabet):
    return np.frombuffer(alphabet, np.uint8)[noise("letters", 30_000) % len(alphabet)].tobytes()


def fasta(name, sequence):
    return "\n".join([f">{name}", *textwrap.wrap(sequence.decode(), 60), ""]).encode()


def query(name, start=START):
    """The stretch to search for in the index called `name`."""
    if name in ("audio", "read-short"):
        return music()[start : start + 2 * RATE]
    if name in ("column", "raw"):
        return wave("signal", 30_000)[start : start + 8000]
    if name == "sequences":
        return letters(b"ACGT")[start : start + 4096]
    return fasta("titin", letters(b"ACDEFGHIKLMNPQRSTVWY"))[start : start + 4096]


def written(samples, container, subtype=None):
    content = io.BytesIO()
    soundfile.write(content, samples, RATE, subtype, format=container)
    return content.getvalue()


def specimens():
    sound, signal = music(), wave("signal", 30_000)
    dear_start = sound.copy()
    dear_start[:START] = wave("hiss", START) / 300
    dear_start[START + 2 * RATE : LATE_START] = 0
    halves = sound[: 5 * RATE], sound[5 * RATE :]
    protein = fasta("titin", letters(b"ACDEFGHIKLMNPQRSTVWY"))
    whole = {
        "sound.wav": written(sound, "WAV", "PCM_U8"),
        "sound.mp3": written(sound, "MP3"),
        "bare.mp3": bare_mp3(sound, RATE, 32_000),
        "sound.ogg": written(sound, "OGG"),
        "sound.opus": written(sound, "OGG", "OPUS"),
    }
    short = {
        "variable.mp3": bare_mp3(dear_start, RATE, 0),
        "joined.mp3": b"".join(written(half, "MP3") for half in halves),
        "chained.ogg": b"".join(written(half, "OGG") for half in halves),
    }
    genome = fasta("plasmid", b"GATTACA" * 9) + fasta("chr", letters(b"ACGT"))
    column = "volts\r\n" + "".join(f"{value},5\r\n" for value in signal)
    return {
        "audio": Specimen(whole, "2s", {"min_score": 0.9}),
        "read-short": Specimen(short, "2s", {"min_score": 0.9}),
        "sequences": Specimen(
            {"genome.fa.gz": gzip.compress(genome)}, 4096, {"mismatch_rate": 0.1}
        ),
        "column": Specimen({"trace.csv": column.encode()}, 8000, {"min_score": 0.9}),
        "raw": Specimen(
            {"trace.raw": signal.astype(">i2").tobytes()}, 8000, {"dtype": ">i2", "min_score": 0.9}
        ),
        # Format 1 matched these as bytes, whatever their names and first bytes suggest.
        "bytes": Specimen(
            {"titin.faa": protein, "capture.cu8": protein}, 4096, {"mismatch_rate": 0.1}
        ),
    }


if __name__ == "__main__":
    for name, specimen in specimens().items():
        folder = Path(sys.argv[1], name)
        folder.mkdir(parents=True)
        for file, content in specimen.files.items():
            (folder / file).write_bytes(content)
        paths = [folder / file for file in specimen.files]
        jm.Index.from_files(paths, specimen.query_length, **specimen.options).save(folder / "index")
        (folder / "index/jaxmatch.lock").unlink(missing_ok=True)
