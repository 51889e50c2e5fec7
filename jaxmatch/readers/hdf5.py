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
    """A dataset, or a field of one, as `(n,)` or `(n, channels)`. Its fill value is a gap."""

    def __init__(self, path: Path, dataset: Any, field: str | None) -> None:
        length, channels, self._is_planar = signal_shape(dataset.shape)
        self._path, self._name, self._field = path, dataset.name, field
        self._axis = dataset.shape.index(length)
        self._fill = dataset.attrs.get("_FillValue")
        dtype = _numbers(np.empty(0, dataset.dtype), field).dtype.newbyteorder("=")
        dtype = dtype if self._fill is None else np.result_type(dtype, np.float32)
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
        if self._fill is not None:
            values = np.where(values == self._fill, np.nan, values)
        return values.astype(self.dtype, copy=False)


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
