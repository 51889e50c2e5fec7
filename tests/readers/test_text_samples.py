"""Tables in text give the samples that were written."""

import bz2
import contextlib
import lzma
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_files import (
    X,
    read,
    values,
)

from jaxmatch.readers.delimited import lines

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def of_text(text, column=None, encoding="utf-8"):
    Path("a.csv").write_bytes(text.encode(encoding))
    return values("a.csv", column)


@pytest.mark.parametrize(
    ("text", "column", "wanted"),
    [
        (",ecg\n0,1986\n1,2001\n2,1875\n", None, [1986, 2001, 1875]),
        ("ecg,\n613,0\n381,1\n1076,2\n", None, [613, 381, 1076]),
        (",0\n0,7\n1,3\n2,9\n", None, [7, 3, 9]),
        ('"x"\n"1" 7.5\n"2" 3\n"3" 9\n', "x", [7.5, 3, 9]),
        ("1,5\n2,7\n", 2, [5, 7]),
        ("Logger 4, hall B\r\n\r\nZeit;Druck;Ok\r\n0,01;7,5;ja\r\n0,02;3;ja\r\n", None, [7.5, 3]),
        ("Rate,100\nt,v\ns,V\n0,7\n0.01,3\n0.02,9\n", "v", [7, 3, 9]),
        ("# t v\n 0.0   7\n 0.5\t3\n 1.0   9\n", "v", [7, 3, 9]),
        ("0,1 7,5\n0,2 3,0\n0,3 9,5\n", None, [7.5, 3, 9.5]),
        ("day|v\n01/02/2024|7\n02/02/2024|\n\n03/02/2024|(9)\n", None, [7, np.nan, -9]),
        ('v,note\n7,"two\nlines"\n3,"a,b"\nv,note\n9,\n', None, [7, 3, 9]),
        ("v;\nNA;\n7;\n3;\n", None, [np.nan, 7, 3]),
        (
            "row,v\n" + "".join(f"{i},\n" for i in range(1200)) + "1200,7\n",
            None,
            [np.nan] * 1200 + [7],
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_tables_as_people_write_them(text, column, wanted):
    np.testing.assert_array_equal(of_text(text, column), wanted)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_columns_name_in_any_usual_encoding(encoding):
    assert of_text("Température;b\n7;1\n3;0\n", "température", encoding).tolist() == [7, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n0;613\n1;1.076\n2;17\n", "decimals or thousands"),
        ("log\n" + "".join(f"{i},{x}\n" for i, x in enumerate(abs(X[:20]))), "two columns"),
        ("t,v\n0,7\n1,3\n2,9\nSumme,19\n", "line 5.*summary"),
        ("t,v\n0,7\n1\n2,9\n3,1\n", "line 3.*1 of 2 columns"),
        ("t,v\n0,7\n1,3,5\n2,9\n3,1\n", "line 3.*3 of 2 columns"),
        ("t,v\n0,7 mV\n1,3 mV\n2,9 mV\n", "no column of samples"),
        ("a,b\n7,1\n,\n3,0\n", "line 3 is empty"),
    ],
    ids=lambda value: value[:20],
)
def test_a_table_that_could_be_misread_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        of_text(text, "a" if text.startswith("a,b") else None)


def test_a_last_line_that_is_cut_off_is_named():
    with pytest.warns(UserWarning, match="a.csv: its last line"):
        assert of_text("t,v\n0,7\n1,3\n2,9\n3").tolist() == [7, 3, 9]


@given(
    st.lists(st.integers(-(10**6), 10**6), min_size=3, max_size=30),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), ("|", "."), (" ", ".")]),
    st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    st.integers(1, 40),
)
def test_any_table_survives_wherever_its_pieces_are_cut(tmp_path_factory, cents, marks, end, piece):
    separator, point = marks
    rows = [f"{i}{separator}{value / 100:.2f}".replace(".", point) for i, value in enumerate(cents)]
    with contextlib.chdir(tmp_path_factory.mktemp("table")), pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "_PIECE_CHARACTERS", piece)
        found = of_text(end.join([f"n{separator}v", *rows]), "v")
    assert found.tolist() == [value / 100 for value in cents]


@pytest.mark.parametrize("module", [bz2, lzma])
def test_every_stream_of_a_compressed_file_is_read_or_its_damage_named(module):
    numbers = np.tile(X, 8)
    stream = module.compress("".join(f"{value}\n" for value in numbers).encode())
    Path("a.csv").write_bytes(stream + stream + bytes(100_000) + stream + bytes(4))
    np.testing.assert_array_equal(values("a.csv"), np.tile(numbers, 3))
    for rest in (b"?" + stream[1:], stream[:-5]):
        Path("a.csv").write_bytes(stream + rest)
        with pytest.raises(ValueError, match="damaged or cut short"):
            read("a.csv")
