"""Split a text file into lines, and a line into cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxmatch.errors import InputError
from jaxmatch.readers.text import open_text

PADDING = " \r\n\xa0\ufeff\u200b\x1a"
"""Trimmed from lines and cells: spaces, line ends, a byte order mark and DOS's end of file."""

_PIECE_CHARACTERS = 1 << 20
"""Characters read at once. Less than other readers take, since each cell becomes an object."""

_MAX_LINE_CHARACTERS = 1 << 20
"""The longest line. Without a limit, one unclosed quote would draw the whole file into memory."""

# A spreadsheet's errors, such as #DIV/0! and #N/A, are cells and not comments.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")
_OPEN_QUOTE = re.compile(r'(^|[,;|\t])"([^"]|"")*$')


def line_batches(path: Path) -> Iterator[list[str]]:
    """Yield the file's lines without their ends, a megabyte at a time."""
    with open_text(path, newline="", legacy="cp1252") as text:
        yield from lines_in(iter(lambda: text.read(_PIECE_CHARACTERS), ""))


def lines_in(pieces: Iterable[str]) -> Iterator[list[str]]:
    """Yield, for each piece of a text, the lines that it completes, without their ends.

    A quoted cell that spans several lines is joined into one line.
    """
    rest = ""
    for piece in pieces:
        if "\0" in piece:
            raise InputError(
                "binary data, not numbers as text: state the samples' dtype, or repair the file"
            )
        piece = rest + piece.replace("\u2212", "-")
        # A final CR is held back, since the next piece may start with its LF.
        whole = piece.rstrip("\r")
        *lines, rest = _normalize_line_ends(whole).split("\n")
        if '"' in whole:
            lines, unclosed = _join_quoted_lines(lines)
            rest = unclosed + rest
        rest += piece[len(whole) :]
        if len(rest) > _MAX_LINE_CHARACTERS:
            raise InputError("a line is over a megabyte long, or a quote is never closed")
        yield lines
    if rest:
        yield _normalize_line_ends(rest).removesuffix("\n").split("\n")


def _join_quoted_lines(lines: list[str]) -> tuple[list[str], str]:
    """Join the lines of each quoted cell that holds line ends. Also return any left unclosed."""
    joined = []
    held = []
    is_open = False
    for line in lines:
        if line.count('"') % 2:
            is_open = not is_open and bool(_OPEN_QUOTE.search(line))
        held.append(line)
        if not is_open:
            joined.append(" ".join(held))
            held = []
    return joined, "".join(f"{line}\n" for line in held)


def _normalize_line_ends(text: str) -> str:
    # CR CR LF, which CSV writers make on Windows, is one line end.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line.lstrip(PADDING)))


def cells_of(line: str, separator: str) -> list[str]:
    """Return a line's cells, trimmed and unquoted.

    A `separator` of " " stands for any number of blanks, and "" for none: the line is one cell.
    """
    line = line.strip(PADDING)
    if not separator and '"' not in line:
        # Commas at the end are empty cells; one inside may be a decimal mark.
        return [line.rstrip(", \t;")]
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator or ",", skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip(PADDING + "\t") for cell in cells]


def plain_columns(lines: list[str], separator: str, width: int) -> list[list[str]] | None:
    """Split lines into columns of untrimmed cells, faster than `cells_of` can.

    Returns None unless every line has exactly `width` cells and none could be a comment.
    """
    text = "\n".join(lines)
    if not lines or "#" in text:
        return None
    if not separator:
        return [lines]
    if separator != " " and '"' not in text:
        # A list for each row would keep the garbage collector busy.
        widths = {line.count(separator) + 1 for line in lines}
        cells = text.replace("\n", separator).split(separator)
    else:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            rows = list(reader if '"' in text else map(str.split, lines))
        except csv.Error:
            return None
        widths = set(map(len, rows))
        cells = [cell for row in rows for cell in row]
    is_rectangular = widths == {width} and len(cells) == width * len(lines)
    return [cells[place::width] for place in range(width)] if is_rectangular else None
