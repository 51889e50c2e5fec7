"""Read HDF5, which is also NetCDF-4 and MATLAB 7.3, through h5py. Datasets are read in place.

Every dataset, and every field of a compound one, is offered to `column_choice` as a column, which
picks those that were asked for or else the likely signal. `netcdf` says how stored numbers become
values, with NaN for a gap, and what their times are. `matlab` has the rules for MATLAB's structs
and cells, and `links` finds the other names that a dataset has.
"""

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
    """Return True, so that an older index's lengths and times are always compared with today's.

    Opening a file decodes no samples, so a closer look would save nothing.
    """
    return True


def values_differ(request: Request) -> bool:
    """Return whether revision 2 of the readers chose other datasets, or gave other values."""
    with _opened(request.path) as file:
        datasets = _datasets(file)
        choices = _choices(datasets)
        try:
            columns = [_column(choice, datasets) for choice in choices]
            earlier = [choices[place] for place in choose(columns, request)]
        except ValueError:
            return False  # That revision refused the file, so no index holds it.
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
        self._path = request.path
        self._name = dataset.name
        self._field = field
        # "Planar" means that the channels' axis is stored before the samples'.
        self._stored_length, channels, self._is_planar = signal_shape(
            dataset.shape, request.as_rows
        )
        if request.as_rows and channels > 1 and "MATLAB_class" in dataset.attrs:
            # MATLAB stores an array's axes in reverse.
            self._stored_length, channels = channels, self._stored_length
            self._is_planar = True
        first_possible_axis = 1 if request.as_rows and self._is_planar else 0
        self.axis = dataset.shape.index(self._stored_length, first_possible_axis)
        self._row_shape = (channels,) if channels > 1 else ()

        self._packing = Packing.of(dataset)
        empty = _numbers(np.empty(0, dataset.dtype), field)
        # NetCDF counts the samples that were never written, up to the dimension's length, as gaps.
        length = netcdf.full_length(dataset, self.axis, datasets.values())
        if empty.dtype.kind in "iu" and empty.itemsize == 8:
            self._drop_unused_default_gap(request, empty.dtype)
        dtype = self._packing.unpacked(empty).dtype
        if length > self._stored_length:
            dtype = np.result_type(dtype, np.float32)
        super().__init__((length, *self._row_shape), dtype)

    def _drop_unused_default_gap(self, request: Request, stored_dtype: np.dtype) -> None:
        """Stop treating the default fill value as a gap, if no sample has it.

        Gaps need floats, which would round 64-bit integers.
        """
        packing = self._packing
        if packing.default_gap is None:
            return

        def has_gap() -> bool:
            dtype = packing.unsigned or stored_dtype
            pieces = self._stored_pieces()
            return any(packing.default_gap in piece.astype(dtype) for piece in pieces)

        if not cache.remembered(request, f"default fill {self._name}", has_gap):
            self._packing = dataclasses.replace(packing, default_gap=None)

    def depends_on_more_than_fills(self) -> bool:
        """Return whether a valid range, a default fill value or `_Unsigned` changes any sample."""
        plain = self._packing.as_stated_by_fills()
        return plain != self._packing and not all(
            np.array_equal(plain.unpacked(piece), self._packing.unpacked(piece), equal_nan=True)
            for piece in self._stored_pieces()
        )

    def _read(self, start: int, stop: int) -> np.ndarray:
        values = self._packing.unpacked(self._stored(start, stop)).astype(self.dtype, copy=False)
        if unwritten := stop - start - len(values):
            values = np.concatenate(
                [values, np.full((unwritten, *self._row_shape), np.nan, self.dtype)]
            )
        return values

    def _stored_pieces(self) -> Iterator[np.ndarray]:
        """Return an iterator over all the stored numbers, a piece at a time."""
        step = piece_rows(self._row_shape)
        return (self._stored(start, start + step) for start in range(0, self._stored_length, step))

    def _stored(self, start: int, stop: int) -> np.ndarray:
        """Read the stored numbers of a range, as far as they go, as `(n,)` or `(n, channels)`."""
        count = max(min(stop, self._stored_length) - start, 0)
        with naming_errors(self._path), _opened(self._path) as file:
            index = (slice(None),) * self.axis + (slice(start, stop),)
            values = _numbers(file[self._name][index], self._field)
            if values.size != count * math.prod(self._row_shape):
                raise InputError(f"dataset {self._name!r} has changed since it was opened")
        if self._is_planar:
            values = values.reshape(*self._row_shape, count).T
        return values.reshape(count, *self._row_shape)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a file with h5py, and turn any failure while it is open into an `InputError`."""
    h5py = require("h5py", "hdf5")
    try:
        with h5py.File(path, "r") as file:
            yield file
    # h5py maps the library's failures to all of these.
    except (OSError, KeyError, RuntimeError, TypeError, UnicodeError) as error:
        raise InputError(f"cannot be read as HDF5 ({error})") from error


def _datasets(file: Any) -> dict[str, Any]:
    """Return each dataset once, by its path. `visititems` follows no link to another file."""
    found = {}

    def note(name: str | bytes, item: Any) -> None:
        if isinstance(name, str) and hasattr(item, "shape") and not name.startswith("#refs#"):
            found[name] = item

    file.visititems(note)
    return found


def _choices(datasets: dict[str, Any]) -> list[_Choice]:
    """Return all that could be chosen: each plain dataset, and each field of a compound one."""
    return [_Choice(path, field) for path in datasets for field in _fields(datasets[path].dtype)]


def _samples(request: Request, datasets: dict[str, Any], choice: _Choice) -> Dataset:
    return Dataset(request, datasets[choice.path], choice.field, datasets)


def _chosen(file: Any, datasets: dict[str, Any], request: Request) -> list[_Choice]:
    """Return the datasets that the request names, perhaps through links, or else the signal."""
    choices = _choices(datasets)
    coordinates = netcdf.coordinates(datasets)
    columns = [_column(c, datasets)._replace(is_auxiliary=c.path in coordinates) for c in choices]
    asked = column_choice.requested_columns(columns, request)
    linked = [_linked(file, datasets, columns, wanted) for wanted in asked]
    if any(linked):
        # `choose` knows no links, so each linked dataset is asked for by its number from 1.
        resolved = tuple(
            choices.index(link._replace(alias="")) + 1 if link else name
            for link, name in zip(linked, asked, strict=True)
        )
        request = dataclasses.replace(request, columns=resolved)
    chosen = [choices[place] for place in choose(columns, request, "dataset")]
    # The first keeps its alias, since the sample rate may be stated beside the link.
    if linked and linked[0] and linked[0].path == chosen[0].path:
        chosen[0] = linked[0]
    return chosen


def _linked(
    file: Any, datasets: dict[str, Any], columns: list[Column], wanted: str | int
) -> _Choice | None:
    """Return the dataset that a name reaches through links, or None if it needs or has none."""
    name = str(wanted).strip("/")
    if name.isdecimal() or any(column.name == name for column in columns):
        return None
    # The name may be the whole path of a dataset, or of a compound one followed by a field.
    table, _, last = name.rpartition("/")
    for alias, field in (name, None), (table, last):
        item = links.followed(file, alias)
        if item is None:
            continue
        for path, dataset in datasets.items():
            if dataset == item and field in _fields(dataset.dtype):
                return _Choice(path, field, alias)
    if column_choice.place_of(columns, wanted) is not None:
        return None
    # Failing that, it may be the end of a path through a link.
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
    """Read the chosen arrays of a MATLAB 7.3 file, each with its own struct's rate."""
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
    """Return the chosen channels of each record, and warn of objects and sparse arrays.

    The datasets within cell arrays and struct arrays are added to `datasets`.
    """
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
    """Yield each dataset at or below `item` with its path, following MATLAB's references.

    MATLAB stores the elements of cell arrays and struct arrays elsewhere, and refers to them.
    `seen` collects the containers that have been entered, so that a loop of references ends.
    """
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
    if "MATLAB_class" in item.attrs:
        array, field = path, ""
    else:
        array, _, field = path.rpartition("/")
    for number, reference in enumerate(np.ravel(item[()]), 1):
        if reference:
            name = _field_path(f"{array}/{number}", field)
            yield from _elements(name, item.file[reference], seen)


