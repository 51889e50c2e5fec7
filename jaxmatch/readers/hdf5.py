"""HDF5, which is also NetCDF-4 and MATLAB 7.3, through h5py. Datasets are read in place."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch.extras import require
from jaxmatch.readers.choosing import Column, choose, stated_rate
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.views import side_by_side, signal_shape

_HEAD_ROWS = 1000
_COMPLEX_FIELDS = ("real", "imag")
_NETCDF_DEFAULT_FILL = 15 * 2.0**119
_NETCDF_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def read_hdf5(request: Request) -> list[Track]:
    """Read the chosen datasets. A field of a table is named as `dataset/field`."""
    with _opened(request.path) as file:
        datasets = _datasets(file)
        places = [
            (name, field) for name, dataset in datasets.items() for field in _fields(dataset.dtype)
        ]
        columns = [_column(name, datasets[name], field) for name, field in places]
        chosen = [places[place] for place in choose(columns, request, "dataset")]
        data = side_by_side(
            [Dataset(request.path, datasets[name], field) for name, field in chosen]
        )
        return [Track(data, _sample_rate(datasets[chosen[0][0]], datasets))]


class Dataset(RangedArray):
    """A dataset, or a field of one, as `(n,)` or `(n, channels)`. As NetCDF has it, fill
    and missing values are gaps, and packed values are scaled.
    """

    def __init__(self, path: Path, dataset: Any, field: str | None) -> None:
        if obstacle := _obstacle(dataset):
            raise ValueError(f"dataset {dataset.name!r} {obstacle}")
        length, channels, self._is_planar = signal_shape(dataset.shape)
        self._path, self._name, self._field = path, dataset.name, field
        self._axis = dataset.shape.index(length)
        self._gaps = [*_stated(dataset, "_FillValue"), *_stated(dataset, "missing_value")]
        if dataset.dtype.kind == "f" and float(dataset.fillvalue) == _NETCDF_DEFAULT_FILL:
            self._gaps.append(dataset.fillvalue)
        self._scale = float(next(iter(_stated(dataset, "scale_factor")), 1))
        self._offset = float(next(iter(_stated(dataset, "add_offset")), 0))
        self._is_packed = (self._scale, self._offset) != (1, 0)
        dtype = _numbers(np.empty(0, dataset.dtype), field).dtype.newbyteorder("=")
        if self._gaps or self._is_packed:
            dtype = np.result_type(dtype, np.float64 if self._is_packed else np.float32)
        super().__init__((length, channels) if channels > 1 else (length,), dtype)

    def _read(self, start: int, stop: int) -> np.ndarray:
        try:
            with _opened(self._path) as file:
                stored = file[self._name][(slice(None),) * self._axis + (slice(start, stop),)]
        except ValueError as error:
            raise ValueError(f"{self._path}: {error}") from error
        values = _numbers(stored, self._field)
        values = values.reshape(self.shape[1], -1).T if self._is_planar else values
        values = values.reshape(stop - start, *self.shape[1:])
        if self._gaps:
            # An attribute may be of a wider type than the samples that it marks.
            gaps = np.array(self._gaps, values.dtype if values.dtype.kind == "f" else None)
            values = np.where(np.isin(values, gaps), np.nan, values)
        values = values.astype(self.dtype, copy=False)
        return values * self._scale + self._offset if self._is_packed else values


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = require("h5py", "hdf5")
    try:
        with h5py.File(path, "r") as file:
            yield file
    # h5py maps the library's failures to all of these.
    except (OSError, KeyError, RuntimeError, TypeError, UnicodeError) as error:
        raise ValueError(f"cannot be read as HDF5 ({error})") from error


def _datasets(file: Any) -> dict[str, Any]:
    """Each dataset by its path. `visititems` follows no link to another file."""
    found = {}

    def note(name: str | bytes, item: Any) -> None:
        if isinstance(name, str) and hasattr(item, "shape") and not name.startswith("#refs#"):
            found[name] = item

    file.visititems(note)
    return found


def _obstacle(dataset: Any) -> str | None:
    """Why a dataset is not read, if it is not."""
    # HDF5 gives zeros for a source file that is missing, and an index would not see one change.
    sources = dataset.virtual_sources() if dataset.is_virtual else []
    if dataset.external or any(source.file_name != "." for source in sources):
        return "has its samples in other files: search those, or copy the samples into this one"
    layout = dataset.id.get_create_plist()
    for code, *_ in map(layout.get_filter, range(layout.get_nfilters())):
        if not require("h5py", "hdf5").h5z.filter_avail(code):
            return f"needs HDF5 filter {code}: set HDF5_PLUGIN_PATH to a folder with its plugin"
    return None


def _stated(dataset: Any, attribute: str) -> list[Any]:
    """The numbers in an attribute, which may be absent or hold text."""
    values = np.ravel(dataset.attrs.get(attribute, []))
    return list(values) if values.dtype.kind in "iuf" else []


def _fields(dtype: np.dtype) -> tuple[str | None, ...]:
    return dtype.names if dtype.names and dtype.names != _COMPLEX_FIELDS else (None,)


def _numbers(stored: np.ndarray, field: str | None) -> np.ndarray:
    if stored.dtype.names == _COMPLEX_FIELDS:
        return stored["real"] + 1j * stored["imag"]
    return stored[field] if field else stored


def _column(name: str, dataset: Any, field: str | None) -> Column:
    name = f"{name}/{field}" if field else name
    empty = _numbers(np.empty(0, dataset.dtype), field)
    is_text = dataset.attrs.get("MATLAB_class", b"") in (b"char", "char")
    if empty.dtype.kind not in "biufc" or empty.ndim > 1 or is_text or dataset.size in (None, 1):
        return Column(name, None)
    if _NETCDF_DIMENSION in str(dataset.attrs.get("NAME")):
        return Column(name, None)
    if _obstacle(dataset):  # It may well be the signal, but must not keep others from being read.
        return Column(name, np.zeros(1))
    corner = tuple(slice(_HEAD_ROWS if extent == dataset.size else 2) for extent in dataset.shape)
    return Column(name, _numbers(dataset[corner], field).squeeze())


def _sample_rate(dataset: Any, datasets: dict[str, Any]) -> float | None:
    """The rate in an attribute of the dataset or a group above it, or in a dataset beside it."""
    # Gravitational-wave observatories state the interval.
    if interval := stated_rate({"rate": dataset.attrs.get("Xspacing")}):
        return 1 / interval
    beside = {
        name: other[()]
        for name, other in datasets.items()
        if other.size == 1 and other.dtype.kind in "iuf" and other.parent == dataset.parent
    }
    places = dataset.attrs, beside, dataset.parent.attrs, dataset.file.attrs
    return next(filter(None, map(stated_rate, places)), None)
