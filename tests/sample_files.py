"""The same samples written in each format, and read back."""

from pathlib import Path

import h5py
import numpy as np
import obspy
import pandas as pd
import scipy.io
import sigmf

from jaxmatch import readers

X, Y = np.random.default_rng(0).integers(-3000, 3000, (2, 5000)).astype(np.int32)
ROWS = np.arange(len(X))
START = np.datetime64("2024-03-01T12:00:00.25", "ns")
TIMES = START + ROWS * np.timedelta64(10, "ms")


def read(name, column=None, dtype=None, is_query=False):
    return readers.read_file(name, "signal", readers.Reading.asked(dtype, column, False), is_query)


def values(name, *options, **keywords):
    (record,) = read(name, *options, **keywords)
    return record.data[:]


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
