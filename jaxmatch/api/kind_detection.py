"""A look at the data and at the query, from which `kinds.guessing` tells their kind.

A file cannot be opened for good until its kind is known, since the kind decides how it is read: a
WAV file is samples to a search of sound, and bytes to a search of symbols. So this looks only at
formats and types, and reads a query's samples at most once.
"""

import collections
import contextlib
import functools
import os
import string
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxmatch import notices, readers
from jaxmatch.api import array_likes
from jaxmatch.api.file_choice import is_files
from jaxmatch.data.content import ARRAYS, Content
from jaxmatch.kinds.guessing import Evidence
from jaxmatch.readers import Reading, formats, pipes, radio_files

_MAX_FILES_TRIED = 20
"""Files of no known format that are tried with the query's reader. Each try may start a decoder."""


class QueryPreview:
    """What a query holds, whether it is in memory or in a file. Each fact is found on first use."""

    def __init__(self, query: Any, reading: Reading) -> None:
        self.query = query
        self.is_file = isinstance(query, os.PathLike)
        self._reading = reading

    @functools.cached_property
    def content(self) -> Content:
        """What its format or its type says that it holds."""
        if self.is_file:
            return _content_of_files([self.query], self._reading)[0]
        return array_likes.content_of(self.query)

    @functools.cached_property
    def is_complex(self) -> bool:
        """Whether it holds complex samples."""
        if self.is_file:
            if Path(self.query).is_dir():
                return False
            look = readers.look_at(self.query, self._reading)
            if look.format.is_text or look.holds not in (Content.FLOATS, Content.SAMPLES):
                return False
        return array_likes.is_complex(self._samples)

    @property
    def is_measured(self) -> bool:
        """Whether its values are plainly measurements, and not tokens stored as floats."""
        if self.content is Content.SAMPLES:
            return True
        may_have_fractions = not self.is_file or self.content is Content.FLOATS
        return may_have_fractions and array_likes.has_fractions(self._samples)

    @functools.cached_property
    def _samples(self) -> Any:
        """The query itself, or its file's first record. A fault is reported when it is opened."""
        if not self.is_file:
            return self.query
        with contextlib.suppress(ValueError, IndexError), notices.silenced():
            path = pipes.on_disk(Path(self.query))
            return readers.read_file(path, None, self._reading, is_query=True)[0].data
        return b""


def gather(data: Any, query: QueryPreview | None, reading: Reading) -> Evidence:
    """Return what the data holds, and the query if there is one.

    Where one of the two is of no known format, it is taken to hold what the other does, if it can.
    """
    of_data, unknown_files, is_complex = _preview_data(data, reading)
    if query is None:
        return Evidence(of_data, is_complex=is_complex)
    is_complex = is_complex or query.is_complex
    of_query = query.content
    if not query.is_file:
        if of_query is Content.BYTES and of_data is Content.RESIDUES and _is_letters(query.query):
            of_query = Content.RESIDUES
        return Evidence(of_data, of_query, False, query.is_measured, is_complex)

    if of_query is Content.BYTES and _could_hold([Path(query.query)], of_data):
        of_query = of_data
    if not is_files(data):
        is_measured = query.is_measured and of_data is not Content.BYTES
        return Evidence(of_data, of_query, False, is_measured, is_complex)
    if unknown_files and of_query not in (*ARRAYS, Content.BYTES):
        # Otherwise the query's own bytes are sought, as when a recording lies in a disk image.
        of_data = of_query = of_query if _could_hold(unknown_files, of_query) else Content.BYTES
    return Evidence(of_data, of_query, True, False, is_complex)


def _preview_data(data: Any, reading: Reading) -> tuple[Content, list[Path], bool]:
    """Return `_content_of_files` of the data, and whether it is a complex array in memory."""
    if is_files(data):
        return *_content_of_files(data, reading), False
    parts = list(data.values()) if isinstance(data, Mapping) else [data]
    contents = {array_likes.content_of(part) for part in parts}
    ranked = Content.SAMPLES, Content.FLOATS, Content.INTEGERS
    content = next((content for content in ranked if content in contents), Content.BYTES)
    return content, [], any(map(array_likes.is_complex, parts))


def _content_of_files(paths: Any, reading: Reading) -> tuple[Content, list[Path]]:
    """Return the content that has the most bytes, and the files if none has a known format.

    An archive counts as of no known format.
    """
    sizes: collections.Counter[Content] = collections.Counter()
    files = readers.list_files(paths)
    has_known_format = False
    # A SigMF description says what its dataset holds, whatever that is named.
    descriptions = {
        readers.beside(path, name): path for path in files for name in radio_files.companions(path)
    }
    for path in files:
        with contextlib.suppress(ValueError):  # Reading it will say what is wrong.
            look = readers.look_at(descriptions.get(path, path), reading)
            sizes[look.holds] += pipes.on_disk(path).stat().st_size
            has_known_format |= look.format not in (formats.BYTES, formats.ARCHIVE)
    if not sizes:
        readers.look_at(files[0], reading)  # Every look failed, so raise the first one's error.
    return sizes.most_common(1)[0][0], [] if has_known_format else files


def _could_hold(paths: list[Path], content: Content) -> bool:
    """Return whether the reader of this content can open any of the first few of these files."""
    content = Content.SAMPLES if content is Content.FLOATS else content
    if content in (Content.BYTES, Content.INTEGERS):
        return False
    return any(
        not path.is_dir() and readers.could_hold(path, content) for path in paths[:_MAX_FILES_TRIED]
    )


def _is_letters(query: str | bytes) -> bool:
    """Return whether a query could be a protein: only letters, and `*` for a stop."""
    text = query if isinstance(query, str) else bytes(query).decode("latin-1")
    return not text.strip(string.ascii_letters + "*")
