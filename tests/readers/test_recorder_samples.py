"""Seismic and radio files give the samples that were written."""

import json
from pathlib import Path

import numpy as np
import obspy
import pytest
from sample_files import ROWS, START, WRITERS, X, Y, read, trace, values, write_sigmf

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["a.mseed", "a.sac", "big.sac", "a.sigmf"])
def test_a_recorders_rate_and_start(name):
    WRITERS[name](name)
    (record,) = read(name)
    assert (record.sample_rate, record.start_time) == (100, START.astype(int))


def test_miniseed_has_its_gaps_whatever_the_order_of_its_records():
    parts = trace(X[3000:], seconds=30), trace(X[:2000]), trace(X[1500:2500], seconds=15)
    obspy.Stream([*parts, trace(Y, seconds=10**6)]).write("a.mseed", "MSEED", reclen=512)
    early, late = read("a.mseed")
    np.testing.assert_array_equal(early.data[:], np.where(ROWS // 500 == 5, np.nan, X))
    assert (late.start_time - early.start_time, len(late.data)) == (10**15, len(Y))
    assert early.name == "a.mseed#IU.ANMO..BHZ@2024-03-01T12:00:00"


def test_miniseed_channels_are_records_or_are_laid_on_one_clock():
    obspy.Stream([trace(X), trace(Y[100:], "BHN", seconds=1)]).write("a.mseed", "MSEED")
    assert [record.name[-3:] for record in read("a.mseed")] == ["BHN", "BHZ"]
    wanted = np.stack([X, np.where(ROWS < 100, np.nan, Y)], axis=1)
    np.testing.assert_array_equal(values("a.mseed", ["BHZ", "BHN"]), wanted)


def test_a_damaged_miniseed_record_is_a_gap():
    WRITERS["a.mseed"]("a.mseed")
    whole = Path("a.mseed").read_bytes()
    Path("a.mseed").write_bytes(whole[:5120] + bytes(512) + whole[5632:])
    with pytest.warns(UserWarning, match="a.mseed: 512 bytes are damaged"):
        found = values("a.mseed")
    assert 0 < np.isnan(found).sum() < 300
    np.testing.assert_array_equal(found[~np.isnan(found)], X[~np.isnan(found)])


@pytest.mark.parametrize(
    ("name", "dtype", "stored"),
    [
        ("a.cf32", None, "<f4"),
        ("a.CS16", None, "<i2"),
        ("a.cfile", None, "<f4"),
        ("a.bin", "ci16_be", ">i2"),
        ("a.bin", "cf64_le", "<f8"),
        ("a.sigmf-meta", None, ">i4"),
        ("a.sigmf-data", None, ">i4"),
    ],
)
def test_iq_by_extension_type_name_or_description(name, dtype, stored):
    raw = np.stack([X, Y], axis=1).astype(stored)
    write_sigmf(name, raw, "ci32_be") if "sigmf" in name else raw.tofile(name)
    np.testing.assert_array_equal(values(name, None, dtype), X + 1j * Y)


@pytest.mark.parametrize("description", [None, "{", "[]", {"global": {}}])
def test_sigmf_without_a_sound_description_is_named(description):
    X.tofile("a.sigmf-data")
    if description is not None:
        text = description if isinstance(description, str) else json.dumps(description)
        Path("a.sigmf-meta").write_text(text)
    with pytest.raises(ValueError, match=r"a.sigmf-data: .*(SigMF|sigmf-meta)"):
        read("a.sigmf-data")
