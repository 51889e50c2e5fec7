"""Recognise and read DNA and protein sequences: FASTA, FASTQ, and bare letters with no header.

A file's "marker" is the character that starts its headers: ">" for FASTA, "@" for FASTQ, and "" for
bare letters. "Bases" are the letters of DNA or RNA, and "residues" those of a protein.

The text is parsed a few megabytes at a time, and the letters are appended to a temporary file (a
spool), so no FASTA sequence need fit in memory. dnaio does the parsing. It takes only ASCII, so
other characters are escaped with backslashes on the way in, and restored in names and messages.
"""

import codecs
import io
import itertools
import re
import string
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from jaxmatch.data.content import Content
from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers import cache, fastq
from jaxmatch.readers.compression import inner_name, member_name
from jaxmatch.readers.request import Request, Track
from jaxmatch.readers.sizes import PIECE_BYTES
from jaxmatch.readers.spool import SpooledArray, borrow_spool
from jaxmatch.readers.text import open_text

_DNA_SUFFIXES = {".fa", ".fas", ".fasta", ".fastq", ".ffn", ".fna", ".fq", ".frn", ".fsa"}
_PROTEIN_SUFFIXES = {".aa", ".faa", ".mpfa", ".pep"}
SUFFIXES = _DNA_SUFFIXES | _PROTEIN_SUFFIXES

_HEAD_CHARACTERS = 1 << 14
"""Characters by which a file is judged: room for a long header and thousands of letters."""


_MIN_BASES_TO_RECOGNISE = 8
"""Letters needed to take a file for DNA by its text alone. Fewer could be a word, such as CAT."""

_MIN_RESIDUES_TO_RECOGNISE = 30
"""Letters needed to take a file for protein by its text alone. Nearly any letter is a residue."""

_MIN_PROTEIN_ONLY_FRACTION = 0.1
"""The fraction of letters that no base code uses, from which a sequence is taken for protein.

In a typical protein it is a quarter.
"""

_MIN_PLAIN_PER_AMBIGUOUS = 3
"""Text looks like DNA only with over this many of A, C, G, T, U and N for each ambiguity code."""

_SEQUENCE_BYTES = (string.ascii_letters + "-.*").encode()
_COMMENT = re.compile(r"^[ \t]*[;#].*", re.MULTILINE)

Piece = tuple[str | None, str]
"""A header and some letters. The header starts a new sequence, or is None to continue the last."""


def is_dna(path: Path) -> bool:
    """Return whether a file holds DNA, as FASTA, FASTQ or bare letters.

    With a DNA extension it does, unless it has headers and its letters look like protein. Without
    one, it must have headers and enough letters that look like bases.
    """
    has_suffix = _suffix(path) in _DNA_SUFFIXES
    try:
        marker, letters = _marker_and_letters(path)
    except (ValueError, ImportError):
        return has_suffix
    if has_suffix:
        return not marker or not _are_residues(letters)
    return bool(marker) and len(letters) >= _MIN_BASES_TO_RECOGNISE and _are_bases(letters)


def is_protein(path: Path) -> bool:
    """Return whether to read a file as protein FASTA, given that `is_dna` has refused it.

    With a sequence extension it need only have headers. Without one, it must be strict FASTA, with
    enough letters that look like protein.
    """
    has_suffix = _suffix(path) in SUFFIXES
    try:
        marker, letters = _marker_and_letters(path)
    except (ValueError, ImportError):
        return _suffix(path) in _PROTEIN_SUFFIXES
    if has_suffix:
        return bool(marker)
    if marker != ">":
        return False
    # A quotation in an email starts with ">" too, but has spaces between its words.
    with open_text(path) as text:
        lines = map(str.strip, text.read(_HEAD_CHARACTERS).split("\n"))
    is_fasta = all(re.fullmatch(r"[>;].*|[A-Z*-]*|[a-z*-]*", line) for line in lines)
    return is_fasta and len(letters) >= _MIN_RESIDUES_TO_RECOGNISE and _are_residues(letters)


def is_bare(path: Path, content: Content) -> bool:
    """Return whether a file is a sequence with no header: only letters, in lines of one length.

    The last line may be shorter. A short first line shows a piece cut from a file's bytes.
    """
    alphabet = b"ACGTUMRSVWYHKDBN" if content is Content.BASES else _SEQUENCE_BYTES
    with path.open("rb") as file:
        lines = file.read(_HEAD_CHARACTERS).removeprefix(codecs.BOM_UTF8).split()
    if not lines:
        return True
    width = len(lines[0])
    is_even = all(len(line) == width for line in lines[:-1]) and len(lines[-1]) <= width
    strays = b"".join(lines).upper().translate(None, alphabet)
    return is_even and not strays


def read_bases(request: Request) -> list[Track]:
    """Read each sequence as `(n,)` uint8 ASCII letters, named by its id."""
    marker = _marker_of_bases(request.path)
    return cache.decoded_copy(request, "bases", lambda: _parse_file(request, marker, str))


