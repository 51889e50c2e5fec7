"""SigMF is read as its specification says, and an index watches all of a recording's files."""

import gzip
import io
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from radio_recordings import description, tar

import jaxmatch as jm
from jaxmatch import readers

RNG = np.random.default_rng(0)
A, B = RNG.integers(-99, 100, (2, 6000)).astype("f4").view("c8")
NOON = np.datetime64("2024-05-01T12:00:00", "ns")

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(members):
    for name, content in members.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(content)
    return Path(next(iter(members)))


def zipped(members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


PACKINGS = {
    "pair": write,
    "tar": lambda members: write({"all.sigmf": tar(members)}),
    "gzip": lambda members: write({"all.sigmf.gz": gzip.compress(tar(members))}),
    "zip": lambda members: write({"all.sigmf.zip": zipped(members)}),
}


def pair(content=None, captures=(), stem="a", **fields):
    name = fields.get("dataset", f"{stem}.sigmf-data")
    meta = description(captures=captures, **fields)
    return {f"{stem}.sigmf-meta": meta, name: A.tobytes() if content is None else content}


@pytest.mark.parametrize("packing", ["tar", "gzip", "zip"])
def test_each_recording_of_an_archive_has_its_own_type_and_rate(packing):
    narrow = B.view("f4").astype(">i2").tobytes()
    members = pair(stem="x/a") | pair(narrow, stem="y/b", datatype="ci16_be", sample_rate=500)
    members |= {"x/._a.sigmf-meta": b"\0\5", "c.sigmf-meta": description(metadata_only=True)}
    path = PACKINGS[packing](members)
    for samples, label, seconds in (A, "a", 1), (B, "b", 2):
        hits = jm.find(path, samples[1000:2000])
        assert [(hit.record, hit.position) for hit in hits] == [(f"{path}#{label}", 1000)]
        assert hits.seconds.tolist() == [seconds]


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("named", [{}, {"dataset": "a.dat"}])
@pytest.mark.parametrize("offset", [0, 7000])
def test_headers_and_trailers_are_not_samples(packing, named, offset):
    content = b"RIFF." + A[:700].tobytes() + b"abc" + A[700:].tobytes() + b"the end"
    captures = [
        {"sample_start": offset, "header_bytes": 5},
        {"sample_start": offset + 700, "header_bytes": 3},
    ]
    members = pair(content, captures, trailing_bytes=7, offset=offset, **named)
    (record,) = readers.read_file(PACKINGS[packing](members))
    np.testing.assert_array_equal(record.data[:], A)


def test_lost_samples_are_a_gap_and_later_ones_keep_their_times():
    captures = [
        {"sample_start": 0, "global_index": 9000, "datetime": f"{NOON}Z"},
        {"sample_start": 500, "global_index": 10_000, "datetime": "2024-05-01T12:00:01Z"},
        {"sample_start": 800},
    ]
    channels = np.stack([A.real, B.real], axis=1).astype("<i2")
    path = write(pair(channels.tobytes(), captures, datatype="ri16_le", num_channels=2))
    expected = np.insert(channels.astype(float), [500] * 500, np.nan, axis=0)
    np.testing.assert_array_equal(readers.read_file(path)[0].data[:], expected)
    hits = jm.find(path, channels[1500:2500].astype(float))
    assert hits.positions.tolist() == [2000]
    assert hits.times[0] == NOON + np.timedelta64(2, "s")


@pytest.mark.parametrize("count", [0, 2**40])
def test_a_count_that_restarts_or_leaps_begins_another_record(count):
    later = {"sample_start": 1000, "global_index": count, "datetime": f"{NOON}Z"}
    first, second = readers.read_file(write(pair(captures=[{"sample_start": 0}, later])))
    np.testing.assert_array_equal(first.data[:], A[:1000])
    np.testing.assert_array_equal(second.data[:], A[1000:])
    assert (first.start_time, second.start_time) == (None, NOON.astype(int))


@pytest.mark.parametrize("packing", ["pair", "tar"])
@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"datatype": 32}, "core:datatype"),
        ({"datatype": "cf31_le"}, "core:datatype"),
        ({"num_channels": "2"}, "core:num_channels"),
        ({"num_channels": 0}, "core:num_channels"),
        ({"trailing_bytes": 10**6}, "core:trailing_bytes"),
        ({"offset": True}, "core:offset"),
        ({"captures": [{"header_bytes": -4}]}, "core:header_bytes"),
        ({"captures": [{"global_index": "5"}]}, "core:global_index"),
        ({"captures": [{"sample_start": 0.5}]}, "core:sample_start"),
        ({"captures": [{"sample_start": 9, "header_bytes": 1}, {"sample_start": 0}]}, "order"),
        ({"dataset": 5}, "core:dataset"),
        ({"dataset": "../a.dat"}, "core:dataset"),
    ],
)
def test_a_bad_field_that_places_samples_is_named_with_its_file(packing, fields, cause):
    path = PACKINGS[packing]({"a.sigmf-meta": description(**fields), "a.sigmf-data": A.tobytes()})
    with pytest.raises(ValueError, match=rf"{path.stem}\.sigmf.*{cause}"):
        jm.find(path, A[1000:2000])


