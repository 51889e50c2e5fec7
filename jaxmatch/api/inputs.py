"""Whatever the caller passes as data or as a query becomes entries, or a `Query`."""

import collections
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch import readers
from jaxmatch.core import checks
from jaxmatch.kinds.base import MAX_SAMPLE_RATE, Query, read
from jaxmatch.kinds.text import Text
from jaxmatch.progress import tracked
from jaxmatch.segments.settings import checked_kind
from jaxmatch.segments.sources import Entry, SourceFile

_NAMING_FILES = "name files with pathlib.Path, or use Index.from_files"


def is_files(data: Any) -> bool:
    """Whether `data` is a path object, or a list of them. A `str` is text, never a path."""
    items = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(item, os.PathLike) for item in items)


def choose_kind(
    data: Any, kind: Any, dtype: str | None, mismatch_rate: Any, min_score: Any, sample_rate: Any
) -> str:
    """The kind that the caller named, or else the one that the thresholds and the data suggest."""
    _notice_path(data, "data")
    if kind is not None:
        return checked_kind(kind)
    if is_files(data):
        sizes: collections.Counter[str] = collections.Counter()
        for path in readers.list_files(data):
            sizes[readers.guess_kind(path, dtype)] += path.stat().st_size
        guess = sizes.most_common(1)[0][0]
    else:
        parts = data.values() if isinstance(data, Mapping) else [data]
        is_signal = any(np.dtype(as_sliceable(part).dtype).kind in "fc" for part in parts)
        guess = "signal" if is_signal else "symbols"
    if mismatch_rate is not None:
        return guess if guess == "dna" else "symbols"
    if sample_rate is not None:
        return "audio"
    return "signal" if min_score is not None and guess != "audio" else guess


def entries_of(
    data: Any,
    kind: str,
    name: Any,
    sample_rate: Any,
    dtype: str | None,
    default_name: str,
    known: Collection[Path] = (),
) -> list[Entry]:
    """The records in one array, in a mapping from names to arrays, or in files not yet `known`."""
    if name is not None and (is_files(data) or isinstance(data, Mapping)):
        raise ValueError("name= is for a single array: files and mappings name their own records")
    if is_files(data):
        return _file_entries(_files(data, kind, dtype), kind, dtype, sample_rate, known)
    if isinstance(data, Mapping) and not data:
        raise ValueError("there are no records to index")
    if dtype is not None:
        raise ValueError("dtype= states the sample type of raw files; an array has its own")
    if not isinstance(data, Mapping):
        data = {default_name if name is None else name: data}
    entries = []
    for key, part in data.items():
        if not isinstance(key, str):
            raise TypeError(f"a record's name must be a str, not {key!r}")
        if isinstance(part, str) and kind in ("signal", "audio"):
            raise TypeError(f"a str is text, not {kind} data; {_NAMING_FILES}")
        array = as_sliceable(part)
        _check_samples(array, kind, f"record {key!r}")
        entries.append(Entry(key, len(array), _rate(kind, sample_rate), array=array))
    return entries


def as_sliceable(data: Any) -> Any:
    """`data` as something with `len` and a numeric `dtype`, whose slices are arrays."""
    if isinstance(data, str):
        return Text(data)
    if isinstance(data, bytes | bytearray):
        return np.frombuffer(data, np.uint8)
    # Slicing a JAX array compiles for each new shape. Only a caller who imported JAX can have one.
    is_jax = "jax" in sys.modules and isinstance(data, sys.modules["jax"].Array)
    if is_jax or isinstance(data, list | tuple | range | memoryview) or hasattr(data, "to_numpy"):
        data = np.asarray(data)
    if not all(hasattr(data, name) for name in ("__len__", "__getitem__", "dtype")):
        raise TypeError(
            "expected an array, bytes, a str, a Path, or an object with len, dtype and slicing, "
            f"not {type(data).__name__}"
        )
    if isinstance(data, np.ndarray):
        if data.ndim == 0:
            raise ValueError("expected a sequence, not a single number")
        if data.dtype in (np.dtype("S1"), np.dtype("U1")):
            data = data.view(f"u{data.itemsize}")
        elif data.dtype.kind == "V" and data.dtype.names is None and is_jax:
            data = data.astype(np.float32)
    if np.dtype(data.dtype).kind not in "biufc":
        hint = f"; {_NAMING_FILES}" if np.dtype(data.dtype).kind == "U" else ""
        raise TypeError(f"expected numbers, bytes or text, not an array of {data.dtype}{hint}")
    return data