def stream_letters(
    request: Request, text: TextIO, content: Content
) -> Iterator[tuple[str | None, bytes]]:
    """Yield the letters of a stream as they arrive, as pairs of a sequence id and ASCII bytes.

    The id is None if the letters continue the last sequence. The file at `request.path` must hold
    a copy of the start of `text`, by which the format is judged. Unless `content` is bases, the
    letters are a protein's, and are put in upper case.
    """
    wants_bases = content is Content.BASES
    if wants_bases:
        marker = _marker_of_bases(request.path)
    else:
        marker, _ = _marker_and_letters(request.path)
    name = ""
    for header, letters in _pieces(request, text, marker):
        if header is not None:
            name = _sequence_id(header)
        if not wants_bases:
            letters = _upper(letters)
        new_name = None if header is None else name
        yield new_name, _checked_letters(letters, name)


def _marker_of_bases(path: Path) -> str:
    """Return a DNA file's header marker. Raise if it has none and holds anything but bases."""
    marker, letters = _marker_and_letters(path)
    if not marker and letters and _fraction_among(letters, "ACGTUNRYSWKMBDHV-.") < 1:
        raise InputError(
            "not FASTA, FASTQ or plain bases: the first line must start with '>' or '@', or the "
            "file must hold only base letters. Use kind 'symbols' to match its bytes"
        )
    return marker


def read_residues(request: Request) -> list[Track]:
    """Read each protein sequence as `(n,)` uint8 ASCII letters, named by its id.

    The letters are put in upper case, since they are searched as symbols, for which case matters.
    """
    marker, _ = _marker_and_letters(request.path)
    return cache.decoded_copy(request, "residues", lambda: _parse_file(request, marker, _upper))


def spooled_sequences(pieces: Iterable[Piece], request: Request) -> list[Track]:
    """Join pieces into whole sequences in a temporary file, and return a uint8 track for each."""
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


def _parse_file(request: Request, marker: str, respell: Callable[[str], str]) -> list[Track]:
    """Parse a whole file into tracks, passing the letters through `respell`."""
    with open_text(request.path) as text:
        pieces = _pieces(request, text, marker)
        return spooled_sequences(((name, respell(part)) for name, part in pieces), request)


def _pieces(request: Request, text: TextIO, marker: str) -> Iterator[Piece]:
    """Return the pieces of a text, from the parser that its header marker calls for."""
    if marker == "@":
        return _fastq_pieces(text, request)
    if marker == ">":
        return _fasta_pieces(text)
    return _bare_pieces(text)


def _upper(letters: str) -> str:
    """Return the letters in upper case, unless they hold an escaped character."""
    # A backslash escapes a stray character. Upper case would garble it in the error message.
    return letters if "\\" in letters else letters.upper()


def _suffix(path: Path) -> str:
    """Return the lower-case extension of a file, or of the file that it unpacks to."""
    return Path(member_name(path) or inner_name(path.name)).suffix.lower()


def _are_residues(letters: str) -> bool:
    """Return whether upper-case letters look like protein: enough of them are no base code."""
    return _fraction_among(letters, "EFILPQ") >= _MIN_PROTEIN_ONLY_FRACTION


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


def _fraction_among(letters: str, among: str) -> float:
    """Return the fraction of `letters` that are in `among`, or 0 if there are no letters."""
    return sum(map(letters.count, among)) / max(len(letters), 1)


def _are_bases(letters: str) -> bool:
    """Return whether upper-case letters look like DNA: all are base codes, and few ambiguous."""
    if _fraction_among(letters, "ACGTUNRYSWKMBDHVX-.") != 1:
        return False
    ambiguous = _fraction_among(letters, "RYSWKMBDHV")
    return _fraction_among(letters, "ACGTUN") > _MIN_PLAIN_PER_AMBIGUOUS * ambiguous


def _escaped(text: str) -> bytes:
    """Encode text as ASCII for dnaio, with backslash escapes that `_unescaped` undoes."""
    # Byte-order marks turn up inside files that were joined with cat.
    text = text.replace("\ufeff", "").replace("\xa0", " ")
    return text.replace("\\", "\\\\").encode("ascii", "backslashreplace")


def _unescaped(text: str) -> str:
    """Restore the characters that `_escaped` replaced with backslash escapes."""
    return text.encode("ascii").decode("unicode_escape") if "\\" in text else text


def _sequence_id(header: str) -> str:
    """Return the first word of an escaped header, or "" if the header is blank."""
    return next(iter(_unescaped(header).split(maxsplit=1)), "")


def _checked_letters(bases: str, name: str) -> bytes:
    """Return sequence `name`'s letters as bytes, without spaces. Raise for a stray character."""
    letters = bases.encode("ascii").translate(None, string.whitespace.encode())
    if letters.translate(None, _SEQUENCE_BYTES):
        stray = re.search(r"[^A-Za-z.*\s-].{0,20}", _unescaped(bases))
        raise InputError(
            f"sequence {name!r} holds something other than bases, at {stray and stray[0]!r}: "
            "remove it, or if it is a header, start it on a new line with '>'"
        )
    return letters


def _bare_pieces(text: TextIO) -> Iterator[Piece]:
    """Yield the pieces of a text with no header, as one sequence with an empty name."""
    yield "", ""
    yield from _fasta_pieces(text)


def _fasta_pieces(text: TextIO) -> Iterator[Piece]:
    """Yield the pieces of a FASTA text, with comment lines removed."""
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
    """Yield each read of a FASTQ text as one piece, escaped as FASTA's pieces are."""
    for header, bases in fastq.fastq_reads(text, request):
        yield _escaped(header).decode(), _escaped(bases).decode()
