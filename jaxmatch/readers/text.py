"""Open text in whatever encoding it was saved, and notice when two texts are saved differently."""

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

_DETECTION_BYTES = 1024
"""The first bytes of a file in which `open_text` looks for a byte-order mark or for UTF-16."""

_MIN_UTF16_ZERO_FRACTION = 0.4
"""Unmarked text is UTF-16 if over this fraction of its bytes are zeros at even, or odd, offsets.

For text that is all Latin, the fraction is a half.
"""

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "UTF-32LE": codecs.BOM_UTF32_LE,
    "UTF-32BE": codecs.BOM_UTF32_BE,
    "UTF-16LE": codecs.BOM_UTF16_LE,
    "UTF-16BE": codecs.BOM_UTF16_BE,
    "UTF-8": codecs.BOM_UTF8,
}
_BINARY_CHARACTERS = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f\x7f-\x9f\ue000-\uf8ff\ufffe\uffff]")
"""Control codes, private-use characters and noncharacters, which ordinary text does not have."""


@contextlib.contextmanager
def open_text(path: Path, newline: str | None = None, legacy: str = "UTF-8") -> Iterator[TextIO]:
    """Open text that may be compressed, in the encoding that it shows, past any byte-order mark.

    Text that does not start as Unicode is taken to be `legacy`. Bytes that do not decode are kept
    as `\\xNN`. Damaged compression raises `InputError`.
    """
    with open_unpacked(path) as stream:
        head = stream.read(_HEAD_BYTES)
        encoding, mark = detect_encoding(head[:_DETECTION_BYTES])
        try:
            codecs.getincrementaldecoder(encoding)().decode(head)
        except UnicodeDecodeError:
            if encoding == "UTF-8" and not mark:
                encoding = legacy
        stream.seek(len(mark))
        with io.TextIOWrapper(stream, encoding, "backslashreplace", newline) as text:
            yield text


def encoding_warning(query: bytes, data_head: bytes) -> str | None:
    """Return a warning if a text query plainly differs from text data in encoding or line ends.

    Args:
        query: The query's bytes.
        data_head: The first bytes of the data; it may end in the middle of a character.
    """
    query = bytes(query[:_HEAD_BYTES])
    data_head = bytes(data_head[:_HEAD_BYTES])
    query_text = _plain_text(query)
    data_text = _plain_text(data_head)
    if not query_text or not data_text:
        return None
    query_encoding, query_mark = detect_encoding(query)
    data_encoding, data_mark = detect_encoding(data_head)
    query_ends = _line_ends(query_text)
    data_ends = _line_ends(data_text)
    if query_encoding != data_encoding:
        # A piece cut from UTF-16 at an odd byte looks like the other byte order.
        differs_only_in_byte_order = query_encoding.startswith(data_encoding[: len("UTF-16")])
        if differs_only_in_byte_order and not query_mark:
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
    for encoding, mark in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding, mark
    # Unmarked UTF-16 shows only where it is mostly Latin: every other byte is zero.
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    if max(even_zeros, odd_zeros) > _MIN_UTF16_ZERO_FRACTION * len(head):
        return ("UTF-16LE" if odd_zeros > even_zeros else "UTF-16BE"), b""
    return "UTF-8", b""


def _plain_text(head: bytes) -> str | None:
    """Decode `head`, or return None if it looks binary."""
    encoding, mark = detect_encoding(head)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head[len(mark) :])
    except UnicodeDecodeError:
        return None
    return None if _BINARY_CHARACTERS.search(text) else text


def _line_ends(text: str) -> str | None:
    """Return "CRLF" or "LF" if all lines end that way, or None if they are mixed or none ends."""
    # A piece cut from CRLF text may start between the two characters.
    text = text.removeprefix("\n")
    line_feeds = text.count("\n")
    crlf_count = text.count("\r\n")
    if not line_feeds or 0 < crlf_count < line_feeds:
        return None
    return "CRLF" if crlf_count else "LF"
