"""HDF5, NetCDF, MATLAB and Parquet files give the samples that were written."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from sample_files import NAMED, ROWS, X, Y, read, values, write_hdf5

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("name", ["a.h5", "a.npz", "a.mat", "a.npy"])
def test_the_shorter_axis_of_an_array_is_its_channels(name, axis, order):
    array = np.stack([X, Y], axis).copy(order)
    np.save(name, array) if name == "a.npy" else NAMED[name](name, {"x": array})
    np.testing.assert_array_equal(read(name)[0].data[9:999], np.stack([X, Y], 1)[9:999])


def test_a_rate_beside_the_samples():
    scipy.io.savemat("a.mat", {"run": {"ecg": X, "Fs": 360, "who": "text"}})
    np.savez("a.npz", ecg=X, sample_rate=360.0)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("ecg", data=X).attrs["sampling_rate"] = 360
    assert [read(name)[0].sample_rate for name in ("a.mat", "a.npz", "a.h5")] == [360] * 3


def test_nulls_and_fill_values_are_gaps():
    gapped = np.where(ROWS == 4000, np.nan, X)
    pd.DataFrame({"x": pd.array(gapped, "Int32")}).to_parquet("a.parquet")
    with h5py.File("a.nc", "w") as file:
        file.create_dataset("x", data=np.where(ROWS == 4000, 99_999, X)).attrs["_FillValue"] = (
            99_999
        )
    for name in ("a.parquet", "a.nc"):
        np.testing.assert_array_equal(values(name), gapped)


def test_netcdf_is_unpacked_and_its_dimensions_are_no_signals():
    with h5py.File("packed.nc", "w") as file:
        dimension = file.create_dataset("obs", (4,), "f4")
        dimension.make_scale("This is a netCDF dimension but not a netCDF variable.         4")
        file["v"] = np.int16([4, -99, 2, -98])
        file["v"].attrs.update(missing_value=[-99, -98], scale_factor=-0.5, add_offset=10)
    np.testing.assert_array_equal(values("packed.nc"), [8, np.nan, 9, np.nan])
    with h5py.File("unwritten.nc", "w") as file:
        file.create_dataset("v", (4,), "f4", fillvalue=9.969209968386869e36)[:3] = 5, -9.9, 7
        file["v"].attrs["missing_value"] = -9.9
    np.testing.assert_array_equal(values("unwritten.nc"), [5, np.nan, 7, np.nan])


def test_a_dataset_that_is_not_read_is_named_and_hides_no_other():
    with h5py.File("a.h5", "w") as file:
        file["here"] = X
        for name, source in (("virtual", "gone.h5"), ("view", ".")):
            layout = h5py.VirtualLayout(X.shape, X.dtype)
            layout[:] = h5py.VirtualSource(source, "here", X.shape)
            file.create_virtual_dataset(name, layout)
        file.create_dataset("external", (8,), "f8", external="gone.bin")
        file.create_dataset("blosc", (8,), "f8", compression=32001, allow_unknown_filter=True)
    np.testing.assert_array_equal(values("a.h5", "here,view"), np.c_[X, X])
    for name, cause in {"virtual": "other files", "external": "other", "blosc": "32001"}.items():
        with pytest.raises(ValueError, match=f"a.h5: dataset '/{name}' .*{cause}"):
            read("a.h5", name)


def test_matlab_objects_are_no_signal_and_hide_none():
    def element(code, content):
        return struct.pack("<II", code, len(content)) + content + bytes(-len(content) % 8)

    def matrix(class_code, *parts):
        return element(14, element(6, struct.pack("<II", class_code, 0)) + b"".join(parts))

    nameless = matrix(9, element(5, struct.pack("<ii", 1, 4)), element(1, b""), element(2, b"mcos"))
    table = matrix(17, *(element(1, name) for name in (b"log", b"MCOS", b"table")), nameless)
    for name, variables in {"both.mat": {"x": X}, "table.mat": {}}.items():
        scipy.io.savemat(name, variables)
        Path(name).write_bytes(Path(name).read_bytes() + table + nameless)
    with pytest.warns(UserWarning, match="objects such as tables"):
        np.testing.assert_array_equal(values("both.mat"), X)
    with pytest.warns(UserWarning, match="objects"), pytest.raises(ValueError, match="no variable"):
        read("table.mat")


def test_parquet_with_a_repeated_name_or_times_beyond_nanoseconds():
    pq.write_table(pa.table([X.astype(str), X], names=["x", "x"]), "twice.parquet")
    with pytest.raises(ValueError, match="same name"):
        read("twice.parquet")
    days = np.datetime64("1659-01-01", "s") + ROWS * 86_400
    pq.write_table(pa.table({"day": days, "x": X}), "old.parquet")
    Path("old.csv").write_text("day,x\n" + "".join(map("{},{}\n".format, days, X)))
    assert [read(name)[0].start_time for name in ("old.parquet", "old.csv")] == [None, None]


def test_tables_and_complex_numbers_in_hdf5():
    table = np.rec.fromarrays([ROWS, X], names="time,x")
    write_hdf5("table.h5", {"table": table})
    np.testing.assert_array_equal(values("table.h5"), X)
    write_hdf5("v73.mat", {"z": np.rec.fromarrays([X, Y], names="real,imag")}, userblock_size=512)
    np.testing.assert_array_equal(values("v73.mat"), X + 1j * Y)
