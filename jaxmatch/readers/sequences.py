"""FASTA, FASTQ and bare letters. dnaio parses; this tidies its input and spools its output."""

import codecs
import io
import itertools
import re
import string
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.kinds.guessing import Content
from jaxmatch.readers import cache, fastq
from jaxmatch.readers.compression import inner_name, member_name
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.sizes import PIECE_BYTES
from jaxmatch.readers.spool import SpooledArray, borrow_spool
from jaxmatch.readers.text import open_text

_EXTENSIONS = {".fa", ".fas", ".fasta", ".fastq", ".ffn", ".fna", ".fq", ".frn", ".fsa"}
_PROTEIN_EXTENSIONS = {".aa", ".faa", ".mpfa", ".pep"}
SUFFIXES = _EXTENSIONS | _PROTEIN_EXTENSIONS

_HEAD_CHARACTERS = 1 << 14
"""Characters by which a file is judged: room for a long header and thousands of letters."""


_FEWEST_TELLING_BASES = 8
"""Letters needed to take a file for DNA by its text alone. Fewer could be a word, such as CAT."""

_FEWEST_TELLING_RESIDUES = 30
"""The same for protein. It takes more, since nearly any letter is a residue."""

_SEQUENCE_BYTES = (string.ascii_letters + "-.*").encode()
_COMMENT = re.compile(r"^[ \t]*[;#].*", re.MULTILINE)

# A header that starts a record (None continues the last one), and some of its bases.
Piece = tuple[str | None, str]


def is_dna(path: Path) -> bool:
    """Whether the extension promises DNA and the text is not protein, or the text plainly is."""
    promised = _suffix(path) in _EXTENSIONS
    try:
        marker, letters = _marker_and_letters(path)
    except (ValueError, ImportError):
        return promised
    if promised:
        return not marker or not _are_residues(letters)
    return bool(marker) and len(letters) >= _FEWEST_TELLING_BASES and _are_bases(letters)


def is_protein(path: Path) -> bool:
    """Whether it is FASTA, by its extension or by holding nothing but the letters of a protein."""
    promised = _suffix(path) in SUFFIXES
    try:
        marker, letters = _marker_and_letters(path)
    except (ValueError, ImportError):
        return _suffix(path) in _PROTEIN_EXTENSIONS
    if promised or marker != ">":
        return promised and bool(marker)
    # A quotation in an email starts with ">" too, but has spaces between its words.
    with open_text(path) as text:
        lines = map(str.strip, text.read(_HEAD_CHARACTERS).split("\n"))
    is_fasta = all(re.fullmatch(r"[>;].*|[A-Z*-]*|[a-z*-]*", line) for line in lines)
    return is_fasta and len(letters) >= _FEWEST_TELLING_RESIDUES and _are_residues(letters)


def is_bare(path: Path, content: Content) -> bool:
    """Whether a file is a sequence with no header: only letters, in lines of one length.

    The last line may be shorter. A short first line shows a piece cut from a file's bytes.
    """
    alphabet = b"ACGTUMRSVWYHKDBN" if content is Content.BASES else _SEQUENCE_BYTES
    with path.open("rb") as file:
        lines = file.read(_HEAD_CHARACTERS).removeprefix(codecs.BOM_UTF8).split()
    is_even = all(len(line) == len(lines[0]) for line in lines[:-1])
    is_even = is_even and all(len(line) <= len(lines[0]) for line in lines[-1:])
    return is_even and not b"".join(lines).upper().translate(None, alphabet)


def read_bases(request: Request) -> list[Track]:
    """Read each sequence as `(n,)` uint8 ASCII letters, named by its id."""
    marker = _marker_of_bases(request.path)
    return cache.decoded_copy(request, "bases", lambda: _parsed(request, marker, str))


def stream_letters(
    request: Request, text: TextIO, content: Content
) -> Iterator[tuple[str | None, bytes]]:
    """Letters as they come, each with its sequence's id if they start one.

    The request's file holds the start of the text.
    """
    is_dna, name = content is Content.BASES, ""
    marker = _marker_of_bases(request.path) if is_dna else _marker_and_letters(request.path)[0]
    for header, letters in _pieces(request, text, marker):
        name = name if header is None else _sequence_id(header)
        letters = letters if is_dna else _upper(letters)
        yield None if header is None else name, _checked_letters(letters, name)


def _marker_of_bases(path: Path) -> str:
    marker, letters = _marker_and_letters(path)
    if not marker and letters and _share(letters, "ACGTUNRYSWKMBDHV-.") < 1:
        raise InputError(
            "not FASTA, FASTQ or plain bases: the first line must start with '>' or '@', or the "
            "file must hold only base letters. Use kind 'symbols' to match its bytes"
        )
    return marker


def read_residues(request: Request) -> list[Track]:
    """As `read_bases`, but any letters, in upper case: symbols are compared as they are."""
    marker, _ = _marker_and_letters(request.path)
    return cache.decoded_copy(request, "residues", lambda: _parsed(request, marker, _upper))


