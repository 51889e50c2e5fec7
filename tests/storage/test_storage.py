"""Saved, loaded, appended and merged indexes, and the sources that they remember."""

import errno
import multiprocessing
import os
import pickle
import shutil
import stat
import warnings
from pathlib import Path

import file_specimens
import numpy as np
import pytest
from file_specimens import LATE_START, START
from oracles import QUERY_LENGTH, RATE, assert_from_the_sketch
from specimens import KINDS, LATER_KINDS, collection
from test_file_indexes import DELAYS

import jaxmatch as jm
from jaxmatch.storage import manifest, sketches

M = QUERY_LENGTH
STORED = sorted((Path(__file__).parents[1] / "indexes").glob("*/*"))


def places(hits):
    assert (hits.complete, hits.dense_fraction) == (True, 0)
    return tuple((hit.record, hit.position) for hit in hits)


@pytest.mark.parametrize("kind", KINDS)
def test_saved_appended_and_merged_indexes_equal_one_built_at_once(tmp_path, kind):
    specimen = collection(kind)
    at_once = specimen.index().search(specimen.query)
    assert places(at_once) == specimen.places

    specimen.index().save(tmp_path / "saved")
    specimen.index("a").save(tmp_path / "appended")
    for name in "bc":
        grown = jm.Index.load(tmp_path / "appended")
        grown.add(specimen.records[name], name)
        grown.save(tmp_path / "appended")
    jm.Index.merge([specimen.index("ab"), specimen.index("c")]).save(tmp_path / "merged")
    for folder in tmp_path.iterdir():
        hits = jm.Index.load(folder, specimen.records).search(specimen.query)
        assert (list(hits), hits.verified) == (list(at_once), True)
        alone = jm.Index.load(folder).search(specimen.query)
        assert (places(alone), alone.verified) == (specimen.places, False)


@pytest.mark.smoke
@pytest.mark.parametrize("folder", STORED, ids=lambda folder: f"{folder.parent.name}-{folder.name}")
def test_indexes_of_every_released_format_still_open(folder):
    specimen = collection(folder.name)
    for data in (None, specimen.records):
        assert places(jm.Index.load(folder, data).search(specimen.query)) == specimen.places


def test_every_kind_has_a_stored_index():
    for version in range(1, manifest.VERSION + 1):
        assert {folder.name for folder in STORED if folder.parent.name == str(version)} >= {*KINDS}
    assert {folder.name for folder in STORED} == {*KINDS, *LATER_KINDS}


@pytest.mark.parametrize("name", DELAYS)
def test_hits_in_the_files_of_format_2_are_verified_at_the_same_samples(name):
    index = jm.Index.load(Path(__file__).parents[1] / "file_indexes" / "2" / name)
    for start in (START, LATE_START) if name in ("audio", "read-short") else (START,):
        hits = index.search(file_specimens.query(name, start))
        assert {Path(record).name: at - start for record, at in places(hits)} == DELAYS[name]
        assert hits.verified


@pytest.mark.parametrize("kind", ["symbols", "signal"])
def test_indexes_of_format_1_take_every_change(tmp_path, command, kind):
    folder = Path(__file__).parents[1] / "indexes" / "1" / kind
    specimen, copy = collection(folder.name), shutil.copytree(folder, tmp_path / "copy")
    index = jm.Index.load(copy, specimen.records)
    index.save(copy)
    assert [command(name, copy)[0] for name in ("list", "info")] == [0, 0]
    assert (copy / "jaxmatch.json").read_bytes() == (folder / "jaxmatch.json").read_bytes()
    index.add(specimen.records["a"], "d")
    assert command("remove", copy, "a")[0] == 0
    index.save(copy)
    assert command("compact", copy)[0] == 0
    assert command("merge", copy, folder, "-o", "merged")[0] == 0
    arrays = {"b": specimen.records["b"], "c": specimen.records["c"], "d": specimen.records["a"]}
    rebuilt = jm.Index.load(copy, arrays)
    rebuilt.compact()
    for state in (jm.Index.load(copy), jm.Index.load("merged"), rebuilt):
        assert sorted(places(state.search(specimen.query))) == [("c", 20_000), ("d", 1000)]
    assert manifest.read(copy)["version"] == manifest.VERSION


@pytest.mark.parametrize("name", ["audio", "read-short", "sequences"])
def test_the_files_of_a_format_1_index_are_followed_and_mended(tmp_path, command, name):
    shutil.copytree(Path(__file__).parents[1] / "file_indexes" / "1" / name, "old")
    Path("old/index").rename("index")
    query = file_specimens.query(name, START)
    Path("old").rename("new")
    before = jm.Index.load("index", Path("new"))
    status, _, messages = command("update", "index", "new")
    assert (status, "replaced" in messages) == (0, name == "read-short")
    assert "added" not in messages
    with warnings.catch_warnings(action="ignore"):
        expected = before.search(query)
    for words in (["compact", "index"], ["update", "index", "new"]):
        index = jm.Index.load("index")
        with warnings.catch_warnings(action="error"):
            hits = index.search(query)
        assert (hits.verified, len(hits) >= len(expected) > 0) == (True, True)
        if name == "read-short":
            assert sum(row.length for row in index.records) > sum(r.length for r in before.records)
        else:
            assert hits.positions.tolist() == expected.positions.tolist()
        messages = command(*words)[2]
    assert f"files: {len(os.listdir('new'))} unchanged" in messages


def test_a_folder_that_cannot_be_synced_is_saved_to(tmp_path, monkeypatch, build, data):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    build(data).save(tmp_path / "new")
    assert places(jm.Index.load(tmp_path / "new").search(data[:M])) == (("0", 0),)


