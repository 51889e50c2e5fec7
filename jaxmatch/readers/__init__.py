"""Read a file as named records that can be sliced by range, so that none need fit in memory.

`read_file` finds the file's `Format` in the table in `formats`, and gives that format's reader a
`Request`, which holds the path and the options. The reader returns a `Track` for each sequence in
the file, whose samples are a lazy `RangedArray`. Each track is then named and becomes a `Record`.

To add a format:

1. Write `read_x(request: Request) -> list[Track]` in a module of its own. `parquet` and
   `seismic.sac` are short examples. Use `raw.FileArray` for samples that are stored uncompressed,
   and `spool.spooled` for samples that can only be decoded from start to end.
2. Pick among columns with `column_choice.choose`. Import optional libraries with `extras.require`.
3. Raise `InputError` with the cause alone. The file's name is put in front for you.
4. Add a `Format` to `formats.FORMATS`, with its extensions and the pattern of its first bytes.

If a change makes a reader give other samples for the same file, see `revisions`.
"""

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
