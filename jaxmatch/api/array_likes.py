"""Convert the caller's in-memory data to a form that the rest of the package can read.

That form is a "sliceable": any object with `len` and a numeric `dtype`, whose slices are arrays. It
lets large or lazy data be read a part at a time. `as_sliceable` makes one from text, bytes, lists,
masked arrays, the arrays of other libraries, pandas objects and ObsPy seismic traces. Optional
libraries are recognised by their objects' attributes, so they need not be installed.
"""

import contextlib
import sys
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch import forks
from jaxmatch.data.content import Content
from jaxmatch.data.sources import DeviceArray, read
from jaxmatch.data.text import Text
from jaxmatch.errors import DeletedArrayError, InputError, InputTypeError
from jaxmatch.notices import listed
from jaxmatch.readers.column_choice import Column, choose
from jaxmatch.readers.ranged import RangedArray
from jaxmatch.readers.request import Request

NAMING_FILES = "name files with pathlib.Path, or use Index.from_files"
_SEVERAL_ARRAYS_HINT = (
    'give several records as a dict by name, such as {"a": first, "b": second}, and several '
    "queries to Index.search_many"
)
_MAX_FRACTION_CHECK_LENGTH = 2**24
"""The most samples that `has_fractions` reads: all of a query of the longest `query_length`."""


class _Gapped(RangedArray):
    """A masked array that is read as floats, with NaN where it is masked."""

    def __init__(self, masked: np.ma.MaskedArray) -> None:
        super().__init__(masked.shape, np.result_type(masked.dtype, np.float32))
        self._masked = masked

    def _read(self, start: int, stop: int) -> np.ndarray:
        return np.ma.filled(self._masked[start:stop].astype(self.dtype), np.nan)


def _with_gaps(masked: np.ma.MaskedArray) -> Any:
    """Return a sliceable of a masked array, in which the masked values are marked as missing.

    The mark is NaN, unless the array has integers too large for float64 to hold exactly. Then it is
    an integer that does not occur in the array.
    """
    if masked.dtype.kind not in "iu" or masked.itemsize < 8 or not masked.count():
        return _Gapped(masked)
    if max(int(masked.max()), -int(masked.min())) < 2**53:
        return _Gapped(masked)
    # A value next to the others is no outlier in a signal. In an array, it wraps round on overflow.
    unused = np.array([masked.max()], masked.dtype)
    while (masked == unused).any():
        unused += 1
    return masked.filled(unused[0])


class _Sliced(RangedArray):
    """Wraps an array that has no `len`, such as zarr's, or whose slices need casting to `dtype`."""

    def __init__(self, array: Any, dtype: np.dtype) -> None:
        super().__init__(tuple(array.shape), dtype)
        self._array = array
        self.is_thread_safe = isinstance(array, np.ndarray)

    def _read(self, start: int, stop: int) -> np.ndarray:
        return np.asarray(self._array[start:stop]).astype(self.dtype, copy=False)


def is_trace(data: Any) -> bool:
    """Return whether `data` is an ObsPy trace: one channel of samples, with its timing."""
    return hasattr(getattr(data, "stats", None), "sampling_rate")


def _is_obspy_stream(data: Any) -> bool:
    """Return whether `data` is an ObsPy stream, which is a collection of traces."""
    return hasattr(data, "traces") and hasattr(data, "merge")


def single_trace(data: Any) -> Any:
    """Return an ObsPy stream's one channel as a trace, merged across gaps. Other data is kept."""
    if not _is_obspy_stream(data):
        return data
    traces = unwrapped(data, ())
    if not traces:
        raise InputError("the ObsPy stream is empty")
    if len(traces) > 1:
        raise InputError(
            f"the ObsPy stream holds {len(traces)} channels ({listed([*traces])}), but one is "
            "needed here: choose it with stream.select, or search for each with search_many"
        )
    return next(iter(traces.values()))


def without_empty_columns(data: Any) -> Any:
    """Return a DataFrame without the columns that hold no value at all. Other data is kept.

    A vector with a missing number is a gap, so one empty column would make a gap of every row.
    """
    if not _is_dataframe(data):
        return data
    is_filled = data.notna().any().to_numpy()
    return data.iloc[:, is_filled] if is_filled.any() and not is_filled.all() else data


