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
    """Return the form and the records of some data.

    The query, if not None, helps to tell the kind. `name` names a single array.
    """
    data = array_likes.unwrapped(data, reading.column)
    with pipes.forgotten_on_failure():
        form = form_of(data, query, hints, reading)
        return form, entries_of(data, form.kind, form.reading, hints.sample_rate, name)


def form_of(data: Any, query: Any, hints: Hints, reading: Reading) -> DataForm:
    """Return the data's form. Its kind is the one named, or else guessed with the query's help."""
    form_checks.check_not_a_path(data, "data")
    if isinstance(query, os.PathLike):
        _check_query_path(Path(query), data)
    preview = None if query is None else kind_detection.QueryPreview(query, reading)
    name = hints.kind
    if name is None:
        name, is_parsed = guessing.guess(kind_detection.gather(data, preview, reading), hints)
        reading = dataclasses.replace(reading, is_parsed=is_parsed)
    kind = kind_named(name)
    # With a complex query, the two channels of a WAV file are read as I and Q.
    is_iq = kind.files.as_iq and preview is not None and preview.is_complex
    threshold = threshold_for(kind, hints.mismatch_rate, hints.min_score)
    return DataForm(kind, dataclasses.replace(reading, is_iq=is_iq, keeps=query is None), threshold)


def _check_query_path(query: Path, data: Any) -> None:
    """Raise if the query is a folder, which suggests swapped arguments, or is the data's pipe."""
    if not pipes.is_pipe(query):
        if query.is_dir() and not isinstance(data, list):
            raise InputError(f"the query {str(query)!r} is a folder; the data comes first")
    elif is_files(data) and query in as_paths(data):
        raise InputError(f"{query}: a pipe can be read only once, as the query or as the data")


def entries_of(
    data: Any, kind: Kind, reading: Reading, sample_rate: Any, name: Any, default_name: str = "0"
) -> list[Entry]:
    """Return the records in one array, in a mapping from names to arrays, or in files."""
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
    return [_array_entry(key, part, kind, sample_rate) for key, part in data.items()]


def _array_entry(name: Any, value: Any, kind: Kind, sample_rate: Any) -> Entry:
    """Return the record that one array, text or trace is. Raises if it is not of this kind."""
    takes = kind.takes
    if not isinstance(name, str):
        raise InputTypeError(f"a record's name must be a str, not {name!r}")
    if isinstance(value, str) and not takes.may_be_text:
        raise InputTypeError(f"a str is text, not {kind.name} data; {NAMING_FILES}")
    value = array_likes.single_trace(value)
    if takes.files.as_rows:
        value = array_likes.without_empty_columns(value)
    array = as_sliceable(value, takes.masked_value)
    own_rate, start_time = array_likes.timing(value)
    takes.check(array, f"record {name!r}")
    rate = takes.checked_rate(own_rate or sample_rate)
    return Entry(name, len(array), rate, array=array, start_time=start_time if rate else None)


def _in_files(paths: list[Path], chooser: FileChooser) -> list[Entry]:
    """Return the records of those files under `paths` that are data. Raises if there are none."""
    files = chooser.choose([*chooser.bad_files.list_files(paths).values()], paths)
    opened = (chooser.open(file) or [] for file in tracked(files, "opening", len(files)))
    if entries := [entry for part in opened for entry in part]:
        return entries
    raise chooser.bad_files.nothing_to_index()
