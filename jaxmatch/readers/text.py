"""Text encodings: open text however it was saved, and notice when two texts differ in form."""

import codecs
import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from jaxmatch.readers.compression import open_unpacked

_HEAD_BYTES = 1 << 16
"""Bytes by which an encoding is judged. More would catch a rarer accent, but slow each opening."""

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    "UTF-32LE": codecs.BOM_UTF32_LE,
    "UTF-32BE": codecs.BOM_UTF32_BE,
    "UTF-16LE": codecs.BOM_UTF16_LE,
    "UTF-16BE": codecs.BOM_UTF16_BE,
    "UTF-8": codecs.BOM_UTF8,
}
_CONTROLS = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f\x7f-\x9f\ue000-\uf8ff\ufffe\uffff]")


@contextlib.contextmanager
def open_text(path: Path, newline: str | None = None, legacy: str = "UTF-8") -> Iterator[TextIO]:
    """Open text that may be compressed, in the encoding that it shows, past any byte-order mark.

    Text that does not start as Unicode is taken to be `legacy`. Bytes that do not decode are kept
    as `\\xNN`. Damaged compression raises `InputError`.
    """
    with open_unpacked(path) as stream:
        head = stream.read(_HEAD_BYTES)
        encoding, mark = detect_encoding(head[:1024])
        try:
            codecs.getincrementaldecoder(encoding)().decode(head)
        except UnicodeDecodeError:
            encoding = legacy if encoding == "UTF-8" and not mark else encoding
        stream.seek(len(mark))
        with io.TextIOWrapper(stream, encoding, "backslashreplace", newline) as text:
            yield text


def encoding_warning(query: bytes, data_head: bytes) -> str | None:
    """Say how a text query differs from text data in encoding or line ends, if it plainly does.

    Args:
        query: The query's bytes.
        data_head: The first bytes of the data; it may end in the middle of a character.
    """
    query, data_head = bytes(query[:_HEAD_BYTES]), bytes(data_head[:_HEAD_BYTES])
    query_text, data_text = _plain_text(query), _plain_text(data_head)
    if not query_text or not data_text:
        return None
    query_encoding, query_mark = detect_encoding(query)
    data_encoding, data_mark = detect_encoding(data_head)
    query_ends, data_ends = _line_ends(query_text), _line_ends(data_text)
    if query_encoding != data_encoding:
        # A piece cut from UTF-16 at an odd byte looks like the other byte order.
        if not query_mark and query_encoding[:6] == data_encoding[:6]:
            return None
        difference = f"The query is {query_encoding} text and the data is {data_encoding}"
        remedy = f"as {data_encoding} without a byte-order mark"
    elif query_mark and not data_mark:
        difference = "The query starts with a byte-order mark and the data does not"
        remedy = "without one"
    elif query_ends and data_ends and query_ends != data_ends:
        difference = f"The query has {query_ends} line ends and the data has {data_ends}"
        remedy = f"with {data_ends} line ends"
    else:
        return None
    return f"{difference}; files are matched as bytes, so save the query {remedy}."


def detect_encoding(head: bytes) -> tuple[str, bytes]:
    """Return the encoding, and the byte-order mark that `head` starts with (or none)."""
    for encoding, mark in _MARKS.items():
        if head.startswith(mark):
            return encoding, mark
    # Unmarked UTF-16 shows only where it is mostly Latin: every other byte is zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head):
        return ("UTF-16LE" if odd > even else "UTF-16BE"), b""
    return "UTF-8", b""


def _plain_text(head: bytes) -> str | None:
    """Decode `head`, or return None if it looks binary."""
    encoding, mark = detect_encoding(head)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head[len(mark) :])
    except UnicodeDecodeError:
        return None
    return None if _CONTROLS.search(text) else text


def _line_ends(text: str) -> str | None:
    """Return "CRLF" or "LF" if all lines end that way."""
    # A piece cut from CRLF text may start between the two characters.
    text = text.removeprefix("\n")
    feeds, pairs = text.count("\n"), text.count("\r\n")
    if not feeds or 0 < pairs < feeds:
        return None
    return "CRLF" if pairs else "LF"
