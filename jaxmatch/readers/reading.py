"""How a file is to be read. An index stores this with each file."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Reading:
    """What the caller said about a file, beyond its kind.

    Attributes:
        dtype: The sample type of a raw file.
        column: The columns, datasets or variables to read: names, or numbers from 1.
        decompress: Whether compressed text or bytes are unpacked.
    """

    dtype: str | None = None
    column: tuple[str | int, ...] = ()
    decompress: bool = False

    @classmethod
    def asked(cls, dtype: str | None, column: Any, decompress: bool) -> "Reading":
        """From a caller's keywords. `column` is one column, several, or None."""
        columns = column if isinstance(column, list | tuple) else [] if column is None else [column]
        return cls(dtype, tuple(columns), bool(decompress))

    def stored(self) -> dict[str, Any]:
        """The fields to store beside the file's path."""
        return dataclasses.asdict(self)

    @classmethod
    def from_stored(cls, fields: dict[str, Any]) -> "Reading":
        """From a stored file's entry. Format 1 holds only `dtype`."""
        return cls.asked(fields["dtype"], fields.get("column"), fields.get("decompress", False))
