"""Opening data: whatever the caller passes becomes the entries of its records, and a kind."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxmatch.api import array_likes, form_checks, kind_detection
from jaxmatch.api.array_likes import NAMING_FILES, as_sliceable
from jaxmatch.api.file_choice import BadFiles, FileChooser, as_paths, is_files
from jaxmatch.errors import InputError, InputTypeError
from jaxmatch.index.settings import threshold_for
from jaxmatch.index.sources import Entry
from jaxmatch.kinds import Kind, guessing, kind_named
from jaxmatch.kinds.guessing import Hints
from jaxmatch.progress import tracked
from jaxmatch.readers import Reading, pipes


class DataForm(NamedTuple):
    """What the caller's data was found to be: its kind, how its files are read, the threshold."""

    kind: Kind
    reading: Reading
    threshold: float


def open_data(
    data: Any, query: Any, hints: Hints, reading: Reading, name: Any = None
) -> tuple[DataForm, list[Entry]]:
    """The form and the records of some data. The query, if not None, helps to tell its kind."""
    data = array_likes.unwrapped(data, reading.column)
    with pipes.forgotten_on_failure():
        form = form_of(data, query, hints, reading)
        return form, entries_of(data, form.kind, form.reading, hints.sample_rate, name)


def form_of(data: Any, query: Any, hints: Hints, reading: Reading) -> DataForm:
    """The kind is the one named, or else the one that the hints, data and query suggest."""
    form_checks.check_not_a_path(data, "data")
    if isinstance(query, os.PathLike):
        is_piped = pipes.is_pipe(Path(query))
        if not is_piped and Path(query).is_dir() and not isinstance(data, list):
            raise InputError(f"the query {str(query)!r} is a folder; the data comes first")
        if is_piped and is_files(data) and Path(query) in as_paths(data):
            raise InputError(f"{query}: a pipe can be read only once, as the query or as the data")
    name = hints.kind
    if name is None:
        name, is_parsed = guessing.guess(kind_detection.gather(data, query, reading), hints)
        reading = dataclasses.replace(reading, is_parsed=is_parsed)
    kind = kind_named(name)
    is_iq = kind.files.as_iq and kind_detection.is_complex(query, reading)
    threshold = threshold_for(kind, hints.mismatch_rate, hints.min_score)
    return DataForm(kind, dataclasses.replace(reading, is_iq=is_iq, keeps=query is None), threshold)


def entries_of(
    data: Any, kind: Kind, reading: Reading, sample_rate: Any, name: Any, default_name: str = "0"
) -> list[Entry]:
    """The records in one array, in a mapping from names to arrays, or in files."""
    data = array_likes.unwrapped(data, reading.column)
    if name is not None and (is_files(data) or isinstance(data, Mapping)):
        raise InputError("name= is for a single array: files and mappings name their own records")
    if is_files(data):
        return _in_files(as_paths(data), FileChooser(kind, reading, sample_rate, BadFiles()))
    if isinstance(data, Mapping) and not data:
        raise InputError("there are no records to index")
    if reading.dtype is not None:
        raise InputError("dtype= states the sample type of raw files; an array has its own")
    if not isinstance(data, Mapping):
        data = {default_name if name is None else name: data}
    takes, entries = kind.takes, []
    for key, part in data.items():
        if not isinstance(key, str):
            raise InputTypeError(f"a record's name must be a str, not {key!r}")
        if isinstance(part, str) and not takes.may_be_text:
            raise InputTypeError(f"a str is text, not {kind.name} data; {NAMING_FILES}")
        part = array_likes.single_trace(part)
        if takes.files.as_rows:
            part = array_likes.without_empty_columns(part)
        array, (rate, start) = as_sliceable(part, takes.masked_value), array_likes.timing(part)
        takes.check(array, f"record {key!r}")
        rate = takes.checked_rate(rate or sample_rate)
        entries.append(
            Entry(key, len(array), rate, array=array, start_time=start if rate else None)
        )
    return entries


def _in_files(paths: list[Path], chooser: FileChooser) -> list[Entry]:
    files = chooser.choose([*chooser.bad_files.list_files(paths).values()], paths)
    opened = (chooser.open(file) or [] for file in tracked(files, "opening", len(files)))
    if entries := [entry for part in opened for entry in part]:
        return entries
    raise chooser.bad_files.nothing_to_index()
