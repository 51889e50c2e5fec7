"""A file becomes named records that can be read by range. `formats` says which reader."""

from jaxmatch.readers.files import (
    Look,
    check_query_size,
    could_hold,
    look_at,
    misreading,
    read_file,
)
from jaxmatch.readers.listing import list_files
from jaxmatch.readers.pipes import is_pipe
from jaxmatch.readers.reading import Reading
from jaxmatch.readers.record import Record
from jaxmatch.readers.text import encoding_warning

__all__ = [
    "Look",
    "Reading",
    "Record",
    "check_query_size",
    "could_hold",
    "encoding_warning",
    "is_pipe",
    "list_files",
    "look_at",
    "misreading",
    "read_file",
]