@pytest.mark.parametrize(
    ("members", "warning"),
    [
        (pair(sample_rate="1e6"), "core:sample_rate"),
        (pair(captures=[{"datetime": 5, "frequency": "high"}]), "core:datetime"),
        (pair(captures=[{"sample_start": 0}, {"sample_start": 5000}]), "cut short"),
        (pair(A.tobytes()[:-3]), "not a whole sample"),
        (pair() | {"b.sigmf-data": b""}, "left out.*b.sigmf-data"),
    ],
)
def test_a_lesser_fault_gives_a_warning(members, warning):
    with pytest.warns(UserWarning, match=f"all.sigmf: .*{warning}"):
        assert jm.find(PACKINGS["tar"](members), A[1000:2000]).positions.tolist() == [1000]


def test_a_cut_archive_is_named():
    with pytest.raises(ValueError, match=r"a\.sigmf: not a whole SigMF archive"):
        jm.find(write({"a.sigmf": tar(pair())[:9000]}), A[1000:2000])


def test_a_dataset_of_another_stem_is_searched_once():
    write({"d/a.sigmf-meta": description(dataset="b.sigmf-data"), "d/b.sigmf-data": A.tobytes()})
    assert jm.find(Path("d"), A[1000:2000]).positions.tolist() == [1000]


@pytest.mark.parametrize("named", [{}, {"dataset": "a.dat"}])
def test_an_index_watches_both_files_and_follows_them(named):
    def put(folder, *content, **fields):
        write({f"{folder}/{name}": x for name, x in pair(*content, **fields, **named).items()})

    def answer(index, samples):
        hits = index.search(samples[1000:2000])
        return hits.seconds.tolist(), hits.verified

    put("old")
    jm.Index.from_files(Path("old/a.sigmf-meta"), 1000).save("index")
    for samples, rate in (A, 2000), (B, 2000):
        put("old", samples.tobytes(), sample_rate=rate)
        index = jm.Index.load("index")
        with pytest.warns(UserWarning, match="has changed"):
            assert not answer(index, samples)[1]
        index.update(Path("old/a.sigmf-meta"))
        assert answer(index, samples) == ([0.5], True)
        index.save("index")

    shutil.copytree("old", "new")
    shutil.rmtree("old")
    for path in list(Path("new").glob("a.sigmf-*")):
        path.rename(path.with_stem("b"))
    assert answer(jm.Index.load("index", data=Path("new")), B) == ([0.5], True)
    sketches, index = set(Path("index").glob("*.npy")), jm.Index.load("index")
    index.update(Path("new/b.sigmf-meta"))
    index.save("index")
    assert set(Path("index").glob("*.npy")) == sketches
    assert answer(jm.Index.load("index"), B) == ([0.5], True)

    Path("new").rename("newer")
    if named:
        Path("newer/a.dat").write_bytes(B[500:].tobytes())
    else:
        Path("newer/b.sigmf-meta").write_bytes(description(sample_rate=4000))
    index.update(Path("newer/b.sigmf-meta"))
    assert answer(index, B) == ([0.25], True)


def test_an_update_by_the_datasets_name_or_after_it_conforms_leaves_one_record():
    index = jm.Index.from_files(write(pair(dataset="a.dat")), 1000)
    write(pair(B.tobytes(), dataset="a.dat"))
    index.update(Path("a.dat"))
    assert [row.name for row in index.records] == ["a.sigmf-meta"]
    assert index.search(B[1000:2000]).positions.tolist() == [1000]
    Path("a.dat").unlink()
    index.update(write(pair()))
    assert [row.name for row in index.records] == ["a.sigmf-data"]


@pytest.mark.parametrize("name", ["a.dat", "a.cf32"])
def test_a_folders_named_dataset_is_searched_once_and_quietly(tmp_path, rng, name, recwarn):
    samples = rng.standard_normal(6000, np.float32).view(np.complex64)
    (folder := tmp_path / "captures").mkdir()
    samples.tofile(folder / name)
    (folder / "a.sigmf-meta").write_bytes(description(dataset=name))
    assert (jm.find(folder, samples[700:1700]).positions.tolist(), recwarn.list) == ([700], [])