def found_in(indexes, query):
    return [(places(hits), hits.verified) for hits in (index.search(query) for index in indexes)]


def test_an_index_is_pickled_to_a_worker(tmp_path, monkeypatch, project, build, data):
    grown = build(data[::-1], name="other")
    grown.add(data, "0")
    grown.save(tmp_path / "arrays")
    indexes = [grown, jm.Index.load(tmp_path / "arrays"), jm.Index.load(project / "index")]
    monkeypatch.setattr(sketches, "_MIN_MAPPED_BYTES", 1)
    indexes.append(jm.Index.load(tmp_path / "arrays", [data[::-1], data]))
    expected = found_in(indexes, data[:M])
    assert [verified for _, verified in expected] == [True, False, True, True]
    assert len(pickle.dumps(indexes[2])) < len(data) / 4
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(found_in, (indexes, data[:M])) == expected


@pytest.mark.smoke
def test_appending_rewrites_nothing(tmp_path, build, data):
    def segment_files():
        paths = [path for path in tmp_path.iterdir() if path.stem != "jaxmatch"]
        return {(path.name, path.stat().st_ino, path.stat().st_mtime_ns) for path in paths}

    index = build(data)
    index.save(tmp_path)
    before = segment_files()
    index.add(data[::-1])
    index.save(tmp_path)
    assert before < segment_files()
    assert places(jm.Index.load(tmp_path).search(data[::-1][:M])) == (("1", 0),)


def test_nodes_merge_whatever_their_length_and_content(rng, build, data):
    bits = rng.integers(0, 2, 300_000)
    index = jm.Index.merge(build(x, name=str(len(x))) for x in (data, data[:0], bits))
    assert places(index.search(bits[9 : 9 + M], verify=False)) == (("300000", 9),)
    assert jm.Index.merge([index, index]).nbytes == index.nbytes


@pytest.mark.parametrize(
    "change",
    [{"query_length": M + 1}, {"mismatch_rate": 0.05}, {"seed": 1}, {"kind": "dna"}],
    ids=lambda change: next(iter(change)),
)
def test_indexes_that_differ_are_refused_by_the_setting(build, change):
    other = jm.Index.build("ACGT", **{"query_length": M, "mismatch_rate": RATE, **change})
    with pytest.raises(ValueError, match=f"whose {next(iter(change))} differs"):
        jm.Index.merge([build("ACGT"), other])


def test_saving_over_another_index_needs_overwrite(tmp_path, build, data):
    build(data).save(tmp_path)
    other = build(data[::-1], name="other")
    with pytest.raises(FileExistsError, match="overwrite"):
        other.save(tmp_path)
    other.save(tmp_path, overwrite=True)
    assert len(list(tmp_path.glob("*.npy"))) == 1
    assert places(jm.Index.load(tmp_path).search(data[::-1][:M])) == (("other", 0),)


def test_a_large_sketch_is_mapped_and_searched_in_batches(tmp_path, monkeypatch, rng, build):
    data = np.frombuffer(rng.bytes(20_000_000), np.uint8)
    build(data).save(tmp_path)
    monkeypatch.setattr(sketches, "_MIN_MAPPED_BYTES", 1)
    index = jm.Index.load(tmp_path)
    assert isinstance(index._contents.segments[0].rows, np.memmap)
    assert_from_the_sketch(index.search(data[-M:]), [len(data) - M])


def test_other_data_is_refused(tmp_path, build, data):
    build(data).save(tmp_path)
    data[123_456] += 1
    with pytest.raises(ValueError, match="differs"):
        jm.Index.load(tmp_path, data)


@pytest.fixture
def project(tmp_path, data):
    """A folder with a source file and its index."""
    folder = tmp_path / "project"
    folder.mkdir()
    (folder / "data.bin").write_bytes(data.tobytes())
    jm.Index.from_files(folder / "data.bin", M, RATE).save(folder / "index")
    return folder


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("move", ["together", "copied together", "index alone"])
def test_sources_are_found_after_a_move(project, data, move):
    new = project.with_name("elsewhere")
    if move == "together":
        project.rename(new)
    elif move == "copied together":
        shutil.copytree(project, new)
        shutil.rmtree(project)
    else:
        shutil.move(project / "index", new / "index")
    hits = jm.Index.load(new / "index").search(data[5 : 5 + M])
    assert (hits.mismatches.tolist(), hits.verified) == ([0], True)


def test_sources_that_moved_alone_are_found_by_content(project, data, command):
    Path("moved").mkdir()
    Path("moved/decoy").write_bytes(data[::-1].tobytes())
    (project / "data.bin").rename("moved/renamed")
    Path("query").write_bytes(data[5 : 5 + M].tobytes())
    assert jm.Index.load(project / "index", Path("moved")).search(Path("query")).verified
    assert "--sources" in command("search", project / "index", "query")[2]
    assert command("search", project / "index", "query", "--sources=moved")[::2] == (0, "")


@pytest.mark.parametrize("fate", ["missing", "changed"])
def test_a_lost_source_gives_a_warning_and_unverified_hits(project, data, fate):
    source, query = project / "data.bin", data[5 : 5 + M].copy()
    before = source.stat()
    if fate == "missing":
        source.unlink()
    else:
        # Even the size and the modification time stay the same.
        source.write_bytes(data[::-1].tobytes())
        os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.warns(UserWarning, match=f"data.bin.*{fate}"):
        hits = jm.Index.load(project / "index").search(query)
    assert (hits.positions.tolist(), hits.mismatches.tolist(), hits.verified) == ([5], [-1], False)
