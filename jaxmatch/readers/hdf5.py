"""HDF5, which is also NetCDF-4 and MATLAB 7.3, through h5py. Datasets are read in place."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers import cache, column_choice, links, matlab, netcdf, rates
from jaxmatch.readers.column_choice import Column, choose, stated_rate
from jaxmatch.readers.netcdf import Packing
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Request, Track, naming_errors
from jaxmatch.readers.sizes import HEAD_ROWS, piece_rows
from jaxmatch.readers.views import side_by_side, signal_shape

_COMPLEX_FIELDS = ("real", "imag")


class _Choice(NamedTuple):
    """A dataset or a field of one. `alias` is the path that it was asked for by, if another."""

    path: str
    field: str | None
    alias: str = ""


def read_hdf5(request: Request) -> list[Track]:
    """Read the chosen datasets. A field of a table is named as `dataset/field`."""
    with _opened(request.path) as file:
        if _is_matlab(file):
            return _matlab_tracks(file, request)
        datasets = _datasets(file)
        chosen = _chosen(file, datasets, request)
        parts = [_samples(request, datasets, choice) for choice in chosen]
        rate, start = _timing(request, datasets[chosen[0].path], parts[0].axis, datasets)
        return [Track(side_by_side(parts), rate or _sample_rate(chosen[0], datasets), start)]


def layout_may_differ(request: Request) -> bool:
    """Always true: opening a file decodes no samples, so a closer look would save nothing."""
    return True


def values_differ(request: Request) -> bool:
    """Whether readers of revision 2 chose other datasets, or gave them other values or gaps."""
    with _opened(request.path) as file:
        datasets = _datasets(file)
        choices = _choices(datasets)
        try:
            columns = [_column(choice, datasets) for choice in choices]
            earlier = [choices[place] for place in choose(columns, request)]
        except ValueError:
            return False  # They refused the file, so no index holds it.
        if _is_matlab(file):
            chosen = _matlab_records(file, datasets, request)[0]
        else:
            chosen = [choice._replace(alias="") for choice in _chosen(file, datasets, request)]
        if chosen != earlier:
            return True
        parts = [_samples(request, datasets, choice) for choice in chosen]
    return cache.remembered(
        request,
        f"unpacked otherwise {chosen}",
        lambda: any(part.depends_on_more_than_fills() for part in parts),
    )


class Dataset(RangedArray):
    """A dataset, or a field of one, as `(n,)` or `(n, channels)`, unpacked as NetCDF has it.

    Attributes:
        axis: The stored axis along which the samples lie.
    """

    def __init__(
        self, request: Request, dataset: Any, field: str | None, datasets: dict[str, Any]
    ) -> None:
        if reason := _why_unreadable(dataset):
            raise InputError(f"dataset {dataset.name!r} {reason}")
        self._written, channels, self._is_planar = signal_shape(dataset.shape, request.as_rows)
        if request.as_rows and channels > 1 and "MATLAB_class" in dataset.attrs:
            # MATLAB stores an array's axes in reverse.
            self._written, channels, self._is_planar = channels, self._written, True
        self._path, self._name, self._field = request.path, dataset.name, field
        is_second = request.as_rows and self._is_planar
        self.axis = dataset.shape.index(self._written, int(is_second))
        self._packing = packing = Packing.of(dataset)
        self._row = (channels,) if channels > 1 else ()
        empty = _numbers(np.empty(0, dataset.dtype), field)
        length = netcdf.full_length(dataset, self.axis, datasets.values())
        if empty.dtype.kind in "iu" and empty.itemsize == 8 and packing.default_gap is not None:
            # Gaps need floats, which would round these, so see first whether there are any.
            def has_gap() -> bool:
                meant = packing.unsigned or empty.dtype
                return any(packing.default_gap in p.astype(meant) for p in self._stored_pieces())

            if not cache.remembered(request, f"default fill {self._name}", has_gap):
                self._packing = dataclasses.replace(packing, default_gap=None)
        dtype = self._packing.unpacked(empty).dtype
        dtype = np.result_type(dtype, np.float32) if length > self._written else dtype
        super().__init__((length, *self._row), dtype)

    def depends_on_more_than_fills(self) -> bool:
        """Whether a valid range, a default fill value or `_Unsigned` changes any sample."""
        plain = self._packing.as_stated_by_fills()
        return plain != self._packing and not all(
            np.array_equal(plain.unpacked(piece), self._packing.unpacked(piece), equal_nan=True)
            for piece in self._stored_pieces()
        )

    def _read(self, start: int, stop: int) -> np.ndarray:
        values = self._packing.unpacked(self._stored(start, stop)).astype(self.dtype, copy=False)
        if unwritten := stop - start - len(values):
            values = np.concatenate([values, np.full((unwritten, *self._row), np.nan, self.dtype)])
        return values

    def _stored_pieces(self) -> Iterator[np.ndarray]:
        step = piece_rows(self._row)
        return (self._stored(start, start + step) for start in range(0, self._written, step))

    def _stored(self, start: int, stop: int) -> np.ndarray:
        """The numbers in the file, as `(n,)` or `(n, channels)`, as far as they were written."""
        count = max(min(stop, self._written) - start, 0)
        with naming_errors(self._path), _opened(self._path) as file:
            stored = file[self._name][(slice(None),) * self.axis + (slice(start, stop),)]
            values = _numbers(stored, self._field)
            if values.size != count * math.prod(self._row):
                raise InputError(f"dataset {self._name!r} has changed since it was opened")
        values = values.reshape(*self._row, count).T if self._is_planar else values
        return values.reshape(count, *self._row)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = require("h5py", "hdf5")
    try:
        with h5py.File(path, "r") as file:
            yield file
    # h5py maps the library's failures to all of these.
    except (OSError, KeyError, RuntimeError, TypeError, UnicodeError) as error:
        raise InputError(f"cannot be read as HDF5 ({error})") from error


def _datasets(file: Any) -> dict[str, Any]:
    """Each dataset, once, by its path. `visititems` follows no link to another file."""
    found = {}

    def note(name: str | bytes, item: Any) -> None:
        if isinstance(name, str) and hasattr(item, "shape") and not name.startswith("#refs#"):
            found[name] = item

    file.visititems(note)
    return found


def _choices(datasets: dict[str, Any]) -> list[_Choice]:
    return [_Choice(path, field) for path in datasets for field in _fields(datasets[path].dtype)]


def _samples(request: Request, datasets: dict[str, Any], choice: _Choice) -> Dataset:
    return Dataset(request, datasets[choice.path], choice.field, datasets)


def _chosen(file: Any, datasets: dict[str, Any], request: Request) -> list[_Choice]:
    choices, coordinates = _choices(datasets), netcdf.coordinates(datasets)
    columns = [_column(c, datasets)._replace(is_auxiliary=c.path in coordinates) for c in choices]
    asked = column_choice.asked_for(columns, request)
    linked = [_linked(file, datasets, columns, wanted) for wanted in asked]
    if any(linked):
        numbers = [choices.index(link._replace(alias="")) + 1 if link else 0 for link in linked]
        wanted = tuple(number or name for number, name in zip(numbers, asked, strict=True))
        request = dataclasses.replace(request, columns=wanted)
    chosen = [choices[place] for place in choose(columns, request, "dataset")]
    if linked and linked[0] and linked[0].path == chosen[0].path:
        chosen[0] = linked[0]
    return chosen


def _linked(
    file: Any, datasets: dict[str, Any], columns: list[Column], wanted: str | int
) -> _Choice | None:
    """The dataset that a name reaches through links. None if no link is needed, or none fits."""
    name = str(wanted).strip("/")
    if name.isdecimal() or any(column.name == name for column in columns):
        return None
    table, _, last = name.rpartition("/")
    for alias, field in (name, None), (table, last):
        item = links.followed(file, alias)
        for path, dataset in datasets.items() if item is not None else ():
            if dataset == item and field in _fields(dataset.dtype):
                return _Choice(path, field, alias)
    if column_choice.place_of(columns, wanted) is not None:
        return None
    others = [
        _Choice(path, field, alias)
        for alias, path in links.aliases(file, datasets).items()
        for field in _fields(datasets[path].dtype)
    ]
    names = [Column(_field_path(other.alias, other.field), None) for other in others]
    # An ending that fits several datasets' own names must not be settled by a link.
    place = column_choice.place_of([*names, *columns], wanted)
    return None if place is None else others[place]


def _is_matlab(file: Any) -> bool:
    return any("MATLAB_class" in item.attrs for _, item in links.members(file))


def _matlab_tracks(file: Any, request: Request) -> list[Track]:
    datasets = _datasets(file)
    records = _matlab_records(file, datasets, request)
    arrays = {
        path: item
        for path, item in datasets.items()
        if item.dtype.kind in "biufcV" and item.size and _is_matlab_array(item)
        if netcdf.text_of(item, "MATLAB_class") != "char" and not _why_unreadable(item)
    }
    stated = matlab.StructRates(arrays)
    return [
        Track(
            side_by_side([_samples(request, datasets, choice) for choice in record]),
            stated.of([choice.path for choice in record])
            or stated_rate(datasets[record[0].path].attrs),
            name=f"{request.name}#{record[0].path}" if len(records) > 1 else "",
        )
        for record in records
    ]


def _matlab_records(file: Any, datasets: dict[str, Any], request: Request) -> list[list[_Choice]]:
    """The channels of each record. `datasets` gains those in cell arrays and struct arrays."""
    seen: set[Any] = set()
    for path, dataset in list(datasets.items()):
        if not path.startswith("#subsystem#"):
            datasets.update(_elements(path, dataset, seen))
    if any("MATLAB_object_decode" in dataset.attrs for dataset in datasets.values()):
        request.warn(matlab.OBJECTS_UNREAD)
    sparse = (path for path, item in datasets.items() if "MATLAB_sparse" in item.parent.attrs)
    for name in dict.fromkeys(path.rpartition("/")[0] for path in sparse):
        request.warn(matlab.sparse_unread(name))
    choices = _choices(datasets)
    columns = [
        _column(choice, datasets)
        if _is_matlab_array(datasets[choice.path])
        else Column(choice.path, None)
        for choice in choices
    ]
    records = matlab.chosen_records(columns, request, "dataset")
    return [[choices[place] for place in record] for record in records]


def _elements(path: str, item: Any, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Yield the datasets at a path and below it. MATLAB keeps elements elsewhere, by reference."""
    is_group = hasattr(item, "keys")
    if not is_group:
        yield path, item
    if item in seen or not (is_group or require("h5py", "hdf5").check_ref_dtype(item.dtype)):
        return
    seen.add(item)
    if is_group:
        for name, member in links.members(item):
            yield from _elements(f"{path}/{name}", member, seen)
        return
    # A cell array has a class. The references of one field of a struct array have none.
    array, _, field = (path, "", "") if "MATLAB_class" in item.attrs else path.rpartition("/")
    for number, reference in enumerate(np.ravel(item[()]), 1):
        if reference:
            name = _field_path(f"{array}/{number}", field)
            yield from _elements(name, item.file[reference], seen)


