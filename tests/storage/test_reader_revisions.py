"""An index that earlier readers made verifies as it did, or says that it needs an update."""

import json
import os
import shutil
import warnings
from pathlib import Path

import pytest
from reread_specimens import LENGTH, samples

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.kinds import KINDS
from jaxmatch.readers import Outline, Reading, files

ALIKE = {"whole": "whole.csv.zip", "single": "single.aiff", "plain": "plain.sigmf-data"}
MISREAD = {
    "late": "late.csv.zip",
    "joined": "joined.aiff",
    "second": "two.sigmf",
    "gap": "gap.sigmf-data",
    "header": "header.sigmf-data",
}
POSITIONS = dict.fromkeys(ALIKE | MISREAD, 1500) | {"joined": LENGTH + 1500, "gap": 1550}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "file_indexes/reread", tmp_path / "copy")


def search(index, name, file=None):
    records = file and [row.name for row in index.records if Path(row.file).name == file]
    return index.search(samples(name)[1500:2500].astype(float), records=records)


def assert_is_mended(index):
    for name, position in POSITIONS.items():
        hits = search(index, name)
        assert (hits.positions.tolist(), hits.complete, hits.verified) == ([position], True, True)


def stored_files(index):
    tables = [path for path in index.glob("*.json") if path.name != "jaxmatch.json"]
    return [file for table in tables for file in json.loads(table.read_bytes())["files"]]


@pytest.mark.filterwarnings("error")
def test_files_that_are_read_as_before_stay_complete_and_are_not_decoded(folder, monkeypatch):
    index, compared = jm.Index.load(folder / "index"), []
    monkeypatch.setattr(
        files,
        "read_file",
        lambda path, *more: compared.append(path.name) or readers.read_file(path, *more),
    )
    for name, file in [*ALIKE.items()] * 2:
        hits = search(index, name, file)
        assert (hits.positions.tolist(), hits.complete, hits.verified) == ([1500], True, True)
    assert compared == ["plain.sigmf-data"]


def test_files_that_are_read_otherwise_say_so_until_an_update(folder):
    index = jm.Index.load(folder / "index")
    for name, file in MISREAD.items():
        with pytest.warns(UserWarning, match=f"{file}.*earlier release.*update"):
            hits = search(index, name, file)
        assert (hits.complete, hits.verified) == (False, False)
        assert "update" in hits.reason
    index.update(folder / "data")
    assert_is_mended(index)


def test_the_command_mends_an_index_and_leaves_it_open_to_earlier_releases(folder, command):
    assert command("update", folder / "index", folder / "data")[0] == 0
    assert_is_mended(jm.Index.load(folder / "index"))
    stored = stored_files(folder / "index")
    assert {file["revision"] for file in stored} == {2}
    assert {Path(file["path"]).name for file in stored if "later_revision" in file} == {
        *ALIKE.values(),
        *MISREAD.values(),
    }
    (folder / "data/plain.sigmf-meta").write_text("{}")
    with pytest.warns(UserWarning, match=r"plain\.sigmf-meta', which has changed"):
        search(jm.Index.load(folder / "index"), "plain")


def test_compaction_does_not_sketch_new_samples_under_old_records(folder):
    index = jm.Index.load(folder / "index")
    index.remove([str(folder / "data/whole.csv.zip")])
    with pytest.warns(UserWarning, match="earlier release"):
        index.compact()
        assert not search(index, "gap").complete


def test_a_description_that_was_written_after_an_earlier_index_is_noticed(folder):
    index = jm.Index.load(folder / "index")
    with warnings.catch_warnings(action="ignore"):
        search(index, "plain")
        index.save(folder / "again")  # With the stamps of the copies.
    os.utime(folder / "data/plain.sigmf-meta", (2**32, 2**32))
    with pytest.warns(UserWarning, match=r"plain\.sigmf-meta', which has changed.*update"):
        assert not search(jm.Index.load(folder / "again"), "plain", ALIKE["plain"]).complete


@pytest.mark.parametrize(
    ("stored", "is_verifiable"),
    [
        ([Outline(0, LENGTH, 1000.001)], None),
        ([Outline(0, LENGTH, 1010.0)], True),
        ([Outline(0, LENGTH, None)], True),
        ([Outline(0, LENGTH, 1000.0, 10**18)], True),
        ([Outline(0, LENGTH - 1, 1000.0)], False),
        ([Outline(0, LENGTH, 1000.0), Outline(1, LENGTH, 1000.0)], False),
    ],
)
def test_records_are_compared_beyond_rounding(folder, stored, is_verifiable):
    path = folder / "data/plain.sigmf-data"
    found = readers.misreading(path, KINDS["signal"], Reading(revision=2), stored)
    assert (found and found.is_verifiable) == is_verifiable


def test_a_file_that_another_name_once_chose_a_reader_for_is_misread(tmp_path):
    old, stored = Reading(revision=2), [Outline(0, 100)]
    path = Path(shutil.make_archive(tmp_path / "a.cs8", "zip", *_holding(tmp_path, "a.cu8")))
    assert readers.misreading(path, KINDS["signal"], old, stored)
    path = path.rename(tmp_path / "a.cu8.zip")
    assert readers.misreading(path, KINDS["signal"], old, stored) is None


def _holding(folder, name):
    (folder / name).write_bytes(bytes(200))
    return folder, name
