"""Indexes that released versions made from files still verify at the same samples."""

import shutil
from pathlib import Path

import pytest
from file_specimens import LATE_START, START, query

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.kinds import KINDS

pytestmark = pytest.mark.smoke

STORED = Path(__file__).parents[1] / "file_indexes"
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


@pytest.mark.filterwarnings("ignore:.*lacks the rest")
@pytest.mark.parametrize(
    ("name", "start"), [*((name, START) for name in DELAYS), ("audio", LATE_START)]
)
def test_hits_in_the_files_of_format_1_are_verified_at_the_same_samples(name, start):
    hits = jm.Index.load(STORED / "1" / name / "index").search(query(name, start))
    assert hits.complete == (name != "read-short")
    assert [(Path(hit.record).name, hit.position) for hit in hits] == [
        (record, start + delay) for record, delay in DELAYS[name].items()
    ]
    assert (hits.verified, hits.dense_fraction) == (True, 0)
    assert hits.scores.min() > 0.97


def test_an_index_of_files_that_were_read_short_says_so_until_it_is_mended(tmp_path, capfd):
    folder = shutil.copytree(STORED / "1/read-short", tmp_path / "read-short")
    index, late = jm.Index.load(folder / "index"), query("read-short", LATE_START)
    with pytest.warns(UserWarning, match=r"variable\.mp3.*lacks the rest.*update"):
        hits = index.search(late)
    assert (len(hits), hits.complete) == (0, False)
    index.update([folder / name for name in DELAYS["read-short"]])
    hits = index.search(late)
    assert hits.complete
    assert {Path(hit.record).name: hit.position - LATE_START for hit in hits} == DELAYS[
        "read-short"
    ]
    # The MP3 decoder must print nothing. An old XLA logs a line when it loads a cached program.
    printed = capfd.readouterr().err.splitlines()
    assert [line for line in printed if "cpu_aot_loader" not in line] == []


def test_an_index_of_two_columns_that_were_taken_for_decimals_says_so(tmp_path):
    old = readers.Reading(revision=1)
    for text, is_misread in ((",ecg\n0,1986\n1,2001\n", True), ("ecg\n0,1986\n1,2001\n", False)):
        (tmp_path / "a.csv").write_text(text)
        found = readers.misreading(
            tmp_path / "a.csv", KINDS["signal"], old, [readers.Outline(0, 2)]
        )
        assert bool(found) == is_misread


def test_every_stored_index_is_searched():
    assert {folder.name for folder in (STORED / "1").iterdir()} == set(DELAYS)
