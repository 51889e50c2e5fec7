"""What is passed as data and as a query is taken for what it is, or a warning says otherwise."""

import gzip
import io
import os
import pickle
import sys
import threading
from pathlib import Path

import h5py
import numpy as np
import obspy
import pandas as pd
import pytest
import soundfile
import zarr
from Bio import Seq, SeqIO, SeqRecord
from oracles import bases, sound
from recordings import video

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.readers import cache, request, sequences

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]

RNG = np.random.default_rng(0)
X = (3000 * RNG.standard_normal(20_000)).astype(np.int32)
PART = X[7000:9000]
GENOME = bases(RNG, 5000)
PROTEIN = "".join(RNG.choice(list("ACDEFGHIKLMNPQRSTVWY"), 3000))
LOG = " ".join(f"id{value}" for value in X).encode()


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))


def file(name, content):
    if isinstance(content, np.ndarray):
        np.save(name, content) if name.endswith(".npy") else content.tofile(name)
    else:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(name)


def fasta(name, letters, width=60):
    return f">{name}\n" + "".join(
        f"{letters[i : i + width]}\n" for i in range(0, len(letters), width)
    )


def starts(*arguments, **options):
    return jm.find(*arguments, **options).positions.tolist()


def trace(samples, seconds=0):
    return obspy.Trace(samples, {"sampling_rate": 100, "starttime": obspy.UTCDateTime(seconds)})


def test_arrays_of_other_libraries():
    samples, query = X / 7, PART / 3
    with h5py.File("a.h5", "w") as hdf5:
        stored = hdf5.create_dataset("x", data=samples)
        for data in (stored, zarr.array(samples, chunks=3000), pd.Series(X, dtype="Int32")):
            assert starts(data, query) == [7000]
    assert starts(samples, zarr.array(query)) == [7000]
    assert starts(pd.DataFrame({"note": "", "x": samples}), query, column="x") == [7000]


def test_an_obspy_trace_is_a_signal_with_its_times_and_gaps():
    stream = obspy.Stream([trace(X[:7500]), trace(X[7600:], 76)])
    for data in (trace(X), stream, stream.copy().merge()[0]):
        hits = jm.find(data, trace(2 * PART))
        assert (hits.positions.tolist(), hits.seconds.tolist()) == ([7000], [70])
        assert hits.times[0] == np.datetime64("1970-01-01T00:01:10")
        assert hits.scores[0] > 0.97


def test_a_signals_query_at_another_rate_gives_a_warning():
    np.savez("query.npz", x=PART, fs=50)
    with pytest.warns(UserWarning, match="has 50 samples a second and 0 has 100"):
        assert starts(trace(X), Path("query.npz")) == [7000]


def test_a_mask_on_the_data_is_a_gap_whatever_lies_under_it():
    mask = np.arange(len(X)) // 40 == 200
    assert starts(np.where(mask, 1e9, X), PART / 3) == []
    assert starts(np.ma.masked_array(np.where(mask, 1e9, X), mask), PART / 3) == [7000]
    assert jm.find(np.ma.masked_array(X, mask), PART, 0.1).mismatches.tolist() == [40]
    letters = np.ma.masked_array(np.frombuffer(GENOME.encode(), np.uint8), mask[7000:12_000])
    assert jm.find(letters, GENOME[:2000], 0.1, kind="dna").mismatches.tolist() == [40]


@pytest.mark.parametrize("is_data_a_file", [False, True])
def test_integers_are_a_signal_only_for_a_query_with_fractions(is_data_a_file):
    data = file("data.npy", X) if is_data_a_file else X
    for query in (PART / 32_768, file("query.npy", PART / 32_768)):
        hits = jm.find(data, query)
        assert (hits.positions.tolist(), hits.mismatches) == ([7000], None)
    whole = np.where(np.arange(len(PART)) == 5, np.nan, PART)
    assert jm.find(data, whole).mismatches.tolist() == [0]


