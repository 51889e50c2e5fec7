"""NetCDF gives the values, gaps and times that its own library does. Links in HDF5 are followed."""

import os
import sys
import warnings
from unittest import mock

import h5py
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.readers import hdf5
from jaxmatch.readers.request import Request

# It sets HDF5_PLUGIN_PATH, which would give h5py filters built for another copy of HDF5.
with mock.patch.dict(os.environ):
    import netCDF4

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]

X, Y = np.random.default_rng(0).normal(size=(2, 5000))
ROWS = np.arange(len(X))
START = np.datetime64("2024-03-01T01:00", "ns")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.nc"


def read(path, column=None):
    (record,) = readers.read_file(path, "signal", readers.Reading.asked(None, column, False))
    return record


def as_the_library_reads(path):
    with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
        return file["v"][:].astype(float).filled(np.nan)


def write_timed(path, times, units, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", None)
        file.createDimension("ends", 2)
        time = file.createVariable("time", times.dtype, "time")
        time.setncatts({"units": units, "bounds": "cells", **attributes})
        time[:] = times
        file.createVariable("cells", times.dtype, ("time", "ends"))[:] = np.c_[times, times + 1]
        file.createVariable("v", "f8", "time")[:] = X


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", ">i2", "u2", "i4", "i8", "u8", "f4", "f8"])
def test_values_and_gaps_are_those_of_the_library(path, dtype):
    native = np.dtype(dtype).newbyteorder("=")
    stored = np.array([5, 0, -1, 100, -100, 7, 3, -2, 0]).astype(native)
    stored[-1] = netCDF4.default_fillvals[native.str[1:]]
    endian = "big" if dtype[0] == ">" else "native"
    for attributes in (
        {},
        {"valid_range": stored[[6, 5]], "valid_min": stored[0]},
        {"valid_min": 3, "missing_value": stored[[5, 2]]},
        {"valid_max": 7.0, "scale_factor": 0.5, "add_offset": 3.0},
        {"valid_range": [0.1, 6.6], "scale_factor": 0.25},
        {"_Unsigned": "true"},
        {"_Unsigned": "false"},
        {"_Unsigned": "true", "valid_range": stored[[6, 7]], "missing_value": stored[4]},
    ):
        for fill in None, False, stored[2]:
            with netCDF4.Dataset(path, "w") as file:
                file.createDimension("n", len(stored) + (fill is not False))
                variable = file.createVariable("v", dtype, "n", fill_value=fill, endian=endian)
                variable[: len(stored)] = stored
                with warnings.catch_warnings(action="ignore"):
                    variable.setncatts(attributes)
            found, wanted = read(path).data[:].astype(float), as_the_library_reads(path)
            np.testing.assert_array_equal(found, wanted, f"{attributes}, {fill}")


def test_a_variable_that_stops_short_of_its_dimension_ends_in_a_gap(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("n", None)
        file.createVariable("v", "i2", "n")[:3] = 7, 3, 9
        file.createVariable("w", "i2", "n")[:5] = 1, 8, 2, 6, 4
    np.testing.assert_array_equal(read(path, "v,w").data[:][:, 0], as_the_library_reads(path))
    assert np.isnan(read(path, "v").data[4:5]).all()


def test_large_integers_with_no_gap_stay_exact(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("n", 3)
        file.createVariable("v", "i8", "n")[:] = wanted = [2**60 + 7, 2**60 + 1, 2**60 + 4]
    assert read(path).data[:].tolist() == wanted


def test_plain_hdf5_has_no_default_fill(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("v", data=np.int16([7, -32_767, 3]), fillvalue=-32_767)
    assert read(path).data[:].tolist() == [7, -32_767, 3]


@pytest.mark.parametrize(
    ("times", "units"),
    [
        (ROWS.astype("i4") + 1, "hours since 2024-03-01"),
        (ROWS * 60.0, "minutes since 2024-03-01 03:00:00 +02:00"),
        ((ROWS + 1) / 24 + 45_350, "days since 1900-1-1"),
        (((ROWS + 1) / 24 + 19_783).astype("f4"), "days since 1970-01-01T00:00:00Z"),
        (((ROWS + 1) / 24).round(6), "days since 2024-03-01"),
        (ROWS + 17_734_729.0, "hours since 1-1-1 00:00:0.0"),
        (ROWS * 3600 * 10**9 + START.astype(int), "nanoseconds since 1970-01-01"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_time_coordinate_gives_the_rate_and_start_and_its_bounds_are_no_signal(
    path, times, units
):
    write_timed(path, times, units)
    hits = jm.find(path, X[4700:4900])
    assert hits.positions.tolist() == [4700]
    assert hits.times[0] == START + np.timedelta64(4700, "h")
    assert read(path, "cells").data.shape == (len(X), 2)


@pytest.mark.parametrize(
    ("times", "units", "calendar", "rate"),
    [
        (ROWS * 1.0, "days since 2000-01-01", "360_day", 1 / 86_400),
        (ROWS * 1.0, "days since 0850-01-01", "standard", 1 / 86_400),
        (ROWS / 8, "seconds", "standard", 8),
        (ROWS * 1.0, "months since 2000-01-01", "standard", None),
        (ROWS * 1.0, "days since the start", "standard", None),
        (ROWS + 9.0 * (ROWS > 99), "days since 2000-01-01", "standard", None),
    ],
)
def test_times_that_are_no_instants_or_are_uneven_give_no_start(path, times, units, calendar, rate):
    write_timed(path, times, units, calendar=calendar)
    assert (read(path).sample_rate, read(path).start_time) == (rate, None)


def test_a_stations_times_may_be_an_auxiliary_coordinate_in_an_outer_group(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("obs", len(X))
        file.createDimension("depth", 2)
        file.createVariable("depth", "f4", "depth")[:] = 50, 10
        file.createVariable("lat", "f4", "obs")[:] = Y
        file.createVariable("when", "f8", "obs")[:] = ROWS / 4
        file["when"].units = "seconds since 2024-03-01 01:00"
        variable = file.createVariable("buoy/v", "f8", ("depth", "obs"))
        variable[:], variable.coordinates = [X, Y], "when lat"
    record = read(path)
    np.testing.assert_array_equal(record.data[:], np.c_[X, Y])
    assert (record.sample_rate, record.start_time) == (4, START.astype(int))


def test_samples_are_still_read_without_cftime(path, monkeypatch):
    write_timed(path, ROWS, "hours since 2024-03-01")
    monkeypatch.setitem(sys.modules, "cftime", None)
    with pytest.warns(UserWarning, match="times are not read.*cftime"):
        np.testing.assert_array_equal(read(path).data[:], X)


@pytest.mark.parametrize(("last", "differs"), [(5, False), (-32_767, True), (101, True)])
def test_an_older_index_is_wrong_only_if_a_sample_is_now_a_gap(path, last, differs):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("n", 3)
        file.createVariable("v", "i2", "n")[:] = 7, 3, last
        file["v"].valid_max = np.int16(100)
    assert hdf5.values_differ(Request(path, "a.nc")) == differs


def test_links_name_a_dataset_without_making_it_several(path):
    with h5py.File(path.with_name("other.h5"), "w") as file:
        file["y"] = Y
    with h5py.File(path, "w") as file:
        file["raw/x"], file["raw/fs"], file["settings/value"] = X, 100, 250
        file["raw/near"] = h5py.SoftLink("x")
        file["view/hard"], file["view/rate"] = file["raw/x"], h5py.SoftLink("/settings/value")
        file["latest"], file["chain"] = h5py.SoftLink("/raw"), h5py.SoftLink("latest/near")
        file["raw/root"], file["loop"] = file["/"], h5py.SoftLink("/loop")
        file["gone"], file["out"] = h5py.SoftLink("/none"), h5py.ExternalLink("other.h5", "/")
        file["through"] = h5py.SoftLink("/out/y")
    rates = {None: 100, "chain": 100, "/latest/x": 100, "near": 100, "view/hard": 250, "hard": 250}
    for name, rate in rates.items():
        np.testing.assert_array_equal(read(path, name).data[:], X)
        assert read(path, name).sample_rate == rate
    assert read(path, "chain,hard").data.shape == (len(X), 2)
    for name in "out/y", "through":
        with pytest.raises(ValueError, match=r"link to another file, 'other.h5'"):
            read(path, name)
    for name in "loop", "gone":
        with pytest.raises(ValueError, match=f"no dataset '{name}'"):
            read(path, name)