def _is_matlab_array(dataset: Any) -> bool:
    """Return whether a dataset holds samples, not an empty array's shape or a handle."""
    is_marked = any(mark in dataset.attrs for mark in ("MATLAB_empty", "MATLAB_object_decode"))
    return not is_marked and "MATLAB_sparse" not in dataset.parent.attrs


def _why_unreadable(dataset: Any) -> str | None:
    """Return why a dataset cannot be read, as a phrase to follow its name, or else None."""
    # HDF5 gives zeros for a source file that is missing, and an index would not see one change.
    sources = dataset.virtual_sources() if dataset.is_virtual else []
    if dataset.external or any(source.file_name != "." for source in sources):
        return "has its samples in other files: search those, or copy the samples into this one"
    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not require("h5py", "hdf5").h5z.filter_avail(code):
            return f"needs HDF5 filter {code}: set HDF5_PLUGIN_PATH to a folder with its plugin"
    return None


def _fields(dtype: np.dtype) -> tuple[str | None, ...]:
    """Return the fields of a compound dtype, or `(None,)` for plain or complex numbers."""
    return dtype.names if dtype.names and dtype.names != _COMPLEX_FIELDS else (None,)


def _field_path(path: str, field: str | None) -> str:
    return f"{path}/{field}" if field else path