def spooled_sequences(pieces: Iterable[Piece], request: Request) -> list[Track]:
    """Join pieces into sequences."""
    names: list[str] = []
    offsets: list[int] = []
    with borrow_spool() as spool:
        for header, bases in pieces:
            if header is not None:
                names.append(_sequence_id(header))
                offsets.append(spool.size)
            if bases:
                spool.append(_checked_letters(bases, names[-1]))
                request.check_size(spool.size - offsets[0])
        offsets.append(spool.size)
    return [
        Track(SpooledArray(spool, start, (stop - start,), np.uint8), name=name)
        for name, (start, stop) in zip(names, itertools.pairwise(offsets), strict=True)
    ]


def _parsed(request: Request, marker: str, respell: Callable[[str], str]) -> list[Track]:
    with open_text(request.path) as text:
        pieces = _pieces(request, text, marker)
        return spooled_sequences(((name, respell(part)) for name, part in pieces), request)


def _pieces(request: Request, text: TextIO, marker: str) -> Iterator[Piece]:
    if marker == "@":
        return _fastq_pieces(text, request)
    return _fasta_pieces(text) if marker else _bare_pieces(text)


def _upper(letters: str) -> str:
    # A backslash escapes a stray character. Upper case would garble it in the error message.
    return letters if "\\" in letters else letters.upper()


def _suffix(path: Path) -> str:
    return Path(member_name(path) or inner_name(path.name)).suffix.lower()


def _are_residues(letters: str) -> bool:
    # A quarter of a protein's letters are ones that no base code uses.
    return _share(letters, "EFILPQ") >= 0.1


def _marker_and_letters(path: Path) -> tuple[str, str]:
    """Return the header marker (">", "@" or none) and the first sequence letters, upper-cased."""
    with open_text(path) as text:
        head = text.read(_HEAD_CHARACTERS)
    lines = [line.strip() for line in _COMMENT.sub("", head).split("\n") if line.strip()]
    marker = lines[0][0] if lines and lines[0][0] in ">@" else ""
    if marker == ">":
        lines = [line for line in lines if line[0] != ">"]
    elif marker == "@":
        # Qualities may look like comments.
        lines = [line.strip() for line in head.split("\n") if line.strip()]
        lines = fastq.first_bases(lines, is_whole=len(head) < _HEAD_CHARACTERS)
    return marker, "".join("".join(lines).split()).upper()


def _share(letters: str, among: str) -> float:
    return sum(map(letters.count, among)) / max(len(letters), 1)


def _are_bases(letters: str) -> bool:
    return _share(letters, "ACGTUNRYSWKMBDHVX-.") == 1 and _share(letters, "ACGTUN") > 3 * _share(
        letters, "RYSWKMBDHV"
    )


def _escaped(text: str) -> bytes:
    """Encode as ASCII, which is all that dnaio takes; `_sequence_id` undoes it."""
    # Byte-order marks turn up inside files that were joined with cat.
    text = text.replace("\ufeff", "").replace("\xa0", " ")
    return text.replace("\\", "\\\\").encode("ascii", "backslashreplace")


def _unescaped(text: str) -> str:
    return text.encode("ascii").decode("unicode_escape") if "\\" in text else text


def _sequence_id(header: str) -> str:
    return next(iter(_unescaped(header).split(maxsplit=1)), "")


def _checked_letters(bases: str, name: str) -> bytes:
    letters = bases.encode("ascii").translate(None, string.whitespace.encode())
    if letters.translate(None, _SEQUENCE_BYTES):
        stray = re.search(r"[^A-Za-z.*\s-].{0,20}", _unescaped(bases))
        raise InputError(
            f"sequence {name!r} holds something other than bases, at {stray and stray[0]!r}: "
            "remove it, or if it is a header, start it on a new line with '>'"
        )
    return letters


def _bare_pieces(text: TextIO) -> Iterator[Piece]:
    yield "", ""
    yield from _fasta_pieces(text)


def _fasta_pieces(text: TextIO) -> Iterator[Piece]:
    # dnaio holds a whole record in memory, so it gets the file in pieces. Each is put under a
    # blank header, which collects the bases that belong to the record before.
    dnaio = require("dnaio", "dna")
    while piece := text.read(PIECE_BYTES) + text.readline(PIECE_BYTES):
        if ";" in piece:
            piece = _COMMENT.sub("", piece)
        with dnaio.FastaReader(io.BytesIO(b">\n" + _escaped(piece))) as reader:
            for number, record in enumerate(reader):
                yield (record.name if number else None), record.sequence


def _fastq_pieces(text: TextIO, request: Request) -> Iterator[Piece]:
    for header, bases in fastq.fastq_reads(text, request):
        yield _escaped(header).decode(), _escaped(bases).decode()