def _is_dataframe(data: Any) -> bool:
    """Return whether `data` is a pandas DataFrame."""
    return hasattr(data, "iloc") and hasattr(data, "columns")


def unwrapped(data: Any, columns: tuple[str | int, ...]) -> Any:
    """Take the data out of an ObsPy stream or a DataFrame. Other data is returned as it is.

    A stream gives a dict of its traces by id, each merged across its gaps. A DataFrame gives the
    `columns` that are asked for, by name or by number from 1, or itself if none are.
    """
    if _is_obspy_stream(data):
        return {trace.id: trace for trace in data.copy().merge(method=1)}
    if not (columns and _is_dataframe(data)):
        return data
    # As for a table in a file, a column with no first values (None) is one that holds no numbers.
    heads = [np.empty(0) if dtype.kind in "biufc" else None for dtype in data.dtypes]
    available = [Column(str(name), head) for name, head in zip(data.columns, heads, strict=True)]
    places = choose(available, Request(Path(), "", columns))
    return data.iloc[:, places[0] if len(places) == 1 else places]


def timing(data: Any) -> tuple[float | None, int | None]:
    """Return an ObsPy trace's sample rate and start time (ns since 1970), or else two Nones."""
    return (data.stats.sampling_rate, data.stats.starttime.ns) if is_trace(data) else (None, None)


def content_of(data: Any) -> Content:
    """Classify in-memory data by its type, as evidence for guessing its kind."""
    if isinstance(data, str | bytes | bytearray):
        return Content.BYTES
    if is_trace(data) or _is_obspy_stream(data):
        return Content.SAMPLES
    dtype = data.dtype if np.ma.isMaskedArray(data) else as_sliceable(data).dtype
    return Content.FLOATS if np.dtype(dtype).kind in "fc" else Content.INTEGERS


def is_complex(data: Any) -> bool:
    """Return whether `data` holds complex numbers."""
    return np.dtype(as_sliceable(data).dtype).kind == "c"


def has_fractions(data: Any) -> bool:
    """Return whether `data` is real, and has near its start a finite value that is not whole."""
    array = as_sliceable(data)
    if np.dtype(array.dtype).kind != "f":
        return False
    values = read(array, 0, min(len(array), _MAX_FRACTION_CHECK_LENGTH))
    return bool(((values != np.round(values)) & np.isfinite(values)).any())


def as_sliceable(data: Any, masked_value: int | None = None) -> Any:
    """Return `data` as an object with `len` and a numeric `dtype`, whose slices are arrays.

    The masked values of a masked array become `masked_value` if that is given, and otherwise gaps
    (NaN). Raises `InputTypeError` if the data is not numbers, bytes or text.
    """
    data = single_trace(data)
    data = data.data if is_trace(data) else data
    if np.ma.isMaskedArray(data):
        plain = as_sliceable(data.data)
        if not np.ma.is_masked(data):
            return plain
        masked = np.ma.MaskedArray(plain, data.mask)
        return _with_gaps(masked) if masked_value is None else masked.filled(masked_value)
    if isinstance(data, str):
        return Text(data)
    if isinstance(data, bytes | bytearray):
        return np.frombuffer(data, np.uint8)
    if isinstance(data, list | tuple | range | memoryview) or hasattr(data, "to_numpy"):
        data = _as_array(data)
    elif _can_stay_on_device(data):
        return DeviceArray(data, _numpy_dtype(np.dtype(data.dtype)))
    elif hasattr(data, "__dlpack__") and not isinstance(data, np.ndarray):
        data = on_host(data)
    if all(hasattr(data, name) for name in ("shape", "dtype", "__getitem__")) and data.shape:
        dtype = _numpy_dtype(np.dtype(data.dtype))
        if dtype != data.dtype or not hasattr(data, "__len__"):
            data = _Sliced(data, dtype)
    if not all(hasattr(data, name) for name in ("__len__", "__getitem__", "dtype")):
        raise InputTypeError(
            "expected an array, bytes, a str, a Path, or an object with len, dtype and slicing, "
            f"not {type(data).__name__}"
        )
    if isinstance(data, np.ndarray):
        if data.ndim == 0:
            raise InputError("expected a sequence, not a single number")
        # Single characters are matched by their codes.
        if data.dtype in (np.dtype("S1"), np.dtype("U1")):
            data = data.view(f"u{data.itemsize}")
    if np.dtype(data.dtype).kind not in "biufc":
        hints = {
            "U": f"; {NAMING_FILES}; {_SEVERAL_ARRAYS_HINT}",
            "S": f"; {_SEVERAL_ARRAYS_HINT}",
            "O": f"; if it holds rows, join them with numpy.stack; {_SEVERAL_ARRAYS_HINT}",
        }
        hint = hints.get(np.dtype(data.dtype).kind, "")
        raise InputTypeError(f"expected numbers, bytes or text, not an array of {data.dtype}{hint}")
    return data


