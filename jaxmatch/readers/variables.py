"""Read files of named arrays that must be unpacked: `.npz`, and MATLAB's up to version 7.

The chosen arrays are copied to a spool (a temporary file), and read by range from there. An
"element" is one member of a MATLAB cell array or struct array; `matlab` says how they are named.
"""

import contextlib
import lzma
import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.readers import matlab
from jaxmatch.readers.column_choice import Column, choose, is_rate_name, stated_rate
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.raw import npy_header
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.sizes import HEAD_ROWS, PIECE_ROWS
from jaxmatch.readers.spool import spooled
from jaxmatch.readers.views import shaped, side_by_side, signal_shape

_CONTAINER_CLASSES = ("struct", "cell", "object")
"""The MATLAB classes that hold other arrays."""
_OBJECTS_VARIABLE = "__function_workspace__"
"""SciPy's name for the bytes in which MATLAB keeps its objects. They look like a signal."""


def read_npz(request: Request) -> list[Track]:
    """Read the chosen arrays a piece at a time, where `numpy.load` would hold each whole."""
    try:
        with zipfile.ZipFile(request.path) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            heads = {name.removesuffix(".npy"): _first_values(archive, name) for name in members}
            places = choose([_column(*item) for item in heads.items()], request, "array")
            data = side_by_side(
                [_spooled_member(archive, members[place], request) for place in places]
            )
    except (
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        EOFError,
        RuntimeError,
        # NumPy raises these for a damaged header.
        SyntaxError,
        TypeError,
        tokenize.TokenError,
    ) as error:
        raise InputError(f"not a whole .npz file ({error})") from error
    return [Track(data, stated_rate(heads))]


def read_mat(request: Request) -> list[Track]:
    """Read the chosen variables, fields or elements, each with its own struct's rate."""
    arrays = _mat_arrays(request)
    names = list(arrays)
    columns = [_column(name, values) for name, values in arrays.items()]
    records = [
        [names[place] for place in places]
        for places in matlab.chosen_records(columns, request, "variable")
    ]
    rates = matlab.StructRates({n: a for n, a in arrays.items() if a.dtype.kind in "biufc"})
    return [
        Track(
            side_by_side([_spooled_array(arrays[name], request) for name in record]),
            rates.of(record),
            name=f"{request.name}#{record[0]}" if len(records) > 1 else "",
        )
        for record in records
    ]


def layout_may_differ(request: Request) -> bool:
    """Return whether revision 2 of the readers may have given this file other records or rates.

    That revision took any struct's rate, did not round it, and did not look into elements.
    """
    if zipfile.is_zipfile(request.path):
        with zipfile.ZipFile(request.path) as archive:
            return any(is_rate_name(name.removesuffix(".npy")) for name in archive.namelist())
    listed = _through_scipy(_list_variables, request)
    return any(is_rate_name(name) or class_ in _CONTAINER_CLASSES for name, _, class_ in listed)


def values_differ(request: Request) -> bool:
    """Return whether revision 2 of the readers, which saw no elements, chose other arrays."""
    if zipfile.is_zipfile(request.path):
        return False
    if not any(
        class_ in _CONTAINER_CLASSES for _, _, class_ in _through_scipy(_list_variables, request)
    ):
        return False
    columns = [_column(*item) for item in _mat_arrays(request).items()]
    try:
        earlier = choose([c for c in columns if not matlab.is_element(c.name)], request)
    except ValueError:
        return False  # That revision refused the file, so no index holds it.
    return matlab.chosen_records(columns, request, "variable") != [earlier]


def _mat_arrays(request: Request) -> dict[str, np.ndarray]:
    """Load every array, by its path. Elements come last, to shift no variable's number."""
    import scipy.io
    import scipy.sparse

    shapes = {name: shape for name, shape, _ in _through_scipy(_list_variables, request)}
    if shapes.pop(_OBJECTS_VARIABLE, None):
        request.warn(matlab.OBJECTS_UNREAD)
    request.check_size(sum(map(math.prod, shapes.values())))
    loaded = _through_scipy(scipy.io.loadmat, request, simplify_cells=True, variable_names=shapes)
    found = [item for name in shapes for item in _flattened(name, loaded.get(name))]
    for name, value in found:
        if scipy.sparse.issparse(value):
            request.warn(matlab.sparse_unread(name))
    found.sort(key=lambda item: matlab.is_element(item[0]))
    return {name: np.asarray(value) for name, value in found}


