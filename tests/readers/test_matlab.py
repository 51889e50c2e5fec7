"""MATLAB's structs, struct arrays and cell arrays, in version 5 and 7.3."""

import itertools
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxmatch as jm
from jaxmatch import readers
from jaxmatch.readers import hdf5, variables
from jaxmatch.readers.request import Request

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]

X, Y, Z = np.random.default_rng(0).normal(size=(3, 2000))


def for_scipy(value):
    """A dictionary is a struct, a tuple of them a struct array, and a list a cell array."""
    if isinstance(value, dict):
        return {name: for_scipy(member) for name, member in value.items()}
    if not isinstance(value, list | tuple):
        return value
    is_cell = isinstance(value, list)
    array = np.empty(len(value), object if is_cell else [(name, object) for name in value[0]])
    for place, element in enumerate(map(for_scipy, value)):
        array[place] = element if is_cell else tuple(element.values())
    return array


def save_as_hdf5(path, content):
    numbers = itertools.count()

    def references(file, values):
        stored = [put(file, f"#refs#/{next(numbers)}", value).ref for value in values]
        return np.array(stored, h5py.ref_dtype)[:, None]

    def put(file, name, value):
        if isinstance(value, dict | tuple):
            item, kind = file.create_group(name), "struct"
            for field in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    put(file, f"{name}/{field}", value[field])
                else:
                    item[field] = references(file, [element[field] for element in value])
        elif isinstance(value, list):
            item, kind = file.create_dataset(name, data=references(file, value)), "cell"
        elif isinstance(value, str):
            item, kind = file.create_dataset(name, data=np.uint16([*value.encode()])), "char"
        elif scipy.sparse.issparse(value):
            item, kind = file.create_group(name), "double"
            item["data"], item["ir"], item.attrs["MATLAB_sparse"] = value.data, value.indices, 1
        elif not np.size(value):
            item, kind = file.create_dataset(name, data=np.uint64([0, 0])), "double"
            item.attrs["MATLAB_empty"] = 1
        else:
            item, kind = file.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in content.items():
            put(file, name, value)


@pytest.fixture(params=["5", "7.3"])
def saved(request, tmp_path):
    def save(**content):
        if request.param == "5":
            scipy.io.savemat(tmp_path / "a.mat", for_scipy(content))
        else:
            save_as_hdf5(tmp_path / "a.mat", content)
        return tmp_path / "a.mat"

    save.reader = variables if request.param == "5" else hdf5
    return save


def read(path, column=None):
    return readers.read_file(path, "signal", readers.Reading.asked(None, column, False))


def test_a_struct_has_its_own_rate_and_never_its_neighbours(saved):
    path = saved(eeg={"x": X, "fs": 250}, mic={"x": Y, "header": {"Fs": 8000}}, bare={"x": Z})
    rates = [read(path, f"{name}/x")[0].sample_rate for name in ("eeg", "mic", "bare")]
    assert rates == [250, 8000, None]
    with pytest.raises(ValueError, match="differ in sample rate"):
        read(path, "eeg/x,mic/x")


def test_a_rate_further_out_or_among_settings_holds_where_there_is_no_nearer_one(saved):
    path = saved(fs=10, own={"x": X, "fs": 250}, bare={"x": Y})
    assert [read(path, name)[0].sample_rate for name in ("own.x", "bare.x")] == [250, 10]
    assert read(saved(x=X, settings={"fs": 360, "gains": np.ones(2)}), "x")[0].sample_rate == 360


@pytest.mark.parametrize("container", [tuple, list], ids=["struct array", "cells of structs"])
def test_each_element_is_a_record_with_its_own_rate(saved, container):
    pairs = (X, 100), (np.empty(0), 50), (Y, 400), (Z, np.empty(0))
    path = saved(trials=container({"who": "text", "data": x, "fs": fs} for x, fs in pairs))
    for column in None, "trials/data", "data":
        assert [record.sample_rate for record in read(path, column)] == [100, 400, None]
    hits = jm.find(path, Y[1000:1500])
    assert (hits.records.tolist(), hits.seconds.tolist()) == ([f"{path}#trials/3/data"], [2.5])
    for column in "trials/3/data", "trials(3).data":
        (record,) = read(path, column)
        np.testing.assert_array_equal(record.data[:], Y)


@pytest.mark.parametrize(
    ("fs", "rates"), [(8, [8, 8]), ([8, 4], [8, 4]), (np.array([8.0, 4]), [8, 4])]
)
def test_cells_have_one_rate_or_one_each(saved, fs, rates):
    records = read(saved(run={"trial": [X, np.c_[Y, Z]], "fs": fs}))
    assert [record.sample_rate for record in records] == rates
    np.testing.assert_array_equal(records[1].data[:], np.c_[Y, Z])


def test_nothing_is_passed_over_in_silence(saved):
    path = saved(cells=["text", {"deep": [Y, Z]}], x=X, thin=scipy.sparse.csc_array(X[None]))
    with pytest.warns(UserWarning) as caught:
        np.testing.assert_array_equal(read(path)[0].data[:], X)
    assert "'thin' is not read" in str(caught[0].message)
    assert "not the arrays in 'cells/deep'" in str(caught[1].message)
    with pytest.raises(ValueError, match=r"several.*'a/2'.*'b/1'"):
        read(saved(a=[X, Y], b=[Y, Z]))


def test_an_older_index_is_wrong_if_a_ramp_was_taken_for_want_of_the_cells(saved):
    for other, differs in (np.arange(2000.0), True), (X, False):
        request = Request(saved(other=other, cells=[Y, Z]), "a.mat")
        with warnings.catch_warnings(action="ignore"):
            assert saved.reader.values_differ(request) == differs
        assert saved.reader.layout_may_differ(request)
