"""Parse the reads of a FASTQ file.

A read is a header line that starts with "@", its bases, a line that starts with "+", and a quality
character for each base. It usually takes four lines, and dnaio parses such reads. From the first
batch of reads that does not fit that form, Biopython takes over. It is slower, but allows bases and
qualities to be wrapped over several lines.
"""

import io
import itertools
from collections.abc import Iterator
from typing import TextIO

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.request import MAX_QUERY_SAMPLES, Request

_READS_PER_BATCH = 256
"""Reads given to dnaio at once: enough to share a parser's cost, yet few, as they may be long."""


def fastq_reads(text: TextIO, request: Request) -> Iterator[tuple[str, str]]:
    """Yield each read's header and bases."""
    lines = _nonblank_lines(text, request)
    reads_done = 0
    while batch := list(itertools.islice(lines, 4 * _READS_PER_BATCH)):
        if (reads := _parse_four_line_reads(batch)) is None:
            yield from _parse_wrapped_reads(itertools.chain(batch, lines), reads_done)
            return
        yield from reads
        reads_done += len(reads)


def first_bases(lines: list[str], is_whole: bool) -> list[str]:
    """Return the lines of bases among a file's first lines, to judge whether it holds DNA.

    Args:
        lines: The first lines, trimmed and without blank ones.
        is_whole: Whether they are the whole file.
    """
    found: list[str] = []
    rest = itertools.dropwhile(lambda line: line[0] in ";#", lines)
    while next(rest, "").startswith("@"):
        bases = []
        for line in rest:
            if line[0] == "+":
                break
            bases.append(line)
        else:
            # The lines ran out before a "+". If the file ends there too, and there are several of
            # them, they need not all be bases.
            if is_whole and len(bases) > 1:
                return found
            return found + bases
        found += bases
        # Qualities may start with "@" or "+", so only their number shows where they end.
        qualities_left = sum(map(len, bases))
        while qualities_left > 0 and (qualities := next(rest, "")):
            qualities_left -= len(qualities)
    return found


def _nonblank_lines(text: TextIO, request: Request) -> Iterator[str]:
    """Yield the trimmed lines that are not blank, after any comments at the top.

    Raises:
        InputError: The text is a query, and is too long for one.
    """
    characters_yielded = 0
    max_line_length = MAX_QUERY_SAMPLES + 2 if request.is_query else -1
    while line := text.readline(max_line_length):
        # Byte-order marks turn up inside files that were joined with cat.
        line = line.replace("\ufeff", "").strip()
        if not line:
            continue
        # Headers and qualities are allowed twice the room of the bases.
        request.check_size(max(len(line), (characters_yielded + len(line)) // 3))
        if characters_yielded or line[0] not in ";#":
            characters_yielded += len(line)
            yield line


def _parse_four_line_reads(lines: list[str]) -> list[tuple[str, str]] | None:
    """Return each read's header and bases, or None unless all are whole reads of four lines."""
    dnaio = require("dnaio", "dna")
    # dnaio takes only ASCII, so the names and bases are taken from the lines that it has checked.
    content = "\n".join([*lines, ""]).encode("ascii", "replace")
    try:
        with dnaio.FastqReader(io.BytesIO(content)) as reader:
            count = sum(1 for _ in reader)
    except dnaio.FileFormatError:
        return None
    # Two reads of no bases also take four lines.
    if 4 * count != len(lines) or any(line[0] == "+" for line in lines[1::4]):
        return None
    return [(header[1:], bases) for header, bases in zip(lines[::4], lines[1::4], strict=True)]


def _parse_wrapped_reads(lines: Iterator[str], reads_done: int) -> Iterator[tuple[str, str]]:
    """Yield the header and bases of reads that may take any number of lines.

    `reads_done` is the number of reads before these, so that an error can name the right one.
    """
    parse = require("Bio.SeqIO.QualityIO", "dna").FastqGeneralIterator
    # A last read of no bases needs its blank line of qualities.
    stream = _LineStream(itertools.chain(lines, [""]))
    try:
        for header, bases, _ in parse(stream):
            reads_done += 1
            yield header, bases
    except ValueError as error:
        if error is stream.failure:
            raise
        raise InputError(
            f"read {reads_done + 1} is not valid FASTQ ({str(error).rstrip('.')[:200]}): each read "
            "needs @name, its bases, + and as many qualities as bases"
        ) from error


class _LineStream(io.TextIOBase):
    """An iterator of lines, wrapped as the text file that Biopython needs.

    Attributes:
        failure: Any error that the iterator raised, so that it can be told from Biopython's own.
    """

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines
        self.failure: ValueError | None = None

    def read(self, size: int | None = -1) -> str:
        return "" if size == 0 else "".join(self)

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        try:
            line = next(self._lines, None)
        except ValueError as error:
            self.failure = error
            raise
        return "" if line is None else f"{line}\n"
