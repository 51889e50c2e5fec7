"""The interface of a format's reader: it is given a `Request`, and returns a list of `Track`s."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch import notices
from jaxmatch.errors import InputError, MissingExtraError

MAX_QUERY_SAMPLES = 2**27
"""The most samples that a query file may unpack to: 1 GiB of float64.

A query is held in memory, and a small compressed file can unpack to any size.
"""


@dataclasses.dataclass(frozen=True)
class Request:
    """One file to read.

    Attributes:
        path: Where its content is. For a pipe or an unpacked file, that is a temporary copy.
        name: What messages call it.
        columns: The columns, datasets, variables or channels wanted: names, or numbers from 1.
        dtype: The type of raw samples.
        is_query: A query has a limit on its size, and need not have the data's columns.
        keeps: Whether it is likely to be read again, so that decoding it is worth caching.
        as_rows: Whether it holds vectors: a row for each along the first axis, however wide.
    """

    path: Path
    name: str
    columns: tuple[str | int, ...] = ()
    dtype: str | None = None
    is_query: bool = False
    keeps: bool = False
    as_rows: bool = False

    def warn(self, fault: str) -> None:
        """Give a `FileWarning` about this file, with its name in front."""
        notices.warn(fault, self.name, category=notices.FileWarning)

    def check_size(self, samples: int) -> None:
        """Raise `InputError` if the file is a query and `samples` exceeds `MAX_QUERY_SAMPLES`."""
        if self.is_query and samples > MAX_QUERY_SAMPLES:
            raise InputError(
                f"it unpacks to more than {MAX_QUERY_SAMPLES:,} samples, the most for a query: "
                "search for a part of it, and check that query and data are not swapped"
            )


class Track(NamedTuple):
    """One sequence in a file.

    Attributes:
        data: A `RangedArray`, `(n,)` or `(n, channels)`.
        sample_rate: Samples a second, if the file says.
        start_time: Of the first sample, in nanoseconds since 1970 UTC, if the file says.
        name: The name of its record. If empty, the file's name is used.
    """

    data: Any
    sample_rate: float | None = None
    start_time: int | None = None
    name: str = ""


@contextlib.contextmanager
def naming_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Make a failure to read a file the user's error, with the file's name in front.

    So readers need only say why, and a parser library's plain ValueError does not escape.
    """
    try:
        yield
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{os.fspath(path)}: {cause}") from error
    except ImportError as error:
        raise MissingExtraError(f"{os.fspath(path)}: {error}") from error