def test_a_complex_query_makes_a_stereo_wav_iq():
    pair = X.reshape(-1, 2) / 32_768
    soundfile.write("baseband.wav", pair, 2_400_000)
    query = 1j * (pair @ [1, 1j])[3000:5000]
    for given in (query, file("query.cf32", query.astype("c8"))):
        hits = jm.find(Path("baseband.wav"), given)
        assert (hits.positions.tolist(), hits.seconds.tolist()) == ([3000], [3000 / 2_400_000])


def test_a_query_that_states_its_type_keeps_it_beside_raw_data():
    query = file("query.cf32", X.astype("f4")[6000:10_000])
    assert starts(file("capture.bin", X.astype("<i2")), query, dtype="ci16_le") == [3000]


def test_a_sigmf_recording_in_a_folder_is_searched_once():
    Path("captures").mkdir()
    file("captures/a.sigmf-data", X.astype("<i2"))
    file("captures/a.sigmf-meta", '{"global": {"core:datatype": "ri16_le"}, "captures": []}')
    assert starts(Path("captures"), PART / 3) == [7000]


@pytest.mark.parametrize(
    "query", [fasta("part", PROTEIN[1234:1634], 80), PROTEIN[1234:1634] + "\n"]
)
@pytest.mark.parametrize("name", ["all.faa", "all.fasta", "all"])
def test_proteins_are_letters_whatever_the_line_width(name, query):
    data = file(name, fasta("short", "MAGIC") + fasta("titin", PROTEIN.lower()))
    for given in (file("query", query), PROTEIN[1234:1634]):
        assert [(hit.record, hit.position) for hit in jm.find(data, given)] == [("titin", 1234)]


@pytest.mark.parametrize(
    ("form", "letters"),
    [("genbank", GENOME), ("embl", GENOME), ("genbank", PROTEIN)],
    ids=["GenBank", "EMBL", "GenPept"],
)
def test_flat_files(form, letters):
    about = {"molecule_type": "DNA" if letters is GENOME else "protein"}
    SeqIO.write(SeqRecord.SeqRecord(Seq.Seq(letters), "X1.2", "X1", "", [], [], about), "a", form)
    hits = jm.find(file("a.gz", gzip.compress(Path("a").read_bytes())), letters[900:1300])
    assert [(hit.record, hit.position) for hit in hits] == [("X1.2", 900)]
    with pytest.raises(ValueError, match=r"cut: .*(cut short|not a whole)"):
        readers.read_file(file("cut", Path("a").read_bytes()[:-300]))


def test_sequences_in_zstd(monkeypatch):
    packed = zstd.compress(fasta("chr", GENOME).encode())
    assert starts(file("a.fa.zst", packed), GENOME[700:1700]) == [700]
    with pytest.raises(ValueError, match=r"cut.fa.zst: .*cut short"):
        readers.read_file(file("cut.fa.zst", packed[:-50]))
    monkeypatch.setitem(sys.modules, zstd.__name__, None)
    with pytest.raises(ImportError, match=r"\[zstd\]"):
        readers.read_file("a.fa.zst")


@pytest.mark.parametrize("compress", [gzip.compress, zstd.compress])
def test_compressed_bytes_are_unpacked_on_request(compress):
    data = file("app.log.1", compress(LOG))
    assert starts(data, LOG[900:1900], decompress=True) == [900]
    with pytest.warns(UserWarning, match=r"--decompress.*app.log.1"):
        assert starts(data, data.read_bytes()[900:1900]) == [900]
    raw = file("raw.gz", compress(X.tobytes()))
    assert starts(raw, PART, dtype="int32", decompress=True) == [7000]


def test_a_query_of_plain_bytes_matches_any_file_as_bytes():
    pd.DataFrame({"x": X}).to_parquet("a.parquet", compression=None)
    np.savez("a.npz", x=X)
    file("film.mp4", video(sound(RNG, 2, 16_000), 16_000, "mp4"))
    file("a.faa", fasta("titin", PROTEIN))
    for data in map(Path, ("a.parquet", "a.npz", "film.mp4", "a.faa", "a.cf32")):
        content = data.read_bytes() if data.exists() else file("a.cf32", X).read_bytes()
        for query in (content[2001:2500], file("query", content[2001:2500])):
            assert starts(data, query) == [2001]


