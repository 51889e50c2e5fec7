"""Guess what a file holds, and hand it to the reader for that."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxmatch.readers.audio import is_audio, read_audio
from jaxmatch.readers.listing import PathName, check_readable
from jaxmatch.readers.numbers import read_numbers
from jaxmatch.readers.raw import NPY_MAGIC, read_npy, read_raw, sample_type
from jaxmatch.readers.reading import Reading
from jaxmatch.readers.record import Record
from jaxmatch.readers.sequences import is_dna, read_sequences

_AS_IT_IS = Reading()
_KINDS = ("audio", "dna", "signal", "symbols")
_COLUMN_EXTENSIONS = {".csv", ".tsv"}


def guess_kind(path: PathName, dtype: str | None = None) -> str:
    """Return "audio", "dna", "signal" or "symbols", from the extension and the first bytes.

    For `.npy` and for raw samples of type `dtype`, integers are symbols and the rest is a signal.
    """
    with _naming_errors(path):
        return _guess(Path(path), dtype)


def read_file(
    path: PathName, kind: str | None = None, reading: Reading = _AS_IT_IS
) -> list[Record]:
    """Open a file as records. The same file and arguments always give the same list.

    Args:
        path: The file. As given, it names the record; FASTA and FASTQ use sequence ids.
        kind: Overrides `guess_kind`. "symbols" gives the bytes of any file but `.npy`.
        reading: Its `dtype` reads raw samples: a NumPy name such as "int16" or ">f4", or "cu8",
            "ci8", "ci16" or "cf32" for interleaved IQ. A `.npy` file keeps its own type.

    Raises:
        ValueError: The file is missing, unreadable, damaged, ambiguous or not of that kind.
    """
    with _naming_errors(path):
        file, dtype = Path(path).absolute(), reading.dtype
        kind = _guess(file, dtype) if kind is None else kind
        if kind not in _KINDS:
            raise ValueError(f"kind must be one of {', '.join(_KINDS)}, not {kind!r}")
        name = os.fspath(path)
        head = _head(file)
        if head.startswith(NPY_MAGIC) or dtype is not None:
            array = read_npy(file) if head.startswith(NPY_MAGIC) else read_raw(file, str(dtype))
            _check_array_kind(array.dtype, kind)
            return [Record(name, array, kind, path=file)]
        if kind == "dna":
            sequences = read_sequences(file)
            return [Record(label or name, bases, kind, path=file) for label, bases in sequences]
        data: Any
        sample_rate = None
        if kind == "symbols":
            data = read_raw(file, "uint8")
        elif kind == "audio" or is_audio(file, head):
            data, sample_rate = read_audio(file)
            if kind == "signal" and len(data.shape) > 1:
                raise ValueError(
                    f"it has {data.shape[1]} channels and a signal has one: "
                    "use kind 'audio', or save one channel to a file of its own"
                )
        else:
            data = read_numbers(file)
        return [Record(name, data, kind, sample_rate if kind == "audio" else None, file)]


def _guess(path: Path, dtype: str | None) -> str:
    head = _head(path)
    if head.startswith(NPY_MAGIC):
        return _kind_of_values(read_npy(path).dtype)
    if dtype is not None:
        return _kind_of_values(sample_type(dtype))
    if is_audio(path, head):
        return "audio"
    if path.suffix.lower() in _COLUMN_EXTENSIONS:
        return "signal"
    return "dna" if is_dna(path) else "symbols"


def _kind_of_values(dtype: np.dtype) -> str:
    return "symbols" if dtype.kind in "biu" else "signal"


def _check_array_kind(dtype: np.dtype, kind: str) -> None:
    if kind == "audio":
        raise ValueError("an array of samples has no sample rate: use kind 'signal', or a WAV file")
    if kind == "dna" and dtype != np.uint8:
        raise ValueError(f"DNA must be uint8 ASCII letters, not {dtype}: save it as FASTA")


def _head(path: Path) -> bytes:
    check_readable(path)
    with path.open("rb") as file:
        head = file.read(64)
    if head and path.suffix.lower() == ".npy" and not head.startswith(NPY_MAGIC):
        raise ValueError("not a .npy file: write it with numpy.save, or change its extension")
    return head


@contextlib.contextmanager
def _naming_errors(path: PathName) -> Iterator[None]:
    """Put the file's name in front of every failure, so that the readers need only say why."""
    try:
        yield
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"{os.fspath(path)}: {cause}") from error