def _numbers(stored: np.ndarray, field: str | None) -> np.ndarray:
    """Return a field of stored values, or all of them, with any complex pairs combined."""
    if stored.dtype.names == _COMPLEX_FIELDS:
        return stored["real"] + 1j * stored["imag"]
    return stored[field] if field else stored


def _column(choice: _Choice, datasets: dict[str, Any]) -> Column:
    """Describe a dataset or a field for `choose`, with its first values if it may be a signal."""
    dataset = datasets[choice.path]
    field = choice.field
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
    # Of a matrix, two values along each axis are enough to show that it is one.
    corner = tuple(slice(HEAD_ROWS if extent == dataset.size else 2) for extent in dataset.shape)
    return Column(name, _numbers(dataset[corner], field).squeeze())


def _timing(
    request: Request, dataset: Any, axis: int, datasets: dict[str, Any]
) -> tuple[float | None, int | None]:
    """Return the rate in Hz and the start in nanoseconds that a time coordinate gives, if any."""
    times = netcdf.time_coordinate(dataset, axis, datasets)
    if times is None or _why_unreadable(times):
        return None, None
    try:
        return netcdf.timing(times)
    except ImportError as error:
        request.warn(f"its times are not read, as {error}")
        return None, None


def _sample_rate(choice: _Choice, datasets: dict[str, Any]) -> float | None:
    """Return the rate stated in the dataset's attributes, beside it, or in a group above it."""
    dataset = datasets[choice.path]
    # Gravitational-wave observatories state the interval.
    if (interval := column_choice.positive_number(dataset.attrs.get("Xspacing"))) is not None:
        return rates.rate_of_interval(interval)
    scopes = [dataset.attrs]
    for path in filter(None, (choice.alias, choice.path)):
        group = links.followed(dataset.file, path.rpartition("/")[0])
        beside = {
            name: other[()]
            for name, other in links.members(group)
            if column_choice.is_rate_name(name) and getattr(other, "size", 0) == 1
            if not _why_unreadable(other)
        }
        scopes += [beside, group.attrs]
    return next(filter(None, map(stated_rate, [*scopes, dataset.file.attrs])), None)
