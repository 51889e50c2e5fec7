"""GenBank and EMBL flat files, through Biopython."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers import cache
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.sequences import Piece, spooled_sequences
from jaxmatch.readers.sizes import PIECE_BYTES
from jaxmatch.readers.text import open_text

_HEAD_CHARACTERS = 1 << 12
"""Characters in which the first entry must start. They leave room for a release's banner."""

_FIRST_LINE = re.compile(r"^(LOCUS|ID) {3,}\S.*\d+ (bp|aa)\b", re.MULTILINE | re.IGNORECASE)


def holds(path: Path, unit: str) -> bool:
    """Whether it is a flat file whose first entry has its length in this unit, "bp" or "aa"."""
    try:
        first = _first_line(path)
    except (ValueError, ImportError):
        return False
    return first is not None and first[2].lower() == unit


def read_genbank(request: Request) -> list[Track]:
    """Read each entry's sequence as `(n,)` uint8 upper-case letters, named by its accession."""
    return cache.decoded_copy(
        request, "genbank", lambda: spooled_sequences(_pieces(request), request)
    )


def _first_line(path: Path) -> re.Match[str] | None:
    with open_text(path) as text:
        head = text.read(_HEAD_CHARACTERS).lstrip()
    # A release of GenBank starts with a banner.
    return (_FIRST_LINE.search if "Genetic Sequence Data Bank" in head else _FIRST_LINE.match)(head)


def _pieces(request: Request) -> Iterator[Piece]:
    scanners, first = require("Bio.GenBank.Scanner", "dna"), _first_line(request.path)
    is_embl = first is not None and first[1] == "ID"
    scanner = scanners.EmblScanner() if is_embl else scanners.GenBankScanner()
    if request.is_query:
        # Biopython holds a whole entry. With its numbers, a sequence takes a third more room.
        with open_text(request.path) as text:
            for count, _ in enumerate(iter(lambda: text.read(PIECE_BYTES), "")):
                request.check_size(count * PIECE_BYTES * 3 // 4)
    messages: list[str] = []
    with open_text(request.path) as text:
        entries = scanner.parse_records(text, do_features=False)
        try:
            while (entry := _next_entry(entries, messages)) is not None:
                if len(entry.seq) and not entry.seq.defined:
                    raise InputError(f"entry {entry.id} names its parts, but holds no sequence")
                yield entry.id.encode("unicode_escape").decode(), str(entry.seq)
        except UnicodeEncodeError as error:
            stray = error.object[error.start : error.start + 20]
            raise InputError(f"a sequence holds stray text, at {stray!r}: remove it") from error
        except (ValueError, AssertionError, LookupError) as error:
            raise InputError(f"not a whole GenBank or EMBL file ({error})") from error
    # Its other warnings are about annotations, which are not used.
    for fault in messages:
        if re.match("Premature end|Expected sequence length", fault):
            raise InputError(f"the file is damaged or cut short ({fault})")


def _next_entry(entries: Iterator[Any], messages: list[str]) -> Any:
    """Parse and return the next entry, or None at the end. Append its warnings to `messages`.

    Biopython reports some damage only as a warning. Catching warnings changes the filters of the
    whole process, so it is done for one entry at a time, and never across a `yield`.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        entry = next(entries, None)
    messages.extend(str(warning.message) for warning in caught)
    return entry
