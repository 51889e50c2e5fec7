"""Files give the values that were written, or an error that says why they cannot."""

import gzip
import sys
import warnings

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from oracles import sound

from jaxmatch import readers

pytestmark = pytest.mark.smoke

FASTA = ">one first\nACGTAC\nGT\n>two\nGGATCCAA\n>one\nTTTTACGA\n"
FASTQ = (
    "@one first\nACGTACGT\n+\n@IIIIIII\n"
    "@two\nGGATCCAA\n+two\nIIIIIIII\n"
    "@one\nTTTTACGA\n+\n>IIIIIII\n"
)
SAVED_AS = {
    "clean": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(name, content, kind=None, dtype=None):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return readers.read_file(tmp_path / name, kind, readers.Reading(dtype))

    return write_and_read


@pytest.mark.parametrize("name", ["reads.FA", "no extension"])
@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("text", [FASTA, FASTQ], ids=["FASTA", "FASTQ"])
def test_sequences_however_they_were_saved(read, text, form, name):
    records = read(name, SAVED_AS[form](text))
    assert [(record.name, record.kind, record.data[:].tobytes()) for record in records] == [
        ("one", "dna", b"ACGTACGT"),
        ("two", "dna", b"GGATCCAA"),
        ("one", "dna", b"TTTTACGA"),
    ]


def test_a_sequence_longer_than_a_piece_is_whole(read):
    records = read("big.fa", ">big\n" + ("ACGTTGCA" * 10 + "\n") * 70_000 + ">next\nAC\n")
    assert [len(record.data) for record in records] == [5_600_000, 2]
    assert records[0].data[4_100_000:4_200_000].tobytes() == b"ACGTTGCA" * 12_500


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1.5\n-2\n3e2\n", [1.5, -2, 300]),
        ("volts\r\n1,5\r\n-2,25\r\n", [1.5, -2.25]),
        ('\ufeff"1,5"\n"2,5"', [1.5, 2.5]),
        ('# made today\nx\n1\n""\nNA\n4\n\n', [1, np.nan, np.nan, 4]),
        ('"1,234.5"\n7\n', [1234.5, 7]),
    ],
)
def test_a_column_of_numbers(read, text, values):
    (record,) = read("column.CSV", text)
    np.testing.assert_array_equal(record.data[:], values)


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=20))
def test_any_floats_survive_a_column(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("column") / "values.csv"
    path.write_text("\n".join(map(repr, values)))
    assert readers.read_file(path)[0].data[:].tolist() == values


@pytest.mark.parametrize("dtype", ["int16", ">f4", "complex64", "uint8"])
def test_npy_and_raw_samples(read, tmp_path, dtype):
    values = np.arange(100).astype(dtype)
    np.save(tmp_path / "array.npy", values)
    for (record,) in (
        readers.read_file(tmp_path / "array.npy"),
        read("samples.raw", values.tobytes(), None, dtype),
    ):
        np.testing.assert_array_equal(record.data[10:90], values[10:90])


def test_interleaved_iq(read):
    assert read("a.iq", bytes([255, 0]), None, "cu8")[0].data[:].tolist() == [127.5 - 127.5j]
    assert read("b.iq", np.int16([3, -4]).tobytes(), None, "ci16")[0].data[:].tolist() == [3 - 4j]


@pytest.mark.parametrize(("suffix", "error"), [("flac", 0.001), ("ogg", 0.25), ("mp3", 0.25)])
def test_any_range_of_audio_holds_the_samples_that_were_encoded(rng, tmp_path, suffix, error):
    path = tmp_path / f"sound.{suffix}"
    encoded = np.stack([sound(rng, 12, 44_100), sound(rng, 12, 44_100)], axis=1)
    with soundfile.SoundFile(path, "w", 44_100, 2) as file:
        for second in np.split(encoded, 12):
            file.write(second)
    (record,) = readers.read_file(path)
    assert (record.data.shape, record.sample_rate) == (encoded.shape, 44_100)
    for start in [0, *rng.integers(1, len(encoded) - 2001, size=15), len(encoded) - 2000]:
        errors = {
            shift: np.linalg.norm(record.data[start : start + 2000] - wanted)
            / np.linalg.norm(wanted)
            for shift in (-1, 0, 1)
            for wanted in [encoded.take(np.arange(2000) + start + shift, axis=0, mode="clip")]
        }
        assert errors[0] < min(error, errors[-1], errors[1])


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.csv", "1,500\n2,250\n", (), "ambiguous"),
        ("a.csv", "1,5\n2,7\n", (), "one number or two columns"),
        ("a.csv", "t;v\n1;5\n", (), "several columns"),
        ("a.csv", "1\n2\nthree\n", (), "line 3"),
        ("a.csv", "1\n\n2\n", (), "line 2 is empty"),
        ("a.csv", "x\n#DIV/0!\n2\n", (), "line 2"),
        ("a.csv", "about 1.5\n2\n", (), "line 1"),
        ("a.raw", b"abc", (None, "int16"), "whole number"),
        ("a.raw", b"abcd", (None, "int17"), "not a sample type"),
        ("a.raw", b"\0\1\2\3", ("signal",), "dtype"),
        ("a.npy", b"abcd", (), "not a .npy file"),
        ("a.wav", b"not a sound", (), "cannot be decoded"),
        ("a.fa.gz", gzip.compress(FASTA.encode() * 999)[:-30], (), "cut short"),
        ("a.fq", FASTQ[:-4], (), "not valid FASTQ"),
        ("a.fa", ">a\nACGT>b\nACGT\n", (), "other than bases"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_is_named_with_the_cause(read, name, content, options, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read(name, content, *options)


def test_stray_text_in_a_genbank_sequence_is_shown(read):
    locus = "LOCUS       a                          8 bp    DNA     linear   UNK 01-JAN-1980"
    with pytest.raises(ValueError, match="stray text, at 'ÉCGT'"):
        read("a.gb", f"{locus}\nORIGIN\n        1 acgtécgt\n//\n")


def test_a_genbank_file_that_fails_leaves_the_warning_filters_alone(read):
    locus = "LOCUS       a                          8 bp    DNA     linear   UNK 01-JAN-1980"
    read("good.gb", f"{locus}\nORIGIN\n        1 acgtacgt\n//\n")  # Imports may add filters.
    filters = list(warnings.filters)
    # While the error is held, its traceback keeps the parser suspended between two entries.
    with pytest.raises(ValueError) as failure:
        read("a.gb", f"{locus}\nORIGIN\n        1 acgt?cgt\n//\n")
    assert warnings.filters == filters
    assert "other than bases" in str(failure.value)


@pytest.mark.parametrize(
    ("ending", "message"), [("acgt\n//\n", "Expected sequence length"), ("acgtacgt\n", "Premature")]
)
def test_a_genbank_entry_that_is_cut_short_is_refused(read, ending, message):
    locus = "LOCUS       a                          8 bp    DNA     linear   UNK 01-JAN-1980"
    with pytest.raises(ValueError, match=f"damaged or cut short .{message}"):
        read("a.gb", f"{locus}\nORIGIN\n        1 {ending}")


def test_a_pickled_array_is_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(ValueError, match="numeric array"):
        readers.read_file(tmp_path / "objects.npy")


@pytest.mark.parametrize(
    ("module", "extra", "name"), [("dnaio", "dna", "a.fa"), ("av", "audio", "a.mp3")]
)
def test_a_missing_extra_gives_the_install_command(read, monkeypatch, module, extra, name):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        read(name, FASTA)


def test_folders_are_listed_once_in_order_without_hidden_files_or_indexes(tmp_path):
    for name in ("b", "a/z", ".hidden", "index/jaxmatch.json"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "loop").symlink_to(tmp_path)
    assert readers.list_files([tmp_path, tmp_path / "b"]) == [tmp_path / "a/z", tmp_path / "b"]