def _is_matlab_array(dataset: Any) -> bool:
    """Whether its numbers are samples, and not an empty array's shape or an object's handle."""
    is_marked = any(mark in dataset.attrs for mark in ("MATLAB_empty", "MATLAB_object_decode"))
    return not is_marked and "MATLAB_sparse" not in dataset.parent.attrs


def _why_unreadable(dataset: Any) -> str | None:
    """A phrase to follow the dataset's name, or None if it can be read."""
    # HDF5 gives zeros for a source file that is missing, and an index would not see one change.
    sources = dataset.virtual_sources() if dataset.is_virtual else []
    if dataset.external or any(source.file_name != "." for source in sources):
        return "has its samples in other files: search those, or copy the samples into this one"
    layout = dataset.id.get_create_plist()
    for code, *_ in map(layout.get_filter, range(layout.get_nfilters())):
        if not require("h5py", "hdf5").h5z.filter_avail(code):
            return f"needs HDF5 filter {code}: set HDF5_PLUGIN_PATH to a folder with its plugin"
    return None


def _fields(dtype: np.dtype) -> tuple[str | None, ...]:
    return dtype.names if dtype.names and dtype.names != _COMPLEX_FIELDS else (None,)


def _field_path(path: str, field: str | None) -> str:
    return f"{path}/{field}" if field else path


