"""An answer depends on the records and the query alone, and says so when it may be wrong."""

import itertools
import os
import threading
from pathlib import Path

import jax.numpy as jnp
import ml_dtypes
import numpy as np
import pytest
import scipy.signal
import soundfile
from oracles import QUERY_LENGTH, RATE, bases, coloured, pearson

import jaxmatch as jm

M, SIGNAL_M = QUERY_LENGTH, 8000


def places(hits):
    return [(hit.record, hit.position) for hit in hits]


def tokens(rng, path):
    values = rng.integers(0, 2**15, 50_000, np.int16)
    values.tofile(path)
    return values


@pytest.mark.filterwarnings("ignore:.*is matched as bytes")  # Each query fits one file of three.
def test_every_order_of_a_merge_reads_a_query_file_as_its_like_were(rng, tmp_path):
    wide, narrow = tokens(rng, tmp_path / "a.raw"), tokens(rng, tmp_path / "b.dat").view(np.uint8)
    wide[777:][:M].tofile(tmp_path / "q.raw")
    narrow[555:][:M].tofile(tmp_path / "q.dat")
    parts = [
        jm.Index.build(rng.bytes(50_000), M, RATE),
        jm.Index.from_files(tmp_path / "a.raw", M, RATE, dtype="int16"),
        jm.Index.from_files(tmp_path / "b.dat", M, RATE),
    ]
    for order in itertools.permutations(parts):
        answers = jm.Index.merge(order).search_many([tmp_path / "q.raw", tmp_path / "q.dat"])
        assert [hits.positions.tolist() for hits in answers] == [[777], [555]]


def test_a_query_file_that_could_be_read_in_two_ways_gets_a_warning(rng, tmp_path):
    paths = tmp_path / "a.raw", tmp_path / "b.raw"
    tokens(rng, paths[0])[777:][:M].tofile(query := tmp_path / "q.raw")
    tokens(rng, paths[1])
    parts = [
        jm.Index.from_files(p, M, RATE, dtype=t) for p, t in zip(paths, ["i2", "u1"], strict=True)
    ]
    answers = []
    for index in map(jm.Index.merge, itertools.permutations(parts)):
        with pytest.warns(UserWarning, match="q.raw: the data's files were read in several ways"):
            answers.append(places(index.search(query)))
        assert index.search(query, records=[str(paths[0])]).positions.tolist() == [777]
    assert answers[0] == answers[1]


@pytest.mark.parametrize("is_piped", [False, True])
def test_later_files_do_not_change_how_an_unlike_query_is_read(rng, tmp_path, is_piped):
    wanted = tokens(rng, tmp_path / "a.raw")[777:][:M].tobytes()
    os.utime(tmp_path / "a.raw", (0, 0))
    tokens(rng, tmp_path / "b.bin")
    index = jm.Index.from_files(tmp_path / "a.raw", M, RATE, dtype="int16")
    index.add(tmp_path / "b.bin", dtype="uint8")
    query = tmp_path / "query"
    if is_piped:
        os.mkfifo(query)
    writer = threading.Thread(target=query.write_bytes, args=[wanted], daemon=True)
    writer.start()
    writer.join(0 if is_piped else None)
    with pytest.warns(UserWarning) as caught:
        assert index.search(query).positions.tolist() == [777]
    assert any("read in several ways" in str(warning.message) for warning in caught)


def test_an_added_table_without_times_takes_no_other_files_rate(rng, tmp_path):
    values, times = rng.standard_normal(20_000), np.datetime64("2024-03-01T00:00:00")
    rows = (f"{times + np.timedelta64(row, 's')},{value}\n" for row, value in enumerate(values))
    (tmp_path / "timed.csv").write_text("time,v\n" + "".join(rows))
    np.savetxt(tmp_path / "plain.csv", values)
    index = jm.Index.from_files(tmp_path / "timed.csv", SIGNAL_M)
    index.add(tmp_path / "plain.csv")
    assert [record.sample_rate for record in index.records] == [1, None]


def test_a_min_score_too_small_to_square_lets_the_best_copy_through(rng):
    data = rng.standard_normal(30_000)
    index = jm.Index.build(data, SIGNAL_M)
    hits = index.search(data[500:][:SIGNAL_M], min_score=1e-300, top_k=1)
    assert hits.positions.tolist() == [500]


@pytest.mark.parametrize("verb", ["add", "update"])
def test_a_new_file_is_read_as_its_like_were(rng, tmp_path, verb):
    tokens(rng, tmp_path / "a.raw")
    values = tokens(rng, tmp_path / "b.RAW")
    index = jm.Index.from_files(tmp_path / "a.raw", M, RATE, dtype="int16")
    getattr(index, verb)(tmp_path / "b.RAW")
    assert index.search(values[777:][:M]).positions.tolist() == [777]


