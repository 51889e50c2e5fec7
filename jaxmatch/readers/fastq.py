"""FASTQ's reads. dnaio parses those of four lines, and Biopython, which is slower, any others."""

import io
import itertools
from collections.abc import Iterator
from typing import TextIO

from jaxmatch.errors import InputError
from jaxmatch.extras import require
from jaxmatch.readers.request import MAX_QUERY_SAMPLES, Request

_PIECE_READS = 256
"""Reads given to dnaio at once: enough to share the cost of a parser, yet few if they are long."""


def fastq_reads(text: TextIO, request: Request) -> Iterator[tuple[str, str]]:
    """Yield each read's header and bases."""
    lines = _filled_lines(text, request)
    done = 0
    while piece := list(itertools.islice(lines, 4 * _PIECE_READS)):
        if (reads := _four_line_reads(piece)) is None:
            yield from _any_reads(itertools.chain(piece, lines), done)
            return
        yield from reads
        done += len(reads)


def first_bases(lines: list[str], is_whole: bool) -> list[str]:
    """The lines of bases among a file's first lines, which are trimmed and not blank."""
    found: list[str] = []
    rest = itertools.dropwhile(lambda line: line[0] in ";#", lines)
    while next(rest, "").startswith("@"):
        bases = []
        for line in rest:
            if line[0] == "+":
                break
            bases.append(line)
        else:
            return found if is_whole and len(bases) > 1 else found + bases
        found += bases
        # Qualities may start with any mark, so only their number shows where they end.
        wanted = sum(map(len, bases))
        while wanted > 0 and (qualities := next(rest, "")):
            wanted -= len(qualities)
    return found


def _filled_lines(text: TextIO, request: Request) -> Iterator[str]:
    """Yield the trimmed lines that are not blank, after any comments at the top."""
    size = 0
    limit = MAX_QUERY_SAMPLES + 2 if request.is_query else -1
    # Byte-order marks turn up inside files that were joined with cat.
    lines = (line.replace("\ufeff", "").strip() for line in iter(lambda: text.readline(limit), ""))
    for line in filter(None, lines):
        # Headers and qualities are allowed twice the room of the bases.
        request.check_size(max(len(line), (size + len(line)) // 3))
        if size or line[0] not in ";#":
            size += len(line)
            yield line


def _four_line_reads(lines: list[str]) -> list[tuple[str, str]] | None:
    """The reads, or None unless the lines are whole reads of four lines each."""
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


def _any_reads(lines: Iterator[str], done: int) -> Iterator[tuple[str, str]]:
    """Yield reads of any number of lines. `done` counts those before them, for messages."""
    parse = require("Bio.SeqIO.QualityIO", "dna").FastqGeneralIterator
    # A last read of no bases needs its blank line of qualities.
    stream = _LineStream(itertools.chain(lines, [""]))
    try:
        for header, bases, _ in parse(stream):
            done += 1
            yield header, bases
    except ValueError as error:
        if error is stream.failure:
            raise
        raise InputError(
            f"read {done + 1} is not valid FASTQ ({str(error).rstrip('.')[:200]}): each read "
            "needs @name, its bases, + and as many qualities as bases"
        ) from error


class _LineStream(io.TextIOBase):
    """Lines as the text file that Biopython wants. `failure` is any error in getting them."""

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
