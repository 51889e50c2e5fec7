"""A file becomes named records that can be read by range."""

from jaxmatch.readers.files import guess_kind, read_file
from jaxmatch.readers.listing import list_files
from jaxmatch.readers.reading import Reading
from jaxmatch.readers.record import Record
from jaxmatch.readers.text import encoding_warning

__all__ = ["Reading", "Record", "encoding_warning", "guess_kind", "list_files", "read_file"]
