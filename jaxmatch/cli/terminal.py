"""Messages, progress bars and exit statuses."""

import enum
import sys
from collections.abc import Iterable
from typing import Any


class Exit(enum.IntEnum):
    """The command's exit statuses. The first three are as for grep."""

    DONE = 0
    NOTHING_FOUND = 1
    ERROR = 2
    INCOMPLETE = 3


def printable(text: str) -> str:
    """Return `text` on one line, with tabs and other control characters escaped as in Python."""
    if not text.isascii():
        # Escaping here, and not only in the stream, keeps a table's columns in line.
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        text = text.encode(encoding, "backslashreplace").decode(encoding)
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def say(message: str) -> None:
    """Write a message to standard error."""
    print(f"jaxmatch: {printable(message)}", file=sys.stderr)


def progress_bar(items: Iterable[Any], label: str, total: int) -> Iterable[Any]:
    """Wrap `items` in a bar that shows if standard error is a terminal and they take a while."""
    if not sys.stderr.isatty():
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, leave=False, delay=0.3, unit="")


def format_bytes(count: float) -> str:
    """Format a number of bytes to three significant digits, such as "1.25 MB"."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