def test_a_recording_is_found_inside_a_disk_image():
    soundfile.write("clip.wav", PART / 32_768, 8000)
    image = file("disk.img", LOG[:999] + Path("clip.wav").read_bytes())
    with pytest.warns(UserWarning, match="audio or video, but both are matched as bytes"):
        assert starts(image, Path("clip.wav")) == [999]


def test_a_column_makes_a_table_of_text_of_any_name():
    pd.DataFrame({"a": X[::-1], "b": X}).to_csv("logger.dat")
    assert starts(Path("logger.dat"), file("query.npy", PART), column="b") == [7000]


def test_numbers_as_text_on_both_sides_are_bytes_with_a_warning():
    np.savetxt("data.txt", X, "%d"), np.savetxt("query.txt", PART + 1, "%d")
    with pytest.warns(UserWarning, match="--kind signal"):
        assert starts(Path("data.txt"), Path("query.txt")) == []
    assert starts(Path("data.txt"), Path("query.txt"), kind="signal") == [7000]


def test_tokens_that_are_raw_on_one_side_only_give_a_warning():
    for data, query in (
        (file("data.npy", X), file("query.bin", PART)),
        (file("data.bin", X), file("query.npy", PART)),
        (Path("data.bin"), PART),
    ):
        with pytest.warns(UserWarning, match="--dtype"):
            assert starts(data, query) == []
        assert starts(data, query, dtype="int32") == [7000]


def test_a_format_that_is_not_read_is_never_matched_against_numbers_in_silence():
    data = file("a.edf", LOG)
    with pytest.warns(UserWarning, match="a.edf: the data is EDF"):
        jm.find(data, abs(PART) % 100)
    with pytest.raises(ValueError, match=r"a.edf: it is EDF"):
        jm.find(data, PART / 3)


@pytest.mark.parametrize(("dtype", "meant"), [("u8", "uint8"), ("i8", "int8")])
def test_numpys_64_bit_names_are_kept_with_a_warning(dtype, meant):
    with pytest.warns(UserWarning, match=f"use {meant}"):
        assert starts(file("a.bin", abs(X).astype(dtype)), abs(PART), dtype=dtype) == [7000]


