"""What holds for every format of samples."""

import bz2
import gzip
import io
import pickle
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sample_files import (
    NAMED,
    ROWS,
    START,
    TIMES,
    WRITERS,
    X,
    Y,
    read,
    values,
)

from jaxmatch import readers
from jaxmatch.readers import request

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", WRITERS)
def test_the_one_signal_in_a_file_is_found_and_pickles(name):
    WRITERS[name](name)
    (record,) = read(name)
    np.testing.assert_array_equal(record.data[123:4567], X[123:4567])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(record)).data[:], X)


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("a.csv.zip", "a.sigmf")])
def test_a_format_is_known_by_its_first_bytes_even_compressed(name):
    WRITERS[name](name)
    Path("unnamed").write_bytes(Path(name).read_bytes())
    Path("packed.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
    for other in ("unnamed", "packed.gz"):
        np.testing.assert_array_equal(values(other), X)


@pytest.mark.parametrize("name", NAMED)
def test_columns_are_chosen_by_name_or_number_and_several_are_channels(name):
    NAMED[name](name, {"x": X, "y": Y})
    with pytest.raises(ValueError, match=rf"{name}.*several.*--column.*x'.*y'"):
        read(name)
    with pytest.raises(ValueError, match=r"no \w+ 'z'.*x'.*y'"):
        read(name, "z")
    np.testing.assert_array_equal(values(name, "y"), Y)
    np.testing.assert_array_equal(values(name, "3" if ".csv" in name else 2), Y)
    for both in (["y", "x"], "y,x"):
        np.testing.assert_array_equal(values(name, both), np.stack([Y, X], axis=1))


def test_a_query_need_not_have_the_datas_columns():
    pd.DataFrame({"template": X}).to_csv("query.csv")
    np.testing.assert_array_equal(values("query.csv", "ecg", is_query=True), X)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.csv"])
def test_a_file_that_is_cut_short_is_named(name):
    WRITERS[name](name)
    whole = Path(name).read_bytes()
    for size in (5, 300, len(whole) // 2 + 7):
        Path(name).write_bytes(whole[:size])
        with pytest.raises((ValueError, UserWarning), match=name):
            values(name)


@pytest.mark.parametrize("name", WRITERS)
def test_damage_anywhere_gives_samples_or_an_error_that_names_the_file(rng, capfd, name):
    WRITERS[name](name)
    whole = Path(name).read_bytes()
    for start in rng.integers(len(whole) - 40, size=8):
        Path(name).write_bytes(whole[:start] + rng.bytes(40) + whole[start + 40 :])
        try:
            with warnings.catch_warnings(action="ignore"):
                assert all(len(record.data[:]) == len(record.data) for record in read(name))
        except ValueError as error:
            assert name in str(error)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.parquet", "pyarrow", "tables"),
        ("a.h5", "h5py", "hdf5"),
        ("a.mseed", "pymseed", "seismic"),
        ("a.sigmf", "sigmf", "radio"),
    ],
)
def test_a_missing_extra_gives_its_install_command(monkeypatch, name, module, extra):
    WRITERS[name](name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'{name}.*pip install "\.\[{extra}\]"'):
        read(name)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.npz", "a.mat", "a.mseed"])
def test_a_query_has_a_limit(monkeypatch, name):
    WRITERS[name](name)
    monkeypatch.setattr(request, "MAX_QUERY_SAMPLES", len(X) - 1)
    with pytest.raises(ValueError, match=f"{name}: it unpacks to more than 4,999"):
        read(name, is_query=True)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_timestamps_give_the_rate_and_start_only_if_they_are_even(name):
    for times, timing in (
        (TIMES, (100, START.astype(int))),
        (TIMES + (ROWS > 99) * np.timedelta64(9, "s"), (None, None)),
    ):
        NAMED[name](name, {"when": times, "x": X})
        (record,) = read(name)
        assert (record.sample_rate, record.start_time) == timing


def workbook():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr("xl/workbook.xml", "")
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "called"),
    [
        ("a.xlsx", workbook(), "a spreadsheet"),
        ("a.nc", b"CDF\1\0\0\0\0", "NetCDF-3"),
        ("a.bam", gzip.compress(b"BAM\1"), "BAM"),
        ("a.dat", bz2.compress(b"SIMPLE  =                    T"), "FITS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(name, content, called):
    Path(name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}: it is .*{called}"):
        read(name)
    assert readers.read_file(name, "symbols")[0].data[:].tobytes() == content