def test_an_added_table_takes_its_likes_column_or_its_only_one(rng, tmp_path):
    x, y = rng.standard_normal((2, 3, 9000)).round(4)
    for number, (header, columns) in enumerate({"x,y": [x, y], "y,x": [y, x], "z": [x]}.items()):
        table = np.transpose([column[number] for column in columns])
        np.savetxt(tmp_path / f"{number}.csv", table, "%.4f", ",", header=header, comments="")
    index = jm.Index.from_files(tmp_path / "0.csv", SIGNAL_M, column="x")
    index.add([tmp_path / "1.csv", tmp_path / "2.csv"])
    answers = index.search_many(x[:, 500:8500])
    assert [places(hits) for hits in answers] == [
        [(str(tmp_path / f"{n}.csv"), 500)] for n in range(3)
    ]


def test_text_and_bytes_are_each_searched_as_they_would_be_alone(rng, tmp_path):
    text = "".join(rng.choice(list("aéßz漢 "), 20_000))
    records = {"text": text, "bytes": text.encode(), "more": text[1000:]}
    expected = [("text", 3000), ("bytes", len(text[:3000].encode())), ("more", 2000)]
    query, index = text[3000:][:M], jm.Index.build(records, M, RATE)
    index.save(tmp_path)
    for form in (query, query.encode()):
        assert places(jm.find(records, form)) == expected
        assert (
            places(index.search(form)) == places(jm.Index.load(tmp_path).search(form)) == expected
        )
    assert places(jm.align(records, query)) == expected
    with pytest.warns(UserWarning, match="passed over: the data is text"):
        assert places(jm.find({"text": "abc", "bytes": b"a\xff"}, b"\xff")) == [("bytes", 1)]


def test_real_and_complex_records_are_each_searched_as_they_would_be_alone(rng, recwarn):
    real, iq = rng.standard_normal(20_000), rng.standard_normal(40_000).view(complex)
    records = {"real": real, "iq": iq}
    assert places(jm.find(records, real[5:][:M])) == [("real", 5)]
    assert places(jm.find(records, -real[5:][:M])) == []
    assert jm.find(records, -real[5:][:M], either_sign=True).scores == pytest.approx([-1])
    assert places(jm.find(records, 1j * iq[7:][:M], records=["iq"])) == [("iq", 7)]
    assert not recwarn
    for verb in (jm.find, jm.align):
        with pytest.warns(UserWarning, match="passed over: the query is complex"):
            assert places(verb(records, 1j * iq[7:][:M])) == [("iq", 7)]
    with pytest.raises(TypeError, match="complex"):
        jm.find(records, iq[7:][:M], records=["real"])


def test_a_folder_of_real_and_complex_files_is_indexed_whole(rng, command):
    Path("data").mkdir()
    real, iq = rng.standard_normal(120_000), rng.standard_normal(240_000).view(complex)
    for name, values in {"data/a": real, "data/b": iq, "q": iq[7:][:SIGNAL_M]}.items():
        np.save(name, values)
    assert command("index", "data", "-o", "ix", "--query-length", SIGNAL_M)[0] == 0
    status, output, _ = command("search", "ix", "q.npy", "--format=bed")
    assert (status, output.split()[:2]) == (0, ["data/b.npy", "7"])


@pytest.mark.parametrize("records", [None, ["b"]])
def test_a_scan_finds_a_long_clip_that_overhangs_either_end(rng, records):
    rate = 8000
    scene = rng.standard_normal(50 * rate).astype(np.float32)
    # The second record begins just after a block does.
    parts = {
        "a": rng.standard_normal(63 * rate).astype(np.float32),
        "b": scene[3 * rate : -3 * rate],
    }
    for index in (jm.Index.build(p, "1s", sample_rate=rate) for p in (parts, {"b": parts["b"]})):
        for clip, second in ((scene[: 40 * rate], -3), (scene[10 * rate :], 7)):
            assert index.search(clip, scan=True, records=records).seconds.tolist() == [second]


@pytest.mark.parametrize("poles", [[0.98], [0.9, 0.9]])
def test_unrelated_and_inverted_queries_have_no_unverified_hit_in_red_noise(rng, poles):
    def red(count):
        return scipy.signal.lfilter([1], np.poly(poles), rng.standard_normal(count))

    data = red(30_000)
    index, copy = jm.Index.build(data, SIGNAL_M), data[12_800:][:SIGNAL_M]
    others = [-copy, *(red(SIGNAL_M) for _ in range(40))]
    answers = index.search_many([copy, *others], verify=False)
    assert [hits.positions.tolist() for hits in answers] == [[12_800]] + [[]] * len(others)


def test_dna_written_backwards_has_no_unverified_row(rng):
    genome = bases(rng, 100_000)
    index, piece = jm.Index.build(genome, M, RATE, kind="dna"), genome[5000:][:M]
    assert len(index.align(piece, verify=False)) == 1
    for wrong in (piece[::-1], piece.translate(str.maketrans("ACGT", "TGCA"))):
        assert len(index.align(wrong, verify=False)) == len(index.search(wrong, verify=False)) == 0


