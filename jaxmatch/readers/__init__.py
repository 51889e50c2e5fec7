"""A file becomes named records that can be read by range. `formats` says which reader."""

from jaxmatch.readers.files import (
    Look,
    check_query_size,
    companions,
    could_hold,
    look_at,
    named_type,
    one_for_each_recording,
    read_file,
)
from jaxmatch.readers.listing import list_files
from jaxmatch.readers.pipes import is_pipe
from jaxmatch.readers.radio_files import beside
from jaxmatch.readers.reading import Reading
from jaxmatch.readers.record import Record
from jaxmatch.readers.revisions import Misreading, Outline, misreading
from jaxmatch.readers.text import encoding_warning

__all__ = [
    "Look",
    "Misreading",
    "Outline",
    "Reading",
    "Record",
    "beside",
    "check_query_size",
    "companions",
    "could_hold",
    "encoding_warning",
    "is_pipe",
    "list_files",
    "look_at",
    "misreading",
    "named_type",
    "one_for_each_recording",
    "read_file",
]