def _numbers(stored: np.ndarray, field: str | None) -> np.ndarray:
    if stored.dtype.names == _COMPLEX_FIELDS:
        return stored["real"] + 1j * stored["imag"]
    return stored[field] if field else stored


def _column(choice: _Choice, datasets: dict[str, Any]) -> Column:
    dataset, field = datasets[choice.path], choice.field
    name = _field_path(choice.path, field)
    empty = _numbers(np.empty(0, dataset.dtype), field)
    is_text = netcdf.text_of(dataset, "MATLAB_class") == "char"
    if empty.dtype.kind not in "biufc" or empty.ndim > 1 or is_text or dataset.size in (None, 1):
        return Column(name, None)
    if netcdf.is_bare_dimension(dataset):
        return Column(name, None)
    if _why_unreadable(dataset):
        # It may be the signal, so it stays a candidate. It fails only if it is chosen.
        return Column(name, np.zeros(1))
    corner = tuple(slice(HEAD_ROWS if extent == dataset.size else 2) for extent in dataset.shape)
    return Column(name, _numbers(dataset[corner], field).squeeze())


def _timing(
    request: Request, dataset: Any, axis: int, datasets: dict[str, Any]
) -> tuple[float | None, int | None]:
    """The rate and start that a time coordinate gives."""
    times = netcdf.time_coordinate(dataset, axis, datasets)
    if times is None or _why_unreadable(times):
        return None, None
    try:
        return netcdf.timing(times)
    except ImportError as error:
        request.warn(f"its times are not read, as {error}")
        return None, None


def _sample_rate(choice: _Choice, datasets: dict[str, Any]) -> float | None:
    """The rate in an attribute of the dataset or a group above it, or in a dataset beside it."""
    dataset = datasets[choice.path]
    # Gravitational-wave observatories state the interval.
    if (interval := column_choice.positive_number(dataset.attrs.get("Xspacing"))) is not None:
        return rates.rate_of_interval(interval)
    places = [dataset.attrs]
    for path in filter(None, (choice.alias, choice.path)):
        group = links.followed(dataset.file, path.rpartition("/")[0])
        beside = {
            name: other[()]
            for name, other in links.members(group)
            if column_choice.is_rate_name(name) and getattr(other, "size", 0) == 1
            if not _why_unreadable(other)
        }
        places += [beside, group.attrs]
    return next(filter(None, map(stated_rate, [*places, dataset.file.attrs])), None)