def test_standard_input_is_the_data_or_the_query_and_is_read_afresh(monkeypatch):
    def pipe(content):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        return Path("-")

    genome = fasta("chr", GENOME).encode()
    assert starts(pipe(gzip.compress(genome)), GENOME[700:1700]) == [700]
    assert starts(file("a.fa", genome), pipe(fasta("q", GENOME[9:999]).encode())) == [9]
    assert starts(file("a.npy", X), pipe(file("q.npy", PART / 3).read_bytes())) == [7000]
    with pytest.raises(ValueError, match="mismatch_rate"):
        jm.find(pipe(b"stale"), b"x", 7)
    assert jm.find(pipe(LOG), LOG[5:500]).records.tolist() == ["-"]
    with pytest.raises(ValueError, match="only once"):
        jm.find(pipe(LOG), Path("-"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_is_read_once():
    os.mkfifo("pipe")
    np.save("a.npy", X)
    threading.Thread(target=file, args=("pipe", Path("a.npy").read_bytes()), daemon=True).start()
    assert starts(Path("pipe"), PART) == [7000]


def test_a_query_that_unpacks_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(request, "MAX_QUERY_SAMPLES", 4000)
    with h5py.File("q.h5", "w") as hdf5:
        hdf5.create_dataset("x", (10**12,), "f4", chunks=(1000,))
    soundfile.write("q.flac", np.zeros(9000), 8000)
    soundfile.write("a.wav", X / 32_768, 8000)
    for data, query in (
        (file("a.fa", fasta("chr", GENOME)), file("q.fa.gz", gzip.compress(b">q\n" + b"A" * 4001))),
        (file("a.npy", X / 3), Path("q.h5")),
        (Path("a.wav"), Path("q.flac")),
        (file("a.log", LOG), file("q.gz", gzip.compress(LOG))),
    ):
        with pytest.raises(ValueError, match=f"^{query}: it unpacks to more than 4,000"):
            jm.find(data, query, decompress=True)


def test_a_stored_index_remembers_how_each_file_was_read(build, rng):
    log, protein = rng.bytes(30_000), "".join(rng.choice(list("ACDEFGHIKLMNPQRSTVWY"), 30_000))
    tokens = rng.integers(0, 2**62, (2, 30_000))
    pd.DataFrame({"a": tokens[0], "b": tokens[1]}).to_parquet("a.parquet")
    for path, query, options in (
        (file("a.gz", gzip.compress(log)), log[900:6000], {"decompress": True}),
        (file("a.faa", fasta("p", protein)), file("q.faa", fasta("q", protein[900:6000], 70)), {}),
        (Path("a.parquet"), tokens[1, 900:6000], {"column": "b"}),
    ):
        index = build(path, **options)
        index.save(f"{path}.index")
        for copy in (jm.Index.load(f"{path}.index"), pickle.loads(pickle.dumps(index))):
            hits = copy.search(query)
            assert (hits.positions.tolist(), hits.verified) == ([900], True)


class TestDecodedCopies:
    @pytest.fixture(autouse=True)
    def counted(self, monkeypatch):
        monkeypatch.setattr(cache, "_MIN_FILE_BYTES", 0)
        monkeypatch.setattr(cache, "_MIN_COPY_BYTES", 0)
        self.decodes, parse = [], sequences._parse_file
        monkeypatch.setattr(
            sequences, "_parse_file", lambda *a: self.decodes.append(1) or parse(*a)
        )

    def letters(self, name="a.fa.gz", text=None):
        if text:
            file(name, gzip.compress((fasta("one", "ACGT") + fasta("two", text)).encode()))
        return {
            record.name: record.data[:].tobytes().decode() for record in readers.read_file(name)
        }

    def entries(self):
        return list(Path(".cache").glob("*/*"))

    def test_a_file_is_decoded_again_only_once_it_has_changed(self):
        assert self.letters(text=GENOME) == self.letters() == {"one": "ACGT", "two": GENOME}
        assert len(self.decodes) == 1
        assert self.letters(text=GENOME[:-9])["two"] == GENOME[:-9]

    def test_a_copy_that_is_cut_short_is_made_again(self):
        self.letters(text=GENOME)
        os.truncate(self.entries()[0], 999)
        assert self.letters()["two"] == self.letters()["two"] == GENOME
        assert len(self.decodes) == 2

    def test_old_copies_make_room_and_other_files_stay(self, monkeypatch):
        monkeypatch.setattr(cache, "_MAX_CACHE_BYTES", 12_000)
        self.letters(text=GENOME)
        notes = file(str(self.entries()[0].with_name("notes")), LOG)
        for name in "bcd":
            self.letters(f"{name}.fa.gz", GENOME)
        assert len(self.entries()) == 3 and notes.exists()

    def test_a_cache_that_is_turned_off_is_neither_written_nor_read(self, monkeypatch):
        monkeypatch.setenv("JAXMATCH_CACHE", "0")
        assert self.letters(text=GENOME)["two"] == GENOME
        assert not Path(".cache").exists()

        monkeypatch.setenv("JAXMATCH_CACHE", "1")
        self.letters()
        assert (len(self.entries()), len(self.decodes)) == (1, 2)

        monkeypatch.setenv("JAXMATCH_CACHE", "0")
        assert self.letters()["two"] == GENOME
        assert len(self.decodes) == 3

    def test_find_leaves_nothing_and_no_cache_is_no_error(self, monkeypatch):
        assert starts(file("b.fa", fasta("chr", GENOME)), GENOME[9:999]) == [9]
        assert not self.entries()
        monkeypatch.setenv("XDG_CACHE_HOME", str(Path("b.fa").absolute()))
        assert self.letters(text=GENOME)["two"] == GENOME