def as_query(
    query: Any, kind: str, mask: Any, sample_rate: Any, threshold: float, dtype: str | None
) -> Query:
    """A query from an array, text, bytes, a reader's record, or the path of a one-record file."""
    _notice_path(query, "query")
    if isinstance(query, os.PathLike):
        records = readers.read_file(Path(query), kind, dtype)
        if len(records) != 1:
            raise ValueError(f"{query} holds {len(records)} records, but a query must be one")
        query = records[0]
    if isinstance(query, readers.Record):
        query, sample_rate = query.data, query.sample_rate or sample_rate
    masked = np.ma.getmaskarray(query) if np.ma.isMaskedArray(query) else None
    if not isinstance(query, str | bytes):
        query = as_sliceable(query)
        _check_samples(query, kind, "the query")
        query = read(query, 0, len(query))
    if not len(query):
        raise ValueError("the query is empty")
    wildcards = np.zeros(len(query), bool) if mask is None else np.asarray(mask)
    if wildcards.shape != (len(query),) or wildcards.dtype != bool:
        raise ValueError(
            f"mask must be bool of shape ({len(query)},), true at each wildcard, "
            f"not {wildcards.dtype} of shape {wildcards.shape}"
        )
    if masked is not None:
        wildcards = wildcards | masked.reshape(len(query), -1).any(axis=1)
    return Query(query, wildcards, _rate(kind, sample_rate), threshold)


def array_rate(kind: str, given: Any, entries: Iterable[Entry]) -> Any:
    """An audio array's sample rate: as given, or else the records', if they all have the same."""
    if given is not None or kind != "audio":
        return given
    rates = {entry.sample_rate for entry in entries}
    return rates.pop() if len(rates) == 1 else None


def _notice_path(value: Any, role: str) -> None:
    """A `str` is always text, but one that names a file was probably not meant to be."""
    if isinstance(value, str) and len(value) < 4096 and os.path.exists(value):
        warnings.warn(f"the {role} {value!r} is taken as text; {_NAMING_FILES}", stacklevel=4)


def _files(paths: Any, kind: str, dtype: str | None) -> list[Path]:
    """The files that were named, and those in the folders that hold this kind of data."""
    named = {Path(path) for path in (paths if isinstance(paths, list | tuple) else [paths])}
    files = readers.list_files(paths)

    def belongs(path: Path) -> bool:
        is_numbers = kind == "signal" and path.suffix.lower() == ".npy"
        return path in named or is_numbers or readers.guess_kind(path, dtype) == kind

    # Folders hold cover art and notes too. If nothing looks right, the caller knows better.
    others = set() if kind == "symbols" else {path for path in files if not belongs(path)}
    if len(others) in (0, len(files)):
        return files
    listed = ", ".join(repr(str(path)) for path in sorted(others)[:5])
    more = f" and {len(others) - 5:,} more" if len(others) > 5 else ""
    warnings.warn(f"left out what is not {kind} data: {listed}{more}", stacklevel=4)
    return [path for path in files if path not in others]


def _file_entries(
    files: list[Path], kind: str, dtype: str | None, sample_rate: Any, known: Collection[Path]
) -> list[Entry]:
    new = [path for path in files if path.resolve() not in known]
    if len(new) < len(files):
        warnings.warn(
            f"passed over files already in the index: {len(files) - len(new):,}", stacklevel=4
        )
    entries = []
    for path in tracked(new, "opening", len(new)):
        source = SourceFile.open(path, kind, dtype)
        for number, record in enumerate(source.records):
            _check_samples(record.data, kind, repr(str(path)))
            rate = _rate(kind, record.sample_rate or sample_rate)
            entries.append(Entry(record.name, len(record.data), rate, source, number))
    if new and not entries:
        raise ValueError("the files hold no records to index")
    return entries


def _check_samples(data: Any, kind: str, what: str) -> None:
    shape: tuple[int, ...] = getattr(data, "shape", (len(data),))
    is_channels = kind == "audio" and len(shape) == 2 and 1 <= shape[1] <= 64
    if len(shape) != 1 and not is_channels:
        allowed = "(samples,) or (samples, channels)" if kind == "audio" else "(samples,)"
        raise ValueError(f"{what} must have shape {allowed}, not {shape}")
    if np.dtype(data.dtype).kind == "c" and kind != "signal":
        raise TypeError(f'{what} is complex, which only kind="signal" can be')


def _rate(kind: str, sample_rate: Any) -> int | None:
    if kind != "audio":
        return None
    if sample_rate is None:
        raise ValueError("audio that is not from an audio file needs sample_rate=")
    return checks.whole_number("sample_rate", sample_rate, 1, MAX_SAMPLE_RATE)
