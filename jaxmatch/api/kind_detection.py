"""A look at the data and at the query, from which `kinds.guessing` tells their kind."""

import collections
import contextlib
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

_FILES_TRIED = 20
"""Files of no known format that are tried with the query's reader. Each try may start a decoder."""


def gather(data: Any, query: Any, reading: Reading) -> Evidence:
    """What the data and the query hold. The query may be None."""
    is_file = isinstance(query, os.PathLike)
    unknown: list[Path] = []
    if is_files(data):
        of_data, unknown = _of_files(data, reading)
        is_iq = False
    else:
        parts = list(data.values()) if isinstance(data, Mapping) else [data]
        contents = {array_likes.content_of(part) for part in parts}
        ranked = Content.SAMPLES, Content.FLOATS, Content.INTEGERS
        of_data = next((content for content in ranked if content in contents), Content.BYTES)
        is_iq = any(map(array_likes.is_complex, parts))
    if query is None:
        return Evidence(of_data, is_complex=is_iq)
    is_iq = is_iq or is_complex(query, reading)
    if not is_file:
        of_query = array_likes.content_of(query)
        if of_query is Content.BYTES and of_data is Content.RESIDUES and _is_letters(query):
            of_query = Content.RESIDUES
        is_measured = of_query is Content.SAMPLES or array_likes.has_fractions(query)
        return Evidence(of_data, of_query, False, is_measured, is_iq)
    of_query, _ = _of_files([query], reading)
    if of_query is Content.BYTES and _could_hold([Path(query)], of_data):
        of_query = of_data
    if not is_files(data):
        is_measured = of_query is Content.SAMPLES or (
            of_query is Content.FLOATS and array_likes.has_fractions(_samples(query, reading))
        )
        return Evidence(
            of_data, of_query, False, is_measured and of_data is not Content.BYTES, is_iq
        )
    # A recording or a table may be sought inside a disk image.
    if unknown and of_query not in (*ARRAYS, Content.BYTES):
        of_data, of_query = (
            (of_query,) * 2 if _could_hold(unknown, of_query) else (Content.BYTES,) * 2
        )
    return Evidence(of_data, of_query, True, False, is_iq)


def is_complex(query: Any, reading: Reading) -> bool:
    """Whether a query holds complex samples."""
    if not isinstance(query, os.PathLike):
        return query is not None and array_likes.is_complex(query)
    look = None if Path(query).is_dir() else readers.look_at(query, reading)
    may_be = look and look.holds in (Content.FLOATS, Content.SAMPLES) and not look.format.is_text
    return bool(may_be) and array_likes.is_complex(_samples(query, reading))


def _samples(query: Any, reading: Reading) -> Any:
    """A query file's first record, if it has one. Reading it in earnest reports any fault."""
    with contextlib.suppress(ValueError, IndexError), notices.silenced():
        return readers.read_file(pipes.on_disk(Path(query)), None, reading, True)[0].data
    return b""


def _of_files(paths: Any, reading: Reading) -> tuple[Content, list[Path]]:
    """What has the most bytes; and the files, if all are archives or of no known format."""
    sizes: collections.Counter[Content] = collections.Counter()
    listed, is_known = readers.list_files(paths), False
    # A SigMF description says what its dataset holds, whatever that is named.
    described = {readers.beside(p, name): p for p in listed for name in radio_files.companions(p)}
    for path in listed:
        with contextlib.suppress(ValueError):  # Reading it will say what is wrong.
            look = readers.look_at(described.get(path, path), reading)
            sizes[look.holds] += pipes.on_disk(path).stat().st_size
            is_known |= look.format not in (formats.BYTES, formats.ARCHIVE)
    if not sizes:
        readers.look_at(listed[0], reading)
    return sizes.most_common(1)[0][0], [] if is_known else listed


def _could_hold(paths: list[Path], content: Content) -> bool:
    content = Content.SAMPLES if content is Content.FLOATS else content
    if content in (Content.BYTES, Content.INTEGERS):
        return False
    return any(
        not path.is_dir() and readers.could_hold(path, content) for path in paths[:_FILES_TRIED]
    )


def _is_letters(query: str | bytes) -> bool:
    text = query if isinstance(query, str) else bytes(query).decode("latin-1")
    return not text.strip(string.ascii_letters + "*")