def _can_stay_on_device(data: Any) -> bool:
    """Return whether `data` is a JAX array that can be used without a copy to the host.

    It must lie on one device, and its dtype and length must not need x64. Raises if it is a tracer
    or has been deleted.
    """
    jax = sys.modules.get("jax")  # If JAX has not been imported, this is none of its arrays.
    if jax is None or not isinstance(data, jax.Array):
        return False
    if isinstance(data, jax.core.Tracer):
        raise InputTypeError(
            "an Index works on the host, and takes no traced array: inside a transformation, use "
            "jaxmatch.locate with index.freeze()"
        )
    if data.is_deleted():
        raise DeletedArrayError
    if not data.is_ready():
        forks.check_jax_can_run()
    fits_without_x64 = data.dtype.itemsize <= (8 if data.dtype.kind == "c" else 4)
    is_supported = fits_without_x64 and (
        data.dtype.kind in "biufc" or data.dtype.name == "bfloat16"
    )
    return is_supported and data.ndim > 0 and 0 < len(data) < 2**31 and len(data.devices()) == 1


def on_host(array: Any) -> np.ndarray:
    """Convert an array of JAX, PyTorch, CuPy or the like to NumPy, with no copy if on the host."""
    if not hasattr(array, "__dlpack__"):
        return np.asarray(array)
    # PyTorch exports no tensor that has a gradient, or a conjugation or negation still to apply.
    for method in ("detach", "resolve_conj", "resolve_neg", "cpu"):
        array = getattr(array, method)() if hasattr(array, method) else array
    with contextlib.suppress(TypeError, ValueError, RuntimeError, BufferError):
        if hasattr(array, "__array__"):
            return np.asarray(array)
    with contextlib.suppress(TypeError, RuntimeError, BufferError):
        return np.from_dlpack(array)
    # NumPy takes neither bfloat16 nor another device's memory. JAX does, if it is not strided.
    import jax.dlpack

    compact = array.contiguous() if hasattr(array, "contiguous") else array
    with jax.enable_x64(True):
        return np.asarray(jax.dlpack.from_dlpack(compact))


def _numpy_dtype(dtype: np.dtype) -> np.dtype:
    """Return a NumPy dtype that can hold bfloat16, float8, int4 or the like. Others are kept."""
    if dtype.type.__module__ != "ml_dtypes":
        return dtype
    return np.dtype(np.int8 if "int" in dtype.name else np.float32)


def _as_array(data: Any) -> np.ndarray:
    """Convert a Python sequence or a pandas object to NumPy, with a helpful error if ragged."""
    try:
        array = np.asarray(data)
    except ValueError as error:
        if "inhomogeneous" not in str(error):
            raise
        raise InputError(
            f"the items of this list differ in length; {_SEVERAL_ARRAYS_HINT}"
        ) from None
    # NumPy makes objects of a DataFrame whose columns are of pandas' nullable types.
    if array.dtype == object and _is_dataframe(data) and all(d.kind in "biuf" for d in data.dtypes):
        return data.to_numpy(np.float64, na_value=np.nan)
    return array