@pytest.mark.parametrize("fault", ["missing", "constant", "sparse"])
@pytest.mark.parametrize("dead", [[1], [0, 2]])
def test_a_dead_channel_in_the_data_is_left_out_of_the_mean(rng, tmp_path, fault, dead):
    data = rng.standard_normal((200_000, 3))
    window = data[50_000:][:SIGNAL_M]
    query = window + 0.95 * rng.standard_normal(window.shape)
    scores = [pearson(window[:, n], query[:, n]) for n in range(3) if n not in dead]
    rows = np.arange(49_000, 59_000)
    data[np.ix_(rows[rows % 5 > 0] if fault == "sparse" else rows, dead)] = {"constant": 7}.get(
        fault, np.nan
    )
    jm.Index.build({"a": data[:1000], "b": data}, SIGNAL_M).save(tmp_path)
    index = jm.Index.load(tmp_path, [data[:1000], data])
    for hits in (jm.find(data, query), index.search(query)):
        assert (hits.positions.tolist(), hits.complete) == ([50_000], True)
        assert hits.scores == pytest.approx([np.mean(scores)])
    assert 0 < hits.dense_fraction < 1
    alone = index.search(query, verify=False)
    assert not alone.complete and "missing or constant" in alone.reason
    if fault != "sparse":
        assert "missing or constant" not in index.search(data[50_000:][:SIGNAL_M]).reason


def test_a_notice_that_many_queries_get_is_given_once(build, data, recwarn):
    short = [data[start : start + 50 + start % 7] for start in range(70)]
    answers = build(data[:20_000]).search_many([*short, *[b""] * 1200])
    assert [len(hits) for hits in answers] == [1] * 70 + [0] * 1200
    scanned, empty = (str(warning.message) for warning in recwarn)
    assert "query 0, query 1" in scanned and "70 in all: scanned densely" in scanned
    assert "left out query 70, " in empty and "1,200 in all: the query is empty" in empty
    assert {warning.filename for warning in recwarn} == {__file__}


def test_the_command_gives_such_a_notice_once_too(rng, command):
    genome = bases(rng, 9000)
    Path("genome.fa").write_text(f">chr\n{genome}\n")
    Path("q.fa").write_text(
        f">good\n{genome[:500]}\n" + "".join(f">{n}\nNNN\n" for n in range(300))
    )
    status, _, messages = command("find", "q.fa", "genome.fa")
    assert (status, len(messages.splitlines()), "300 in all" in messages) == (3, 1, True)


def test_the_command_says_that_it_left_out_removed_records(rng, command):
    records = {name: rng.bytes(50_000) for name in ("a.bin", "b.bin")}
    for name, content in {**records, "q.bin": records["a.bin"][777:][:M]}.items():
        Path(name).write_bytes(content)
    index = jm.Index.from_files(list(records), M, RATE)
    index.save("old")
    index.remove("a.bin")
    index.save("new")
    status, _, messages = command("align", "q.bin", "old", "new")
    assert (status, "removed from one of these indexes" in messages) == (1, True)


def test_records_with_a_rate_give_seconds_in_any_order(rng, tmp_path):
    sound = coloured(rng, 9000) / 20
    soundfile.write(tmp_path / "timed.wav", sound[::-1], 8000)
    np.save(tmp_path / "bare.npy", sound)
    for paths in itertools.permutations(sorted(tmp_path.iterdir())):
        assert np.isnan(jm.find(list(paths), sound[:500], kind="signal").seconds).tolist() == [True]


class Tensor:
    """Like PyTorch's: its dtype is not NumPy's, and it is exported only once it is detached."""

    dtype, shape = "foreign", property(lambda self: self._array.shape)

    def __init__(self, array, has_gradient=True):
        self._array, self._has_gradient = array, has_gradient

    def __len__(self):
        return len(self._array)

    def __getitem__(self, key):
        return Tensor(self._array[key], self._has_gradient)

    def detach(self):
        return Tensor(self._array, False)

    def __dlpack__(self, **options):
        if self._has_gradient:
            raise BufferError("detach it first")
        return self._array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._array.__dlpack_device__()


@pytest.mark.parametrize("dtype", [np.float32, ml_dtypes.bfloat16, ml_dtypes.float8_e4m3fn])
@pytest.mark.parametrize("wrap", [np.asarray, jnp.asarray, lambda x: Tensor(jnp.asarray(x))])
def test_arrays_of_other_libraries_and_narrow_floats_give_the_same_hits(rng, dtype, wrap):
    data = rng.standard_normal(20_000).astype(dtype)
    query, mask = data[777:][:M], np.arange(M) < 9
    expected = jm.find(data.astype(np.float32), query.astype(np.float32), mask=mask)
    assert list(jm.find(wrap(data), wrap(query), mask=wrap(mask))) == list(expected) != []
    assert jm.align(wrap(data), wrap(query)).positions.tolist() == [777]
