"""Odd files and arguments give the user's kind of error, with its cause, and never a crash."""

import os

import h5py
import numpy as np
import pytest

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.errors import UserError
from jaxmatch.readers.spool import Spool
from jaxmatch.units import Amount

pytestmark = pytest.mark.smoke


@pytest.mark.parametrize("dtype", [np.int16, np.dtype(">f4")])
def test_an_index_of_a_raw_file_is_saved_with_a_numpy_type(rng, tmp_path, dtype):
    samples = (1000 * rng.standard_normal(50_000)).astype(dtype)
    samples.tofile(tmp_path / "samples.raw")
    index = jm.Index.from_files(tmp_path / "samples.raw", 4096, kind="signal", dtype=dtype)
    index.save(tmp_path / "index")
    hits = jm.Index.load(tmp_path / "index").search(samples[9000:13096])
    assert hits.positions.tolist() == [9000] and hits.verified


def test_a_file_that_is_only_named_as_compressed_says_so(tmp_path):
    (tmp_path / "iq.cf32.gz").write_bytes(bytes(800))
    with pytest.raises(UserError, match="named as compressed"):
        readers.read_file(tmp_path / "iq.cf32.gz", "signal", readers.Reading())


def test_an_npy_file_with_an_absurd_shape_is_named(tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**30,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(UserError, match=r"huge\.npy"):
        readers.read_file(tmp_path / "huge.npy", "signal", readers.Reading())


def test_a_dataset_that_shrinks_while_in_use_says_so(rng, tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.create_dataset("x", data=rng.standard_normal(5000), maxshape=(None,))
    (record,) = readers.read_file(tmp_path / "log.h5", "signal", readers.Reading())
    with h5py.File(tmp_path / "log.h5", "a") as file:
        file["x"].resize((100,))
    with pytest.raises(UserError, match="has changed since it was opened"):
        record.data[1000:2000]


def test_a_decoded_copy_that_is_cut_short_gives_no_made_up_samples(tmp_path):
    spool = Spool((tmp_path / "copy").open("w+b"))
    spool.append(bytes(1000))
    os.truncate(tmp_path / "copy", 500)
    with pytest.raises(OSError, match="cut short"):
        spool.read_into(np.empty(1000, np.uint8), 0)


@pytest.mark.parametrize(("path", "message"), [(7, "must be text or a Path"), ("a\0b", "NUL")])
def test_what_is_no_path_is_named(path, message):
    with pytest.raises(UserError, match=message):
        readers.list_files([path])


@pytest.mark.parametrize("amount", [10**400, "1e305h"])
def test_an_amount_too_large_for_a_float_is_named(amount):
    with pytest.raises(UserError, match="query_length"):
        Amount.parse("query_length", amount).samples(48_000)
