"""Read the sequences of GenBank and EMBL flat files, through Biopython. Annotations are ignored."""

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

_FIRST_LINE = re.compile(
    r"^(?P<keyword>LOCUS|ID) {3,}\S.*\d+ (?P<unit>bp|aa)\b", re.MULTILINE | re.IGNORECASE
)
"""The line that opens an entry and states its length. GenBank's keyword is LOCUS, EMBL's is ID."""

_DAMAGE_WARNING = re.compile("Premature end|Expected sequence length")
"""Biopython's warnings that a sequence is incomplete. Its others are about annotations."""


def has_length_unit(path: Path, unit: str) -> bool:
    """Return whether a file is GenBank or EMBL, and states its first length in this unit.

    `unit` is "bp" (base pairs) for DNA, or "aa" (amino acids) for protein.
    """
    try:
        first_line = _match_first_line(path)
    except (ValueError, ImportError):
        return False
    return first_line is not None and first_line["unit"].lower() == unit


def read_genbank(request: Request) -> list[Track]:
    """Read each entry's sequence as `(n,)` uint8 upper-case letters, named by its accession."""
    return cache.decoded_copy(
        request, "genbank", lambda: spooled_sequences(_entry_sequences(request), request)
    )


def _match_first_line(path: Path) -> re.Match[str] | None:
    """Return the match of the line that opens the first entry, or None if there is none."""
    with open_text(path) as text:
        head = text.read(_HEAD_CHARACTERS).lstrip()
    # A release of GenBank starts with a banner.
    if "Genetic Sequence Data Bank" in head:
        return _FIRST_LINE.search(head)
    return _FIRST_LINE.match(head)


def _check_query_text_size(request: Request) -> None:
    """Raise if a query's text is too long. Biopython would hold a whole entry in memory."""
    with open_text(request.path) as text:
        characters = 0
        while text.read(PIECE_BYTES):
            # With its line numbers and spaces, a sequence takes a third more room.
            request.check_size(characters * 3 // 4)
            characters += PIECE_BYTES


def _entry_sequences(request: Request) -> Iterator[Piece]:
    """Yield each entry's accession and letters. Raise `InputError` if the file is damaged."""
    scanners = require("Bio.GenBank.Scanner", "dna")
    first_line = _match_first_line(request.path)
    is_embl = first_line is not None and first_line["keyword"] == "ID"
    scanner = scanners.EmblScanner() if is_embl else scanners.GenBankScanner()
    if request.is_query:
        _check_query_text_size(request)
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
    for fault in messages:
        if _DAMAGE_WARNING.match(fault):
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
