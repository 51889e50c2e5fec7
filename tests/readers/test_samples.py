"""Tables, arrays, and seismic and radio files give the samples that were written."""

import bz2
import contextlib
import gzip
import io
import json
import lzma
import pickle
import struct
import sys
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import obspy
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from jaxmatch import readers
from jaxmatch.api.array_likes import as_sliceable
from jaxmatch.readers import request
from jaxmatch.readers.delimited import lines

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, Y = np.random.default_rng(0).integers(-3000, 3000, (2, 5000)).astype(np.int32)
ROWS = np.arange(len(X))
START = np.datetime64("2024-03-01T12:00:00.25", "ns")
TIMES = START + ROWS * np.timedelta64(10, "ms")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name, column=None, dtype=None, is_query=False):
    return readers.read_file(name, "signal", readers.Reading.asked(dtype, column, False), is_query)


def values(name, *options, **keywords):
    (record,) = read(name, *options, **keywords)
    return record.data[:]


def of_text(text, column=None, encoding="utf-8"):
    Path("a.csv").write_bytes(text.encode(encoding))
    return values("a.csv", column)


def write_hdf5(name, arrays, **options):
    with h5py.File(name, "w", **options) as file:
        for key, array in arrays.items():
            file.create_dataset(f"run/{key}", data=array, compression="gzip", fletcher32=True)


def trace(samples, channel="BHZ", seconds=0):
    start = obspy.UTCDateTime(str(START)) + seconds
    stats = {"sampling_rate": 100, "starttime": start, "station": "ANMO", "channel": channel}
    return obspy.Trace(samples.copy(), {"network": "IU", **stats})


def write_sigmf(name, raw, datatype, **fields):
    Path(name).with_suffix(".sigmf-data").write_bytes(raw.tobytes())
    about = {"core:datatype": datatype, "core:sample_rate": 100, **fields}
    recording = sigmf.SigMFFile(None, Path(name).with_suffix(".sigmf-data"), about)
    recording.add_capture(0, {"core:datetime": f"{START}Z"})
    if name.endswith(".sigmf"):
        recording.archive(name)
    else:
        recording.tofile(Path(name).with_suffix(".sigmf-meta"))


NAMED = {
    "a.csv": lambda name, arrays: pd.DataFrame(arrays).to_csv(name),
    "a.csv.zip": lambda name, arrays: pd.DataFrame(arrays).to_csv(name, sep=";"),
    "a.parquet": lambda name, arrays: pd.DataFrame(arrays).to_parquet(name, row_group_size=999),
    "a.feather": lambda name, arrays: pd.DataFrame(arrays).to_feather(name),
    "a.h5": write_hdf5,
    "a.npz": lambda name, arrays: np.savez_compressed(name, **arrays),
    "a.mat": lambda name, arrays: scipy.io.savemat(name, arrays, do_compression=True),
}
WRITERS = {
    **{name: lambda name: NAMED[name](name, {"time": ROWS / 8, "x": X}) for name in NAMED},
    "a.mseed": lambda name: trace(X).write(name, "MSEED", reclen=512),
    "a.sac": lambda name: trace(X).write(name, "SAC"),
    "big.sac": lambda name: trace(X).write(name, "SAC", byteorder=">"),
    "a.sigmf": lambda name: write_sigmf(name, X.astype(">i2"), "ri16_be"),
    "a.npy": lambda name: np.save(name, X),
}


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


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("name", ["a.h5", "a.npz", "a.mat", "a.npy"])
def test_the_shorter_axis_of_an_array_is_its_channels(name, axis, order):
    array = np.stack([X, Y], axis).copy(order)
    np.save(name, array) if name == "a.npy" else NAMED[name](name, {"x": array})
    np.testing.assert_array_equal(read(name)[0].data[9:999], np.stack([X, Y], 1)[9:999])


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


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_timestamps_give_the_rate_and_start_only_if_they_are_even(name):
    for times, timing in (
        (TIMES, (100, START.astype(int))),
        (TIMES + (ROWS > 99) * np.timedelta64(9, "s"), (None, None)),
    ):
        NAMED[name](name, {"when": times, "x": X})
        (record,) = read(name)
        assert (record.sample_rate, record.start_time) == timing


@pytest.mark.parametrize("name", ["a.mseed", "a.sac", "big.sac", "a.sigmf"])
def test_a_recorders_rate_and_start(name):
    WRITERS[name](name)
    (record,) = read(name)
    assert (record.sample_rate, record.start_time) == (100, START.astype(int))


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


def test_a_dataframe_of_nullable_columns_has_gaps():
    frame = pd.DataFrame({"a": [1, None], "b": [3, 4]}, dtype="Int64")
    np.testing.assert_array_equal(as_sliceable(frame), [[1, 3], [np.nan, 4]])


@pytest.mark.parametrize(
    "symbols",
    [np.int64([1, 2, 3]) + 2**60, np.int64([1, 2, 3]) - 2**60, np.uint64([0, 7, 2**64 - 1])],
)
def test_masked_integers_that_floats_would_round_stay_exact(symbols):
    first, hidden, last = symbols.tolist()
    found = as_sliceable(np.ma.masked_array(symbols, [False, True, False]))[:].tolist()
    assert found[::2] == [first, last]
    assert found[1] not in (first, hidden, last)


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
