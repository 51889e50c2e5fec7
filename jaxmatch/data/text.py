"""Text as symbols. Positions in a `str` count characters; positions in bytes count bytes."""

import dataclasses

import numpy as np

from jaxmatch.backend.arrays import Array, namespace
from jaxmatch.data.query import NotTextError, Query
from jaxmatch.data.sources import Source
from jaxmatch.errors import InputError


class Text:
    """A `str` that slices into arrays of code points."""

    dtype = np.dtype("<u4")

    def __init__(self, text: str) -> None:
        self._text = text

    def __len__(self) -> int:
        return len(self._text)

    def __getitem__(self, span: slice) -> np.ndarray:
        piece = self._text[span]
        if piece.isascii():
            return np.frombuffer(piece.encode("ascii"), np.uint8)
        return np.frombuffer(piece.encode("utf-32-le", "surrogatepass"), self.dtype)


def is_text(source: Source) -> bool:
    """Return whether a record was given as a `str`, even if a front end has since converted it."""
    return isinstance(getattr(source, "original", source).data, Text)


def decoded(query: Query, data_is_text: bool) -> Query:
    """Return a query that is a `str` or `bytes` as an array of symbols, in the data's units.

    A `str` is encoded as UTF-8 if the data is bytes, and bytes are decoded if the data is text.
    Any other query is returned as it is.
    """
    given, mask = query.data, query.mask
    if isinstance(given, str):
        symbols = Text(given)[:]
        if not data_is_text:
            if mask is not None:
                byte_counts = 1 + np.searchsorted([0x80, 0x800, 0x10000], symbols, side="right")
                mask = np.repeat(mask, byte_counts)
            symbols = np.frombuffer(given.encode("utf-8", "surrogatepass"), np.uint8)
    elif isinstance(given, bytes):
        symbols = np.frombuffer(given, np.uint8)
        if data_is_text:
            if mask is not None:
                mask = mask[symbols & 0xC0 != 0x80]  # Keep the first byte of each character.
            try:
                symbols = Text(given.decode())[:]
            except UnicodeDecodeError as error:
                raise NotTextError(
                    f"the data is text, but the query is not UTF-8: {error}"
                ) from None
    else:
        return query
    return dataclasses.replace(query, data=symbols, mask=mask)


def query_symbols(values: Array, wildcards: np.ndarray) -> tuple[Array, Array]:
    """Check a query's `(m,)` symbols, and return them with its wildcards, of which NaN is one."""
    if values.ndim != 1 or values.dtype.kind == "c":
        raise InputError(
            f"a query of symbols must be real and have one axis, not {values.dtype} {values.shape}"
        )
    if values.dtype.kind in "biu":
        return values, wildcards
    return values, wildcards | ~namespace(values).isfinite(values)


def look_up(table: np.ndarray, letters: Array) -> Array:
    """Return `table[letters]`, read-only, for a `(256,)` table of bytes and `(n,)` integers."""
    xp = namespace(letters)
    if letters.dtype.itemsize > 1:
        letters = xp.clip(letters, 0, 255).astype(np.uint8)
    if xp is not np:
        return xp.asarray(table)[letters.astype(np.uint8)]
    # This is several times faster than indexing, which first widens every letter to 64 bits.
    return np.frombuffer(letters.tobytes().translate(table.tobytes()), table.dtype)
