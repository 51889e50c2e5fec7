"""Gaps at the top of a table, and the rates and times that rounded ones stand for."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.readers import delimited
from jaxmatch.readers.request import Request

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]

START = np.datetime64("2024-05-01", "ns")
VALUES = np.random.default_rng(0).normal(size=1500).round(4)
LABELS = {
    "none": None,
    "row": pd.RangeIndex(1500),
    "seconds": pd.Index(np.arange(1500) / 4, name="t"),
    "time": pd.date_range(START, periods=1500, freq="250ms", name="time"),
    "day first": pd.date_range(START, periods=1500, name="day").strftime("%d/%m/%Y"),
    "serial": pd.Index([f"S{number}" for number in range(1500)], name="part"),
}


def read(path, column=None):
    (record,) = readers.read_file(path, "signal", readers.Reading.asked(None, column, False))
    return record


@pytest.mark.parametrize("has_header", [True, False])
@pytest.mark.parametrize("names", ["a", "ab"])
@pytest.mark.parametrize("label", LABELS)
@pytest.mark.parametrize("rows", [1, 900, 1200])
def test_empty_cells_in_the_first_rows_are_gaps(tmp_path, rows, label, names, has_header):
    values = np.r_[np.full(rows, np.nan), VALUES[rows:]]
    frame = pd.DataFrame(dict.fromkeys(names, values), LABELS[label])
    column = None if names == "a" else 2
    for form in {}, {"sep": ";", "decimal": ","}, {"sep": "\t", "na_rep": "NA"}:
        frame.to_csv(tmp_path / "a.csv", index=label != "none", header=has_header, **form)
        record = read(tmp_path / "a.csv", column)
        np.testing.assert_array_equal(record.data[:], values, str(form))
        if label == "time":
            assert (record.sample_rate, record.start_time) == (4, START.astype(int))


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("2024-06-30,\nday,v\n2024-05-01,\n2024-05-02,7\n2024-05-03,3\n", [np.nan, 7, 3]),
        ("2024-05-01,\n2024-05-01 10:00,7\n2024-05-01 11:00,3\n", [7, 3]),
        ("day,v\nUTC,\n2024-05-02,7\n2024-05-03,3\n", [7, 3]),
        ("day,v\n,\n2024-05-02,7\n2024-05-03,3\n", [7, 3]),
        ("site,v\nnorth,\nsouth,7\neast,3\n", [np.nan, 7, 3]),
        ("Hall B,\nnorth,7\nsouth,3\n", [7, 3]),
        ("north,\nsouth,7\nnorth,3\n", [np.nan, 7, 3]),
        ("site,v\nname,\nA,7\nA,3\nA,9\n", [7, 3, 9]),
        (",\nv,ok\n,\n7,y\n,\n3,\n,\n", [np.nan, 7, np.nan, 3]),
        ("v\n\n7\n3\n", [7, 3]),
    ],
)
def test_a_title_is_no_gap_and_a_gap_no_title(tmp_path, text, wanted):
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_array_equal(read(tmp_path / "a.csv").data[:], wanted)


def test_blank_lines_below_a_lone_header_are_a_gap_that_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("v\n\n\n\n7\n3\n")
    with pytest.warns(UserWarning, match="3 blank lines"):
        np.testing.assert_array_equal(read(tmp_path / "a.csv").data[:], [np.nan] * 3 + [7, 3])


def test_only_a_leading_gap_or_rounded_times_put_an_older_index_in_doubt(tmp_path):
    path = tmp_path / "a.csv"
    for first, last, differs in ("5", "2", False), ("", "2", True), ("5", "2.001", True):
        rows = (f"2024-05-01 00:00:0{s},{v}\n" for s, v in (("0", first), ("1", 7), (last, 3)))
        path.write_text("time,v\n" + "".join(rows))
        assert delimited.layout_may_differ(Request(path, "a.csv")) == differs


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %X", "%Y/%m/%d %X", "%b %d, %Y %X"]
)
def test_times_as_spreadsheets_write_them(tmp_path, form):
    times = pd.date_range(START, periods=60, freq="h", name="time").strftime(form)
    pd.Series(VALUES[:60], times, name="v").to_csv(tmp_path / "a.csv")
    record = read(tmp_path / "a.csv")
    assert (record.sample_rate, record.start_time) == (1 / 3600, START.astype(int))


def test_dates_that_could_have_day_or_month_first_give_no_times(tmp_path):
    (tmp_path / "a.csv").write_text("t,v\n01/02/2024 10:00,7\n01/02/2024 11:00,3\n")
    assert read(tmp_path / "a.csv").start_time is None


@pytest.mark.parametrize("hours", [1, 7, 24])
def test_a_hit_far_into_a_file_is_on_the_hour(tmp_path, rng, hours):
    values = rng.normal(size=60_000)
    times = START + np.arange(len(values)) * np.timedelta64(hours, "h")
    pd.DataFrame({"time": times, "v": values}).to_parquet(tmp_path / "a.parquet")
    hits = jm.find(tmp_path / "a.parquet", values[59_003:59_203])
    assert (hits.times[0], hits.seconds[0]) == (times[59_003], 59_003 * 3600 * hours)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(("rate", "decimals"), [(3, 4), (3, 3), (256, 3), (360, 6), (29.97, 6)])
def test_rounded_timestamps_give_a_round_rate(tmp_path, suffix, rate, decimals):
    elapsed = np.rint((np.arange(len(VALUES)) / rate).round(decimals) * 1e9).astype("m8[ns]")
    frame = pd.DataFrame({"time": START + elapsed, "v": VALUES})
    getattr(frame, f"to_{suffix}")(path := tmp_path / f"a.{suffix}")
    assert (read(path).sample_rate, read(path).start_time) == (rate, START.astype(int))


@pytest.mark.parametrize(
    ("stored", "meant"),
    [
        (np.float32(1 / 3600), 1 / 3600),
        (0.0002778, 1 / 3600),
        (np.float32(0.1), 0.1),
        (float(np.float32(29.97)), 29.97),
        *((rate, rate) for rate in (333, 33.3, 0.375, 99.99, 23.976, 24_414.0625)),
    ],
)
def test_a_stated_rate_is_rounded_only_if_it_stands_for_a_rounder_one(tmp_path, stored, meant):
    scipy.io.savemat(tmp_path / "a.mat", {"x": VALUES, "fs": stored})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=VALUES).attrs["sample_rate"] = stored
    assert [read(tmp_path / name).sample_rate for name in ("a.mat", "a.h5")] == [meant] * 2


@pytest.mark.parametrize(("interval", "rate"), [(0.3333, 3), (np.float32(1 / 44_100), 44_100)])
def test_a_rounded_interval_gives_a_round_rate(tmp_path, interval, rate):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=VALUES).attrs["Xspacing"] = interval
    assert read(tmp_path / "a.h5").sample_rate == rate
