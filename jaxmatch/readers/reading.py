"""The options with which a file is read. An index stores them, to read it the same way again."""

import contextlib
import dataclasses
import operator
from typing import Any

import numpy as np

from jaxmatch.errors import InputError, InputTypeError

REVISION = 3
"""The readers' version. Raise it when one changes what it gives, and tell `revisions` where."""

_MAX_LEGACY_REVISION = 2
"""The highest revision that is stored in the field `revision`.

Releases with readers of revision 2 refuse a higher number there, but ignore fields that they do
not know. So a later one is stored as `later_revision`, and they can still open the index.
"""


@dataclasses.dataclass(frozen=True)
class Reading:
    """What the caller said about a file, beyond its kind, and what the query implied.

    Attributes:
        dtype: The sample type of a raw file.
        column: The columns, datasets, variables or channels to read: names, or numbers from 1.
        decompress: Whether compressed text or bytes are unpacked.
        is_parsed: Whether a search for symbols uses the letters or numbers that are parsed from
            the file, and not its bytes.
        is_iq: Whether two real channels are the real and imaginary parts of one complex signal.
        revision: The version of the readers. Revision 1 decoded all audio with libsndfile.
        keeps: Whether the file is likely to be read again, so that its decoding is worth caching.
    """

    dtype: str | None = None
    column: tuple[str | int, ...] = ()
    decompress: bool = False
    is_parsed: bool = False
    is_iq: bool = False
    revision: int = REVISION
    keeps: bool = dataclasses.field(default=True, compare=False)

    @classmethod
    def asked(cls, dtype: Any = None, column: Any = None, decompress: bool = False) -> "Reading":
        """Build a reading from a caller's keywords. `column` is one column, several, or None."""
        if column is None:
            columns = []
        elif isinstance(column, list | tuple):
            columns = list(column)
        else:
            columns = [column]
        try:
            columns = [c if isinstance(c, str) else operator.index(c) for c in columns]
        except TypeError:
            raise InputTypeError(
                f"column must be names, or numbers from 1, not {column!r}"
            ) from None
        if isinstance(dtype, type | np.dtype):  # Such as np.int16. An index stores it as text.
            with contextlib.suppress(TypeError):  # The reader says what is wrong with it.
                dtype = str(np.dtype(dtype))
        return cls(dtype, tuple(columns), bool(decompress))

    @property
    def parses(self) -> bool:
        """Return whether a search for symbols parses the file. Naming a column implies that."""
        return self.is_parsed or bool(self.column)

    def like(self, other: "Reading") -> "Reading":
        """Return a copy that treats parsing and IQ as `other` does, to make two files alike."""
        return dataclasses.replace(self, is_parsed=other.is_parsed, is_iq=other.is_iq)

    def renewed(self) -> "Reading":
        """Return a copy with the current revision, for a file that is indexed afresh."""
        return dataclasses.replace(self, revision=REVISION)

    def stored(self) -> dict[str, Any]:
        """Return the JSON fields that an index stores beside the file's path."""
        fields = {name: value for name, value in vars(self).items() if name != "keeps"}
        if self.revision > _MAX_LEGACY_REVISION:
            fields |= {"revision": _MAX_LEGACY_REVISION, "later_revision": self.revision}
        return fields

    @classmethod
    def from_stored(cls, fields: dict[str, Any]) -> "Reading":
        """Rebuild a reading from the fields that `stored` gave. Index format 1 has only `dtype`."""
        revision = fields.get("later_revision", fields.get("revision", 1))
        if not isinstance(revision, int) or revision < 1:
            raise InputError(f"a file was read by readers of revision {revision!r}")
        asked = cls.asked(fields["dtype"], fields.get("column"), fields.get("decompress", False))
        return dataclasses.replace(
            asked,
            revision=revision,
            is_parsed=bool(fields.get("is_parsed")),
            is_iq=bool(fields.get("is_iq")),
        )
