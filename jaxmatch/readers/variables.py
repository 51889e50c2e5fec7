"""Files of named arrays that are unpacked to be read: `.npz`, and MATLAB's up to version 7."""

import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmatch.readers.choosing import Column, choose, stated_rate
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.raw import npy_header
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.spool import spooled
from jaxmatch.readers.views import shaped, side_by_side, signal_shape

_HEAD_VALUES, _PIECE_VALUES = 1000, 1 << 20
_OBJECTS = "__function_workspace__"
"""SciPy's name for the bytes in which MATLAB keeps its objects. They look like a signal."""


def read_npz(request: Request) -> list[Track]:
    """Read the chosen arrays a piece at a time, where `numpy.load` would hold each whole."""
    try:
        with zipfile.ZipFile(request.path) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            heads = {name.removesuffix(".npy"): _head(archive, name) for name in members}
            places = choose([_column(*item) for item in heads.items()], request, "array")
            data = side_by_side([_member(archive, members[place], request) for place in places])
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError),
        *(SyntaxError, tokenize.TokenError),
    ) as error:
        raise ValueError(f"not a whole .npz file ({error})") from error
    return [Track(data, stated_rate(heads))]


def read_mat(request: Request) -> list[Track]:
    """Read the chosen variables. A field of a struct is named as `variable/field`."""
    import scipy.io

    shapes = _through_scipy(_shapes, request)
    if shapes.pop(_OBJECTS, None):
        request.warn("objects such as tables are not read: save any samples in them as an array")
    request.check_size(sum(map(math.prod, shapes.values())))
    loaded = _through_scipy(scipy.io.loadmat, request, simplify_cells=True, variable_names=shapes)
    arrays = dict(_flattened({name: loaded.get(name) for name in shapes}))
    places = choose([_column(*item) for item in arrays.items()], request, "variable")
    chosen = [list(arrays.values())[place] for place in places]
    data = side_by_side([_spooled_array(values, request) for values in chosen])
    return [Track(data, stated_rate(arrays))]


def _column(name: str, values: np.ndarray) -> Column:
    is_signal = values.dtype.kind in "biufc" and values.size != 1
    return Column(name, values[:_HEAD_VALUES] if is_signal else None)


def _head(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        dtype = npy_header(member)[2]
        if dtype.kind not in "biufc":
            return np.empty(0, object)
        return np.frombuffer(member.read(_HEAD_VALUES * dtype.itemsize), dtype)


def _member(archive: zipfile.ZipFile, name: str, request: Request) -> RangedArray:
    with archive.open(name) as member:
        shape, is_fortran, dtype = npy_header(member)
        signal_shape(shape)
        request.check_size(math.prod(shape))
        chunks = iter(lambda: member.read(_PIECE_VALUES * dtype.itemsize), b"")
        flat = spooled((np.frombuffer(chunk, dtype) for chunk in chunks), dtype, (), request)
    if len(flat) != math.prod(shape):
        raise EOFError(f"{name} holds {len(flat):,} values, but its shape is {shape}")
    return shaped(flat, shape, is_fortran)


def _shapes(file: Any) -> dict[str, tuple[int, ...]]:
    """The shape of each variable of a MATLAB file that has one."""
    from scipy.io import matlab

    try:
        listed = matlab.whosmat(file)
    except TypeError:  # It trips over an object such as a datetime, which SciPy names "None".
        parts = (part for name, part in matlab.varmats_from_mat(file) if name != "None")
        listed = [variable for part in parts for variable in matlab.whosmat(part)]
    return {name: shape for name, shape, _ in listed}


def _through_scipy(function: Any, request: Request, **options: Any) -> Any:
    try:
        with request.path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("error", "Unreadable variable")
            return function(file, **options)
    # On a damaged file SciPy raises whatever its parser runs into, of a dozen types.
    except Exception as error:
        raise ValueError(f"not a whole MATLAB file ({error})") from error


def _flattened(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}/")
        else:
            yield prefix + name, np.asarray(None if isinstance(value, list) else value)


def _spooled_array(values: np.ndarray, request: Request) -> RangedArray:
    flat = values.ravel("F")
    pieces = (flat[start : start + _PIECE_VALUES] for start in range(0, len(flat), _PIECE_VALUES))
    return shaped(spooled(pieces, values.dtype, (), request), values.shape, is_fortran=True)
