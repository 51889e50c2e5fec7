"""No save removes or changes a file that jaxmatch did not write."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
from oracles import QUERY_LENGTH, RATE

import jaxmatch as jm

LOOKALIKES = [hashlib.md5(s.encode()).hexdigest() + s for s in (".npy", ".json", ".partial")]


def contents(folder, names):
    return [(folder / name).read_bytes() for name in names]


@pytest.mark.parametrize("overwrite", [False, True])
def test_an_index_in_the_folder_of_its_data(command, data, overwrite):
    Path("traces").mkdir()
    np.save(Path("traces", LOOKALIKES[0]), data)
    before = contents(Path("traces"), LOOKALIKES[:1])
    flags = ["--query-length", QUERY_LENGTH, "--mismatch-rate", RATE, *["--overwrite"] * overwrite]
    assert command("index", "traces", "-o", "traces", *flags)[0] == (0 if overwrite else 2)
    assert contents(Path("traces"), LOOKALIKES[:1]) == before


def test_lookalikes_survive_appending_merging_compacting_and_replacing(tmp_path, build, data):
    index, other = build(data), build(data[::-1], name="other")
    index.save(tmp_path)
    for name in LOOKALIKES:
        (tmp_path / name).write_text(name)
    index.add(data)
    index.save(tmp_path)
    jm.Index.merge([index, other]).save(tmp_path)
    index.remove("0")
    index.compact()
    index.save(tmp_path)
    other.save(tmp_path, overwrite=True)
    assert contents(tmp_path, LOOKALIKES) == [name.encode() for name in LOOKALIKES]
    assert len(list(tmp_path.glob("*.npy"))) == 2


def test_a_file_with_the_very_name_of_a_segment_is_not_replaced(tmp_path, build, data):
    index = build(data)
    index.save(tmp_path / "first")
    (name,) = [path.name for path in (tmp_path / "first").glob("*.npy")]
    (tmp_path / name).write_text("mine")
    for state in (index, build(data[::-1])):
        state.save(tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize(
    "name", ["jaxmatch.json", "jaxmatch.lock", "jaxmatch.journal", "jaxmatch.draft"]
)
def test_a_users_file_with_a_reserved_name_is_not_replaced(tmp_path, build, data, name):
    (tmp_path / name).write_text('{"my": "settings"}')
    with pytest.raises(FileExistsError, match=name):
        build(data).save(tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == '{"my": "settings"}'