def _column(name: str, values: np.ndarray) -> Column:
    """Describe an array for `choose`, with its first values if it may be a signal."""
    is_signal = values.dtype.kind in "biufc" and values.size != 1
    return Column(name, values[:HEAD_ROWS] if is_signal else None)


def _first_values(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Return the first values of an archive's `.npy` member, or none if it holds no numbers."""
    with archive.open(name) as member:
        _, _, dtype = npy_header(member)
        if dtype.kind not in "biufc":
            return np.empty(0, object)
        return np.frombuffer(member.read(HEAD_ROWS * dtype.itemsize), dtype)


def _spooled_member(archive: zipfile.ZipFile, name: str, request: Request) -> RangedArray:
    """Unpack an archive's `.npy` member into a spool, as `(n,)` or `(n, channels)`."""
    with archive.open(name) as member:
        shape, is_fortran, dtype = npy_header(member)
        signal_shape(shape, request.as_rows)  # Refuses a bad shape before anything is unpacked.
        request.check_size(math.prod(shape))
        chunks = iter(lambda: member.read(PIECE_ROWS * dtype.itemsize), b"")
        flat = spooled((np.frombuffer(chunk, dtype) for chunk in chunks), dtype, (), request)
    if len(flat) != math.prod(shape):
        raise EOFError(f"{name} holds {len(flat):,} values, but its shape is {shape}")
    return shaped(flat, shape, is_fortran, request.as_rows)


def _list_variables(file: Any) -> list[tuple[str, tuple[int, ...], str]]:
    """Return the name, shape and class of each variable of a MATLAB file that has a shape."""
    from scipy.io.matlab import whosmat

    try:
        from scipy.io.matlab import varmats_from_mat
    except ImportError:  # SciPy 1.14 has the same function, but does not export it.
        from scipy.io.matlab._mio5 import varmats_from_mat

    try:
        return whosmat(file)
    except TypeError:  # It trips over an object such as a datetime, whose header has no shape.
        listed = []
        for _, part in varmats_from_mat(file):
            with contextlib.suppress(TypeError):
                listed += whosmat(part)
        return listed


def _through_scipy(function: Any, request: Request, **options: Any) -> Any:
    """Call a SciPy `function` on the open file, and turn any failure into an `InputError`."""
    try:
        with request.path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("error", "Unreadable variable")
            # Sparse variables are not read, so their class does not matter.
            warnings.filterwarnings("ignore", "The default value for `spmatrix`")
            return function(file, **options)
    # On a damaged file SciPy raises whatever its parser runs into, of a dozen types.
    except Exception as error:
        raise InputError(f"not a whole MATLAB file ({error})") from error


def _flattened(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield `(path, value)` for all that is within `value`. An array of elements has value None."""
    # SciPy simplifies only some structs to dictionaries.
    if hasattr(value, "_fieldnames"):
        value = {field: getattr(value, field) for field in value._fieldnames}
    if isinstance(value, dict):
        for field, member in value.items():
            yield from _flattened(f"{path}/{field}", member)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        yield path, None
        elements = value if isinstance(value, list) else value.ravel("F")
        for number, element in enumerate(elements, 1):
            yield from _flattened(f"{path}/{number}", element)
    else:
        yield path, value


def _spooled_array(values: np.ndarray, request: Request) -> RangedArray:
    """Copy a MATLAB array into a spool, as `(n,)` or `(n, channels)`."""
    flat = values.ravel("F")
    pieces = (flat[start : start + PIECE_ROWS] for start in range(0, len(flat), PIECE_ROWS))
    return shaped(spooled(pieces, values.dtype, (), request), values.shape, True, request.as_rows)
