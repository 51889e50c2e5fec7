"""Indexes that released versions made from files still verify at the same samples."""

from pathlib import Path

import pytest
from file_specimens import LATE_START, START, query

import jaxmatch as jm

STORED = Path(__file__).parent / "file_indexes"
MP3_DELAY = 1105
"""The samples of silence that an MP3 starts with, where no header says to drop them."""
DELAYS = {
    "audio": {
        "sound.wav": 0,
        "sound.mp3": 0,
        "bare.mp3": MP3_DELAY,
        "sound.ogg": 0,
        "sound.opus": 0,
    },
    "read-short": {"variable.mp3": MP3_DELAY, "joined.mp3": 0, "chained.ogg": 0},
    "sequences": {"chr": 0},
    "column": {"trace.csv": 0},
    "raw": {"trace.raw": 0},
    "bytes": {"titin.faa": 0, "capture.cu8": 0},
}


@pytest.mark.parametrize(
    ("name", "start"), [*((name, START) for name in DELAYS), ("audio", LATE_START)]
)
def test_hits_in_the_files_of_format_1_are_verified_at_the_same_samples(name, start):
    hits = jm.Index.load(STORED / "1" / name / "index").search(query(name, start))
    assert [(Path(hit.record).name, hit.position) for hit in hits] == [
        (record, start + delay) for record, delay in DELAYS[name].items()
    ]
    assert (hits.verified, hits.dense_fraction) == (True, 0)
    assert hits.scores.min() > 0.97


def test_every_stored_index_is_searched():
    assert {folder.name for folder in (STORED / "1").iterdir()} == set(DELAYS)
