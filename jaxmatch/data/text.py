"""Text as symbols. Positions in a `str` count characters; positions in bytes count bytes."""

from typing import Any

import numpy as np

from jaxmatch.data.query import NotTextError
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


def query_symbols(
    values: Any, wildcards: np.ndarray, data_is_text: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A query's symbols and wildcards, both `(m,)`, in the data's units.

    A `str` is encoded as UTF-8 if the data is bytes, and bytes are decoded if the data is text.
    """
    if isinstance(values, str):
        points = Text(values)[:]
        if data_is_text:
            return points, wildcards
        widths = 1 + np.searchsorted([0x80, 0x800, 0x10000], points, side="right")
        encoded = values.encode("utf-8", "surrogatepass")
        return np.frombuffer(encoded, np.uint8), np.repeat(wildcards, widths)
    if isinstance(values, bytes):
        symbols = np.frombuffer(values, np.uint8)
        if not data_is_text:
            return symbols, wildcards
        try:
            return Text(values.decode())[:], wildcards[symbols & 0xC0 != 0x80]
        except UnicodeDecodeError as error:
            raise NotTextError(f"the data is text, but the query is not UTF-8: {error}") from None
    if values.ndim != 1 or values.dtype.kind == "c":
        raise InputError(
            f"a query of symbols must be real and have one axis, not {values.dtype} {values.shape}"
        )
    return values, wildcards | ~np.isfinite(values) if values.dtype.kind == "f" else wildcards
